"""The feeder's samples and rows, on two buses whose flows are known in closed form."""

import numpy as np
import pytest

from cosim.planning.model.axes import Axes
from cosim.planning.model.response import recentred, sample
from cosim.planning.model.rows import RowFinder
from parts import fail_flows, problem_of, running
from support import profile, scenario, two_bus_voltage

LOAD_KW = np.array([400.0, 700, 1000])
SPACING = 0.1


def two_buses(limits=""):
    problem, asset = problem_of(scenario(profile(load=LOAD_KW / 1000) + '[loads]\nprofile = "load"', limits=limits))
    return problem, asset, Axes(problem, [asset])


def sampled(problem, axes, design):
    return sample(problem, axes, design, problem.outcome(design), SPACING)


def import_kw(p_kw):
    return (LOAD_KW - p_kw) / two_bus_voltage(LOAD_KW - p_kw)


def import_slope(p_kw):
    return -1 / (2 * two_bus_voltage(LOAD_KW - p_kw) - 1)


def test_the_parabola_is_that_of_the_closed_form():
    problem, asset, axes = two_buses()
    metered = sampled(problem, axes, running(problem, asset, [0], 0)).metered
    assert metered.value == pytest.approx(import_kw(0))
    assert metered.slope[:, 0] == pytest.approx(import_slope(0), rel=1e-5)
    assert metered.curvature[:, 0, 0] == pytest.approx(import_slope(0.5) - import_slope(-0.5), rel=0.01)


def test_recentred_samples_have_the_value_and_slope_of_the_new_centre_without_a_power_flow():
    problem, asset, axes = two_buses()
    old = sampled(problem, axes, running(problem, asset, [0], 50))
    p_kw = np.array([-200.0, 50, 300])
    centre = running(problem, asset, [0], p_kw)
    outcome = problem.outcome(centre)
    power_flows = problem.evaluator.tally.power_flows
    moved = recentred(problem, old, centre, outcome)
    assert problem.evaluator.tally.power_flows == power_flows
    assert moved.powers[:, 0] == pytest.approx(p_kw)
    assert moved.metered.value == pytest.approx(import_kw(p_kw))
    assert moved.metered.slope[:, 0] == pytest.approx(import_slope(p_kw), rel=1e-4)  # the old one is 5e-3 off
    anew = sampled(problem, axes, centre)
    assert moved.cost.value == pytest.approx(anew.cost.value)
    assert moved.cost.slope == pytest.approx(anew.cost.slope, rel=1e-4)


def test_a_step_whose_samples_fail_is_sampled_closer_and_trusted_less(monkeypatch):
    problem, asset, axes = two_buses()
    fail_flows(monkeypatch, lambda plans: LOAD_KW - plans.p_kw.sum(axis=1) > 1010)
    response = sampled(problem, axes, running(problem, asset, [0], 0))
    assert response.metered.slope[:, 0] == pytest.approx(import_slope(0), rel=1e-4)
    assert np.isinf(response.trusted[:2]).all()
    assert 0 < response.trusted[2, 0] <= 20


def test_a_step_whose_samples_all_fail_is_hardly_trusted_and_spoils_no_other(monkeypatch):
    problem, asset, axes = two_buses()
    fail_flows(monkeypatch, lambda plans: LOAD_KW - plans.p_kw.sum(axis=1) > 1000)
    response = sampled(problem, axes, running(problem, asset, [0], 0))
    assert response.metered.slope[:2, 0] == pytest.approx(import_slope(0)[:2], rel=1e-5)
    assert np.isfinite(response.cost.curvature).all()
    assert response.trusted[2, 0] < 1


def test_amended_rows_are_new_where_the_limit_is_reached_and_stay_elsewhere():
    problem, asset, axes = two_buses("import_limits_kw = [-5000, 900]")
    finder = RowFinder(problem, axes, thorough=True)
    old = sampled(problem, axes, running(problem, asset, [0], 0))
    before = finder.around(old)
    p_kw = np.array([-600.0, 50, 300])  # only the first step is over the limit
    centre = running(problem, asset, [0], p_kw)
    after = finder.amended(recentred(problem, old, centre, problem.outcome(centre)))

    def zero_kw(rows, step):
        """The least power that the rows allow."""
        lower = rows.only((rows.steps == step) & (rows.slope[:, 0] < 0))
        return (-lower.offset / lower.slope[:, 0]).max()

    def by_newton(p_kw):
        return p_kw + (900 - import_kw(p_kw)) / import_slope(p_kw)

    assert zero_kw(before, 0) == pytest.approx(by_newton(0)[0], abs=0.05)
    assert zero_kw(after, 0) == pytest.approx(by_newton(p_kw)[0], abs=0.05)
    assert [zero_kw(after, step) for step in (1, 2)] == [zero_kw(before, step) for step in (1, 2)]
