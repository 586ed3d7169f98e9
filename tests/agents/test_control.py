"""Fleets, imperfect measurements, stiff controllers, records, and controllers that stop a run."""

import json
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
from support import TWO_BUS, VILLAGE, plain_opendss, scenario, two_bus_voltage, village_voltages, write


def two_bus(controller, steps=4, kw=500, **more):
    battery = {"name": "b", "bus": "b", "kw": kw, "kwh": 1e3 * kw, "controller": controller}
    return {"feeder": {"path": write("two.dss", TWO_BUS)}, "time": {"steps": steps}, "battery": [battery], **more}


@pytest.mark.parametrize(("kw_per_pu", "kw"), [(1e6, 500), (1e7, 5000), (1e7, 90_000), (1e8, 90_000)])
def test_a_stiff_droop_settles_on_its_curve(kw_per_pu, kw):
    """The largest battery's first tries leave the power flow without a solution."""
    run = cosim.simulate(two_bus(lambda seen: kw_per_pu * (0.988 - seen.voltage_pu), kw=kw))
    p_kw = run.timeseries["b.p_kw"].to_numpy()
    assert run["batteries"][0]["unsettled_steps"] == 0
    assert p_kw == pytest.approx(kw_per_pu * (0.988 - two_bus_voltage(1000 - p_kw)), abs=3e-5 * kw + 1e-8 * kw_per_pu)


def test_a_controller_that_insists_on_too_much_fails_the_run():
    with pytest.raises(cosim.ComputationError, match=r"step 1\).*cannot carry"):
        cosim.simulate(two_bus(lambda seen: -90_000, kw=90_000))


def logging_run(steps=400, seed=0, **measurements):
    def control(seen):
        seen.log(voltage=seen.voltage_pu, kw=seen.import_kw, age=seen.age_steps)

    load = {"profiles": pd.DataFrame({"load": np.linspace(0.5, 1, steps)}), "loads": {"profile": "load"}}
    return cosim.simulate(two_bus(control, steps, measurements=measurements, seed=seed, **load))


def test_noise_is_seeded_and_leaves_the_results_true():
    run, again, other = (logging_run(seed=seed, voltage_noise_pu=0.003, power_noise=0.02) for seed in (1, 1, 2))
    log, true = run.tables["log"], run.timeseries
    assert true["v_min_pu"].tolist() == pytest.approx(two_bus_voltage(np.linspace(500, 1000, 400)), abs=1e-7)
    assert (log["b.voltage"] - true["v_min_pu"]).std() == pytest.approx(0.003 / 3**0.5, rel=0.15)
    assert (log["b.kw"] / true["import_kw"]).std() == pytest.approx(0.02, rel=0.15)
    assert log.equals(again.tables["log"])
    assert not log.equals(other.tables["log"])


@pytest.mark.parametrize("delay", [0, 2])
def test_delays_and_dropouts_give_older_measurements(delay):
    run = logging_run(delay_steps=delay, dropout=0.3)
    log = run.tables["log"].reset_index(drop=True).dropna()
    measured_at = (log.index - log["b.age"]).astype(int)
    assert log["b.kw"].tolist() == pytest.approx(run.timeseries["import_kw"].iloc[measured_at].tolist())
    assert log["b.age"].min() == delay
    assert (log["b.age"] > delay).mean() == pytest.approx(0.3, abs=0.07)


def test_a_fleet_steps_a_tap_until_the_voltage_holds_and_sets_pv():
    class Lift(cosim.FleetController):
        def control(self, seen):
            lift = {"transformer.reg": seen.taps["transformer.reg"] + 1} if seen.voltages_pu["out.1"] < 1.02 else {}
            return lift | {"capacitor.bank": False, "roof": cosim.SetPoint(p_kw=100, q_kvar=-40)}

    text = "\n".join(line for line in VILLAGE.splitlines() if "Control" not in line)
    feeder = {"path": write("v.dss", text), "operated": ["Transformer.reg", "Capacitor.bank"]}
    plant = {"name": "roof", "bus": "farm", "kw": 300, "kva": 300, "profile": "sun"}
    record = {"voltages": "all", "lines": ["far"], "taps": True, "capacitors": True}
    run = cosim.simulate(
        {
            "feeder": feeder,
            "profiles": pd.DataFrame({"sun": [1.0, 1.0]}),
            "pv": [plant],
            "fleet": Lift,
            "record": record,
        }
    )
    tap, voltages = run.tables["taps"]["transformer.reg"].iloc[0], run.tables["voltages"].iloc[1]
    assert 1.02 <= voltages["out.1"] < 1.02 + 0.00625
    assert run.timeseries["curtailed_kw"].tolist() == pytest.approx([200, 200])
    dss = plain_opendss(
        feeder["path"], f"edit transformer.reg wdg=2 tap={1 + 0.00625 * tap}", "edit capacitor.bank states=[0]",
        "new generator.roof bus1=farm kv=12.47 kw=100 kvar=-40 vminpu=0.5", "solve",
    )  # fmt: skip
    assert voltages.to_dict() == pytest.approx(village_voltages(dss), abs=1e-6)
    dss.Circuit.SetActiveElement("line.far")
    assert run.tables["line_flows"].iloc[1, :2].tolist() == pytest.approx(dss.CktElement.TotalPowers()[:2], abs=0.01)
    assert run["verification"]["doubts"] == []


