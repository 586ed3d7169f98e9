"""Read and set the positions of a live circuit's taps and capacitors."""

from collections import Counter
from math import isnan
from typing import Any

from cosim_adapters.arrays import Floats
from cosim_adapters.controls import FeederControls, Positions
from cosim_adapters.opendss.extract import each
from cosim_adapters.opendss.script import quoted


def get_tap(dss: Any, element: str, winding: int) -> float:
    """Read the ratio of a transformer's or autotransformer's winding."""
    kind, _, name = element.partition(".")
    if kind == "transformer":
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(winding)
        ratio = dss.Transformers.Tap()
    else:
        dss.Text.Command(f"edit {quoted(element)} wdg={winding}")
        ratio = float(dss.Properties.Value("tap"))
    return round(ratio, 10)  # taps are sums of steps: rounding makes equal positions compare equal


def set_tap(dss: Any, element: str, winding: int, ratio: float) -> None:
    """Set the ratio of a transformer's or autotransformer's winding."""
    kind, _, name = element.partition(".")
    if kind == "transformer":
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(winding)
        dss.Transformers.Tap(ratio)
    else:
        dss.Text.Command(f"edit {quoted(element)} wdg={winding} tap={ratio!r}")


def get_steps(dss: Any, capacitor: str) -> list[float]:
    """Read 1 for each closed step of a capacitor, and 0 for each open one."""
    dss.Capacitors.Name(capacitor.partition(".")[2])
    closed = not dss.CktElement.IsOpen(1, 0)
    return [float(step and closed) for step in dss.Capacitors.States()]


def set_steps(dss: Any, capacitor: str, steps: list[float]) -> None:
    """Close or open each step of a capacitor."""
    dss.Capacitors.Name(capacitor.partition(".")[2])
    dss.Capacitors.States([int(step) for step in steps])
    if any(steps):
        dss.CktElement.Close(1, 0)
    else:
        dss.CktElement.Open(1, 0)


class Controls:
    """The taps and capacitor steps of one live circuit."""

    def __init__(self, dss: Any, controls: FeederControls) -> None:
        self._dss = dss
        self._taps = controls.taps
        self._banks = Counter(step.element for step in controls.capacitor_steps)
        self._elements = [tap.element for tap in controls.taps] + [step.element for step in controls.capacitor_steps]
        self._held: set[str] = set()
        self._automatic: list[tuple[str, str]] | None = None

    def hold(self, positions: Floats | None) -> None:
        """Set the positions that are not NaN, with their own controls off. All other controls act."""
        given = {}
        if positions is not None:
            given = {index: value for index, value in enumerate(positions.tolist()) if not isnan(value)}
        held = {self._elements[index] for index in given}
        if held != self._held:
            for control, element in self._automatic_controls():
                if element in held ^ self._held:
                    self._dss.Circuit.SetActiveElement(control)
                    self._dss.CktElement.Enabled(element not in held)
            self._held = held
        if given:
            self.write(tuple(given.get(index, value) for index, value in enumerate(self.read())))

    def _automatic_controls(self) -> list[tuple[str, str]]:
        """Each control that the files left enabled, with the element that it moves."""
        if self._automatic is None:
            self._automatic = []
            for control in each(self._dss, "regcontrol"):
                name = self._dss.Properties.Value("transformer").lower()
                self._automatic += [(control, f"transformer.{name}"), (control, f"autotrans.{name}")]
            for control in each(self._dss, "capcontrol"):
                name = self._dss.Properties.Value("capacitor").lower()
                self._automatic.append((control, f"capacitor.{name}"))
        return self._automatic

    def read(self) -> Positions:
        """Their present positions."""
        positions = [get_tap(self._dss, tap.element, tap.winding) for tap in self._taps]
        for name in self._banks:
            positions += get_steps(self._dss, name)
        return tuple(positions)

    def write(self, positions: Positions) -> None:
        """Move them to these positions."""
        if positions == self.read():
            return
        remaining = iter(positions)
        for tap in self._taps:
            set_tap(self._dss, tap.element, tap.winding, next(remaining))
        for name, count in self._banks.items():
            set_steps(self._dss, name, [next(remaining) for _ in range(count)])
