"""The cost of any plan at another plan's shadow prices, and the price of power at each site and step."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.money.charges import PeakCharge
from cosim.assessment.outcome import Outcome
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem, SmoothProblem
from cosim.problem.shadow_prices import ShadowPrices
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Complexes, Floats, Ints
from cosim_adapters.grid import assemble
from cosim_adapters.sensitivity import Sensitivity, gauge_weights

_VALUES_AT_ONCE = 1_000_000
_NUDGE = 2e-4
"""Of the feeder's load: far above the power flow's rounding, and too short to feel its curvature."""


class Estimates(NamedTuple):
    """By candidate."""

    violation: Floats
    priced_cost: Floats
    """What it would cost once its sizes and schedules were put right, to first order."""


def estimate_at(problem: SmoothProblem, prices: ShadowPrices, design: Design, sites: Ints) -> Estimates:
    """Solve a design at each row of `sites` [candidate, battery], and price its peaks and limits."""
    parts = [
        _estimate(problem, prices, outcome)
        for plans in _at_each(problem, design, sites)
        for outcome in problem.outcomes(plans)
    ]
    return Estimates._make(np.concatenate(column) for column in zip(*parts, strict=True))


def _at_each(problem: Problem, design: Design, sites: Ints) -> Iterator[Plans]:
    """The design at each row of `sites`, a few at a time."""
    size = max(_VALUES_AT_ONCE // (len(design.batteries) * design.steps), 1)
    for first in range(0, len(sites), size):
        some = sites[first : first + size]
        plans = problem.batch(design, copies=len(some))
        plans.sites[:] = some
        yield plans


def _estimate(problem: SmoothProblem, prices: ShadowPrices, outcome: Outcome) -> Estimates:
    violation, cost, _ = problem.assess(outcome)
    if not prices.pressure.any():
        return Estimates(violation, cost)
    with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
        peaks = problem.objective.value_of_form(PeakCharge, outcome)
        export = problem.objective.export_cost(outcome.flow).sum(axis=1)
        instead = _at_shadow_prices(problem, prices, outcome).sum(axis=1) + prices.constant
        return Estimates(violation, np.where(outcome.flow.converged.all(axis=1), cost - peaks - export + instead, cost))


def _at_shadow_prices(problem: SmoothProblem, prices: ShadowPrices, outcome: Outcome) -> Floats:
    """[candidate, step]: the metered power, and the readings that are at a limit, times their prices."""
    flow = outcome.flow
    cost = prices.metered_kw * problem.case.meter.kw(flow)
    cost += prices.import_kw * flow.import_kw + prices.import_kvar * flow.import_kvar
    for steps, phasors in problem.gauges(outcome.plans, np.unique(prices.steps)):
        among = np.flatnonzero(np.isin(prices.steps, steps))
        readings = np.abs(phasors[:, np.searchsorted(steps, prices.steps[among]), prices.gauges[among]])
        np.add.at(cost.T, prices.steps[among], (prices.per_reading[among] * readings).T)
    return cost


def priced_steps(problem: SmoothProblem, prices: ShadowPrices, plans: Plans) -> Floats:
    """[candidate, step]: the feeder's cost, with shadow prices for its peaks and limits. NaN where a flow failed."""
    objective = problem.objective
    cost_of = objective.by_step(problem.without_batteries.flow)
    parts = []
    for outcome in problem.outcomes(plans, gauged=False):
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            cost = cost_of(outcome.flow) - objective.export_cost(outcome.flow)
            cost += _at_shadow_prices(problem, prices, outcome)
        parts.append(np.where(outcome.flow.converged, cost, np.nan))
    return np.vstack(parts)


class SampledPrices(NamedTuple):
    """Around one design."""

    by_step: Floats
    """Its `priced_steps`."""
    site_prices: Floats
    """[site, step]: what a further kW saves of them."""


