"""Our time steps against OpenDSS's own daily mode."""

import subprocess
import sys

import numpy as np
import pytest

import cosim
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Injections
from support import EVERYTHING, TWO_BUS, VILLAGE, compile_text, plain_opendss, scaled, scenario, write

DAY = " ".join(f"{0.7 - 0.5 * np.cos(hour / 3.5):.3f}" for hour in range(24))
SUN = " ".join(f"{max(np.sin((hour - 6) / 3.8), 0):.3f}" for hour in range(24))
SHAPED = f"{VILLAGE}\nNew Loadshape.day npts=24 interval=1 mult=({DAY})\nBatchEdit Load..* daily=day\n"
SUNNY = f"New Loadshape.sun npts=24 interval=1 mult=({SUN})\n"
VARIATIONS = {
    "plain": "",
    "fixed load": "Edit Load.barn status=fixed\nSet loadmult=0.9",
    "shape in kW": f"New Loadshape.kw npts=24 interval=1 mult=({DAY}) useactual=yes\nEdit Load.house pf=0.9 daily=kw yearly=kw",
    "reactive shape": f"Edit Loadshape.day qmult=({SUN})",
    "pv": f"{SUNNY}New PVSystem.roof bus1=farm kv=12.47 kva=900 pmpp=800 daily=sun",
    "generator": f"{SUNNY}New Generator.hydro bus1=mill kv=12.47 conn=delta kw=700 pf=0.95 daily=sun",
    "storage": "New Storage.old bus1=farm kv=12.47 kwrated=300 kwhrated=900 state=discharging %discharge=50",
    "controls off": "Set controlmode=off",
}


@pytest.mark.parametrize("variation", VARIATIONS)
def test_a_day_with_live_controls_matches_opendss(variation):
    master = write("m.dss", f"{SHAPED}{VARIATIONS[variation]}\nSolve\n")
    dss = plain_opendss(master, "set mode=daily stepsize=1h number=1")
    expected = []
    for _ in range(24):
        dss.Solution.Solve()
        expected.append([-dss.Circuit.TotalPower()[0], min(dss.Circuit.AllBusMagPu())])
    run = cosim.simulate(master)
    np.testing.assert_allclose(run.timeseries[["import_kw", "v_min_pu"]], expected, rtol=2e-6)
    assert run["verification"]["max_voltage_error_pu"] < 1e-6


def test_runs_a_b_a_give_the_same_a():
    model = compile_text(VILLAGE)
    engine = OpenDSSEngine(model, scaled(model.network, [0.9, 0.6, 0.2, 1.4]))
    a = Injections.single([model.network.port("farm")], np.array([[100.0, -200, 0, 0]]))
    b = Injections.single([model.network.port("mill")], np.array([[0, 0, 2000.0, 4000]]))
    histories = [History() for _ in range(3)]
    first, *_ = (engine.solve(run, EVERYTHING, history=h) for run, h in zip((a, b, a), histories, strict=True))
    p_kw = np.concatenate([a.p_kw, b.p_kw, a.p_kw])
    in_turn = engine.solve(Injections([*a.ports, *b.ports], np.array([[0], [1], [0]]), p_kw, 0 * p_kw), EVERYTHING)
    assert histories[0].positions == histories[2].positions != histories[1].positions
    assert len({state[-1] for state in histories[0].positions}) == 2
    np.testing.assert_allclose(in_turn.node_voltage_pu[2], first.node_voltage_pu[0], atol=1e-7)


def test_hunting_controls_are_reported():
    run = cosim.simulate(
        write(
            "m.dss",
            VILLAGE.replace("band=2", "band=0.01").replace(
                "onsetting=330 offsetting=-250", "onsetting=200 offsetting=150"
            ),
        )
    )
    assert "kept hunting" in run["warnings"][0]


def test_a_step_that_does_not_converge_stops_the_run():
    feeder = TWO_BUS.replace("vminpu=0.5", "vminpu=0").replace("vlowpu=0.25", "vlowpu=0")
    with pytest.raises(cosim.ComputationError, match=r"step 1\), the power flow did not converge"):
        cosim.simulate(scenario("[loads]\nscale = 40", feeder))


def test_a_battery_that_the_feeder_cannot_supply_stops_the_run():
    battery = '[[battery]]\nbus = "b"\nkw = 9e4\nkwh = 1e7\ncontroller = {kind = "schedule", p_kw = [-4e4]}'
    with pytest.raises(cosim.ComputationError, match=r"took .* of the -40000 kW|did not converge"):
        cosim.simulate(scenario(f"[time]\nsteps = 1\n{battery}"))


def test_a_new_thread_is_safe_after_the_environment_has_grown():
    program = """
import os, threading
os.environ["BEFORE"] = "1"
import cosim
cosim.power_flow("ieee33")
os.environ.update({f"AFTER{n}": "1" for n in range(3000)})
litter = [b"x" * size for size in range(513, 4000) for _ in range(3)]
threading.Thread(target=lambda: print(round(cosim.power_flow("ieee33")["loss_kw"]))).start()
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "203\n"
