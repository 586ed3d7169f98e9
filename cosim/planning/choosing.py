"""Choose all the sites together where limits bind, in one mixed-integer programme on a linear model of the feeder.

Its sites are then sized by the convex programme. The limits that bind there are new reasons to tell sites apart, and
that plan is a better point to take the rows at. So the choice is made again, until it repeats itself.
"""

import logging
from dataclasses import replace
from itertools import zip_longest
from math import ceil

import numpy as np

from cosim.planning.drafting import Draft, optimise
from cosim.planning.effort import Effort, affordable_runs, is_dear, powers_of
from cosim.planning.merging import gauges_to_cure, merged_sites
from cosim.planning.model.formulation import Choice, Model
from cosim.planning.model.pools import Pool, pooled
from cosim.planning.model.response import Axes, sample
from cosim.planning.model.rows import RowFinder, Rows
from cosim.planning.qp.mixed_integer import Branching
from cosim.planning.qp.standard import SolverError
from cosim.planning.sizing import Priced, first_margins
from cosim.planning.trials import Trials
from cosim.search.problem import Problem, ranked
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Ints

_log = logging.getLogger(__name__)
_FINALISTS = 3
_SPACING = 0.01
"""Of each power's reach, for its slope."""
_MOST_REACHES, _MOST_HOURS = 2.0, 200.0
"""Far larger bounds would let HiGHS's rounding of a whole number build a battery for nothing."""
_GOAL_ROWS, _LEAST_VOLTAGE_ROWS, _LEAST_CURRENT_ROWS = 1500, 4, 30
_ROUNDING = 1e-6
_CONFIRMED = 0.005
"""A choice stands if sizing bears its cost out to within this share of the saving."""
_CONFIRMED_IF_DEAR = 0.1
"""On a large feeder. The choice leaves out the curvature of losses, and the moves that follow make up for that."""


def choose(trials: Trials, batteries: int, best: Priced) -> Priced:
    """The best plan of up to so many batteries at the sites that are chosen, or `best` if that is better."""
    problem, last, priced = trials.problem, best, best.prices.gauges
    for _ in range(Effort.of(problem).choice_rounds):
        trials.progress("Choosing the sites together", 0.0)
        is_voltage = priced < len(problem.case.network.phase_nodes)
        gauges = [*gauges_to_cure(problem), np.unique(priced[is_voltage]), np.unique(priced[~is_voltage])]
        pools = _pools(problem, trials.spec, batteries, gauges, last.plan)
        if batteries == 1:
            return _best_of_each_kind(trials, pools, best)
        try:
            draft = optimise(_model(problem, pools, batteries, last.plan)).draft
        except SolverError as error:
            trials.failures.append(str(error))
            break
        if draft is None:
            break
        start = _apart(draft, pools)
        _log.info("Chose %d sites among %d kinds, for about %.0f", len(start.cells), len(pools), draft.cost)
        if not start.cells or not trials.is_new(start) or (found := trials.refine([start], "Sizing")) is None:
            break
        _log.info("Sized: %s", found.score)
        best, last = ranked([best, found])[0], found
        share = _CONFIRMED_IF_DEAR if is_dear(problem) else _CONFIRMED
        is_confirmed = abs(found.score.cost - draft.cost) <= share * abs(problem.idle_score.cost - draft.cost)
        if is_confirmed and not found.score.violation:
            break
        priced = np.append(priced, found.prices.gauges)
    return best


def _best_of_each_kind(trials: Trials, pools: list[Pool], best: Priced) -> Priced:
    """For one battery, sizing it at each kind of site is quicker than a mixed-integer programme."""
    starts = [trials.problem.idle([trials.spec], pool.sites[:1]) for pool in pools]
    return trials.challenge(best, starts, _FINALISTS, "Trying each kind of site")


