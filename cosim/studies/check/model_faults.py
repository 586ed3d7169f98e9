"""Warnings of faults in a feeder's files, which OpenDSS solves without a word."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.scenario.case import Case
from cosim.studies.check.own_voltages import loads_beyond_limits, volts_across
from cosim_adapters.arrays import Complexes, Ints
from cosim_adapters.grid import GROUND, Element, Grid
from cosim_adapters.network import Capacitor, Generator, Load, Network

_FITTING_PU = (0.75, 1.3)
"""Of a device's rated voltage: halfway to the usual mistake, which is a factor of √3."""
_FITTING_CAPACITOR_PU = (0.68, 1.3)
"""A capacitor is often rated up to 15 % above its bus on purpose."""
_CUT_OFF_PU = 0.01
"""A device with less than this to earth at both ends is not energised, which says nothing of its rating."""
_RELAYS_NAMED = 5


def model_faults(case: Case) -> list[str]:
    """A sentence on each kind of fault in the feeder itself, which names the first element that has it."""
    model = case.untouched or case.model
    found: list[str] = []
    if model.snapshot.converged:
        found += misrated_devices(model.network, model.snapshot.volts)
        found += loads_beyond_limits(case)
    found += _other_ratings(model.network.grid)
    found += _other_relays(model.network.grid)
    bypassed = bypassed_regulators(model.network)
    if bypassed:
        found.append(
            f"{bypassed[0]} is a regulator, but closed lines or switches join its two sides"
            f"{_others(len(bypassed) - 1, 'regulator')}. Its taps then drive a current round that loop. "
            "Open the bypass."
        )
    if not has_load(case):
        found.append("The feeder has no load. Check that its master file redirects to the file with the loads.")
    return found


def has_load(case: Case) -> bool:
    """Whether the feeder or the scenario has any load that draws power."""
    return bool(case.row_kw["load_kw"].any())


def _others(count: int, noun: str) -> str:
    if not count:
        return ""
    return f" (and 1 more {noun} likewise)" if count == 1 else f" (and {count:,} more {noun}s likewise)"


def _other_ratings(grid: Grid) -> Iterator[str]:
    used = [rating for rating in grid.other_ratings if rating.is_used]
    if used:
        yield (
            f"{used[0].element} has no normal rating, so it is held to its lowest emergency or seasonal one, "
            f"{used[0].amps:,.4g} A{_others(len(used) - 1, 'element')}. State normamps, or a transformer's kva."
        )
    unused = [rating for rating in grid.other_ratings if not rating.is_used]
    if unused:
        yield (
            f"{unused[0].element} has an emergency or seasonal rating of {unused[0].amps:,.4g} A, which is not kept"
            f"{_others(len(unused) - 1, 'element')}. To keep it, state it as normamps, or a transformer's normhkva."
        )


def _other_relays(grid: Grid) -> Iterator[str]:
    relays = [f"{device.name} (type {device.other_type})" for device in grid.protection if device.other_type]
    if relays:
        more = f" and {len(relays) - _RELAYS_NAMED:,} more" if len(relays) > _RELAYS_NAMED else ""
        yield (
            f"The search models only overcurrent relays, and not {', '.join(relays[:_RELAYS_NAMED])}{more}. "
            "A plan that opens such a relay in OpenDSS is rejected, and a smaller one may be missed. "
            "Bound plan.kw so that it stays closed."
        )


def misrated_devices(network: Network, solved_volts: Complexes) -> Iterator[str]:
    """A warning for each class of device in which some rated voltage does not fit its bus.

    `solved_volts` is by node, in volts to earth, at the feeder's own loads.
    """

    def generators(kind: str) -> list[Generator]:
        return [unit for unit in network.generators if unit.name.startswith(f"{kind}.")]

    classes: list[tuple[str, Sequence[Load | Generator | Capacitor], tuple[float, float]]] = [
        ("load", network.loads, _FITTING_PU),
        ("PV system", generators("pvsystem"), _FITTING_PU),
        ("storage unit", generators("storage"), _FITTING_PU),
        ("generator", generators("generator"), _FITTING_PU),
        ("capacitor", network.capacitors, _FITTING_CAPACITOR_PU),
    ]
    is_live = np.append(np.abs(solved_volts) > _CUT_OFF_PU * network.base_volts, False)  # earth comes last
    for noun, devices, (low, high) in classes:
        pairs = np.array([device.port.pairs[0] for device in devices], np.int64).reshape(-1, 2)
        rated = np.array([device.port.volts for device in devices])
        loaded = volts_across(solved_volts, pairs)
        unloaded = volts_across(network.grid.no_load_volts, pairs)
        # An overload lowers the first, and with no load regulators and capacitors lift the second. So both must be off.
        is_off = (np.maximum(loaded, unloaded) < low * rated) | (np.minimum(loaded, unloaded) > high * rated)
        misrated = np.flatnonzero(is_off & is_live[pairs].any(axis=1))
        if len(misrated):
            first = misrated[0]
            yield (
                f"{devices[first].name} is rated for {rated[first]:.0f} V but gets {loaded[first]:.0f} V"
                f"{_others(len(misrated) - 1, noun)}. Check its kv: for one phase to neutral, that is the voltage to "
                "neutral, and otherwise that between phases."
            )


def bypassed_regulators(network: Network) -> list[str]:
    """The regulators whose two sides are joined on the same phase by closed lines.

    A regulator is a transformer that has a controlled tap, or the same voltage on both windings.
    """
    tapped = {tap.element for tap in network.controls.taps}
    regulators = [
        element
        for element in network.grid.elements
        if element.closed and (element.name in tapped or _is_one_to_one(element))
    ]
    if not regulators:
        return []
    wires = _wires(network.grid)
    # Neutrals, earth and dead nodes all count as one wire, which carries no phase.
    phase_wires = np.full(network.grid.size + 1, GROUND)
    phase_wires[network.phase_nodes] = wires[network.phase_nodes]
    return [element.name for element in regulators if _is_bypassed(element, phase_wires)]


def _is_one_to_one(element: Element) -> bool:
    return len(element.windings) == 2 and element.windings[0].volts == element.windings[1].volts


def _is_bypassed(regulator: Element, phase_wires: Ints) -> bool:
    first, second = phase_wires[regulator.nodes].reshape(len(regulator.buses), -1)[:2]
    is_joined = first == second
    is_phase = first != GROUND
    if regulator.phases == 1:  # both ends, since an open-delta bank has a jumper on one of them
        return bool(is_joined.all() and is_phase.any())
    return bool((is_joined & is_phase).any())


def _wires(grid: Grid) -> Ints:
    """For each node, a number that it shares with all that closed conductors of lines join it to."""
    ends = [np.zeros((2, 0), np.int64)]
    for line in (element for element in grid.elements if element.kind == "line"):
        conductors = line.nodes.reshape(2, -1)
        if not line.closed:
            conductors = conductors[:, line.yprim.diagonal(conductors.shape[1]) != 0]
        ends.append(conductors)
    pairs = np.hstack(ends)
    starts, stops = pairs[:, (pairs != GROUND).all(axis=0)]
    graph = sparse.coo_array((np.ones(len(starts)), (starts, stops)), shape=(grid.size, grid.size))
    return connected_components(graph, directed=False)[1]
