import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.scenario.schema.batteries import Ageing, Battery
from cosim.storage.ageing import age
from cosim.storage.battery import BatteryModel
from cosim.storage.inverter import Power, limit
from support import ROOT, TWO_BUS, VILLAGE, cli, plain_opendss, profile, scenario, two_bus_voltage, write

BIG = 'bus = "b"\nkw = 500\nkwh = 1e5\nround_trip_efficiency = 1\n'
UNBALANCED = f'Redirect "{ROOT / "feeders/ieee33-unbalanced.dss"}"\n'


def run(controller, load=(1, 1), battery=BIG, more="", feeder=TWO_BUS, **series):
    tables = profile(load=load, **series) + '[loads]\nprofile = "load"\n'
    return cosim.simulate(scenario(f"{tables}[[battery]]\n{battery}controller = {controller}\n{more}", feeder))


def column(result, name):
    return result.timeseries[name].tolist()


def test_peak_shaving_with_a_lower_limit_for_recharging():
    result = run('{kind = "peak_shaving", limit_kw = 800, charge_below_kw = 600}', [0.3, 0.7, 1])
    assert column(result, "import_kw") == pytest.approx([600, 700 / two_bus_voltage(700), 800], abs=0.01)


def test_many_peak_shavers_hold_the_limit_together_to_a_tenth_of_a_percent():
    batteries = "".join(
        f'[[battery]]\nbus = "{bus}"\nkw = 250\nkwh = 2500\ncontroller = {{kind = "peak_shaving", limit_kw = 3200}}\n'
        for bus in (6, 14, 18, 25, 32)
    )
    result = cosim.simulate(
        scenario(f'[time]\nstep_minutes = 15\n[loads]\nprofile = "builtin:load"\n{batteries}', UNBALANCED)
    )
    assert result["metrics"]["peak_import_kw"] == pytest.approx(3200, rel=1e-3)
    assert not any(battery["unsettled_steps"] for battery in result["batteries"])


def test_peak_shaving_on_a_line():
    result = run(
        '{kind = "peak_shaving", limit_kw = 1000, line = "far"}', battery=BIG.replace('"b"', '"farm"'), feeder=VILLAGE
    )
    assert 340 < column(result, "b1.p_kw")[0] < 380  # the farm takes 1,350 kW


SUNNY = "[[pv]]\nbus = 'b'\nkw = 1000\nprofile = 'sun'\n"


@pytest.mark.parametrize(
    ("controller", "expected"),
    [
        ('{kind = "self_consumption"}', [0, 0, 0]),
        ('{kind = "self_consumption", export_limit_kw = 200}', [0, -100, -200]),
        ('{kind = "export_limit", limit_kw = 200}', [-200, -200, -200]),
    ],
)
def test_self_consumption_and_export_limit(controller, expected):
    result = run(controller, [0.2] * 3, more=SUNNY, sun=[0, 0.3, 0.6])
    assert column(result, "import_kw") == pytest.approx(expected, abs=0.2)


def test_time_of_use_finds_the_tariffs_cheap_and_dear_hours():
    assert column(run('"time_of_use"', [1] * 30), "b1.p_kw") == [-500] * 7 + [0] * 10 + [500] * 4 + [0] * 2 + [-500] * 7
    assert column(run('"time_of_use"', more="[tariff]\nimport_per_kwh = 1"), "b1.p_kw") == [0, 0]


def test_pv_smoothing_gives_the_moving_average():
    sun = [0.2, 0.8, 0.2, 0.5]
    result = run('{kind = "pv_smoothing", window_minutes = 120}', [1] * 4, more=SUNNY, sun=sun)
    assert (result.timeseries["b1.p_kw"] + 1000 * np.array(sun)).tolist() == pytest.approx([200, 500, 500, 350])


@pytest.mark.parametrize(("priority", "expected"), [("active", (480, 140)), ("reactive", (400, 300))])
def test_p_and_q_controllers_combine_within_the_kva(priority, expected):
    chain = '[{kind = "schedule", p_kw = [480, 480]}, {kind = "volt_var", curve = [[0.5, 0.6], [1.5, 0.6]]}]'
    result = run(chain, battery=f'{BIG}priority = "{priority}"\n')
    assert result.timeseries[["b1.p_kw", "b1.q_kvar"]].iloc[0].tolist() == pytest.approx(expected, abs=0.01)
    assert column(result, "b1.clipped") == [1, 1]


