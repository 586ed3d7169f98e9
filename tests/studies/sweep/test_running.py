"""A point that fails in a sweep."""

from pathlib import Path

import cosim
from cosim.studies.sweep import running
from support import scenario


def test_a_point_that_raises_on_a_worker_is_run_once_whatever_its_message(monkeypatch):
    log = Path("log.txt").absolute()

    def plan_on_worker(case, point):
        if case.scenario.seed == 2:
            return running.Planned(point.model_copy(update={"buses": "b"}))
        with log.open("a") as file:
            file.write("run\n")
        raise RuntimeError("unknown key")

    monkeypatch.setattr(running, "_plan_on_worker", plan_on_worker)
    failed, planned = cosim.sweep(scenario(""), {"seed": [1, 2]}, workers=2)["points"]
    assert failed["error"] == "RuntimeError: unknown key"
    assert planned["buses"] == "b"
    assert log.read_text() == "run\n"
