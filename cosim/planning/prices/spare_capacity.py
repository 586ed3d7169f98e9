"""How much more power each site can draw or feed in at every step, by the feeder's linear response."""

from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.planning.model.row_choice import CURRENT, IMPORT
from cosim.planning.model.rows import bounded_gauges
from cosim.problem.problem import SmoothProblem
from cosim_adapters.arrays import Complexes, Floats
from cosim_adapters.sensitivity import Sensitivity, gauge_weights

_VALUES_AT_ONCE = 1_000_000
"""Gauges × sites, to bound memory."""
_NO_EFFECT = 0.02
"""An element that is at its limit stops a site only if it gets this share of the effect of the site that has most."""
_AT_LIMIT = 2e-3
"""Of the bound."""
_MOST_READINGS = 20_000_000
"""Steps × gauges. On a longer run, only the steps with the highest and lowest imports and excesses are read."""
_LEAST_SQUARED_CHANGE = 1e-40
_LEAST_SQUARED_ROOM = 1e-12
"""With these two, a current that a site does not move gives a vast number of kW, and not 0 / 0."""
_NO_RISE = 1e-15
"""Per kW: a voltage that moves less towards its bound never gets there."""
_DRAW, _FEED = range(2)


class SpareCapacity(NamedTuple):
    """By site, in kW and without new batteries. Infinite where no limit is ever reached."""

    draw_kw: Floats
    feed_kw: Floats


def spare_capacity(problem: SmoothProblem) -> SpareCapacity:
    """Until an element reaches its limit, or gets worse if it is beyond that. Taps stay where they are."""
    firm = problem.limits.changed(limit for limit in problem.limits if not limit.is_goal)
    spare_kw = np.full((2, len(problem.ports)), np.inf)
    if firm:
        spare_kw = np.minimum(_within_import_limits(problem, firm)[:, None], _within_gauges(problem, firm))
    return SpareCapacity(draw_kw=spare_kw[_DRAW], feed_kw=spare_kw[_FEED])


def _within_import_limits(problem: SmoothProblem, firm: Limits) -> Floats:
    """[side], in kW. It is the same for every site."""
    spare_kw = np.full(2, np.inf)
    excesses = problem.limits.excess(problem.without_batteries.flow)[~problem.limits.is_goal]
    for limit, excess in zip(firm, excesses, strict=True):
        if limit.figure == "import_kw":
            side = _FEED if limit.sign < 0 else _DRAW
            spare_kw[side] = np.minimum(spare_kw[side], max(-excess.max() * limit.scale, 0.0))
    return spare_kw


def _within_gauges(problem: SmoothProblem, firm: Limits) -> Floats:
    """[side, site], in kW: until a voltage or a current reaches its bound."""
    network = problem.case.network
    sites = len(problem.ports)
    spare_kw = np.full((2, sites), np.inf)
    bounded = bounded_gauges(firm, network)
    entries = np.flatnonzero(bounded.kind != IMPORT)
    if not len(entries):
        return spare_kw
    gauges = bounded.gauge[entries]
    is_current = bounded.kind[entries, None] == CURRENT
    signs = np.sign(bounded.per_unit[entries, None])
    bounds = bounded.bounds[0, entries, None]
    extremes = _extreme_phasors(problem)[:, gauges, None]

    sensitivity = Sensitivity(network.grid, problem.ports)
    weights = gauge_weights(network, gauges)
    sites_at_once = max(_VALUES_AT_ONCE // len(entries), 1)
    parts = [slice(first, first + sites_at_once) for first in range(0, sites, sites_at_once)]
    largest = sensitivity.largest(weights, any_angle=True)[:, None] if len(parts) > 1 else None
    for part in parts:
        changes = sensitivity.phasors(weights, part)
        if largest is None:  # this part has all the sites
            largest = np.abs(changes).max(axis=1, keepdims=True)
        has_no_effect = np.abs(changes) < _NO_EFFECT * largest
        for side, change in ((_DRAW, -changes), (_FEED, changes)):
            for phasor in extremes:
                kw = np.where(is_current, _to_circle(phasor, change, bounds), _to_line(phasor, change, bounds, signs))
                is_at_limit = signs * (bounds - np.abs(phasor)) < _AT_LIMIT * bounds
                kw[has_no_effect & is_at_limit] = np.inf
                spare_kw[side, part] = np.minimum(spare_kw[side, part], np.maximum(kw.min(axis=0), 0.0))
    return spare_kw


def _to_circle(phasor: Complexes, change: Complexes, bound: Floats) -> Floats:
    """The kW at which |phasor + kW × change| passes the bound."""
    squared = np.abs(change) ** 2 + _LEAST_SQUARED_CHANGE
    ahead = (phasor.conj() * change).real
    squared_room = np.maximum(bound**2 - np.abs(phasor) ** 2, _LEAST_SQUARED_ROOM)
    return (np.sqrt(ahead**2 + squared * squared_room) - ahead) / squared


def _to_line(phasor: Complexes, change: Complexes, bound: Floats, sign: Floats) -> Floats:
    """Likewise for a voltage, whose angle hardly moves."""
    rise = sign * (np.exp(-1j * np.angle(phasor)) * change).real
    room = sign * (bound - np.abs(phasor))
    return np.where(rise > _NO_RISE, room / np.maximum(rise, _NO_RISE), np.inf)


def _extreme_phasors(problem: SmoothProblem) -> Complexes:
    """[side, gauge]: each gauge's lowest and highest phasor in the first year. A current that reverses is lower."""
    network = problem.case.network
    flow = problem.without_batteries.flow
    plans = problem.without_batteries.plans
    gauge_count = len(network.phase_nodes) + len(network.grid.ammeters)
    steps = np.flatnonzero(flow.converged[0] & (problem.limits.periods == 0))
    if len(steps) * gauge_count > _MOST_READINGS:
        figures = [flow.import_kw[0], -flow.import_kw[0], *problem.limits.excess(flow)[:, 0]]
        steps_per_figure = max(_MOST_READINGS // (gauge_count * len(figures)), 1)
        steps = np.unique([steps[np.argsort(-figure[steps], kind="stable")[:steps_per_figure]] for figure in figures])

    peak = flow.import_kw[0, steps].argmax()
    [(_, readings)] = problem.gauges(plans, steps[[peak]])
    at_peak = readings[0]
    extremes = at_peak.repeat(2, axis=0)
    for _, readings in problem.gauges(plans, steps):
        phasors = np.vstack([extremes, readings[0]])
        signed = np.copysign(np.abs(phasors), (phasors * at_peak.conj()).real)
        extremes = phasors[[signed.argmin(axis=0), signed.argmax(axis=0)], np.arange(gauge_count)]
    return extremes
