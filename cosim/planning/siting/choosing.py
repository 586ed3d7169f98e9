"""Choose all the sites together where limits bind, in one mixed-integer programme on a linear model of the feeder.

Its sites are then sized by the convex programme. The limits that bind there are new reasons to tell sites apart, and
that plan is a better point to take the rows at. So the choice is made again, until it repeats itself.
"""

import logging
from dataclasses import replace
from itertools import zip_longest
from math import ceil

import numpy as np

from cosim.planning.effort import Effort, affordable_runs, is_dear, powers_of
from cosim.planning.model.axes import Axes
from cosim.planning.model.local_model import Choice, LocalModel
from cosim.planning.model.pools import Pool, pooled
from cosim.planning.model.response import sample
from cosim.planning.model.rows import RowFinder, Rows, first_margins
from cosim.planning.qp.mixed_integer import Branching
from cosim.planning.qp.standard import SolverError
from cosim.planning.siting.merging import gauges_to_cure, merged_sites
from cosim.planning.siting.trials import Trials
from cosim.planning.sizing.drafting import Draft, optimise
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem, SmoothProblem
from cosim.problem.results import SizingResult, best_of
from cosim.storage.design import Design
from cosim_adapters.arrays import Ints

_log = logging.getLogger(__name__)
_SPACING = 0.01
"""Of each power's reach, for its slope."""
_MOST_REACHES, _MOST_HOURS = 2.0, 200.0
"""Far larger bounds would let HiGHS's rounding of a whole number build a battery for nothing."""
_LEAST_VOLTAGE_ROWS, _LEAST_CURRENT_ROWS = 4, 30
"""At each step. A current's row has only the sites behind it, but a voltage's has them all and slows HiGHS down."""
_ROUNDING = 1e-6
"""Of a site's largest battery."""


