"""The planner on every part of a bill, against a mixed-integer model that is written out here."""

import highspy
import numpy as np
import pytest

import cosim
from support import NO_LOSS, profile, scenario

STEPS = 48
"""Half hours of one day in January, whose 31 days are all alike. A year has 12 peaks, and 365 days of energy."""
MONTH_HOURS = 31 / 2
ETA = 0.9
RENT = 0.06 / (1 - 1.06**-15)
PRICE = np.where((np.arange(STEPS) >= 34) & (np.arange(STEPS) < 42), 0.14, 0.1)
KVAR_PER_KW = 0.5
BIG = 1e7


def day(seed):
    rng = np.random.default_rng(seed)
    return (
        500 + 400 * np.exp(-((np.arange(STEPS) - rng.uniform(20, 38)) ** 2) / 30) + rng.uniform(0, 120, STEPS)
    ).round()


def least_cost(load_kw, terms):
    model = highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 1e-7)
    kw, kwh = model.addVariable(ub=600), model.addVariable(ub=3000)
    stored = [model.addVariable() for _ in range(STEPS)]
    drawn = []
    for step in range(STEPS):
        charge, discharge = model.addVariable(), model.addVariable()
        model.addConstr(stored[step] == stored[step - 1] + 0.5 * (ETA * charge - discharge / ETA))
        model.addConstrs([stored[step] <= kwh, charge + discharge <= kw, discharge - charge <= load_kw[step]])
        drawn.append(charge - discharge + load_kw[step])

    def beyond(amount):
        """Exactly max(0, amount)."""
        part, is_beyond = model.addVariable(), model.addBinary()
        model.addConstrs([part >= amount, part <= BIG * is_beyond, part <= amount + BIG * (1 - is_beyond)])
        return part

    peak = model.addVariable()
    steps_at_once = terms.get("interval", 30) // 30
    for first in range(0, STEPS, steps_at_once):
        model.addConstr(steps_at_once * peak >= model.qsum(drawn[first : first + steps_at_once]))
    energy = MONTH_HOURS * model.qsum(drawn)
    by_hours = MONTH_HOURS * model.qsum(price * each for price, each in zip(PRICE, drawn, strict=True))
    by_month = 9 * peak
    if "demand_tier" in terms:
        above, price = terms["demand_tier"]
        by_month += (price - 9) * beyond(peak - above)
    if "energy_tier" in terms:
        hours, further = terms["energy_tier"]
        by_hours += further * beyond(energy - hours * peak)
    if "coincident" in terms:
        by_month += terms["coincident"] / 12 * drawn[24]
    if "kvarh" in terms:
        for each, kvar in zip(drawn, KVAR_PER_KW * load_kw, strict=True):
            excess = model.addVariable()
            model.addConstr(excess >= kvar - 0.45 * each)
            by_hours += terms["kvarh"] * MONTH_HOURS * excess
    if "minimum" in terms:
        by_month += beyond(terms["minimum"] - by_hours - by_month)
    model.minimize(365 / 31 * by_hours + 12 * by_month + RENT * (100 * kw + 80 * kwh))
    return model.getObjectiveValue()


def tables(terms):
    costs = {
        "capital": {"per_kw": 100, "per_kwh": 80},
        "replacement": {"weight": 0},
        "peak": {"per_kw_month": 9, "interval_minutes": terms.get("interval")},
    }
    tariff = {"import_per_kwh": PRICE[::2].tolist()}
    if "demand_tier" in terms:
        costs["peak"]["tier"] = [dict(zip(("above_kw", "per_kw_month"), terms["demand_tier"], strict=True))]
    if "energy_tier" in terms:
        hours, further = terms["energy_tier"]

        def tier(price):
            return [{"above_kwh": hours, "per": "kw", "import_per_kwh": price + further}]

        evening = {"hours": [17, 21], "import_per_kwh": 0.14, "tier": tier(0.14)}
        tariff = {"import_per_kwh": 0.1, "tier": tier(0.1), "period": [evening]}
    if "coincident" in terms:
        costs["coincident"] = {"per_kw_year": terms["coincident"], "times": ["2026-01-01T12:00:00"]}
    if "kvarh" in terms:
        costs["reactive"] = {"per_kvarh": terms["kvarh"], "free_kvar_per_kw": 0.45}
    if "minimum" in terms:
        costs["minimum"] = {"per_month": terms["minimum"]}
    return {"costs": costs, "tariff": tariff}


@pytest.mark.parametrize(
    ("seed", "terms"),
    [
        (0, {"interval": 120}),
        (1, {"demand_tier": (850, 25)}),
        (2, {"demand_tier": (900, 1)}),
        (3, {"demand_tier": (750, 5), "interval": 60}),
        (4, {"energy_tier": (400, -0.04)}),
        (5, {"energy_tier": (550, -0.04)}),
        (6, {"coincident": 90}),
        (7, {"kvarh": 0.05}),
        (8, {"minimum": 57_000}),
    ],
)
def test_the_plan_saves_what_the_model_does(seed, terms):
    load_kw = day(seed)
    text = """
    [time]
    start = 2026-01-01T00:00:00
    step_minutes = 30
    [loads]
    profile = "load"
    [plan]
    buses = ["b"]
    kw = [0, 600]
    kwh = [0, 3000]
    soc_limits = [0, 1]
    round_trip_efficiency = 0.81
    without_foresight = false
    """
    study = scenario(text + profile(load=load_kw / 1000), NO_LOSS.replace("kvar=0", "kvar=500"))
    objective = cosim.plan(study, changes=tables(terms)).summary.objective
    assert objective.saving > 1000
    assert objective.saving == pytest.approx(objective.baseline - least_cost(load_kw, terms), rel=0.005)
