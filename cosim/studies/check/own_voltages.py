"""Voltages that are beyond their limits at the feeder's own loads."""

from collections.abc import Iterator
from math import sqrt

import numpy as np

from cosim.assessment.limits.checks import HIGH, LOW, TOLERANCE, checks_of
from cosim.scenario.case import Case
from cosim_adapters.arrays import Complexes, Floats, Ints

_SERVICE_RATIOS = np.array([0.5, 1 / sqrt(3), sqrt(3) / 2, 1.0, sqrt(3), 2.0])
"""Of a load's nominal voltage to that which is measured at its bus, such as 120 V on a high-leg service of 240 V."""


def nodes_beyond_limits(case: Case) -> Iterator[str]:
    """A warning if a node is outside its own limits. The snapshot must have converged."""
    network = case.network
    low, high = _limits_pu(case)
    measured_pu = np.abs(network.supply.phasors_pu((case.untouched or case.model).snapshot.volts))
    excess = np.maximum(low - measured_pu, measured_pu - high)
    worst = int(excess.argmax())
    count = np.count_nonzero(excess > TOLERANCE)
    if count:
        in_all = f", the worst of {count:,} such nodes" if count > 1 else ""
        yield (
            f"At its own loads the feeder is already outside the limits of {low[worst]:g} to {high[worst]:g} pu: "
            f"node {network.voltage_name(worst)} has {measured_pu[worst]:.4f} pu{in_all}."
        )


def loads_beyond_limits(case: Case) -> Iterator[str]:
    """A warning if a load's terminals are outside the limits while all that is measured at its bus is within them.

    The snapshot must have converged.
    """
    model = case.untouched or case.model
    grid = case.network.grid
    supply = case.network.supply
    low, high = _limits_pu(case)
    if case.scenario.feeder.voltages_to == "earth" or not model.network.loads:
        return
    names = np.array([load.name for load in model.network.loads for _ in load.port.pairs])
    pairs = np.array([pair for load in model.network.loads for pair in load.port.pairs], np.int64)

    gauge_of_node = np.full(grid.size + 1, -1)  # earth comes last
    gauge_of_node[: len(supply.position)] = supply.position
    gauges = gauge_of_node[pairs].max(axis=1)
    is_live = (gauges >= 0) & np.append(grid.connected, True)[pairs].all(axis=1)
    names = names[is_live]
    pairs = pairs[is_live]
    gauges = gauges[is_live]

    # What a load gets with no load on the feeder shows which of the usual services it has.
    unloaded_pu = volts_across(grid.no_load_volts, pairs) / supply.nominal_volts[gauges]
    ratios = unloaded_pu / np.abs(supply.phasors_pu(grid.no_load_volts))[gauges]
    nominal_ratios = _SERVICE_RATIOS[np.abs(ratios[:, None] - _SERVICE_RATIOS).argmin(axis=1)]
    own_pu = volts_across(model.snapshot.volts, pairs) / (nominal_ratios * supply.nominal_volts[gauges])
    excess = np.maximum(low[gauges] - own_pu, own_pu - high[gauges])

    measured_pu = np.abs(supply.phasors_pu(model.snapshot.volts))
    buses = grid.node_bus[supply.nodes]
    buses_beyond = buses[np.maximum(low - measured_pu, measured_pu - high) > TOLERANCE]
    unseen = np.flatnonzero((excess > TOLERANCE) & ~np.isin(buses[gauges], buses_beyond))
    if len(unseen):
        worst = unseen[excess[unseen].argmax()]
        count = len(set(names[unseen]))
        in_all = f" It is the worst of {count:,} such loads." if count > 1 else ""
        yield (
            f"At the feeder's own loads, {names[worst]} gets {own_pu[worst]:.4f} pu, outside the limits of "
            f"{low[gauges[worst]]:g} to {high[gauges[worst]]:g} pu. It is connected between other wires than those "
            f"measured at its bus, which are within the limits, so no figure or plan accounts for it.{in_all} "
            "To allow for it, tighten voltage_limits_pu."
        )


def volts_across(volts: Complexes, pairs: Ints) -> Floats:
    """The magnitude of the voltage between each of the [pair, end] nodes, given the nodes' `volts` to earth."""
    ends = np.append(volts, 0)[pairs]  # earth comes last
    return np.abs(ends[:, 0] - ends[:, 1])


def _limits_pu(case: Case) -> tuple[Floats, Floats]:
    """The lower and the upper limit of each voltage gauge. An exempt one has infinite limits."""
    checks = checks_of(case)
    limits = np.where(checks.exempt, checks.sign * np.inf, checks.limit)
    return limits[checks.figure == LOW], limits[checks.figure == HIGH]
