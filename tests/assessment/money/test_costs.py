"""Cost terms and metrics, on a two-bus feeder whose flows are known in closed form."""

import numpy as np
import pytest

import cosim
from support import TWO_BUS, profile, scenario, two_bus_voltage, write

LOAD = np.array([400.0] * 12 + [1000.0] * 12)
P_KW = np.array([-100.0] * 12 + [100.0] * 12)
PRICE = np.array([0.1] * 12 + [0.3] * 12)
V = two_bus_voltage(LOAD - P_KW)
IMPORT = (LOAD - P_KW) / V
LOSS = IMPORT - (LOAD - P_KW)
BATTERY = f"""
[[battery]]
bus = "b"
kw = 100
kwh = 1500
soc_initial = 0.1
round_trip_efficiency = 1
controller = {{kind = "schedule", p_kw = {P_KW.tolist()}}}
"""


def study(term, more=BATTERY, **keywords):
    tables = profile(load=LOAD / 1000, price=PRICE) + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = "price"\n'
    return scenario(f"{tables}[objective]\ndefault_costs = false\n[costs]\n{term}\n{more}", **keywords)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("capital = {per_kw = 2, per_kwh = 1, per_battery = 300, years = 2, discount_rate = 0.1}", 2000 * 0.121 / 0.21),
        ("replacement = {per_kwh = 10, cycle_life = 730}", 15_000 / 2),
        ("annual = {per_kw_year = 3, per_kwh_year = 2, weight = 10}", 33_000),
        ("arbitrage = {}", 365 * 1200 * (0.1 - 0.3)),
        ("energy = {}", 365 * PRICE @ (LOAD - P_KW)),
        ("energy = {include_losses = true}", 365 * PRICE @ IMPORT),
        ("loss = {}", 365 * PRICE @ LOSS),
        ("apparent_loss = {per_kvah = 2}", 730 * LOSS.sum()),
        ("mean_loss = {}", LOSS.mean()),
        ("peak = {per_kw_year = 7}", 7 * IMPORT.max()),
        ("voltage_deviation = {per_pu_hour = 5}", 5 * 365 * (1 - V).sum()),
        ("line_loading = {per_pu_hour = 1}", 365 * (IMPORT / np.sqrt(3) / 10 / 100).sum()),
        (
            "generation = {a_per_mw2_hour = 2, b_per_mwh = 3, c_per_hour = 4}",
            365 * (2e-6 * IMPORT**2 + 3e-3 * IMPORT + 4).sum(),
        ),
        ("import_fluctuation = {per_kw_day = 0.05}", 365 * 0.05 * np.linalg.norm(IMPORT - IMPORT.mean())),
        ("voltage_fluctuation = {per_pu_hour = 50}", 365 * 50 * np.abs(V - V.mean()).sum()),
    ],
)
def test_each_term_by_hand(term, expected):
    run = cosim.simulate(study(term))
    assert run["objective"]["value"] == pytest.approx(expected, rel=1e-5)
    assert run["verification"]["objective_relative_error"] < 1e-5


def test_export_earns_its_own_price():
    tables = "[time]\nsteps = 1\n[[pv]]\nbus = 'b'\nkw = 1500\nprofile = 1\n[tariff]\nimport_per_kwh = 1\nexport_per_kwh = 0.25\n"
    run = cosim.simulate(scenario(tables + "[costs.energy]\ninclude_losses = true"))
    assert run["objective"]["terms"]["energy"] == pytest.approx(-8760 * 0.25 * 500 / two_bus_voltage(-500))


