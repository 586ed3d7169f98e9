"""The customer's voltage, against phasors from plain OpenDSS."""

import numpy as np
import pytest

import cosim
from support import compile_text, in_both_engines, plain_opendss, scaled, scenario

SOURCE = "New Circuit.c bus1=grid basekv=12.47 mvasc3=200 mvasc1=200\n"
WIRE = "r1=0.05 x1=0.02 r0=0.05 x0=0.02 length=1"
FOUR_WIRE = f"""{SOURCE}
New Transformer.t buses=[grid lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250]
New Reactor.earth phases=1 bus1=lv.4 r=0.5 x=0
New Line.l phases=4 bus1=lv.1.2.3.4 bus2=end.1.2.3.4 {WIRE}
New Load.l phases=1 bus1=end.1.4 kv=0.23 kw=20
Set VoltageBases=[12.47 0.4]"""
EARTHED_NEUTRAL = FOUR_WIRE.replace("lv.1.2.3.4", "lv.1.2.3.0").replace("New Reactor", "! ")
DELTA = f"""{SOURCE}
New Transformer.t buses=[grid lv] conns=[delta delta] kvs=[12.47 4.8] kvas=[2500 2500]
New Line.l phases=2 bus1=lv.1.2 bus2=end.1.2 r1=1 x1=1 r0=1 x0=1 c1=300 c0=300 length=1
New Load.l phases=1 bus1=end.1.2 kv=4.8 kw=200
Set VoltageBases=[12.47 4.8]"""
CENTRE_TAP = """New Transformer.t phases=1 windings=3 buses=[grid.1 lv.1.0 lv.0.2] kvs=[7.2 {0} {0}] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4\n"""
SERVICE = f"""{SOURCE}{CENTRE_TAP.format(0.12)}
New Line.l phases=2 bus1=lv.1.2 bus2=end.1.2 {WIRE}
New Load.l phases=1 bus1=end.1.2 kv=0.24 kw=10
Set VoltageBases=[12.47 0.24]"""
SPARE_CONDUCTOR = SERVICE.replace("phases=2 bus1=lv.1.2 bus2=end.1.2", "bus1=lv bus2=end").replace("r0=0.05", "r0=0.09")
HIGH_LEG = f"""{SOURCE}{CENTRE_TAP.format(0.12)}
New Transformer.power phases=1 buses=[grid.2 lv.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
New Line.l bus1=lv bus2=end {WIRE}
New Load.l bus1=end conn=delta kv=0.24 kw=15
Set VoltageBases=[12.47 0.208]"""
FLOATING_STAR = f"""{SOURCE}
New Line.l bus1=grid bus2=end {WIRE}
New Capacitor.c bus1=end bus2=end.4.4.4 kv=12.47 kvar=600
New Load.l phases=1 bus1=end.1 kv=7.2 kw=900
Set VoltageBases=[12.47]"""


@pytest.mark.parametrize(
    ("feeder", "pairs", "volts"),
    [
        (FOUR_WIRE, [(1, 4), (2, 4), (3, 4)], 400 / 3**0.5),
        (EARTHED_NEUTRAL, [(1, 4), (2, 4), (3, 4)], 400 / 3**0.5),
        (DELTA, [(1, 2), (2, 1)], 4800),
        (SERVICE, [(1, 0), (2, 0)], 120),
        (SPARE_CONDUCTOR, [(1, 0), (2, 0)], 120),
        (HIGH_LEG, [(1, 2), (2, 3), (3, 1)], 240),
        (HIGH_LEG.replace("0.208]", "]"), [(1, 2), (2, 3), (3, 1)], 240),
        (FLOATING_STAR, [(1, 0), (2, 0), (3, 0)], 12470 / 3**0.5),
    ],
)
def test_the_voltage_at_the_terminals(feeder, pairs, volts):
    model = compile_text(feeder + "\nCalcVoltageBases")
    dss = plain_opendss("feeder.dss", "solve")
    dss.Circuit.SetActiveBus("end")
    phasors = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.Voltages()).view(complex), strict=True)) | {0: 0}
    expected = [abs(phasors[start] - phasors[end]) / volts for start, end in pairs]
    for flow in in_both_engines(model, scaled(model.network, [1.0])):
        assert flow.bus_voltage_pu[0, 0, -1] == pytest.approx(np.mean(expected), abs=1e-6)
        assert flow.v_min_pu[0, 0] == pytest.approx(min(expected), abs=1e-6)
    nodes = cosim.simulate(scenario("[time]\nsteps = 1", feeder + "\nCalcVoltageBases")).tables["nodes"]
    assert nodes[nodes["bus"] == "end"]["v_min_pu"].tolist() == pytest.approx(expected, abs=2e-6)


def test_voltages_to_earth_stay_available():
    path = scenario("[time]\nsteps = 1", FOUR_WIRE + "\nCalcVoltageBases", 'voltages_to = "earth"')
    dss = plain_opendss("feeder.dss", "solve")
    to_earth = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    flow = cosim.power_flow("feeder.dss")
    assert flow["voltages_pu"] == pytest.approx(to_earth, abs=1e-6)
    assert flow["v_min_pu"] == pytest.approx(to_earth["end.1"], abs=1e-6)
    assert flow["customers"]["v_min_pu"] < flow["v_min_pu"] - 0.01
    assert cosim.simulate(path)["metrics"]["v_min_pu"] == pytest.approx(to_earth["end.1"], abs=1e-6)


def test_a_battery_has_phases_one_to_three_only():
    feeder = FLOATING_STAR + "\nNew Line.tie bus1=end.1.2.3 bus2=end.5.6.7 switch=yes\nCalcVoltageBases"
    run = cosim.simulate(scenario('[[battery]]\nbus = "end"\nkw = 100\nkwh = 100', feeder))
    assert run["batteries"][0]["phases"] == [1, 2, 3]
