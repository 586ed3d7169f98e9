"""Limits come first. Each case is one that a plain rule keeps, as worked out beside it."""

import numpy as np
import pytest

import cosim
from support import NO_LOSS, TWO_BUS, profile, scenario

HOUR = np.arange(24 * 6) % 24
EVENING = (HOUR >= 18) & (HOUR < 21)
NOON = (HOUR >= 11) & (HOUR < 14)
LOADS = '[loads]\nprofile = "load"\n'
TEMPTING = "[tariff]\nimport_per_kwh = 0.05\nperiod = [{ hours = [15, 18], import_per_kwh = 0.9 }]\n"
"""It pays to be empty just before the evening."""


def battery(kw, kwh, more="", reactive="false"):
    controller = f'{{ kind = "optimal", forecast = "measured", reactive = {reactive} }}'
    return f'[[battery]]\nbus = "b"\nkw = {kw}\nkwh = {kwh}\ncontroller = {controller}\n{more}\n'


@pytest.mark.parametrize("batteries", [battery(220, 900), battery(140, 520) + battery(80, 380)], ids=["one", "two"])
def test_it_keeps_its_charge_for_a_limit_although_a_price_tempts(batteries):
    # 200 kW for 3 hours take 600 / 0.95 = 632 kWh of the window's 720.
    text = profile(load=np.where(EVENING, 1.0, 0.5)) + LOADS + TEMPTING + batteries
    run = cosim.simulate(scenario(text, NO_LOSS, "import_limits_kw = [0, 800]"))
    assert run.timeseries["import_kw"].max() <= 800.05


def test_it_keeps_room_for_an_export_limit():
    # 150 kW for 3 hours store 427 kWh, in a window of 560.
    text = profile(load=np.full(len(HOUR), 0.3), sun=1.0 * NOON) + LOADS
    text += '[[pv]]\nbus = "b"\nkw = 550\nprofile = "sun"\n' + battery(160, 700, "soc_initial = 0.1")
    run = cosim.simulate(scenario(text, NO_LOSS, "import_limits_kw = [-100, 2000]"))
    assert run.timeseries["import_kw"].min() >= -100.05


def test_it_curtails_what_the_battery_cannot_take():
    text = profile(load=np.full(len(HOUR), 0.3), sun=1.0 * NOON) + LOADS
    text += '[[pv]]\nbus = "b"\nkw = 900\nprofile = "sun"\ncurtailment_per_kwh = 0.1\n' + battery(100, 1000)
    noon = cosim.simulate(scenario(text, NO_LOSS, "import_limits_kw = [-100, 2000]")).timeseries[NOON]
    assert noon["import_kw"].to_numpy() == pytest.approx(-100, abs=1)
    assert noon["curtailed_kw"].to_numpy() == pytest.approx(900 - 300 - 100 - 100, abs=2)


def test_a_limit_out_of_its_reach_leaves_it_free_to_earn():
    text = profile(load=np.full(24, 1.0)) + LOADS + TEMPTING + "[costs.peak]\nweight = 0\n"
    text += "[plan]\nallocation = { b = [50, 200] }\n"
    run = cosim.plan(
        scenario(text, TWO_BUS, "voltage_limits_pu = [0.999, 1.05]"), changes={"loads": {"profile": "builtin:load"}}
    )
    assert run.summary.economics.without_foresight.share_of_ideal > 0.9


def test_an_inverter_without_cells_holds_a_voltage_with_its_vars():
    reactive_line = TWO_BUS.replace("r1=1 x1=0 r0=1 x0=0", "r1=4 x1=8 r0=4 x0=8")
    load = np.where(EVENING, np.linspace(1.2, 1.4, len(HOUR)), 0.5)
    text = profile(load=load) + LOADS + "[plan]\nkva = [0, 1500]\n[costs.capital]\nper_kwh = 2000\n"
    run = cosim.plan(scenario(text, reactive_line, "voltage_limits_pu = [0.95, 1.05]"), out="run")
    assert not run.summary.batteries[0].has_cells
    assert run["baseline"]["v_min_pu"] < 0.94
    assert run.summary.economics.without_foresight.keeps_limits
    assert cosim.simulate(run.folder / "operation.toml")["metrics"]["v_min_pu"] >= 0.95 - 1e-5


def test_it_is_ready_for_a_peak_that_comes_an_hour_later_than_ever():
    # 100 kW for 2 hours take 211 kWh of the window's 320.
    is_last_day = np.arange(len(HOUR)) >= len(HOUR) - 24
    load = np.where(np.isin(HOUR - is_last_day, [17, 18]), 0.9, 0.5)
    text = profile(load=load) + LOADS + "[costs.peak]\nweight = 0\n" + battery(250, 400)
    run = cosim.simulate(scenario(text, NO_LOSS, "import_limits_kw = [0, 800]"))
    assert run.timeseries["import_kw"].max() <= 800.05


def test_in_a_simulation_it_holds_the_limit_of_an_upgrade():
    text = profile(load=np.where(EVENING, 1.0, 0.5)) + LOADS + TEMPTING + battery(220, 900)
    text += "[costs]\npeak.weight = 0\nupgrade = { price = 1e6, import_limit_kw = 800 }\n"
    assert cosim.simulate(scenario(text, NO_LOSS)).timeseries["import_kw"].max() <= 800.05


def test_it_keeps_no_charge_for_a_voltage_that_its_vars_can_hold():
    # At the peak, 1,300 kW drop 5.2 % over 4 ohms. 150 kvar over 8 ohms would do, and so would 300 kW.
    reactive_line = TWO_BUS.replace("r1=1 x1=0 r0=1 x0=0", "r1=4 x1=8 r0=4 x0=8")
    text = profile(load=np.where(EVENING, 1.3, 0.9)) + LOADS + "[tariff]\nimport_per_kwh = 0.05\n"
    text += "period = [{ hours = [15, 21], import_per_kwh = 0.3 }]\n[costs.peak]\nweight = 0\n"
    text += "[plan]\nreactive = true\nallocation = { b = [400, 2400] }\n"
    run = cosim.plan(scenario(text, reactive_line, "voltage_limits_pu = [0.95, 1.05]"))
    unforeseen = run.summary.economics.without_foresight
    assert unforeseen.keeps_limits
    assert unforeseen.share_of_ideal > 0.7
