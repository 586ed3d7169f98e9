"""The rounds at given sites: their short cuts on a large feeder, and what they do when something fails."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
import trees
from cosim.assessment.limits.checks import TOLERANCE
from cosim.planning.effort import is_dear
from cosim.planning.model.rows import RowFinder
from cosim.planning.sizing import refinement
from cosim.planning.sizing.refinement import refine, screen
from cosim.problem.results import SizingStatus, ranked
from oracle import best_battery
from parts import SAGGING, fail_flows, make_dear, problem_of, results_of, running
from support import NO_LOSS, TWO_BUS, profile, scenario

PEAKED_KW = np.array([200.0, 200, 1000, 200, 200, 200])
PEAKED_PRICE = np.array([0.05, 0.05, 0.5, 0.05, 0.05, 0.05])


def sized(problem, asset, sites=(0,), **options):
    assets = [asset] * len(sites)
    return refine(problem, assets, problem.idle(assets, sites), **options)


def over_the_limit():
    """1,000 kW for one hour in four, where 900 kW may be imported. Nothing else pays for a battery."""
    tables = profile(load=[0.3, 0.3, 1, 0.3]) + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = 0.1\n'
    return problem_of(scenario(tables + "[costs.peak]\nper_kw_year = 0", NO_LOSS, "import_limits_kw = [-900, 900]"))


def worst_excess(problem, result):
    return problem.limits.excess(problem.outcome(result.design).flow).max()


@pytest.mark.parametrize("buses", [["13"], ["17", "32"]], ids=["one", "two"])
def test_samples_that_are_kept_give_the_design_of_new_ones_in_fewer_power_flows(buses, monkeypatch):
    problem, asset = problem_of("ieee33", SAGGING | {"plan": {"buses": buses}})
    sites = range(len(buses))
    assert not is_dear(problem)
    thorough_problem = problem.counted_apart()
    thorough = sized(thorough_problem, asset, sites)

    make_dear(monkeypatch)
    amendments = results_of(monkeypatch, RowFinder, "amended")
    thrifty_problem = problem.counted_apart()
    thrifty = sized(thrifty_problem, asset, sites)
    assert amendments
    assert thrifty_problem.evaluator.tally.power_flows < thorough_problem.evaluator.tally.power_flows
    assert worst_excess(problem, thrifty) <= 0
    rounding = 1e-3 * problem.saving(thorough.score)
    assert thrifty.score.cost == pytest.approx(thorough.score.cost, abs=rounding)
    assert thrifty.bound <= thorough.score.cost + rounding


@pytest.mark.parametrize(
    "tree", [lambda: trees.overloaded(4, 4, 1), lambda: trees.sagging(2, buses=5)], ids=["lines", "voltage"]
)
def test_planned_as_a_large_feeder_it_is_within_a_percent_of_the_exact_optimum(tree, monkeypatch):
    tree = tree()
    make_dear(monkeypatch)
    run = cosim.plan(tree.tables)
    saving = abs(run["objective"]["baseline"] - tree.optimum)
    assert run["feasible"]
    assert tree.optimum - 0.001 * saving <= run["objective"]["value"] <= tree.optimum + 0.01 * saving
    assert run["search"]["lower_bound"] <= tree.optimum + 0.001 * saving


@pytest.fixture
def first_draft_on_the_edge(monkeypatch):
    """It is beyond the limit, but by less than counts."""
    optimise = refinement.optimise
    margins = [-TOLERANCE / 2]

    def careless_once(model, **options):
        if margins:
            model = replace(model, margins=np.full_like(model.margins, margins.pop()))
        return optimise(model, **options)

    monkeypatch.setattr(refinement, "optimise", careless_once)


@pytest.mark.usefixtures("first_draft_on_the_edge")
@pytest.mark.parametrize(
    ("dear", "rounds", "stays_on_the_edge"), [(False, None, True), (True, None, False), (True, 1, True)]
)
def test_on_a_large_feeder_a_design_on_the_edge_is_only_a_last_resort(dear, rounds, stays_on_the_edge, monkeypatch):
    problem, asset = over_the_limit()
    if dear:
        make_dear(monkeypatch)
    result = sized(problem, asset, rounds=rounds)
    assert not result.score.violation
    assert result.design.kw == pytest.approx([100], rel=1e-3)
    assert (worst_excess(problem, result) > 0) == stays_on_the_edge


def test_sizes_that_conflict_give_no_design():
    problem, asset = over_the_limit()
    result = sized(problem, replace(asset, kw=(100.0, 100.0), kwh=(0.0, 10.0), hours=(4.0,)))
    assert result.status is SizingStatus.NO_DESIGN
    assert not result.batteries
    assert ranked([result]) == []


def test_where_no_draft_has_a_power_flow_there_is_no_design_and_no_bound(monkeypatch):
    problem, asset = over_the_limit()
    fail_flows(monkeypatch, lambda plans: plans.kw.any(axis=1)[:, None])
    result = sized(problem, asset, rounds=3)
    assert result.status is SizingStatus.NO_DESIGN
    assert result.bound == -np.inf


def test_a_start_without_a_power_flow_gives_way_to_an_idle_one(monkeypatch):
    problem, asset = over_the_limit()
    fail_flows(monkeypatch, lambda plans: plans.p_kw.sum(axis=1) < -2000)
    result = refine(problem, [asset], running(problem, asset, [0], -3000))
    assert result.design.kw == pytest.approx([100], rel=1e-3)


def near_collapse(tables, limits=""):
    """Over 24 ohm, at most 1,042 kW arrive. So the first samples fail at the peak of 1,000 kW."""
    feeder = TWO_BUS.replace("r1=1 ", "r1=24 ").replace("r0=1 ", "r0=24 ").replace(" normamps=100", "")
    feeder = feeder.replace("vminpu=0.5", "vminpu=0.1").replace("vlowpu=0.25", "vlowpu=0.05")
    day = profile(load=PEAKED_KW / 1000, price=PEAKED_PRICE) + '[loads]\nprofile = "load"\n'
    return problem_of(scenario(f"{day}[costs]\nloss.weight = 0\npeak.weight = 0\n{tables}", feeder, limits))


def test_a_voltage_is_cured_although_the_first_samples_fail(monkeypatch):
    problem, asset = near_collapse("[tariff]\nimport_per_kwh = 0.1", "voltage_limits_pu = [0.8, 1.1]")
    responses = results_of(monkeypatch, refinement, "sample")
    result = sized(problem, asset)
    assert np.isfinite(responses[0].trusted).any()
    assert not result.score.violation
    assert result.design.kw == pytest.approx([1000 - 0.8 * 0.2 * 1e5 / 24], rel=1e-3)


def test_the_rounds_do_not_end_at_the_edge_of_what_failed_samples_let_them_trust():
    problem, asset = near_collapse('[tariff]\nimport_per_kwh = "price"\n[plan]\nkw = [0, 300]')
    cost, kw, _ = best_battery(PEAKED_KW, PEAKED_PRICE, most=(300, 12000))
    result = sized(problem, asset)
    assert (*result.design.kw, result.score.cost) == pytest.approx((kw, cost), rel=1e-3)


def test_a_first_look_ends_early_only_at_a_cutoff_below_the_optimum():
    problem, asset = over_the_limit()
    optimum = sized(problem, asset)
    step = 0.02 * problem.saving(optimum.score)
    below = screen(problem, [asset], optimum.design, optimum.score.cost - step)
    assert below.status is SizingStatus.CANNOT_BEAT_CUTOFF
    assert optimum.score.cost - step <= below.bound <= optimum.score.cost
    assert screen(problem, [asset], optimum.design, optimum.score.cost + step).has_design
