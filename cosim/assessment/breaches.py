"""A broken limit in words."""

from datetime import datetime

from cosim.runs.feeder import Violation

_FIGURES = {
    "v_min_pu": ("The lowest voltage", "pu"),
    "v_max_pu": ("The highest voltage", "pu"),
    "loading_max_pct": ("The highest loading", "%"),
    "import_kw": ("The import", "kW"),
    "import_kvar": ("The reactive import", "kvar"),
}


def describe_breach(violation: Violation) -> str:
    """Which limit is broken, where, when and by how much."""
    subject, unit = _FIGURES[violation.figure]
    place = f" at {violation.where}" if violation.where else ""
    year = "" if violation.year is None else f", with the loads of year {violation.year}"
    return (
        f"{subject} is {violation.worst:,.5g} {unit}{place} on {_when(violation.time)}{year}, "
        f"which is {abs(violation.worst - violation.limit):,.4g} {unit} beyond its limit of {violation.limit:,g}."
    )


def describe_limit(figure: str, time: str) -> str:
    """Which figure stops something, and when."""
    subject = _FIGURES[figure][0] if figure in _FIGURES else "A power flow without a solution"
    return f"{subject}, {_when(time)}"


def _when(label: str) -> str:
    time = datetime.fromisoformat(label)
    return f"{time.day} {time:%B %Y, %H:%M}"
