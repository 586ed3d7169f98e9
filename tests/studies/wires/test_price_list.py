"""The options that a price list gives, read back in plain OpenDSS."""

import re
from pathlib import Path

import numpy as np
import pytest

import cosim
from support import plain_opendss, scenario

FEEDER = """
New Circuit.c bus1=sub basekv=12.47 pu=1.02 mvasc3=900 mvasc1=900
New Linecode.old r1=0.5 x1=0.4 r0=0.8 x0=1.3 c1=9 c0=4 units=km normamps=100
New Line.one bus1=sub bus2=p linecode=old length=500 units=m
New Line.two bus1=q bus2=p linecode=old length=1 units=mi
New Line.three bus1=q bus2=r linecode=old length=2 units=km
New Transformer.shop buses=[r shop] kvs=[12.47 0.48] kvas=[300 300] xhl=4 normhkva=300
New Load.q bus1=q kv=12.47 kw=2400 pf=1
New Load.shop bus1=shop kv=0.48 kw=400 pf=1 vminpu=0.5
Set VoltageBases=[12.47 0.48]
CalcVoltageBases
"""
PRICES = """
[loads]
profile = 1.0
[plan]
kw = [0, 0]
[tariff]
import_per_kwh = 0.01
[price_list]
years = 40
conductor = [
    { name = "small", amps = 90, ohms_per_km = 0.6, per_km = 10_000 },
    { name = "medium", amps = 200, ohms_per_km = 0.3, per_km = 100_000 },
    { name = "large", amps = 400, ohms_per_km = 0.1, reactance_ohms_per_km = 0.35, per_km = 200_000 },
    { name = "lateral", phases = 1, amps = 400, ohms_per_km = 0.1, per_km = 1 },
]
transformer = [{ kva = 225, price = 1 }, { kva = 500, price = 30_000 }, { kva = 750, price = 40_000 }]
"""


def test_the_sections_of_an_overloaded_run_are_replaced_together():
    run = cosim.plan(scenario(PRICES, FEEDER, "loading_limit_pct = 100"))
    options = run.tables["options"].set_index("name")
    km = 0.5 + 1.609344
    prices = {
        "medium on lines one to two": 1e5 * km,
        "large on lines one to two": 2e5 * km,
        "500 kVA for transformer shop": 3e4,
    }
    assert options["price"].to_dict() == pytest.approx(prices)
    assert [each["name"] for each in run["reinforcements"]] == [
        "medium on lines one to two",
        "500 kVA for transformer shop",
    ]
    assert run["feasible"]

    commands = [*options["commands"].iloc[1].split("\n"), options["commands"].iloc[2]]
    dss = plain_opendss("feeder.dss", *commands, "solve")
    dss.Circuit.SetActiveElement("line.two")
    admittance = np.array(dss.CktElement.YPrim()).view(complex).reshape(6, 6)
    ohms = np.linalg.inv(-admittance[:3, 3:]) / 1.609344
    assert ohms[0, 0] - ohms[0, 1] == pytest.approx(0.1 + 0.35j, abs=1e-5)
    assert ohms[0, 1] == pytest.approx((0.8 + 1.3j - 0.5 - 0.4j) / 3, abs=1e-5)
    assert dss.CktElement.NormalAmps() == 400
    dss.Circuit.SetActiveElement("transformer.shop")
    assert dss.CktElement.NormalAmps() == pytest.approx(500 / 3**0.5 / 12.47, rel=1e-4)


def test_a_low_voltage_gets_a_regulator_that_holds_it():
    feeder = FEEDER.replace("length=500 units=m", "length=6 units=km").replace("normamps=100", "normamps=400")
    prices = PRICES.replace("years = 40", "years = 40\nregulator_per_phase = 10_000")
    run = cosim.plan(scenario(prices, feeder, "voltage_limits_pu = [0.95, 1.05]"), out="run")
    (option,) = run["reinforcements"]
    assert (option["name"], option["price"]) == ("regulator on line two", 30_000)
    assert run["baseline"]["v_min_pu"] < 0.95
    dss = plain_opendss("run/plan.dss", "solve")
    assert min(dss.Circuit.AllBusMagPu()) >= 0.95


