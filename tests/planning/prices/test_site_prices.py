"""What stands in for power flows on a large feeder: linear prices, and the spare capacity from a few steps."""

import numpy as np
import pytest

import cosim
from cosim.planning.prices import pricing, spare_capacity
from cosim.planning.prices.pricing import linear_prices, sampled_prices
from cosim.planning.prices.site_worth import site_worth
from cosim.planning.sizing.refinement import refine
from cosim.problem.problem import Problem
from cosim.problem.shadow_prices import ShadowPrices
from parts import SAGGING, fail_flows, problem_of, set_effort
from support import TWO_BUS, profile, scenario, two_bus_voltage
from trees import laterals


def sized_at(problem, asset, bus):
    site = [port.bus for port in problem.ports].index(bus)
    return refine(problem, [asset], problem.idle([asset], [site]))


def test_both_prices_are_the_tariff_with_its_marginal_loss_by_hand():
    load_kw = np.array([400.0, 1000])
    tables = profile(load=load_kw / 1000) + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = 0.1'
    problem, asset = problem_of(scenario(tables))
    nothing_binds = ShadowPrices.none(2)
    by_hand = 0.1 * 8760 / 2 / (2 * two_bus_voltage(load_kw) - 1)
    assert sampled_prices(problem, asset, nothing_binds, problem.idle()).site_prices[0] == pytest.approx(
        by_hand, rel=1e-5
    )
    assert linear_prices(problem, nothing_binds, problem.idle())[0] == pytest.approx(by_hand, rel=1e-3)


def test_a_kw_that_is_exported_earns_the_export_price():
    tables = profile(load=[1, -1]) + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = 0.1\nexport_per_kwh = 0.02'
    problem, asset = problem_of(scenario(tables + "\n[costs.peak]\nweight = 0\n[plan]\nkw = [10, 10]", TWO_BUS))
    result = sized_at(problem, asset, "b")
    sampled = sampled_prices(problem, asset, result.shadow_prices, result.design).site_prices
    linear = linear_prices(problem, result.shadow_prices, result.design)
    assert sampled[0] == pytest.approx([438, 87.6], rel=0.03)
    assert linear == pytest.approx(sampled, rel=0.005)


@pytest.mark.parametrize(
    ("target", "bus", "share"),
    [(lambda: (laterals(100, -200),), "a", 1e-3), (lambda: ("ieee33", SAGGING), "13", 0.25)],
    ids=["loading", "voltage"],
)
def test_linear_prices_follow_the_sampled_ones_where_a_limit_binds(target, bus, share, monkeypatch):
    problem, asset = problem_of(*target())
    result = sized_at(problem, asset, bus)
    prices = result.shadow_prices
    assert prices.per_reading.any()
    sampled = sampled_prices(problem, asset, prices, result.design).site_prices
    linear = linear_prices(problem, prices, result.design)
    # All sites share the tariff, so the error is set against how far they differ in each step.
    # The linear response is that at no load, and ieee33's is a fifth steeper at its peak.
    assert (np.abs(linear - sampled) <= share * np.ptp(sampled, axis=0) + 1e-3).all()
    monkeypatch.setattr(pricing, "_VALUES_AT_ONCE", 1)
    assert linear_prices(problem, prices, result.design) == pytest.approx(linear)
    assert sampled_prices(problem, asset, prices, result.design).site_prices == pytest.approx(sampled, rel=1e-4)


def test_a_result_says_when_the_worth_of_sites_is_linear(monkeypatch):
    path = laterals(100, -200)
    sampled = cosim.plan(path)
    set_effort(monkeypatch, node_flows=1)
    linear = cosim.plan(path)
    assert [any("linear response" in line for line in run["search"]["method"]) for run in (sampled, linear)] == [
        False,
        True,
    ]
    assert linear.tables["sites"]["worth_per_kw"].tolist() == pytest.approx(
        sampled.tables["sites"]["worth_per_kw"].tolist(), abs=0.5
    )


def test_no_worth_is_given_where_a_power_flow_fails(monkeypatch):
    problem, asset = problem_of(laterals(100, -200))
    result = sized_at(problem, asset, "a")
    fail_flows(monkeypatch, lambda plans: np.arange(problem.steps) == 3)
    assert site_worth(problem, asset, result) is None
    assert site_worth(problem, asset, None) is None


@pytest.mark.parametrize("threshold", ["_MOST_READINGS", "_VALUES_AT_ONCE"], ids=["few steps", "a site at a time"])
def test_spare_capacity_on_a_large_feeder_is_that_by_hand(threshold, monkeypatch):
    # Loads of 500 to 1,000 kW, on lines that are rated 1,100 and 1,200 kW.
    problem, _ = problem_of(laterals(-100, -200))
    steps_read = set()
    gauges = Problem.gauges
    monkeypatch.setattr(
        Problem, "gauges", lambda self, plans, steps: steps_read.update(steps) or gauges(self, plans, steps)
    )
    monkeypatch.setattr(spare_capacity, threshold, 1)
    spare = spare_capacity.spare_capacity(problem)
    assert spare.draw_kw == pytest.approx([100, 200], abs=1.5)
    assert spare.feed_kw == pytest.approx([1600, 1700], abs=3)
    assert (len(steps_read) < 24) == (threshold == "_MOST_READINGS")


def test_few_steps_give_the_spare_capacity_of_all_on_a_feeder_with_losses(monkeypatch):
    problem, _ = problem_of("ieee33", {"feeder": {"voltage_limits_pu": [0.9, 1.05]}})
    from_all = np.array(spare_capacity.spare_capacity(problem))
    monkeypatch.setattr(spare_capacity, "_MOST_READINGS", 1)
    assert np.isfinite(from_all).all()
    assert np.array(spare_capacity.spare_capacity(problem)) == pytest.approx(from_all, rel=1e-3)
