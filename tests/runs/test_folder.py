"""A run folder belongs to one run, moves with its inputs, and knows when they change."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pandas as pd
import pytest

import cosim
from cosim.runs.claim import NewFolder, claim_folder
from support import profile, scenario, write

BATTERY = '[[battery]]\nbus = "b"\nkw = 9\nkwh = 90\ncontroller = "rule.py:rule"\n'


def test_runs_that_start_together_get_a_folder_each():
    together = Barrier(6)

    def claim(_):
        together.wait()
        with claim_folder(NewFolder("a.toml", "plan"), False) as folder:
            together.wait()
            return folder

    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(claim, range(6)))) == 6


def test_a_folder_in_use_is_refused_even_with_force():
    def second_run(stage, done):
        with pytest.raises(cosim.InputError, match="Another run is writing"):
            cosim.simulate("ieee33", out="out", force=True)
        refused.append(stage)

    refused = []
    cosim.simulate(scenario("[time]\nsteps = 1"), out="out", progress=second_run)
    assert refused
    assert not list(Path("out").glob(".*"))


def test_bad_input_leaves_no_folder():
    with pytest.raises(cosim.InputError):
        cosim.simulate("no-such", out="a/b")
    assert not Path("a").exists()


@pytest.mark.parametrize("first_release", [False, True])
def test_force_removes_the_old_runs_files_and_no_others(first_release):
    cosim.plan("wong2019", out="out")
    if first_release:
        result = json.loads(Path("out/result.json").read_text("utf-8"))
        del result["stored"]["files"]
        write("out/result.json", json.dumps(result))
        Path("out/plan.dss").unlink()  # that release wrote none
    write("out/notes.csv", "mine")
    cosim.compare("ieee33", engines="batch", out="out", force=True)
    tables = {"differences.csv", "engines.csv", "notes.csv", "timeseries.csv"}
    names = {*tables, "report.html", "result.json", "scenario.toml"}
    assert {path.name for path in Path("out").iterdir()} == names


def test_it_moves_with_its_inputs_and_says_when_one_has_changed(tmp_path, monkeypatch):
    Path("mine").mkdir()
    monkeypatch.chdir("mine")
    write("rule.py", "def rule(seen):\n    return 5")
    run = cosim.simulate(scenario(profile(load=[1, 0.5]) + '[loads]\nprofile = "load"\n' + BATTERY), out="runs/one")
    assert set(run["inputs"]) == {"../../feeder.dss", "../../profiles.csv", "../../rule.py"}
    for path in Path("runs/one").iterdir():
        assert tmp_path.name not in path.read_text("utf-8"), path
    monkeypatch.chdir(tmp_path)
    shutil.move("mine", "theirs")
    again = cosim.simulate("theirs/runs/one")
    assert (again["objective"], again["warnings"]) == (run["objective"], run["warnings"])
    write("theirs/profiles.csv", "load\n1\n0.7")
    for later in (cosim.simulate("theirs/runs/one"), cosim.Run.load("theirs/runs/one")):
        assert later["warnings"][0].startswith("profiles.csv has changed")


def test_large_records_are_parquet_and_readable_as_the_run_goes(monkeypatch):
    monkeypatch.setattr("cosim.runs.data._MOST_VALUES_IN_CSV", 100)
    monkeypatch.setattr("cosim.studies.simulate.streaming._EVERY_SECONDS", 0)
    monkeypatch.setattr("cosim.studies.simulate.streaming._SHARE_OF_TIME", 1e9)
    seen = []

    def look(stage, done):
        if stage == "Simulating" and done == 0.5:
            seen.append(cosim.Run.load("out"))

    write("rule.py", "def rule(seen):\n    seen.log(step=seen.step)")
    run = cosim.simulate(scenario(BATTERY + '[record]\nvoltages = "all"'), out="out", progress=look)
    assert seen[0]["status"] == "running"
    pd.testing.assert_frame_equal(seen[0].tables["voltages"], run.tables["voltages"][:12])
    assert seen[0].tables["log"]["b1.step"].tolist() == list(range(12))
    assert [path.name for path in Path("out").glob("voltages*")] == ["voltages.parquet"]
    pd.testing.assert_frame_equal(cosim.Run.load("out").tables["voltages"], run.tables["voltages"])
