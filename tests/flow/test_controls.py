"""Regulators and capacitors in the batch engine, against OpenDSS."""

import numpy as np
import pytest

from cosim.flow.batch import BatchEngine
from cosim.scenario.loading import load_case
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Injections
from support import EVERYTHING, VILLAGE, compile_text, scaled

LINE = """
New Circuit.line basekv=12.47 pu=1.02 bus1=sub mvasc3=200 mvasc1=180
New Linecode.wire nphases=3 r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=9 c0=4 units=km
New Line.a bus1=sub bus2=a linecode=wire length=7
New Line.b bus1=ar bus2=b linecode=wire length=6
New Line.c bus1=br bus2=c linecode=wire length=6
New Load.a bus1=a kv=12.47 kw=700 pf=0.93 vminpu=0.7 vmaxpu=1.3
New Load.b bus1=b.2 phases=1 kv=7.2 kw=300 pf=0.95 model=2
New Load.c bus1=c kv=12.47 kw=1100 pf=0.88 vminpu=0.7 vmaxpu=1.3
{}
Set voltagebases=[12.47]
CalcVoltageBases
"""


def ganged(name, settings, transformer=""):
    return (
        f"New Transformer.{name} buses=[{name} {name}r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 {transformer}\n"
        f"New RegControl.{name} transformer={name} winding=2 vreg=123 band=2 ptratio=60 {settings}\n"
    )


def per_phase(name, settings):
    return "".join(
        f"New Transformer.{name}{p} phases=1 buses=[{name}.{p} {name}r.{p}] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.01\n"
        f"New RegControl.{name}{p} transformer={name}{p} winding=2 vreg=122 band=2 ptratio=60 {settings}\n"
        for p in (1, 2, 3)
    )


def capacitor(settings, bank=""):
    return (
        f"{ganged('a', '')}New Line.tie bus1=b bus2=br switch=yes\nNew Capacitor.k bus1=c kv=12.47 kvar=450 {bank}\n"
        f"New CapControl.k capacitor=k element=line.c {settings}"
    )


def bank_b(settings, transformer=""):
    return ganged("a", "delay=10") + ganged("b", settings, transformer)


FEEDERS = {
    "banks in series": bank_b("delay=10"),
    "the far bank first": bank_b("delay=5 maxtapchange=1"),
    "per phase with line drop": per_phase("a", "r=3 x=6 ctprim=200") + per_phase("b", "r=1 x=2 ctprim=100 delay=30"),
    "line drop by magnitude": bank_b("ldc_z=4 ctprim=100"),
    "highest phase": bank_b("ptphase=max r=2 x=3 ctprim=100"),
    "lowest phase": bank_b("ptphase=min"),
    "remote bus with a limit": bank_b("bus=c vlimit=125.5"),
    "few taps": bank_b("", "wdg=2 maxtap=1.0125 mintap=0.9875 numtaps=4"),
    "tap on the other winding": bank_b("tapwinding=1"),
    "inverse time": ganged("a", "inversetime=yes") + ganged("b", "inversetime=yes band=3"),
    "reversible": bank_b("reversible=yes revvreg=123 revband=3 revthreshold=50"),
    "neutral in reverse": bank_b("reversible=yes revneutral=yes"),
    "cogeneration": bank_b("cogen=yes r=2 x=2 ctprim=100 revvreg=120 revband=2 revr=1 revx=1"),
    "delta winding": bank_b("ptratio=103.9", "conns=[delta delta]") + "Edit Load.c conn=delta",
    "grounding impedance": bank_b("", "wdg=2 bus=br.1.2.3.4 rneut=2"),
    "capacitor by kvar": capacitor("type=kvar ptratio=1 ctratio=1 on=330 off=-220"),
    "capacitor by voltage": capacitor("type=voltage ptratio=60 on=117 off=123 ptphase=avg"),
    "capacitor by current": capacitor("type=current ctratio=10 on=5 off=2.5 ctphase=max"),
    "capacitor by the clock": capacitor("type=time on=7 off=19"),
    "capacitor overnight": capacitor("type=time on=20 off=5"),
    "capacitor by power factor": capacitor("type=pf on=0.9 off=-0.6"),
    "capacitor in steps": capacitor("type=kvar ptratio=1 ctratio=1 on=120 off=-90", "numsteps=3"),
    "delta capacitor with override": capacitor(
        "type=current ctratio=1 on=500 off=0 ptratio=103.9 voltoverride=yes vmin=117 vmax=123", "conn=delta"
    ),
}


def both_live(model, demand, injections):
    """OpenDSS, and a batch engine that has seen only the run without the injections."""
    history, opendss = History(), OpenDSSEngine(model, demand)
    opendss.solve(Injections.single([], np.zeros((0, demand.steps))), history=history)
    engine = BatchEngine(model.network, demand, history).live()
    return opendss.solve(injections, EVERYTHING), engine.solve(injections, EVERYTHING), engine


