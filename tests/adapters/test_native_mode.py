"""Feeders with all that time touches, against OpenDSS's own modes as its users run them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import cosim
from cosim_adapters.opendss.shapes import Shape
from support import cli, plain_opendss, scenario, write
from timed_features import BASE, DAY, FEATURES, HOURS, LOAD, SUN, points


def native(master, steps, *commands, mode="daily", step="60m"):
    dss, rows = plain_opendss(Path(master).absolute(), f"set mode={mode} stepsize={step} number=1", *commands), []
    for _ in range(steps):
        dss.Solution.Solve()
        rows.append([*-np.array(dss.Circuit.TotalPower()), min(dss.Circuit.AllBusMagPu())])
    return np.array(rows)


def assert_equal(run, expected):
    ours = run.timeseries[["import_kw", "import_kvar", "v_min_pu"]].to_numpy()
    np.testing.assert_allclose(ours[:, :2], expected[:, :2], atol=0.02)
    np.testing.assert_allclose(ours[:, 2], expected[:, 2], atol=2e-6)
    assert not run["verification"]["doubts"]


def simulate(text, steps=24, minutes=60, more=""):
    (0.5 + HOURS / 50).astype("<f4").tofile("m.sng")
    return cosim.simulate(
        scenario(f"[time]\nstart = 2026-01-01\nsteps = {steps}\nstep_minutes = {minutes}\n{more}", text)
    )


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_follows_daily_mode(feature):
    run = simulate(BASE + FEATURES[feature], 72, 20)
    assert_equal(run, native("feeder.dss", 72, step="20m"))
    assert run["verification"]["native"]["agrees"]


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(sorted(FEATURES)), min_size=2, max_size=6, unique=True), st.sampled_from([15, 60, 120]))
def test_random_mixtures_follow_daily_mode(features, minutes):
    run = simulate(BASE + "\n".join(FEATURES[name] for name in FEATURES if name in features), 30, minutes)
    assert_equal(run, native("feeder.dss", 30, step=f"{minutes}m"))


def test_a_yearly_shape_wins_and_elements_without_one_keep_their_daily():
    text = BASE + f"Edit Load.a yearly=night\nNew Generator.g {LOAD} daily=sun\n{FEATURES['multiplier']}\n"
    assert_equal(simulate(text), native("feeder.dss", 24, "edit generator.g yearly=sun", mode="yearly"))


def test_pv_with_only_a_duty_shape_follows_it():
    run = simulate(BASE + "New PVSystem.pv bus1=b kv=12.47 kva=600 pmpp=600 duty=sun")
    assert_equal(run, native("feeder.dss", 24, mode="duty"))


def test_at_steps_of_seconds_a_regulator_waits_for_its_delay():
    step_up = (
        f"New Loadshape.s npts=60 sinterval=2 mult=({points(np.repeat([0.1, 8], [10, 50]))})\nNew Load.s {LOAD} duty=s"
    )
    run = simulate(f"{BASE}{FEATURES['regulator']}\n{step_up}\nSolve", 60, 2 / 60)
    assert_equal(run, native("feeder.dss", 60, mode="duty", step="2s"))
    assert run.timeseries["v_max_pu"].iloc[12] < run.timeseries["v_max_pu"].iloc[-1] - 0.005


@pytest.mark.parametrize(
    "control",
    [
        "SwtControl.t switchedobj=line.t",
        "Fuse.t monitoredobj=line.t",
        "Recloser.t monitoredobj=line.t",
        "Relay.t monitoredobj=line.t",
    ],
)
def test_a_tie_that_the_file_opens_stays_open(control):
    run = simulate(f"{BASE}New Line.t bus1=sub bus2=b linecode=w length=1\nNew {control}\nOpen Line.t 1")
    assert_equal(run, native(write("radial.dss", BASE), 24))


def test_growth_leaves_the_scenarios_devices_alone():
    battery = '[[battery]]\nbus = "a"\nkw = 100\nkwh = 9000\ncontroller = {kind = "schedule", p_kw = [100, 100]}\n'
    run = simulate(BASE + FEATURES["growth"], 2, more=f'[[pv]]\nbus = "b"\nkw = 500\nprofile = 1.0\n{battery}')
    fed = (f"new generator.{bus} bus1={bus} kv=12.47 kw={kw} pf=1" for bus, kw in (("a", 100), ("b", 500)))
    assert_equal(run, native("feeder.dss", 2, *fed))


def test_a_controllers_try_blows_no_fuse():
    # Its first try, with no measurement behind it, is 900 kW. It settles at 50 kW.
    write(
        "tries.py",
        """
import cosim
class Tries(cosim.Controller):
    tried = False
    def control(self, seen):
        first, Tries.tried = not Tries.tried, True
        return cosim.SetPoint(p_kw=900 if first else 50)
