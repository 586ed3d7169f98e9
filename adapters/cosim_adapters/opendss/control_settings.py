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
from cosim_adapters.opendss.context import WHOLE_MATRIX
from cosim_adapters.opendss.controls import get_steps, get_tap, set_steps, set_tap
from cosim_adapters.opendss.extract import as_complex, each, read_element
from cosim_adapters.opendss.timing import CONTROLS_OFF

_CAPACITOR_KINDS: dict[str, Any] = {kind: kind for kind in ("current", "voltage", "kvar", "time", "pf")}
_CAPACITOR_KINDS["powerfactor"] = "pf"
_SAME_ADMITTANCE = 1e-8
"""As a share of an element's largest entry: no more than rounding."""
_DEFAULT_ON_POWER_FACTOR = 0.95
_DEFAULT_OFF_POWER_FACTOR = 1.05
"""OpenDSS keeps these where a setting is no power factor. See `_power_factor_setting` for the scale."""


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
    acts = int(dss.Solution.ControlMode()) != CONTROLS_OFF
    if not acts and not operated:
        return network
    reader = _Reader(dss, network.grid)
    regulators = [_Properties(dss) for _ in each(dss, "regcontrol") if acts]
    capacitors = [(name, _Properties(dss)) for name in each(dss, "capcontrol") if acts]
    found = [reader.regulator(settings) for settings in regulators]
    switched = [reader.capacitor_control(name, settings) for name, settings in capacitors]
    for name in operated:
        reader.operate(name)
    controls = FeederControls(
        taps=tuple(reader.taps),
        capacitor_steps=tuple(reader.steps),
        regulators=tuple(filter(None, found)),
        capacitor_controls=tuple(filter(None, switched)),
    )
    return replace(network, controls=controls, unsupported=(*network.unsupported, *reader.unsupported))


def _conductors(element: Element, terminal: int) -> range:
    count = len(element.nodes) // len(element.buses)
    return range((terminal - 1) * count, terminal * count)


def _power_factor_setting(value: float, default: float) -> float:
    """On OpenDSS's scale from 0 to 2, on which a leading (negative) power factor lies above 1."""
    return value % 2 if abs(value) <= 1 else default


def _on_reverse_power(settings: _Properties) -> Any:
    if settings["bus"]:
        return "ignore"
    if settings.yes("cogen"):
        return "cogenerate"
    return "reverse" if settings.yes("reversible") else "ignore"


def _setpoint(settings: _Properties, reverse: bool) -> Setpoint:
    """A regulator's target for one direction of power, with its line-drop compensation."""
    prefix = "rev" if reverse else ""
    volts, band, r, x = (settings.number(prefix + key) for key in ("vreg", "band", "r", "x"))
    # A remote bus needs no line drop, and nor is there one without a forward setting.
    if settings["bus"] or not any(settings.number(key) for key in ("r", "x", "ldc_z")):
        return Setpoint(volts, band, 0j, 0.0)
    if settings.number("ldc_z"):
        return Setpoint(volts, band, 0j, settings.number("rev_z" if reverse else "ldc_z"))
    return Setpoint(volts, band, complex(r, x), 0.0)


