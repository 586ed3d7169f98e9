"""Each element has its own limit. On these lines without losses, a rating of X A at 10 kV carries √3 × 10 × X kW."""

import numpy as np
import pytest

import cosim
from cosim.flow.batch import BatchEngine
from cosim_adapters.gauges import Gauging, Watch
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Detail, Injections
from support import VILLAGE, cli, compile_text, plain_opendss, profile, scaled, scenario

KW_PER_AMP = 3**0.5 * 10
WIRE = "r1=1e-3 x1=0 r0=1e-3 x0=0 c1=0 c0=0 length=1"
TOWN = f"""
New Circuit.town bus1=sub basekv=10 pu=1 r1=0 x1=1e-6 r0=0 x0=1e-6
New Line.trunk bus1=sub bus2=town {WIRE} normamps=600
New Line.spur bus1=town bus2=yard {WIRE} normamps=30
New Load.town bus1=town kv=10 kw=4000 kvar=0
New Load.yard bus1=yard kv=10 kw=100 kvar=0
Set VoltageBases=[10 0.4]
"""
# 30 kW on 15 kVA, which OpenDSS rates at 110 % of that.
SHOP = """
New Transformer.old buses=[town shop] kvs=[10 0.4] kvas=[15 15] xhl=0.1 %loadloss=0.1
New Load.shop bus1=shop kv=0.4 kw=30 kvar=0 status=fixed
"""
DAY = [0.5] * 17 + [1, 1] + [0.5] * 5
BILL = '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = 0.1\n[plan]\nwithout_foresight = false\n'
PEAK = "[costs]\npeak = { per_kw_month = 18 }\n"
NO_PEAK = "[costs]\npeak.weight = 0\n"


def study(feeder=TOWN, limits="", plan='buses = ["yard"]', costs=PEAK):
    return scenario(f"{profile(load=DAY)}{BILL}{plan}\n{costs}", feeder + "CalcVoltageBases", limits)


def elements(run):
    return {row["element"]: (row["status"], row["rule"]) for row in run["violated_elements"]}


def test_a_stated_rating_counts_by_default():
    run = cosim.plan(study())
    assert run["batteries"][0]["kw"] == pytest.approx(100 + 30 * KW_PER_AMP, rel=1e-3)
    assert (run["feasible"], elements(run)) == (True, {})
    assert "The plan takes Line.spur to its limit, at 100.0 %." in run["verdict"]


@pytest.mark.parametrize("limits", ["", "loading_limit_pct = 100"])
@pytest.mark.parametrize("search", ["", 'algorithm = "pso"\npopulation = 20\niterations = 40', 'engine = "opendss"'])
def test_an_old_overload_loosens_no_other_limit(limits, search):
    run = cosim.plan(study(TOWN + SHOP, limits, f'buses = ["yard"]\n{search}'), workers=1)
    assert sum(battery["kw"] for battery in run["batteries"]) <= 100.1 + 30 * KW_PER_AMP
    assert "pso" in search or run["batteries"][0]["kw"] > 99 + 30 * KW_PER_AMP
    assert elements(run) == {"Transformer.old": ("there already", "set aside" if limits else "no worse")}
    assert run["violated_elements"][0]["worst"] == pytest.approx(100 * 30 / 16.5, rel=0.005)
    assert (run["feasible"], run["meets_limits"]) == (not limits, True)


def test_all_limits_hold_is_said_only_if_they_do():
    printed = cli("plan", study(TOWN + SHOP, plan='buses = ["town", "yard"]'), "--out", "run").stdout
    assert "All limits hold" not in printed
    assert "1 is broken: 1 there already and no worse" in " ".join(printed.split())
    (other,) = cosim.Run.load("run")["search"]["runners_up"]
    assert (other["keeps_limits"], other["meets_limits"]) == (False, True)


def test_a_default_rating_is_only_a_warning():
    feeder = TOWN.replace(" normamps=30", "").replace("kw=4000", "kw=20000").replace("normamps=600", "normamps=2000")
    run = cosim.plan(study(feeder))
    assert run["batteries"][0]["kw"] > 100 + 400 * KW_PER_AMP
    assert (run["feasible"], elements(run)) == (True, {"Line.spur": ("new", "warn")})
    assert any("default rating" in warning and "Line.spur" in warning for warning in run["warnings"])


