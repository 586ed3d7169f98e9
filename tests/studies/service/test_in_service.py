"""A plan under the controller without foresight: its sizes, its headline, its margin and its cells."""

import numpy as np
import pytest

import cosim
from cosim.assessment.money.new_cells import sets_bought
from cosim.report.headline import answer
from support import NO_LOSS, profile, scenario

HOUR = np.arange(24 * 28) % 24
LOADS = '[loads]\nprofile = "load"\n'
MEASURED = {"plan": {"controller": {"kind": "optimal", "forecast": "measured"}}}


def evenings(seed):
    weather = np.random.default_rng(seed).uniform(0.6, 1.0, 28).repeat(24)
    text = profile(load=0.4 + 0.6 * weather * np.exp(-(((HOUR - 18) / 3) ** 2))) + LOADS
    return scenario(text + "[tariff]\nimport_per_kwh = 0.06\n[costs.peak]\nper_kw_month = 15\n", NO_LOSS)


def test_the_scenario_that_is_handed_on_gives_the_same_set_points():
    run = cosim.plan(evenings(1), out="run")
    again = cosim.simulate(run.folder / "operation.toml")
    stored = cosim.Run.load(run.folder).tables["operation"]
    assert again.timeseries["b1.p_kw"].to_numpy() == pytest.approx(stored["b1.p_kw"].to_numpy(), abs=0.5)


def test_a_plan_for_the_controller_is_worth_at_least_as_much_under_it():
    ideal = cosim.plan(evenings(2)).summary.economics.without_foresight
    own = cosim.plan(evenings(2), changes=MEASURED).summary.economics
    assert own.without_foresight.is_sized_for_it
    assert own.npv >= max(size.npv for size in ideal.sizes) - 1


def test_a_battery_that_pays_only_with_foresight_is_not_recommended():
    """One peak rises for three hours, out of the blue. The controller is empty before its top."""
    rng = np.random.default_rng(3)
    load = np.full(len(HOUR), 0.5)
    load[rng.integers(400, 600) + np.arange(3)] = [0.9, 0.95, 1.0]
    load[:400] += np.linspace(0, 0.3, 400)
    text = profile(load=load) + LOADS + "[tariff]\nimport_per_kwh = 0.06\n[costs.peak]\nper_kw_month = 8\n"
    result = cosim.plan(scenario(text, NO_LOSS)).summary
    assert result.economics.npv > 0
    assert all(size.npv < 0 for size in result.economics.without_foresight.sizes)
    assert answer(result).startswith("Build no battery. ")
    assert "It pays only with perfect foresight" in answer(result)


def test_an_allocation_that_loses_money_is_not_recommended():
    run = cosim.plan(evenings(1), changes={"plan": {"allocation": {"b": [900, 5000]}, "without_foresight": False}})
    assert run["economics"]["npv"] < 0
    assert answer(run.summary).startswith("Build no battery: 900.0 kW")


def test_the_margin_is_the_load_that_the_spare_power_takes():
    # The least battery has 245 kW, of which the peak takes 200. That is gone with 4.5 % more of 1,000 kW.
    text = profile(load=np.where(HOUR[:96] == 18, 1.0, 0.4)) + LOADS + "[costs.peak]\nweight = 0\n"
    text += "[tariff]\nimport_per_kwh = 0.06\n[plan]\nkw = [245, 2000]\nkwh = [2000, 4000]\n"
    run = cosim.plan(scenario(text, NO_LOSS, "import_limits_kw = [0, 800]"))
    (margin,) = run.summary.margins
    assert (margin.of, margin.holds_pct, margin.breaks_pct) == ("load", 4, 5)


def test_sets_of_cells_are_bought_when_the_last_wears_out():
    # 0.4 of a life a year: new sets in the third and the fifth year. The second has 0.6 of its life left.
    assert sets_bought(0.4 * np.arange(1, 7)) == pytest.approx([0, 0, 1, 0, 1, -0.6])
    assert not sets_bought(np.array([0.3, 0.6, 0.9])).any()


def idle_battery(tables):
    text = profile(load=np.full(24, 0.5)) + LOADS + "[tariff]\nimport_per_kwh = 0.1\n[costs.peak]\nweight = 0\n"
    return cosim.plan(scenario(f"{text}[plan]\nallocation = {{ b = [100, 400] }}\nfade = false\n{tables}", NO_LOSS))


