import numpy as np
import pytest

import cosim
from cosim.scenario.loading import load_case
from support import profile, scenario, two_bus_voltage, write


def problems(path):
    with pytest.raises(cosim.InputError) as caught:
        load_case(path)
    return caught.value.problems


def test_every_problem_is_listed_at_once():
    path = write(
        "bad.toml",
        f"""
[feeder]
name = "ieee33"
voltage_limit_pu = [0.9, 1.1]
{profile(load=[1] * 24)}
[loads]
profile = "laod"
[[pv]]
bus = "66"
kw = -5
[[battery]]
bus = 18
kw = "500"
soc_limits = [0.9, 0.2]
controller = {{ kind = "peak_shavng" }}
[[battery]]
bus = "6.1"
kw = 1
kwh = nan
controller = {{ kind = "schedule", p_kw = [1, 2], q_kvr = [] }}
[plan]
engine = "opendds"
[costs.peek]
[costs.capital]
per_kwhh = 1
""",
    )
    expected = [
        "feeder.voltage_limit_pu = [0.9, 1.1]: unknown key. Did you mean 'voltage_limits_pu'?",
        "pv[1].kw = -5: it should be greater than or equal to 0",
        "battery[1].soc_limits = [0.9, 0.2]: give the lower bound first",
        'battery[1].kw = "500": it should be a valid number',
        "battery[1].kwh: missing",
        "Did you mean 'peak_shaving'?",
        "battery[2].kwh = nan",
        "battery[2].controller.q_kvr = []: unknown key. Did you mean 'q_kvar'?",
        "plan.engine = \"opendds\": not allowed. Did you mean 'opendss'? Allowed: batch, opendss.",
        "costs.capital.per_kwhh = 1: unknown key. Did you mean 'per_kwh'?",
        "costs.peek: there is no kind \"peek\". Did you mean 'peak'?",
        "loads.profile = \"laod\": profiles.csv has no such column. Did you mean 'load'?",
        "pv[1].bus = \"66\": the feeder has no bus '66'. Did you mean '6'?",
        "'6.1' names nodes",
        "battery[2].controller.p_kw: there are 2 values for 24 steps",
    ]
    found = problems(path)
    assert len(found) == len(expected)
    for problem, part in zip(found, expected, strict=True):
        assert problem.startswith(str(path))
        assert part in problem


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[feeder\n", "line 1"),
        ("seed = 1", "feeder: missing"),
        ('feeder = "ieee33"', "table of keys"),
        ('[feeder]\nname = "ieee34"', "Did you mean 'ieee33'"),
        ('[feeder]\npath = "gone.dss"', "there is no file"),
        ('[feeder]\nname = "ieee33"\n[pv]\nbus = "6"\nkw = 1', "[[pv]]"),
        ('extends = "s.toml"', "leads back"),
        ('format = 2\n[feeder]\nname = "ieee33"', "format = 2"),
        ('[feeder]\nname = "ieee33"\n[time]\nsteps = 1000000000', "less than or equal to 2000000"),
    ],
)
def test_malformed_scenarios_say_what_to_fix(text, message):
    assert message in problems(write("s.toml", text))[0]


def test_a_profile_in_kw_is_not_taken_for_a_multiplier():
    assert "should be near 1" in problems(scenario(profile(load=[900, 1000]) + '[loads]\nprofile = "load"'))[0]


def test_paths_are_relative_to_the_scenario_and_may_be_from_windows():
    write(
        "study/net/Two.dss", write("t.dss", scenario("").with_name("feeder.dss").read_text("utf-8")).read_text("utf-8")
    )
    path = write("study/s.toml", '[feeder]\r\npath = ".\\net\\two.DSS"\r\n', "utf-8-sig")
    assert load_case(path).network.grid.buses == ("a", "b")


def test_extending_merges_tables_and_replaces_arrays():
    case = load_case(write("s.toml", 'extends = "pompern2023-69"\npv = []\n[costs.peak]\nper_kw_year = 1'))
    assert len(case.network.grid.buses) == 69
    assert not case.scenario.pv
    assert (case.scenario.costs["peak"].per_kw_year, case.scenario.costs["loss"].per_kwh) == (1, 0.284)


def test_pv_wind_and_ev_add_to_the_load():
    tables = profile(load=[1, 0.5], sun=[0, 1], gust=[1, 0.25], cars=[0.5, 0])
    devices = """
[loads]
profile = "load"
[[pv]]
bus = "b"
kw = 800
profile = "sun"
[[wind]]
bus = "b"
kw = 400
profile = "gust"
[[ev]]
bus = "b"
kw = 100
profile = "cars"
[[ev]]
share_of_load = 0.1
"""
    run = cosim.simulate(scenario(tables + devices))
    net_kw = np.array([1000 - 400 + 50 + 100, 500 - 800 - 100 + 50])
    np.testing.assert_allclose(run.timeseries["import_kw"], net_kw / two_bus_voltage(net_kw), rtol=1e-7)


@pytest.mark.parametrize("minutes", [7.5, 15, 90, 1440])
def test_any_step_length_keeps_the_energy_of_the_profile(minutes):
    case = load_case(
        write("s.toml", f'extends = "pompern2023-33"\n[time]\nstep_minutes = {minutes}\nsteps = {int(1440 / minutes)}')
    )
    hourly = load_case("pompern2023-33")
    np.testing.assert_allclose(case.demand.p.mean(axis=1), hourly.demand.p.mean(axis=1), rtol=1e-12)
    assert case.price(None).mean() == pytest.approx((8 * 0.08 + 12 * 0.12 + 4 * 0.2) / 24)


def test_a_bare_feeder_says_what_was_assumed():
    notes = "\n".join(load_case("ieee33").notes)
    for assumed in ("24 steps of 60 minutes", "builtin:load", "0.95 to 1.05", "per_kwh = 250", "Tariff", "per_kw_year"):
        assert assumed in notes
