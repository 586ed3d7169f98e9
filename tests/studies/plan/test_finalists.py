"""A finalist whose replay fails."""

import pytest

import cosim
from parts import fail_replays
from support import sizes

DROPPED = "A plan was dropped because its replay failed: No solution at noon."


def plan(*buses):
    return cosim.plan("pompern2023-33", changes={"plan": {"buses": list(buses)}})


def test_the_next_finalist_wins_and_the_result_says_why(monkeypatch):
    elsewhere = plan("14", "30")
    failed = fail_replays(monkeypatch, lambda design: design.buses == ["6"])
    run = plan("6", "14", "30")
    assert len(failed) == 1
    assert sizes(run) == pytest.approx(sizes(elsewhere), rel=0.01)
    assert DROPPED in run["warnings"]
    assert run["search"]["gap"] > 0.01  # the bound still counts the site


def test_a_plan_that_was_dropped_is_not_offered_as_one_that_meets_the_limits(monkeypatch):
    fail_replays(monkeypatch, lambda design: design.buses == ["6"])
    runners_up = plan("6", "14", "30")["search"]["runners_up"]
    assert ["6"] not in [each["buses"] for each in runners_up if each["meets_limits"]]


def test_if_every_replay_fails_nothing_is_built_and_the_result_says_why(monkeypatch):
    fail_replays(monkeypatch, lambda design: design.batteries)
    run = plan("6", "14")
    assert not run["batteries"]
    assert run["objective"]["value"] == run["objective"]["baseline"]
    assert DROPPED in run["warnings"]
