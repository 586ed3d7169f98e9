"""A feeder as a recipe that compiles to the same circuit every time."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from threading import get_ident
from typing import Any

import numpy as np

from cosim_adapters.collector import collector_paused
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.grid import GROUND, Element, Grid
from cosim_adapters.network import Generator, Inverter, Load, Network
from cosim_adapters.opendss import context, positive_sequence
from cosim_adapters.opendss.bases import provisional_bases, read_bases, set_bases
from cosim_adapters.opendss.control_settings import with_controls
from cosim_adapters.opendss.extract import as_complex, each, read_grid, read_network
from cosim_adapters.opendss.load_factors import with_growth, with_power_factors
from cosim_adapters.opendss.script import ALLOCATE, SOLVE, Command, Script, quoted, subject_of
from cosim_adapters.opendss.shapes import Shape, read_shapes
from cosim_adapters.opendss.stand_ins import Replay, read_peaks
from cosim_adapters.opendss.switches import PROTECTION, disabled
from cosim_adapters.opendss.timing import STATIC, TIMED, Timing, read_timing
from cosim_adapters.readings import Reading

MAX_NODES = 200_000
NO_GROWTH = "cosim_none"
"""A growth shape, which keeps `Set Year` from scaling the loads that stand for our own devices."""
_REDEFINED = 266
_MOST_WARNINGS = 10
_RECORDERS = ("monitor.", "energymeter.", "sensor.")
_REACTING = (
    "invcontrol",
    "expcontrol",
    "storagecontroller",
    "gendispatcher",
    "swtcontrol",
    "fuse",
    "recloser",
    "relay",
)
_WITH_MEMORY = ("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher")


@dataclass(frozen=True, eq=False)
class FeederModel:
    """A feeder's script, our edits to it, and what it compiles to."""

    script: Script
    network: Network
    shapes: dict[str, Shape]
    timing: Timing
    notes: tuple[str, ...]
    snapshot: Reading
    """The power flow at the feeder's own loads, with its controls live and without our edits."""
    replay: Replay
    reacting_controls: tuple[str, ...] = ()
    """Those that answer to the power flow, other than regulators and capacitors: of inverters, and protection."""
    edits: tuple[str, ...] = ()
    """Our own commands, which run after the feeder's."""

    @classmethod
    @collector_paused()
    def compile(cls, script: Script, operated: Sequence[str] = ()) -> "FeederModel":
        """Compile a script in OpenDSS, and read it. A controller may set the `operated` elements."""
        owner = context.Lease()
        dss = context.borrow(owner)
        notes = run_script(dss, script)
        if positive_sequence.is_positive_sequence(dss):
            try:
                commands = positive_sequence.three_phase_commands(dss)
            except InputError as error:
                raise InputError(f"{script.path}: {error}") from error
            more = tuple(Command(text, f"{script.path}, on being made three-phase") for text in commands)
            return cls.compile(
                replace(script, commands=script.commands + more, notes=(*script.notes, positive_sequence.NOTE)),
                operated,
            )
        grid = read_grid(dss)
        timing = read_timing(dss)
        try:
            bases = read_bases(dss, grid)
        except RuntimeError as error:
            raise InputError(
                f"{script.path}: the admittance matrix is singular. Look for an element with no impedance."
            ) from error
        network = with_controls(dss, read_network(dss, grid, bases.node_volts), operated)
        if not len(network.phase_nodes):
            raise InputError(f"{script.path}: no bus is energised. Check the source's basekv and pu.")
        shaped = {device: given for (device, prefix), given in timing.shapes.items() if not prefix and _is_ours(device)}
        shapes = read_shapes(dss, {name for given in shaped.values() for name in given.values()})
        script = replace(script, inferred_kv=script.inferred_kv | bases.inferred_kv)
        replay = Replay(script, read_peaks(dss))
        reacting_controls = tuple(each(dss, *_REACTING))
        snapshot = _solve_snapshot(dss, bases.inferred_kv)  # now, since what follows spoils the circuit
        in_kw = {device for device, given in shaped.items() if any(shapes[name].actual for name in given.values())}
        network = replace(network, loads=with_power_factors(dss, with_growth(dss, network.loads), in_kw))
        del owner
        return cls(
            script=script,
            network=network,
            shapes=shapes,
            timing=timing,
            notes=(*script.notes, *notes, *_remarks(network, bases.rebased)),
            snapshot=snapshot,
            replay=replay,
            reacting_controls=reacting_controls,
        )._with_shapes()

    def in_steps_of(self, hours: float) -> "FeederModel":
        """The same feeder, with the shapes and the control mode for steps of this length."""
        model = replace(self, timing=self.timing.in_steps_of(hours))
        return model if model.timing.mode == self.timing.mode else model._with_shapes()

    def _with_shapes(self) -> "FeederModel":
        chosen = {
            name: shape for (name, prefix), shape in self.timing.chosen().items() if not prefix and _is_ours(name)
        }
        loads = tuple(replace(load, shape=chosen.get(load.name, "")) for load in self.network.loads)
        generators = tuple(replace(unit, shape=chosen.get(unit.name, "")) for unit in self.network.generators)
        return replace(self, network=replace(self.network, loads=loads, generators=generators))

    def kw_per_multiplier(self, unit: Generator) -> float:
        """Roughly: inverter limits and efficiency curves are left out."""
        return 1.0 if unit.shape and self.shapes[unit.shape].actual and unit.name.startswith("generator.") else unit.kw

    def monitoring(self, name: str) -> "FeederModel":
        """The same feeder, with the loading of this line or transformer among its results."""
        grid = self.network.grid
        element = self._line_or_transformer(name)
        if element not in grid.rated:
            raise InputError(f"{element.name} has no rating. Give it normamps in the feeder, or name another.")
        return replace(self, network=replace(self.network, grid=replace(grid, monitored=element.name)))

    def metering(self, name: str) -> "FeederModel":
        """The same feeder, with the power into this line or transformer among its results."""
        network = self.network
        grid = network.grid
        element = self._line_or_transformer(name)
        if any(tap.element == element.name for tap in network.controls.taps):
            raise InputError(f"{element.name} has a tap that moves. Name the line before it, or the one behind it.")
        descent = network.supply.descent
        fed = [bus for bus, via in enumerate(descent.via) if via and via.name == element.name]
        if not fed or not element.closed:
            raise InputError(f"no bus is supplied through {element.name}. Name the customer's own line or transformer.")
        at_the_head = np.array(element.buses) == grid.buses[descent.parent[fed[0]]]
        rows = at_the_head.repeat(len(element.nodes) // len(element.buses))
        meter = replace(element, yprim=element.yprim * rows[:, None], buses=tuple(grid.buses[bus] for bus in fed))
        return replace(self, network=replace(network, grid=replace(grid, meter=meter)))

    def _line_or_transformer(self, name: str) -> Element:
        grid = self.network.grid
        transformers = {element.name for element in grid.elements if element.kind == "transformer"}
        return grid.branch(f"transformer.{name}" if f"transformer.{name.lower()}" in transformers else name)

    def with_loads(self, loads: Sequence[Load], inverters: Sequence[Inverter] = ()) -> "FeederModel":
        """The same feeder with `loads`: its own, changed or not, followed by new ones."""
        known = self.network.loads
        edits = list(self.edits)
        if tuple(loads) == known and tuple(inverters) == self.network.inverters:
            return self  # with all that its network has worked out
        for index, load in enumerate(loads):
            if index >= len(known):
                edits += new_load(load, self.network.grid)
            elif load is not known[index] and load != known[index]:
                edits.append(f"edit {quoted(load.name)} {_behaviour(load, 1)}")
        network = replace(self.network, loads=tuple(loads), inverters=tuple(inverters))
        return replace(self, network=network, edits=tuple(edits))


def _solve_snapshot(dss: Any, inferred_kv: dict[str, float]) -> Reading:
    if inferred_kv:
        set_bases(dss, inferred_kv)
        context.build_matrix(dss)
    dss.Solution.ControlMode(min(int(dss.Solution.ControlMode()), STATIC))  # timed controls would not act in one solve
    dss.YMatrix.SolutionInitialized(False)
    solved = context.solve(dss)
    import_kva = -complex(*dss.Circuit.TotalPower().tolist())
    loss_kva = complex(*dss.Circuit.Losses().tolist()) / 1000
    return Reading(solved.failure is None, import_kva, loss_kva, as_complex(dss.Circuit.YNodeVArray()))


def _is_ours(device: str) -> bool:
    """Whether we read its shape. That of a storage unit drives its dispatch rules, which stay with OpenDSS."""
    return device.startswith(("load.", "generator.", "pvsystem."))


def _remarks(network: Network, rebased: list[str]) -> Iterable[str]:
    def some(buses: list[str]) -> str:
        return f"{len(buses)} ({', '.join(buses[:5])}{', ...' if len(buses) > 5 else ''})"

    if rebased:
        yield f"Buses with a missing or wrong voltage base: {some(rebased)}. They use nameplate voltages."
    if dead := [bus for bus in network.grid.buses if bus not in network.bus_phases]:
        yield f"Buses that are not energised, and are left out of all voltage figures: {some(dead)}."


def part_names(load: Load) -> list[str]:
    """Our loads are one OpenDSS load per pair of nodes, which suits every kind of connection."""
    return [f"{load.name.removeprefix('load.')}_{i}" for i in range(len(load.port.pairs))]


def new_load(load: Load, grid: Grid) -> list[str]:
    """The OpenDSS commands that add a load, as one single-phase part for each pair of nodes."""
    commands = []
    for name, pair in zip(part_names(load), load.port.pairs, strict=True):
        nodes = ".".join("0" if node == GROUND else str(grid.node_number[node]) for node in pair)
        commands.append(
            f"new load.{name} phases=1 bus1={quoted(f'{load.port.bus}.{nodes}')} kv={load.port.volts / 1000!r} "
            + f"growth={NO_GROWTH} {_behaviour(load, len(load.port.pairs))}"
        )
    return commands


def _behaviour(load: Load, parts: int) -> str:
    text = (
        f"kw={load.kw / parts!r} kvar={load.kvar / parts!r} model={load.model} vminpu={load.band_pu[0]!r} "
        f"vmaxpu={load.band_pu[1]!r} vlowpu={load.low_pu!r} cvrwatts={load.exponents[0]!r} "
        f"cvrvars={load.exponents[1]!r} status={'fixed' if load.fixed else 'variable'}"
    )
    return text + (f" zipv=({' '.join(map(repr, load.zipv))})" if load.model == 8 else "")


def run_script(dss: Any, script: Script, taken: list[Command] | None = None) -> list[str]:
    """Compile the script and solve it once, with its controls left as the files leave them. Returns the warnings.

    `taken` receives the commands that OpenDSS took, as it took them.
    """
    for name, data in script.files.items():
        if not (context.scratch() / name).exists():
            draft = context.scratch() / f"{name}.{get_ident()}"  # a worker may have several threads
            draft.write_bytes(data)
            draft.replace(context.scratch() / name)
    warnings = [warning for command in script.commands if (warning := _run(dss, command, taken))]
    if not dss.Basic.NumCircuits():
        raise InputError(f"{script.path}: no circuit is defined. Give the master file, with 'New Circuit'.")
    try:
        dss.Text.Command("makebuslist")
        if dss.Circuit.NumNodes() > MAX_NODES:
            raise InputError(f"{script.path}: the feeder is over the limit of {MAX_NODES:,} nodes. Reduce it.")
        set_bases(dss, script.inferred_kv)
        context.build_matrix(dss)
    except context.DSSException as error:
        raise InputError(f"{script.path}: OpenDSS cannot build the circuit: {_reason(error)}") from error
    mode = int(dss.Solution.ControlMode())
    dss.Solution.ControlMode(min(mode, STATIC))
    _solve_aside(dss, *_WITH_MEMORY)
    dss.Solution.ControlMode(mode if mode >= TIMED else min(mode, STATIC))  # event-driven controls move the clock
    if len(warnings) > _MOST_WARNINGS:
        return [*warnings[:_MOST_WARNINGS], f"OpenDSS gave {len(warnings)} warnings in all."]
    return warnings


def _solve_aside(dss: Any, *held: str) -> None:
    """A snapshot, which is no part of the run, and so must not blow a fuse."""
    context.tighten(dss)
    with disabled(dss, *PROTECTION, *held), provisional_bases(dss):
        context.solve(dss)


def _check_subject(dss: Any, command: Command) -> None:
    """OpenDSS passes over an edit of what does not exist, and so a misspelt option would do nothing."""
    subject = subject_of(command)
    kind, _, name = (subject or "").partition(".")
    if not name or name == "*":
        return
    dss.Circuit.SetActiveClass(kind)
    known = [each.lower() for each in dss.ActiveClass.AllNames()]
    if name not in known:
        raise InputError(f"{command.place}: the feeder has no {subject}. {suggest(name, known, 4)}")


def _run(dss: Any, command: Command, taken: list[Command] | None) -> str | None:
    """Returns a warning, where OpenDSS would go on after its message."""
    try:
        if command.option:
            _check_subject(dss, command)
        if command.text == SOLVE:
            _solve_aside(dss)
        elif command.text == ALLOCATE:
            with disabled(dss, *PROTECTION), provisional_bases(dss):
                dss.Text.Command(command.text)
        else:
            dss.Text.Command(command.text)
    except context.DSSException as error:
        if not command.place:  # coordinates have none, and may fail
            return None
        verb, _, rest = command.text.partition(" ")
        subject = rest.lower().removeprefix("object=").lstrip("\"'([{")
        if error.args[0] == _REDEFINED and verb == "new":  # this engine says that it redefines, and does not
            if command.option:
                raise InputError(
                    f"{command.place}: {subject.split()[0]} exists already. Give it another name, or use Edit."
                ) from error
            _run(dss, command._replace(text=f"edit {rest}"), taken)
            return f"{command.place}: {subject.split()[0]} is defined a second time, which amends the first."
        if verb == "new" and subject.startswith(_RECORDERS):
            with suppress(context.DSSException):
                dss.Text.Command(f"disable {rest.split()[0]}")
            return f"{command.place}: OpenDSS says: {_reason(error)} It is left out."
        # OpenDSS raises its warnings as it does its errors, and only their text tells them apart.
        is_warning = _reason(error).lower().startswith("warning")
        if is_warning and taken is not None:
            taken.append(command)
        if verb == "setbusxy" or is_warning:
            return f"{command.place}: OpenDSS says: {_reason(error)}"
        raise InputError(f"{command.place}: OpenDSS says: {_reason(error)} Correct this line.") from error
    if taken is not None:
        taken.append(command)
    return None


def _reason(error: Exception) -> str:
    return " ".join(str(error.args[1]).split())[:400].rstrip(".") + "."
