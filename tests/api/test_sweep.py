import json
import shlex
from pathlib import Path

import pytest

import cosim
from cosim.scenario.files.variation import parse_variations
from support import cli, write

SMALL = {"plan": {"buses": ["6", "18"]}}
PRICES = {"costs.capital.per_kwh": [150, -1, 2000]}


def test_each_point_is_the_plan_for_its_values_and_a_bad_one_fails_alone(monkeypatch):
    run = cosim.sweep("ieee33", PRICES | {"plan.kw": [[0, 300], [0, 600]]}, changes=SMALL, out="run")
    table = run.tables["sweep"]
    alone = cosim.plan(
        "ieee33", changes={"plan": {"buses": ["6", "18"], "kw": [0, 600]}, "costs": {"capital": {"per_kwh": 150}}}
    )
    assert (table["npv"][1], table["kwh"][1]) == (alone["economics"]["npv"], alone["batteries"][0]["kwh"])
    assert ["per_kwh = -1" in error for error in table["error"]] == [False, False, True, True, False, False]
    assert (table["npv"][5], table["kw"][5]) == (0, 0)
    assert cosim.Run.load("run").result == run.result
    assert run.figure_names == ["sweep_npv", "sweep_kwh", "sweep_kw"]
    monkeypatch.chdir("run")
    again = json.loads(cli(*shlex.split(run["repeat"])[1:], "--json").stdout)
    assert again["points"][0]["npv"] == pytest.approx(table["npv"][0])


def test_it_resumes_without_planning_again_what_is_done(monkeypatch):
    def stop(stage, done):
        if done > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cosim.sweep("ieee33", PRICES, changes=SMALL, out="run", progress=stop)
    planned, plan_case = [], cosim.studies.sweep.running.plan_case
    monkeypatch.setattr(
        "cosim.studies.sweep.running.plan_case", lambda case, *rest: planned.append(case) or plan_case(case, *rest)
    )
    run = cosim.sweep("ieee33", PRICES, changes=SMALL, out="run", resume=True)
    assert [case.scenario.costs["capital"].per_kwh for case in planned] == [2000]
    assert (run["points"][0]["npv"] > 0, Path("run/checkpoint.jsonl").exists()) == (True, False)


def test_a_worker_that_dies_costs_only_its_point():
    write(
        "cost.py",
        "import os\ndef cost(plans, die):\n    if die:\n        os._exit(1)\n    return 0 * plans.import_kw[:, 0]",
    )
    changes = {"plan": {"buses": ["18"]}, "costs": {"mine": {"function": "cost.py:cost"}}}
    run = cosim.sweep("ieee33", {"costs.mine.parameters.die": [True, False]}, changes=changes, workers=2)
    assert [(bool(point["error"]), point["buses"]) for point in run["points"]] == [(True, None), (False, "18")]


def test_values_are_read_as_toml_or_as_names():
    given = ["a=1,2.5,true", "b=[0,5],[0,9]", "c=homes, shops,3", 'd="x,y"']
    assert parse_variations(given) == {
        "a": [1, 2.5, True],
        "b": [[0, 5], [0, 9]],
        "c": ["homes", "shops", 3],
        "d": ["x,y"],
    }


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ("plan.kwhh=1,2", "Did you mean 'kwh'"),
        ("seed", "give a key and its values"),
        ("feeder.name.x=1", "is no table"),
        ("seed=" + ",".join(["1"] * 1001), "over the limit"),
    ],
    ids=["misspelt", "no values", "no table", "too many"],
)
def test_bad_variations_are_refused(vary, words):
    result = cli("sweep", "ieee33", "--vary", vary)
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr


def test_a_key_that_only_later_points_know_stops_nothing():
    choices = {"costs.extra.kind": ["loss", "annual"], "costs.extra.per_kw_year": [1, 2, 3]}
    errors = cosim.sweep("ieee33", choices, changes=SMALL).tables["sweep"]["error"]
    assert [bool(error) for error in errors] == [True] * 3 + [False] * 3
