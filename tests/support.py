"""Small feeders and shortcuts that the tests share."""

from functools import cache
from pathlib import Path

import numpy as np
import opendssdirect
from typer.testing import CliRunner

from cosim.cli.commands import app
from cosim.flow.batch import BatchEngine
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.opendss.model import FeederModel
from cosim_adapters.opendss.script import read_script
from cosim_adapters.results import Demand, Detail, Injections

ROOT = Path(__file__).parents[1]
EVERYTHING = Detail.LOADING | Detail.UNBALANCE | Detail.BUSES | Detail.NODES

# 10 kV, 1 ohm and 1,000 kW at unity power factor: V = (1 + sqrt(1 - 4PR/V0²)) / 2.
TWO_BUS = """
New Circuit.two bus1=a basekv=10 pu=1 r1=0 x1=1e-6 r0=0 x0=1e-6
New Line.ab bus1=a bus2=b r1=1 x1=0 r0=1 x0=0 c1=0 c0=0 length=1 normamps=100
New Load.b bus1=b kv=10 kw=1000 kvar=0 vminpu=0.5 vmaxpu=1.5 vlowpu=0.25
Set VoltageBases=[10]
CalcVoltageBases
"""
NO_LOSS = TWO_BUS.replace("r1=1 ", "r1=1e-4 ").replace("r0=1 ", "r0=1e-4 ")

# Coupled lines, a regulator, a switched capacitor, a one-phase lateral and a centre-tapped service.
VILLAGE = """
Clear
New Circuit.village bus1=source basekv=12.47 pu=1.0 mvasc3=200 mvasc1=180
New Linecode.main nphases=3 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.3 c1=9 c0=4 normamps=300
New Line.trunk bus1=source bus2=in linecode=main length=4 units=km
New Transformer.reg phases=3 buses=[in out] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.05 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60
New Line.middle bus1=out bus2=mill linecode=main length=3 units=km
New Line.far bus1=mill bus2=farm linecode=main length=3 units=km
New Line.spur phases=1 bus1=mill.2 bus2=lane.2 r1=0.9 x1=0.6 r0=0.9 x0=0.6 length=1
New Transformer.pole phases=1 windings=3 buses=[lane.2 house.1.0 house.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
~ %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=0.2 %imag=0.5
New Capacitor.bank bus1=farm kv=12.47 kvar=450
New CapControl.bank capacitor=bank element=line.far type=kvar ptratio=1 ctratio=1 onsetting=330 offsetting=-250
New Load.mill bus1=mill conn=delta kv=12.47 kw=1400 kvar=600 model=5
New Load.farm bus1=farm kv=12.47 kw=1100 kvar=500
New Load.barn bus1=farm.1 phases=1 kv=7.2 kw=250 kvar=90 model=2
New Load.house bus1=house.1.2 phases=1 kv=0.24 kw=30 kvar=9 model=4 cvrwatts=0.8 cvrvars=3
Set VoltageBases=[12.47 0.208]
CalcVoltageBases
"""

POMPERN_PLANS = {
    # bus, a1..a8 and b1..b8 in MWh: table 2 (PSO) and table 7 (AVOA)
    "pompern2023-33": (
        "6",
        [0.10322, -0.70902, -0.03417, 0.10263, 0.08428, -0.03887, -0.00464, -0.01250],
        [-1.74857, 0.15369, 0.18476, 0.03452, 0.02162, -0.04304, -0.02699, 0.03469],
    ),
    "pompern2023-69": (
        "55",
        [-0.04958, -0.60675, -0.03994, 0.13353, -0.00052, 0.02007, -0.01360, -0.00842],
        [-0.97433, 0.00536, 0.23192, 0.04209, -0.00928, -0.03136, -0.02457, 0.02156],
    ),
}


def two_bus_voltage(kw):
    return (1 + np.sqrt(1 - 4 * np.asarray(kw) * 1e3 / 1e8)) / 2


def write(name, text, encoding="utf-8"):
    path = Path(name).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def scenario(text, feeder=TWO_BUS, limits=""):
    write("feeder.dss", feeder)
    return write("study.toml", f'[feeder]\npath = "feeder.dss"\n{limits}\n{text}')


def profile(**columns):
    """The tables of a scenario with these series, one row to an hour."""
    rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    write("profiles.csv", "\n".join([",".join(columns), *rows]))
    return '[profiles]\nfile = "profiles.csv"\n'


def compile_text(text):
    return FeederModel.compile(read_script(write("feeder.dss", text)))


def scaled(network, multipliers):
    table = np.array([multipliers], dtype=float)
    rows = (np.zeros(len(things), dtype=int) for things in (network.loads, network.generators))
    return Demand(*rows, table, table, np.arange(1.0, len(multipliers) + 1))


def in_both_engines(model, demand, injections=None):
    """OpenDSS with live controls, and the batch engine at the taps that they chose."""
    injections, history = injections or Injections.single([], np.zeros((0, demand.steps))), History()
    reference = OpenDSSEngine(model, demand).solve(injections, EVERYTHING, history=history)
    if all(load.model in (1, 2, 5, 8) for load in model.network.loads):  # the others can have two solutions
        history.voltages_pu = {0: model.network.grid.no_load_volts / model.network.base_volts}
    return reference, BatchEngine(model.network, demand, history).solve(injections, EVERYTHING)


@cache
def _plain_context():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def plain_opendss(master, *commands):
    """OpenDSS as its users drive it, with none of our code in between."""
    dss = _plain_context()
    for command in ("clear", "set defaultbasefrequency=60", f'redirect "{master}"'):
        dss.Text.Command(command)
    for command in ("set tolerance=1e-9 maxiterations=300 maxcontroliter=200", *commands):
        dss.Text.Command(command)
    return dss


def village_voltages(dss):
    """By node, from plain OpenDSS. Its base for the house's legs is 208 V / √3, and the customer's is 120 V."""
    voltages = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    return {node: pu * (208 / 3**0.5 / 120 if node.startswith("house.") else 1) for node, pu in voltages.items()}


def cli(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def sizes(run):
    """The kW at each bus."""
    return {battery["bus"]: battery["kw"] for battery in run["batteries"]}
