"""Several batteries where limits bind, against a plain mixed-integer model and hand calculations."""

import numpy as np
import pytest

import cosim
import trees
from cosim.planning import effort
from cosim_adapters.errors import InputError
from oracle import ANNUITY
from support import TWO_BUS, scenario, sizes
from trees import laterals

PRODUCTS = ((50, 200, 55_000), (120, 240, 70_000))
FEEDERS = {
    **{f"six zones {seed}": lambda seed=seed: trees.overloaded(seed) for seed in (1, 2, 4, 5, 7, 9)},
    **{f"ten zones {seed}": lambda seed=seed: trees.overloaded(seed, zones=10, days=1) for seed in (1, 3, 6)},
    **{f"voltage {seed}": lambda seed=seed: trees.sagging(seed) for seed in (0, 2, 5)},
    **{f"products {seed}": lambda seed=seed: trees.overloaded(seed, 4, 1, PRODUCTS) for seed in (0, 2, 3)},
    **{f"own sites {seed}": lambda seed=seed: trees.overloaded(seed, 4, 1, own_sites=True) for seed in (0, 2, 6)},
    "searched on some days": lambda: trees.overloaded(3, zones=3, days=18),
}


@pytest.mark.parametrize("name", FEEDERS)
def test_within_a_percent_of_the_exact_optimum(name):
    tree = FEEDERS[name]()
    run = cosim.plan(tree.tables)
    objective, search = run["objective"], run["search"]
    assert run["feasible"] == (tree.optimum is not None)
    if tree.optimum is not None:
        saving = abs(objective["baseline"] - tree.optimum)
        assert tree.optimum - 0.001 * saving <= objective["value"] <= tree.optimum + 0.01 * saving
        assert search["lower_bound"] <= tree.optimum + 0.001 * saving
        assert not search["limits_out_of_reach"]
    assert any("days" in sentence for sentence in search["method"]) == (name == "searched on some days")


def test_with_too_few_batteries_the_worst_laterals_are_cured():
    run = cosim.plan(laterals(100, 40, 70, plan="batteries = 2"))
    assert sizes(run) == pytest.approx({"a": 100, "c": 70}, rel=0.005)
    assert run["search"]["limits_out_of_reach"]
    assert [e["element"] for e in run["violated_elements"] if e["steps"]] == ["Line.b"]


def test_an_overload_that_leaves_no_time_to_recharge_is_set_aside():
    # The first lateral's mean load is 583 kW, and its rating 550 kW.
    run = cosim.plan(laterals(450, 40))
    assert sizes(run) == pytest.approx({"b": 40}, rel=0.005)
    assert {e["element"]: e["rule"] for e in run["violated_elements"]} == {"Line.a": "set aside", "Line.b": "meet"}


@pytest.mark.parametrize("algorithm", ["lp", "de"])
def test_whole_units_at_their_own_price(algorithm):
    # 100 kW for four hours take 527 kWh, and so three units.
    plan = 'product = { name = "box", kw = 60, kwh = 200, price = 40000 }\nkw = [0, 300]\ndispatch = "lp"\npopulation = 8\niterations = 3'
    run = cosim.plan(laterals(100, plan=plan), algorithm=algorithm, out="run")
    (battery,) = run["batteries"]
    assert (battery["product"], battery["units"], battery["kw"], battery["kwh"]) == ("box", 3, 180, 600)
    assert run["economics"]["investment"] == pytest.approx(120_000)
    assert cosim.simulate("run/plan.toml")["objective"]["value"] == pytest.approx(run["objective"]["value"])


def test_a_site_can_be_excluded_capped_or_dear():
    def plan(site):
        return cosim.plan(laterals(100, 40, plan=f"batteries = 2\nsite = [{{ bus = 'A', {site} }}]"))

    assert sizes(plan("exclude = true")) == pytest.approx({"b": 40}, rel=0.005)
    assert sizes(plan("max_kw = 60")) == pytest.approx({"a": 60, "b": 40}, rel=0.01)
    capital = [plan(f"per_battery = {price}")["objective"]["terms"]["capital"] for price in (0, 50_000)]
    assert capital[1] - capital[0] == pytest.approx(50_000 * ANNUITY, rel=1e-3)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ("product = { kw = 100, kwh = 400 }\nkw = [0, 50]", "no whole number of 100 kW / 400 kWh"),
        ("product = { kw = 100, kwh = 400 }\nhours = [2]", "Leave one out"),
        ("site = [{ bus = 'a' }, { bus = 'A', max_kw = 1 }]", "is there twice"),
        ("site = [{ bus = 'a', exclude = true }]", "no bus can take a battery"),
        ("site = [{ bus = 'x' }]", "no bus 'x'"),
        ("effort = 'hard'", "thorough"),
    ],
)
def test_settings_that_cannot_work_are_refused(plan, message):
    with pytest.raises(InputError, match=message):
        cosim.plan(laterals(100, plan=plan))


