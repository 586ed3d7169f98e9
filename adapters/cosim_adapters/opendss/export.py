"""A run as files for plain OpenDSS, which solves it again in its own time mode."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.controls import MAX_CONTROL_ITERATIONS
from cosim_adapters.network import Load, Port
from cosim_adapters.opendss import context
from cosim_adapters.opendss.model import NO_GROWTH, FeederModel, new_load, part_names, run_script
from cosim_adapters.opendss.script import SOLVE, Command, quoted
from cosim_adapters.opendss.switches import Switches
from cosim_adapters.opendss.timing import CONTROLS_OFF
from cosim_adapters.results import MAX_ITERATIONS, TOLERANCE_PU, Demand

MASTER = "plan.dss"
DATA_FOLDER = "plan_data"
_MOST_VALUES_INLINE = 100_000
"""Of all shapes together. Beyond these they go into binary files, which are smaller and quicker to read."""
_CONTROL_MODES = {CONTROLS_OFF: "off", 0: "static", 1: "event", 2: "time", 3: "multirate"}
_DATA_FILE = re.compile(r"[0-9a-f]{24}\.dat")
"""As `Script.files` names them."""
_TIGHTEN = f"Set tolerance={TOLERANCE_PU} maxiterations={MAX_ITERATIONS} maxcontroliter={MAX_CONTROL_ITERATIONS}"


@dataclass(frozen=True)
class Feed:
    """A device that feeds in a known power, such as a battery on its schedule."""

    label: str
    """For a comment."""
    port: Port
    kva: Complexes
    """By step."""


@dataclass
class Export:
    """A master file, and the data files that it reads, by their paths from its folder."""

    lines: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def text(self) -> str:
        return "\n".join(self.lines) + "\n"

    def comment(self, text: str) -> None:
        """On one line, whatever the text holds, so that none of it becomes a command."""
        self.lines += ["", f"! {' '.join(text.split())}"]


def export_run(model: FeederModel, demand: Demand, feeds: list[Feed], title: str) -> Export:
    """The feeder under a demand and with some feeds, in its time mode and ready for `Solve`. Its controls are live."""
    model = replace(model, timing=model.timing.in_steps_of(demand.step_hours))
    export = Export()
    export.comment(title)
    export.lines.append(f"! Compile this file, and then Solve runs all {demand.steps:,} steps.")
    first, *further = model.network.grid.sources
    monitors = {"cosim_import": first} | {f"cosim_import_{number}": each for number, each in enumerate(further, 2)}
    where = f"the sum of the monitors {', '.join(monitors)}" if further else "in the monitor cosim_import"
    export.lines.append(f"! The import is {where}. To go step by step, Set number=1 first.")
    export.comment("The feeder")
    export.lines += ["Clear", "Set DefaultBaseFrequency=60"]
    switches = _write_feeder(export, model)

    export.comment("The scenario's loads and plants. A plant is a load of negative kW.")
    export.lines += [f"New GrowthShape.{NO_GROWTH} npts=1 year=(1) mult=(1)", *model.edits]
    shapes = _Shapes(export, model, demand, len(feeds))
    export.lines += _followers(model, demand, shapes)
    for number, feed in enumerate(feeds, 1):
        export.comment(
            f"{feed.label}. It is a load on each phase, whose shape has the total kW and kvar that it draws."
        )
        load = Load(f"load.cosim_feed_{number}", feed.port, kw=1.0, kvar=1.0)
        shape = shapes.add(f"cosim_feed_{number}", -feed.kva.real, -feed.kva.imag, shapes.load_multiplier)
        export.lines += [f"{command} {model.timing.mode}={shape}" for command in new_load(load, model.network.grid)]

    export.comment("The time mode. Setting it resets the controls, so their first states follow it.")
    export.lines += [
        f"New Monitor.{name} element={quoted(source.name)} terminal=1 mode=1 ppolar=no"
        for name, source in monitors.items()
    ]
    export.lines += [*_time_mode(model, demand, shapes.first_step), *switches, *_first_positions(model)]
    return export


def _write_feeder(export: Export, model: FeederModel) -> list[str]:
    """Write the commands that OpenDSS takes, as it takes them. Returns those that set the switches as they start."""
    script = model.replay.script
    owner = context.Lease()
    dss = context.borrow(owner)
    taken: list[Command] = []
    run_script(dss, script, taken)
    option = None
    for command in taken:
        if command.text == "clear":
            continue
        if command.option != option and command.option:
            export.comment(f"Reinforcement: {command.option}")
        option = command.option or option
        export.files |= {f"{DATA_FOLDER}/{name}": script.files[name] for name in _data_files(command, script.files)}
        text = _DATA_FILE.sub(
            lambda name: f"{DATA_FOLDER}/{name[0]}" if name[0] in script.files else name[0], command.text
        )
        export.lines += [_TIGHTEN, "Solve"] if text == SOLVE else [text]
    if script.inferred_kv:
        export.comment("Voltage bases that the files leave out")
        export.lines.append("MakeBusList")
        export.lines += [f"SetkVBase bus={quoted(bus)} kVLN={kv!r}" for bus, kv in script.inferred_kv.items()]
    switches = Switches(dss)
    return switches.commands(switches.read())


def _data_files(command: Command, files: Mapping[str, bytes]) -> list[str]:
    return [name for name in _DATA_FILE.findall(command.text) if name in files]


class _Shapes:
    """Writes load shapes with a point for each step."""

    def __init__(self, export: Export, model: FeederModel, demand: Demand, feeds: int) -> None:
        self._export = export
        self._step_s = model.timing.step_s
        self._is_inline = 2 * (len(demand.p) + feeds) * demand.steps <= _MOST_VALUES_INLINE
        first_end_hours = demand.step_hours if demand.end_hours is None else demand.end_hours[0]
        self.first_step = round(first_end_hours / demand.step_hours) - 1
        """Counted from midnight on 1 January, from which OpenDSS counts a shape's points round and round."""
        self.load_multiplier = model.timing.load_multiplier or 1.0

    def add(self, name: str, p: Floats, q: Floats, divisor: float = 1.0, actual: bool = False) -> str:
        """Returns its name."""
        arrays = [self._array(f"{name}_{kind}", values / divisor) for kind, values in (("p", p), ("q", q))]
        self._export.lines.append(
            f"New LoadShape.{name} npts={len(p)} sinterval={self._step_s!r} mult=({arrays[0]}) qmult=({arrays[1]}) "
            f"useactual={'yes' if actual else 'no'}"
        )
        return name

    def _array(self, name: str, values: Floats) -> str:
        values = np.roll(values, self.first_step) + 0.0
        if self._is_inline:
            return " ".join(f"{value:.10g}" for value in values.tolist())
        path = f"{DATA_FOLDER}/{name}.dbl"
        self._export.files[path] = values.astype("<f8").tobytes()
        return f"dblfile={path}"


