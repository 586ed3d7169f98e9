"""A feeder as a recipe that compiles to the same circuit every time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from threading import get_ident
from typing import Any

from cosim_adapters.errors import InputError
from cosim_adapters.network import GROUND, Grid, Inverter, Load, Network
from cosim_adapters.opendss import context
from cosim_adapters.opendss.control_settings import with_controls
from cosim_adapters.opendss.extract import read_bases, read_grid, read_network
from cosim_adapters.opendss.script import SOLVE, Command, Script, quoted
from cosim_adapters.opendss.shapes import Shape, read_shape

MAX_NODES = 200_000


@dataclass(frozen=True, eq=False)
class FeederModel:
    script: Script
    network: Network
    shapes: dict[str, Shape]
    notes: tuple[str, ...]
    edits: tuple[str, ...] = ()
    """Our own commands, which run once the feeder's controls have settled at its own loads."""

    @classmethod
    def compile(cls, script: Script) -> "FeederModel":
        dss = context.borrow(owner := context.Lease())
        run_script(dss, script)
        grid = read_grid(dss)
        try:
            base_volts, rebased = read_bases(dss, grid)
        except RuntimeError as error:
            raise InputError(
                f"{script.path}: the admittance matrix is singular. Look for an element with no impedance."
            ) from error
        network = with_controls(dss, read_network(dss, grid, base_volts))
        if not len(network.phase_nodes):
            raise InputError(f"{script.path}: no bus is energised. Check the source's basekv and pu.")
        used = {load.shape for load in network.loads} | {unit.shape for unit in network.generators}
        shapes = {name: read_shape(dss, name) for name in sorted(used - {""})}
        del owner
        return cls(script, network, shapes, (*script.notes, *_remarks(network, rebased)))

    def with_loads(self, loads: Sequence[Load], inverters: Sequence[Inverter] = ()) -> "FeederModel":
        """The same feeder with `loads`: its own, changed or not, followed by new ones."""
        known, edits = self.network.loads, list(self.edits)
        for index, load in enumerate(loads):
            if index >= len(known):
                edits += new_load(load, self.network.grid)
            elif load != known[index]:
                edits.append(f"edit {quoted(load.name)} {_behaviour(load, 1)}")
        network = replace(self.network, loads=tuple(loads), inverters=tuple(inverters))
        return replace(self, network=network, edits=tuple(edits))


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
    commands = []
    for name, pair in zip(part_names(load), load.port.pairs, strict=True):
        nodes = ".".join("0" if node == GROUND else str(grid.node_number[node]) for node in pair)
        commands.append(
            f"new load.{name} phases=1 bus1={quoted(f'{load.port.bus}.{nodes}')} kv={load.port.volts / 1000!r} "
            + _behaviour(load, len(load.port.pairs))
        )
    return commands


def _behaviour(load: Load, parts: int) -> str:
    text = (
        f"kw={load.kw / parts!r} kvar={load.kvar / parts!r} model={load.model} vminpu={load.band_pu[0]!r} "
        f"vmaxpu={load.band_pu[1]!r} vlowpu={load.low_pu!r} cvrwatts={load.exponents[0]!r} "
        f"cvrvars={load.exponents[1]!r} status={'fixed' if load.fixed else 'variable'}"
    )
    return text + (f" zipv=({' '.join(map(repr, load.zipv))})" if load.model == 8 else "")


def run_script(dss: Any, script: Script) -> context.Solved:
    """Compile the script and solve it at its own loads."""
    for name, data in script.files.items():
        if not (context.scratch() / name).exists():
            draft = context.scratch() / f"{name}.{get_ident()}"  # a worker may have several threads
            draft.write_bytes(data)
            draft.replace(context.scratch() / name)
    for command in script.commands:
        _run(dss, command)
    if not dss.Basic.NumCircuits():
        raise InputError(f"{script.path}: no circuit is defined. Give the master file, with 'New Circuit'.")
    try:
        dss.Text.Command("makebuslist")
        if dss.Circuit.NumNodes() > MAX_NODES:
            raise InputError(f"{script.path}: the feeder is over the limit of {MAX_NODES:,} nodes. Reduce it.")
        dss.Solution.BuildYMatrix(2, True)
    except context.DSSException as error:
        raise InputError(f"{script.path}: OpenDSS cannot build the circuit: {_reason(error)}") from error
    # Timed and event-driven controls never act within one solve, so they become static. Off stays off.
    dss.Solution.ControlMode(min(int(dss.Solution.ControlMode()), 0))
    context.tighten(dss)
    return context.solve(dss)


def _run(dss: Any, command: Command) -> None:
    try:
        if command.text == SOLVE:
            context.tighten(dss)
            context.solve(dss)
        else:
            dss.Text.Command(command.text)
    except context.DSSException as error:
        if command.place:  # coordinates have none, and may fail
            raise InputError(f"{command.place}: OpenDSS says: {_reason(error)} Correct this line.") from error


def _reason(error: Exception) -> str:
    return " ".join(str(error.args[1]).split())[:400].rstrip(".") + "."
