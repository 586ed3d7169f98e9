"""The four papers. Expected values are from the papers, or from an independent power flow."""

import json
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.scenario.loading import load_case
from support import cli

WONG_POINTS = [
    ("wong2019", {}, 132.9),
    ("wong2019", {"19": 1740}, 62.23),
    ("wong2019", {"19": 1760}, 62.29),
    ("wong2019", {"20": 990, "24": 660}, 63.17),
    ("wong2019", {"20": 1050, "24": 590}, 63.21),
    ("wong2019", {"18": 1820}, 61.62),
    ("wong2019", {"7": 680, "18": 1810}, 48.34),
    ("wong2019", {"16": 1970, "35": 490}, 55.58),
    ("wong2019-pv", {"24": 1090}, 53.5),
    ("wong2019-pv", {"14": 990, "24": 520}, 46.61),
    ("wong2019-pv", {"14": 760, "24": 670}, 46.96),
    ("wong2019-pv", {"15": 1500}, 49.98),
    ("wong2019-pv", {"14": 1380}, 50.48),
    ("wong2019-pv", {"7": 670, "15": 1500}, 36.72),
    ("wong2019-pv", {"7": 370, "22": 720}, 46.91),
]


@pytest.mark.parametrize("builtin", [b.name for b in cosim.list_builtins() if b.kind != "profile"])
def test_every_built_in_loads(builtin):
    assert load_case(builtin).network.loads


@pytest.mark.parametrize(("study", "allocation", "loss_kw"), WONG_POINTS)
def test_wong_points(study, allocation, loss_kw):
    run = cosim.plan(study, changes={"plan": {"allocation": allocation}})
    assert run["objective"]["value"] == pytest.approx(loss_kw, abs=0.02)
    assert run["objective"]["unit"] == "kW"


@pytest.mark.parametrize(
    ("study", "buses", "loss_kw"),
    [
        ("wong2019", {"18"}, 61.57),
        ("wong2019:two", {"18", "36"}, 48.10),
        ("wong2019-pv", {"15"}, 49.87),
        ("wong2019-pv:two", {"7", "15"}, 36.62),
    ],
)
def test_wong_optima_by_woa_pso_and_the_default_planner(study, buses, loss_kw):
    statistics = cosim.benchmark(study, algorithms=["woa", "pso"], runs=5)["benchmark"]["statistics"]
    run = cosim.plan(study)
    found = [statistics["woa"]["best"], statistics["pso"]["best"], run["objective"]["value"]]
    assert found == pytest.approx([loss_kw] * 3, abs=0.05)
    assert {battery["bus"] for battery in run["batteries"]} == buses


def reproduced(study):
    run = cosim.reproduce(study)
    figures, plans = run.tables["figures"], run.tables["plans"]
    assert set(figures["status"]) <= {"reproduced", "not reproducible"}
    assert (figures["reason"] != "").equals(figures["status"] != "reproduced")
    assert (plans["ours"] < plans["theirs"]).all()
    assert not plans["our_plan"].str.contains("breaks").any()
    return run, figures


def test_zhang_2023_objective_and_all_ten_cases():
    run, figures = reproduced("zhang2023")
    assert figures["ours"][:2].tolist() == pytest.approx([959_530, 776_709], abs=1)
    assert (len(figures), len(run.tables["plans"])) == (2 + 4 * 10, 8)


def test_zhang_and_wang_life_cycle_figures_and_plan():
    run, figures = reproduced("zhangwang2022")
    assert figures["ours"][:4].tolist() == pytest.approx([112_906, 4_416, 53_617, -5_576], abs=1)
    (duel,) = run["benchmarks"]
    assert (duel["runs"], list(duel["statistics"])) == (30, ["ieo", "eo"])


def test_reproduce_prints_and_stores_its_table():
    result = cli("reproduce", "pompern2023", "--out", "out")
    assert result.exit_code == 0
    for part in (
        "Fitted",
        "2,500 kW",
        "25,933,283",
        "reproduced within 1.1 %",
        "max_speed",
        "13 are reproduced independently, 16 agree",
    ):
        assert part in result.stdout
    stored = json.loads(Path("out/result.json").read_text("utf-8"))
    assert {row["status"] for row in stored["figures"]} == {"reproduced"}
    assert [row["theirs"] for row in stored["plans"]] == pytest.approx([25_928_573, 29_443_781], abs=5)
    assert len(pd.read_csv("out/figures.csv")) == len(stored["figures"])


def test_a_figure_outside_its_tolerance_fails(monkeypatch, tmp_path):
    text = (
        'source = "x"\nfitted = []\nassumed = []\n[[check]]\nname = "n"\nrun = {target = "wong2019", simulate = true}\n'
    )
    (tmp_path / "x.toml").write_text(text + 'figures = [["loss", "objective.value", 130.84, 1]]')
    monkeypatch.setattr("cosim.scenario.builtins.publications", lambda: {"x": tmp_path / "x.toml"})
    result = cli("reproduce")
    assert result.exit_code == 1
    assert "FAILED" in result.stdout


def test_an_unknown_case_lists_the_others():
    assert "Did you mean '2a'" in cli("plan", "zhang2023-balanced:2aa").stderr