def _followers(model: FeederModel, demand: Demand, shapes: _Shapes) -> list[str]:
    """Write a shape for each row of the demand. Returns the commands that make the loads and generators follow them."""
    network = model.network
    timing = model.timing
    commands = [f"Set LoadMult={shapes.load_multiplier!r}"]
    for row in np.unique(demand.load_rows).tolist():
        shapes.add(f"cosim_{row}", demand.p[row], demand.q[row], shapes.load_multiplier)
    added = {command.split()[1] for command in model.edits if command.startswith("new ")}
    for load, row in zip(network.loads, demand.load_rows.tolist(), strict=True):
        parts = [f"load.{part}" for part in part_names(load)]
        for name in parts if parts[0] in added else [load.name]:
            commands.append(f"Edit {quoted(name)} status=variable growth={NO_GROWTH} {timing.mode}=cosim_{row}")
    shaped = {load.name for load in network.loads}
    for index, (unit, row) in enumerate(zip(network.generators, demand.generator_rows.tolist(), strict=True)):
        if unit.shape:
            shape = shapes.add(f"cosim_unit_{index}", demand.p[row], demand.q[row])
            commands.append(f"Edit {quoted(unit.name)} {timing.mode}={shape}")
            if model.shapes[unit.shape].actual:  # only now, or the unit would take the shape's peak for its rating
                commands.append(f"Edit LoadShape.{shape} useactual=yes")
            shaped.add(unit.name)
    return commands + timing.next_best_shapes(except_for=shaped)


def _time_mode(model: FeederModel, demand: Demand, first_step: int) -> list[str]:
    timing = model.timing
    hour, seconds = divmod(round(first_step * timing.step_s, 3), 3600)
    return [
        f"Set mode={timing.mode}",
        f"Set stepsize={timing.step_s!r}s number={demand.steps} hour={int(hour)} sec={seconds!r}",
        f"Set controlmode={_CONTROL_MODES[timing.control_mode]}",
        _TIGHTEN,
    ]


def _first_positions(model: FeederModel) -> Iterator[str]:
    controls = model.network.controls
    for tap in controls.taps:
        yield f"Edit {quoted(tap.element)} wdg={tap.winding} tap={tap.ratio!r}"
    for capacitor, places in controls.banks.items():
        states = [int(controls.initial[place]) for place in places]
        yield f"{'Close' if any(states) else 'Open'} {quoted(capacitor)} 1"
        yield f"Edit {quoted(capacitor)} states=({' '.join(map(str, states))})"


def off_the_clock(model: FeederModel, demand: Demand) -> list[str]:
    """If the run's clock changes, the elements that go by it in ways that the files cannot follow."""
    if demand.end_hours is None or np.allclose(np.diff(demand.end_hours), demand.step_hours):
        return []
    network = model.network
    shaped = {load.name for load in network.loads} | {unit.name for unit in network.generators if unit.shape}
    names = [name for name, prefix in model.timing.chosen() if prefix or name not in shaped]
    names += [unit.name for unit in network.generators if unit.name.startswith("storage.") or model.timing.dispatches]
    controls = network.controls
    names += [
        controls.capacitor_steps[each.steps[0]].element for each in controls.capacitor_controls if each.kind == "time"
    ]
    return list(dict.fromkeys(names))


def import_in_plain_opendss(export: Export, steps: int) -> Floats:
    """The import in kW at the first steps, from the files alone. It is NaN from where OpenDSS stops."""
    owner = context.Lease()
    dss = context.borrow(owner)
    import_kw = np.full(steps, np.nan)
    with context.scratch_folder() as folder:
        for name, data in {**export.files, MASTER: export.text.encode()}.items():
            path = Path(folder, name)
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(data)
        try:
            dss.Text.Command(f"redirect {quoted(str(Path(folder, MASTER)))}")
            dss.Solution.Number(1)
            for step in range(steps):
                if context.solve(dss, native=True).failure:
                    break
                import_kw[step] = -dss.Circuit.TotalPower()[0]
        except context.DSSException:
            dss.Text.Command("!")  # this lifts the abort flag
    return import_kw
