"""A broken limit in words."""

from datetime import datetime
from typing import Any

_FIGURES = {
    "v_min_pu": ("The lowest voltage", "pu"),
    "v_max_pu": ("The highest voltage", "pu"),
    "loading_max_pct": ("The highest loading", "%"),
    "import_kw": ("The import", "kW"),
    "import_kvar": ("The reactive import", "kvar"),
}


def describe_breach(record: dict[str, Any]) -> str:
    """One of `Limits.broken` as a sentence: which limit, where, when and by how much."""
    subject, unit = _FIGURES[record["figure"]]
    place = f" at {record['where']}" if record.get("where") else ""
    return (
        f"{subject} is {record['worst']:,.5g} {unit}{place} on {_when(record['time'])}, "
        f"which is {abs(record['worst'] - record['limit']):,.4g} {unit} beyond its limit of {record['limit']:,g}."
    )


def describe_limit(figure: str, time: str) -> str:
    """Which figure stops something, and when."""
    subject = _FIGURES[figure][0] if figure in _FIGURES else "A power flow without a solution"
    return f"{subject}, {_when(time)}"


def _when(label: str) -> str:
    time = datetime.fromisoformat(label)
    return f"{time.day} {time:%B %Y, %H:%M}"
