"""`[[plan.pv]]`, against sizes that are worked out by hand."""

import numpy as np
import pytest

import cosim
from support import NO_LOSS, TWO_BUS, profile, scenario

SUN = [0] * 8 + [0.25] * 2 + [0.5] * 2 + [1] * 2 + [0.5] * 2 + [0.25] * 2 + [0] * 6
"""Five hours of full output a day."""
ANNUITY = (1 - 1.06**-15) / 0.06


def study(tariff, per_kw, plan="kw = [0, 0]", more="", feeder=NO_LOSS):
    text = f"""{profile(sun=SUN)}
    [loads]
    profile = 1.0
    [tariff]
    import_per_kwh = 0.1
    {tariff}
    [costs.peak]
    weight = 0
    [plan]
    {plan}
    [[plan.pv]]
    bus = "b"
    kw = [0, 20_000]
    profile = "sun"
    per_kw = {per_kw}
    per_kw_year = 10
    {more}
    """
    return scenario(text, feeder)


@pytest.mark.parametrize(("per_kw", "kw", "kwh_a_day"), [(2000, 0, 0), (1400, 1000, 5000), (700, 2000, 8000)])
def test_a_plant_grows_while_a_further_kw_pays(per_kw, kw, kwh_a_day):
    """A kW earns 182.5 a year up to the load's 1,000 kW, 109.5 up to 2,000 kW, and then 36.5."""
    run = cosim.plan(study("export_per_kwh = 0", per_kw))
    (plant,) = run["pv"]
    assert plant["kw"] == pytest.approx(kw, rel=1e-3)
    saving = 0.1 * 365 * kwh_a_day - kw * (10 + per_kw / ANNUITY)
    assert run.summary.objective.saving == pytest.approx(saving, rel=1e-3)
    if kw:
        assert run["economics"]["investment"] == pytest.approx(kw * per_kw, rel=1e-3)
        assert run["economics"]["npv"] == pytest.approx(saving * ANNUITY, rel=1e-3)


def test_a_line_that_holds_today_caps_it_and_is_kept_by_curtailment():
    """The line takes 1,732 kW, so 2,732 kW can be fed in. It pays until the hours of half output reach that."""
    run = cosim.plan(study("", 700), out="run")
    most_kw = 1000 + 1000 * 3**0.5
    (plant,) = run["pv"]
    assert plant["kw"] == pytest.approx(2 * most_kw, rel=1e-3)
    assert plant["curtailed_kwh_per_year"] == pytest.approx(365 * 2 * most_kw, rel=2e-3)
    assert run["feasible"]
    again = cosim.simulate("run/plan.toml")
    assert again["feasible"]
    assert again["objective"]["value"] == pytest.approx(run["objective"]["value"], rel=1e-4)
    assert cosim.plan("run/scenario.toml")["pv"][0]["kw"] == pytest.approx(plant["kw"])


def test_a_voltage_that_is_too_high_already_gets_no_higher():
    """It is highest at the 500 kW of the night, so by day the plant may take the other 500 kW off the line."""
    load = profile(sun=SUN, load=[0.5] * 6 + [1] * 18)
    feeder = TWO_BUS.replace("pu=1 ", "pu=1.06 ")
    text = '[loads]\nprofile = "load"\n[plan]\nkw = [0, 0]\npv = { bus = "b", kw = [0, 1e9], profile = "sun", per_kw = 500 }'
    run = cosim.plan(scenario(load + text, feeder))
    assert run["meets_limits"]
    assert run["pv"][0]["kw"] > 900
    assert run.timeseries["import_kw"].min() == pytest.approx(500, abs=12)


def test_a_battery_makes_a_larger_plant_pay():
    """It takes the 2,000 kWh that 2,000 kW of PV have to spare. Alone, 1,000 kW would be best."""
    plan = "allocation = { b = [1000, 2000] }\nsoc_limits = [0, 1]\nround_trip_efficiency = 1"
    run = cosim.plan(study("export_per_kwh = 0", 1400, plan, "[costs.replacement]\nweight = 0"))
    assert run["pv"][0]["kw"] == pytest.approx(2000, rel=2e-3)


def test_escalation_a_credit_and_tax_are_in_its_size_and_its_cash_flow():
    more = "[costs.pv_capital]\nincentive = 0.3\n[tax]\nrate = 0.25\ndepreciation = 1"
    run = cosim.plan(study("export_per_kwh = 0\nescalation_per_year = 0.02", 2200, more=more))
    assert run["pv"][0]["kw"] == pytest.approx(1000, rel=1e-3)
    running = 182_500 * 1.02 ** np.arange(15) - 10_000
    npv = 0.75 * running @ 1.06 ** -np.arange(1.0, 16) - 2.2e6 * (0.7 - 0.25 * 0.85 / 1.06)
    assert run["economics"]["npv"] == pytest.approx(npv, rel=2e-3)
    assert run.summary.objective.saving * ANNUITY == pytest.approx(npv, rel=2e-3)


def test_it_is_refused_beside_an_upgrade():
    with pytest.raises(cosim.InputError, match=r"cannot be sized beside \[costs.upgrade\]"):
        cosim.check(study("", 700, more="[costs.upgrade]\nprice = 1\nimport_limit_kw = 2000"))
