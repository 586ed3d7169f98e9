"""A feeder in GridLAB-D's objects, built along the conductors from the source.

GridLAB-D names a conductor by its phase, whatever number its node has. Where it lacks a kind of transformer, a chain
of its own kinds does the same: see docs/validation.md.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from math import sqrt
from typing import NamedTuple

import numpy as np

from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.grid import GROUND
from cosim_adapters.network import Load, Network
from cosim_adapters.opendss.nameplates import Line, Nameplates, Transformer, UnrepresentableError, Winding
from cosim_adapters.reference.branches import Branch, OpenDelta, WyeBank, branches_of, sides_of
from cosim_adapters.reference.glm import IDEAL_PU, LEGS, PHASES, Bus, Glm, uncoupled
from cosim_adapters.reference.loads import grounding_bank

_LEAST_DROP_PU = 1e-8
"""Of a line under the feeder's whole load. With less, the solver would lose its digits."""
_LAGS = -1
_LEADS = 1


class Place(NamedTuple):
    """Where one of the feeder's nodes is in the model."""

    bus: Bus
    phase: str
    sign: int = 1
    """-1 if the model's voltage is opposite to the node's."""


class MovingTap(NamedTuple):
    """A regulator's phase, whose ratio is `factor` times one of the feeder's positions to the power of `exponent`."""

    regulator: str
    phase: str
    position: int | None
    exponent: int = 1
    factor: float = 1.0


class _OtherCommonPhase(UnrepresentableError):
    pass


def build_circuit(network: Network, plates: Nameplates, load_va: float) -> "Circuit":
    """GridLAB-D's open delta has phase B in common, so each of the source's phases is tried as that one."""
    for source_phases in ("ABC", "BCA"):
        with suppress(_OtherCommonPhase):
            return Circuit(network, plates, load_va, source_phases)
    return Circuit(network, plates, load_va, "CAB")


