"""Read a compiled circuit's RegControl and CapControl elements into `FeederControls`."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, sqrt
from typing import Any

import numpy as np

from cosim_adapters.arrays import Complexes
from cosim_adapters.controls import (
    CapacitorControl,
    CapacitorStep,
    FeederControls,
    PhaseChoice,
    Regulator,
    Setpoint,
    Tap,
    Terminal,
    VoltageSensor,
)
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.grid import GROUND, Element, Grid
from cosim_adapters.network import Network
from cosim_adapters.opendss.controls import get_steps, get_tap, set_steps, set_tap
from cosim_adapters.opendss.extract import as_complex, each, read_element

_CONTROLS_OFF = -1
_CAPACITOR_KINDS: dict[str, Any] = {kind: kind for kind in ("current", "voltage", "kvar", "time", "pf")}
_CAPACITOR_KINDS["powerfactor"] = "pf"


class _Properties(dict[str, str]):
    """Those of the active element, in lower case."""

    def __init__(self, dss: Any) -> None:
        names = dss.CktElement.AllPropertyNames()
        super().__init__({name.lower(): dss.Properties.Value(name).lower() for name in names})

    def number(self, name: str) -> float:
        return float(self[name])

    def yes(self, name: str) -> bool:
        return self[name].startswith(("y", "t"))

    def phase(self, name: str) -> PhaseChoice:
        choices: dict[str, PhaseChoice] = {"max": "max", "min": "min", "avg": "avg"}
        return choices.get(self[name]) or int(self[name]) - 1


def with_controls(dss: Any, network: Network, operated: Sequence[str] = ()) -> Network:
    """The network with its controls, and with those that it cannot describe among its `unsupported`.

    The `operated` elements get positions too, though no control moves them.
    It moves taps and capacitors to measure them, and puts them back.
    """
    acts = int(dss.Solution.ControlMode()) != _CONTROLS_OFF
    if not acts and not operated:
        return network
    reader = _Reader(dss, network.grid)
    regulators = [(name, _Properties(dss)) for name in each(dss, "regcontrol") if acts]
    capacitors = [(name, _Properties(dss)) for name in each(dss, "capcontrol") if acts]
    found = [reader.regulator(*control) for control in regulators]
    switched = [reader.capacitor_control(*control) for control in capacitors]
    for name in operated:
        reader.operate(name)
    controls = FeederControls(
        tuple(reader.taps), tuple(reader.steps), tuple(filter(None, found)), tuple(filter(None, switched))
    )
    return replace(network, controls=controls, unsupported=(*network.unsupported, *reader.unsupported))


def _conductors(element: Element, terminal: int) -> range:
    count = len(element.nodes) // len(element.buses)
    return range((terminal - 1) * count, terminal * count)


class _Reader:
    def __init__(self, dss: Any, grid: Grid) -> None:
        self._dss, self._grid = dss, grid
        self._elements = {element.name: element for element in grid.elements}
        self._volts = np.append(as_complex(dss.Circuit.YNodeVArray()), 0)
        self.taps: list[Tap] = []
        self.steps: list[CapacitorStep] = []
        self.unsupported: list[str] = []

    def _yprim_now(self, name: str) -> Complexes:
        self._dss.Solution.BuildYMatrix(2, False)
        self._dss.Circuit.SetActiveElement(name)
        return read_element(self._dss).yprim

    def _winding(self, element: Element, winding: int) -> _Properties:
        get_tap(self._dss, element.name, winding)
        return _Properties(self._dss)

    def _tap(self, element: Element, winding: int) -> int:
        """Add a tap, and return its index. A second reading of the admittance, at another ratio, shows which part
        scales.
        """
        known = [(tap.element, tap.winding) for tap in self.taps]
        if (element.name, winding) in known:
            return known.index((element.name, winding))
        settings, ratio = self._winding(element, winding), get_tap(self._dss, element.name, winding)
        low, high = settings.number("mintap"), settings.number("maxtap")
        conductors, other = _conductors(element, winding), max(low, high, key=lambda limit: abs(limit - ratio))
        set_tap(self._dss, element.name, winding, other)
        moved, scale = self._yprim_now(element.name), np.ones(len(element.nodes))
        set_tap(self._dss, element.name, winding, ratio)
        scale[conductors], block = ratio / other, np.ix_(conductors, conductors)
        mismatch = moved - scale[:, None] * element.yprim * scale
        unscaled = mismatch[block] / (1 - (ratio / other) ** 2 or 1.0)
        mismatch[block] = 0
        if element.kind != "transformer" or np.abs(mismatch).max() > 1e-8 * np.abs(moved).max():
            self.unsupported.append(f"{element.name} (regulated, and an autotransformer or partly open)")
        step = (high - low) / settings.number("numtaps") or 1.0
        self.taps.append(Tap(element.name, winding, conductors, ratio, (low, high), step, unscaled))
        return len(self.taps) - 1

    def operate(self, name: str) -> None:
        """Give a position to a capacitor, or to the tap of a transformer's second winding."""
        known = {
            key: e
            for key, e in self._elements.items()
            if e.kind == "transformer" or (e.kind == "capacitor" and e.shunt)
        }
        if (element := known.get(name.strip().lower())) is None:
            raise InputError(
                f"feeder.operated: there is no transformer or shunt capacitor '{name}'. {suggest(name, known)}"
            )
        if element.kind == "capacitor":
            self._steps(element)
        elif element.name not in (tap.element for tap in self.taps):
            self._tap(element, 2)

    def _remote_nodes(self, name: str, phases: int) -> list[int]:
        bus, *numbers = name.split(".")
        nodes = self._grid.bus_nodes[self._grid.bus_index(bus)]
        wanted = [*map(int, numbers), *range(len(numbers) + 1, phases + 1)]
        return [nodes.get(number, GROUND) for number in wanted] + [GROUND]

    def _delta_turn(self, element: Element, winding: int, nodes: list[int]) -> int:
        """Whether a delta winding's phase leads to the next (1) or to the one before (−1)."""
        if element.phases < 3:
            return 1
        get_tap(self._dss, element.name, winding)
        across = as_complex(self._dss.Transformers.WdgVoltages())[0]
        return min((1, -1), key=lambda turn: abs(self._volts[nodes[0]] - self._volts[nodes[turn % 3]] - across))

    def regulator(self, name: str, settings: _Properties) -> Regulator | None:
        names = (f"{kind}.{settings['transformer']}" for kind in ("transformer", "autotrans"))
        element = next((self._elements[name] for name in names if name in self._elements), None)
        if element is None:
            return None
        winding, tapped = int(settings["winding"]), int(settings["tapwinding"])
        tap = self._tap(element, tapped)
        if element.kind != "transformer":
            return None
        sensed, conductors, phases = self._winding(element, winding), _conductors(element, winding), element.phases
        nodes, delta = element.nodes[conductors].tolist(), sensed["conn"] in ("delta", "ll")
        turn = self._delta_turn(element, winding, nodes) if delta else 0
        ends = [(phase + turn) % (3 if phases > 2 else phases + 1) if delta else phases for phase in range(phases)]
        ratio, phase = settings.number("ptratio"), settings.phase("ptphase")
        sensor, local = VoltageSensor(tuple((nodes[p], nodes[end]) for p, end in enumerate(ends)), ratio, phase), None
        if remote := settings["bus"]:
            far = self._remote_nodes(remote, phases)
            pairs = tuple((far[p], far[end] if delta else GROUND) for p, end in enumerate(ends))
            sensor, local = VoltageSensor(pairs, settings.number("remoteptratio"), phase), sensor._replace(phase=0)
        # A remote bus needs no line drop, and nor is there one without a forward setting.
        compensated = not remote and any(settings.number(key) for key in ("r", "x", "ldc_z"))

        def setpoint(prefix: str, magnitude_key: str) -> Setpoint:
            volts, band, r, x = (settings.number(prefix + key) for key in ("vreg", "band", "r", "x"))
            by_magnitude = compensated and settings.number("ldc_z") != 0
            drop = complex(r, x) if compensated and not by_magnitude else 0j
            return Setpoint(volts, band, drop, settings.number(magnitude_key) if by_magnitude else 0.0)

        base_volts = 1000 * sensed.number("kv") / (sqrt(3) if phases in (2, 3) and not delta else 1)
        reversal: Any = "cogenerate" if settings.yes("cogen") else "reverse" if settings.yes("reversible") else "ignore"
        return Regulator(
            tap=tap,
            terminal=Terminal(element.name, conductors),
            sensor=sensor,
            local_sensor=local,
            rated_amps=settings.number("ctprim"),
            forward=setpoint("", "ldc_z"),
            reverse=setpoint("rev", "rev_z"),
            on_reverse_power="ignore" if remote else reversal,
            neutral_in_reverse=settings.yes("revneutral"),
            reverse_kw=settings.number("revthreshold"),
            ratio_per_volt=ratio / base_volts * (1 if tapped == winding else -1),
            most_steps=int(settings["maxtapchange"]),
            limit_volts=settings.number("vlimit") or inf,
            delay_s=settings.number("delay"),
            inverse_time=settings.yes("inversetime"),
            reverse_delay_s=settings.number("revdelay"),
            step_delay_s=settings.number("tapdelay"),
        )

    def _steps(self, bank: Element) -> range:
        if not any(step.element == bank.name for step in self.steps):
            closed = get_steps(self._dss, bank.name)
            for index, alone in enumerate(np.eye(len(closed)).tolist()):
                set_steps(self._dss, bank.name, alone)
                self.steps.append(CapacitorStep(bank.name, bool(closed[index]), self._yprim_now(bank.name)))
            set_steps(self._dss, bank.name, closed)
        indices = [index for index, step in enumerate(self.steps) if step.element == bank.name]
        return range(indices[0], indices[-1] + 1)

    def capacitor_control(self, name: str, settings: _Properties) -> CapacitorControl | None:
        bank = self._elements.get(f"capacitor.{settings['capacitor']}")
        if bank is None:
            return None
        steps, kind = self._steps(bank), _CAPACITOR_KINDS.get(settings["type"])
        watched = self._elements.get(settings["element"], bank if kind == "time" else None)
        if not bank.shunt or kind is None or watched is None or watched.kind == "load":
            self.unsupported.append(f"{name} (its kind, or what it watches or switches)")
            return None
        conductors = _conductors(watched, int(settings["terminal"]) if watched is not bank else 1)
        nodes, phase = watched.nodes[conductors].tolist()[: watched.phases], settings.phase("ptphase")
        if settings["vbus"] and kind != "voltage":
            nodes = np.flatnonzero(self._grid.node_bus == self._grid.bus_index(settings["vbus"].split(".")[0])).tolist()
        self._dss.Capacitors.Name(settings["capacitor"])
        between_phases, kvar = self._dss.Capacitors.IsDelta() and isinstance(phase, int), self._dss.Capacitors.kvar()
        ends = np.roll(nodes, -1).tolist() if between_phases else [GROUND] * len(nodes)
        on, off = settings.number("onsetting"), settings.number("offsetting")
        if kind == "pf":
            on, off = (value % 2 if abs(value) <= 1 else default for value, default in ((on, 0.95), (off, 1.05)))
        overridden = settings.yes("voltoverride") and kind != "voltage"
        return CapacitorControl(
            steps=steps,
            kind=kind,
            terminal=Terminal(watched.name, conductors),
            sensor=VoltageSensor(tuple(zip(nodes, ends, strict=True)), settings.number("ptratio"), phase),
            current_ratio=settings.number("ctratio"),
            current_phase=settings.phase("ctphase"),
            on=on,
            off=off,
            least_kvar=(kvar * settings.number("pctminkvar") / 100, kvar / len(steps) / 2),
            override_volts=(settings.number("vmin"), settings.number("vmax")) if overridden else (-inf, inf),
            on_delay_s=settings.number("delay"),
            off_delay_s=settings.number("delayoff"),
            dead_time_s=settings.number("deadtime"),
        )
