"""A battery's energy balance over one step (Zhang and Wang 2022, eq. 1), solved for each of its terms.

    E(end) = retention × E(start) + (η_charge × charge − discharge / η_discharge) × hours

Energy is in kWh, and power in kW. The functions take numbers and arrays. Compiled code uses them too, so each is plain
arithmetic and calls no other. Numba renews its cache only when the calling file changes: clear it after an edit here.
"""

from typing import Any, NamedTuple


class Balance(NamedTuple):
    """The coefficients of the balance."""

    retention: float
    """The share of the energy that self-discharge leaves after a step."""
    stored_per_kw: float
    """η_charge × hours."""
    drawn_per_kw: float
    """hours / η_discharge."""


def end_kwh(balance: Balance, start_kwh: Any, p_kw: Any) -> Any:
    """The energy after a step at `p_kw`, which is positive when discharging."""
    discharge_kw = (p_kw + abs(p_kw)) / 2
    charge_kw = discharge_kw - p_kw
    return balance.retention * start_kwh + charge_kw * balance.stored_per_kw - discharge_kw * balance.drawn_per_kw


def start_kwh(balance: Balance, end_kwh: Any, p_kw: Any) -> Any:
    """The energy from which a step at `p_kw` leads to `end_kwh`."""
    discharge_kw = (p_kw + abs(p_kw)) / 2
    charge_kw = discharge_kw - p_kw
    return (end_kwh - charge_kw * balance.stored_per_kw + discharge_kw * balance.drawn_per_kw) / balance.retention


def power_kw(balance: Balance, start_kwh: Any, end_kwh: Any) -> Any:
    """The power that leads from one energy to another (Pompern et al. 2023, eqs. 4 to 6)."""
    spent_kwh = balance.retention * start_kwh - end_kwh
    drawn_kwh = (spent_kwh + abs(spent_kwh)) / 2
    stored_kwh = drawn_kwh - spent_kwh
    return drawn_kwh / balance.drawn_per_kw - stored_kwh / balance.stored_per_kw


def discharge_kw(balance: Balance, start_kwh: Any, end_kwh: Any, charge_kw: Any) -> Any:
    """The discharge that goes with two energies and a charge. It is linear, so it takes a programme's variables too."""
    return (balance.retention * start_kwh - end_kwh + balance.stored_per_kw * charge_kw) * (1 / balance.drawn_per_kw)


def charge_kw(balance: Balance, start_kwh: Any, end_kwh: Any) -> Any:
    """The charge that leads from one energy to another without any discharge. It is linear too."""
    return (end_kwh - balance.retention * start_kwh) * (1 / balance.stored_per_kw)
