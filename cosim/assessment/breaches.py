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
    (subject, unit), time = _FIGURES[record["figure"]], datetime.fromisoformat(record["time"])
    place = f" at {record['where']}" if record.get("where") else ""
    return (
        f"{subject} is {record['worst']:,.5g} {unit}{place} on {time.day} {time:%B %Y, %H:%M}, "
        f"which is {abs(record['worst'] - record['limit']):,.4g} {unit} beyond its limit of {record['limit']:,g}."
    )
