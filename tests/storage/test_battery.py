from math import hypot

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.scenario.schema.batteries import Ageing, Battery
from cosim.storage.ageing import age
from cosim.storage.battery import BatteryModel


def test_a_hand_calculation():
    battery = Battery(
        bus="1",
        kw=100,
        kwh=200,
        soc_initial=0.5,
        soc_limits=(0.2, 0.9),
        charge_efficiency=0.8,
        discharge_efficiency=0.5,
    )
    model = BatteryModel(battery, hours=0.5)
    assert model.limit(-300, 0) == (-100, 0)
    model.advance(-100)
    assert model.energy_kwh == pytest.approx(140)
    assert model.limit(90, 90) == pytest.approx((90, 1900**0.5))
    model.advance(90)
    assert model.energy_kwh == pytest.approx(50)
    assert model.limit(100, 0) == pytest.approx((10, 0))


@given(
    kw=st.floats(1, 1e4),
    kva=st.floats(1, 1e4),
    kwh=st.floats(1, 1e5),
    low=st.floats(0, 0.45),
    high=st.floats(0.55, 1),
    charging=st.floats(0.5, 1),
    discharging=st.floats(0.5, 1),
    leak=st.sampled_from([0, 0.001, 0.05]),
    hours=st.sampled_from([1 / 60, 0.25, 1, 6]),
    requests=st.lists(st.tuples(st.floats(-2e4, 2e4), st.floats(-2e4, 2e4)), min_size=1, max_size=30),
)
def test_energy_balances_and_limits_hold_at_every_step(
    kw, kva, kwh, low, high, charging, discharging, leak, hours, requests
):
    settings = {"charge_efficiency": charging, "discharge_efficiency": discharging, "self_discharge_per_hour": leak}
    model = BatteryModel(Battery(bus="1", kw=kw, kva=kva, kwh=kwh, soc_limits=(low, high), **settings), hours)
    for asked in requests:
        before = model.energy_kwh
        p_kw, q_kvar = model.limit(*asked)
        model.advance(p_kw)
        kept = before * (1 - leak) ** hours
        moved = -p_kw * hours * (charging if p_kw < 0 else 1 / discharging)
        assert model.energy_kwh == pytest.approx(kept + moved, abs=1e-9 * kwh)
        assert min(low * kwh, kept) - 1e-9 * kwh <= model.energy_kwh <= (high + 1e-9) * kwh
        assert abs(p_kw) <= kw
        assert hypot(p_kw, q_kvar) <= kva * (1 + 1e-12)
        assert min(asked[0], 0) <= p_kw <= max(asked[0], 0)
        assert model.cells.power_kw(np.array(before), np.array(model.energy_kwh)) == pytest.approx(p_kw, abs=1e-8 * kwh)


@pytest.mark.parametrize("start", range(4))
def test_a_day_that_repeats_wears_alike_wherever_it_starts(start):
    # One cycle of 0.8 and one of 0.2, whole, on each day.
    day = np.roll([0.5, 0.9, 0.1, 0.7], start)
    worn = age(np.append(day, day[0]), 24, Ageing(depth_exponent=2, cycles=1000))
    assert worn.cycle_loss_pct == pytest.approx(20 * (1 + (0.2 / 0.8) ** 2) / 1000)
