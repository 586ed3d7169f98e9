"""The `[tax]` table."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from cosim.scenario.schema.fields import Checked, Fraction, Growth, Number, Section
from cosim_adapters.arrays import Floats

_MACRS_PCT = {
    "macrs-5": (20.0, 32.0, 19.2, 11.52, 11.52, 5.76),
    "macrs-7": (14.29, 24.49, 17.49, 12.49, 8.93, 8.92, 8.93, 4.46),
    "macrs-15": (5.0, 9.5, 8.55, 7.7, 6.93, 6.23, 5.9, 5.9, 5.91, 5.9, 5.91, 5.9, 5.91, 5.9, 5.91, 2.95),
}
"""With the half-year convention: IRS Publication 946, table A-1."""
_MOST_YEARS = 100
_ROUNDING = 1e-3
"""Of the sum of a list of shares."""


def _schedule(value: Any) -> Any:
    is_named = isinstance(value, str) and value in _MACRS_PCT
    is_straight = type(value) is int and 1 <= value <= _MOST_YEARS
    is_list = isinstance(value, list) and 0 < len(value) <= _MOST_YEARS
    is_list = is_list and all(type(share) in (int, float) and share >= 0 for share in value)
    if is_list and not abs(sum(value) - 1) <= _ROUNDING:
        raise ValueError(
            f"the shares sum to {sum(value):g}. Give each year's share of the basis, so that they sum to 1"
        )
    if not (is_named or is_straight or is_list):
        names = ", ".join(f'"{name}"' for name in _MACRS_PCT)
        raise ValueError(f"give {names}, a whole number of years for a straight line, or a list of shares")
    return value


class Tax(Section):
    """Tax on income. Savings and income are taxed, running costs and new cells are deducted, and plans are sized so."""

    rate: Annotated[Number, Field(ge=0, le=0.9)]
    """The share of a taxable gain that is paid. A loss saves as much in its own year."""
    depreciation: Annotated[str | int | list[float] | None, Checked(_schedule)] = None
    """Of batteries and PV: "macrs-5", "macrs-7", "macrs-15", a number of years for a straight line, or a list of
    shares. The default is a straight line over the project. What is left is written off in its last year."""
    bonus: Fraction = 0.0
    """The share of the basis that is written off in the first year. The rest follows `depreciation`."""
    credit_basis_reduction: Fraction = 0.5
    """The share of an `incentive` that comes off the basis: a half for the US tax credit, and all for a grant."""
    inflation: Growth = 0.0
    """By this share, upkeep rises from each year of the project to the next."""

    def write_offs(self, incentive: float, life: int, years_left: int) -> Floats:
        """The shares of an investment that are deducted, at the end of each of the `years_left` after it is made.

        `incentive` is the share of it that a credit pays, and `life` is that of the default straight line.
        """
        given = self.depreciation or life
        if isinstance(given, str):
            shares = np.array(_MACRS_PCT[given]) / 100
        else:
            shares = np.full(given, 1 / given) if isinstance(given, int) else np.array(given) / sum(given)
        shares = (1 - self.bonus) * shares
        shares[0] += self.bonus
        in_year = np.minimum(np.arange(len(shares)), years_left - 1)
        return np.asarray(
            (1 - self.credit_basis_reduction * incentive) * np.bincount(in_year, shares, years_left), float
        )


NO_TAX = Tax(rate=0.0)
