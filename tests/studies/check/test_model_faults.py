"""Warnings of faults in a feeder's files."""

import pytest

import cosim
from support import TWO_BUS, VILLAGE, cli, scenario, write

NO_LOAD = "\n".join(line for line in TWO_BUS.split("\n") if "Load" not in line)
OPEN_DELTA = """
New Circuit.c bus1=a basekv=4.8
New Transformer.ab phases=1 buses=[a.1.2 r.1.2] conns=[delta delta] kvs=[4.8 4.8] kvas=[2000 2000] xhl=1
New Transformer.cb phases=1 buses=[a.3.2 r.3.2] conns=[delta delta] kvs=[4.8 4.8] kvas=[2000 2000] xhl=1
New RegControl.ab transformer=ab winding=2 vreg=122 band=2 ptratio=40
New Line.jumper phases=1 bus1=a.2 bus2=r.2 switch=y
New Load.r bus1=r conn=delta kv=4.8 kw=500
"""


def warnings_on(feeder, word):
    return [warning for warning in cosim.check(write("m.dss", feeder))["warnings"] if word in warning]


@pytest.mark.parametrize("device", ["pvsystem.x pmpp=5 kva=5", "storage.x", "generator.x kw=5", "capacitor.x kvar=5"])
def test_a_device_rated_for_the_wrong_voltage_is_named(device):
    name = device.split()[0]
    # The bus has 10 kV between phases less 1 %, which is 5,715 V to neutral.
    (low,) = warnings_on(f"{TWO_BUS}New {device} bus1=b phases=3 kv=5.77", "rated")
    assert low.startswith(f"{name} is rated for 3331 V but gets 571")
    (high,) = warnings_on(f"{TWO_BUS}New {device} bus1=b.1 phases=1 kv=10", "rated")
    assert high.startswith(f"{name} is rated for 10000 V but gets 571")
    for fitting in ("bus1=b kv=10", "bus1=b conn=delta kv=10", "bus1=b.2 phases=1 kv=5.77"):
        assert not warnings_on(f"{TWO_BUS}New {device} {fitting}", "rated")


def test_the_others_are_counted():
    units = "".join(f"New PVSystem.p{number} bus1=b kv=5.77 pmpp=5 kva=5\n" for number in range(3))
    (warning,) = warnings_on(TWO_BUS + units, "rated")
    assert "pvsystem.p0" in warning
    assert "2 more PV systems" in warning


@pytest.mark.parametrize(
    "addition",
    [
        "New Capacitor.c bus1=b kv=11.5 kvar=100",
        "New Capacitor.c bus1=b bus2=b.4.4.4 kv=10 kvar=100",
        "New Capacitor.c bus1=b.1.2 phases=1 conn=delta kv=10 kvar=100",
        "New Capacitor.c bus1=b.1 bus2=b.2 phases=1 kv=10 kvar=100",
        "New Capacitor.c bus1=b bus2=c kv=1 kvar=1000\nNew Load.c bus1=c kv=10 kw=10",
        "New Line.bc bus1=b bus2=c\nNew Load.c bus1=c kv=10 kw=10\nOpen Line.bc 1",
        "Edit Load.b kw=22000",
    ],
)
def test_sound_ratings_raise_no_alarm(addition):
    assert not warnings_on(TWO_BUS + addition, "rated")


@pytest.mark.parametrize(
    ("lines", "is_bypassed"),
    [
        ("", False),
        ("New Line.by bus1=in bus2=out switch=y", True),
        ("New Line.by phases=1 bus1=in.2 bus2=x.2\nNew Line.on phases=1 bus1=x.2 bus2=out.2", True),
        ("New Line.by bus1=in bus2=out switch=y\nOpen Line.by 2 1", True),
        ("New Line.by bus1=in bus2=out switch=y\nOpen Line.by 2", False),
        ("New Line.by bus1=in bus2=out switch=y enabled=no", False),
    ],
)
def test_a_bypassed_regulator_is_named(lines, is_bypassed):
    found = warnings_on(f"{VILLAGE}\n{lines}", "bypass")
    assert [warning.split()[0] for warning in found] == (["transformer.reg"] if is_bypassed else [])


def test_the_jumper_of_an_open_delta_bank_is_no_bypass():
    assert not warnings_on(OPEN_DELTA, "bypass")
    (warning,) = warnings_on(OPEN_DELTA + "New Line.by phases=1 bus1=a.3 bus2=r.3 switch=y", "bypass")
    assert warning.startswith("transformer.cb is a regulator, but closed lines or switches join its two sides.")


def test_a_feeder_with_no_load_is_warned_of_and_claims_no_agreement():
    assert warnings_on(NO_LOAD, "has no load")
    said = " ".join(cli("simulate", "m.dss").output.split())
    assert "has no load" in said
    assert "of the cost" not in said


def test_runs_carry_the_warnings():
    study = scenario('[plan]\nbuses = ["b"]', TWO_BUS + "New Load.wrong bus1=b.1 phases=1 kv=10 kw=5")
    for run in (cosim.simulate(study), cosim.plan(study)):
        assert any(warning.startswith("load.wrong is rated") for warning in run["warnings"])
