"""Local processes, a dask cluster and checkpoints all give the result of one uninterrupted process."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

import cosim
from support import ROOT, VILLAGE, cli, scenario, write

QUICK = {"population": 20, "iterations": 40}
SWEEP = {"plan": QUICK | {"siting": "sweep", "algorithm": "pso", "buses": ["6", "18", "30"]}}
JAYA = (ROOT / "examples" / "jaya.py").read_text("utf-8")


def answer(run):
    return run["batteries"], run["objective"], run["search"]["evaluations"], run["search"]["runners_up"]


def rows(run):
    return run.tables["runs"].drop(columns="seconds").to_dict("records")


def in_opendss(**options):
    path = scenario("[plan]\nkw = [50, 500]\npopulation = 40\niterations = 2\n[time]\nsteps = 6", VILLAGE)
    return cosim.plan(path, algorithm="pso", engine="opendss", **options)


@pytest.mark.parametrize("changes", [{}, SWEEP], ids=["lp", "sweep"])
def test_sites_on_local_processes(changes):
    serial, shared = (cosim.plan("pompern2023-33", changes=changes, workers=count) for count in (1, 2))
    assert serial["batteries"]
    assert answer(shared) == answer(serial)


def test_populations_in_opendss_on_local_processes():
    assert answer(in_opendss(workers=2)) == answer(in_opendss())


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes on loopback."""
    distributed = pytest.importorskip("distributed")
    local = distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None, silence_logs=50)
    (away := tmp_path / "elsewhere").mkdir()
    command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--host", "127.0.0.1"]
    command += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--local-directory", away]
    workers = [subprocess.Popen(command, cwd=away, stderr=subprocess.DEVNULL) for _ in range(2)]
    try:
        local.wait_for_workers(2, timeout=90)
        yield local.scheduler_address, workers
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
        local.close()


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.filterwarnings("ignore:Port 8787")
def test_a_cluster_needs_no_shared_disk_and_survives_a_killed_worker(cluster):
    address, workers = cluster
    assert answer(in_opendss(scheduler=address)) == answer(in_opendss())

    vary = {"plan.buses": [["6"], ["18"]]}
    assert cosim.sweep("ieee33", vary, scheduler=address)["points"] == cosim.sweep("ieee33", vary)["points"]

    def benchmark(**options):
        write("jaya.py", JAYA)
        path = scenario("[plan]\nkw = [50, 500]\npopulation = 8\niterations = 5", VILLAGE)
        return cosim.benchmark(path, algorithms="jaya.py:Jaya,gwo", runs=4, **options)

    def sabotage(stage, done):
        for name in ("jaya.py", "feeder.dss") if stage.startswith("Preparing") else ():
            Path(name).unlink()
        if stage.startswith("Run 2 of"):
            workers[0].kill()

    assert rows(benchmark(scheduler=address, progress=sabotage)) == rows(benchmark())
    assert workers[0].poll() is not None


def test_an_interrupted_plan_resumes_to_the_same_result():
    def interrupt(stage, done):
        if (
            stage.startswith("Siting")
            and 0.5 < done < 0.6
            and len(Path("run/checkpoint.jsonl").read_text("utf-8").splitlines()) > 10
        ):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cosim.plan("pompern2023-33", out="run", progress=interrupt)
    assert len([json.loads(line) for line in Path("run/checkpoint.jsonl").read_text("utf-8").splitlines()]) > 10
    assert "--resume" in cli("plan", "pompern2023-33", "--out", "run").stderr
    other = cli("plan", "pompern2023-33", "--out", "run", "--resume", "--batteries", 2)
    assert other.exit_code == 2
    assert answer(cosim.plan("pompern2023-33", out="run", resume=True)) == answer(cosim.plan("pompern2023-33"))
    assert not Path("run/checkpoint.jsonl").exists()
    assert "nothing to resume" in cli("plan", "pompern2023-33", "--out", "run", "--resume").stderr


def test_a_killed_benchmark_resumes_without_repeating_its_runs():
    counting = "\n\nclass Counted(Jaya):\n    def __init__(self, **options):\n        super().__init__(**options)\n"
    write("jaya.py", JAYA + counting + "        with open('starts', 'a') as file:\n            file.write('x')\n")
    flags = ["benchmark", "wong2019", "--algorithms", "jaya.py:Counted", "--runs", "12", "--out", "run"]
    process, journal = subprocess.Popen([sys.executable, "-m", "cosim", *flags]), Path("run/checkpoint.jsonl")
    while process.poll() is None and not (journal.exists() and journal.read_text("utf-8").count('"algorithm"') >= 8):
        time.sleep(0.005)
    process.kill()
    assert process.wait() != 0
    with journal.open("a") as file:
        file.write('["half a li')
    code = Path("jaya.py").read_text("utf-8")
    write("jaya.py", code + "# changed")
    assert "another scenario" in cli(*flags, "--resume").stderr
    write("jaya.py", code)
    Path("starts").unlink()
    assert cli(*flags, "--resume").exit_code == 0
    resumed = len(Path("starts").read_text("utf-8"))
    Path("starts").unlink()
    assert rows(cosim.Run.load("run")) == rows(cosim.benchmark("wong2019", algorithms="jaya.py:Counted", runs=12))
    assert resumed <= len(Path("starts").read_text("utf-8")) - 4
