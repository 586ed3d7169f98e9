"""Voltages at the loads' own terminals, against phasors from plain OpenDSS, and what is said of the limits."""

import numpy as np
import pytest

import cosim
from cosim_adapters.errors import InputError
from support import compile_text, in_both_engines, plain_opendss, profile, scaled, scenario

SOURCE = "New Circuit.c bus1=a basekv=12.47 r1=0.01 x1=0.05 r0=0.01 x0=0.05\n"
WIRE = "r1=0.3 x1=0.08 r0=0.3 x0=0.08 c1=0 c0=0"
BASES = "\nSet VoltageBases=[12.47 0.48 0.24]\nCalcVoltageBases\n"
WYE = f"""{SOURCE}New Transformer.t buses=[a x] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=4
New Line.d bus1=x bus2=h {WIRE} length=0.12
New Load.o bus1=h.1.2 phases=1 conn=delta kv=0.48 kw=100 vminpu=0.7{BASES}"""
HIGH_LEG = f"""{SOURCE}New Transformer.light phases=1 windings=3 buses=[a.1 x.1.0 x.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Transformer.power phases=1 buses=[a.2 x.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2
New Line.d bus1=x bus2=h {WIRE} length=0.13
New Load.o bus1=h.1 phases=1 kv=0.12 kw=20 vminpu=0.7{BASES}"""
SAGGING = WYE.replace("kw=100", "kw=150")


def corner(terminal, wires, more=""):
    return f"""{SOURCE}New Transformer.t buses=[a x.{terminal}] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=3
New Line.d phases={wires.count(".") + 1} bus1=x.{wires} bus2=h.{wires} {WIRE} length=0.05
New Load.m bus1=h.{terminal} conn=delta kv=0.48 kw=100
New Load.o bus1=h.{wires[:3]} phases=1 conn=delta kv=0.48 kw=130 vminpu=0.7
{more}{BASES}"""


def across(*pairs):
    dss = plain_opendss("feeder.dss", "solve")
    dss.Circuit.SetActiveBus("h")
    volts = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.Voltages()).view(complex), strict=True))
    return np.array([abs(volts.get(start, 0) - volts.get(end, 0)) for start, end in pairs])


@pytest.mark.parametrize(
    "feeder",
    [
        corner("1.2.0", "1.2"),
        corner("1.0.3", "1.3"),
        corner("0.2.3", "2.3"),
        corner("1.2.3", "1.2.3", "New Reactor.earth phases=1 bus1=x.3 r=0.01 x=0"),
    ],
)
def test_a_corner_grounded_delta_has_three_voltages(feeder):
    model = compile_text(feeder)
    expected = across((1, 2), (2, 3), (3, 1)) / 480
    for flow in in_both_engines(model, scaled(model.network, [1.0])):
        assert flow.v_min_pu[0, 0] == pytest.approx(expected.min(), abs=1e-6)
        assert flow.bus_voltage_pu[0, 0, -1] == pytest.approx(expected.mean(), abs=1e-6)
    path = scenario('[time]\nsteps = 1\n[record]\nvoltages = "all"', feeder)
    nodes = cosim.simulate(path).tables["nodes"].sort_values("node")
    assert nodes[nodes["bus"] == "h"]["v_min_pu"].tolist() == pytest.approx(expected, abs=2e-6)
    assert cosim.check(path)["feeder"]["voltage_levels_kv"] == [0.48, 12.47]
    nodes = cosim.simulate(scenario("[time]\nsteps = 1", feeder, 'voltages_to = "earth"')).tables["nodes"]
    assert (nodes["bus"] == "h").sum() == 2


@pytest.mark.parametrize(("feeder", "pair", "volts"), [(WYE, (1, 2), 480), (HIGH_LEG, (1, 0), 120)])
def test_a_load_whose_voltage_is_not_measured_is_named(feeder, pair, volts):
    path = scenario("[time]\nsteps = 1", feeder)
    said = f"load.o gets {across(pair)[0] / volts:.4f} pu"
    for result in (cosim.check(path), cosim.simulate(path)):
        assert any(said in warning for warning in result["warnings"])
    for limits in ("voltage_limits_pu = [0.9, 1.1]", 'exempt = ["bus.h"]'):
        assert cosim.check(scenario("", feeder, limits))["warnings"] == []


@pytest.mark.parametrize(
    ("limits", "said"),
    [
        ("", "0.95 to 1.05 pu: node h.2"),
        ("[[feeder.level]]\nkv = 0.48\nvoltage_limits_pu = [0.94, 1.1]", "0.94 to 1.1 pu: node h.2"),
        ("[[feeder.level]]\nkv = 0.48\nvoltage_limits_pu = [0.9, 1.1]", None),
        ('exempt = ["bus.h"]', None),
    ],
)
def test_check_judges_each_node_by_its_own_limits(limits, said):
    warnings = cosim.check(scenario("", SAGGING, limits))["warnings"]
    assert [said in warning for warning in warnings] == ([True] if said else [])


def test_a_level_has_one_table():
    with pytest.raises(InputError, match=r"level\[2\].kv = 0.47: level\[1\] is for the same"):
        cosim.check(scenario("", WYE, "[[feeder.level]]\nkv = 0.48\n[[feeder.level]]\nkv = 0.47"))


def test_an_overload_that_lasts_longer_is_said_to():
    """The line carries 520 kW. The battery adds 200 kW to the 400 kW of the second hour, which stays below the peak."""
    feeder = """New Circuit.c bus1=a basekv=10 r1=0 x1=1e-6 r0=0 x0=1e-6
New Line.l bus1=a bus2=b r1=1e-3 x1=0 r0=1e-3 x0=0 c1=0 c0=0 normamps=30
New Load.b bus1=b kv=10 kw=1000 kvar=0"""
    study = profile(load=[1.0, 0.4]) + '[loads]\nprofile = "load"\n'
    study += '[[battery]]\nbus = "b"\nkw = 200\nkwh = 2000\ncontroller = { kind = "schedule", p_kw = [0, -200] }'
    warnings = " ".join(cosim.simulate(scenario(study, feeder))["warnings"])
    assert "the worst loading is no higher" in warnings
    assert "Line.l (2, up from 1)" in warnings
