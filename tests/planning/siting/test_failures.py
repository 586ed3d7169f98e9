"""A solver or a power flow that fails costs a part of the search, and the result says so."""

import numpy as np
import pytest

import cosim
from cosim.planning.prices import price_bound
from cosim.planning.qp.standard import SolverError
from cosim.planning.siting import bounds, choosing, trials
from cosim.planning.siting.search import Request, find_sites
from cosim.problem.progress import silent
from parts import fail_flows, problem_of, set_effort
from support import sizes
from trees import laterals

STALLED = "The solver stalled."
FOUR_SITES = {"plan": {"buses": ["3", "6", "14", "30"]}}


def stall(*_, **__):
    raise SolverError(STALLED)


def stall_at(monkeypatch, bus):
    """Every trial with a battery at this bus."""

    def failing(size):
        return lambda problem, assets, start, *rest: (stall if bus in start.buses else size)(
            problem, assets, start, *rest
        )

    for name in ("refine", "screen"):
        monkeypatch.setattr(trials, name, failing(getattr(trials, name)))


def test_a_trial_that_fails_leaves_the_best_of_the_other_sites_and_no_bound(monkeypatch):
    assert list(sizes(cosim.plan("pompern2023-33", changes=FOUR_SITES))) == ["6"]
    elsewhere = cosim.plan("pompern2023-33", changes={"plan": {"buses": ["3", "14", "30"]}})
    stall_at(monkeypatch, "6")
    run = cosim.plan("pompern2023-33", changes=FOUR_SITES)
    assert sizes(run) == pytest.approx(sizes(elsewhere), rel=0.01)
    assert f"Some sets of sites were left untried. {STALLED}" in run["warnings"]
    assert run["search"]["lower_bound"] is None
    assert "no solver" in run["search"]["no_bound_reason"]


def test_a_result_claims_no_site_that_failed_as_tried(monkeypatch):
    stall_at(monkeypatch, "6")
    assert not cosim.plan("pompern2023-33", changes=FOUR_SITES)["search"]["all_sites_tried"]


def test_where_the_choice_of_sites_fails_the_moves_still_cure_each_lateral(monkeypatch):
    monkeypatch.setattr(choosing, "optimise", stall)
    set_effort(monkeypatch, enumeration_work=0)
    run = cosim.plan(laterals(100, -50, 70, plan="batteries = 2"))
    assert sizes(run) == pytest.approx({"a": 100, "c": 70}, rel=0.005)
    assert f"Some sets of sites were left untried. {STALLED}" in run["warnings"]


def test_a_bound_that_fails_leaves_the_plan_as_it_is(monkeypatch):
    problem, asset = problem_of("pompern2023-33", FOUR_SITES)
    set_effort(monkeypatch, enumeration_work=0)
    bounded = find_sites(problem, asset, silent, Request(3, prove=True))
    monkeypatch.setattr(bounds, "refine", stall)
    found = find_sites(problem, asset, silent, Request(3, prove=True))
    assert bounded.lower_bound is not None
    assert found.lower_bound is None
    assert "no solver" in found.no_bound_reason
    assert found.finalists[0].score == bounded.finalists[0].score


def test_prices_from_power_flows_that_fail_give_no_bound(monkeypatch):
    problem, asset = problem_of("pompern2023-33", FOUR_SITES)
    set_effort(monkeypatch, enumeration_work=0, relaxation_work=0)
    sampled_prices = price_bound.sampled_prices

    def with_a_failed_step(*arguments):
        with monkeypatch.context() as patch:
            fail_flows(patch, lambda plans: np.arange(problem.steps) == 5)
            return sampled_prices(*arguments)

    monkeypatch.setattr(price_bound, "sampled_prices", with_a_failed_step)
    found = find_sites(problem, asset, silent, Request(3, prove=True))
    assert found.finalists[0].batteries
    assert found.lower_bound is None
    assert "power flows had no solution" in found.no_bound_reason


def test_a_bound_above_the_plans_own_cost_is_withdrawn(monkeypatch):
    problem, asset = problem_of("pompern2023-33", FOUR_SITES)
    set_effort(monkeypatch, enumeration_work=0, relaxation_work=0)
    monkeypatch.setattr(bounds, "bound_by_prices", lambda problem, asset, guide, count: guide.score.cost + 1000)
    found = find_sites(problem, asset, silent, Request(3, prove=True))
    assert found.lower_bound is None
    assert "costs less than the bound" in found.no_bound_reason
