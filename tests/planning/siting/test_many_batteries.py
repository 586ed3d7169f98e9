"""The default planner beyond one three-phase battery."""

import pytest

import cosim
from support import TWO_BUS, VILLAGE, profile, scenario

LOSS_ALONE = '[time]\nsteps = 1\n[loads]\nprofile = 1\n[objective]\ndefault_costs = false\n[costs.mean_loss]\n[plan]\ndispatch = "snapshot"\n'


def test_a_price_per_site_lowers_the_number_of_batteries():
    def count(price):
        changes = {"costs": {"capital": {"per_battery": price}}, "plan": {"buses": ["6", "14", "30"]}}
        return len(cosim.plan("pompern2023-33", batteries=3, changes=changes)["batteries"])

    assert count(0) > count(300_000) == 1


def test_a_single_phase_battery_goes_to_the_loaded_phase():
    feeder = TWO_BUS.replace("bus1=b kv=10 kw=1000", "bus1=b.2 phases=1 kv=5.7735 kw=300")
    run = cosim.plan(scenario(LOSS_ALONE + "single_phase = true\nkw = [0, 500]", feeder))
    (battery,) = run["batteries"]
    assert (battery["phases"], battery["kw"]) == ([2], pytest.approx(300, rel=0.01))


def test_reactive_power_meets_the_loads():
    feeder = TWO_BUS.replace("kvar=0", "kvar=400")
    run = cosim.plan(
        scenario(
            "[time]\nsteps = 2\n[loads]\nprofile = 1\n[plan]\nreactive = true\nkw = [600, 600]\nkwh = [1, 1]\n[costs]\ncapital.weight = 0",
            feeder,
        )
    )
    assert run.timeseries["b1.q_kvar"].to_numpy() == pytest.approx(400, rel=0.02)


def test_a_voltage_that_only_a_taps_step_can_cure_is_cured():
    # The regulator's own bus is over the limit, and no smooth tap lets a battery move it. A live one can be made to step down.
    text = '[loads]\nprofile = "builtin:load"\n[plan]\nbuses = ["mill"]\nkw = [0, 800]\n[costs.capital]\nper_kwh = 100'
    free = cosim.plan(scenario(text, VILLAGE, "voltage_limits_pu = [0.5, 1.5]"))
    limits = f"voltage_limits_pu = [0.5, {free['metrics']['v_max_pu'] + 1e-4}]"
    held = cosim.plan(scenario(text, VILLAGE, limits), out="run")
    assert held["feasible"]
    assert held["objective"]["baseline"] - held["objective"]["value"] > 0.85 * (free["objective"]["baseline"] - free["objective"]["value"])  # fmt: skip
    assert cosim.simulate("run")["objective"]["value"] == pytest.approx(held["objective"]["value"])


COMPENSATED = """
New Circuit.c bus1=source basekv=12.47 pu=1 mvasc3=2000 mvasc1=2000
New Transformer.reg phases=3 buses=[source out] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.05 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=118 band=1 ptratio=60 ctprim=200 r=6 x=0
New Line.town bus1=out bus2=town r1=0.2 x1=0.2 r0=0.2 x0=0.2 length=1
New Line.hill bus1=out bus2=hill r1=14 x1=2 r0=14 x0=2 length=1
New Load.town bus1=town kv=12.47 kw=3500 kvar=0
New Load.hill bus1=hill kv=12.47 kw=600 kvar=0 vminpu=0.8
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def test_the_search_foresees_what_line_drop_compensation_does_to_another_branch():
    # Shaving the town's peak unloads the regulator, whose line-drop compensation then lets the hill's voltage sag.
    text = '[loads]\nprofile = "builtin:load"\n[plan]\nbuses = ["town"]\nkw = [0, 2000]\n[costs.capital]\nper_kwh = 50'
    free = cosim.plan(scenario(text, COMPENSATED, "voltage_limits_pu = [0.5, 1.5]"))
    lowest = free["baseline"]["v_min_pu"] - 0.008
    assert free["metrics"]["v_min_pu"] < lowest
    stages = []
    path = scenario(text, COMPENSATED, f"voltage_limits_pu = [{lowest}, 1.5]")
    held = cosim.plan(
        path, changes={"plan": {"without_foresight": False}}, progress=lambda stage, _: stages.append(stage)
    )
    assert {stage for stage in stages if "Verifying" in stage} == {"Verifying plan 1 in OpenDSS"}
    assert held["metrics"]["v_min_pu"] >= lowest
    assert free["objective"]["value"] < held["objective"]["value"] < held["objective"]["baseline"]


def test_a_limit_that_only_the_replay_breaks_is_tightened():
    # The search holds the installed battery as it ran before. But its controller gives less as the voltage rises.
    installed = '[[battery]]\nbus = "b"\nkw = 300\nkwh = 90000\nsoc_initial = 0.9\n'
    installed += 'controller = {kind = "volt_watt", curve = [[0.985, 1], [1.0, 0]]}\n'
    text = profile(load=[0.3, 0.3, 1.3, 0.3]) + f'[loads]\nprofile = "load"\n{installed}[costs.peak]\nper_kw_year = 0\n'
    stages = []
    path = scenario(text + '[plan]\nbuses = ["b"]\n', limits="import_limits_kw = [-900, 900]")
    run = cosim.plan(path, progress=lambda stage, _: stages.append(stage))
    assert "Verifying with tighter limits" in stages
    assert run["metrics"]["peak_import_kw"] <= 900.01
