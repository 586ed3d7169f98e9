"""How much more power each site can draw or feed in at every step, by the feeder's linear response."""

from typing import NamedTuple

import numpy as np

from cosim.planning.model.row_choice import CURRENT, IMPORT
from cosim.planning.model.rows import bounded_gauges
from cosim.problem.problem import SmoothProblem
from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.sensitivity import Sensitivity, gauge_weights

_VALUES_AT_ONCE = 1_000_000
_NO_EFFECT = 0.02
"""An element that is at its limit stops a site only if it gets this share of the effect of the site that has most."""
_AT_LIMIT = 2e-3
"""Of the bound."""
_MOST_READINGS = 20_000_000
"""Steps × gauges. On a longer run, only the steps with the highest and lowest imports and excesses are read."""


class SpareCapacity(NamedTuple):
    """By site, in kW and without new batteries. Infinite where no limit is ever reached."""

    draw_kw: Floats
    feed_kw: Floats


def spare_capacity(problem: SmoothProblem) -> SpareCapacity:
    """Until an element reaches its limit, or gets worse if it is beyond that. Taps stay where they are."""
    network, sites = problem.case.network, len(problem.ports)
    limits = problem.limits.changed(limit for limit in problem.limits if not limit.is_goal)
    spare = np.full((2, sites), np.inf)
    if not limits:
        return SpareCapacity(*spare)
    for limit, excess in zip(
        limits, problem.limits.excess(problem.without_batteries.flow)[~problem.limits.is_goal], strict=True
    ):
        if limit.figure == "import_kw":
            side = int(limit.sign < 0)
            spare[side] = np.minimum(spare[side], max(-excess.max() * limit.scale, 0.0))
    bounded = bounded_gauges(limits, network)
    entries = np.flatnonzero(bounded.kind != IMPORT)
    gauges, is_current = bounded.gauge[entries], bounded.kind[entries, None] == CURRENT
    signs, bounds = np.sign(bounded.per_unit[entries, None]), bounded.bounds[0, entries, None]
    sensitivity, weights = Sensitivity(network.grid, problem.ports), gauge_weights(network, gauges)
    extremes, size = _extreme_phasors(problem)[:, gauges, None], max(_VALUES_AT_ONCE // max(len(entries), 1), 1)
    parts = [slice(first, first + size) for first in range(0, sites if len(entries) else 0, size)]
    largest = sensitivity.largest(weights, any_angle=True)[:, None] if len(parts) > 1 else None
    for part in parts:
        changes = sensitivity.phasors(weights, part)
        least_effect = _NO_EFFECT * (np.abs(changes).max(axis=1, keepdims=True) if largest is None else largest)
        for side, change in enumerate((-changes, changes)):
            for phasor in extremes:
                kw = np.where(is_current, _to_circle(phasor, change, bounds), _to_line(phasor, change, bounds, signs))
                kw[(np.abs(change) < least_effect) & (signs * (bounds - np.abs(phasor)) < _AT_LIMIT * bounds)] = np.inf
                spare[side, part] = np.minimum(spare[side, part], np.maximum(kw.min(axis=0), 0.0))
    return SpareCapacity(*spare)


def _to_circle(phasor: Complexes, change: Complexes, bound: Floats) -> Floats:
    """The kW at which |phasor + kW × change| passes the bound."""
    squared, ahead = np.abs(change) ** 2 + 1e-40, (phasor.conj() * change).real
    return (np.sqrt(ahead**2 + squared * np.maximum(bound**2 - np.abs(phasor) ** 2, 1e-12)) - ahead) / squared


def _to_line(phasor: Complexes, change: Complexes, bound: Floats, sign: Floats) -> Floats:
    """Likewise for a voltage, whose angle hardly moves."""
    rise = sign * (np.exp(-1j * np.angle(phasor)) * change).real
    return np.where(rise > 1e-15, sign * (bound - np.abs(phasor)) / np.maximum(rise, 1e-15), np.inf)


def _extreme_phasors(problem: SmoothProblem) -> Complexes:
    """[side, gauge]: each gauge's lowest and highest phasor in the first year. A current that reverses is lower."""
    network, flow = problem.case.network, problem.without_batteries.flow
    count, plans = len(network.phase_nodes) + len(network.grid.ammeters), problem.without_batteries.plans
    steps = np.flatnonzero(flow.converged[0] & (problem.limits.periods == 0))
    if len(steps) * count > _MOST_READINGS:
        figures = [flow.import_kw[0], -flow.import_kw[0], *problem.limits.excess(flow)[:, 0]]
        each = max(_MOST_READINGS // (count * len(figures)), 1)
        steps = np.unique([steps[np.argsort(-figure[steps], kind="stable")[:each]] for figure in figures])
    ((_, (at_peak,)),) = problem.gauges(plans, steps[[flow.import_kw[0, steps].argmax()]])
    extremes = at_peak.repeat(2, axis=0)
    for _, (of_slice,) in problem.gauges(plans, steps):
        phasors = np.vstack([extremes, of_slice])
        signed = np.copysign(np.abs(phasors), (phasors * at_peak.conj()).real)
        extremes = phasors[[signed.argmin(axis=0), signed.argmax(axis=0)], np.arange(count)]
    return extremes
