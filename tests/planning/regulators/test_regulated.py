"""Plans on a feeder whose taps move, with inverters and PV that give way. OpenDSS on its own checks them."""

import json
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.planning import effort
from cosim_adapters.errors import InputError
from support import TWO_BUS, cli, plain_opendss, profile, scenario, two_bus_voltage, write

RURAL = """
New Circuit.rural basekv=12.47 pu=1.03 bus1=sub mvasc3=200 mvasc1=180
New Linecode.wire nphases=3 r1=0.35 x1=0.45 r0=0.6 x0=1.3 c1=0 c0=0 units=km
New Line.a bus1=sub bus2=town linecode=wire length=14
New Transformer.reg buses=[town out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.0001
New RegControl.reg transformer=reg winding=2 vreg=123.5 band=2 ptratio=60
New Line.b bus1=out bus2=mid linecode=wire length=7
New Line.c bus1=mid bus2=end linecode=wire length=7
New Load.town bus1=town kv=12.47 kw=600 pf=0.97 vminpu=0.7 vmaxpu=1.3
New Load.end bus1=end kv=12.47 kw=1100 pf=0.97 vminpu=0.7 vmaxpu=1.3
Set voltagebases=[12.47]
CalcVoltageBases
"""
HOURS = np.arange(72)
LOAD = (0.5 + 0.5 * np.exp(-((HOURS % 24 - 19) ** 2) / 5) + 0.05 * np.sin(HOURS)).round(4)
SUN = (np.maximum(np.sin((HOURS % 24 - 6) * np.pi / 12), 0) * (0.8 + 0.1 * (HOURS // 24))).round(4)
LIMITS = "voltage_limits_pu = [0.95, 1.05]"
SUNNY = (
    '[tariff]\nimport_per_kwh = 0.06\n[costs.peak]\nper_kw_year = 0\n[[pv]]\nbus = "end"\nkw = 2000\nprofile = "sun"\n'
)


def rural(text, limits=LIMITS):
    return scenario(profile(load=LOAD, sun=SUN) + '[loads]\nprofile = "load"\n' + text, RURAL, limits)


def in_plain_opendss(*feeds):
    """The lowest and highest voltage and the tap at each hour, with kW + j kvar fed in at some buses."""
    made = (f"new generator.g{k} bus1={bus} kv=12.47 kw=0 vminpu=0.5 vmaxpu=1.5" for k, (bus, _) in enumerate(feeds))
    dss, rows = plain_opendss(write("plain.dss", RURAL), *made), []
    for hour in HOURS:
        for k, (_, kva) in enumerate(feeds):
            dss.Text.Command(f"edit generator.g{k} kw={kva[hour].real + 1e-9} kvar={kva[hour].imag}")
        dss.Solution.LoadMult(LOAD[hour])
        dss.Solution.Solve()
        dss.RegControls.First()
        rows.append((min(volts := dss.Circuit.AllBusMagPu()), max(volts), dss.RegControls.TapNumber()))
    return np.array(rows).T


def feeds_of(run):
    table = run.timeseries
    return [
        (b["bus"], (table[f"{b['name']}.p_kw"] + 1j * table[f"{b['name']}.q_kvar"]).to_numpy())
        for b in run["batteries"]
    ]


def test_a_far_site_wins_where_the_regulator_makes_room_for_it():
    run = cosim.plan(rural("[tariff]\nimport_per_kwh = 0.06\n[costs.peak]\nper_kw_year = 250\n"))
    lowest, highest, taps = in_plain_opendss(*feeds_of(run))
    assert run["batteries"][0]["bus"] in ("mid", "end")
    assert 0.95 - 1e-6 <= lowest.min() <= highest.max() <= 1.05 + 1e-6
    assert run["metrics"]["tap_operations"] == np.abs(np.diff(taps)).sum()
    assert run["baseline"]["tap_operations"] == np.abs(np.diff(in_plain_opendss()[2])).sum()


def test_an_inverter_without_cells_cures_an_overvoltage():
    run = cosim.plan(rural(SUNNY + "[plan]\nkva = [0, 2000]\n"), out="run")
    (battery,) = run["batteries"]
    assert in_plain_opendss(("end", 2000 * SUN))[1].max() > 1.06
    assert in_plain_opendss(("end", 2000 * SUN), *feeds_of(run))[1].max() <= 1.05 + 2e-6
    assert battery["kwh"] < 1 < 100 < battery["kva"] < 1000
    assert run["economics"]["investment"] == pytest.approx(200 * battery["kva"], rel=1e-4)
    assert "kVA without cells" in (run.folder / "report.html").read_text("utf-8")
    assert cosim.simulate("run/plan.toml")["objective"]["value"] == pytest.approx(run["objective"]["value"], rel=1e-7)


def test_a_cure_for_an_overvoltage_holds_with_the_loads_a_little_off():
    cosim.plan(
        rural(SUNNY + '[plan]\nkva = [0, 2000]\nbuses = ["end"]\n', "voltage_limits_pu = [0.9, 1.05]"), out="run"
    )
    for scale in (0.993, 0.998, 1.003, 1.007):
        assert cosim.simulate("run/plan.toml", changes={"loads": {"scale": scale}})["feasible"]


def test_the_inverter_that_holds_a_voltage_is_the_one_by_hand():
    # With 1 ohm of reactance alone, 1,000 kW and the load's 300 kvar: at 10 kV on both ends, Q = (V² − √(V⁴ − P²X²)) / X.
    feeder = TWO_BUS.replace("r1=1 x1=0 r0=1 x0=0", "r1=0 x1=1 r0=0 x0=1").replace("kvar=0", "kvar=300")
    tables = "[time]\nsteps = 2\n[tariff]\nimport_per_kwh = 0.1\n[plan]\nkva = [0, 900]\nkw = [0, 0]\nkwh = [0, 0]\n"
    run = cosim.plan(scenario(tables, feeder, "voltage_limits_pu = [0.999999, 1.05]"))
    assert run["feasible"]
    assert run["batteries"][0]["kva"] == pytest.approx(300 + (1e8 - np.sqrt(1e16 - 1e12)) / 1e3, abs=0.3)


@pytest.mark.parametrize(("price", "builds"), [(0.0, False), (5.0, True)])
def test_curtailment_is_weighed_against_the_inverter(price, builds):
    text = SUNNY.replace("= 0.06", "= 0.002") + f"curtailment_per_kwh = {price}\n[plan]\nkva = [0, 2000]\n"
    run = cosim.plan(rural(text, "voltage_limits_pu = [0.9, 1.05]"), out="run")
    fed_kw = 2000 * SUN - run.timeseries["curtailed_kw"].to_numpy()
    assert bool(run["batteries"]) == builds
    assert in_plain_opendss(("end", fed_kw), *feeds_of(run))[1].max() <= 1.05 + 2e-6
    assert run["baseline"]["curtailed_kwh"] > 1000
    assert (run["metrics"]["curtailed_kwh"] < 0.1 * run["baseline"]["curtailed_kwh"]) == builds
    again = cosim.simulate("run/plan.toml")["objective"]
    assert (again["value"], again["baseline"]) == pytest.approx(
        (run["objective"]["value"], run["objective"]["baseline"])
    )


def test_a_limit_that_curtailment_cannot_reach_does_not_stop_it_keeping_another():
    run = cosim.simulate(rural(SUNNY + "curtailment_per_kwh = 0"))
    assert [record["figure"] for record in run["violations"]] == ["v_min_pu"]
    assert in_plain_opendss(("end", 2000 * SUN - run.timeseries["curtailed_kw"].to_numpy()))[1].max() <= 1.05 + 2e-6


def test_pv_is_curtailed_to_an_export_limit_and_no_further():
    plants = "".join(
        f'[[pv]]\nbus = "b"\nkw = {kw}\nprofile = "sun"\ncurtailment_per_kwh = {price}\n'
        for kw, price in ((2000, 0.01), (1000, 0.5))
    )
    run = cosim.simulate(scenario(profile(sun=[0, 0.4, 0.7, 1]) + plants, limits="import_limits_kw = [-500, 2000]"))
    # 500 kW arrive over 1 ohm at 10 kV with a loss of 2.5 kW. The cheap plant gives way.
    expected = np.maximum(3000 * np.array([0, 0.4, 0.7, 1]) - 1000 - 502.5, 0)
    assert run.timeseries["curtailed_kw"].to_numpy() == pytest.approx(expected, abs=0.05)
    assert run["objective"]["terms"]["curtailment"] == pytest.approx(0.01 * expected.mean() * 8760, rel=1e-3)


@pytest.mark.parametrize("mode", ["voltvar", "voltwatt"])
def test_pv_follows_its_curves_as_opendss_own_invcontrol_does(mode):
    feeder = TWO_BUS.replace("r1=1 x1=0 r0=1 x0=0", "r1=5 x1=6 r0=5 x0=6").replace("kw=1000", "kw=100")
    key, curve = {"voltvar": ("volt_var", "vvc_curve1=var"), "voltwatt": ("volt_watt", "voltwatt_curve=watt")}[mode]
    run = cosim.simulate(
        scenario(f'[time]\nsteps = 1\n[[pv]]\nbus = "b"\nkw = 2000\nprofile = 0.85\n{key} = true\n', feeder)
    )
    dss = plain_opendss(
        "feeder.dss",
        "new pvsystem.pv bus1=b kv=10 kva=2000 pmpp=2000 irradiance=0.85 vmaxpu=1.5",
        "new xycurve.var npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]",
        "new xycurve.watt npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0 0]",
        f"new invcontrol.c mode={mode} {curve} refreactivepower=varmax deltaq_factor=0.2 deltap_factor=0.1",
        "~ varchangetolerance=1e-6 activepchangetolerance=1e-6 voltagechangetolerance=1e-7",
        "set maxcontroliter=2000",
        "solve",
    )
    kw, kvar = -np.array(dss.Circuit.TotalPower())
    assert 1.02 < run["metrics"]["v_max_pu"] == pytest.approx(max(dss.Circuit.AllBusMagPu()), abs=1e-5)
    assert (run.timeseries["import_kw"].iloc[0], run.timeseries["import_kvar"].iloc[0]) == pytest.approx(
        (kw, kvar), abs=0.3
    )
    assert run["verification"]["max_voltage_error_pu"] < 1e-6


def test_steep_curves_on_neighbouring_plants_settle_in_both_engines():
    plant = '[[pv]]\nbus = "{}"\nkw = 1500\nprofile = "sun"\nvolt_var = true\nvolt_watt = [[1.04, 1], [1.06, 0]]\n'
    run = cosim.simulate(rural("".join(map(plant.format, ("end", "end", "mid")))))
    assert run["metrics"]["v_max_pu"] < 1.06
    assert run["metrics"]["curtailed_kwh"] > 1000
    assert not run["warnings"]
    assert run["verification"]["max_voltage_error_pu"] < 1e-6


def test_a_price_on_tap_operations_buys_fewer_of_them():
    text = '[tariff]\nimport_per_kwh = 0.06\n[costs.peak]\nper_kw_year = 0\n[plan]\nbuses = ["end"]\nkva = [600, 600]\n'
    free, priced = (
        cosim.plan(rural(text + "allocation = {end = [1, 1]}\n" + more))
        for more in ("", "[costs.switching]\nper_tap = 5\n")
    )
    moves = np.abs(np.diff(in_plain_opendss(*feeds_of(priced))[2])).sum()
    assert priced["objective"]["terms"]["switching"] == pytest.approx(5 * moves * 8760 / 72)
    assert moves < 0.6 * free["metrics"]["tap_operations"]


def test_the_optimizer_agent_keeps_the_limits_with_live_taps():
    battery = (
        '[[battery]]\nbus = "end"\nkw = 100\nkwh = 200\nkva = 900\ncontroller = {kind = "optimal", reactive = true}\n'
    )
    run = cosim.simulate(rural(SUNNY + battery))
    assert in_plain_opendss(("end", 2000 * SUN), *feeds_of(run))[1].max() <= 1.05 + 2e-6


def test_hosting_capacity_is_the_first_size_that_fails_in_plain_opendss():
    battery = (
        '[[battery]]\nbus = "end"\nkw = 300\nkwh = 3000\n[hosting_capacity]\nbuses = ["mid", "end"]\nprofile = "sun"\n'
    )
    run = cosim.simulate(rural(battery))
    for row in run["hosting_capacity"]:
        sizes = iter(np.arange(200, 4000, 10.0))
        low = next(kw for kw in sizes if in_plain_opendss((row["bus"], kw * SUN))[1].max() > 1.05) - 5
        assert row["baseline_kw"] == pytest.approx(low, rel=0.02)
        assert row["baseline_limited_by"] == "v_max_pu"
        assert row["kw"] > low + 150


def test_a_battery_adds_its_power_to_the_hosting_capacity_by_hand():
    tables = (
        profile(sun=[0, 1, 0, 0])
        + '[[battery]]\nbus = "b"\nkw = 400\nkwh = 4000\n[hosting_capacity]\nprofile = "sun"\n'
    )
    limits = "voltage_limits_pu = [0.9, 1.02]\nloading_limit_pct = 200"
    printed = cli("simulate", scenario(tables, limits=limits), "--out", "run").stdout
    (row,) = json.loads(Path("run/result.json").read_text("utf-8"))["hosting_capacity"]
    assert two_bus_voltage(-2040) == pytest.approx(1.02)
    assert (row["baseline_kw"], row["kw"]) == pytest.approx((3040, 3440), rel=0.006)
    assert "The highest voltage at node b.1, 1 January 2026, 01:00" in " ".join(printed.split())


def test_the_shortlist_loses_nothing_against_trying_every_site(public, monkeypatch):
    changes = {"loads": {"profile": "builtin:load"}, "costs": {"capital": {"per_kwh": 100}}}
    savings = []
    for budget in (1e9, 2e6):
        monkeypatch.setitem(effort._EFFORTS, "normal", effort.Effort(node_flows=budget))
        run = cosim.plan(public("123"), changes=changes)
        savings.append((run["objective"]["baseline"] - run["objective"]["value"], run["search"]["sites_tried"]))
    assert savings[0][1] > 100 > 40 > savings[1][1]
    assert savings[1][0] == pytest.approx(savings[0][0], rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("volt_var = true\npower_factor = 0.9", "Leave one out"),
        ("volt_watt = [[1.0, 0], [1.1, 1]]", "must not rise"),
        ("volt_watt = [[1.0, 1], [1.1, -1]]", "below 0"),
        ("curtailed_kw = [1, 2]", "2 values for 72 steps"),
        ("[plan]\nkva = [0, 100]\nkw = [200, 300]", "upper bound of kva"),
        ('[hosting_capacity]\nbuses = ["twon"]', "Did you mean 'town'"),
    ],
)
def test_settings_that_cannot_work_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        cosim.plan(rural(SUNNY + text))
