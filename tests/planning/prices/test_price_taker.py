"""A battery at given prices, against a plain HiGHS model."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim.planning.prices.price_taker import _best_earnings
from oracle import best_battery

LOAD_KW = 100.0


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_a_price_taker_earns_what_a_plain_programme_does(seed):
    rng = np.random.default_rng(seed)
    price, retention, eta = rng.uniform(-0.1, 0.4, 30), rng.choice([1, 0.99]), 0.9**0.5
    cost, _, _ = best_battery(np.zeros(30), price, per_kw=0, per_kwh=0, most=(1, 3), retention=retention)
    pays, earns = price + 0.0125 * eta, price - 0.0125 / eta
    at_any_price = [
        _best_earnings(pays, earns, (eta, 1 / eta), (0.3, 2.7), retention, w) for w in np.linspace(-0.2, 0.5, 701)
    ]
    assert min(at_any_price) * 8760 / 30 == pytest.approx(-cost, rel=0.01)
