"""Years, deferral, the cash flow and backup, against hand calculations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
import cosim.studies.plan.years
from cosim.runs.money import money
from support import NO_LOSS, VILLAGE, cli, plain_opendss, profile, scenario

EVENING = [0.7] * 18 + [1.0] * 3 + [0.7] * 3
PER_KWH_SHAVED = 1 / 0.9**0.5 / 0.8
"""The capacity that gives 1 kWh."""
DISCOUNTS = 1.06 ** -np.arange(16.0)


def deferral(more="", upgrade="import_limit_kw = 1040", days=1, growth=0.03, plan=""):
    return scenario(
        profile(load=EVENING * days)
        + f'[loads]\nprofile = "load"\ngrowth_per_year = {growth}\n[tariff]\nimport_per_kwh = 0.05\n{more}\n[plan]\n{plan}\n'
        + f"[costs]\npeak.weight = 0\nreplacement.weight = 0\nupgrade = {{ price = 700_000, {upgrade} }}",
        NO_LOSS,
    )


def deferral_by_hand(built, capacity=1.0):
    """The load is 1,030 kW in year 1 and 1,060.9 in year 2, so the upgrade is due then."""
    over = np.maximum(1000 * 1.03 ** np.arange(built) - 1040, 0)
    kw, kwh = over[-1], 3 * over[-1] * PER_KWH_SHAVED / capacity
    losses = 365 * 0.05 * 3 * over * (1 / 0.9 - 1) @ DISCOUNTS[1 : built + 1]
    return 700_000 * (DISCOUNTS[2] - DISCOUNTS[built]) - 200 * kw - 250 * kwh - losses, kw, kwh


def test_the_best_deferral_is_that_of_a_hand_calculation():
    run = cosim.plan(deferral(), out="run")
    built = max(range(3, 15), key=lambda year: deferral_by_hand(year)[0])
    economics, battery = run.summary.economics, run["batteries"][0]
    assert (economics.npv, battery["kw"], battery["kwh"]) == pytest.approx(deferral_by_hand(built), rel=2e-3)
    assert (economics.deferral_years, economics.upgrade.due_year) == (built - 2, 2)
    assert economics.upgrade.present_cost == pytest.approx(700_000 / 1.06**2)
    for option in economics.upgrade.deferrals[1:]:
        assert option.npv == pytest.approx(deferral_by_hand(2 + option.years)[0], abs=60)
    assert economics.without_foresight.deferral_years == built - 2  # a day that repeats holds no surprise
    assert run.summary.objective.saving * DISCOUNTS[1:].sum() == pytest.approx(economics.npv)
    assert all(
        words in Path("run/report.html").read_text("utf-8") for words in ("Do nothing", "Upgrade when it is due")
    )
    assert cosim.plan("run/scenario.toml")["economics"]["npv"] == pytest.approx(economics.npv)
    assert "year 0 alone" in " ".join(cosim.simulate("run")["warnings"])


def test_a_lines_loading_sets_off_the_upgrade_as_the_same_import_does():
    percent = 1040 / (3**0.5 * 10)  # of 100 A at 10 kV
    run = cosim.plan(deferral(upgrade=f'element = "AB", loading_limit_pct = {percent}'))
    assert run["economics"]["npv"] == pytest.approx(max(deferral_by_hand(year)[0] for year in range(3, 15)), rel=3e-3)


def test_a_transformers_loading_is_that_of_opendss_and_is_held():
    text = (
        profile(load=EVENING) + '[loads]\nprofile = "load"\ngrowth_per_year = 0.02\n[plan]\nbuses = ["mill"]\n[costs]\n'
    )
    path = scenario(
        text + 'capital.years = 3\nupgrade = { price = 5e6, element = "reg", loading_limit_pct = 38 }', VILLAGE
    )
    dss = plain_opendss(path.with_name("feeder.dss"), f"set loadmult={1.02**2}", "solve")
    loading = dict(zip(dss.PDElements.AllNames(), dss.PDElements.AllPctNorm(False), strict=True))
    upgrade = cosim.plan(path).summary.economics.upgrade
    assert upgrade.worst == pytest.approx(loading["Transformer.reg"], rel=0.01)
    assert upgrade.due_year < upgrade.built_year == 3


def test_an_upgrade_too_cheap_to_defer_or_never_due_gets_no_battery():
    cheap = cosim.plan(deferral(), changes={"costs": {"upgrade": {"price": 50_000}}}).summary
    assert (cheap.batteries, cheap.economics.deferral_years, cheap.economics.upgrade.built_year) == ([], 0, 2)
    _, kw, kwh = deferral_by_hand(3)
    gain = 50_000 * (DISCOUNTS[2] - DISCOUNTS[3]) - 200 * kw - 365 * 0.05 * 3 * kw / 9 * DISCOUNTS[3]
    assert cheap.economics.break_even_per_kwh >= gain / kwh - 0.5
    never = cosim.plan(deferral(growth=0.001)).summary
    assert (never.batteries, never.economics.upgrade.due_year, never.objective.terms["upgrade"]) == ([], None, 0)


def test_faded_cells_still_hold_the_limit():
    """Cells that lose 4 % a year, and nothing by cycling."""
    run = cosim.plan(deferral(plan="ageing = { calendar_years = 5, cycles = 1e9 }"))
    built = run["economics"]["upgrade"]["built_year"]
    assert run["batteries"][0]["kwh"] == pytest.approx(deferral_by_hand(built, 1 - 0.04 * built)[2], rel=3e-3)
    assert run["economics"]["lifetime_years"] == pytest.approx(5)


def test_a_few_years_give_the_answer_of_all(monkeypatch):
    changes = {"costs": {"peak": {"weight": 1}}}
    few = cosim.plan(path := deferral("escalation_per_year = 0.02", days=4), changes=changes)
    monkeypatch.setattr(cosim.studies.plan.years, "_EVERY_YEAR_STEPS", 10**6)
    every = cosim.plan(path, changes=changes)
    assert len(few["economics"]["planned_years"]) < 10 < len(every["economics"]["planned_years"])
    assert few["economics"]["deferral_years"] == every["economics"]["deferral_years"]
    assert few["economics"]["npv"] == pytest.approx(every["economics"]["npv"], rel=0.01)


def test_limits_hold_with_the_loads_of_the_last_year_and_pv_does_not_grow():
    text = (
        profile(load=EVENING)
        + '[loads]\nprofile = "load"\ngrowth_per_year = 0.01\n[[pv]]\nbus = "b"\nkw = 100\nprofile = "load"\n'
    )
    path = scenario(
        text + "[tariff]\nimport_per_kwh = 0.05\n[costs.peak]\nweight = 0", NO_LOSS, "import_limits_kw = [0, 950]"
    )
    assert cosim.plan(path)["batteries"][0]["kw"] == pytest.approx(1000 * 1.01**14 - 100 - 950, rel=2e-3)
    short = cosim.plan(path, changes={"plan": {"kw": [0, 50]}})
    broken = short.summary.violations[0]
    assert (short["feasible"], broken.year > 0, broken.worst) == (
        False,
        True,
        pytest.approx(1000 * 1.01**14 - 150, abs=1),
    )


def test_the_cash_flow_of_a_given_battery_by_hand():
    text = (
        profile(load=EVENING)
        + """[loads]\nprofile = "load"\n[plan]\nallocation = { b = [100, 400] }
