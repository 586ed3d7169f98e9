import numpy as np
import pytest

import cosim
from cosim.assessment.aims import describe_front, non_dominated
from support import cli, profile, scenario

SMALL = {"plan": {"population": 12, "iterations": 6, "buses": ["6", "18", "30"]}}


def test_hypervolume_and_knee_by_hand():
    # Scaled to the unit square, with the reference at 1.1: 1.1 × 0.1 + 0.9 × 0.7 + 0.1 × 0.3.
    points = np.array([[10.0, 200], [12, 130], [20, 100], [15, 150]])
    assert sorted(non_dominated(points)) == [0, 1, 2]
    assert describe_front(points[:3]) == (pytest.approx(0.77), 1)


def test_the_front_reaches_the_planners_answer_and_each_point_simulates_to_its_figures():
    run = cosim.pareto("pompern2023-33", objectives="cost,loss_kwh", changes=SMALL, out="run")
    front = run.tables["front"]
    assert len(front) > 3
    assert front["cost"].min() <= cosim.plan("pompern2023-33", changes=SMALL)["objective"]["value"] * (1 + 1e-6)
    assert front.sort_values("cost")["loss_kwh"].is_monotonic_decreasing
    for point in front.iloc[[0, -1]].itertuples():
        again = cosim.simulate(f"run/points/{point.point}.toml")
        assert (again["objective"]["value"], again["metrics"]["loss_kwh"]) == pytest.approx(
            (point.cost, point.loss_kwh)
        )
    assert run["objective"]["value"] == pytest.approx(front["cost"][front["knee"]].item())


def test_three_objectives_take_nsga3_and_no_point_beats_another():
    changes = {"plan": SMALL["plan"] | {"single_phase": True}}
    run = cosim.pareto("ieee33-unbalanced", objectives=["cost", "loss_kwh", "unbalance"], changes=changes)
    values = run.tables["front"][run["front"]["objectives"]].to_numpy()
    assert run["search"]["algorithm"] == "nsga3"
    assert not ((values[:, None] <= values).all(axis=2) & (values[:, None] < values).any(axis=2)).any()
    assert values[:, 2].min() < run["baseline"]["unbalance_max_pct"]


@pytest.mark.parametrize(
    ("objectives", "hint"), [("cost", "two"), ("cost,los_kwh", "loss_kwh"), ("cost,saidi", "reliability")]
)
def test_bad_objectives(objectives, hint):
    result = cli("pareto", "ieee33", "--objectives", objectives)
    assert result.exit_code == 2
    assert hint in result.stderr


def test_the_loss_aim_counts_each_typical_day_for_the_days_it_stands_for():
    """Five light days and one heavy one are two typical days, which give the whole run's losses. The battery is tiny."""
    day = np.array([0.6] * 12 + [1.0] * 12)
    path = scenario(
        profile(load=[*np.tile(0.4 * day, 5), *day])
        + '[loads]\nprofile = "load"\n[typical_days]\ncount = 1\n[plan]\nkw = [0, 0.1]\nkwh = [0, 0.1]\npopulation = 6\niterations = 2'
    )
    point = cosim.pareto(path, out="run").tables["front"].iloc[0]
    whole_run = cosim.simulate(f"run/points/{point['point']}.toml")
    assert len(whole_run.timeseries) == 6 * 24
    assert point["loss_kwh"] == pytest.approx(whole_run["metrics"]["loss_kwh"], rel=1e-3)
