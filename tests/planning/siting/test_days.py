"""The days that stand for a long run."""

import numpy as np
import pytest

from cosim.planning.siting.days import telling_days
from cosim.planning.sizing.refinement import refine
from parts import problem_of
from support import NO_LOSS, profile, scenario

DAYS = 30
SPREAD = np.linspace(0.2, 0.6, DAYS)
"""By day, how much dearer the evening is."""
IS_EVENING = np.arange(24) >= 20


def month(load, limits=""):
    price = 0.05 + np.outer(SPREAD, IS_EVENING).ravel()
    tables = profile(load=load.ravel(), price=price) + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = "price"\n'
    return problem_of(scenario(tables + "[costs.peak]\nweight = 0\n[plan]\nkw = [0, 100]", NO_LOSS, limits))


def sized(problem, asset):
    return refine(problem, [asset], problem.idle([asset], [0]))


def test_their_weights_make_a_battery_earn_what_it_does_on_all_days():
    problem, asset = month(np.full((DAYS, 24), 0.5))
    on_all = sized(problem, asset)
    days = telling_days(problem, [on_all], 9)
    on_some = sized(days.problem, asset)
    assert len(days) <= 9
    assert days.problem.saving(on_some.score) == pytest.approx(problem.saving(on_all.score), rel=0.03)
    assert days.foretold(on_some.score, on_all.score)
    assert not days.foretold(on_some.score, problem.idle_score)


def test_the_day_of_the_highest_excess_and_that_of_the_longest_count_once_each():
    load = np.full((DAYS, 24), 0.5)
    load[7, 12] = 0.99
    load[19, 10:16] = 0.94
    load[25, 12] = 0.91
    problem, _ = month(load, "import_limits_kw = [-900, 900]")
    days = telling_days(problem, [problem.nothing_built], 6)
    weights = days.problem.case.timeline.annual_hours / problem.case.timeline.annual_hours[0]
    by_day = dict(zip(days.steps[::24] // 24, weights[::24], strict=True))
    assert [by_day[7], by_day[19]] == pytest.approx([1, 1])
    assert sum(by_day.values()) == pytest.approx(DAYS)
    for period in days.problem.case.timeline.periods:  # no energy is carried over days that are left out
        assert (np.diff(days.steps[period.steps]) == 1).all()
