import numpy as np
import pytest

import cosim
from support import NO_LOSS, VILLAGE, profile, scenario, write

IDEAL = "soc_limits = [0, 1]\nround_trip_efficiency = 1\n"
PEAK_AND_CAPITAL = """
[loads]
profile = "load"
[objective]
default_costs = false
[costs.peak]
per_kw_year = 100
[costs.capital]
per_kw = 10
per_kwh = 40
years = 1
discount_rate = 0
"""


def assert_physical(run, efficiency=0.9**0.5, window=(0.1, 0.9)):
    """Energy balances at each step, within the limits, and ends where it began."""
    assert run["batteries"]
    for battery in run["batteries"]:
        p_kw, soc = (run.timeseries[f"{battery['name']}.{column}"].to_numpy() for column in ("p_kw", "soc"))
        moved = -np.where(p_kw > 0, p_kw / efficiency, p_kw * efficiency) * 24 / len(soc)
        np.testing.assert_allclose(soc - np.roll(soc, 1), moved / battery["kwh"], atol=1e-6)
        assert window[0] - 1e-9 <= soc.min() < soc.max() <= window[1] + 1e-9
        assert abs(p_kw).max() <= battery["kw"]


@pytest.mark.parametrize(
    ("study", "bus", "best_known"), [("pompern2023-33", "6", 25_732_884), ("pompern2023-69", "54", 29_249_538)]
)
def test_the_default_planner_reaches_the_best_known_pompern_plans(study, bus, best_known):
    run = cosim.plan(study)
    assert [battery["bus"] for battery in run["batteries"]] == [bus]
    assert run["objective"]["value"] == pytest.approx(best_known, rel=3e-5)
    assert run["feasible"]
    assert run["metrics"]["v_min_pu"] >= 0.9 > run["baseline"]["v_min_pu"]
    assert_physical(run, window=(0.2, 1))


def test_sizing_matches_a_hand_calculation():
    # The first 200 kW off the peak last one hour and cost 50 each; the next last three and cost 130.
    load = profile(load=[0.2] * 21 + [0.8, 1, 0.8])
    run = cosim.plan(scenario(f"{load}{PEAK_AND_CAPITAL}[plan]\n{IDEAL}", NO_LOSS))
    assert (run["batteries"][0]["kw"], run["batteries"][0]["kwh"]) == pytest.approx((200, 200), rel=1e-3)
    assert run["objective"]["value"] == pytest.approx(80_000 + 10_000, rel=1e-5)
    assert run["economics"]["payback_years"] == pytest.approx(0.5, rel=1e-3)


def test_a_voltage_limit_buys_the_smallest_battery_that_meets_it():
    # 0.992 pu allows 100,000 × 0.992 × 0.008 = 793.6 kW at the bus.
    costs = PEAK_AND_CAPITAL.replace("per_kw_year = 100", "per_kw_year = 0")
    load = profile(load=[0.2] * 23 + [1])
    run = cosim.plan(scenario(f"{load}{costs}[plan]\n{IDEAL}", limits="voltage_limits_pu = [0.992, 1.05]"))
    assert run["feasible"]
    assert 206.4 <= run["batteries"][0]["kw"] < 208


def test_a_loading_limit_is_met():
    costs = PEAK_AND_CAPITAL.replace("per_kw_year = 100", "per_kw_year = 0")
    run = cosim.plan(scenario(profile(load=[0.2] * 23 + [1]) + costs, limits="loading_limit_pct = 40"))
    assert 39.9 < run["metrics"]["loading_max_pct"] <= 40 < run["baseline"]["loading_max_pct"]


@pytest.mark.parametrize("algorithm", ["lp", "pso"])
def test_no_battery_is_an_answer_with_its_reason(algorithm):
    run = cosim.plan(
        write("s.toml", '[feeder]\nname = "ieee33"\n[tariff]\nimport_per_kwh = 0.1\n[plan]\niterations = 10'),
        algorithm=algorithm,
    )
    assert run["batteries"] == []
    assert run["objective"]["value"] == run["objective"]["baseline"]
    assert run["verdict"][-1].startswith("No battery pays: one of")


@pytest.mark.parametrize("algorithm", ["lp", "pso"])
def test_limits_out_of_reach_are_said_plainly(algorithm):
    text = 'extends = "pompern2023-33"\n[feeder]\nvoltage_limits_pu = [0.99, 1.01]\n[plan]\niterations = 40'
    run = cosim.plan(write("s.toml", text), algorithm=algorithm)
    assert not run["feasible"]
    assert run["violations"][0]["figure"] == "v_min_pu"
    assert run["violations"][0]["worst"] > run["violations"][0]["baseline"]
    assert run["verdict"][0].startswith("No plan meets" if algorithm == "lp" else "The search found no plan that meets")


def test_a_feeder_that_breaks_the_default_limits_is_not_made_worse():
    run = cosim.plan("ieee33-unbalanced")
    assert not run["feasible"]
    assert not run["violations"][0]["worsened"]
    assert run["objective"]["value"] < run["objective"]["baseline"]
    assert_physical(run)