def test_a_fleet_that_keeps_switching_is_reported():
    study = {"feeder": {"path": write("v.dss", VILLAGE)}, "time": {"steps": 2}}
    run = cosim.simulate(study | {"fleet": lambda seen: {"capacitor.bank": not seen.capacitors["capacitor.bank"]}})
    assert any("kept changing" in warning for warning in run["warnings"])


def test_time_of_use_may_begin_late():
    chain = [lambda seen: None, "time_of_use"]
    run = cosim.simulate(two_bus(chain, 24, measurements={"delay_steps": 2}))
    assert run.timeseries["b.p_kw"].iloc[[0, 3, 18]].tolist() == [0, -500, 500]


@pytest.mark.parametrize("feedback", [True, False])
def test_sys_exit_in_a_controller_leaves_the_steps_so_far(feedback):
    class Quits(cosim.Controller):
        def control(self, seen):
            return sys.exit(0) if seen.step == 3 else 10

    Quits.feedback = feedback
    with pytest.raises(cosim.ComputationError, match=r"Quits of battery b .*step 4.*SystemExit"):
        cosim.simulate(two_bus(Quits, 6, record={"voltages": "all"}), out="out")
    run = cosim.Run.load("out")
    assert (run["status"], run.timeseries["b.p_kw"].tolist(), len(run.tables["voltages"])) == ("failed", [10] * 3, 3)


def test_an_interrupted_optimal_run_does_not_store_its_baseline():
    def interrupt(stage, done):
        if done > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cosim.simulate(two_bus("optimal", 24), out="out", progress=interrupt)
    run = cosim.Run.load("out")
    assert (run["status"], run["steps_done"], len(run["batteries"])) == ("interrupted", 0, 1)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("stop", "status"), [("SIGTERM", 143), ("SIGINT", 130)])
def test_a_controller_that_hangs_is_stopped_and_named(stop, status):
    write("c.py", "def hangs(seen):\n    while seen.step == 5:\n        open('hanging', 'w').close()\n    return 1")
    path = scenario('[[battery]]\nbus = "b"\nkw = 9\nkwh = 90\ncontroller = "c.py:hangs"')
    command = [sys.executable, "-m", "cosim", "simulate", str(path), "--out", "out"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while not Path("hanging").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(getattr(signal, stop))
        message = process.communicate(timeout=60)[1]
    result = json.loads(Path("out/result.json").read_text("utf-8"))
    assert (process.returncode, result["status"], result["steps_done"]) == (status, "interrupted", 5)
    assert "c.py:hangs of battery b1" in message
    assert "Traceback" not in message


REMOTE = """
import sys, mosaik_api_v3
class Plant(mosaik_api_v3.Simulator):
    def __init__(self):
        super().__init__({"type": "time-based", "models": {"Plant": {"public": True, "params": [], "attrs": ["mw"]}}})
    def create(self, num, model):
        return [{"eid": "0", "type": model}]
    def step(self, time, inputs, max_advance):
        self.mw = time / 36000
        return time + 3600
    def get_data(self, outputs):
        return {"0": {"mw": self.mw}}
print(flush=True)
mosaik_api_v3.start_simulation(Plant())
"""


@pytest.mark.filterwarnings("ignore")
def test_a_simulator_that_is_connected_to_serves_the_run_and_its_baseline():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    more = {"simulators": {"plant": {"connect": address, "model": "Plant"}}}
    more["connection"] = [{"from": "plant.mw", "to": "bus.b.P_gen[MW]"}]
    with subprocess.Popen([sys.executable, write("plant.py", REMOTE), "-r", address], stdout=subprocess.PIPE) as plant:
        try:
            plant.stdout.readline()
            time.sleep(1)
            run = cosim.simulate(two_bus({"kind": "schedule", "p_kw": [50] * 4}, **more))
        finally:
            plant.kill()
    assert run.timeseries["v_min_pu"].tolist() == pytest.approx(two_bus_voltage([950, 850, 750, 650]), abs=1e-8)
    assert run.tables["baseline"]["v_min_pu"].tolist() == pytest.approx(
        two_bus_voltage([1000, 900, 800, 700]), abs=1e-6
    )
