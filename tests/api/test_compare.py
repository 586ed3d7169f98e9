import json
from pathlib import Path

import pandas as pd
import pytest

import cosim
from cosim.scenario.loading import load_case
from cosim_adapters.reference import engine
from support import TWO_BUS, VILLAGE, cli, scenario, write

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore:::pandera")
DAY = f'[loads]\nprofile = "builtin:load"\n[[battery]]\nbus = "18"\nkw = 400\nkwh = 4000\ncontroller = {{kind = "schedule", p_kw = {[-300] * 6 + [0] * 12 + [400] * 6}, q_kvar = {[0] * 12 + [100] * 12}}}'


def statuses(run):
    return {row["engine"]: row["status"] for row in run["engines"][1:]}


@pytest.mark.parametrize("feeder", ["ieee33", "ieee33-unbalanced", "ieee69", "wong48"])
def test_all_engines_agree_over_a_day_with_a_battery(feeder):
    run = cosim.compare(write("s.toml", f'[feeder]\nname = "{feeder}"\n{DAY}'))
    assert statuses(run) == dict.fromkeys(("batch", "pandapower", "power-grid-model", "gridlabd"), "agrees")
    assert run["steps"] == 24
    assert 0 < run.tables["engines"]["voltage_max_pu"].max() < 1e-6
    assert run.tables["engines"]["loss_max_pct"].max() < 0.001


def test_a_wrong_impedance_makes_it_fail(monkeypatch):
    def wrong(model):
        plates = true(model)
        plates.lines[16] = plates.lines[16]._replace(ohms=1.05 * plates.lines[16].ohms)
        return plates

    true = engine.read_nameplates
    monkeypatch.setattr(engine, "read_nameplates", wrong)
    result = cli("compare", "ieee33", "--json")
    rows = {row["engine"]: row for row in json.loads(result.stdout)["engines"]}
    assert result.exit_code == 1
    assert [rows[name]["status"] for name in ("batch", "pandapower", "power-grid-model")] == [
        "agrees",
        "differs",
        "differs",
    ]
    assert rows["pandapower"]["voltage_max_node"].startswith("18.")
    line = true(load_case("ieee33").model).lines[16].name
    assert {(rows[name]["begins_at"], rows[name]["grows_until"]) for name in ("pandapower", "gridlabd")} == {
        (line, "18")
    }


MIXED = """
New Circuit.c bus1=source basekv=33 pu=1.03 mvasc3=500 mvasc1=450
New Transformer.t buses=[source a] conns=[delta wye] kvs=[33 11] kvas=[6000 6000] xhl=7 %loadloss=1 taps=[1 1.01] ppm=0
New Line.ab bus1=a bus2=b r1=0.3 x1=0.4 r0=0.8 x0=1.2 c1=200 c0=90 length=4
New Line.bc bus1=b bus2=c r1=0.3 x1=0.4 r0=0.8 x0=1.2 length=3
New Line.ac bus1=a bus2=c r1=0.5 x1=0.4 r0=0.8 x0=1.2 length=9
New Line.off bus1=c bus2=dead switch=yes
Open Line.off 1
New Capacitor.k bus1=c kv=11 kvar=300
New Load.b bus1=b kv=11 conn=delta kw=1500 kvar=500 model=5
New Load.c bus1=c kv=11 kw=1900 kvar=900 model=8 zipv=(.2 .3 .5 .1 .1 .8 0) vminpu=1
New Generator.g bus1=b kv=11 kw=300 pf=0.9
"""
LATERAL = """
New Line.cd bus1=c bus2=d rmatrix=(.35|.16 .34|.15 .15 .33) xmatrix=(1|.5 1.05|.42 .38 1.03) length=1
New Line.de phases=1 bus1=d.3 bus2=e.3 r1=1 x1=1 r0=1 x0=1
New Load.e phases=1 bus1=e.3 kv=6.35 kw=200 kvar=50 model=4
New Load.d phases=1 bus1=d.1.2 conn=delta kv=11 kw=150 kvar=50
"""


def test_transformers_meshes_and_load_models_and_what_a_tool_cannot_represent():
    assert set(statuses(cosim.compare(write("m.dss", MIXED))).values()) == {"agrees"}
    run = cosim.compare(write("m.dss", MIXED + LATERAL))
    assert statuses(run) == {
        "batch": "agrees",
        "pandapower": "skipped",
        "power-grid-model": "agrees",
        "gridlabd": "agrees",
    }
    assert "line.cd" in run["engines"][2]["reason"]
    assert run["passed"]


def test_references_follow_the_taps_and_say_so():
    run = cosim.compare(
        write("s.toml", f'[feeder]\npath = "{write("m.dss", VILLAGE)}"\n[loads]\nprofile = "builtin:load"')
    )
    assert statuses(run)["gridlabd"] == "agrees"
    changer = MIXED + "New RegControl.r transformer=t winding=2 vreg=126 band=1 ptratio=53"
    day = {"feeder": {"path": write("t.dss", changer)}, "loads": {"profile": "builtin:load"}}
    assert set(statuses(cosim.compare(day)).values()) == {"agrees"}
    assert any("taps and capacitor steps" in note for note in run["assumptions"])


