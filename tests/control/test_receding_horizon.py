import numpy as np
import pytest

import cosim
from support import VILLAGE, profile, scenario, write

BATTERY = '[[battery]]\nbus = "6"\nkw = 880\nkwh = 4250\nsoc_limits = [0.2, 1]\n'


def pompern(settings=""):
    return cosim.simulate(
        write("s.toml", f'extends = "pompern2023-33"\n{BATTERY}controller = {{kind = "optimal"{settings}}}')
    )


def test_with_perfect_forecasts_to_the_end_it_costs_what_the_day_ahead_does():
    ahead, receding = pompern(), pompern(", horizon_hours = 24")
    assert receding["search"]["evaluations"] > 20 * ahead["search"]["evaluations"]
    assert receding["objective"]["value"] == pytest.approx(ahead["objective"]["value"], rel=1e-5)
    assert not receding["warnings"]


def test_a_metaheuristic_comes_close_to_the_programme():
    best, found = pompern()["objective"], pompern(', algorithm = "eo", every_steps = 12')
    assert best["value"] <= found["objective"]["value"] < best["value"] + 0.25 * (best["baseline"] - best["value"])
    assert found["batteries"][0]["soc_final"] == pytest.approx(0.6)
    assert not found["warnings"]


def test_reactive_power_lowers_the_cost_within_the_kva():
    run = pompern(", reactive = true")
    assert run["objective"]["value"] < 0.95 * pompern()["objective"]["value"]
    assert not run["batteries"][0]["clipped_steps"]


def powers_before_a_change(controller, changed):
    """The first 36 hours. From there on, load, prices, taps and an outage differ."""
    load, price = 0.6 + 0.35 * np.sin(np.arange(48) / 3.82), 0.2 + 0.15 * np.sin(np.arange(48) / 1.91)
    more = ""
    if changed:
        load[36:], price[36:] = 1.6, 2.0
        more = '[[outage]]\nline = "spur"\nstart = 2026-01-02T13:00:00\nhours = 2\n'
    tables = profile(load=load, price=price) + '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = "price"\n'
    battery = f'[[battery]]\nbus = "farm"\nkw = 400\nkwh = 1600\ncontroller = {controller}\n'
    return cosim.simulate(scenario(tables + battery + more, VILLAGE)).timeseries["b1.p_kw"].to_numpy()[:36]


@pytest.mark.parametrize("kind", ['"optimal", horizon_hours = 12, every_steps = 3', '"time_of_use"'])
@pytest.mark.parametrize("forecast", ["perfect", "persistence", "noise"])
def test_only_the_perfect_forecast_sees_the_future(kind, forecast):
    plain, changed = (
        powers_before_a_change(f'{{kind = {kind}, forecast = "{forecast}"}}', change) for change in (False, True)
    )
    assert np.abs(plain).max() > 100
    assert np.array_equal(plain, changed) == (forecast != "perfect")


def test_noise_follows_the_seed():
    path = write(
        "s.toml", f'extends = "pompern2023-33"\n{BATTERY}controller = {{kind = "optimal", forecast_noise = 0.1}}'
    )
    one, again, other = (cosim.simulate(path, changes={"seed": seed})["objective"]["value"] for seed in (1, 1, 2))
    assert one == again != other
    assert one > pompern()["objective"]["value"]
