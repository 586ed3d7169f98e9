"""What all searches share: the frozen problem, and how results are ranked."""

from dataclasses import FrozenInstanceError, fields

import numpy as np
import pytest

from cosim.problem import problem as problem_module
from cosim.problem.problem import Problem
from cosim.problem.results import SizingResult, SizingStatus, best_of, ranked
from cosim.problem.score import Score, Taps
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from parts import SAGGING, fail_flows, problem_of, running, study_of
from support import VILLAGE, scenario


def result(violation, cost, taps=Taps.LIVE, status=SizingStatus.SIZED):
    return SizingResult(status=status, design=Design(1), score=Score(violation, cost), taps=taps)


def village():
    return study_of(scenario('[loads]\nprofile = "builtin:load"', VILLAGE))


def test_a_problem_is_frozen():
    live = village().problem
    for problem in (live, live.smoothed()):
        for field in fields(Problem):
            with pytest.raises(FrozenInstanceError):
                setattr(problem, field.name, None)


def test_a_problem_that_is_derived_takes_nothing_stale_from_its_source():
    problem, _ = problem_of("ieee33", SAGGING)
    before = problem.idle_score
    costs = problem.case.scenario.costs
    doubled = problem.with_costs({name: cost.model_copy(update={"weight": 2.0}) for name, cost in costs.items()})
    assert before.violation
    assert doubled.idle_score == pytest.approx((before.violation, 2 * before.cost))
    assert problem.without_limits().idle_score == pytest.approx((0, before.cost))
    assert problem.idle_score == before


def test_scores_say_their_taps_and_those_under_different_ones_are_not_ranked():
    live = village().problem
    results = [problem.judge(problem.idle()) for problem in (live, live.smoothed())]
    assert [each.taps for each in results] == [Taps.LIVE, Taps.SMOOTH]
    with pytest.raises(AssertionError, match="taps"):
        ranked(results)


def test_the_feasible_come_first_and_what_has_no_design_is_left_out():
    dear = result(0, 9)
    cheap = result(0, 5)
    broken = result(1, 2)
    as_broken_and_cheaper = result(1 + 1e-9, 1)
    worse = result(2, 0)
    failed = result(0, -1, status=SizingStatus.SOLVER_FAILED)
    in_order = [cheap, dear, as_broken_and_cheaper, broken, worse]
    assert ranked([failed, *reversed(in_order)]) == in_order
    assert best_of(None, failed, dear) is dear


def test_a_batch_scores_alike_in_chunks_and_a_flow_that_fails_ranks_last(monkeypatch):
    problem, asset = problem_of("ieee33", SAGGING)
    designs = [running(problem, asset, [16], p_kw) for p_kw in (-100, 0, 300)]
    one_by_one = np.array([problem.judge(design).score for design in designs])
    batch = Plans.stacked([problem.batch(design) for design in designs])
    monkeypatch.setattr(problem_module, "_VALUES_PER_CHUNK", 1)
    assert np.column_stack(problem.evaluate(batch)[:2]) == pytest.approx(one_by_one, rel=1e-6)
    fail_flows(monkeypatch, lambda plans: plans.p_kw.sum(axis=1) > 200)
    scores = problem.evaluate(batch)
    assert sorted(range(3), key=lambda number: scores.score(number).rank) == [1, 0, 2]
