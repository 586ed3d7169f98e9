"""The one equation, solved for each of its terms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.storage.energy_balance import Balance, charge_kw, discharge_kw, end_kwh, power_kw, start_kwh

BALANCES = st.builds(Balance, st.floats(0.5, 1), st.floats(0.1, 1), st.floats(1, 4))
KWH = st.floats(0, 1e4)
KW = st.floats(0, 1e3)


def close_to(value):
    return pytest.approx(value, abs=1e-8)


def test_half_an_hour_by_hand():
    balance = Balance(retention=0.99, stored_per_kw=0.9 * 0.5, drawn_per_kw=0.5 / 0.8)
    assert end_kwh(balance, 100, np.array([-40, 0, 40])) == close_to([99 + 18, 99, 99 - 25])


@given(BALANCES, KWH, st.floats(-1e3, 1e3))
def test_the_start_and_the_power_follow_from_the_end(balance, start, p_kw):
    end = end_kwh(balance, start, p_kw)
    assert start_kwh(balance, end, p_kw) == close_to(start)
    assert power_kw(balance, start, end) == close_to(p_kw)


@given(BALANCES, KWH, KW, KW)
def test_the_linear_forms_give_back_the_charge_and_the_discharge(balance, start, charge, discharge):
    after_charge = end_kwh(balance, start, -charge)
    assert charge_kw(balance, start, after_charge) == close_to(charge)
    after_both = after_charge - discharge * balance.drawn_per_kw
    assert discharge_kw(balance, start, after_both, charge) == close_to(discharge)