def test_a_fixed_power_factor_holds_at_the_kva_limit_too():
    result = run('[{kind = "schedule", p_kw = [-200, 500]}, {kind = "power_factor", power_factor = 0.8}]')
    assert result.timeseries[["b1.p_kw", "b1.q_kvar"]].to_numpy().ravel() == pytest.approx([-200, -150, 400, 300])


def test_volt_watt_lands_on_its_curve():
    result = run('"volt_watt"', [0, 0], feeder=TWO_BUS.replace("pu=1 ", "pu=1.07 "))
    assert column(result, "b1.p_kw")[0] == pytest.approx(500 * (1.10 - result["metrics"]["v_max_pu"]) / 0.04, abs=0.02)


@pytest.mark.parametrize("load", [0.5, 1.0])
def test_volt_var_lands_on_its_curve_and_agrees_with_invcontrol(load):
    dss = plain_opendss(
        ROOT / "feeders/ieee33-unbalanced.dss",
        f"set loadmult={load}",
        "new pvsystem.inverter bus1=18 kv=12.66 kva=1500 pmpp=1500 irradiance=0 %cutin=0 %cutout=0 vminpu=0.5",
        "new xycurve.ieee npts=6 xarray=(0.5 0.92 0.98 1.02 1.08 1.5) yarray=(0.44 0.44 0 0 -0.44 -0.44)",
        "new invcontrol.c mode=voltvar vvc_curve1=ieee refreactivepower=varmax deltaq_factor=0.2 varchangetolerance=1e-5 voltagechangetolerance=1e-6",
        "solve",
    )
    dss.Circuit.SetActiveBus("18")
    voltage = np.mean(dss.Bus.puVmagAngle()[::2])
    result = run('"volt_var"', [load], 'bus = "18"\nkw = 1500\nkwh = 1000\n', feeder=UNBALANCED)
    assert column(result, "v_min_pu")[0] == pytest.approx(min(dss.Circuit.AllBusMagPu()), abs=1e-4)
    assert column(result, "b1.q_kvar")[0] == pytest.approx(1500 * 0.44 * (0.98 - voltage) / 0.06, rel=2e-3)


def test_a_schedule_matches_opendss_own_storage():
    p_kw = [-400, -200, 0, 300, 500, -100]
    dss = plain_opendss(
        ROOT / "feeders/ieee33-unbalanced.dss",
        f"new loadshape.s npts=6 interval=1 mult=({' '.join(str(p / 500) for p in p_kw)})",
        "new storage.s bus1=18 kv=12.66 kwrated=500 kva=500 kwhrated=2000 %stored=50 %reserve=10 %effcharge=93 %effdischarge=96 "
        "%idlingkw=0 vminpu=0.5 dispmode=follow daily=s",
        "set mode=daily stepsize=1h number=1",
    )
    expected = []
    for _ in p_kw:
        dss.Solution.Solve()
        dss.Storages.Name("s")
        expected.append([min(dss.Circuit.AllBusMagPu()), dss.Storages.puSOC()])
    battery = 'bus = "18"\nkw = 500\nkwh = 2000\ncharge_efficiency = 0.93\ndischarge_efficiency = 0.96\n'
    result = run(f'{{kind = "schedule", p_kw = {p_kw}}}', [1] * 6, battery, feeder=UNBALANCED)
    np.testing.assert_allclose(result.timeseries[["v_min_pu", "b1.soc"]], expected, atol=1e-6)


def test_phase_balancing_cancels_a_one_phase_load():
    feeder = TWO_BUS.replace("bus1=b kv=10 kw=1000 kvar=0", "bus1=b.2 phases=1 kv=5.7735 kw=150 kvar=30")
    result = run('"phase_balancing"', feeder=feeder)
    row = result.timeseries.iloc[0]
    assert [row[f"b1.p_{phase}_kw"] for phase in "abc"] == pytest.approx([-50, 100, -50], abs=0.01)
    assert row["b1.q_b_kvar"] == pytest.approx(20, abs=0.01)
    assert result["metrics"]["unbalance_max_pct"] < 1e-3 * result["baseline"]["unbalance_max_pct"]
    assert result["verification"]["objective_relative_error"] < 1e-6