def test_metrics_by_hand():
    run = cosim.simulate(study("mean_loss = {}"))
    before = two_bus_voltage(LOAD)
    expected = {
        "vdi_pct": 100 * (1 - V.min()),
        "mean_vdi_pct": 100 * (1 - V.mean()),
        "voltage_profile_pu": V.mean(),
        "lli_pct": IMPORT.mean() / np.sqrt(3) / 10,
        "annual_loss_mwh": 0.365 * LOSS.sum(),
        "peak_valley_kw": np.ptp(IMPORT),
        "import_fluctuation_kw": np.ptp(IMPORT) / 2,
        "voltage_fluctuation_pu": np.ptp(V) / 4,
    }
    assert {name: run["metrics"][name] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert run["ratios"]["vpii"] == pytest.approx(V.mean() / before.mean(), rel=1e-8)
    assert run["ratios"]["active_loss"] == pytest.approx(LOSS.sum() / (LOAD / before - LOAD).sum(), rel=1e-5)


def test_voltage_unbalance_by_hand():
    # One phase sags to V and the others stay at 1: V₂/V₁ = (1 − V)/(2 + V).
    result = cosim.power_flow(write("m.dss", TWO_BUS.replace("bus1=b kv=10", "bus1=b.1 phases=1 kv=5.7735")))
    sag = two_bus_voltage(3000)
    assert result["unbalance_pct"] == pytest.approx(100 * (1 - sag) / (2 + sag), rel=1e-5)


def test_zip_loads():
    run = cosim.simulate(scenario("[time]\nsteps = 1\n[loads]\nzip = [0.3, 0.3, 0.4]"))
    volts, drawn = run["metrics"]["v_min_pu"], run["metrics"]["peak_import_kw"] - run["metrics"]["loss_kwh"]
    assert drawn == pytest.approx(1000 * (0.3 * volts**2 + 0.3 * volts + 0.4), rel=1e-7)


FREE = "[plan]\nkw = [0, 600]\nround_trip_efficiency = 1\n"
SMALL = "annual = {per_kw_year = 1e-3}\n"


@pytest.mark.parametrize("term", ["import_fluctuation = {per_kw_day = 1}", "voltage_fluctuation = {per_pu_hour = 1e3}"])
def test_the_planner_flattens_the_day_to_end_a_fluctuation_cost(term):
    run = cosim.plan(study(SMALL + term, FREE + "kwh = [0, 9000]"))
    assert run["objective"]["value"] < 0.01 * run["objective"]["baseline"]
    assert run["batteries"][0]["kw"] == pytest.approx(300, rel=0.02)
    assert "linearised" in run["search"]["approximations"][0]


def test_limits_at_the_grid_connection():
    run = cosim.plan(study(SMALL, FREE, limits="import_limits_kw = [550, 900]\nimport_limits_kvar = [-1, 1]"))
    assert run["feasible"]
    assert run.timeseries["import_kw"].between(550, 900).all()
    assert run["batteries"][0]["kw"] == pytest.approx(550 * two_bus_voltage(547) - 400, abs=0.5)


OWN = """
def squares(candidates, price):
    return price * candidates.import_kw**2 @ candidates.annual_hours + (candidates.battery_kw**2).sum(axis=1)

def scalar(candidates):
    return 1.0
"""


@pytest.mark.parametrize("algorithm", ["lp", "eo"])
def test_a_users_own_term(algorithm):
    # With losses left out, the cost is 0.5 × ((400 + x)² + (1000 − x)²) + x², which is least at x = 150.
    write("terms.py", OWN)
    term = f'mine = {{function = "terms:squares", parameters = {{price = {1 / 8760}}}}}'
    lossless = TWO_BUS.replace("r1=1 ", "r1=1e-4 ").replace("r0=1 ", "r0=1e-4 ")
    run = cosim.plan(study(term, FREE + 'dispatch = "steps"', feeder=lossless), algorithm=algorithm)
    assert run["objective"]["value"] == pytest.approx(535_000, rel=1e-4 if algorithm == "lp" else 2e-3)


def test_a_users_term_of_the_wrong_shape_is_explained():
    write("terms.py", OWN)
    with pytest.raises(cosim.ComputationError, match="one finite cost for each"):
        cosim.simulate(study('mine = {function = "terms.py:scalar"}'))
