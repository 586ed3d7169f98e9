"""The headline follows from whether the limits are met, however the plan came about and whichever release stored it."""

import json

import pytest

import cosim
from cosim.report.headline import answer
from cosim.runs.data import read_folder
from support import TWO_BUS, profile, scenario

FAILS = "This plan does not meet the limits."
QUICK = {"buses": ["18"], "without_foresight": False}


def as_stored_earlier(run):
    path = run.folder / "result.json"
    result = json.loads(path.read_text("utf-8"))
    del result["meets_limits"]
    path.write_text(json.dumps(result), "utf-8")
    return run.folder


def read_as_stored_earlier(run):
    data, _ = read_folder(as_stored_earlier(run))
    return data.study


def test_the_same_battery_gets_the_same_headline_from_a_search_and_as_an_allocation():
    searched = cosim.plan("ieee33", changes={"plan": QUICK}, out="searched")
    (battery,) = searched["batteries"]
    allocation = {"allocation": {"18": [battery["kw"], battery["kwh"]]}, "without_foresight": False}
    allocated = cosim.plan("ieee33", changes={"plan": allocation}, out="allocated")
    assert not searched["feasible"]  # the feeder's own low voltages remain
    results = [searched.summary, allocated.summary, read_as_stored_earlier(searched), read_as_stored_earlier(allocated)]
    (headline,) = {answer(result).split(". For an investment")[0] for result in results}
    assert headline.startswith("Build ")


LOW = TWO_BUS.replace("r1=1 ", "r1=8 ").replace("r0=1 ", "r0=8 ")
"""0.91 pu at the peak."""


@pytest.mark.parametrize(
    ("feeder", "limits", "tables", "meets"),
    [
        (TWO_BUS, "", "", True),
        (LOW, "", "", True),
        (LOW, "", 'limits = "meet"', False),
        (LOW, "voltage_limits_pu = [0.95, 1.05]", "", False),
        (LOW, "voltage_limits_pu = [0.95, 1.05]", 'limits = "no_worse"', True),
        (TWO_BUS, "import_limits_kw = [-900, 900]", "", False),
    ],
    ids=["sound", "default limit", "default limit to meet", "own limit", "own limit no worse", "import"],
)
def test_a_battery_that_is_too_small_fails_only_a_limit_that_was_asked_for(feeder, limits, tables, meets):
    day = profile(load=[0.3, 0.3, 1, 0.3]) + '[loads]\nprofile = "load"\n'
    plan = f"[plan]\nallocation = {{ b = [10, 40] }}\nwithout_foresight = false\n{tables}"
    run = cosim.plan(scenario(day + plan, feeder, limits), out="run")
    assert (FAILS not in (run.folder / "report.html").read_text("utf-8")) == meets
    assert answer(read_as_stored_earlier(run)) == answer(run.summary)


def test_a_notebook_shows_the_same_headline_for_a_folder_of_an_earlier_release():
    run = cosim.plan(scenario("[time]\nsteps = 2\n[loads]\nprofile = 1"), out="run")
    assert run["feasible"]
    assert FAILS not in cosim.Run.load(as_stored_earlier(run))._repr_html_()