def test_what_the_list_cannot_price_or_cure_is_named():
    feeder = FEEDER.replace(" units=km normamps", " normamps").replace("length=500 units=m", "length=1.5")
    study = scenario(
        PRICES.replace("kva = 500", "kva = 310").replace("kva = 750", "kva = 320"), feeder, "loading_limit_pct = 100"
    )
    warnings = " ".join(cosim.plan(study)["warnings"])
    assert "no unit for the length of Line.one" in warnings
    assert "nothing large enough for the overload of Transformer.shop" in warnings
    options = cosim.plan(study, changes={"price_list": {"line_unit": "kft"}}).tables["options"]
    assert options["price"].iloc[0] == pytest.approx(1e5 * (1.5 * 0.3048 + 1.609344))


def test_the_starters_list_runs_once_it_is_uncommented():
    text = cosim.init("ieee33").read_text("utf-8")
    head, start, prices = text.partition("# [price_list]")
    head = head.replace("# voltage_limits_pu", "voltage_limits_pu").replace("kw = [0, ", "kw = [0, 0] #")
    Path("list.toml").write_text(head + re.sub(r"(?m)^# ", "", start + prices))
    run = cosim.plan("list.toml")
    assert run["feasible"]
    assert run["reinforcements"]


def lowest_pu(*commands):
    return min(plain_opendss("feeder.dss", *commands, "solve").Circuit.AllBusMagPu())


def test_sections_of_a_metre_get_the_new_conductor_too():
    head = "New Circuit.c bus1=n0 basekv=0.4 pu=1 mvasc3=90 mvasc1=90\n"
    tail = "New Load.end bus1=n40 kv=0.4 kw=150 pf=1\nSet VoltageBases=[0.4]\nCalcVoltageBases\n"
    wire = "r1=0.9 x1=0.1 r0=0.9 x0=0.1 c1=0 c0=0 units=km length=0.001 normamps=100"
    lines = "".join(f"New Line.l{bus} bus1=n{bus} bus2=n{bus + 1} {wire}\n" for bus in range(40))
    run = cosim.plan(scenario(PRICES, head + lines + tail, "loading_limit_pct = 100"))
    assert [each["name"] for each in run["reinforcements"]] == ["large on lines l0 to l39"]
    expected = lowest_pu("BatchEdit Line..* r1=0.1 r0=0.1 x1=0.35 x0=0.35")
    assert run["metrics"]["v_min_pu"] == pytest.approx(expected, abs=1e-5)


def test_a_line_code_without_a_unit_takes_that_of_the_price_list():
    feeder = FEEDER + "New Linecode.bare r1=0.1 x1=0.3 r0=0.4 x0=1.2 c1=0 c0=0 normamps=400\n"
    prices = PRICES.partition("conductor =")[0] + 'conductor = [{ name = "c", linecode = "bare", per_km = 1000 }]\n'
    with pytest.raises(cosim.InputError, match="line code 'bare' has no unit of length"):
        cosim.check(scenario(prices, feeder, "loading_limit_pct = 100"))
    run = cosim.plan(scenario(prices + 'line_unit = "km"\n', feeder, "loading_limit_pct = 100"))
    expected = lowest_pu("Edit Linecode.bare units=km", "Edit Line.one linecode=bare", "Edit Line.two linecode=bare")
    assert run["metrics"]["v_min_pu"] == pytest.approx(expected, abs=1e-5)


def test_a_voltage_that_the_list_has_nothing_for_is_said():
    feeder = FEEDER.replace("length=500 units=m", "length=6 units=km")
    prices = PRICES.partition("conductor =")[0] + "transformer = [{ kva = 10, price = 1 }]\n"
    run = cosim.plan(scenario(prices, feeder, "voltage_limits_pu = [0.95, 1.05]"))
    assert "nothing for the voltage at bus Shop" in " ".join(run["warnings"])
