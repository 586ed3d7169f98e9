"""Read and restore what a feeder's controls have changed."""

from typing import Any, NamedTuple

from cosim_adapters.network import Element
from cosim_adapters.opendss.extract import each, read_element
from cosim_adapters.opendss.script import quoted


class ControlState(NamedTuple):
    taps: tuple[float, ...]
    capacitors: tuple[tuple[int, ...], ...]


_NO_CONTROLS = ControlState((), ())


class Controls:
    def __init__(self, dss: Any) -> None:
        self._dss = dss
        regulator = dss.RegControls
        windings = [(regulator.Transformer(), regulator.TapWinding()) for _ in each(dss, "regcontrol")]
        transformers = set(dss.Transformers.AllNames())
        self._windings = [(name, winding) for name, winding in dict.fromkeys(windings) if name in transformers]
        self._autos = [(name, winding) for name, winding in dict.fromkeys(windings) if name not in transformers]
        self._capacitors = list(dict.fromkeys(dss.CapControls.Capacitor() for _ in each(dss, "capcontrol")))

    def read(self) -> ControlState:
        if not self._windings and not self._autos and not self._capacitors:
            return _NO_CONTROLS
        dss, taps, capacitors = self._dss, [], []
        for name, winding in self._windings:
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            taps.append(dss.Transformers.Tap())
        for name, winding in self._autos:
            dss.Text.Command(f"edit {quoted(f'autotrans.{name}')} wdg={winding}")
            taps.append(float(dss.Properties.Value("tap")))
        for name in self._capacitors:
            dss.Capacitors.Name(name)
            closed = not dss.CktElement.IsOpen(1, 0)
            capacitors.append(tuple(int(step and closed) for step in dss.Capacitors.States()))
        # Taps are sums of steps: rounding makes equal positions compare equal.
        return ControlState(tuple(round(tap, 10) for tap in taps), tuple(capacitors))

    def write(self, state: ControlState) -> None:
        if state == self.read():
            return
        dss = self._dss
        for (name, winding), tap in zip(self._windings, state.taps, strict=False):
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            dss.Transformers.Tap(tap)
        for (name, winding), tap in zip(self._autos, state.taps[len(self._windings) :], strict=True):
            dss.Text.Command(f"edit {quoted(f'autotrans.{name}')} wdg={winding} tap={tap!r}")
        for name, steps in zip(self._capacitors, state.capacitors, strict=True):
            dss.Capacitors.Name(name)
            dss.Capacitors.States(list(steps))
            (dss.CktElement.Close if any(steps) else dss.CktElement.Open)(1, 0)

    def elements(self) -> tuple[Element, ...]:
        """The controlled elements as they stand after a solve."""
        names = [f"transformer.{name}" for name, _ in self._windings]
        names += [f"autotrans.{name}" for name, _ in self._autos]
        names += [f"capacitor.{name}" for name in self._capacitors]
        found = []
        for name in dict.fromkeys(names):
            self._dss.Circuit.SetActiveElement(name)
            if self._dss.CktElement.Enabled():
                found.append(read_element(self._dss))
        return tuple(found)
