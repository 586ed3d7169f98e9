"""Each winding's rating, and the ratings and relays that OpenDSS keeps apart. Loadings are by hand, without losses."""

import numpy as np
import pytest

import cosim
from cosim.flow.balanced import OnePhase
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Detail, Injections
from cosim_adapters.sensitivity import gauge_weights
from support import compile_text, in_both_engines, profile, scaled, scenario

SOURCE = "New Circuit.c bus1=a basekv=11 r1=0 x1=1e-4 r0=0 x0=1e-4\n"
BASES = "\nSet VoltageBases=[11 6.6 3.3 0.4]\nCalcVoltageBases\n"
TWO = "New Transformer.t xhl=0.01 %rs=[0.001 0.001] buses=[a b] kvs=[11 0.4]"
IDEAL = "windings=3 xhl=0.01 xht=0.01 xlt=0.01 %rs=[0.001 0.001 0.001]"
THREE = f"New Transformer.t {IDEAL} buses=[a c b] kvs=[11 3.3 0.4] conns=[delta wye wye]"
SERVICE = f"New Transformer.t phases=1 {IDEAL} buses=[a.1 b.1.0 b.0.2] kvs=[6.351 0.12 0.12]"
AUTO = "New AutoTrans.t windings=3 xhx=0.01 xht=0.01 xxt=0.01 buses=[a c b] kvs=[11 6.6 0.4] conns=[s w d]"
AUTO += "".join(f" wdg={winding} %r=0.001" for winding in (1, 2, 3))
LINE = "New Line.l bus1=a bus2=b r1=1e-3 x1=0 r0=1e-3 x0=0 c1=0 c0=0"


def load(bus, kv, kw, more=""):
    return f"\nNew Load.{bus.replace('.', '_')} bus1={bus} kv={kv} kw={kw} kvar=0 {more}"


@pytest.mark.parametrize(
    ("feeder", "kw", "kva", "ammeters"),
    [
        (f"{THREE} kvas=[3000 3000 300]" + load("b", 0.4, 600), 600, 300, 9),
        (f"{THREE} kvas=[500 500 500]" + load("b", 0.4, 600) + load("c", 3.3, -400), 600, 500, 9),
        (f"{TWO} kvas=[300 100]" + load("b", 0.4, 150), 150, 100, 6),
        (f"{TWO} kvas=[300 300]" + load("b", 0.4, 150), 150, 300, 3),
        (f"{TWO} kvas=[300 300] conns=[delta wye]" + load("b.1", 0.231, 150, "phases=1"), 150, 100, 6),
        (f"{SERVICE} kvas=[50 25 25]" + load("b.2", 0.12, 40, "phases=1"), 40, 25, 3),
        (f"{SERVICE} kvas=[50 50 50]" + load("b.2", 0.12, 40, "phases=1"), 40, 50, 1),
        (f"{AUTO} kvas=[300 300 50]" + load("b", 0.4, 100, "conn=delta"), 100, 50, 9),
        (f"{AUTO} kvas=[300 200 50]" + load("c", 6.6, 400), 400, 200, 9),
        ("New AutoTrans.t buses=[a c] kvs=[11 6.6] kvas=[300 300] xhx=0.01" + load("c", 6.6, 100), 100, 300, 3),
    ],
)
def test_each_winding_is_held_to_its_own_kva(feeder, kw, kva, ammeters):
    expected = pytest.approx(100 * kw / (1.1 * kva), rel=3e-3)
    model = compile_text(SOURCE + feeder + BASES)
    network, demand = model.network, scaled(model.network, [1.0])
    assert len(network.grid.ammeters) == ammeters
    for flow in in_both_engines(model, demand):
        assert flow.loading_max_pct[0, 0] == expected
    flow = OpenDSSEngine(model, demand).solve(Injections.single([], np.zeros((0, 1))), Detail.GAUGES | Detail.NODES)
    weights = gauge_weights(network, np.arange(flow.gauges.shape[-1]))
    volts = flow.node_voltage_pu[0, 0] * network.base_volts
    np.testing.assert_allclose(weights @ volts, flow.gauges[0, 0], atol=1e-3)


