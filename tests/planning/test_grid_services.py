"""`[[service]]`, against offers that are worked out by hand."""

import numpy as np
import pytest

import cosim
from support import NO_LOSS, TWO_BUS, scenario, two_bus_voltage

IDEAL = "soc_limits = [0, 1]\nround_trip_efficiency = 1\n"


def service(direction, more="", name=None):
    return f'[[service]]\nname = "{name or direction}"\ndirection = "{direction}"\nprice = 0.01\n{more}\n'


def study(services, plan="allocation = { b = [1000, 4000] }\n" + IDEAL, feeder=NO_LOSS, limits=""):
    common = (
        "[loads]\nprofile = 0.5\n[tariff]\nimport_per_kwh = 0.05\n[costs]\npeak.weight = 0\nreplacement.weight = 0\n"
    )
    return scenario(f"{common}[plan]\n{plan}\n{services}", feeder, limits)


def offers(run):
    return {each["name"]: each["mean_kw"] for each in run["services"]}


def test_the_charge_that_is_held_back_limits_an_offer_and_it_is_paid_only_when_bought():
    run = cosim.plan(study(service("up", "hours = 8\navailable = { hours = [17, 18] }")))
    assert offers(run) == {"up": pytest.approx(500, rel=1e-4)}
    assert run["services"][0]["income"] == pytest.approx(500 * 0.01 * 365, rel=1e-4)


def test_only_what_keeps_the_voltage_is_sold():
    """Beside 500 kW of load, the voltage reaches its limit at 1,200 kW."""
    limits = f"voltage_limits_pu = [{two_bus_voltage(1200)}, 1.1]"
    run = cosim.plan(study(service("down"), feeder=TWO_BUS, limits=limits), out="run")
    assert offers(run) == {"down": pytest.approx(700, rel=2e-3)}
    (result,) = run["services"]
    assert result["income_without_limits"] == pytest.approx(1000 * 87.6, rel=1e-3)
    assert run["feasible"]
    assert not run["verification"]["doubts"]
    assert cosim.simulate("run/plan.toml")["services"][0]["income"] == pytest.approx(result["income"])


def test_a_rise_in_voltage_is_used_in_full_and_an_installed_batterys_offer_counts():
    """The voltage reaches its limit at 3,000 kW of export, so 3,500 kW can be called."""
    limits = f"voltage_limits_pu = [0.9, {two_bus_voltage(-3000)}]"
    schedule = f'{{ kind = "schedule", p_kw = {[0] * 24}, offers_kw = {{ up = {[1000] * 24} }} }}'
    battery = f'[[battery]]\nbus = "b"\nkw = 1000\nkwh = 100\ncontroller = {schedule}\n'
    feeder = TWO_BUS.replace("normamps=100", "normamps=900")
    run = cosim.plan(study(service("up") + battery, "allocation = { b = [5000, 10] }\n" + IDEAL, feeder, limits))
    assert offers(run) == {"up": pytest.approx(3500, rel=2e-3)}
    assert run["feasible"]


def test_a_regulator_cannot_follow_a_call():
    """Behind it, 1 ohm at 10 kV raises the voltage by 0.01 pu for each 1,000 kW."""
    regulator = """New Transformer.reg buses=[b c] kvs=[10 10] kvas=[9000 9000] xhl=0.001 %loadloss=0.0001
    New RegControl.reg transformer=reg winding=2 vreg=123 band=2 ptratio=48.1125
    Set Volt"""
    feeder = TWO_BUS.replace("normamps=100", "normamps=900").replace("Set Volt", regulator)
    run = cosim.plan(study(service("up"), "allocation = { c = [5000, 10] }\n" + IDEAL, feeder))
    room_pu = 1.05 - run["baseline"]["v_max_pu"]
    assert offers(run) == {"up": pytest.approx(1e5 * room_pu, rel=0.04)}
    assert run["feasible"]


def test_a_line_limits_a_call_that_reverses_its_flow():
    """It carries 1,732 kW, which a battery that covers 500 kW of load reaches at 2,232 kW."""
    run = cosim.plan(study(service("up"), "allocation = { b = [4000, 100] }\n" + IDEAL))
    assert offers(run) == {"up": pytest.approx(500 + 1000 * 3**0.5, rel=2e-3)}


def test_calls_in_both_directions_lose_energy():
    """A tenth of 1,000 kW is called each way. To give 100 kW it must take 125, which costs little beside the income."""
    both = service("up", "deployed = 0.1") + service("down", "deployed = 0.1")
    plan = "allocation = { b = [1000, 4000] }\ncharge_efficiency = 0.8\ndischarge_efficiency = 1"
    run = cosim.plan(study(both, plan))
    assert sum(offers(run).values()) == pytest.approx(2000, rel=1e-3)
    assert not run.timeseries["b1.clipped"].any()
    assert -run.timeseries["b1.p_kw"].mean() == pytest.approx(100 / 0.8 - 100, rel=1e-3)


def test_a_battery_is_sized_for_its_income_and_keeps_its_offers_without_foresight():
    run = cosim.plan(study(service("up", "hours = 2"), 'buses = ["b"]\nkw = [0, 600]\n' + IDEAL))
    (battery,) = run["batteries"]
    assert (battery["kw"], battery["kwh"]) == pytest.approx((600, 1200), rel=1e-3)
    npv = 600 * (87.6 * (1 - 1.06**-15) / 0.06 - 200 - 2 * 250)
    assert run["economics"]["npv"] == pytest.approx(npv, rel=2e-3)
    assert run["economics"]["without_foresight"]["npv"] == pytest.approx(npv, rel=5e-3)
    assert np.ptp(run.tables["operation"]["b1.soc"]) < 1e-3


def test_an_offer_that_cannot_be_delivered_earns_nothing():
    schedule = f'{{ kind = "schedule", p_kw = {[0] * 24}, offers_kw = {{ up = {[100] * 12 + [300] * 12} }} }}'
    battery = f'[[battery]]\nbus = "b"\nkw = 200\nkwh = 800\ncontroller = {schedule}\n'
    run = cosim.simulate(study(service("up") + battery))
    assert run["services"][0]["income"] == pytest.approx(50 * 87.6)
    assert "In 12 steps, battery b1 lacks the power" in " ".join(run["warnings"])


def test_a_search_that_cannot_weigh_them_is_refused():
    with pytest.raises(cosim.InputError, match="cannot be planned with a metaheuristic"):
        cosim.plan(study(service("up"), 'algorithm = "pso"'))