def choose(trials: Trials, batteries: int, best: SizingResult) -> SizingResult:
    """The best design of up to so many batteries at the sites that are chosen, or `best` if that is better."""
    problem = trials.problem
    effort = Effort.of(problem)
    last = best.design
    priced_gauges = best.shadow_prices.gauges
    for _ in range(effort.choice_rounds):
        trials.progress("Choosing the sites together", 0.0)
        pools = kinds_of_site(problem, trials.asset, batteries, priced_gauges, last, steps=problem.steps)
        if batteries == 1:  # sizing it at each kind of site is quicker than a mixed-integer programme
            starts = [problem.idle([trials.asset], pool.sites[:1]) for pool in pools]
            return trials.challenge(best, starts, effort.finalists // 2, "Trying each kind of site")
        try:
            draft = optimise(_model(problem, pools, batteries, last)).draft
        except SolverError as error:
            trials.failures.append(str(error))
            break
        if draft is None:
            break
        start = _apart(problem, draft, pools)
        _log.info("Chose %d sites among %d kinds, for about %.0f", len(start.batteries), len(pools), draft.cost)
        if not start.batteries or not trials.is_new(start):
            break
        sized = trials.refine([start], "Sizing")
        if sized is None:
            break
        _log.info("Sized: %s", sized.score)
        best = best_of(best, sized)
        if _is_confirmed(problem, draft, sized):
            break
        last = sized.design
        priced_gauges = np.append(priced_gauges, sized.shadow_prices.gauges)
    return best


def _is_confirmed(problem: Problem, draft: Draft, sized: SizingResult) -> bool:
    effort = Effort.of(problem)
    share = effort.confirmed_if_dear if is_dear(problem) else effort.confirmed
    promised_saving = abs(problem.idle_score.cost - draft.cost)
    return not sized.score.violation and abs(sized.score.cost - draft.cost) <= share * promised_saving


def kinds_of_site(
    problem: Problem, asset: BatteryAsset, batteries: int, priced_gauges: Ints, last: Design, steps: int
) -> list[Pool]:
    """Those to choose among in a programme of so many `steps`. The sites of the `last` design lead the first."""
    effort = Effort.of(problem)
    powers = powers_of(asset, 1)
    most = min(effort.choice_sites, effort.choice_size // (powers * steps), affordable_runs(problem) // powers)
    most = max(most, 2 * batteries + 1)
    is_voltage = priced_gauges < len(problem.case.network.phase_nodes)
    gauges = [*gauges_to_cure(problem), np.unique(priced_gauges[is_voltage]), np.unique(priced_gauges[~is_voltage])]
    groups = merged_sites(problem, asset, gauges, problem.sites_of(last), most)
    if asset.uniform:  # then each site must say for itself whether it is built
        in_turn = (site for sites in zip_longest(*(group[:batteries] for group in groups)) for site in sites)
        groups = [[site] for site in in_turn if site is not None][:most]
    likely = _of_likely_size(problem, asset, last)
    return [Pool(group[:batteries], likely.at(problem.ports[group[0]].bus)) for group in groups]


def _of_likely_size(problem: Problem, asset: BatteryAsset, last: Design) -> BatteryAsset:
    reach_kw = float(Axes(problem, [asset], last.kw.max(initial=0.0)).reach.max())
    most_kw = max([_MOST_REACHES * reach_kw, *(product.kw for product in asset.products)])
    return replace(
        asset,
        kw=(asset.kw[0], min(asset.kw[1], most_kw)),
        kwh=(asset.kwh[0], max(min(asset.kwh[1], _MOST_HOURS * most_kw), asset.kwh[0])),
        kva=(asset.kva[0], min(asset.kva[1], most_kw)) if asset.kva else None,
    ).of_products(asset.products)


def _model(problem: SmoothProblem, pools: list[Pool], batteries: int, last: Design) -> LocalModel:
    """Linear around the `last` design, whose sites lead the first pools. Rows are taken without a battery too."""
    effort = Effort.of(problem)
    assets = [pooled(pool.asset, len(pool.sites)) for pool in pools]
    axes = Axes(problem, assets)
    nothing = problem.idle(assets, [pool.sites[0] for pool in pools])
    centres = [nothing]
    if last.batteries:
        centres.append(last.with_batteries([*last.batteries, *nothing.batteries[len(last.batteries) :]]))
    has_voltage_goal = any(limit.is_goal and limit.is_voltage for limit in problem.limits)
    goal_rows = max(
        effort.choice_rows // problem.steps, _LEAST_VOLTAGE_ROWS if has_voltage_goal else _LEAST_CURRENT_ROWS
    )
    rows = []
    for centre in centres:
        response = sample(problem, axes, centre, problem.outcome(centre), _SPACING, curved=False)
        rows.append(RowFinder(problem, axes, thorough=True, sample=goal_rows).around(response))
    if last.batteries:  # of the rows without a battery, only the goals' own are worth keeping
        rows[0] = rows[0].only((rows[0].touching > 0) & ~rows[0].spare)
    return LocalModel(
        problem=problem,
        batteries=assets,
        response=replace(response, tap_slopes=[]),
        rows=Rows.joined(rows),
        margins=first_margins(problem),
        spacing=_SPACING,
        peak_prices=np.zeros(problem.steps),
        choice=Choice(pools, batteries, Branching(effort.choice_nodes, effort.gap, effort.choice_seconds)),
    )


def _apart(problem: Problem, draft: Draft, pools: list[Pool]) -> Design:
    """A battery at each site that is built, with an equal share of its pool's size and schedule."""
    batteries = []
    for number, (pool, battery) in enumerate(zip(pools, draft.design.batteries, strict=True)):
        if not battery.kw:
            continue
        # Without a cost per site, more may be built than are needed.
        count = min(int(draft.built[number]), _sites_needed(draft, number, pool.asset))
        batteries += [replace(battery.scaled(1 / count), port=problem.ports[site]) for site in pool.sites[:count]]
    return draft.design.with_batteries(batteries)


def _sites_needed(draft: Draft, pool: int, asset: BatteryAsset) -> int:
    if asset.units:
        counts = zip(draft.units[pool], asset.units, strict=True)
        return sum(ceil(count / units.most) for count, units in counts if count)
    battery = draft.design.batteries[pool]
    largest_batteries = max(battery.kw / asset.kw[1], battery.kwh / asset.kwh[1], battery.kva / asset.most_kva)
    return max(ceil(largest_batteries - _ROUNDING), 1)