def test_negative_prices_do_not_make_it_charge_and_discharge_at_once():
    prices = [-0.5] * 8 + [0.1] * 16
    run = cosim.plan(
        scenario(
            f"[tariff]\nimport_per_kwh = {prices}\n[plan]\nkw = [200, 200]\nkwh = [200, 200]\n[costs.peak]\nweight = 0"
        )
    )
    assert_physical(run)
    assert not run["warnings"]
    assert (run.timeseries["b1.p_kw"].iloc[:8] > 1).any()  # it makes room, to be paid for charging again


def test_pso_beats_the_paper_and_repeats_whatever_the_threads():
    one, two = (cosim.plan("pompern2023-33", algorithm="pso", seed=3, workers=workers) for workers in (1, 2))
    assert one["batteries"] == two["batteries"]
    assert one.timeseries.equals(two.timeseries)
    assert one["objective"]["value"] < 26_040_011  # the paper's mean
    assert one["search"]["power_flows"] == pytest.approx(60 * 250 * 24, rel=0.01)
    assert_physical(one, window=(0.2, 1))
    assert cosim.plan("pompern2023-33", algorithm="pso", seed=4)["batteries"] != one["batteries"]


@pytest.mark.parametrize("algorithm", ["lp", "pso"])
def test_opendss_alone_finds_what_the_batch_engine_finds(algorithm):
    path = write("s.toml", 'extends = "pompern2023-33"\n[plan]\nbuses = [6, 18]\npopulation = 10\niterations = 8')
    batch, opendss = (cosim.plan(path, algorithm=algorithm, engine=engine) for engine in ("batch", "opendss"))
    assert (batch["search"]["engine"], opendss["search"]["engine"]) == ("batch", "opendss")
    assert opendss["objective"]["value"] == pytest.approx(batch["objective"]["value"], rel=1e-6)


def test_a_feeder_beyond_the_batch_engine_is_planned_in_opendss():
    run = cosim.plan(write("m.dss", VILLAGE + "New Isource.odd bus1=farm amps=2"))
    assert run["search"]["engine"] == "opendss"
    assert "isource.odd" in run["warnings"][0]
    assert run["verification"]["max_voltage_error_pu"] is None
    assert_physical(run)


def test_quarter_hours_and_self_discharge():
    text = '[time]\nstep_minutes = 15\n[loads]\nprofile = "builtin:load"\n[plan]\nself_discharge_per_hour = 0.002\nsoc_initial = 0.5'
    run = cosim.plan(scenario(text))
    assert run.timeseries["b1.soc"].iloc[-1] == pytest.approx(0.5, abs=1e-6)
    assert run.timeseries["b1.soc"].min() == pytest.approx(0.1, abs=1e-6)
    assert not run["warnings"]


def test_installed_batteries_are_part_of_the_baseline():
    installed = '[[battery]]\nname = "b1"\nbus = "18"\nkw = 200\nkwh = 800\ncontroller = {kind = "peak_shaving", limit_kw = 4450}'
    run = cosim.plan(write("s.toml", f'extends = "pompern2023-33"\n{installed}'))
    assert [b["name"] for b in run["installed"] + run["batteries"]] == ["b1", "b2"]
    assert run["baseline"]["peak_import_kw"] == pytest.approx(4450, rel=1e-4)
    assert run["objective"]["value"] < run["objective"]["baseline"]


@pytest.mark.parametrize("name", ["13", "123"])
def test_a_public_master_file_needs_no_scenario(public, name):
    run = cosim.plan(public(name))
    assert run["objective"]["value"] < run["objective"]["baseline"]
    assert not any(violation["worsened"] for violation in run["violations"])
    assert run["verification"]["max_voltage_error_pu"] < 1e-6
    assert_physical(run)


@pytest.mark.parametrize(
    ("replacement", "warned"),
    [
        ("", True),
        # Cycles use 1.8 lives and time 1.2, so two further sets are needed. 6,000 cycles pay for 1.8 only.
        ("[costs.replacement]\nper_kwh = 1\n", True),
        ("[costs.replacement]\nper_kwh = 1\ncycle_life = 5000\n", False),
        ("[costs.scheduled_replacement]\nper_kwh = 1\nevery_years = 5\ntimes = 2\n", False),
    ],
)
def test_cells_that_die_before_they_are_paid_off_are_named(replacement, warned):
    costs = PEAK_AND_CAPITAL.replace("years = 1\n", "years = 30\n")  # beyond the calendar life of 25
    run = cosim.plan(scenario(profile(load=[0.5] * 20 + [1] * 4) + costs + replacement))
    assert run["batteries"]
    assert any("wears out" in warning for warning in run["warnings"]) == warned


@pytest.mark.parametrize(("phases", "warned"), [([1], True), ([1, 2, 3], False)])
def test_unbalance_that_a_battery_causes_is_named(phases, warned):
    # 2,500 kW on one phase of 1 ohm lifts it by 7.0 %, and a third of that is negative sequence.
    battery = f'[[battery]]\nbus = "b"\nphases = {phases}\nkw = 2500\nkwh = 9000\n'
    run = cosim.simulate(scenario(f'[time]\nsteps = 1\n{battery}controller = {{kind = "schedule", p_kw = [2500]}}'))
    assert any("unbalance from 0.00 % to 2.3" in warning for warning in run["warnings"]) == warned
