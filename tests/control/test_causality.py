"""Data that change after a step leave every earlier set-point as it was."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import cosim
from support import VILLAGE, profile, scenario

STEPS = 72
HOUR = np.arange(STEPS) % 24
MEASURED = '{ kind = "optimal", forecast = "measured", reactive = true }'
SIZES = {"farm": (300, 900), "mill": (200, 400)}
LIMITS = {"default": "", "binding": "voltage_limits_pu = [0.95, 1.045]\nimport_limits_kw = [-300, 2500]"}


def series(seed):
    rng = np.random.default_rng(seed)
    return {
        "load": 0.3 + 0.7 * rng.uniform(0.7, 1, 3).repeat(24) * np.exp(-(((HOUR - 18) / 3) ** 2)),
        "sun": rng.uniform(0.6, 1, STEPS) * np.sin((HOUR - 6) * np.pi / 12).clip(0),
        "price": rng.uniform(0.02, 0.3, STEPS),
    }


def study(columns, limits, tables):
    text = '[loads]\nprofile = "load"\n[tariff]\nimport_per_kwh = "price"\n[costs.peak]\nper_kw_month = 20\n'
    text += '[[pv]]\nbus = "farm"\nkw = 2200\nprofile = "sun"\ncurtailment_per_kwh = 0.05\n'
    return scenario(profile(**columns) + text + tables, VILLAGE, LIMITS[limits])


def simulated(columns, limits):
    batteries = "".join(
        f'[[battery]]\nbus = "{bus}"\nkw = {kw}\nkwh = {kwh}\ncontroller = {MEASURED}\n'
        for bus, (kw, kwh) in SIZES.items()
    )
    return cosim.simulate(study(columns, limits, batteries)).timeseries


def planned(columns, limits):
    allocation = ", ".join(f"{bus} = {list(size)}" for bus, size in SIZES.items())
    return cosim.plan(study(columns, limits, f"[plan]\nreactive = true\nallocation = {{ {allocation} }}")).tables[
        "operation"
    ]


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("command", [simulated, planned])
def test_no_set_point_depends_on_a_later_step(command, limits):
    @settings(max_examples=2, phases=[Phase.generate])  # shrinking would take minutes
    @given(seed=st.integers(0, 100), step=st.integers(10, 55), factor=st.sampled_from([1.2, 0.7]))
    def check(seed, step, factor):
        first = series(seed)
        second = {
            name: np.append(first[name][:step], factor * later[step:]) for name, later in series(seed + 1).items()
        }
        before, after = (
            command(columns, limits).filter(regex="p_kw|q_kvar|curtailed_kw").to_numpy() for columns in (first, second)
        )
        assert after[:step] == pytest.approx(before[:step], abs=0.05)
        assert np.abs(after - before)[step:].max() > 20

    check()
