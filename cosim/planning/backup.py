"""What batteries are worth to their islands during outages, in the programme."""

from collections.abc import Sequence

import numpy as np

from cosim.assessment.terms import OutageTerm
from cosim.planning.battery import BatteryVariables
from cosim.planning.programme import Affine, Programme
from cosim.search.problem import Problem
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats


def add_backup(
    programme: Programme, problem: Problem, centre: Plans, batteries: Sequence[BatteryVariables], reach_kw: Floats
) -> float:
    """Credit the energy that the batteries would supply. Returns the most that this can be worth."""
    steps, together, stake = np.arange(problem.steps), centre.beside(problem.installed), 0.0
    for weight, term in problem.objective.of_form(OutageTerm):
        gives: dict[tuple[int, float], Affine] = {}
        for island in term.model.islands(together):
            supply = Affine.of(np.zeros(len(steps)))
            for k in np.flatnonzero(island.members).tolist():
                if k >= len(batteries):  # installed, and its dispatch is held
                    supply += np.minimum(together.deliverable_kwh[0, k], island.hours * together.kw[0, k])
                    continue
                if (k, island.hours) not in gives:
                    give = gives[k, island.hours] = programme.variables(steps, island.hours * reach_kw[k])
                    programme.at_most(give, island.hours * batteries[k].kw)
                    programme.at_most(give, centre.cells[k].discharge_efficiency * batteries[k].start_kwh)
                    programme.at_most(-island.hours * reach_kw[k], give)
                supply += gives[k, island.hours]
            worth = weight * island.per_year * (term.per_kwh + term.model.damage(island.hours) / island.hours)
            most = island.hours * float(reach_kw.sum())
            served = programme.variables(steps, most)
            programme.at_most(served, island.load_kwh)
            programme.at_most(served, supply)
            programme.at_most(-most, served)
            programme.pay(-worth, served)
            stake += float(np.abs(worth) @ np.minimum(island.load_kwh, most))
    return stake