""",
    )
    fused = "New Line.f bus1=b bus2=f linecode=w length=0.1\nNew Fuse.f monitoredobj=line.f ratedcurrent=8"
    run = simulate(BASE + fused, 2, more='[[battery]]\nbus = "f"\nkw = 900\nkwh = 9000\ncontroller = "tries.py:Tries"')
    assert run.timeseries["b1.p_kw"].tolist() == pytest.approx([50, 50], abs=0.1)
    assert run["metrics"]["v_min_pu"] > 0.9


def test_a_fuse_that_really_blows_is_named():
    run = simulate(BASE + "New Fuse.f monitoredobj=line.b ratedcurrent=22")
    assert any(warning.startswith("Fuse.f opened line.b at 2026-01-01T") for warning in run["warnings"])


def test_a_disagreement_is_loud_and_names_the_element(monkeypatch):
    true = Shape.at
    monkeypatch.setattr(Shape, "at", lambda shape, values, hours: true(shape, values, hours + 3 * (values[0] > 0.9)))
    path = scenario("", BASE + FEATURES["shape given twice"])
    printed = cli("simulate", path, "--out", "run").stdout
    run, page = cosim.Run.load("run"), Path("run/report.html").read_text("utf-8")
    assert "not to be trusted" in run["warnings"][0]
    assert "Load.b differs most" in run["warnings"][0]
    assert printed.index("not to be trusted") < printed.index("The feeder was simulated")
    assert page.index("not to be trusted") < page.index("The feeder was simulated")
    assert "agrees to" not in printed
    compared = cli("compare", path, "--engines", "native")
    assert (compared.exit_code, "Load.b is the element" in compared.stdout) == (1, True)


@pytest.mark.parametrize("name", ["13", "37", "123", "ckt5", "lv", "8500"])
def test_public_circuits_follow_their_native_mode_over_a_day_and_through_the_year(public, name):
    assert cosim.compare(public(name), engines="native")["passed"]
    year = {"time": {"start": "2026-01-01T00:00:00", "steps": 12, "step_minutes": 43_860}}
    assert cosim.compare(public(name), engines="native", changes=year)["passed"]


def test_a_second_definition_amends_the_first_with_a_note():
    run = simulate(BASE + "New Line.b length=9\nNew Monitor.m element=line.gone\nSetBusXY gone 1 2")
    assert_equal(run, native(write("long.dss", BASE + "Edit Line.b length=9"), 24))
    notes = " ".join(run["assumptions"])
    assert all(words in notes for words in ("line 14: line.b is defined a second time", "line 15", "line 16"))


def test_estimate_allocates_the_loads():
    run = simulate(BASE + FEATURES["allocation"].replace("Allocateloads", "Estimate"))
    assert_equal(run, native(write("allocated.dss", BASE + FEATURES["allocation"]), 24))


@pytest.mark.parametrize(
    "line", ["New Generator.g bus1=b u=lib", "New Generator.g bus1=b\n~ use=lib", "Storage.s.dy=lib"]
)
def test_a_program_library_is_refused_however_it_is_shortened(line):
    with pytest.raises(cosim.InputError, match="program library"):
        simulate(BASE + line)


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_names_beyond_ascii_load_in_any_locale(locale):
    far = "New Line.{0} bus1=b bus2={0} linecode=w\nNew Load.{0} bus1={1} kv=12.47 kw=300 daily=day\nCalcVoltageBases"
    battery = '[[battery]]\nbus = "µGrÄz"\nkw = 1e-6\nkwh = 1\ncontroller = "volt_var"'
    path = scenario(battery, BASE + far.format("µGrÄz", "µgräz"))
    command = [sys.executable, "-m", "cosim", "simulate", path, "--out", "run"]
    subprocess.run(command, env=os.environ | {"LC_ALL": locale}, check=True, capture_output=True)
    assert_equal(cosim.Run.load("run"), native(write("plain.dss", BASE + far.format("far", "far")), 24))


def test_a_positive_sequence_model_equals_the_three_phases_that_it_came_from():
    parts = "New Capacitor.k bus1=b kv=12.47 kvar=300\nNew Generator.g bus1=a kv=12.47 kw=200 pf=0.9 daily=sun\n"
    one_phase = f"""
New Circuit.c phases=1 basekv={12.47 / 3**0.5} pu=1.02 bus1=sub.1 r1=0.2 x1=0.7 r0=0.2 x0=0.7
Set cktmodel=positive
New Linecode.w nphases=1 r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 units=km
New Line.a phases=1 bus1=sub bus2=a linecode=w length=4000 units=m
New Transformer.reg phases=1 buses=[a.1 ar.1] kvs=[{12.47 / 3**0.5} {12.47 / 3**0.5}] kvas=[3000 3000] xhl=0.05
New Line.b phases=1 bus1=ar bus2=b r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 length=3
New Line.t phases=1 bus1=sub bus2=b linecode=w
New Loadshape.day npts=24 interval=1 mult=({DAY})
New Loadshape.sun npts=24 interval=1 mult=({SUN})
New Load.a phases=1 bus1=a kv={12.47 / 3**0.5} kw=300 pf=0.95 daily=day
New Load.b phases=1 bus1=b kv={12.47 / 3**0.5} kw=400 pf=0.92 daily=day
New Capacitor.k phases=1 bus1=b kv={12.47 / 3**0.5} kvar=100
New Generator.g phases=1 bus1=a kv={12.47 / 3**0.5} kw={200 / 3} pf=0.9 daily=sun
Set voltagebases=[12.47]
CalcVoltageBases
Open Line.t 1
"""
    run = simulate(one_phase)
    assert_equal(run, native(write("three.dss", BASE + parts + "Edit Vsource.source r1=0.2 x1=0.7 r0=0.2 x0=0.7"), 24))
    assert "positive-sequence" in run["assumptions"][0]
