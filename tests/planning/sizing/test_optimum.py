"""The default planner against a plain HiGHS model, and its bound against the true optimum."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cosim
from oracle import best_battery
from support import NO_LOSS, TWO_BUS, scenario, two_bus_voltage, write

UNRATED = NO_LOSS.replace(" normamps=100", "")


def one_bus(
    net_kw,
    buy,
    sell=None,
    *,
    start="2026-01-30",
    minutes=60,
    circuit=UNRATED,
    zone=None,
    limits=None,
    volts=None,
    **tables,
):
    """Plan for a net load, with the oracle's default bounds and no demand charge."""
    times = pd.date_range(start, periods=len(net_kw), freq=f"{minutes}min", tz=zone).tz_localize(None)
    series = {"load": net_kw / 1000, "buy": buy, "sell": buy if sell is None else sell}
    write("series.csv", pd.DataFrame(series, times).to_csv(index_label="time"))
    text = '[profiles]\nfile = "series.csv"\n[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = "buy"\nexport_per_kwh = "sell"\n'
    text += "[costs]\npeak.per_kw_year = 0\nloss.weight = 0\nenergy.include_losses = true\n[plan]\nkw = [0, 2000]\nkwh = [0, 12000]\n"
    tables |= {"time": {"timezone": zone}, "feeder": {"import_limits_kw": limits, "voltage_limits_pu": volts}}
    return cosim.plan(scenario(text, circuit), changes=tables)


