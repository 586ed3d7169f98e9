"""Tiers, minimums, reactive power, holidays, coincident peaks and tax, by hand."""

import json

import numpy as np
import pandas as pd
import pytest

import cosim
from support import NO_LOSS, plain_opendss, scenario, write

# A year in days: 100 kW, but 1,000 kW on Wednesday 15 July and 500 kW on Sunday 1 February.
YEAR = np.select([np.arange(365) == 195, np.arange(365) == 31], [1000, 500], 100)
KWH = 24 * YEAR.sum()
ENERGY = "[costs.energy]\n[tariff]\nimport_per_kwh = 0.1\n"


def study(kw, tables, step="1D", feeder=NO_LOSS, **series):
    times = pd.date_range("2026-01-01", periods=len(kw), freq=step)
    write("load.csv", pd.DataFrame({"load": np.array(kw) / 1000, **series}, times).to_csv(index_label="time"))
    common = '[profiles]\nfile = "load.csv"\n[loads]\nprofile = "load"\n[objective]\ndefault_costs = false\n'
    return scenario(common + tables, feeder)


def bill(*arguments, **keywords):
    return cosim.simulate(study(*arguments, **keywords))["objective"]["value"]


@pytest.mark.parametrize(
    ("tables", "expected"),
    [
        ("[costs.peak]\nper_kw_month = 2\nwindows = [{ weekdays = ['wed'] }, { weekdays = ['sun'] }]", 2 * 2500),
        ("[costs.peak]\nper_kw_month = 2\nmonths = [1, 2]\nratchet = 0.6", 2 * (600 + 600)),
        ("[costs.peak]\nper_kw_month = 2\nratchet = 0.6\nratchet_from_months = [2]", 2 * (1500 + 10 * 300)),
        ("[costs.peak]\nper_kw_month = 2\ntier = [{ above_kw = 400, per_kw_month = 1 }]", 2 * 1800 + 700),
        ("[costs.peak]\nper_kw_month = 2\nweekdays = ['wed']\n[tariff]\nholidays = [2026-07-15]", 2 * 1200),
        (ENERGY + "tier = [{ above_kwh = 75_000, import_per_kwh = 0.3 }]", 0.1 * KWH + 0.2 * (1800 + 21_000)),
        (ENERGY + "tier = [{ above_kwh = 2400, per = 'day', import_per_kwh = 0 }]", 0.1 * 2400 * 365),
        (ENERGY + "tier = [{ above_kwh = 200, per = 'kw', import_per_kwh = 0 }]", 0.1 * (200_000 + 76_800 + 96_000)),
        (ENERGY + "scale = 2\n[costs.fixed]\nper_day = 1\nper_month = 10", 2 * (0.1 * KWH + 365 + 120)),
        (ENERGY + "[costs.minimum]\nper_month = 8000", 11 * 8000 + 9600),
        (ENERGY + "[costs.minimum]\nper_year = 100_000", 100_000),
        ("[costs.coincident]\nper_kw_year = 60\ntimes = [2026-07-15T00:00:00, 2026-08-03T00:00:00]", 60 * 550),
    ],
)
def test_the_objective_and_the_monthly_bill_are_those_by_hand(tables, expected):
    run = cosim.simulate(study(YEAR, tables), out="run")
    assert run["objective"]["value"] == pytest.approx(expected, rel=1e-5)
    by_month = run.tables["bill"].filter(["energy", "demand", "other"])
    assert by_month.to_numpy().sum() == pytest.approx(expected, rel=1e-5)
    assert cosim.simulate("run/scenario.toml")["objective"]["value"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("days", [3, 31])
@pytest.mark.parametrize(
    ("tables", "january"),
    [
        (ENERGY + "tier = [{ above_kwh = 73_500, import_per_kwh = 0.2 }]", 7440 + 90),
        (ENERGY + "[costs.fixed]\nper_month = 300\nper_day = 1", 7440 + 331),
        (ENERGY + "[costs.peak]\nper_kw_month = 5\n[costs.minimum]\nper_month = 9000", 9000),
        ("[costs.reactive]\nper_kvar_month = 3\nper_kvarh = 0.01", 150 + 372),
    ],
)
def test_a_short_run_pays_its_share_of_the_real_month(tables, january, days):
    run = cosim.simulate(study([100] * days, tables, feeder=NO_LOSS.replace("kvar=0", "kvar=500")))
    paid = run.tables["bill"].filter(["energy", "demand", "other"]).to_numpy().sum()
    assert paid == pytest.approx(january * days / 31, rel=1e-4)


def test_a_countrys_holidays_have_sundays_prices():
    """Of 1 to 5 January 2026, the first is a holiday and the fourth a Sunday."""
    tables = ENERGY + 'holiday_country = "DE-BY"\n[[tariff.period]]\nweekdays = ["sun"]\nimport_per_kwh = 0'
    assert bill([100] * 5, tables) == pytest.approx(0.1 * 100 * 8760 * 3 / 5, rel=1e-5)
    with pytest.raises(cosim.InputError, match='no holidays are known for "Narnia"'):
        cosim.check(study([100] * 5, tables.replace("DE-BY", "Narnia")))


def test_demand_is_averaged_over_its_interval():
    quarters = [100] * 49 + [900, 500] + [100] * 45
    tables = "[costs.peak]\nper_kw_year = 1\ninterval_minutes = "
    peaks = [bill(quarters, f"{tables}{minutes}", step="15min") for minutes in (15, 30, 60)]
    assert peaks == pytest.approx([900, 500, 400], rel=1e-5)
    assert "demand charges come out too low" in " ".join(cosim.check(study(YEAR, f"{tables}15"))["warnings"])


def test_reactive_power_is_billed_beyond_its_free_share():
    tables = "[costs.reactive]\nper_kvar_month = 2\nper_kvarh = 0.01\nfree_kvar_per_kw = 0.3"
    feeder = NO_LOSS.replace("kvar=0", "kvar=500")
    assert bill(YEAR, tables, feeder=feeder) == pytest.approx(0.2 * (2 * 2500 + 0.01 * KWH), rel=1e-4)


def test_coincident_peaks_are_the_highest_steps_of_a_system():
    system = np.ones(365)
    system[[160, 195, 196, 230, 31]] = [5, 7, 6, 5, 9]
    keys = '[costs.coincident]\nper_kw_year = 60\nsystem_load = "system"\n'
    assert bill(YEAR, keys + "highest = 2", system=system) == pytest.approx(60 * 750, rel=1e-5)
    assert bill(YEAR, keys + "each_month = true\nmonths = [6, 7, 8]", system=system) == pytest.approx(
        60 * 400, rel=1e-5
    )


RATE = {
    "name": "Made up",
    "energyratestructure": [
        [{"rate": 0.08, "adj": 0.02}],
        [{"rate": 0.2, "max": 75_000, "unit": "kWh"}, {"rate": 0.1}],
    ],
    "energyweekdayschedule": [[int(month == 7)] * 24 for month in range(1, 13)],
    "energyweekendschedule": [[int(month == 7)] * 24 for month in range(1, 13)],
    "flatdemandstructure": [[{"rate": 2}]],
    "flatdemandmonths": [0] * 12,
    "fixedchargefirstmeter": 3,
    "fixedchargeunits": "$/day",
    "demandreactivepowercharge": 0.4,
}


def with_rate(record):
    write("rate.json", record if isinstance(record, str) else json.dumps(record))
    return study(YEAR, '[costs.energy]\n[tariff]\nurdb = "rate.json"')


def test_a_record_of_the_database_is_billed_and_stored_without_its_file():
    path = with_rate({"items": [RATE]})
    assert "Energy, Jul: 0.2 per kWh, 0.1 above 75,000 kWh a month, export earns 0." in cosim.check(path)["tariff"]
    run = cosim.simulate(path, out="run")
    expected = 0.1 * KWH + 0.1 * 75_000 + 2 * 2500 + 3 * 365
    assert run["objective"]["value"] == pytest.approx(expected, rel=1e-5)
    assert "demandreactivepowercharge is not billed" in run["warnings"][0]
    path.with_name("rate.json").unlink()
    assert cosim.simulate("run/scenario.toml")["objective"]["value"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("record", "says"),
    [
        ("<html>", "line 1: this is not JSON"),
        ({"items": [RATE, RATE]}, "holds 2 rates"),
        ({"name": "summary only"}, "detail=full"),
        (RATE | {"flatdemandmonths": [0] * 11}, "flatdemandmonths must be a list of 12"),
        (RATE | {"flatdemandmonths": [3] * 12}, "names period 3"),
        (RATE | {"flatdemandunit": "hp"}, "only kW can be billed"),
        (RATE | {"fixedchargefirstmeter": "ten"}, "where a number belongs"),
    ],
)
def test_a_faulty_record_is_refused_by_its_field(record, says):
    with pytest.raises(cosim.InputError, match=says):
        cosim.check(with_rate(record))


def test_tax_is_in_the_cash_flow_and_in_the_objective():
    """The battery takes 100 kW off a peak at 200 a kW, and costs 50,000."""
    tables = """
    [costs.peak]
    per_kw_year = 200
    [costs.capital]
    per_kw = 300
    per_kwh = 100
    years = 8
    discount_rate = 0.1
    incentive = 0.3
    residual_value = 0.1
    [costs.annual]
    per_kw_year = 10
    [tax]
    rate = 0.25
    depreciation = "macrs-5"
    bonus = 0.4
    inflation = 0.02
    [plan]
    allocation = { b = [100, 200] }
    without_foresight = false
    """
    run = cosim.plan(study([100] * 12 + [900] + [100] * 11, tables, step="1h"))
    running = 20_000 - 1000 * 1.02 ** np.arange(8)
    shares = 0.6 * np.array([0.2, 0.32, 0.192, 0.1152, 0.1152, 0.0576, 0, 0]) + 0.4 * np.eye(8)[0]
    residual = 5000 * np.eye(8)[7]
    tax = 0.25 * (0.85 * 50_000 * shares - running - residual)
    assert run.tables["cash_flow"]["tax"].tolist() == pytest.approx([0, *tax], abs=0.5)
    discounts = 1.1 ** -np.arange(1.0, 9)
    npv = (running + residual + tax) @ discounts - 35_000
    assert run["economics"]["npv"] == pytest.approx(npv, abs=2)
    assert run.summary.objective.saving * discounts.sum() == pytest.approx(npv, abs=2)


def test_a_line_is_written_off_over_its_life():
    option = '[[reinforcement]]\nname = "a"\nprice = 1e5\nyears = 40\ncommands = ["Edit Line.ab normamps=200"]\n'
    text = f"[loads]\nprofile = 2.0\n[plan]\nkw = [0, 0]\n[tax]\nrate = 0.25\n{option}"
    run = cosim.plan(scenario(text, NO_LOSS, "loading_limit_pct = 100"))
    assert run.tables["cash_flow"]["tax"].tolist() == pytest.approx([0] + [625] * 15, abs=0.01)
    rent = 1e5 * 0.06 / (1 - 1.06**-40)
    assert run["economics"]["npv"] == pytest.approx((625 - rent) * (1 - 1.06**-15) / 0.06, abs=1)


TWO_CUSTOMERS = NO_LOSS.replace(
    "Set Volt",
    """New Transformer.works buses=[works b] kvs=[0.4 10] kvas=[2000 2000] xhl=4 %loadloss=2
    New Load.works bus1=works kv=0.4 kw=400 kvar=100
    Set Volt""",
).replace("[10]", "[10 0.4]")


def test_a_customer_pays_for_what_passes_the_meter():
    day = [500] * 12 + [1000] + [500] * 11
    tables = ENERGY + 'meter = "works"\n[costs.peak]\nper_kw_year = 200\n[costs.capital]\n[plan]\nkw = [0, 100]'
    run = cosim.plan(study(day, tables, step="1h", feeder=TWO_CUSTOMERS))
    dss = plain_opendss("feeder.dss", "solve")
    dss.Circuit.SetActiveElement("transformer.works")
    peak_kw = sum(dss.CktElement.Powers()[8::2])
    assert run["baseline"]["peak_meter_kw"] == pytest.approx(peak_kw, rel=1e-4)
    assert run["objective"]["baseline_terms"]["peak"] == pytest.approx(200 * peak_kw, rel=1e-4)
    assert [(each["bus"], each["kw"]) for each in run["batteries"]] == [("works", 100)]
    assert run.timeseries["meter_kw"].max() == pytest.approx(peak_kw - 100, rel=0.005)
    assert not run.summary.verification.doubts


def test_an_optimiser_that_recedes_knows_the_peak_at_the_meter():
    """The feeder's own peak is far higher, and must not pass for one that has been paid."""
    days = [500] * 12 + [700] + [500] * 23 + [1000] + [500] * 11
    battery = '[[battery]]\nbus = "works"\nkw = 100\nkwh = 400\ncontroller = { kind = "optimal", horizon_hours = 24, every_steps = 6 }'
    tables = f'{ENERGY}meter = "works"\n[costs.peak]\nper_kw_year = 200\n{battery}'
    run = cosim.simulate(study(days, tables, step="1h", feeder=TWO_CUSTOMERS))
    assert run["metrics"]["peak_meter_kw"] == pytest.approx(run["baseline"]["peak_meter_kw"] - 100, rel=0.005)
