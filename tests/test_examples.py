"""The notebook-style examples do what they say."""

import runpy

import pytest

from support import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_voltage_controller_holds_its_bus():
    run = example("voltage_control")["run"]
    held = run.tables["voltages"]["18.1"]
    assert run["baseline"]["v_min_pu"] < 0.93
    assert held.min() == pytest.approx(0.955, abs=1e-5)
    assert (run.timeseries["b1.q_kvar"][held > 0.9551] == 0).all()
    assert (held + run.tables["log"]["b1.error_pu"]).tolist() == pytest.approx([0.955] * 96)


def test_the_predictive_controller_lowers_the_peak():
    run = example("mpc")["run"]
    assert run["metrics"]["peak_import_kw"] < run["baseline"]["peak_import_kw"] - 250


def test_the_fleet_keeps_the_export_limit():
    run = example("fleet")["run"]
    assert run.tables["baseline"]["import_kw"].min() < -2000
    assert run.timeseries["import_kw"].min() == pytest.approx(-1000, abs=0.5)
    assert run.timeseries["curtailed_kw"].max() > 100
    assert not [warning for warning in run["warnings"] if "last try" in warning]


def test_the_agent_learns_to_beat_doing_nothing():
    scores = example("learning")["scores"].set_index("controller")
    assert 0.6 < scores.loc["as given", "share_of_best_saving"] <= 1.001


def test_the_voltage_task_ranks_the_optimum_first():
    scores = example("voltage_task")["table"](generations=1, test_days=1)["cost"]
    assert scores.idxmin() == "optimum"
