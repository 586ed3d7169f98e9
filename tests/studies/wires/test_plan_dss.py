"""`plan.dss` in plain OpenDSS, against the plan's own time series."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from support import VILLAGE, plain_opendss, scenario, write

PLAN = "[plan]\nallocation = { mill = [300, 900] }\nwithout_foresight = false\n"
OWN_DEVICES = """
New Loadshape.sun npts=24 interval=1 mult=(file=sun.csv)
New Loadshape.cycle npts=24 interval=1 mult=(file=cycle.csv)
New PVSystem.roof bus1=farm kv=12.47 kva=400 pmpp=400 daily=sun
New Storage.own bus1=mill kv=12.47 kwrated=100 kwhrated=300 %stored=50 dispmode=follow daily=cycle
New Line.tie bus1=farm bus2=out switch=yes
New SwtControl.tie switchedobj=line.tie
Open Line.tie 1
New Load.mill bus1=mill kw=1300
Set LoadMult=0.9
Solve
"""
PV = '[[pv]]\nbus = "farm"\nkw = 1500\nvolt_var = true\ncurtailed_kw = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 90, 90, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]\n'


def assert_repeats(run, master="run/plan.dss"):
    dss = plain_opendss(Path(master).resolve(), "solve")
    dss.Monitors.Name("cosim_import")
    import_kw = -sum(np.array(dss.Monitors.Channel(channel)) for channel in (1, 3, 5))
    assert import_kw == pytest.approx(run.timeseries["import_kw"].to_numpy(), rel=1e-4, abs=0.05)
    assert not [warning for warning in run["warnings"] if "does not repeat" in warning]


@pytest.mark.parametrize(
    "tables",
    [
        PV + '[[ev]]\nshare_of_load = 0.1\n[loads]\nprofile = "builtin:load"\nzip = [0.2, 0.3, 0.5]\n',
        '[time]\nstart = 2026-05-28T17:15:00\nstep_minutes = 15\nsteps = 96\ntimezone = "Europe/Berlin"\n[loads]\nprofile = "builtin:load"\n',
    ],
)
def test_it_gives_the_plans_import_with_live_controls(tables):
    write("sun.csv", "\n".join(f"{max(np.sin((hour - 6) / 12 * np.pi), 0):.3f}" for hour in range(24)))
    write("cycle.csv", "\n".join(["-1"] * 6 + ["0"] * 10 + ["1"] * 8))
    run = cosim.plan(scenario(tables + PLAN, VILLAGE + OWN_DEVICES), out="run")
    assert run["metrics"]["tap_operations"] > 0
    for name in ("feeder.dss", "sun.csv", "cycle.csv"):
        Path(name).unlink()
    assert_repeats(run)


def test_a_change_of_the_clock_is_followed_by_loads_and_named_for_what_cannot():
    tables = '[time]\nstart = 2026-03-28T12:00:00\nsteps = 24\ntimezone = "Europe/Berlin"\n[loads]\nprofile = "builtin:load"\n'
    assert_repeats(cosim.plan(scenario(tables + PLAN, VILLAGE), out="run"))
    storage = "New Storage.own bus1=mill kv=12.47 kwrated=100 kwhrated=300 timechargetrig=2"
    warnings = cosim.plan(scenario(tables + PLAN, VILLAGE + storage))["warnings"]
    assert any("Storage.own is an hour off" in warning for warning in warnings)


def test_long_series_go_into_files_beside_it(monkeypatch):
    monkeypatch.setattr("cosim_adapters.opendss.export._MOST_VALUES_INLINE", 10)
    run = cosim.plan(scenario(f'[loads]\nprofile = "builtin:load"\n{PLAN}', VILLAGE), out="run")
    assert list(Path("run/plan_data").iterdir())
    assert_repeats(run)


def test_it_runs_on_a_public_feeder_with_regulators(public):
    assert_repeats(cosim.plan(public("123"), out="run", changes={"plan": {"without_foresight": False}}))


def test_a_title_stays_a_comment():
    study = scenario(PLAN, VILLAGE)
    assert_repeats(cosim.plan(study, out="run", changes={"title": "first\nEdit Load.mill kw=0\rClear"}))


def test_a_users_own_plan_dss_is_left_alone():
    master = write("run/plan.dss", VILLAGE)
    run = cosim.plan(master, out="run", force=True, changes={"plan": {"allocation": {"mill": [300, 900]}}})
    assert master.read_text() == VILLAGE
    assert_repeats(run, "run/plan-2.dss")
    assert any("plan-2.dss" in warning for warning in run["warnings"])


def test_each_source_has_a_monitor():
    second = "New Vsource.other bus1=far basekv=12.47\nNew Load.far bus1=far kv=12.47 kw=300\nCalcVoltageBases\n"
    run = cosim.plan(scenario(PLAN, VILLAGE + second), out="run")
    dss = plain_opendss(Path("run/plan.dss").resolve(), "solve")
    import_kw = 0
    for name in ("cosim_import", "cosim_import_2"):
        dss.Monitors.Name(name)
        import_kw -= sum(np.array(dss.Monitors.Channel(channel)) for channel in (1, 3, 5))
    assert import_kw == pytest.approx(run.timeseries["import_kw"].to_numpy(), rel=1e-4)
