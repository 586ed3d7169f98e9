"""Numbers and amounts of money, as a planner writes them."""

_SIGNS = {"USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹"}
_NO_CURRENCIES = ("MVA", "KWH", "MWH")
"""Units that look like a currency's code."""


def number(value: float | None, decimals: int | None = None, sign: str = "") -> str:
    """A number with thousands separators, and by default with fewer decimals the larger it is."""
    if value is None:
        return "-"
    if decimals is None:
        decimals = _decimals_for(value)
    rounded = round(value, decimals) + 0.0  # the sum turns -0.0 into 0.0
    return f"{rounded:{sign},.{decimals}f}"


def _decimals_for(value: float) -> int:
    if value == 0 or abs(value) >= 1000:
        return 0
    return 1 if abs(value) >= 100 else 2


def currency_of(unit: str) -> str:
    """The sign or code in an objective's unit: "€" for "EUR/year"."""
    currency = unit.partition("/")[0].strip()
    return _SIGNS.get(currency, currency)


def money(value: float | None, unit: str, decimals: int | None = None) -> str:
    """Such as "$425,013", "-€880" or "CHF 12.50". A unit that is no currency, such as "kW", follows the number."""
    if value is None:
        return "-"
    if decimals is None:
        decimals = 0 if abs(value) >= 100 or value == 0 else 2
    currency = currency_of(unit)
    digits = number(abs(value), decimals)
    minus = "-" if round(value, decimals) < 0 else ""
    if currency and not currency[-1].isalnum() and currency != "%":
        return f"{minus}{currency}{digits}"
    if len(currency) == 3 and currency.isupper() and currency not in _NO_CURRENCIES:
        return f"{minus}{currency} {digits}"
    return f"{minus}{digits} {currency}".strip()


def amount(value: float, unit: str) -> str:
    """Money with its unit's period, such as "$1,200 a year"."""
    period = unit.partition("/")[2].strip()
    text = money(value, unit)
    return f"{text} a {period}" if period else text
