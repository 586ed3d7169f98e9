"""The default planner beyond one three-phase battery."""

from itertools import combinations

import pytest

import cosim
from support import TWO_BUS, VILLAGE, scenario

LOSS_ALONE = '[time]\nsteps = 1\n[loads]\nprofile = 1\n[objective]\ndefault_costs = false\n[costs.mean_loss]\n[plan]\ndispatch = "snapshot"\n'


def test_two_batteries_are_as_good_as_the_best_of_all_pairs():
    buses = ["3", "6", "14", "25", "30"]

    def cost(among):
        return cosim.plan("pompern2023-33", batteries=2, changes={"plan": {"buses": list(among)}})["objective"]["value"]

    assert cost(buses) <= min(map(cost, combinations(buses, 2))) * 1.0001


def test_a_price_per_site_lowers_the_number_of_batteries():
    def count(price):
        changes = {"costs": {"capital": {"per_battery": price}}, "plan": {"buses": ["6", "14", "30"]}}
        return len(cosim.plan("pompern2023-33", batteries=3, changes=changes)["batteries"])

    assert count(0) > count(300_000) == 1


def test_a_single_phase_battery_goes_to_the_loaded_phase():
    feeder = TWO_BUS.replace("bus1=b kv=10 kw=1000", "bus1=b.2 phases=1 kv=5.7735 kw=300")
    run = cosim.plan(scenario(LOSS_ALONE + "single_phase = true\nkw = [0, 500]", feeder))
    (battery,) = run["batteries"]
    assert (battery["phases"], battery["kw"]) == ([2], pytest.approx(300, rel=0.01))


def test_reactive_power_meets_the_loads():
    feeder = TWO_BUS.replace("kvar=0", "kvar=400")
    run = cosim.plan(
        scenario(
            "[time]\nsteps = 2\n[loads]\nprofile = 1\n[plan]\nreactive = true\nkw = [600, 600]\nkwh = [1, 1]\n[costs]\ncapital.weight = 0",
            feeder,
        )
    )
    assert run.timeseries["b1.q_kvar"].to_numpy() == pytest.approx(400, rel=0.02)


def test_the_planner_counts_on_a_regulator_where_the_replay_bears_it_out():
    # With the taps held, discharging at the peak lifts the voltage over the limit. The live regulator steps down instead.
    text = '[loads]\nprofile = "builtin:load"\n[plan]\nbuses = ["mill"]\nkw = [0, 800]\n[costs.capital]\nper_kwh = 100'
    free = cosim.plan(scenario(text, VILLAGE, "voltage_limits_pu = [0.5, 1.5]"))
    limits = f"voltage_limits_pu = [0.5, {free['metrics']['v_max_pu'] + 1e-4}]"
    held = cosim.plan(scenario(text, VILLAGE, limits), out="run")
    assert held["feasible"]
    assert held["objective"]["value"] == pytest.approx(free["objective"]["value"], rel=1e-5)
    assert cosim.simulate("run")["objective"]["value"] == pytest.approx(held["objective"]["value"])
