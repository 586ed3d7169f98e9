"""A new kind of cost is one class. Its `Account` alone says where it is shown."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest

from cosim.assessment.money.bill import monthly_bill
from cosim.assessment.money.cash_flow import cash_flow
from cosim.assessment.money.objective import Objective
from cosim.planning.sizing.refinement import refine
from cosim.scenario.costs.base import Account, BillColumn, Cost, Ownership, Prices
from oracle import best_battery
from parts import running, study_of
from support import NO_LOSS, scenario

LEVY_PER_KWH = np.array([0.0] * 18 + [0.4] * 6)
P_KW = np.array([-10.0] * 18 + [20.0] * 6)
RENT = 3 * 20
"""Of a battery of 20 kW."""


class Levy(Cost):
    account: ClassVar[Account] = Account("Levy", bill=BillColumn.DEMAND, follows_tariff=True)
    kind: str = "levy"

    def charge(self, case, forms):
        return forms.on_steps(lambda flow: LEVY_PER_KWH * case.timeline.annual_hours * case.meter.kw(flow))


class Rent(Cost):
    account: ClassVar[Account] = Account("Rent", ownership=Ownership.UPKEEP)
    kind: str = "rent"

    def charge(self, case, forms):
        return forms.on_batteries(Prices(per_kw=3.0))


def flat_day(tariff=""):
    tables = f"[loads]\nprofile = 1\n[tariff]\nimport_per_kwh = 0.1\n{tariff}\n[costs.peak]\nweight = 0\n"
    return study_of(scenario(tables + "[plan]\nkw = [0, 300]\nkwh = [0, 1000]", NO_LOSS))


def with_costs(outcome, **costs):
    case = outcome.case
    return replace(outcome, case=replace(case, scenario=case.scenario.model_copy(update={"costs": costs})))


def test_it_shows_in_the_objective_the_bill_and_the_cash_flow():
    study = flat_day("escalation_per_year = 0.03")
    (battery,) = running(study.problem, study.asset, [0], P_KW).batteries
    design = study.problem.idle().with_batteries([replace(battery, kw=20, kwh=1000, start_kwh=np.full(24, 500.0))])
    costs = {"levy": Levy(), "rent": Rent()}
    after = with_costs(study.replay(design, "").outcome, **costs)
    before = with_costs(study.baseline.outcome, **costs)
    levy_per_day = 0.4 * 6 * 980

    objective = Objective(after.case)
    terms = {name: amounts.item() for name, amounts in objective.terms(after).items()}
    assert terms == pytest.approx({"levy": 365 * levy_per_day, "rent": RENT}, rel=1e-5)
    assert objective.ownership(after) == pytest.approx(RENT)

    assert monthly_bill(after).iloc[0][["energy", "demand"]].tolist() == pytest.approx([0, levy_per_day], rel=1e-5)

    years = cash_flow(after, before).iloc[1:]
    saved = 365 * 0.4 * 6 * 20 * 1.03 ** np.arange(len(years))
    assert years["saving.levy"].tolist() == pytest.approx(saved, rel=1e-4)
    assert years["upkeep"].tolist() == pytest.approx([-RENT] * len(years))
    assert years["net"].tolist() == pytest.approx(saved - RENT, rel=1e-4)


def test_the_planner_takes_it_as_a_plain_programme_does():
    study = flat_day()
    problem = study.problem.with_costs(study.case.scenario.costs | {"levy": Levy()}).smoothed()
    result = refine(problem, [study.asset], problem.idle([study.asset], [0]))
    cost, kw, kwh = best_battery(np.full(24, 1000.0), 0.1 + LEVY_PER_KWH, most=(300, 1000))
    assert (result.score.cost, *result.design.kw, *result.design.kwh) == pytest.approx((cost, kw, kwh), rel=1e-4)
