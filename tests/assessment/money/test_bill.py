"""Tariffs by the calendar and demand charges, by hand, and what the searches and controllers make of them."""

import numpy as np
import pandas as pd
import pytest

import cosim
from support import NO_LOSS, scenario, write

IDEAL = 'bus = "b"\nsoc_limits = [0, 1]\nround_trip_efficiency = 1\n'


def study(kw, tables, start="2026-01-01", step="1h"):
    times = pd.date_range(start, periods=len(kw), freq=step)
    write("load.csv", pd.DataFrame({"load": np.array(kw) / 1000}, times).to_csv(index_label="time"))
    common = '[profiles]\nfile = "load.csv"\n[loads]\nprofile = "load"\n[objective]\ndefault_costs = false\n'
    return scenario(common + tables, NO_LOSS)


def cost(*arguments, **keywords):
    return cosim.simulate(study(*arguments, **keywords))["objective"]["value"]


# A year in days: 100 kW, but 1,000 kW on Wednesday 15 July and 500 kW on Sunday 1 February.
YEAR = np.select([np.arange(365) == 195, np.arange(365) == 31], [1000, 500], 100)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("per_kw_month = 2", 2 * (1000 + 500 + 10 * 100)),
        ("per_kw_month = 2\nper_kw_year = 7", 2 * 2500 + 7 * 1000),
        ("per_kw_month = 2\nmonths = [6, 7, 8]", 2 * 1200),
        ('per_kw_month = 2\nweekdays = ["sat", "sun"]', 2 * (500 + 11 * 100)),
        ("per_kw_month = 2\nratchet = 0.6", 2 * (1000 + 11 * 600)),
        ("per_kw_month = 2\nratchet = 0.6\nratchet_months = 2", 2 * (1000 + 2 * 600 + 500 + 2 * 300 + 6 * 100)),
        ("per_kw_year = 7\nmonths = [12, 1, 2]", 7 * 500),
    ],
)
def test_demand_charges(keys, expected):
    assert cost(YEAR, f"[costs.peak]\n{keys}", step="1D") == pytest.approx(expected, rel=1e-5)


def test_several_windows_and_a_day_that_stands_for_the_year():
    day = [100] * 12 + [900] + [100] * 5 + [400] + [100] * 4 + [200]
    windows = {"evening": [17, 21], "night": [22, 6]}
    tables = "".join(
        f'[costs.{name}]\nkind = "peak"\nper_kw_month = 1\nhours = {hours}\n' for name, hours in windows.items()
    )
    assert cosim.simulate(study(day, tables))["objective"]["terms"] == pytest.approx(
        {"evening": 4800, "night": 2400}, rel=1e-5
    )


def test_a_window_that_the_run_misses_is_named():
    run = cosim.simulate(study([100] * 24, "[costs.peak]\nper_kw_month = 9\nmonths = [7]"))
    assert run["objective"]["value"] == 0
    assert "costs.peak, so it charges nothing" in run["warnings"][0]


PERIODS = """
[costs.energy]
[tariff]
import_per_kwh = 0.1
[[tariff.period]]
weekdays = ["mon", "tue", "wed", "thu", "fri"]
hours = [8, 16.5]
import_per_kwh = 0.2
[[tariff.period]]
months = [6]
hours = [16.5, 20]
import_per_kwh = 0.5
export_per_kwh = 0.01
"""


def test_prices_by_month_weekday_and_hour():
    # Sunday 31 May is all at 0.1. Monday 1 June has 12 hours at 0.1, 8.5 at 0.2 and 3.5 at 0.5.
    assert cost([1000] * 48, PERIODS, "2026-05-31") == pytest.approx(365 / 2 * 1000 * (2.4 + 1.2 + 1.7 + 1.75))
    assert cost([-1000] * 24, PERIODS, "2026-06-01") == pytest.approx(-365 * 1000 * (1.2 + 1.7 + 0.035), rel=1e-5)