def test_the_first_line_says_when_nothing_independent_was_compared():
    neutral = TWO_BUS + "\nNew Reactor.earth phases=1 bus1=b.4 r=5 x=0\nNew Load.n phases=1 bus1=b.1.4 kv=7.2 kw=9"
    assert cli("compare", write("n.dss", neutral)).stdout.lstrip().startswith("Nothing independent was compared")
    assert "Nothing independent" not in cli("compare", "ieee33", "--engines", "batch,gridlabd").stdout


@pytest.mark.parametrize("name", ["pandapower", "power-grid-model", "gridlabd"])
def test_flow_takes_the_same_engines(name):
    result = cosim.power_flow("ieee33-unbalanced", engine=name)
    assert (result["engine"], result["loss_kw"], result["v_min_pu"]) == (
        name,
        pytest.approx(205.037, abs=1e-3),
        pytest.approx(0.91109, abs=1e-5),
    )


def test_a_missing_extra_gets_the_line_that_installs_it(monkeypatch):
    monkeypatch.setattr(engine, "find_spec", lambda name: None)
    assert "[reference]" in cosim.compare("ieee33")["engines"][2]["reason"]
    result = cli("compare", "ieee33", "--engines", "pandapower")
    assert (result.exit_code, "pip install" in result.stderr) == (2, True)


def test_a_finished_plan_and_results_from_elsewhere():
    planned = cosim.plan("pompern2023-33", out="run")
    run = cosim.compare("run", engines="power-grid-model", against="run/timeseries.csv")
    assert statuses(run) == {"power-grid-model": "agrees", "timeseries.csv": "agrees"}
    assert run.timeseries["import_kw"].max() == pytest.approx(planned["metrics"]["peak_import_kw"])
    table = pd.read_csv("run/timeseries.csv")
    table.loc[5, "import_kw"] += 40
    table.to_csv("measured.csv", index=False)
    row = cosim.compare("run", against="measured.csv")["engines"][1]
    assert (row["status"], row["import_max_kw"], row["import_max_time"]) == (
        "differs",
        pytest.approx(40),
        "2026-01-01T05:00:00",
    )
    assert cli("compare", "run", "--against", "measured.csv", "--power-tolerance-pct", "2").exit_code == 0


def test_published_voltages_by_bus():
    assert cosim.compare("ieee33", against=write("v.csv", "Bus;V pu\n18;0,91309\n1.1;1,0"))["passed"]
    with pytest.raises(cosim.InputError, match="line 2"):
        cosim.compare("ieee33", against=write("v.csv", "bus,v_pu\n99,1"))


@pytest.mark.parametrize("feeder", ["ieee33", "sub folder/m.dss"])
def test_init_writes_a_scenario_that_runs_with_every_comment_switched_on(feeder):
    write("sub folder/m.dss", VILLAGE)
    assert cli("init", feeder, "--out", "study/s.toml").exit_code == 0
    assert cosim.plan("study/s.toml")["batteries"]
    assert cli("init", feeder, "--out", "study/s.toml").exit_code == 2
    text = Path("study/s.toml").read_text("utf-8")
    devices = text[text.index("# [[pv]]") : text.index("[plan]")]
    write("study/s.toml", text.replace(devices, "\n".join(line.removeprefix("# ") for line in devices.split("\n"))))
    assert cosim.simulate("study/s.toml")["batteries"]


def test_check_summarises_warns_and_lists_problems():
    result = cosim.check(write("m.dss", TWO_BUS + "New Load.wrong bus1=b.1 phases=1 kv=10 kw=5"))
    assert (result["feeder"]["buses"], result["feeder"]["load_kw"], result["feeder"]["voltage_levels_kv"]) == (
        2,
        1005,
        [10],
    )
    assert "load.wrong is rated for 10000 V but gets 5715 V" in result["warnings"][0]  # 5,774 V less 1 %
    boosted = (
        TWO_BUS.replace("x1=0 ", "x1=25 ").replace("kvar=0", "kvar=1000") + "New Capacitor.c bus1=b kv=10 kvar=1100"
    )
    assert cosim.check(write("m.dss", boosted))["warnings"] == []  # it is at 1.38 pu only without its load
    assert "has no problems" in cli("check", "zhangwang2022").stdout
    result = cli("check", scenario('[plan]\nalgorithm = "psoo"\n[reliability]\nrepair_hours = 1'), "--json")
    assert (result.exit_code, len(json.loads(result.stdout)["problems"])) == (2, 2)


def test_check_says_when_a_profile_file_is_unused_or_starts_late():
    write("p.csv", "time,load\n2026-07-01 00:00,1\n2026-07-01 01:00,1")
    table = '[profiles]\nfile = "p.csv"\n'
    assert "Nothing uses" in cosim.check(scenario(table))["warnings"][0]
    with pytest.raises(cosim.InputError, match="starts after the run does"):
        cosim.check(scenario(table + '[time]\nstart = 2026-01-01\nsteps = 2\n[loads]\nprofile = "load"'))
