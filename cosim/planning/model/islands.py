"""What batteries are worth to their islands in an outage, in the programme."""

from collections.abc import Sequence

import numpy as np

from cosim.assessment.money.charges import OutageCharge
from cosim.planning.model.battery import BatteryVariables
from cosim.planning.model.local_model import LocalModel
from cosim.planning.qp.expressions import Affine
from cosim.planning.qp.programme import Programme
from cosim.problem.assets.asset import PowerKind


def add_outage_charges(programme: Programme, model: LocalModel, batteries: Sequence[BatteryVariables]) -> float:
    """Credit the energy that the batteries would supply. Returns the most that this can be worth.

    served(t) ≤ the island's load,   served(t) ≤ Σ what its batteries can give
    """
    problem = model.problem
    steps = np.arange(problem.steps)
    stake = 0.0
    for weight, charge in problem.objective.of_form(OutageCharge):
        together = problem.with_installed(model.response.centre)
        can_give: dict[tuple[int, float], Affine] = {}
        for island in charge.model.islands(together):
            supply_kwh = Affine.of(np.zeros(len(steps)))
            for number in np.flatnonzero(island.members).tolist():
                if number >= len(batteries):  # installed, and its dispatch is held
                    supply_kwh += np.minimum(together.deliverable_kwh[0, number], island.hours * together.kw[0, number])
                    continue
                if (number, island.hours) not in can_give:
                    can_give[number, island.hours] = _can_give(programme, model, batteries, number, island.hours)
                supply_kwh += can_give[number, island.hours]
            worth = weight * island.per_year * (charge.per_kwh + charge.model.damage(island.hours) / island.hours)
            most_kwh = island.hours * float(model.axes.reach.sum())
            served_kwh = programme.variables(steps, (-most_kwh, island.load_kwh), most_kwh)
            programme.at_most(served_kwh, island.load_kwh)
            programme.at_most(served_kwh, supply_kwh)
            programme.at_most(-most_kwh, served_kwh)
            programme.pay(-worth, served_kwh)
            stake += float(np.abs(worth) @ np.minimum(island.load_kwh, most_kwh))
    return stake


def _can_give(
    programme: Programme, model: LocalModel, batteries: Sequence[BatteryVariables], number: int, hours: float
) -> Affine:
    """By step, the kWh of one battery in an outage of so many hours: within its rating, and within its charge."""
    battery = batteries[number]
    axis = model.axes.place(number, PowerKind.ACTIVE)
    likely_kwh = hours * model.axes.reach[axis]
    steps = np.arange(model.problem.steps)
    given_kwh = programme.variables(steps, (-likely_kwh, hours * model.axes.most[axis]), likely_kwh)
    programme.at_most(given_kwh, hours * battery.ratings.kw)
    programme.at_most(given_kwh, battery.asset.cells.discharge_efficiency * battery.operation.start_kwh)
    programme.at_most(-likely_kwh, given_kwh)  # far below 0, which leaves the solver an interior
    return given_kwh
