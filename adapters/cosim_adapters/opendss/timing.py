"""How a feeder runs through time in OpenDSS: in which solution mode, with which shapes, and with which delays.

OpenDSS looks at one kind of shape in each mode, and leaves most elements without that kind constant. Here an element
without one is given the next best that it has.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

from cosim_adapters.controls import FeederControls
from cosim_adapters.opendss.bulk import Batch
from cosim_adapters.opendss.controls import Controls
from cosim_adapters.opendss.extract import each
from cosim_adapters.opendss.script import quoted
from cosim_adapters.opendss.switches import Switches

CONTROLS_OFF = -1
"""OpenDSS's control mode in which no control acts."""
STATIC = 0
"""The control mode in which controls act at once."""
TIMED = 2
"""From this control mode on, they wait for their delays."""
_MODES = {"daily": 1, "yearly": 2, "duty": 6}
_SHAPED = ("load", "generator", "pvsystem", "storage", "vsource", "isource", "indmach012", "storagecontroller")
_SHORT_STEP_S = 60
"""In shorter steps, the delays of regulators and capacitors show."""


@dataclass(frozen=True, eq=False)
class Timing:
    """A feeder's solution mode, control mode and shapes."""

    shapes: dict[tuple[str, str], dict[str, str]]
    """By element, and by "t" for its temperature or else "": the shapes that the files gave it, by mode."""
    control_mode: int
    has_delays: bool
    dispatches: bool
    """Whether a generator or storage unit is dispatched by price or by load level."""
    load_multiplier: float
    step_s: float = 3600.0

    def in_steps_of(self, hours: float) -> "Timing":
        """Steps of seconds bring in the duty shapes, and the controls' delays."""
        step_s = 3600 * hours
        timed = step_s < _SHORT_STEP_S and self.has_delays and self.control_mode == STATIC
        return replace(self, step_s=step_s, control_mode=TIMED if timed else self.control_mode)

    @property
    def mode(self) -> str:
        """The solution mode that suits the shapes and the step."""
        given = {mode for shapes in self.shapes.values() for mode in shapes}
        if "duty" in given and self.step_s < _SHORT_STEP_S:
            return "duty"
        return "yearly" if "yearly" in given else "daily"

    def chosen(self) -> dict[tuple[str, str], str]:
        """For each key of `shapes`, the shape of this mode, or else the next best."""
        order = (self.mode, "daily", "yearly", "duty")
        return {key: next(shapes[mode] for mode in order if mode in shapes) for key, shapes in self.shapes.items()}

    def next_best_shapes(self, except_for: Collection[str]) -> list[str]:
        """The commands that give each element without a shape for this mode its next best."""
        mode = self.mode
        return [
            f"edit {quoted(name)} {prefix}{mode}={quoted(shape)}"
            for (name, prefix), shape in self.chosen().items()
            if mode not in self.shapes[name, prefix] and (prefix or name not in except_for)
        ]

    def enter(self, dss: Any, controls: FeederControls, except_for: Collection[str] = ()) -> None:
        """Put a compiled circuit into its time mode. That resets the controls, so their states are put back."""
        mode = self.mode
        switches = Switches(dss)
        for command in self.next_best_shapes(except_for):
            dss.Text.Command(command)
        for name in list(each(dss, "monitor", "energymeter")):  # they only cost time
            dss.Circuit.SetActiveElement(name)
            dss.CktElement.Enabled(False)
        states = switches.read()
        dss.Solution.Mode(_MODES[mode])
        dss.Solution.ControlMode(self.control_mode)
        dss.Solution.StepSize(self.step_s)
        dss.Solution.Number(1)
        switches.write(states)
        Controls(dss, controls).write(controls.initial)


def set_clock(dss: Any, hours: float) -> None:
    """Set OpenDSS's clock, to the millisecond."""
    whole, seconds = divmod(round(3600 * float(hours), 3), 3600)
    dss.Solution.Hour(int(whole))
    dss.Solution.Seconds(float(seconds))


def read_timing(dss: Any) -> Timing:
    """Read the timing that a feeder's files have set."""
    dispatches = False
    for _ in each(dss, "generator", "storage"):
        dispatches |= dss.Properties.Value("dispmode").lower() in ("price", "loadlevel")
    has_delays = bool(list(each(dss, "regcontrol", "capcontrol")))
    return Timing(
        shapes=dict(_shapes(dss)),
        control_mode=int(dss.Solution.ControlMode()),
        has_delays=has_delays,
        dispatches=dispatches,
        load_multiplier=dss.Solution.LoadMult(),
    )


def _shapes(dss: Any) -> Iterator[tuple[tuple[str, str], dict[str, str]]]:
    for kind in _SHAPED:
        elements = Batch.enabled(dss, kind)
        prefixes = ("", "t") if kind == "pvsystem" else ("",)
        given = {prefix: _given_shapes(elements, prefix) for prefix in prefixes}
        for index, name in enumerate(elements.names):
            for prefix in prefixes:
                if given[prefix][index]:
                    yield (f"{kind}.{name}", prefix), given[prefix][index]


def _given_shapes(elements: Batch, prefix: str) -> list[dict[str, str]]:
    """For each element, the shapes that the files gave it, by mode."""
    given: list[dict[str, str]] = [{} for _ in elements.names]
    for mode in _MODES:
        for shapes, shape in zip(given, elements.references(prefix + mode), strict=True):
            if shape:
                shapes[mode] = shape
    # A load's or a source's first daily shape becomes its yearly one too, unasked, and stays that.
    for shapes, turn in zip(given, elements.turns(f"{prefix}yearly"), strict=True):
        if "daily" in shapes and not turn:
            shapes.pop("yearly", None)
    return given