def random_series(rng, steps, per_day=24):
    day = 2 * np.pi * np.arange(steps) / per_day
    weather = np.repeat(rng.random(steps // per_day + 1), per_day)[:steps]
    load = 600 + 300 * np.sin(day - 2) * weather + 80 * rng.standard_normal(steps)
    sun = rng.choice([0, 1500]) * np.maximum(np.sin(day - np.pi / 2), 0) * weather[::-1]
    price = 0.14 + rng.uniform(0, 0.09) * np.sin(day - 3) + 0.04 * rng.random(steps)
    return load - sun, price + (rng.random(steps) < 0.02) * rng.exponential(0.5, steps)


def assert_optimal(run, optimum, share=0.005):
    objective, bound = run["objective"], run["search"]["lower_bound"]
    saving, rounding = abs(objective["baseline"] - optimum), 5e-6 * max(abs(objective["baseline"]), abs(optimum)) + 0.01
    assert run["feasible"]
    assert optimum - rounding <= objective["value"] <= optimum + share * saving + rounding
    assert bound <= optimum + rounding
    assert not any(battery["clipped_steps"] for battery in run["batteries"])


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_random_runs_tariffs_and_limits(seed):
    rng = np.random.default_rng(seed)
    minutes, efficiency, leak = int(rng.choice([15, 60])), rng.choice([0.8, 0.9, 1.0]), rng.choice([0, 0.002])
    net, buy = random_series(rng, int(rng.integers(60, 200)) * (1 + (minutes == 15)), 1440 // minutes)
    sell, ceiling = buy * rng.choice([0, 0.3, 1]), net.max() - rng.choice([-3000, 0, 100, 300])
    per_kwh, monthly, yearly, ratchet = (
        rng.uniform(60, 400),
        rng.choice([0, 15]),
        rng.choice([0, 120]),
        rng.choice([0, 0.95]),
    )
    times = pd.date_range("2026-01-30", periods=len(net), freq=f"{minutes}min")
    months = np.bincount(times.month - 1, 1 / times.days_in_month)
    peaks = [
        (np.flatnonzero(times.month == m + 1), 12 * monthly * share / months.sum()) for m, share in enumerate(months)
    ]
    peaks, ratchet = (peaks, ratchet) if monthly else ([(range(len(net)), yearly)], 0)
    best = best_battery(
        net, buy, sell, hours=minutes / 60, per_kwh=per_kwh, peaks=peaks, ratchet=ratchet,
        import_kw=(-5000, ceiling), efficiency=efficiency, retention=(1 - leak) ** (minutes / 60),
    )  # fmt: skip
    peak = {"per_kw_month": float(monthly), "ratchet": float(ratchet)} if monthly else {"per_kw_year": float(yearly)}
    plan = {"round_trip_efficiency": float(efficiency), "self_discharge_per_hour": float(leak)}
    costs = {"capital": {"per_kwh": per_kwh}, "peak": peak}
    run = one_bus(net, buy, sell, minutes=minutes, costs=costs, plan=plan, limits=(-5000, float(ceiling)))
    if best is None:
        assert run["verdict"][0].startswith("No plan meets the limits")
    else:
        assert_optimal(run, best[0])
        assert run["search"]["gap"] < 0.005


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_prices_that_are_not_convex(seed):
    rng = np.random.default_rng(seed)
    net, buy = random_series(rng, 24)
    negative, dearer_export = [(True, False), (False, True), (True, True)][rng.integers(3)]
    buy = buy - negative * rng.uniform(0.3, 1.0) * (abs(np.arange(24) - 13) < 4)
    sell = buy + dearer_export * rng.uniform(0.01, 0.1)
    most = (float(rng.choice([400, 1000])), 3000.0)
    run = one_bus(net, buy, sell, plan={"kw": [0, most[0]], "kwh": [0, most[1]]})
    assert_optimal(run, best_battery(net, buy, sell, most=most, exact=True)[0], share=0.02)
    for battery in run["batteries"]:  # what it stores follows from its power alone
        p_kw, soc = run.timeseries["b1.p_kw"].to_numpy(), run.timeseries["b1.soc"].to_numpy()
        assert (soc - np.roll(soc, 1)) * battery["kwh"] == pytest.approx(-p_kw * 0.9 ** (-np.sign(p_kw) / 2), abs=0.01)


def test_an_export_limit_is_kept_without_wasting_energy():
    # 1,000 kWh lie beyond the limit. Charging and discharging at once would need fewer cells, but no battery can.
    net = np.array([300.0] * 10 + [-700, -900, -800, -600] + [300.0] * 10)
    run = one_bus(net, np.full(24, 0.06), limits=(-500, 5000))
    assert (run["batteries"][0]["kw"], run["batteries"][0]["kwh"]) == pytest.approx(
        (400, 1000 * 0.9**0.5 / 0.8), rel=1e-3
    )
    assert run["search"]["gap"] < 1e-3


def test_a_feeder_with_losses_and_a_voltage_limit_against_a_programme_over_its_exact_response():
    net, buy = random_series(np.random.default_rng(5), 24 * 7)
    net, powers = 3 * np.abs(net), np.linspace(-2000, 2000, 81)
    lowest = float(two_bus_voltage(net.max() - 300))
    volts = two_bus_voltage(net[:, None] - powers)
    samples = (powers, (net[:, None] - powers) / volts, volts >= lowest - 1e-12)
    best = best_battery(None, buy, per_kwh=120, peaks=[(range(len(net)), 100)], samples=samples)
    costs = {"capital": {"per_kwh": 120}, "peak": {"per_kw_year": 100}}
    run = one_bus(net, buy, circuit=TWO_BUS, costs=costs, volts=(lowest, 1.1))
    saving = run["objective"]["baseline"] - best[0]
    assert run["feasible"]
    assert run["objective"]["value"] == pytest.approx(best[0], abs=0.005 * saving)


@pytest.mark.parametrize(
    ("start", "days", "minutes", "zone"),
    [
        ("2028-01-01", 366, 360, None),
        ("2026-01-01", 730, 480, None),
        ("2026-03-27", 7, 60, "Europe/Berlin"),
        ("2026-10-29", 7, 60, "America/New_York"),
    ],
    ids=["leap year", "two years", "spring forward", "fall back"],
)
def test_calendars(start, days, minutes, zone):
    net, buy = random_series(np.random.default_rng(2), days * 1440 // minutes, 1440 // minutes)
    times = pd.date_range(start, periods=len(net), freq=f"{minutes}min", tz=zone)
    months, years = pd.factorize(12 * times.year + times.month)[0], pd.factorize(times.year)[0]
    starts = pd.date_range(start[:7], periods=months.max() + 2, freq="MS", tz=zone)
    shares = np.bincount(months) / (starts[1:] - starts[:-1]).total_seconds().to_numpy()
    peaks = [(np.flatnonzero(months == m), 12 * 20 * share / shares.sum()) for m, share in enumerate(shares)]
    peaks += [(np.flatnonzero(years == y), 90 / (years.max() + 1)) for y in range(years.max() + 1)]
    costs = {"peak": {"per_kw_month": 20, "per_kw_year": 90}, "capital": {"per_kwh": 100}}
    run = one_bus(net, buy, start=start, minutes=minutes, zone=zone, costs=costs)
    assert run["steps"] == len(net)
    assert run["batteries"]
    assert_optimal(run, best_battery(net, buy, hours=minutes / 60, per_kwh=100, peaks=peaks)[0])


def test_a_long_run_is_decided_by_its_worst_days():
    # For 60 hours the load is 50 kW over the limit, with no room to recharge: 3,000 kWh must be there before.
    net = np.full(3600, 500.0)
    net[2000:2060] = 950
    run = one_bus(net, np.full(len(net), 0.06), limits=(0, 900))
    assert "typical_days" not in run.result
    assert run["feasible"]
    assert run["batteries"][0]["kwh"] == pytest.approx(3000 / 0.9**0.5 / 0.8, rel=1e-3)


@pytest.mark.parametrize(
    ("bounds", "advice"),
    [({"kwh": [0, 100]}, "bound of plan.kwh: 200 kW / 527 kWh"), ({"kw": [0, 100]}, "bound of plan.kw: 200 kW")],
)
def test_limits_out_of_reach_name_the_place_the_time_and_the_bound(bounds, advice):
    run = one_bus(np.array([500.0] * 17 + [1100] * 2 + [500] * 5), np.full(24, 0.06), limits=(0, 900), plan=bounds)
    assert run["search"]["limits_out_of_reach"]
    assert run["search"]["lower_bound"] is None
    assert run["verdict"][0].startswith("No plan meets the limits")
    assert "kW at the grid connection on 30 January 2026, 1" in run["verdict"][0]
    assert advice in run["verdict"][1]


def test_storage_at_every_bus_bounds_what_is_too_much_to_enumerate():
    two, three = (cosim.plan("pompern2023-33", batteries=count) for count in (2, 3))
    assert two["search"]["site_sets_tried"] == 32 + 32 * 31 // 2 > three["search"]["site_sets_tried"]
    assert three["search"]["lower_bound"] < three["objective"]["value"] < two["search"]["lower_bound"]
    assert max(two["search"]["gap"], three["search"]["gap"]) < 0.05


def test_a_metaheuristic_claims_no_proof():
    run = cosim.plan("pompern2023-33", algorithm="pso", changes={"plan": {"iterations": 3}}, out="run")
    assert (run["search"]["lower_bound"], run["search"]["gap"], run["search"]["all_sites_tried"]) == (None, None, False)
    page = (run.folder / "report.html").read_text("utf-8")
    assert "without trying each in full" in page
    assert "No bound on the best possible plan is known" in page


def test_a_users_own_term_on_a_long_run():
    write(
        "terms.py", "def bill(plans):\n    return plans.import_kw * (plans.times.hour >= 12) @ plans.annual_hours / 5\n"
    )
    net, price = np.full(1200, 800.0), np.tile([0.1] * 12 + [0.3] * 12, 50)
    run = one_bus(net, np.full(1200, 0.1), costs={"mine": {"function": "terms.py:bill"}})
    assert run["objective"]["value"] == pytest.approx(best_battery(net, price)[0], rel=1e-4)
