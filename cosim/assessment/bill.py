"""The bill at the grid connection, month by month."""

import numpy as np
import pandas as pd

from cosim.assessment.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.assessment.terms import PeakTerm, StepTerm
from cosim.scenario.timeline import HOURS_PER_YEAR


def monthly_bill(outcome: Outcome) -> pd.DataFrame:
    """Energy with losses, demand charges and the highest import, for the part of each month that the run covers.

    A charge on the year's peak is spread evenly over its steps.
    """
    case, flow, objective = outcome.case, outcome.flow, Objective(outcome.case)
    timeline, (energy, demand) = case.timeline, np.zeros((2, len(case.timeline)))
    for name, cost in case.scenario.costs.items():
        term = objective.term(name) if cost.weight and cost.kind in ("energy", "loss", "peak") else None
        if isinstance(term, StepTerm):
            energy += cost.weight * term.by_step(flow)[0]
        for charge in term.charges if isinstance(term, PeakTerm) else ():
            for steps, annual in zip(charge.steps, charge.by_period(flow.import_kw)[0], strict=True):
                demand[steps] += cost.weight * annual * charge.years / max(len(steps), 1)
    share = timeline.hours / HOURS_PER_YEAR
    steps = pd.DataFrame({"energy": share * energy, "demand": demand, "peak_kw": flow.import_kw[0]})
    months = steps.groupby(timeline.months).agg({"energy": "sum", "demand": "sum", "peak_kw": "max"})
    return months.set_axis([f"{timeline.times[0].year + month // 12}-{month % 12 + 1:02}" for month in months.index])