def test_time_alone_wears_cells_out():
    new_cells = idle_battery("[plan.ageing]\ncalendar_years = 6.4").tables["cash_flow"]["new_cells"].to_numpy()
    expected = np.zeros(16)
    expected[[7, 13, 15]] = [-1, -1, 3 - 15 / 6.4]
    assert new_cells == pytest.approx(120 * 400 * expected, abs=5)


def test_a_stated_cycle_life_stands_and_a_warning_gives_what_it_leaves_unpaid():
    run = idle_battery("[plan.ageing]\ncalendar_years = 6.4\n[costs.replacement]\ncycle_life = 6000")
    assert run.tables["cash_flow"]["new_cells"].abs().max() < 1
    assert any("wears out in 6.4 years" in warning for warning in run["warnings"])


def test_an_auxiliary_load_is_bought_from_the_grid():
    run = idle_battery("auxiliary_kw_per_kwh = 0.01")
    assert run.timeseries["import_kw"].to_numpy() == pytest.approx(504, abs=0.05)
    assert run["economics"]["annual_saving"] == pytest.approx(-4 * 8760 * 0.1, rel=1e-3)
    assert run["economics"]["without_foresight"]["annual_saving"] == pytest.approx(-4 * 8760 * 0.1, rel=1e-2)
    assert not run["verification"]["doubts"]


def test_a_better_size_is_handed_on_with_a_margin_of_its_own():
    text = profile(load=np.where(HOUR[:96] == 18, 1.0, 0.4)) + LOADS + "[costs.peak]\nweight = 0\n"
    text += "[tariff]\nimport_per_kwh = 0.06\n[plan]\nallocation = { b = [490, 2000] }\n"
    run = cosim.plan(scenario(text, NO_LOSS, "import_limits_kw = [0, 800]"), out="run")
    (handed_on,) = cosim.simulate(run.folder / "best_size.toml")["batteries"]
    assert (handed_on["kw"], handed_on["kwh"]) == (245, 1000)  # half; 30 % is short of the 200 kW
    assert answer(run.summary).startswith("Build 245.0 kW")
    margins = {margin.of_best_size: (margin.holds_pct, margin.breaks_pct) for margin in run.summary.margins}
    assert margins == {False: (20, 30), True: (4, 5)}


def test_a_smaller_battery_defers_the_upgrade_to_a_year_between_the_planned_ones():
    # The peak is 1,000 kW × 1.02^year, so P kW hold 1,030 kW for as long as 1.02^year ≤ 1.03 + P / 1,000.
    text = profile(load=np.where(HOUR[:96] == 18, 1.0, 0.4)) + LOADS + "growth_per_year = 0.02\n"
    text += "[tariff]\nimport_per_kwh = 0.06\n[plan]\nallocation = { b = [280, 5000] }\n"
    text += "[costs]\npeak.weight = 0\nupgrade = { price = 1e6, import_limit_kw = 1030 }\n"
    economics = cosim.plan(scenario(text, NO_LOSS)).summary.economics
    sizes = economics.without_foresight.sizes
    built = [int(np.log(1.03 + size.batteries[0].kw / 1000) / np.log(1.02)) + 1 for size in sizes]
    built = np.minimum(built, economics.upgrade.built_year).tolist()  # the controller holds it no longer than planned
    assert {year - 1 for year in built} - set(economics.planned_years)
    assert [economics.upgrade.due_year + size.deferral_years for size in sizes] == built


def test_a_simulation_says_how_much_of_its_saving_is_the_first_charge():
    text = profile(load=np.full(24, 0.5)) + LOADS + "[tariff]\nimport_per_kwh = 0.1\n"
    text += '[[battery]]\nbus = "b"\nkw = 100\nkwh = 500\ncontroller = { kind = "peak_shaving", limit_kw = 400 }\n'
    (warning,) = (text for text in cosim.simulate(scenario(text, NO_LOSS))["warnings"] if "would not repeat" in text)
    assert "200 kWh less" in warning
    assert "$7,300" in warning  # 200 kWh × 365 × 0.1