class Circuit:
    """The model, and how to read and set it. `source_phases` are the names of the source's three conductors."""

    def __init__(self, network: Network, plates: Nameplates, load_va: float, source_phases: str) -> None:
        self._grid = network.grid
        self._supply = network.supply
        self._load_va = load_va
        self._buses: dict[int, Bus] = {}
        self._taken: dict[tuple[str, str], int] = {}
        self._reached: list[int] = []
        self._between_phases: dict[str, Bus] = {}
        self.places: dict[int, Place] = {}
        self.taps: list[MovingTap] = []
        self.shunts: list[Load] = []
        self.source_volts: Complexes = plates.source_volts / sqrt(3) * np.exp(-2j * np.pi / 3 * np.arange(3))
        branches = branches_of(network.grid, plates)
        sweeps = len(branches) < len(network.bus_phases)  # they form a tree
        self.glm = Glm(plates.hertz, dict(zip(source_phases, self.source_volts, strict=True)), sweeps)
        source = self.glm.source
        self.source_ohms = self._at_least(plates.source_ohms, source.volts)
        places = [Place(source, phase) for phase in source_phases]
        head = self._reach("the source", plates.source_nodes, places, source.volts)
        self.glm.line(source, head, source_phases, self.source_ohms)
        self._trace(branches)
        if unfed := set(network.phase_nodes.tolist()) - self.places.keys():
            raise UnrepresentableError(f"node {network.grid.node_names[min(unfed)]} (no conductor feeds it)")

    def _trace(self, branches: list[Branch]) -> None:
        at_node = defaultdict(list)
        for branch in branches:
            for side, nodes in enumerate(sides_of(branch)):
                for node in nodes:
                    at_node[node].append((branch, side, nodes))
        waiting = {branch.name for branch in branches}
        for reached in self._reached:  # it grows as it is walked
            for branch, side, nodes in at_node[reached]:
                if branch.name in waiting and all(node in self.places for node in nodes):
                    waiting.remove(branch.name)
                    self._add(branch, side)
        for branch in branches:
            if branch.name in waiting:
                raise UnrepresentableError(f"{branch.name} (not all of its conductors are fed)")
        for name, bus in self._between_phases.items():
            if bus.phases != set(PHASES):
                raise UnrepresentableError(f"{name} (between two phases, on a bus without the third)")

    def _add(self, branch: Branch, side: int) -> None:
        if isinstance(branch, Line):
            self._add_line(branch, side)
        elif isinstance(branch, OpenDelta):
            self._add_open_delta(branch)
        elif self.places[sides_of(branch)[side][0]].bus.service_phase:
            raise UnrepresentableError(f"{branch.name} (it is fed by a centre-tapped service)")
        elif isinstance(branch, WyeBank):
            self._add_wye_bank(branch, side)
        elif branch.phases == 1:
            self._add_single_phase(branch, side)
        elif len(branch.windings) == 2:
            self._add_three_phase(branch, side)
        else:
            raise UnrepresentableError(f"{branch.name} (three phases and three windings)")

    def _reach(self, name: str, nodes: Sequence[int], feeding: Sequence[Place], volts: float, service: str = "") -> Bus:
        """Give the nodes of one bus the phases and signs of the conductors that feed them."""
        index = int(self._grid.node_bus[nodes[0]])
        if index not in self._buses:
            self._buses[index] = self.glm.bus(volts, service, is_ours=True)
        bus = self._buses[index]
        for node, conductor in zip(nodes, feeding, strict=True):
            place = conductor._replace(bus=bus)
            if node not in self.places:
                self._reached.append(node)
            is_alone = self._taken.setdefault((bus.name, place.phase), node) == node
            is_here = self._grid.node_bus[node] == index and bus.service_phase == service
            if self.places.setdefault(node, place) != place or not (is_alone and is_here):
                raise UnrepresentableError(f"{name} (it joins different phases, or brings one twice)")
        return bus

    def _at_least(self, ohms: Complexes, volts: float) -> Complexes:
        least = _LEAST_DROP_PU * volts**2 / self._load_va
        return ohms if np.abs(ohms).max() > least else uncoupled(len(ohms), least)

    def _line(self, start: Bus, end: Bus, phases: str, ohms: Complexes, farads: Floats | None = None) -> None:
        if self.glm.are_joined(start, end):
            between = self.glm.bus(start.volts, start.service_phase)
            self.glm.line(start, between, phases, self._at_least(0 * ohms, start.volts))
            start = between
        self.glm.line(start, end, phases, self._at_least(ohms, start.volts), farads)

    def _add_line(self, line: Line, side: int) -> None:
        feeding = [self.places[node] for node in line.ends[side]]
        start = feeding[0].bus
        end = self._reach(line.name, line.ends[1 - side], feeding, start.volts, start.service_phase)
        own_signs = [place.sign for place in feeding]
        signs = np.outer(own_signs, own_signs)
        self._line(start, end, "".join(place.phase for place in feeding), signs * line.ohms, signs * line.farads)

    def _regulate(self, start: Bus, end: Bus, phases: str, taps: list[int | None], exponent: int, va: float) -> None:
        name = self.glm.regulator(start, end, phases, "WYE_WYE", IDEAL_PU * start.volts**2 / va)
        self.taps += [MovingTap(name, phase, tap, exponent) for phase, tap in zip(phases, taps, strict=True)]

    def _add_chain(
        self, start: Bus, end: Bus, phases: str, units: list[Transformer], side: int, shifts: list[int]
    ) -> None:
        """A regulator for each tap that moves, around a delta-wye for each shift of 30 degrees and a wye-wye.

        `units` has the transformer of each phase, and `side` is the winding from which they are fed.
        The wye-wye is the stiffest of them, and a line adds what the others have more.
        """
        glm = self.glm
        unit = min(units, key=lambda each: abs(each.impedance_pu) / each.va)
        up, down = unit.windings[side], unit.windings[1 - side]
        va = unit.va / unit.phases
        # GridLAB-D's impedance is on the secondary's nominal voltage, which differs from the winding's by this.
        base = (up.volts / sqrt(unit.phases) / start.volts) ** 2
        volts = start.volts * down.volts / up.volts
        if up.tap is not None:
            start, before = glm.bus(start.volts), start
            self._regulate(before, start, phases, [each.windings[side].tap for each in units], exponent=-1, va=va)
        for shift in shifts:
            start = glm.ideal_delta_wye(start, 2.0 if shift == _LAGS else 0.5, va)
        last = glm.bus(end.volts)
        impedances_pu = [base * unit.impedance_pu]
        glm.transformer(start, last, phases, "WYE_WYE", ratio=start.volts / volts, va=va, impedances_pu=impedances_pu)
        more_pu = [each.impedance_pu * unit.va / each.va - unit.impedance_pu for each in units]
        more_ohms = np.diag([base * (own or IDEAL_PU) * volts**2 / va + 0j for own in more_pu])
        ahead_of_tap = end if down.tap is None else glm.bus(end.volts)
        glm.line(last, ahead_of_tap, phases, more_ohms)
        if down.tap is not None:
            taps = [each.windings[1 - side].tap for each in units]
            self._regulate(ahead_of_tap, end, phases, taps, exponent=1, va=va)

    def _add_wye_bank(self, bank: WyeBank, side: int) -> None:
        feeding = [self.places[node] for node in sides_of(bank)[side]]
        start = feeding[0].bus
        windings = bank.units[0].windings
        volts = start.volts * windings[1 - side].volts / windings[side].volts
        end = self._reach(bank.name, sides_of(bank)[1 - side], feeding, volts)
        self._add_chain(start, end, "".join(place.phase for place in feeding), bank.units, side, [])

    def _add_three_phase(self, unit: Transformer, side: int) -> None:
        up, down = unit.windings[side], unit.windings[1 - side]
        is_earthed = [not each.is_delta and each.nodes[3] == GROUND for each in (up, down)]
        if GROUND in (*up.nodes[:3], *down.nodes[:3]) or (is_earthed[1] and not (is_earthed[0] or up.is_delta)):
            raise UnrepresentableError(f"{unit.name} (a grounded corner, or a floating wye above a grounded one)")
        if not is_earthed[1] and self._supply.grounded[self._supply.position[down.nodes[0]]]:
            raise UnrepresentableError(f"{unit.name} (it is ungrounded, and feeds a part that something else grounds)")
        feeding = [self.places[node] for node in up.nodes[:3]]
        start = feeding[0].bus
        phases = "".join(place.phase for place in feeding)
        if len({place.sign for place in feeding}) > 1:
            raise UnrepresentableError(f"{unit.name} (one of its phases is reversed)")
        if up.is_delta != down.is_delta:
            steps_down = up.volts > down.volts or (up.volts == down.volts and up is unit.windings[0])
            is_in_order = phases in 2 * PHASES
            shifts = [_LAGS if (steps_down != unit.low_side_leads) == is_in_order else _LEADS]
        else:
            shifts = [] if all(is_earthed) else [_LAGS, _LEADS]  # which passes no zero sequence
        if is_earthed[0] and down.is_delta:
            self.shunts += grounding_bank(unit, up)
        end = self._reach(unit.name, down.nodes[:3], feeding, start.volts * down.volts / up.volts)
        self._add_chain(start, end, phases, [unit] * 3, side, shifts)

    def _coil_voltage(self, unit: Transformer, winding: Winding) -> Place:
        """The place whose voltage to earth is that across a single coil."""
        first, second = winding.nodes
        if GROUND in winding.nodes:
            place = self.places[max(first, second)]
            return place._replace(sign=place.sign if second == GROUND else -place.sign)
        one, other = self.places[first], self.places[second]
        if one.sign != other.sign:
            raise UnrepresentableError(f"{unit.name} (one of its phases is reversed)")
        self._between_phases[unit.name] = one.bus
        across = self.glm.ideal_delta_wye(one.bus, 1 / sqrt(3), unit.va)  # its phase A is A less B, and so on
        if one.phase + other.phase in 2 * PHASES:
            return Place(across, one.phase, one.sign)
        return Place(across, other.phase, -one.sign)

    def _add_single_phase(self, unit: Transformer, side: int) -> None:
        up = unit.windings[side]
        downs = [each for each in unit.windings if each is not up]
        if any(GROUND not in each.nodes for each in downs):
            raise UnrepresentableError(f"{unit.name} (single-phase, and its secondary is not grounded)")
        start, phase, sign = self._coil_voltage(unit, up)
        nodes = [max(each.nodes) for each in downs]
        signs = [sign if each.nodes[1] == GROUND else -sign for each in downs]
        volts = start.volts * downs[0].volts / up.volts
        if len(downs) == 1:
            end = self._reach(unit.name, nodes, [Place(start, phase, signs[0])], volts)
            self._add_chain(start, end, phase, [unit], side, [])
            return
        if downs[0].volts != downs[1].volts or any(each.tap is not None for each in unit.windings):
            raise UnrepresentableError(f"{unit.name} (a centre tap with unequal legs or a regulator)")
        legs = [Place(start, leg, own) for leg, own in zip(LEGS, signs, strict=True)]
        end = self._reach(unit.name, nodes, legs, volts, service=phase)
        if self.glm.are_joined(start, end):
            raise UnrepresentableError(f"{unit.name} (a centre tap in parallel with another)")
        half_sum = sum(unit.reactances_pu) / 2
        base = (up.volts / start.volts) ** 2
        star_pu = [
            base * complex(winding.resistance_pu, half_sum - between_the_others)
            for winding, between_the_others in zip(unit.windings, unit.reactances_pu[::-1], strict=True)
        ]
        kind = "SINGLE_PHASE_CENTER_TAPPED"
        self.glm.transformer(start, end, phase, kind, ratio=start.volts / volts, va=unit.va, impedances_pu=star_pu)

    def _add_open_delta(self, bank: OpenDelta) -> None:
        """The coils' impedances are a line ahead of it."""
        if not self.glm.sweeps:
            raise UnrepresentableError(f"{bank.name} (an open delta, on a feeder with a loop or parallel elements)")
        feeding: dict[int, Place] = {}
        ohms = np.zeros((3, 3), np.complex128)
        ratios = {}
        for unit in bank.units:
            up, down = unit.windings
            feeding |= {node: self.places[above] for node, above in zip(down.nodes, up.nodes, strict=True)}
            phases = {self.places[node].phase for node in up.nodes}
            if "B" not in phases:
                raise _OtherCommonPhase(f"{unit.name} (open deltas with different common phases)")
            (outer,) = phases - {"B"}
            ohms[PHASES.index(outer), PHASES.index(outer)] = unit.impedance_pu * up.volts**2 / unit.va
            ratios["A" if outer == "A" else "B"] = down.tap, down.volts / up.volts
        if len(feeding) != 3 or len(ratios) != 2 or any(unit.windings[0].tap is not None for unit in bank.units):
            raise UnrepresentableError(f"{bank.name} (no open delta with its taps on the load's side)")
        if self._supply.grounded[self._supply.position[list(feeding)]].any():
            raise UnrepresentableError(
                f"{bank.name} (its open delta passes no zero sequence, and this one is grounded)"
            )
        start = next(iter(feeding.values())).bus
        end = self._reach(bank.name, list(feeding), list(feeding.values()), start.volts)
        ohms[1, 1] = _LEAST_DROP_PU * start.volts**2 / self._load_va
        between = self.glm.bus(start.volts)
        self.glm.line(start, between, PHASES, ohms)
        name = self.glm.regulator(between, end, PHASES, "OPEN_DELTA_ABBC", ohms[1, 1].real)
        self.taps += [MovingTap(name, phase, tap, factor=factor) for phase, (tap, factor) in ratios.items()]