@pytest.mark.parametrize(
    ("device", "amps"),
    [
        ("Fuse.f ratedcurrent=10", 10),
        ("Recloser.r phasetrip=20", 20),
        ("Relay.r phasecurve=very_inv phasetrip=20", 22),  # its curve starts at 1.1
        ("Recloser.r phasetrip=200 phaseinst=15", 15),
    ],
)
def test_no_protective_device_opens(device, amps):
    run = cosim.plan(study(f"{TOWN}New {device} monitoredobj=line.spur\n"))
    assert run["batteries"][0]["kw"] == pytest.approx(100 + amps * KW_PER_AMP, rel=1e-3)
    assert not [warning for warning in run["warnings"] if "opened" in warning]


def test_a_battery_on_one_phase_stays_below_a_ground_trip():
    feeder = f"{TOWN}New Recloser.r monitoredobj=line.trunk phasetrip=900 groundfast=a groundtrip=12\n"
    run = cosim.plan(study(feeder, plan='buses = ["town"]\nphases = [2]'))
    assert run["batteries"][0]["kw"] == pytest.approx(12 * KW_PER_AMP / 3, rel=1e-3)


def test_a_fuse_that_a_given_battery_blows_makes_the_run_infeasible():
    battery = '[[battery]]\nbus = "yard"\nkw = 500\nkwh = 50000\ncontroller = { kind = "schedule", p_kw = [500] }\n'
    feeder = f"{TOWN}New Fuse.f monitoredobj=line.spur ratedcurrent=10\nCalcVoltageBases"
    run = cosim.simulate(scenario(battery + "[time]\nsteps = 1", feeder))
    assert not run["feasible"]
    assert ("Fuse.f", "opened", "new") in [(e["element"], e["figure"], e["status"]) for e in run["violated_elements"]]


def test_what_no_site_reaches_is_set_aside_and_the_rest_is_met():
    feeder = TOWN.replace("kw=100 ", "kw=700 ") + SHOP
    run = cosim.plan(study(feeder, "loading_limit_pct = 100", plan="", costs=NO_PEAK))
    (battery,) = run["batteries"]
    assert (battery["bus"], battery["kw"]) == ("yard", pytest.approx(700 - 30 * KW_PER_AMP, rel=1e-3))
    assert elements(run) == {"Transformer.old": ("there already", "set aside"), "Line.spur": ("cured", "meet")}
    assert "Transformer.old" in run["verdict"][0]


def test_a_violation_that_seems_within_reach_buys_no_battery_that_leaves_it():
    # The house needs 0.04 pu at all hours, and a battery that gives it for some must take it back in the others.
    weak = TOWN.replace(f"town {WIRE}", "town r1=1 x1=0 r0=1 x0=0 c1=0 c0=0 length=1")
    house = "New Transformer.t buses=[town house] kvs=[10 0.4] kvas=[50 50] taps=[1 0.93] xhl=0.1 %loadloss=0.1\n"
    run = cosim.plan(study(weak + house, "voltage_limits_pu = [0.93, 1.05]", "kw = [0, 9000]", NO_PEAK))
    assert not run["batteries"]
    assert set(elements(run).values()) == {("there already", "set aside")}


def test_each_node_is_held_to_its_own_lowest_voltage():
    # Charging at the yard's end may not take it below 0.95 pu, although another lateral is at 0.9 all day.
    line = "r1={0} x1=0 r0={0} x0=0 c1=0 c0=0 length=1"
    feeder = f"""
    New Circuit.c bus1=sub basekv=10 pu=1 r1=0 x1=1e-6 r0=0 x0=1e-6
    New Line.low bus1=sub bus2=low {line.format(9)}
    New Line.yard bus1=sub bus2=yard {line.format(10)}
    New Load.low bus1=low kv=10 kw=1000 kvar=0 vminpu=0.5
    Set VoltageBases=[10]
    CalcVoltageBases"""
    text = profile(price=[0] + [1] * 23) + '[tariff]\nimport_per_kwh = "price"\n[costs]\npeak.weight = 0\n'
    run = cosim.plan(scenario(text + '[plan]\nbuses = ["yard"]\nkw = [0, 3000]', feeder))
    assert run.timeseries["b1.p_kw"].min() == pytest.approx(-0.95 * 0.05 * 1e5 / 10, rel=1e-3)
    assert set(elements(run)) == {"node low.1", "node low.2", "node low.3"}


def test_the_closest_plan_breaks_no_step_that_held():
    # 500 kW leave both peak hours over the limit, and there is room to recharge below it.
    run = cosim.plan(
        study(limits="import_limits_kw = [0, 2200]", plan='buses = ["town"]\nkw = [0, 500]', costs=NO_PEAK)
    )
    assert (run["violations"][0]["steps"], run["violations"][0]["worst"]) == (2, pytest.approx(3600, abs=3))
    assert not run["meets_limits"]


