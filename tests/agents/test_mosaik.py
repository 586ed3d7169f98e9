"""Our simulators among other people's."""

import json
import re
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import mosaik
import numpy as np
import pandas as pd
import pytest
from mosaik.basic_simulators import OutputSimulator
from mosaik_components.pv.pvpanel import PVpanel

import cosim
from support import ROOT, cli, scenario, two_bus_voltage, write

# mosaik warns of what it only suspects, and the simulators from PyPI have warnings of their own.
pytestmark = pytest.mark.filterwarnings("ignore")
OUTPUT = {"Output": {"python": f"{__name__}:Hourly"}}


class Hourly(OutputSimulator):
    """Time-based, since mosaik 3.6 can let an event-based simulator run ahead of one in another process."""

    def init(self, sid, time_resolution):
        return super().init(sid, time_resolution) | {"type": "time-based"}

    def step(self, time, inputs, max_advance):
        super().step(time, inputs, max_advance)
        return time + 3600


def new_world(simulators, **options):
    return mosaik.World(simulators | OUTPUT, skip_greetings=True, configure_logging=False, **options)


def logged(output, log, attr):
    return [value for values in output.get_dict(log.eid).values() for value in values[attr].values()]


def test_the_example_world_gives_what_simulate_gives(capsys):
    runpy.run_path(str(ROOT / "examples/own_world.py"))
    socs = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    expected = cosim.simulate(ROOT / "examples/controllers.toml", changes={"time": {"steps": 24}}).timeseries["b1.soc"]
    assert socs == pytest.approx(expected.tolist(), abs=1e-4)


def test_the_example_algorithm():
    result = cli(
        "benchmark", "wong2019", "--algorithms", f"{ROOT / 'examples/jaya.py'}:Jaya,pso", "--runs", "2", "--json"
    )
    assert [row["best"] for row in json.loads(result.stdout)["benchmark"]["statistics"].values()] == pytest.approx(
        [61.57] * 2, abs=0.05
    )


def test_all_four_as_processes_of_their_own():
    path = str(
        write(
            "s.toml",
            'extends = "pompern2023-33"\n[[battery]]\nbus = "6"\nkw = 800\nkwh = 4000\ncontroller = {kind = "optimal", every_steps = 8}',
        )
    )
    names = ("feeder", "controller", "optimizer", "forecaster")
    with new_world(
        {name: {"cmd": f"%(python)s -m cosim serve {name} %(addr)s"} for name in names},
        mosaik_config={"start_timeout": 60},
    ) as world:
        feeder, controller, optimizer, forecaster = (world.start(name, scenario=path) for name in names)
        grid, battery, schedule = feeder.Feeder(), controller.Battery(name="b1"), optimizer.Schedule(name="b1")
        log = (output := world.start("Output")).Dict()
        world.connect(forecaster.Forecast(), schedule, "forecast")
        world.connect(schedule, battery, "P_schedule[MW]")
        world.connect(battery, schedule, "soc", time_shifted=3600, initial_data={"soc": 0.5})
        world.connect(grid, schedule, "P_import[MW]", time_shifted=3600, initial_data={"P_import[MW]": 0.0})
        world.connect(battery, feeder.Bus(name="6"), "P_gen[MW]")
        world.connect(grid, log, "P_import[MW]")
        world.run(until=86_400, print_progress=False)
        imports = logged(output, log, "P_import[MW]")
    assert imports == pytest.approx((cosim.simulate(path).timeseries["import_kw"] / 1000).tolist(), abs=1e-4)


def test_our_battery_on_pandapowers_grid():
    path = str(
        write(
            "s.toml",
            '[feeder]\nname = "ieee33"\n[time]\nsteps = 4\n[[battery]]\nbus = "18"\nkw = 500\nkwh = 4000\nmeasurement_delay_steps = 1\n'
            'controller = [{kind = "schedule", p_kw = [0, 400, -200, 100]}, "volt_var"]',
        )
    )
    simulators = {
        "Grid": {"python": "mosaik_components.pandapower:Simulator"},
        "Controller": {"python": "cosim:ControllerAgent"},
        "Optimizer": {"python": "cosim:OptimizerAgent"},
    }
    with new_world(simulators) as world:
        grid = world.start("Grid", step_size=3600).Grid(network_function="case33bw")
        bus = next(child for child in grid.children if child.eid == "Bus-17")
        battery, log = (
            world.start("Controller", scenario=path).Battery(name="b1"),
            (output := world.start("Output")).Dict(),
        )
        world.connect(world.start("Optimizer", scenario=path).Schedule(name="b1"), battery, "P_schedule[MW]")
        world.connect(battery, bus, "P_gen[MW]", "Q_gen[MVar]")
        world.connect(bus, battery, "Vm[pu]", time_shifted=3600, initial_data={"Vm[pu]": None})
        world.connect(battery, log, "P_gen[MW]", "Q_gen[MVar]")
        world.run(until=4 * 3600, print_progress=False)
        powers = [logged(output, log, attr) for attr in ("P_gen[MW]", "Q_gen[MVar]")]
    ours = cosim.simulate(path).timeseries[["b1.p_kw", "b1.q_kvar"]].to_numpy().T
    assert ours[1, 1] == pytest.approx(220)
    np.testing.assert_allclose(1000 * np.array(powers), ours, atol=0.05)


