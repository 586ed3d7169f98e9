"""Each kind of element in GridLAB-D, against OpenDSS over a day under unbalanced load."""

import pytest

import cosim
from support import write

FEEDER = """
New Circuit.c bus1=s basekv=12.47 pu=1.02 angle=17 mvasc3=150 mvasc1=120
New Linecode.k rmatrix=(.35|.16 .34|.15 .15 .33) xmatrix=(1|.5 1.05|.42 .38 1.03) cmatrix=(9|-2 9|-1 -1 8)
New Line.sa bus1=s bus2=a linecode=k length=2
New Load.a phases=1 bus1=a.2 kv=7.2 kw=700 kvar=200 model=5
"""
BETWEEN = (
    "\nNew Load.x phases=1 bus1=x.1.2 conn=delta kv={kv} kw=300 kvar=90\nNew Load.y bus1=x conn=delta kv={kv} kw=200"
)
TO_EARTH = "\nNew Load.z phases=1 bus1=x.3 kv=2.4 kw=150 kvar=40 model=8 zipv=(.2 .3 .5 .1 .1 .8 0)"
CENTRE_TAP = """
New Transformer.t phases=1 windings=3 buses=[{primary} x.1.0 x.0.2] kvs=[{kv} .12 .12] kvas=[25 25 25]
~ %rs=[.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 %noloadloss=.2 %imag=.5
New Line.drop phases=2 bus1=x.1.2 bus2=y.1.2 rmatrix=(.04|.01 .04) xmatrix=(.02|.008 .02) cmatrix=(0|0 0) length=1
New Load.l1 phases=1 bus1=y.1 kv=.12 kw=6 kvar=2
New Load.l2 phases=1 bus1=y.2 kv=.12 kw=2 kvar=1
New Load.l12 phases=1 bus1=y.1.2 kv=.24 kw=7 kvar=1 model=2
"""


def bank(connections, buses="a x", kvs="12.47 4.16", more=""):
    unit = (
        f"New Transformer.t buses=[{buses}] conns=[{connections}] kvs=[{kvs}] kvas=[900 900] xhl=5 %loadloss=1 {more}"
    )
    return unit + BETWEEN.format(kv=4.16)


def regulator(name, nodes, kv, volts):
    return (
        f"\nNew Transformer.{name} phases=1 buses=[a.{nodes} x.{nodes}] kvs=[{kv} {kv}] kvas=[900 900] xhl=1"
        f"\nNew RegControl.{name} transformer={name} winding=2 vreg={volts} band=1 ptratio={kv / 0.12}"
    )


KINDS = {
    "wye-wye with a core": bank("wye wye", more="%imag=1 %noloadloss=.3 taps=[1.025 .99]") + TO_EARTH,
    "delta-wye": bank("delta wye") + TO_EARTH,
    "delta-wye that leads": bank("delta wye", more="leadlag=lead") + TO_EARTH,
    "delta-wye, listed from below": bank("wye delta", "x a", "4.16 12.47") + TO_EARTH,
    "delta-wye on crossed phases": bank("delta wye", "a.1.3.2 x") + TO_EARTH,
    "delta-delta": bank("delta delta"),
    "grounded wye-delta": bank("wye delta"),
    "floating wye-delta": bank("wye delta", "a.1.2.3.4 x"),
    "tap changer": bank("delta wye") + "\nNew RegControl.r transformer=t winding=2 vreg=124 band=1 ptratio=20",
    "centre tap": CENTRE_TAP.format(primary="a.3", kv=7.2),
    "centre tap between phases": CENTRE_TAP.format(primary="a.1.3", kv=12.47),
    "regulators by phase": "".join(regulator(f"r{n}", n, 7.2, 119 + 2 * n) for n in (1, 2, 3))
    + BETWEEN.format(kv=12.47),
    "unequal bank": "".join(
        f"\nNew Transformer.t{n} phases=1 buses=[a.{n} x.{n}] kvs=[7.2 2.4] kvas=[{n}00 {n}00] xhl={n + 1}"
        for n in (1, 2, 3)
    )
    + BETWEEN.format(kv=4.16),
    "open delta": "New Transformer.t buses=[a d] conns=[delta delta] kvs=[12.47 12.47] kvas=[900 900]"
    + "\nNew Line.cable bus1=x bus2=y linecode=k length=9"
    + (regulator("r1", "2.1", 12.47, 125) + regulator("r2", "3.1", 12.47, 118)).replace("[a.", "[d.")
    + "\nNew Line.jumper phases=1 bus1=d.1 bus2=x.1 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0"
    + BETWEEN.format(kv=12.47),
    "lateral that changes its numbers": "New Line.x phases=2 bus1=a.3.1 bus2=x.1.2 rmatrix=(.4|.1 .3) xmatrix=(1|.4 .9)"
    "\nNew Load.x phases=1 bus1=x.1.2 conn=delta kv=12.47 kw=400",
    "parallel line and reactor": "New Line.p bus1=s bus2=a linecode=k length=3\nNew Reactor.p bus1=s bus2=a r=1 x=4",
    "open cable": "New Line.t bus1=a bus2=s c1=300 c0=200 length=2\nOpen Line.t 2",
    "no resistance": bank("delta wye", more="%rs=[0 0]"),
    "switched capacitor": "New Capacitor.k bus1=a kv=12.47 kvar=600 conn=delta"
    "\nNew CapControl.k capacitor=k element=line.sa type=current ptphase=2 ctphase=2 ctratio=1 on=85 off=70",
    "inverter control": "New PVSystem.pv bus1=a kv=12.47 pmpp=900 kva=1100"
    "\nNew XYCurve.c npts=2 xarray=[.95 1.05] yarray=[1 -1]\nNew InvControl.i mode=voltvar vvc_curve1=c",
}


def gridlabd(more, **tables):
    study = {"feeder": {"path": write("f.dss", FEEDER + more)}, "loads": {"profile": "builtin:load"}, **tables}
    return cosim.compare(study, engines="gridlabd")["engines"][1]


LOOP = "\nNew Line.loop bus1=s bus2=a linecode=k length=5"  # so that Newton-Raphson solves it, and no sweep


@pytest.mark.parametrize(
    ("kind", "loop"),
    [*((kind, "") for kind in KINDS), *((kind, LOOP) for kind in ("delta-delta", "tap changer", "centre tap"))],
)
def test_it_agrees(kind, loop):
    row = gridlabd(KINDS[kind] + loop)
    assert row["status"] == "agrees", row


def test_pv_with_a_curve_is_given_what_it_delivered():
    assert (
        gridlabd("", pv=[{"bus": "a", "kw": 2000, "kva": 2400, "volt_var": [[0.95, 0.4], [1.05, -0.4]]}])["status"]
        == "agrees"
    )


@pytest.mark.parametrize(
    "lacking",
    [
        "New Transformer.t windings=3 buses=[a x y] kvs=[12.47 4.16 .48]",
        bank("delta wye", "a x.1.2.3.4", more="wdg=2 rneut=.1") + TO_EARTH,
    ],
)
def test_what_it_lacks_is_named(lacking):
    row = gridlabd(lacking)
    assert (row["status"], "transformer.t" in row["reason"]) == ("skipped", True)


@pytest.mark.parametrize("name", ["13", "37", "123"])
def test_the_public_circuits(public, name):
    assert cosim.compare(public(name), engines="gridlabd")["engines"][1]["status"] == "agrees"
