"""The bill at the meter, month by month."""

import numpy as np
import pandas as pd

from cosim.assessment.money.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.scenario.costs.base import BillColumn


def monthly_bill(outcome: Outcome) -> pd.DataFrame:
    """What one candidate pays for the part of each month that the run covers.

    Returns:
        A row for each month, such as "2026-07". It has each `BillColumn`, and the highest metered power as `peak_kw`.
    """
    case = outcome.case
    timeline = case.timeline
    objective = Objective(case, taxed=False)
    in_use = {BillColumn.ENERGY, BillColumn.DEMAND, *(term.account.bill for term in objective.all_terms)}
    amounts = {column.value: np.zeros(len(timeline)) for column in BillColumn if column in in_use}
    for term in objective.all_terms:
        if term.account.bill:
            amounts[term.account.bill] += term.weight / objective.years * term.charge.billed_by_step(outcome)
    months = pd.DataFrame(amounts).groupby(timeline.months).sum()
    months["peak_kw"] = pd.Series(case.meter.kw(outcome.flow)[0]).groupby(timeline.months).max()
    first_year = timeline.times[0].year
    return months.set_axis([f"{first_year + month // 12}-{month % 12 + 1:02}" for month in months.index])