def _pools(problem: Problem, spec: BatterySpec, batteries: int, gauges: list[Ints], last: Plans) -> list[Pool]:
    effort, powers = Effort.of(problem), powers_of(spec, 1)
    most = min(effort.choice_sites, effort.choice_size // (powers * problem.steps), affordable_runs(problem) // powers)
    most = max(most, 2 * batteries + 1)
    groups = merged_sites(problem, spec, gauges, last.sites[0].tolist(), most)
    if spec.uniform:  # then each site must say for itself whether it is built
        in_turn = (site for sites in zip_longest(*(group[:batteries] for group in groups)) for site in sites)
        groups = [[site] for site in in_turn if site is not None][:most]
    most_kw = _MOST_REACHES * float(Axes(problem, [spec], last.kw.max(initial=0.0)).reach.max())
    most_kw = max([most_kw, *(units.product.kw for units in spec.units)])
    likely = replace(
        spec,
        kw=(spec.kw[0], min(spec.kw[1], most_kw)),
        kwh=(spec.kwh[0], max(min(spec.kwh[1], _MOST_HOURS * most_kw), spec.kwh[0])),
        kva=spec.kva and (spec.kva[0], min(spec.kva[1], most_kw)),
    ).of_products(tuple(units.product for units in spec.units))
    return [Pool(group[:batteries], likely.at(problem.ports[group[0]].bus)) for group in groups]


def _goal_rows(problem: Problem) -> int:
    """At each step. A current's row has only the sites behind it, but a voltage's has them all and slows HiGHS down."""
    has_voltages = any(limit.is_goal and limit.is_voltage for limit in problem.limits)
    return max(_GOAL_ROWS // problem.steps, _LEAST_VOLTAGE_ROWS if has_voltages else _LEAST_CURRENT_ROWS)


def _model(problem: Problem, pools: list[Pool], batteries: int, last: Plans) -> Model:
    """Linear around the `last` plan, whose sites lead the first pools. Rows are taken without a battery too."""
    effort, specs = Effort.of(problem), [pooled(pool.spec, len(pool.sites)) for pool in pools]
    axes, nothing = Axes(problem, specs), problem.idle(specs, [pool.sites[0] for pool in pools])
    centres, rows = [nothing], []
    if last.cells:
        centres.append(last.beside(nothing.only(range(len(last.cells), len(pools)))))
    for centre in centres:
        response = sample(problem, axes, centre, problem.outcome(centre), _SPACING, curved=False)
        rows.append(RowFinder(problem, axes, thorough=True, sample=_goal_rows(problem)).around(response))
    if len(rows) > 1:  # only the goals' own rows are worth keeping
        rows[0] = rows[0].only((rows[0].touching > 0) & ~rows[0].spare)
    return Model(
        problem=problem,
        specs=specs,
        response=replace(response, tap_slopes=[]),
        rows=Rows.joined(rows),
        margins=first_margins(problem),
        spacing=_SPACING,
        peak_prices=np.zeros(problem.steps),
        choice=Choice(pools, batteries, Branching(effort.choice_nodes, effort.gap, effort.choice_seconds)),
    )


def _sites_needed(draft: Draft, pool: int, spec: BatterySpec) -> int:
    if spec.units:
        counts = zip(draft.units[pool], spec.units, strict=True)
        return sum(ceil(count / units.most) for count, units in counts if count)
    kw, kwh, kva = (sizes[0, pool] for sizes in (draft.plan.kw, draft.plan.kwh, draft.plan.kva))
    return max(ceil(max(kw / spec.kw[1], kwh / spec.kwh[1], kva / spec.most_kva) - _ROUNDING), 1)


def _apart(draft: Draft, pools: list[Pool]) -> Plans:
    """A battery at each site that is built, with an equal share of its pool's size and schedule."""
    built = np.where(draft.plan.kw[0] > 0, draft.built, 0)
    for number in np.flatnonzero(built).tolist():  # without a cost per site, more may be built than are needed
        built[number] = min(built[number], _sites_needed(draft, number, pools[number].spec))
    pool_of = np.repeat(np.arange(len(pools)), built)
    plan = draft.plan.only(pool_of.tolist())
    plan.sites[0] = [site for pool, count in zip(pools, built, strict=True) for site in pool.sites[:count]]
    for sizes in (plan.kw, plan.kwh, plan.kva):
        sizes /= built[pool_of]
    for series in (plan.p_kw, plan.q_kvar, plan.start_kwh):
        series /= built[pool_of, None]
    return plan