CSV = """
[time]
start = 2026-06-21T10:00:00
steps = 3
[simulators.data]
python = "mosaik_csv:CSV"
parameters = {sim_start = "2026-06-21 10:00:00", datafile = "data.csv"}
model = "Data"
"""


def write_data():
    times = pd.date_range("2026-06-21 10:00", periods=8, freq="30min")
    pd.DataFrame({"kw": 100.0 * np.arange(8), "dni": 800.0}, index=times).to_csv("data.csv", index_label="Time")


def test_mosaik_csv_feeds_our_feeder_and_its_inputs_are_summed():
    write_data()
    links = "".join(
        f'[[connection]]\nfrom = "data.kw"\nto = "bus.b.{attr}"\nscale = {scale}\n'
        for attr, scale in (("P_gen[MW]", 0.003), ("P_load[MW]", 0.001))
    )
    run = cosim.simulate(scenario(CSV + links))
    assert run.timeseries["v_min_pu"].tolist() == pytest.approx(two_bus_voltage([900, 500, 100]), abs=1e-8)
    assert run["verification"]["objective_relative_error"] < 1e-6


def test_mosaik_pv_feeds_our_feeder_and_a_plan_knows_of_it():
    write_data()
    pv = """
[simulators.pv]
python = "mosaik_components.pv.pvsimulator:PVSimulator"
parameters = {start_date = "2026-06-21 10:00:00", step_size = 3600}
model = "PV"
model_parameters = {latitude = 23.45, area = 2000, efficiency = 0.25}
[[connection]]
from = "data.dni"
to = "pv.DNI[W/m2]"
[[connection]]
from = "pv.P[MW]"
to = "bus.b.P_gen[MW]"
"""
    panel = PVpanel(23.45, 2000, 0.25, start_date="2026-06-21 12:00:00")
    expected = two_bus_voltage(1000 - 1000 * panel.power(800))
    assert (
        0.992 < cosim.simulate(scenario(CSV + pv)).timeseries["v_min_pu"].iloc[2] == pytest.approx(expected, abs=1e-8)
    )
    run = cosim.plan(scenario(CSV + pv))
    assert run["search"]["engine"] == "batch"
    assert run["objective"]["value"] <= run["objective"]["baseline"]


def test_a_wrong_connection_is_named():
    write_data()
    with pytest.raises(cosim.InputError, match=r"connection\[1\].*kww"):
        cosim.simulate(scenario(CSV + '[[connection]]\nfrom = "data.kww"\nto = "bus.b.P_gen[MW]"'))


def test_bus_and_line_attributes_by_hand():
    with new_world({"Feeder": {"python": "cosim:FeederSimulator"}}) as world:
        feeder, log = world.start("Feeder", scenario=str(scenario(""))), (output := world.start("Output")).Dict()
        attrs = {"Bus": ("b", "Vm[pu]", "Va_b[deg]", "P[MW]"), "Line": ("ab", "I[kA]", "loading[%]")}
        for model, (name, *outputs) in attrs.items():
            world.connect(getattr(feeder, model)(name=name), log, *outputs)
        world.run(until=1, print_progress=False)
        values = [logged(output, log, attr)[0] for _, *outputs in attrs.values() for attr in outputs]
    amps = 1000 / (3**0.5 * 10 * two_bus_voltage(1000))
    assert values == pytest.approx([two_bus_voltage(1000), -120, 1, amps / 1000, amps], rel=1e-6)
    assert {type(value) for value in values} == {float}


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_results_stream_to_disk_and_ctrl_c_leaves_them_readable():
    path = scenario(
        '[time]\nsteps = 400000\nstep_minutes = 1\n[[battery]]\nbus = "b"\nkw = 9\nkwh = 9\ncontroller = "time_of_use"'
    )
    command = [sys.executable, "-m", "cosim", "simulate", str(path), "--out", "out"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while not Path("out/result.json").exists() and process.poll() is None:
            time.sleep(0.05)
        assert json.loads(Path("out/result.json").read_text("utf-8"))["status"] == "running"
        while len(Path("out/timeseries.csv").read_text("utf-8").splitlines()) < 2:  # the steps have begun
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        message = process.communicate(timeout=60)[1]
    result = json.loads(Path("out/result.json").read_text("utf-8"))
    assert (process.returncode, result["status"]) == (130, "interrupted")
    assert 0 < len(pd.read_csv("out/timeseries.csv").dropna()) == result["steps_done"] < 400_000
    where = r"(It was in the controller time_of_use of battery b1, at \S+ \(step \d+\)\. )?"  # if the signal fell there
    assert re.match(rf"Interrupted\. {where}The {result['steps_done']} steps that were done are in out\.", message)


def test_a_failed_run_leaves_an_earlier_one_whole():
    cosim.simulate(scenario(""), out="out")
    before = Path("out/result.json").read_text("utf-8")
    write(
        "bad.py",
        "import cosim\nclass Bad(cosim.Controller):\n    def control(self, seen):\n        return 1 / (3 - seen.step)",
    )
    with pytest.raises(cosim.ComputationError) as caught:
        cosim.simulate(
            scenario('[[battery]]\nbus = "b"\nkw = 9\nkwh = 9\ncontroller = "bad.py:Bad"'), out="out", force=True
        )
    assert Path("out/result.json").read_text("utf-8") == before
    assert len(caught.value.partial.timeseries) == len(pd.read_csv("out/partial/timeseries.csv")) == 3
