"""The bound that prices give, which is all that a large feeder has."""

import pytest

from cosim.planning.siting import bounds
from cosim.planning.siting.search import Request, find_sites
from cosim.problem.progress import silent
from parts import problem_of, results_of, set_effort

BUSES = {"buses": ["3", "6", "10", "14", "18", "25", "30"]}


def two_batteries(problem, asset):
    return find_sites(problem, asset, silent, Request(2, prove=True))


@pytest.mark.parametrize(
    "plan", [{"hours": [2, 4]}, {"product": {"kw": 100, "kwh": 400, "price": 100_000}}], ids=["durations", "units"]
)
def test_it_lies_a_little_below_the_best_of_all_pairs(plan, monkeypatch):
    problem, asset = problem_of("ieee33", {"plan": BUSES | plan})
    best = two_batteries(problem, asset).finalists[0].score
    set_effort(monkeypatch, enumeration_work=0, relaxation_work=0)
    priced = results_of(monkeypatch, bounds, "bound_by_prices")
    two_batteries(problem, asset)
    (bound,) = priced
    assert best.cost - 0.2 * problem.saving(best) < bound <= best.cost + 1


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"plan": BUSES | {"reactive": True}}, "only batteries' active power"),
        ({"plan": BUSES, "tariff": {"import_per_kwh": 0.1, "export_per_kwh": 0.2}}, "convex tariff"),
    ],
    ids=["vars", "export above import"],
)
def test_none_is_given_where_it_would_not_hold(changes, reason, monkeypatch):
    set_effort(monkeypatch, enumeration_work=0, relaxation_work=0)
    found = two_batteries(*problem_of("ieee33", changes))
    assert found.lower_bound is None
    assert reason in found.no_bound_reason
