"""Scenarios from Python: dicts, frames, classes, instances and functions, and plug-ins with helpers."""

import numpy as np
import pandas as pd
import pytest

import cosim
from support import TWO_BUS, scenario, two_bus_voltage, write


def study(*controllers, **more):
    batteries = [{"bus": "b", "kw": 500, "kwh": 1e5, "controller": controller} for controller in controllers]
    return {"feeder": {"path": write("two.dss", TWO_BUS)}, "time": {"steps": 3}, "battery": batteries, **more}


class Counts(cosim.Controller):
    def __init__(self, seen=(), gain=None):
        self.seen, self.gain = seen, gain

    def control(self, observation):
        return (1 if self.gain is None else self.gain.sum()) * len(self.seen)

    def finish_step(self, observation):
        self.seen.append(observation.step)


def test_no_battery_and_no_run_shares_a_controllers_state():
    shared, instance = {"class": Counts, "parameters": {"seen": [], "gain": None}}, Counts([], np.array([1.0, 2.0]))
    for _ in range(2):
        series = cosim.simulate(study(shared, shared, instance, instance)).timeseries
        assert [series[f"b{n}.p_kw"].tolist() for n in (1, 2, 3, 4)] == [[0, 1, 2]] * 2 + [[0, 3, 6]] * 2
    assert instance.seen == shared["parameters"]["seen"] == []


@pytest.mark.parametrize("gain", [None, np.array([2.0, 3.0]), np.float32(5)])
def test_none_and_numpy_parameters_reach_the_controller_and_the_run_folder(gain):
    run = cosim.simulate(study({"class": Counts, "parameters": {"seen": [0], "gain": gain}}), out="out")
    assert run.timeseries["b1.p_kw"].iloc[0] == (1 if gain is None else 5)
    assert run["not_stored"] == []


def test_a_frame_is_stored_and_an_object_is_named():
    frame = pd.DataFrame(
        {"load": [0.5, 1.0, 0.25]}, index=pd.date_range("2026-03-29", periods=3, freq="h", tz="Europe/Berlin")
    )
    run = cosim.simulate(study(lambda seen: 100, profiles={"data": frame}, loads={"profile": "load"}), out="out")
    assert run.timeseries["v_min_pu"].tolist() == pytest.approx(two_bus_voltage([400, 900, 150]), abs=1e-8)
    assert run["not_stored"] == ["battery[1].controller[1].class (<lambda>)"]
    with pytest.raises(cosim.InputError, match="cannot store"):
        cosim.simulate("out")
    again = cosim.simulate("out", changes={"battery": study(lambda seen: 100)["battery"]})
    pd.testing.assert_frame_equal(again.timeseries, run.timeseries)


def test_helpers_of_the_same_name_stay_apart_and_edits_count():
    for folder, kw in (("one", 10), ("two", 20)):
        write(f"{folder}/helper.py", f"KW = {kw}")
        write(f"{folder}/rule.py", "import helper\ndef rule(seen):\n    return helper.KW")
    given = study("one/rule.py:rule", "two/rule.py:rule")
    assert cosim.simulate(given).timeseries.filter(like="p_kw").iloc[0].tolist() == [10, 20]
    write("two/helper.py", "KW = 30")
    assert cosim.simulate(given).timeseries.filter(like="p_kw").iloc[0].tolist() == [10, 30]


def test_resume_refuses_results_from_before_a_helper_was_edited():
    def stop(stage, done):
        if stage == "Searching" and done > 0.5:
            raise KeyboardInterrupt

    write("helper.py", "PRICE = 1")
    write("term.py", "from helper import PRICE\ndef cost(plans):\n    return PRICE * plans.loss_kw.sum(axis=1)")
    path = scenario(
        '[costs.mine]\nfunction = "term.py:cost"\n[plan]\nalgorithm = "pso"\npopulation = 8\niterations = 6'
    )
    with pytest.raises(KeyboardInterrupt):
        cosim.plan(path, out="out", progress=stop)
    write("helper.py", "PRICE = 2")
    with pytest.raises(cosim.InputError, match="another scenario"):
        cosim.plan(path, out="out", resume=True)


def test_objects_from_a_notebook_run_on_workers_and_keep_their_labels():
    def algorithm():
        class Mine(cosim.PSO):
            pass

        return Mine

    def cost(plans):
        return 10 * plans.loss_kw.sum(axis=1)

    changes = {"costs": {"mine": cost}, "plan": {"population": 8, "iterations": 3}}
    algorithms = [algorithm(), algorithm(), cosim.GWO(pop_size=8)]
    here, apart = (
        cosim.benchmark("wong2019", algorithms=algorithms, runs=2, changes=changes, workers=n) for n in (1, 2)
    )
    assert list(here["benchmark"]["statistics"]) == ["Mine", "Mine (2)", "GWO"]
    assert here.tables["runs"]["objective"].tolist() == apart.tables["runs"]["objective"].tolist()
    assert len(here["not_stored"]) == 4


def test_algorithms_of_the_same_name_in_two_files_stay_apart():
    for folder in "ab":
        write(f"{folder}/m.py", "import cosim\nclass Mine(cosim.PSO):\n    pass")
    run = cosim.benchmark(
        "wong2019", algorithms="a/m.py:Mine,b/m.py:Mine", runs=2, changes={"plan": {"iterations": 2}}, out="o"
    )
    assert list(run["benchmark"]["statistics"]) == ["a/m.py:Mine", "b/m.py:Mine"]
    assert "../a/m.py:Mine,../b/m.py:Mine" in run["repeat"]


def test_a_cost_term_of_ones_own_plans_a_long_run_like_the_built_in_one():
    def energy(plans):
        return (np.where(plans.times.hour >= 12, 0.4, 0.05) * plans.import_kw) @ plans.annual_hours

    base = study(
        time={"steps": 1200},
        objective={"default_costs": False},
        plan={"kw": [0, 200], "kwh": [0, 800], "without_foresight": False},
    )
    own = cosim.plan(base | {"costs": {"capital": {}, "mine": energy}})
    built_in = cosim.plan(
        base
        | {
            "costs": {"capital": {}, "energy": {"include_losses": True}},
            "tariff": {"import_per_kwh": [0.05] * 12 + [0.4] * 12},
        }
    )
    saving, expected = (run["objective"]["baseline"] - run["objective"]["value"] for run in (own, built_in))
    assert saving == pytest.approx(expected, rel=0.01)
    assert saving > 0