@given(
    st.lists(st.floats(-300, 300), min_size=6, max_size=6), st.floats(0.1, 0.9), st.sampled_from(["active", "reactive"])
)
def test_no_leg_of_the_inverter_exceeds_its_share(values, soc, priority):
    model = BatteryModel(Battery(bus="1", kw=240, kva=300, kwh=100, soc_initial=soc, priority=priority), 1)
    power = limit(model, Power.of_phases(tuple(values[:3]), tuple(values[3:])))
    p_kw, q_kvar = np.array(power.by_phase(3))
    assert np.abs(p_kw).max() <= 80 + 1e-6
    assert np.hypot(p_kw, q_kvar).max() <= 100 + 1e-6
    assert 0.1 - 1e-9 <= model.soc_after(power.p_kw) <= 0.9 + 1e-9


def test_a_delay_makes_the_controller_act_on_the_step_before():
    result = run('{kind = "peak_shaving", limit_kw = 800}', [1, 1, 0.9, 0.9], BIG + "measurement_delay_steps = 1\n")
    imports = column(result, "import_kw")
    assert imports[0] == pytest.approx(1000 / two_bus_voltage(1000))
    assert column(result, "b1.p_kw")[:2] == pytest.approx([0, imports[0] - 800])
    assert imports[2] < 705


OWN = """
from cosim import Controller, SetPoint
SEEN = []

class Spy(Controller):
    buses, lines = ["a"], ["ab"]
    def __init__(self, kw):
        self.kw = kw
    def control(self, seen):
        return SetPoint([self.kw, 0, 0], 30)
    def finish_step(self, seen):
        SEEN.append((seen, seen.forecast("load_kw", 2).tolist(), seen.forecast("wet").tolist()))

class Relay(Controller):
    def control(self, seen):
        return 400 if seen.import_kw > 800 else 0

class Fails(Controller):
    def __init__(self, answer):
        self.answer = answer
    def control(self, seen):
        return eval(self.answer) if seen.step == 2 else 100
"""


def test_what_a_users_controller_sees():
    from cosim.scenario.plugins.loading import load_plugin

    write("own.py", OWN)
    result = run('{class = "own:Spy", parameters = {kw = 90}, profiles = ["wet"]}', [0.5, 1], wet=[7, 8])
    (first, load, wet), (second, *_) = load_plugin("own.py:SEEN")
    assert (first.step, second.step, second.time.hour, first.price, load, wet) == (0, 1, 1, 0.08, [500, 1000], [7, 8])
    assert (first.soc, second.soc) == (0.5, pytest.approx(0.5 - 90 / 1e5))
    assert first.phase_p_kw == pytest.approx((90, 0, 0))
    assert first.voltages_pu == pytest.approx(two_bus_voltage([500 - 270, 500, 500]), abs=1e-6)
    assert first.buses["a"] == pytest.approx((1, 1, 1))
    assert first.lines["ab"].p_kw == pytest.approx(column(result, "import_kw")[0])
    assert first.feeder.phase_q_kvar == pytest.approx((-10,) * 3, abs=1e-3)


def test_a_loop_that_does_not_settle_is_reported():
    write("own.py", OWN)
    result = run('"own.py:Relay"')
    assert result["batteries"][0]["unsettled_steps"] == 2
    assert any("did not settle in 2 of 2 steps" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("float('nan')", "NaN"),
        ("SetPoint([1, 2])", "2 values, but the battery has 3 phases"),
        ("(1, 2)", "must return a SetPoint"),
        ("seen.buses['b']", "b is not measured"),
    ],
)
def test_a_failing_controller_is_named_and_the_steps_so_far_are_kept(answer, message):
    write("own.py", OWN)
    path = scenario(f'[[battery]]\n{BIG}controller = {{class = "own.py:Fails", parameters = {{answer = "{answer}"}}}}')
    result = cli("simulate", path, "--out", "out")
    assert result.exit_code == 1
    for part in ("own.py:Fails of battery b1", "02:00:00 (step 3)", message, "2 steps that were done are in out"):
        assert part in result.stderr
    assert pd.read_csv("out/timeseries.csv")["b1.p_kw"].tolist() == pytest.approx([100, 100])


def test_mistakes_in_naming_a_controller():
    write("own.py", OWN)
    for controller, message in [
        ('{class = "own.py:Spy", kw = 3}', r"Your own keys go in parameters"),
        ('{class = "own.py:Spy", parameters = {kww = 3}}', "Did you mean 'kw'"),
        ('"own.py:SEEN"', "is not a controller"),
        ('["volt_var", "optimal"]', "can only come first"),
        ('{kind = "peak_shaving", limit_kw = 1, line = "ba"}', "no line 'ba'"),
    ]:
        with pytest.raises(cosim.InputError, match=message):
            run(controller)