def test_periods_follow_the_local_clock_over_a_change():
    tables = (
        '[time]\nstart = 2026-03-28T00:00:00\nsteps = 47\ntimezone = "Europe/Berlin"\n[tariff]\nimport_per_kwh = 0\n'
    )
    tables += f'[[tariff.period]]\nhours = [17, 18]\nimport_per_kwh = 1\n[[battery]]\n{IDEAL}kw = 10\nkwh = 99\ncontroller = "time_of_use"'
    series = cosim.simulate(scenario(tables)).timeseries
    assert series.index[series["b1.p_kw"] > 0].strftime("%d %H").tolist() == ["28 17", "29 17"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("[costs.peak]\nratchet = 0.8", "give per_kw_month too"),
        ("[costs.peak]\nhours = [17, 17]", "as \\[17, 21\\]"),
        ("[costs.peak]\nmonths = [0]", "costs.peak.months"),
        ('[[tariff.period]]\nweekdays = ["monday"]\nimport_per_kwh = 1', "Did you mean 'mon'"),
        ("[[tariff.period]]\nmonths = [1]", "give import_per_kwh"),
        ('[[tariff.period]]\nimport_per_kwh = "spot"', "no \\[profiles\\] file"),
    ],
)
def test_a_wrong_tariff_is_explained(tables, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.simulate(scenario(tables))


def spikes(*heights):
    return [kw for height in heights for kw in [200] * 18 + [height] + [200] * 5]


@pytest.mark.parametrize("horizon", ["every_steps = 24", "horizon_hours = 12"], ids=["day ahead", "receding"])
def test_the_optimizer_remembers_the_peak_of_the_month_and_forgets_it_after(horizon):
    battery = f'[[battery]]\n{IDEAL}kw = 100\nkwh = 400\ncontroller = {{kind = "optimal", {horizon}}}'
    run = cosim.simulate(
        study(spikes(900, 700, 700), f"[costs]\npeak.per_kw_month = 10\nreplacement = {{}}\n{battery}", "2026-01-30")
    )
    assert run.timeseries["b1.p_kw"].iloc[18::24].clip(0).tolist() == pytest.approx([100, 0, 100], abs=0.1)


def test_with_a_perfect_forecast_the_optimizer_carries_charge_from_day_to_day():
    # Energy is cheap on Sunday and dear on Monday, so no day on its own has anything to gain.
    tables = (
        '[costs.energy]\n[tariff]\nimport_per_kwh = 0.1\n[[tariff.period]]\nweekdays = ["mon"]\nimport_per_kwh = 0.3\n'
    )
    tables += f"[[battery]]\n{IDEAL}kw = 100\nkwh = 1000\nsoc_initial = 0\n"
    tables += '[controllers]\nrule = "time_of_use"\nahead = {kind = "optimal", every_steps = 24}'
    saving = (
        cosim.simulate(study([500] * 48, tables, "2026-05-31")).tables["controllers"].set_index("controller")["saving"]
    )
    assert saving["perfect foresight"] == pytest.approx(365 / 2 * 1000 * 0.2, rel=1e-5)
    assert saving["ahead"] == pytest.approx(0, abs=1)
    assert saving["rule"] <= saving["perfect foresight"] + 1


def test_typical_days_are_billed_in_every_month_that_they_stand_for():
    tables = f"{PERIODS}[costs.peak]\nper_kw_month = 10\n[costs.capital]\n[typical_days]\ncount = 2\nkeep_peak = false"
    run = cosim.plan(study(spikes(*[900, 500] * 4, *[500] * 4), tables, "2026-05-24"))
    assert run["typical_days"]["baseline_relative_error"] == pytest.approx(0, abs=1e-6)


def test_typical_days_say_what_they_cost():
    # The mean day has a spike of 300 kW, so the battery is too small for the one of 800 kW, at 100 − 30 a kW.
    tables = "[costs]\npeak.per_kw_year = 100\nannual = {per_kw_year = 20, per_kwh_year = 10}\n[plan]\nkw = [0, 500]\n"
    tables += "soc_limits = [0, 1]\nround_trip_efficiency = 1\n[typical_days]\ncount = 1\nkeep_peak = false"
    run = cosim.plan(study(spikes(200, 200, 800, 200, 200, 200), tables))
    assert run["batteries"][0]["kw"] == pytest.approx(100 * 23 / 24, rel=1e-3)
    assert run["typical_days"]["lost_saving"] == pytest.approx(70 * (500 - 100 * 23 / 24), rel=1e-3)
    assert run["search"]["lower_bound"] is None


def test_a_metaheuristic_screens_a_long_run_on_typical_days_and_says_so():
    tables = "[costs]\npeak.per_kw_month = 10\nannual.per_kw_year = 20\n[plan]\npopulation = 10\niterations = 10\n"
    run = cosim.plan(study(spikes(*[900, 500, 600] * 42)[:-1], tables), algorithm="pso")
    assert any("screens them on 8 typical days" in note for note in run["assumptions"])
    assert run["steps"] == 3023
    assert run["objective"]["value"] < run["objective"]["baseline"]