def test_one_phase_stands_for_three_on_every_winding():
    network = compile_text(f"{SOURCE}{THREE} kvas=[3000 3000 300]{load('b', 0.4, 600)}{BASES}").network
    one_phase = OnePhase(network, History()).network.grid
    assert [a.amps for a in one_phase.ammeters] == pytest.approx([3 * a.amps for a in network.grid.ammeters[::3]])


def test_records_have_the_worst_winding():
    feeder = f"{SOURCE}{THREE} kvas=[3000 3000 300]{load('b', 0.4, 660)}{BASES}"
    run = cosim.simulate(scenario('[time]\nsteps = 1\n[record]\nlines = ["transformer.t"]', feeder))
    assert run.tables["line_flows"].filter(like="loading").to_numpy() == pytest.approx(200, rel=1e-3)
    assert run["violated_elements"][0]["worst"] == pytest.approx(200, rel=1e-3)


def test_a_plan_keeps_a_small_winding():
    feeder = f"{SOURCE}{THREE} kvas=[3000 3000 300]{load('c', 3.3, 2500)}{BASES}"
    study = profile(load=[0.5] * 17 + [1, 1] + [0.5] * 5) + '[loads]\nprofile = "load"\n'
    study += '[plan]\nbuses = ["b"]\nwithout_foresight = false\n[costs]\npeak = { per_kw_month = 40 }'
    assert cosim.plan(scenario(study, feeder))["batteries"][0]["kw"] == pytest.approx(330, rel=5e-3)


@pytest.mark.parametrize(
    ("feeder", "name", "amps"),
    [
        (f"{LINE} emergamps=20", "line.l", 20),
        (f"{LINE} seasons=2 ratings=[30 20]", "line.l", 20),
        ("New Linecode.c emergamps=20\nNew Line.l bus1=a bus2=b linecode=c length=0.01", "line.l", 20),
        ("New Linecode.c ratings=[20]\nNew Line.l bus1=a bus2=b linecode=c length=0.01", "line.l", 20),
        ("New Reactor.r bus1=a bus2=b x=0.01 emergamps=20", "reactor.r", 20),
        (f"{TWO} kvs=[11 11] emerghkva=200", "transformer.t", 200 / 11 / 3**0.5),
        (f"{TWO} kvs=[11 11] ratings=[200]", "transformer.t", 200 / 11 / 3**0.5),
    ],
)
def test_another_rating_stands_in_for_a_missing_normal_one(feeder, name, amps):
    path = scenario("[time]\nsteps = 1", SOURCE + feeder + load("b", 11, 500) + BASES)
    run = cosim.simulate(path)
    (element,) = run["violated_elements"]
    assert (element["worst"], element["rule"]) == (pytest.approx(100 * 500 / 11 / 3**0.5 / amps, rel=1e-3), "no worse")
    assert cosim.check(path)["warnings"][0].startswith(f"{name} has no normal rating")


@pytest.mark.parametrize(
    ("feeder", "said"),
    [
        (f"{LINE} normamps=100 seasons=2 ratings=[100 70]", "line.l has an emergency or seasonal rating of 70 A"),
        (f"{LINE}\nNew Wiredata.w gmrac=0.01 radius=0.02 rac=0.1 ratings=[30]", "wiredata.w has an emergency or"),
        (f"{LINE}\nNew Relay.r monitoredobj=line.l type=reversepower", "not relay.r (type reversepower)"),
        (f"{LINE}\nNew Relay.r monitoredobj=line.l type=voltage kvbase=11", "not relay.r (type voltage)"),
        (f"{LINE}\nNew Relay.r monitoredobj=line.l phasecurve=mod_inv phasetrip=100", None),
        (f"{LINE} normamps=700", None),
        (f"{LINE} normamps=100 emergamps=150", None),
        ("New XfmrCode.x kvs=[11 11] kvas=[5000 5000]\nNew Transformer.t xfmrcode=x buses=[a b]", None),
        (f"{TWO} kvs=[11 11] kvas=[500 500] normhkva=1000", None),
    ],
)
def test_what_is_not_kept_is_named(feeder, said):
    warnings = cosim.check(scenario("", SOURCE + feeder + load("b", 11, 50) + BASES))["warnings"]
    assert [said in warning for warning in warnings] == ([True] if said else [])
