"""The controller that sees only its measurements."""

import numpy as np
import pytest

import cosim
from support import NO_LOSS, profile, scenario

HOURS = np.arange(24 * 70)


def noisy_load(seed):
    rng = np.random.default_rng(seed)
    weather = np.repeat(rng.uniform(0.6, 1.0, 70), 24)
    return 0.4 + 0.6 * weather * np.exp(-(((HOURS % 24 - 18) / 3) ** 2)) + rng.normal(0, 0.005, len(HOURS))


def study(load, more="", limits="", price=None):
    text = profile(load=load, price=np.full(len(load), 0.06) if price is None else price)
    text += '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = "price"\n[costs.peak]\nper_kw_month = 20\n'
    return scenario(text + more, NO_LOSS, limits)


def battery(forecast):
    return (
        f'[[battery]]\nbus = "b"\nkw = 150\nkwh = 500\ncontroller = {{ kind = "optimal", forecast = "{forecast}" }}\n'
    )


def test_nothing_that_comes_later_changes_a_decision():
    load, price = noisy_load(1), np.random.default_rng(2).uniform(0.02, 0.2, len(HOURS))
    first = cosim.simulate(study(load, battery("measured"), price=price)).timeseries["b1.p_kw"].to_numpy()
    load[500:], price[500:] = 1.3 * load[500:][::-1], price[500:][::-1]
    second = cosim.simulate(study(load, battery("measured"), price=price)).timeseries["b1.p_kw"].to_numpy()
    assert second[:500] == pytest.approx(first[:500], abs=0.05)
    assert np.abs(second - first)[500:].max() > 50


def test_it_keeps_most_of_the_saving_that_repeating_yesterday_loses():
    saving = {
        forecast: cosim.simulate(study(noisy_load(3), battery(forecast)))["economics"]["annual_saving"]
        for forecast in ("perfect", "measured", "persistence")
    }
    assert saving["persistence"] < 0.7 * saving["perfect"] < saving["measured"] < 1.01 * saving["perfect"]


def test_it_answers_a_surprise_with_the_limit_that_it_measures():
    load = np.full(len(HOURS), 0.5)
    load[700] = 0.9
    run = cosim.simulate(
        study(load, battery("measured"), "import_limits_kw = [0, 800]"), changes={"costs": {"peak": {"weight": 0}}}
    )
    assert run.timeseries["import_kw"].max() <= 800.01


def test_a_plan_gives_both_figures_and_a_key_turns_the_second_off():
    run = cosim.plan(path := study(noisy_load(4)))
    ideal, unforeseen = run.summary.economics, run.summary.economics.without_foresight
    assert 0.5 < unforeseen.share_of_ideal < 1
    assert (unforeseen.npv < ideal.npv, unforeseen.engine) == (True, "opendss")
    assert "cannot see the future" in run._repr_html_()
    off = cosim.plan(path, changes={"plan": {"without_foresight": False}})
    assert (off["economics"]["without_foresight"], off["objective"]) == (None, run["objective"])
    assert "with perfect foresight" in off._repr_html_()