def sampled_prices(problem: SmoothProblem, asset: BatteryAsset, prices: ShadowPrices, design: Design) -> SampledPrices:
    """Nudge a design with a battery like `asset` at each site in turn, which takes a run of power flows for each."""
    nudge_kw = _NUDGE * max(problem.case.network.load_kw, 1.0)
    (further,) = problem.idle([asset], [0]).batteries
    nudged = design.with_batteries([*design.batteries, replace(further, p_kw=np.full(problem.steps, nudge_kw))])
    placed = problem.sites_of(design)
    sites = np.array([[*placed, site] for site in range(len(problem.ports))])
    at_design = priced_steps(problem, prices, problem.batch(design))[0]
    when_nudged = np.vstack([priced_steps(problem, prices, plans) for plans in _at_each(problem, nudged, sites)])
    return SampledPrices(at_design, (at_design - when_nudged) / nudge_kw)


def linear_prices(problem: SmoothProblem, prices: ShadowPrices, design: Design) -> Floats:
    """[site, step]: what a further kW saves, by the feeder's linear response. No other cost depends on the site.

    energy + marginal loss + congestion
    """
    network = problem.case.network
    meter = problem.case.meter
    outcome = problem.outcome(design, gauged=False)
    flow = outcome.flow
    cost_of = problem.objective.by_step(flow)
    per_import = cost_of(meter.raised(flow, 1.0))[0] - cost_of(flow)[0] + prices.metered_kw + prices.import_kw
    per_import += np.where(meter.kw(flow)[0] < 0, problem.objective.export_premium, 0.0)
    per_loss = cost_of(replace(flow, loss_kw=flow.loss_kw + 1))[0] - cost_of(flow)[0] + per_import

    sensitivity = Sensitivity(network.grid, problem.ports)
    site_prices = np.empty((len(problem.ports), problem.steps))
    size = max(_VALUES_AT_ONCE // network.grid.size, 1)
    for first in range(0, problem.steps, size):
        steps = np.arange(first, min(first + size, problem.steps))
        losses = marginal_losses(problem, sensitivity, design, steps)
        site_prices[:, steps] = per_import[steps] - per_loss[steps] * losses
    if not len(prices.gauges):
        return site_prices

    gauges, gauge_of = np.unique(prices.gauges, return_inverse=True)
    changes = sensitivity.phasors(gauge_weights(network, gauges))
    for steps, phasors in problem.gauges(outcome.plans, np.unique(prices.steps)):
        for step, at_step in zip(steps.tolist(), phasors[0], strict=True):
            among = prices.steps == step
            along_readings = np.exp(-1j * np.angle(at_step[prices.gauges[among]]))
            site_prices[:, step] -= (prices.per_reading[among] * along_readings @ changes[gauge_of[among]]).real
    return site_prices


def marginal_losses(problem: Problem, sensitivity: Sensitivity, design: Design, steps: Sequence[int] | Ints) -> Floats:
    """[port, step]: the kW of loss that a kW adds to a design, at each of the sensitivity's ports."""
    grid = problem.case.network.grid
    admittance = assemble(grid.elements, grid.size)
    gradient = ((admittance + admittance.conj().T) @ _volts(problem, design, np.asarray(steps))).conj()
    return sensitivity.of(gradient.T).real.T / 1000


def _volts(problem: Problem, design: Design, steps: Ints) -> Complexes:
    """[node, step], to first order in the powers and at the first taps, so that they fit the grid's admittances."""
    network = problem.case.network
    demand = problem.case.demand.at(steps)
    batteries = design.with_batteries([*design.batteries, *problem.installed.batteries]).at(steps)
    load_kw, load_kvar = np.array([(load.kw, load.kvar) for load in network.loads]).reshape(-1, 2).T[..., None]
    drawn = load_kw * demand.p[demand.load_rows] - 1j * load_kvar * demand.q[demand.load_rows]
    generator_kw = np.array([problem.case.model.kw_per_multiplier(generator) for generator in network.generators])
    generated = generator_kw[:, None] * demand.p[demand.generator_rows]
    fed_in = np.vstack([-drawn, generated, batteries.p_kw - 1j * batteries.q_kvar])
    amps = Sensitivity(network.grid, [*network.device_ports, *batteries.ports]).amps @ fed_in
    return network.grid.no_load_volts[:, None] + network.grid.lu.solve(amps * network.grid.connected[:, None])
