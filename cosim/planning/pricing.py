"""The cost of any plan at another plan's shadow prices, and the price of power at each site and step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.outcome import Outcome
from cosim.assessment.terms import PeakTerm
from cosim.search.problem import Problem
from cosim.search.shadow_prices import ShadowPrices
from cosim.search.spec import BatterySpec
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


def estimate(problem: Problem, prices: ShadowPrices, plans: Plans) -> Estimates:
    """Solve the power flows of some plans, and price their peaks and limits."""
    objective, parts = problem.objective, []
    for outcome in problem.outcomes(plans):
        violation, cost, _ = problem.assess(outcome)
        solved = outcome.flow.converged.all(axis=1)
        if prices.pressure.any():
            with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
                peaks = sum(weight * term.annual(outcome) for weight, term in objective.of_form(PeakTerm))
                export = (objective.export_premium * np.maximum(-outcome.flow.import_kw, 0)).sum(axis=1)
                priced = _at_shadow_prices(problem, prices, outcome).sum(axis=1) + prices.constant
                cost = np.where(solved, cost - peaks - export + priced, cost)
        parts.append((violation, cost))
    return Estimates(*map(np.concatenate, zip(*parts, strict=True)))


def _at_shadow_prices(problem: Problem, prices: ShadowPrices, outcome: Outcome) -> Floats:
    """[candidate, step]: the import and the readings that are at a limit, times their prices."""
    cost = prices.import_kw * outcome.flow.import_kw + prices.import_kvar * outcome.flow.import_kvar
    network, steps = problem.case.network, np.unique(prices.steps)
    size = max(_VALUES_AT_ONCE // (len(cost) * (len(network.phase_nodes) + len(network.grid.ammeters))), 1)
    for first in range(0, len(steps), size):
        some = steps[first : first + size]
        among = np.flatnonzero(np.isin(prices.steps, some))
        phasors = problem.gauges(outcome.plans, some)
        readings = np.abs(phasors[:, np.searchsorted(some, prices.steps[among]), prices.gauges[among]])
        np.add.at(cost.T, prices.steps[among], (prices.per_reading[among] * readings).T)
    return cost


def priced_steps(problem: Problem, prices: ShadowPrices, plans: Plans) -> Floats:
    """[candidate, step]: the feeder's cost, with shadow prices for its peaks and limits. NaN where a flow failed."""
    cost_of, parts = problem.objective.by_step(problem.without_batteries.flow), []
    for outcome in problem.outcomes(plans, gauged=False):
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            export = problem.objective.export_premium * np.maximum(-outcome.flow.import_kw, 0)
            cost = cost_of(outcome.flow) - export + _at_shadow_prices(problem, prices, outcome)
        parts.append(np.where(outcome.flow.converged, cost, np.nan))
    return np.vstack(parts)


def sampled_prices(problem: Problem, spec: BatterySpec, prices: ShadowPrices, plan: Plans) -> tuple[Floats, Floats]:
    """The `priced_steps` of a plan, and [site, step] what a further kW saves of them, by a power flow for each site."""
    sites, nudge_kw = len(problem.ports), _NUDGE * max(problem.case.network.load_kw, 1.0)
    at_plan, nudged = priced_steps(problem, prices, plan)[0], np.empty((sites, problem.steps))
    with_one_more = plan.beside(problem.idle([spec], [0]))
    with_one_more.p_kw[0, -1] = nudge_kw
    size = max(_VALUES_AT_ONCE // with_one_more.p_kw.size, 1)
    for first in range(0, sites, size):
        some = np.arange(first, min(first + size, sites))
        plans = with_one_more.take([0] * len(some))
        plans.sites[:, -1] = some
        nudged[some] = priced_steps(problem, prices, plans)
    return at_plan, (at_plan - nudged) / nudge_kw


def linear_prices(problem: Problem, prices: ShadowPrices, plan: Plans) -> Floats:
    """[site, step]: what a further kW saves, by the feeder's linear response. No other cost depends on the site.

    energy + marginal loss + congestion
    """
    network, flow = problem.case.network, problem.outcome(plan, gauged=False).flow
    cost_of = problem.objective.by_step(flow)
    per_import = cost_of(replace(flow, import_kw=flow.import_kw + 1))[0] - cost_of(flow)[0] + prices.import_kw
    per_import += problem.objective.export_premium * (flow.import_kw[0] < 0)
    per_loss = cost_of(replace(flow, loss_kw=flow.loss_kw + 1))[0] - cost_of(flow)[0] + per_import
    sensitivity, site_prices = Sensitivity(network.grid, problem.ports), np.empty((len(problem.ports), problem.steps))
    size = max(_VALUES_AT_ONCE // network.grid.size, 1)
    for first in range(0, problem.steps, size):
        steps = np.arange(first, min(first + size, problem.steps))
        site_prices[:, steps] = per_import[steps] - per_loss[steps] * marginal_losses(problem, sensitivity, plan, steps)
    gauges, gauge_of = np.unique(prices.gauges, return_inverse=True)
    changes = sensitivity.phasors(gauge_weights(network, gauges)) if len(gauges) else np.zeros((0, 0), complex)
    for step in np.unique(prices.steps).tolist():
        among = prices.steps == step
        phasors = problem.gauges(plan.beside(problem.installed), np.array([step]))[0, 0, prices.gauges[among]]
        site_prices[:, step] -= (
            prices.per_reading[among] * np.exp(-1j * np.angle(phasors)) @ changes[gauge_of[among]]
        ).real
    return site_prices


def marginal_losses(problem: Problem, sensitivity: Sensitivity, plan: Plans, steps: Sequence[int] | Ints) -> Floats:
    """[port, step]: the kW of loss that a kW adds at each of the sensitivity's ports."""
    grid = problem.case.network.grid
    admittance = assemble(grid.elements, grid.size)
    gradient = ((admittance + admittance.conj().T) @ _volts(problem, plan, np.asarray(steps))).conj()
    return sensitivity.of(gradient.T).real.T / 1000


def _volts(problem: Problem, plan: Plans, steps: Ints) -> Complexes:
    """[node, step], to first order in the powers and at the first taps, so that they fit the grid's admittances."""
    network, demand, batteries = problem.case.network, problem.case.demand, plan.beside(problem.installed).at(steps)
    kw, kvar = np.array([(load.kw, load.kvar) for load in network.loads]).reshape(-1, 2).T[..., None]
    drawn = kw * demand.p[:, steps][demand.load_rows] - 1j * kvar * demand.q[:, steps][demand.load_rows]
    generator_kw = np.array(list(map(problem.case.model.kw_per_multiplier, network.generators)))
    fed = generator_kw[:, None] * demand.p[:, steps][demand.generator_rows]
    ports = [*network.device_ports, *(batteries.ports[site] for site in batteries.sites[0])]
    amps = Sensitivity(network.grid, ports).amps @ np.vstack(
        [-drawn, fed, batteries.p_kw[0] - 1j * batteries.q_kvar[0]]
    )
    return network.grid.no_load_volts[:, None] + network.grid.lu.solve(amps * network.grid.connected[:, None])
