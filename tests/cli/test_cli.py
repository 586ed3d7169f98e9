import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import cosim
from support import TWO_BUS, cli, write


def test_plan_prints_the_answer_and_writes_the_run_folder():
    result = cli("plan", "pompern2023-33")
    assert result.exit_code == 0
    for part in ("at bus 6", "Payback", "Before", "27,819,330", "All limits hold"):
        assert part in result.stdout
    folder = Path("runs/pompern2023-33-plan")
    stored = json.loads((folder / "result.json").read_text("utf-8"))
    assert (stored["format"], round(stored["economics"]["payback_years"], 1)) == (1, 2.4)
    assert stored.keys() >= {
        "seed",
        "versions",
        "feasible",
        "violations",
        "batteries",
        "objective",
        "metrics",
        "baseline",
    }
    assert stored["search"].keys() >= {"algorithm", "evaluations", "power_flows", "seconds"}
    assert sum(stored["objective"]["terms"].values()) == pytest.approx(stored["objective"]["value"])
    table = pd.read_csv(folder / "timeseries.csv")
    assert set(table) >= {"time", "import_kw", "loss_kw", "v_min_pu", "v_max_pu", "b1.p_kw", "b1.q_kvar", "b1.soc"}
    assert table["loss_kw"].sum() == pytest.approx(stored["metrics"]["loss_kwh"])


@pytest.mark.parametrize("target", ["pompern2023-33", "ieee33"])
def test_the_stored_scenarios_repeat_the_run(target):
    run = cosim.plan(target, out="first")
    assert cosim.plan("first/scenario.toml")["batteries"] == run["batteries"]
    assert cosim.simulate("first/plan.toml")["objective"] == run["objective"]


def test_a_run_folder_is_never_overwritten_unasked():
    write("out/notes.txt", "mine")
    result = cli("simulate", "ieee33", "--out", "out")
    assert (result.exit_code, sorted(path.name for path in Path("out").iterdir())) == (2, ["notes.txt"])
    assert "--force" in result.stderr
    assert cli("simulate", "ieee33", "--out", "out", "--force").exit_code == 0
    assert Path("out/notes.txt").read_text("utf-8") == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plan", "pompern2023-3"], "Did you mean 'pompern2023-33'"),
        (["plan", "ieee33", "--algorithm", "psoo"], "Did you mean 'pso'"),
        (["plan", "ieee33", "--batteries", "0"], "plan.batteries = 0"),
        (["plan", "ieee33", "--workers", "0"], "workers = 0"),
        (["flow", "ieee33", "--engine", "bach"], "Did you mean 'batch'"),
        (["simulate", "."], "is a folder"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments, message):
    result = cli(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert not list(Path().iterdir())


def test_a_flow_that_fails_exits_with_1_and_says_so_in_json():
    feeder = TWO_BUS.replace("kw=1000", "kw=40000").replace("vminpu=0.5", "vminpu=0").replace("vlowpu=0.25", "vlowpu=0")
    result = cli("flow", write("m.dss", feeder), "--json")
    assert result.exit_code == 1
    assert json.loads(result.stdout)["converged"] is False


def test_only_debug_shows_the_exception():
    assert isinstance(cli("plan", "nothing", "--debug").exception, cosim.InputError)
    assert isinstance(cli("--debug", "plan", "nothing").exception, cosim.InputError)


def test_json_is_alone_on_standard_output():
    done = subprocess.run(
        [sys.executable, "-m", "cosim", "simulate", "ieee33", "--json"], capture_output=True, check=True
    )
    assert json.loads(done.stdout)["metrics"]["peak_import_kw"] == pytest.approx(3917.677, abs=1e-3)
    assert done.stderr == b""


@pytest.mark.parametrize("command", ["--help", "list"])
def test_help_and_list_import_no_heavy_library(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cosim", command], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pompern2023-33" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "numba", "mosaik", "opendssdirect", "scipy"}


def test_the_log_is_silent_unless_asked_for():
    for arguments in (["simulate", "ieee33", "--verbose"], ["--verbose", "simulate", "ieee33"]):
        loud = cli(*arguments, "--json")
        assert loud.stderr.count("cosim.scenario.loading: Read ieee33: 99 nodes, 24 steps") == 1
        assert json.loads(loud.stdout)["status"] == "complete"
    assert cli("simulate", "ieee33").stderr == ""


AS_ON_WINDOWS = """
import multiprocessing, sys, warnings
sys.modules["resource"] = None
import loky.backend.context
from cosim.cli import main
if __name__ == "__main__":
    warnings.filterwarnings("error", category=EncodingWarning, module="cosim")
    multiprocessing.set_start_method("spawn")
    loky.backend.context.set_start_method("spawn")
    main()
"""


def test_spawned_workers_and_a_locale_that_is_not_utf_8():
    write("feeder.dss", TWO_BUS.replace("=b ", "=Süd "), "cp1252")
    write("term.py", "# Grüße €\ndef cost(plans):\n    return plans.loss_kw.sum(axis=1)")
    write(
        "s.toml",
        'title = "Łódź"\ncurrency = "EUR"\n[feeder]\npath = "feeder.dss"\n[costs.mine]\nfunction = "term.py:cost"\n[plan]\npopulation = 4\niterations = 2',
    )
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONWARNDEFAULTENCODING": "1"}
    flags = ["benchmark", "s.toml", "--algorithms", "pso", "--runs", "2", "--workers", "2", "--out", "out"]
    done = subprocess.run(
        [sys.executable, write("main.py", AS_ON_WINDOWS), *flags], env=os.environ | locale, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    run = cosim.Run.load("out")
    assert (run["title"], "süd" in run.tables["buses"]["bus"].tolist()) == ("Łódź", True)
    assert "Łódź" in Path("out/report.html").read_text("utf-8")