def test_exempt_elements_have_no_limit():
    run = cosim.plan(study(limits='exempt = ["Line.sp*"]'))
    assert run["batteries"][0]["kw"] > 1500
    assert (run["feasible"], elements(run)) == (True, {"Line.spur": ("new", "exempt")})


def test_a_level_has_limits_and_a_nominal_voltage_of_its_own():
    feeder = (TOWN + SHOP).replace("[10 0.4]", "[10 0.433]").replace("kv=0.4 ", "kv=0.433 ")
    level = "level = [{ kv = 0.433, nominal_kv = 0.4, voltage_limits_pu = [0.94, 1.1], loading_limit_pct = 200 }]"
    run = cosim.simulate(study(feeder, level), out="run")
    assert run["metrics"]["v_max_pu"] == pytest.approx(433 / 400 * (1 - 0.001), abs=2e-4)
    assert (run["feasible"], elements(run)) == (True, {})
    assert cosim.simulate(run.folder / "scenario.toml", out="again")["metrics"] == run["metrics"]


@pytest.mark.parametrize(
    ("limits", "plan", "words"),
    [
        ('exempt = ["line.spurr"]', "", "feeder.exempt: 'line.spurr'.*Did you mean 'line.spur'"),
        ("level = [{ kv = 0.23 }]", "", r"level\[1\].kv = 0.23.*between phases: 0.4, 10"),
        ("level = [{ kv = 0.4, nominal_kv = 0.23 }]", "", "nominal_kv = 0.23.*between phases"),
        ("", "levels_kv = [20]", "plan.levels_kv = 20.*0.4, 10"),
    ],
)
def test_wrong_names_and_levels_are_refused(limits, plan, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.check(study(TOWN + SHOP, limits, plan))


def test_hosting_capacity_stops_at_a_healthy_elements_limit():
    text = profile(sun=[0, 1]) + '[hosting_capacity]\nbuses = ["yard"]\nprofile = "sun"\n'
    (row,) = cosim.simulate(scenario(text, TOWN + SHOP + "CalcVoltageBases"))["hosting_capacity"]
    assert (row["kw"], row["where"]) == (pytest.approx(100 + 30 * KW_PER_AMP, rel=0.006), "Line.spur")


@pytest.mark.parametrize("count", [None, 2])
def test_an_environments_penalty_counts_each_element(count):
    battery = '[[battery]]\nbus = "yard"\nkw = 800\nkwh = 8000\n[time]\nsteps = 2\n'
    path = scenario(battery, TOWN + SHOP + "CalcVoltageBases", "loading_limit_pct = 100")
    env = cosim.make_env(path, num_envs=count, limit_penalty=1)
    env.reset(seed=1)
    idle, full = (env.step(np.full((count or 1, 1), share))[4]["penalty"] for share in (0, 1))
    assert np.all(idle == 0)
    assert full == pytest.approx((700 / (30 * KW_PER_AMP) - 1) / 10 * 8760 / 2, rel=1e-3)


def test_both_engines_read_every_gauge_as_plain_opendss_does():
    text = VILLAGE + "New Recloser.r monitoredobj=line.middle monitoredterm=2 phasetrip=500 groundfast=a groundtrip=80"
    model = compile_text(text)
    network, demand, history = model.network, scaled(model.network, [1.0, 0.4]), History()
    count = len(network.phase_nodes) + len(network.grid.ammeters)
    bounds = np.random.default_rng(1).uniform(0, 60, (2, count))
    gauging = Gauging((Watch(np.arange(count), 1, bounds, np.full(count, 0.5)),), np.array([0, 1]))
    nothing = Injections.single([], np.zeros((0, 2)))
    theirs = OpenDSSEngine(model, demand).solve(nothing, Detail.GAUGES, gauging, history)
    ours = BatchEngine(network, demand, history).solve(nothing, Detail.GAUGES, gauging)
    beyond = np.abs(theirs.gauges[0]) - bounds
    for flow in (theirs, ours):
        np.testing.assert_allclose(flow.gauges, theirs.gauges, atol=1e-4)
        np.testing.assert_allclose(flow.worst_excess[0, :, 0], beyond.max(axis=1), atol=1e-4)
        np.testing.assert_allclose(flow.summed_excess[0, :, 0], beyond.clip(0).sum(axis=1) / 2, atol=1e-3)
    dss = plain_opendss("feeder.dss", "solve")
    dss.Circuit.SetActiveElement("line.middle")
    amps = np.array(dss.CktElement.Currents()).view(complex)[3:]
    assert np.abs(ours.gauges[0, 0, -4:]) == pytest.approx([*np.abs(amps) / 5, abs(amps.sum()) / 0.8], rel=1e-5)