class _Reader:
    """Collects the taps and capacitor steps of a circuit as its controls are read."""

    def __init__(self, dss: Any, grid: Grid) -> None:
        self._dss = dss
        self._grid = grid
        self._elements = {element.name: element for element in grid.elements}
        self._volts = np.append(as_complex(dss.Circuit.YNodeVArray()), 0)
        self.taps: list[Tap] = []
        self.steps: list[CapacitorStep] = []
        self.unsupported: list[str] = []

    def _yprim_now(self, name: str) -> Complexes:
        self._dss.Solution.BuildYMatrix(WHOLE_MATRIX, False)
        self._dss.Circuit.SetActiveElement(name)
        return read_element(self._dss).yprim

    def _winding(self, element: Element, winding: int) -> _Properties:
        get_tap(self._dss, element.name, winding)
        return _Properties(self._dss)

    def _tap(self, element: Element, winding: int) -> int:
        """Add a tap if it is new, and return its index."""
        known = [(tap.element, tap.winding) for tap in self.taps]
        if (element.name, winding) in known:
            return known.index((element.name, winding))
        settings = self._winding(element, winding)
        ratio = get_tap(self._dss, element.name, winding)
        low = settings.number("mintap")
        high = settings.number("maxtap")
        farthest = max(low, high, key=lambda limit: abs(limit - ratio))
        tap = Tap(
            element=element.name,
            winding=winding,
            conductors=_conductors(element, winding),
            ratio=ratio,
            limits=(low, high),
            step=(high - low) / settings.number("numtaps") or 1.0,
            unscaled=self._unscaled_admittance(element, winding, ratio=ratio, other_ratio=farthest),
        )
        self.taps.append(tap)
        return len(self.taps) - 1

    def _unscaled_admittance(self, element: Element, winding: int, *, ratio: float, other_ratio: float) -> Complexes:
        """The part of a winding's own admittance that its tap leaves alone, from a second reading at another ratio.

        An element whose other entries do not scale with the tap is noted as unsupported.
        """
        set_tap(self._dss, element.name, winding, ratio=other_ratio)
        moved = self._yprim_now(element.name)
        set_tap(self._dss, element.name, winding, ratio=ratio)

        conductors = _conductors(element, winding)
        own_block = np.ix_(conductors, conductors)
        scale = np.ones(len(element.nodes))
        scale[conductors] = ratio / other_ratio
        mismatch = moved - scale[:, None] * element.yprim * scale
        unscaled = mismatch[own_block] / (1 - (ratio / other_ratio) ** 2 or 1.0)
        mismatch[own_block] = 0
        if element.kind != "transformer" or np.abs(mismatch).max() > _SAME_ADMITTANCE * np.abs(moved).max():
            self.unsupported.append(f"{element.name} (regulated, and an autotransformer or partly open)")
        return unscaled

    def operate(self, name: str) -> None:
        """Give a position to a capacitor, or to the tap of a transformer's second winding."""
        known = {
            key: element
            for key, element in self._elements.items()
            if element.kind == "transformer" or (element.kind == "capacitor" and element.shunt)
        }
        element = known.get(name.strip().lower())
        if element is None:
            raise InputError(
                f"feeder.operated: there is no transformer or shunt capacitor '{name}'. {suggest(name, known)}"
            )
        if element.kind == "capacitor":
            self._steps(element)
        elif element.name not in (tap.element for tap in self.taps):
            self._tap(element, winding=2)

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

    def _sensors(
        self, element: Element, settings: _Properties, delta: bool
    ) -> tuple[VoltageSensor, VoltageSensor | None]:
        """What a regulator holds in its band; and, if that is at a remote bus, the sensor on its own winding."""
        winding = int(settings["winding"])
        phases = element.phases
        nodes = element.nodes[_conductors(element, winding)].tolist()
        # For each phase, the conductor against which its voltage is taken.
        if delta:
            turn = self._delta_turn(element, winding, nodes)
            corners = 3 if phases > 2 else phases + 1
            ends = [(phase + turn) % corners for phase in range(phases)]
        else:
            ends = [phases] * phases  # the neutral comes after the phases
        pairs = tuple((nodes[phase], nodes[end]) for phase, end in enumerate(ends))
        local = VoltageSensor(pairs, settings.number("ptratio"), settings.phase("ptphase"))
        if not settings["bus"]:
            return local, None
        far = self._remote_nodes(settings["bus"], phases)
        pairs = tuple((far[phase], far[end] if delta else GROUND) for phase, end in enumerate(ends))
        remote = VoltageSensor(pairs, settings.number("remoteptratio"), settings.phase("ptphase"))
        return remote, local._replace(phase=0)

    def regulator(self, settings: _Properties) -> Regulator | None:
        """None if its transformer is not in the grid, or is an autotransformer."""
        name = settings["transformer"]
        element = self._elements.get(f"transformer.{name}") or self._elements.get(f"autotrans.{name}")
        if element is None:
            return None
        sensed_winding = int(settings["winding"])
        tapped_winding = int(settings["tapwinding"])
        tap = self._tap(element, tapped_winding)
        if element.kind != "transformer":
            return None
        sensed = self._winding(element, sensed_winding)
        delta = sensed["conn"] in ("delta", "ll")
        sensor, local_sensor = self._sensors(element, settings, delta)
        base_volts = 1000 * sensed.number("kv")
        if element.phases in (2, 3) and not delta:
            base_volts /= sqrt(3)
        direction = 1 if tapped_winding == sensed_winding else -1
        return Regulator(
            tap=tap,
            terminal=Terminal(element.name, _conductors(element, sensed_winding)),
            sensor=sensor,
            local_sensor=local_sensor,
            rated_amps=settings.number("ctprim"),
            forward=_setpoint(settings, reverse=False),
            reverse=_setpoint(settings, reverse=True),
            on_reverse_power=_on_reverse_power(settings),
            neutral_in_reverse=settings.yes("revneutral"),
            reverse_kw=settings.number("revthreshold"),
            ratio_per_volt=settings.number("ptratio") / base_volts * direction,
            most_steps=int(settings["maxtapchange"]),
            limit_volts=settings.number("vlimit") or inf,
            delay_s=settings.number("delay"),
            inverse_time=settings.yes("inversetime"),
            reverse_delay_s=settings.number("revdelay"),
            step_delay_s=settings.number("tapdelay"),
        )

    def _steps(self, bank: Element) -> range:
        """Add a bank's steps if they are new, and return their indices."""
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
        steps = self._steps(bank)
        kind = _CAPACITOR_KINDS.get(settings["type"])
        watched = self._elements.get(settings["element"], bank if kind == "time" else None)
        if not bank.shunt or kind is None or watched is None or watched.kind == "load":
            self.unsupported.append(f"{name} (its kind, or what it watches or switches)")
            return None
        conductors = _conductors(watched, int(settings["terminal"]) if watched is not bank else 1)
        nodes = watched.nodes[conductors].tolist()[: watched.phases]
        phase = settings.phase("ptphase")
        if settings["vbus"] and kind != "voltage":
            override_bus = self._grid.bus_index(settings["vbus"].partition(".")[0])
            nodes = np.flatnonzero(self._grid.node_bus == override_bus).tolist()
        self._dss.Capacitors.Name(settings["capacitor"])
        kvar = self._dss.Capacitors.kvar()
        between_phases = self._dss.Capacitors.IsDelta() and isinstance(phase, int)
        ends = np.roll(nodes, -1).tolist() if between_phases else [GROUND] * len(nodes)
        on = settings.number("onsetting")
        off = settings.number("offsetting")
        if kind == "pf":
            on = _power_factor_setting(on, _DEFAULT_ON_POWER_FACTOR)
            off = _power_factor_setting(off, _DEFAULT_OFF_POWER_FACTOR)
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