def test_a_programme_of_gigabytes_is_refused_with_its_limit():
    changes = {"time": {"steps": 35040, "step_minutes": 15}, "loads": {"profile": 1}}
    with pytest.raises(InputError, match="over 35,040 steps, the default planner takes at most 16 batteries"):
        cosim.plan("ieee33", batteries=20, changes=changes)


def test_a_longer_deferral_takes_a_further_site():
    # 2,000 kW grow by 2 % a year: they are 30.8 kW over the limit in year 2, and 72.4 kW in year 3.
    upgrade = "[costs.upgrade]\nprice = 2900000\nimport_limit_kw = 2050\n"
    path = laterals(-900, -900, text=upgrade, plan="batteries = 2\nkw = [0, 40]")
    run = cosim.plan(path, changes={"loads": {"growth_per_year": 0.02}})
    assert run["economics"]["deferral_years"] == 2
    assert sum(sizes(run).values()) == pytest.approx(2000 * 1.02**3 - 2050, rel=0.005)


def test_the_worth_of_storage_is_its_cost_where_the_limit_binds():
    sites = cosim.plan(laterals(100, -200)).tables["sites"].set_index("bus")
    assert sites["hours"].tolist() == pytest.approx([4 / 0.9**0.5 / 0.8] * 2, rel=1e-3)
    assert sites.loc["a", "worth_per_kw"] == pytest.approx(ANNUITY * (200 + 250 * sites.loc["a", "hours"]), rel=0.005)
    assert sites.loc["b", "worth_per_kw"] == pytest.approx(0, abs=0.5)
    assert sites["spare_draw_kw"].tolist() == pytest.approx([0, 200], abs=1.5)
    assert sites.loc["b", "spare_feed_kw"] == pytest.approx(1200 + 500, rel=0.002)


def test_spare_capacity_to_a_voltage_limit_by_hand():
    # Over 1 ohm at 10 kV, 1,000 kW take 0.01 pu. The estimate is linear, and the true figures are 960 and 2,010 kW.
    run = cosim.plan(scenario("[time]\nsteps = 2\n[loads]\nprofile = 1", TWO_BUS.replace("amps=100", "amps=900"), "voltage_limits_pu = [0.98, 1.01]"))  # fmt: skip
    assert run.tables["sites"].loc[0, ["spare_draw_kw", "spare_feed_kw"]].tolist() == pytest.approx(
        [960, 2010], rel=0.04
    )


def test_the_break_even_price_does_not_depend_on_the_order_of_the_sites():
    def price(*buses):
        changes = {"plan": {"buses": list(buses)}, "costs": {"capital": {"per_kwh": 3000}}}
        return cosim.plan("ieee33", changes=changes)["economics"]["break_even_per_kwh"]

    assert price("17", "3") == pytest.approx(price("3", "17")) == pytest.approx(max(price("3"), price("17")), rel=1e-3)


def test_the_bound_from_prices_lies_just_below_a_battery_at_every_site():
    changes = {"time": {"start": "2026-07-01", "steps": 24 * 8}, "loads": {"profile": "builtin:year-load"}}
    changes["plan"] = {"buses": [str(bus) for bus in range(2, 34, 3)], "without_foresight": False}
    outright = cosim.plan("ieee33", batteries=4, changes=changes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(effort._EFFORTS, "normal", effort.Effort(relaxation_work=0, enumeration_work=0))
        priced = cosim.plan("ieee33", batteries=4, changes=changes)
    saving = outright["objective"]["baseline"] - outright["objective"]["value"]
    assert priced["search"]["lower_bound"] <= outright["search"]["lower_bound"] + 1e-4 * saving
    assert priced["search"]["gap"] < 0.05


def test_a_reward_that_the_programme_leaves_out_withdraws_the_bound():
    search = cosim.plan(laterals(100), changes={"costs": {"peak": {"per_kw_year": 50, "weight": -1}}})["search"]
    assert (search["lower_bound"], search["gap"]) == (None, None)
    assert "peak is a reward" in search["approximations"][0]
    assert "a cost term" in search["no_bound_reason"]


def test_more_effort_is_no_worse():
    tree = trees.sagging(7)
    costs = [cosim.plan(tree.tables, changes={"plan": {"effort": e}})["objective"] for e in ("quick", "thorough")]
    assert np.diff([cost["value"] for cost in costs])[0] <= 0.002 * abs(costs[0]["baseline"] - tree.optimum)
