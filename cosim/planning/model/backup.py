"""Outages in the programme: the reserve that batteries must keep, and what they are worth to their islands."""

from collections.abc import Sequence

import numpy as np

from cosim.assessment.terms import OutageTerm
from cosim.planning.model.battery import BatteryVariables
from cosim.planning.model.response import Axes
from cosim.planning.qp.expressions import Affine
from cosim.planning.qp.programme import Programme
from cosim.search.problem import Problem
from cosim.search.spec import BatterySpec
from cosim.storage.plans import Plans

_NEARLY = 1 - 1e-5
"""The method needs room within each constraint."""


def add_reserve(
    programme: Programme, problem: Problem, specs: Sequence[BatterySpec], batteries: Sequence[BatteryVariables]
) -> None:
    """Keep the charge and the power of `[plan.backup]`, or as much of them as the largest batteries can."""
    if problem.reserve is None or not specs:
        return
    installed, capacity = problem.installed, problem.case.timeline.by_year("capacity")
    energy, power, most_kwh, most_kw = Affine.of(0.0), Affine.of(0.0), 0.0, 0.0
    for spec, battery in zip(specs, batteries, strict=True):
        cells, kw = spec.cells, min(spec.kw[1], spec.most_kva, spec.kwh[1] / min(spec.hours, default=1e-9))
        kwh = min(spec.kwh[1], kw * max(spec.hours, default=np.inf))
        window = cells.window * capacity.min() if spec.soc_start is None else spec.soc_start - cells.soc_min
        energy, power = energy + cells.discharge_efficiency * battery.start_kwh, power + battery.kw
        most_kwh, most_kw = most_kwh + cells.discharge_efficiency * window * kwh, most_kw + kw
    need_kwh = problem.reserve.kwh - installed.deliverable_kwh[0].sum(axis=0)
    programme.at_most(np.minimum(need_kwh, _NEARLY * most_kwh), energy)
    programme.at_most(min(problem.reserve.kw.max() - installed.kw.sum(), _NEARLY * most_kw), power)


def add_backup(
    programme: Programme, problem: Problem, centre: Plans, batteries: Sequence[BatteryVariables], axes: Axes
) -> float:
    """Credit the energy that the batteries would supply. Returns the most that this can be worth."""
    steps, together, stake = np.arange(problem.steps), centre.beside(problem.installed), 0.0
    reach_kw = axes.reach
    for weight, term in problem.objective.of_form(OutageTerm):
        gives: dict[tuple[int, float], Affine] = {}
        for island in term.model.islands(together):
            supply = Affine.of(np.zeros(len(steps)))
            for k in np.flatnonzero(island.members).tolist():
                if k >= len(batteries):  # installed, and its dispatch is held
                    supply += np.minimum(together.deliverable_kwh[0, k], island.hours * together.kw[0, k])
                    continue
                if (k, island.hours) not in gives:
                    span = -island.hours * reach_kw[k], island.hours * axes.most[k]
                    give = gives[k, island.hours] = programme.variables(steps, span, island.hours * reach_kw[k])
                    programme.at_most(give, island.hours * batteries[k].kw)
                    programme.at_most(give, centre.cells[k].discharge_efficiency * batteries[k].start_kwh)
                    programme.at_most(-island.hours * reach_kw[k], give)
                supply += gives[k, island.hours]
            worth = weight * island.per_year * (term.per_kwh + term.model.damage(island.hours) / island.hours)
            most = island.hours * float(reach_kw.sum())
            served = programme.variables(steps, (-most, island.load_kwh), most)
            programme.at_most(served, island.load_kwh)
            programme.at_most(served, supply)
            programme.at_most(-most, served)
            programme.pay(-worth, served)
            stake += float(np.abs(worth) @ np.minimum(island.load_kwh, most))
    return stake