def swings(port, steps, kw, candidates=1):
    p_kw = np.random.default_rng(3).uniform(-kw / 2, kw, (candidates, 1, steps))
    return Injections([port], np.zeros((candidates, 1), int), p_kw, 0.2 * p_kw[..., ::-1])


@pytest.mark.parametrize("name", FEEDERS)
def test_controls_act_as_in_opendss(name):
    model = compile_text(LINE.format(FEEDERS[name]))
    demand = scaled(model.network, 0.65 + 0.45 * np.sin(np.arange(72) / 3))
    theirs, ours, _ = both_live(model, demand, swings(model.network.port("c"), 72, 1000, candidates=2))
    assert not model.network.unsupported
    assert theirs.get("capacitor_operations" if "capacitor" in name else "tap_operations").sum() > 5
    assert ours.positions == pytest.approx(theirs.positions, abs=1e-9)
    assert np.abs(ours.node_voltage_pu - theirs.node_voltage_pu).max() < 1e-6
    for figure in ("import_kw", "loss_kw", "loss_kvar", "loading_max_pct", "tap_operations"):
        assert ours.get(figure) == pytest.approx(theirs.get(figure), abs=2e-3)


@pytest.mark.parametrize(("name", "bus", "steps"), [("13", "675", 100), ("123", "76", 200), ("8500", "m1026706", 12)])
def test_taps_agree_on_public_feeders(public, name, bus, steps):
    case = load_case(public(name), {"loads": {"profile": "builtin:year-load"}, "time": {"steps": steps}})
    theirs, ours, _ = both_live(case.model, case.demand, swings(case.network.port(bus), steps, 500))
    assert theirs.tap_operations.sum() > 20
    assert ours.positions == pytest.approx(theirs.positions, abs=1e-9)


def test_a_position_that_is_never_undone_reaches_the_last_step():
    model = compile_text(LINE.format(bank_b("band=5")))
    p_kw = np.zeros((1, 400))
    p_kw[0, 3] = -1200
    theirs, ours, _ = both_live(
        model, scaled(model.network, [0.5] * 400), Injections.single([model.network.port("c")], p_kw)
    )
    assert (theirs.positions[0, -1] != theirs.positions[0, 0]).any()
    assert ours.positions == pytest.approx(theirs.positions, abs=1e-9)


def test_a_control_that_hunted_in_one_step_acts_in_the_next():
    model = compile_text(LINE.format(capacitor("type=kvar ptratio=1 ctratio=1 on=200 off=-100")))
    history, nothing = History(), Injections.single([], np.zeros((0, 6)))
    demand = scaled(model.network, [0.45, 1.0, 0.45, 0.1, 0.45, 1.0])
    flow = OpenDSSEngine(model, demand).solve(nothing, history=history)
    assert history.unsettled == [0, 2, 4]
    assert flow.positions[0, 1::2, 1].tolist() == [1, 0, 1]


def test_operations_are_counted_in_steps_of_each_device():
    controls = compile_text(VILLAGE).network.controls
    counted = controls.operations(np.array([[[1.0, 1], [1.01875, 1], [1.0125, 0], [1.0125, 1]]]))
    assert counted["tap_operations"].tolist() == [[0, 3, 1, 0]]
    assert counted["capacitor_operations"].tolist() == [[0, 0, 1, 1]]


@pytest.mark.parametrize(("edge", "volts"), [(1.0, 124), (-1.0, 122)])
def test_smooth_taps_hold_the_edge_of_the_band_until_they_run_out(edge, volts):
    model = compile_text(LINE.format(bank_b("", "wdg=2 maxtap=1.0375")))
    network, demand = model.network, scaled(model.network, [0.3, 0.3, 0.3])
    injections = Injections.single([network.port("c")], np.array([[0, 600, -2850.0]]))
    engine = both_live(model, demand, injections)[2]
    idle = Injections.single([], np.zeros((0, 3)))
    flow = engine.smooth(engine.reference(idle), edge).solve(injections, EVERYTHING)
    node = network.bus_phases["br"][0]
    held = np.abs(flow.node_voltage_pu[0, :, node]) * network.base_volts[node] / 60
    assert held[:2] == pytest.approx(volts, abs=1e-4)
    assert held[2] < volts - 0.5


def test_a_regulated_autotransformer_is_left_to_opendss():
    auto = (
        "New AutoTrans.b buses=[b br] kvs=[12.47 12] kvas=[9000 9000] xhx=1\n"
        "New RegControl.b transformer=b winding=2 vreg=118 band=3 ptratio=60"
    )
    assert "autotrans.b" in compile_text(LINE.format(ganged("a", "") + auto)).network.unsupported[0]
