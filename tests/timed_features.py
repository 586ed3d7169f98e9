"""A small feeder, and all that time touches, as parts from which tests mix feeders at random."""

import numpy as np


def points(values):
    return " ".join(f"{value:.4f}" for value in values)


HOURS = np.arange(24)
DAY, NIGHT = points(0.7 - 0.3 * np.cos(HOURS / 3.5)), points(0.6 + 0.4 * np.cos(HOURS / 3.8))
SUN = points(np.maximum(np.sin((HOURS - 6) / 3.8), 0))
BASE = f"""
New Circuit.c basekv=12.47 pu=1.02 bus1=sub mvasc3=200 mvasc1=180
New Linecode.w r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 units=km
New Line.a bus1=sub bus2=a linecode=w length=4
New Transformer.reg buses=[a ar] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.05
New Line.b bus1=ar bus2=b linecode=w length=3
New Loadshape.day npts=24 interval=1 mult=({DAY})
New Loadshape.night npts=24 interval=1 mult=({NIGHT})
New Loadshape.sun npts=24 interval=1 mult=({SUN})
New Load.a bus1=a kv=12.47 kw=900 pf=0.95 daily=day
New Load.b bus1=b kv=12.47 kw=1200 pf=0.92 daily=day
Set voltagebases=[12.47]
CalcVoltageBases
"""
IN_KW = f"npts=24 interval=1 mult=({points(300 + 200 * np.sin(HOURS))})"
UNEVEN = "npts=5 interval=0 hour=(0 5.5 11 17.25 24) mult=(0.4 0.9 0.5 1 0.4)"
LOAD = "bus1=b kv=12.47 kw=300"
FEATURES = {
    "regulator": "New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60",
    "shape given twice": "Edit Load.b daily=night",
    "load in kW": f"New Loadshape.kw {IN_KW} use=yes\nNew Load.kw {LOAD} pf=0.9 daily=kw",
    "load in kW, given kvar": f"New Loadshape.kw2 {IN_KW} useactual=yes\nNew Load.kw2 {LOAD} daily=kw2 kvar=100",
    "kvar with zeros": f"New Loadshape.kw3 {IN_KW} qmult=({SUN}) useactual=yes\nNew Load.kw3 {LOAD} pf=0.8 daily=kw3",
    "generator in kW": f"New Loadshape.chp {IN_KW} useactual=yes\nNew Generator.chp {LOAD} pf=0.9 daily=chp",
    "generator on price": f"New Priceshape.p npts=24 interval=1 price=({DAY})\nSet pricecurve=p\n"
    f"New Generator.peak {LOAD} pf=1 dispmode=price dispvalue=0.8",
    "generator on load level": f"New Generator.level {LOAD} pf=1 dispmode=loadlevel dispvalue=0.8",
    "storage on a shape": "New Storage.s bus1=b kv=12.47 kwrated=200 kwhrated=600 %stored=50 daily=night "
    "dischargetrigger=0.8 chargetrigger=0.4",
    "storage on price": f"New Priceshape.q npts=24 interval=1 price=({DAY})\nSet pricecurve=q\nNew Storage.t bus1=a "
    "kv=12.47 kwrated=200 kwhrated=600 %stored=50 dispmode=price dischargetrigger=0.9 chargetrigger=0.5",
    "hot pv": f"New Tshape.t npts=24 interval=1 temp=({points(20 + 2 * HOURS)})\nNew XYCurve.pt npts=2 xarray=(0 100) "
    "yarray=(1.2 0.6)\nNew PVSystem.pv bus1=b kv=12.47 kva=600 pmpp=600 daily=sun tdaily=t p-tcurve=pt",
    "uneven shape": f"New Loadshape.u {UNEVEN}\nNew Load.u {LOAD} daily=u",
    "uneven edges": f"New Loadshape.e {UNEVEN} interpolation=edge\nNew Load.e {LOAD} daily=e",
    "even edges": f"New Loadshape.f npts=24 interval=1 mult=({NIGHT}) interpolation=edge\nNew Load.f {LOAD} daily=f",
    "fine shape": f"New Loadshape.q npts=24 minterval=20 mult=({NIGHT})\nNew Load.q {LOAD} daily=q",
    "mapped shape": f"New Loadshape.m npts=24 interval=1 memorymapping=yes mult=(sngfile=m.sng)\nNew Load.m {LOAD} daily=m",
    "growth": "Set %growth=3\nSet year=6",
    "growth shape": "New Growthshape.g npts=2 year=(1 3) mult=(1.1 1.02)\nEdit Load.a growth=g\nSet year=5",
    "multiplier": f"Set loadmult=0.8\nNew Load.x {LOAD} status=exempt daily=night\nNew Load.y {LOAD} status=fixed daily=sun",
    "source with a shape": f"New Loadshape.v npts=24 interval=1 mult=({points(1 + HOURS / 900)})\nEdit Vsource.source daily=v",
    "allocation": "New Load.al bus1=b kv=12.47 xfkva=900 pf=0.9 daily=night\n"
    "New Energymeter.m element=line.a peakcurrent=(130 130 130)\nAllocateloads",
    "fuse that the nameplate would blow": "New Line.f bus1=b bus2=f linecode=w length=0.1\nNew Loadshape.low npts=1 "
    "mult=(0.1)\nNew Load.f2 bus1=f kv=12.47 kw=700 daily=low\nNew Fuse.f monitoredobj=line.f ratedcurrent=8\nCalcV",
}