def test_controllers_side_by_side_between_no_battery_and_the_optimum():
    result = cosim.simulate(ROOT / "examples/controllers.toml")
    table = result.tables["controllers"].set_index("controller")
    assert table.index.tolist() == [
        "no battery",
        "as given",
        "peak",
        "tariff",
        "tariff_and_vars",
        "receding",
        "perfect foresight",
    ]
    assert table["objective"].iloc[:2].tolist() == pytest.approx(
        [result["objective"]["baseline"], result["objective"]["value"]]
    )
    assert table["saving"].idxmax() == "perfect foresight"
    assert table.loc["no battery", "saving"] == 0


def test_sizing_for_a_peak_shaver_and_tuning_its_limit():
    # As for an ideal schedule, the best is 200 kW and 200 kWh with the peak at 800 kW, at a cost of 90,000.
    tables = profile(load=[0.2] * 5 + [0.8, 1, 0.8] + [0.2] * 4) + '[loads]\nprofile = "load"\n'
    costs = "[objective]\ndefault_costs = false\n[costs]\npeak.per_kw_year = 100\nannual = {per_kw_year = 10, per_kwh_year = 40}\n"
    plan = '[plan]\nkwh = [0, 1000]\nsoc_limits = [0, 1]\nround_trip_efficiency = 1\ncontroller = {kind = "peak_shaving", limit_kw = 900}\n'
    feeder = TWO_BUS.replace("r1=1 ", "r1=1e-4 ").replace("r0=1 ", "r0=1e-4 ")
    fixed = cosim.plan(scenario(tables + costs + plan, feeder))
    assert fixed["objective"]["value"] == pytest.approx(90_000 + 100 * 50, rel=3e-3)
    assert fixed["batteries"][0]["controller"][0]["kind"] == "peak_shaving"
    tuned = cosim.plan(scenario(tables + costs + plan + "tune.limit_kw = [600, 1000]", feeder), out="out")
    assert tuned["objective"]["value"] == pytest.approx(90_000, rel=0.01)
    assert cosim.simulate("out/plan.toml")["objective"]["value"] == pytest.approx(tuned["objective"]["value"])
    swarm = cosim.plan(scenario(tables + costs + plan + "population = 6\niterations = 8", feeder), algorithm="gwo")
    assert 95_000 <= swarm["objective"]["value"] < 99_000


def test_ageing_by_hand():
    # ASTM E1049's own example, scaled. As a history that repeats, it has one cycle each of 3, 4, 7 and 9.
    soc = 0.5 + np.array([-2, 1, -3, 5, -1, 3, -4, 4, -2]) / 10
    found = age(soc, 876, Ageing(cycles=100, at_depth=1, depth_exponent=2, calendar_years=10))
    worn = (0.09 + 0.16 + 0.49 + 0.81) / 100
    assert found.capacity_loss_pct == pytest.approx(20 * (worn + 0.01))
    assert found.lifetime_years == pytest.approx(0.1 / (worn + 0.01))
    assert age(np.array([0.9, 0.1]), 1, Ageing()).equivalent_full_cycles == pytest.approx(0.4)


def test_an_outage_and_what_the_battery_carries():
    outage = '[[outage]]\nline = "far"\nstart = 2026-01-01T01:00:00\nhours = 3\n[[pv]]\nbus = "farm"\nkw = 100\nprofile = 1\n'
    battery = 'bus = "farm"\nkw = 1000\nkwh = 3500\nround_trip_efficiency = 1\n'
    result = run('{kind = "schedule", p_kw = [0, 0, 0, 0, -50]}', [1, 1, 0.2, 1, 1], battery, outage, VILLAGE)
    # The farm takes 1,350 kW. The battery is short of power first, and then of energy.
    assert column(result, "b1.p_kw") == pytest.approx([0, 1000, 270, 130, -50])
    assert column(result, "unserved_kw") == pytest.approx([0, 350, 0, 1220, 0])
    assert (result["outages"][0]["carried_kwh"], result["baseline"]["unserved_kwh"]) == pytest.approx((1400, 2970))
    assert result["metrics"]["v_min_pu"] > 0.9
    assert column(result, "import_kw")[0] - column(result, "import_kw")[1] > 1250
    assert column(result, "import_kw")[4] == pytest.approx(column(result, "import_kw")[0] + 50, rel=0.02)
    assert result["verification"]["max_voltage_error_pu"] < 1e-6
