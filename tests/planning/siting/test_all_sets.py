"""The search and its bound, against sizing at every set of sites."""

from itertools import combinations

import pytest

import cosim
from cosim.planning.siting import search
from cosim.planning.sizing.refinement import refine
from cosim.problem.progress import silent
from parts import SAGGING, problem_of, results_of, set_effort

BUSES = ["3", "6", "10", "14", "18", "25", "31"]


def least_cost(problem, asset, batteries):
    """By plain enumeration."""
    assets = [asset] * batteries
    all_sets = combinations(range(len(problem.ports)), batteries)
    scores = [refine(problem, assets, problem.idle(assets, sites)).score for sites in all_sets]
    return min(score.cost for score in scores if not score.violation)


@pytest.mark.parametrize("batteries", [1, 2, 3])
def test_the_search_alone_is_as_good_as_the_best_of_all_sets(batteries, monkeypatch):
    changes = {"plan": {"buses": BUSES}}
    best = least_cost(*problem_of("pompern2023-33", changes), batteries)
    set_effort(monkeypatch, enumeration_work=0)
    enumerations = results_of(monkeypatch, search, "try_all_sets")
    run = cosim.plan("pompern2023-33", batteries=batteries, changes=changes)
    assert not enumerations
    assert run["objective"]["value"] == pytest.approx(best, abs=1e-4 * (run["objective"]["baseline"] - best))
    assert run["search"]["lower_bound"] <= best + 1


def test_the_search_alone_finds_the_best_pair_where_a_voltage_binds():
    problem, asset = problem_of("ieee33", SAGGING | {"plan": {"buses": BUSES}})
    assert problem.idle_score.violation
    best = least_cost(problem, asset, 2)
    score = search.find_sites(problem, asset, silent, search.Request(2, prove=False)).finalists[0].score
    assert not score.violation
    assert score.cost == pytest.approx(best, abs=2e-3 * problem.saving(score))


def test_trying_all_sets_makes_up_for_a_search_that_stops_short_and_closes_the_gap(monkeypatch):
    changes = {"plan": {"buses": BUSES}}
    best = least_cost(*problem_of("pompern2023-33", changes), 2)
    monkeypatch.setattr(search.Moves, "grow", lambda self, best, *_: best)
    run = cosim.plan("pompern2023-33", batteries=2, changes=changes)
    assert run["search"]["site_sets_tried"] == 7 + 21
    assert run["objective"]["value"] == pytest.approx(best, abs=1e-4 * (run["objective"]["baseline"] - best))
    assert run["search"]["lower_bound"] <= best + 1
    assert run["search"]["gap"] < 1e-3