[tariff]\nimport_per_kwh = 0\nescalation_per_year = 0.03
[costs]\ncapital = { incentive = 0.3, residual_value = 0.1 }\nannual.per_kw_year = 8\npeak.per_kw_year = 200"""
    )
    run = cosim.plan(scenario(text, NO_LOSS), changes={"currency": "EUR"}, out="run")
    table, economics = pd.read_csv("run/cash_flow.csv"), run.summary.economics
    wear = 120 * 365 * 300 * PER_KWH_SHAVED / 6000
    net = np.append(-0.7 * 120_000, 20_000 * 1.03 ** np.arange(15) - 800 - wear)
    net[-1] += 12_000
    assert table["net"].to_numpy() == pytest.approx(net, rel=1e-3)
    assert table.loc[:, "capital":"residual_value"].sum(axis=1).to_numpy() == pytest.approx(table["net"])
    assert economics.npv == pytest.approx(table["net"] @ DISCOUNTS)
    assert net @ (1 + economics.irr) ** -np.arange(16.0) == pytest.approx(0, abs=100)
    assert economics.net_payback_years == pytest.approx(np.interp(0, net.cumsum(), range(16)), rel=1e-3)
    owning = 84_000 + (800 + wear) * DISCOUNTS[1:].sum() - 12_000 * DISCOUNTS[-1]
    assert economics.cost_per_kwh_delivered == pytest.approx(owning / (365 * 300 * DISCOUNTS[1:].sum()), rel=1e-3)
    assert (economics.investment, run["objective"]["unit"]) == (pytest.approx(120_000), "EUR/year")
    assert "€120,000" in Path("run/report.html").read_text("utf-8")
    dearer = {"costs": {"capital": {"per_kwh": economics.break_even_per_kwh}}}
    assert cosim.plan("study.toml", changes=dearer)["economics"]["npv"] == pytest.approx(0, abs=20)


def test_where_no_battery_pays_one_begins_to_at_the_break_even_price():
    def plan(per_kwh):
        return cosim.plan("ieee33", changes={"plan": {"buses": ["18"]}, "costs": {"capital": {"per_kwh": per_kwh}}})

    price = plan(2000)["economics"]["break_even_per_kwh"]
    assert (bool(plan(0.97 * price)["batteries"]), bool(plan(1.03 * price)["batteries"])) == (True, False)


def test_the_monthly_bill_by_hand():
    text = (
        profile(load=EVENING * 59)
        + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = 0.1\n[costs.peak]\nper_kw_month = 10\n'
    )
    bill = cosim.simulate(scenario(text, NO_LOSS)).tables["bill"]
    assert bill["month"].tolist() == ["2026-01", "2026-02"]
    assert bill["energy"].to_numpy() == pytest.approx(100 * sum(EVENING) * np.array([31, 28]), rel=1e-4)
    assert bill["demand"].to_numpy() == pytest.approx([10_000, 10_000], rel=1e-4)


def test_backup_keeps_its_charge_and_counts_the_outages_survived():
    text = (
        profile(load=EVENING) + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = 0.05\n[costs.peak]\nweight = 0\n'
    )
    path = scenario(text + '[plan.backup]\nloads = ["*"]\nshare = 0.2\nhours = 4\n', NO_LOSS)
    run = cosim.plan(path)
    need = 200 * 3.7
    assert (run["batteries"][0]["kw"], run["batteries"][0]["kwh"]) == pytest.approx(
        (200, need * PER_KWH_SHAVED), rel=1e-3
    )
    survived = {row["hours"]: row["share"] for row in run["backup"]["survived"]}
    assert (survived[4], survived[8], run["feasible"]) == (1, 0, True)
    traded = cosim.plan(path, changes={"tariff": {"import_per_kwh": [0.02] * 12 + [0.5] * 12}})
    held = (traded.timeseries["b1.soc"].to_numpy() - 0.1) * traded["batteries"][0]["kwh"] * 0.9**0.5
    ahead = [200 * sum((EVENING * 2)[hour + 1 : hour + 5]) for hour in range(24)]
    assert (held - ahead).min() == pytest.approx(0, abs=0.5)
    assert traded["economics"]["without_foresight"]["keeps_limits"]
    small = cosim.plan(path, changes={"plan": {"kwh": [0, 600]}})
    assert (small["feasible"], "Raise plan.kw" in small["verdict"][0]) == (False, True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"costs": {"energy": {"include_losses": True}}}, "paid for twice"),
        ({"time": {"steps": 20}}, "part of a day is scaled up"),
    ],
)
def test_miscounting_is_warned_of(changes, words):
    changes = changes | {"plan": {"buses": ["18"]}}
    assert words in " ".join(cosim.plan("ieee33", changes=changes)["warnings"])
    assert words not in " ".join(cosim.plan("ieee33", changes={"plan": {"buses": ["18"]}})["warnings"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[loads]\ngrowth_per_year = 2", "loads.growth_per_year = 2"),
        ("[costs.upgrade]\nprice = 1", "either import_limit_kw"),
        ('[costs.upgrade]\nprice = 1\nelement = "ba"', "no line 'ba'"),
        ('[plan.backup]\nhours = 2\nloads = ["school"]', "no load is named"),
        ("[costs.capital]\nincentive = 1", "worth the whole investment"),
        ("[time]\nsteps = 96\n[typical_days]\ncount = 2\n[loads]\ngrowth_per_year = 0.01", "needs every step"),
    ],
)
def test_bad_settings_are_named(text, words):
    result = cli("plan", scenario(text))
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr


def test_money_is_written_as_people_write_it():
    written = [money(425013.4, "$/year"), money(-880, "EUR"), money(12.5, "CHF/year"), money(3.2, "kW")]
    assert written == ["$425,013", "-€880", "CHF 12.50", "3.20 kW"]
