"""Broken limits in words."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from cosim.runs.feeder import OPENED, ViolatedElement, Violation

_FIGURES = {
    "v_min_pu": ("The lowest voltage", "pu"),
    "v_max_pu": ("The highest voltage", "pu"),
    "loading_max_pct": ("The highest loading", "%"),
    "import_kw": ("The import", "kW"),
    "import_kvar": ("The reactive import", "kvar"),
}
_NAMED = 3


def describe_breach(violation: Violation) -> str:
    """Which limit is broken, where, when and by how much."""
    year = "" if violation.year is None else f", with the loads of year {violation.year}"
    if violation.figure == OPENED:
        return f"{violation.where} opens on {_when(violation.time)}{year}."
    subject, unit = _FIGURES[violation.figure]
    place = f" at {violation.where}" if violation.where else ""
    return (
        f"{subject} is {violation.worst:,.5g} {unit}{place} on {_when(violation.time)}{year}, "
        f"which is {abs(violation.worst - violation.limit):,.4g} {unit} beyond its limit of {violation.limit:,g}."
    )


def describe_failure(element: ViolatedElement) -> str:
    """Likewise, for one element."""
    return describe_breach(Violation(**element.model_dump(include=set(Violation.model_fields)), where=element.element))


def describe_limit(figure: str, time: str, where: str | None = None) -> str:
    """Which figure stops something, where and when."""
    subject = _FIGURES[figure][0] if figure in _FIGURES else "A power flow without a solution"
    place = f" at {where}" if where else ""
    return f"{subject}{place}, {_when(time)}"


def reading(figure: str, value: float) -> str:
    """Such as "0.9312 pu" or "136.3 %"."""
    if figure == OPENED:
        return "opens" if value else "stays closed"
    unit = _FIGURES[figure][1]
    decimals = 4 if unit == "pu" else 1
    return f"{value:,.{decimals}f} {unit}"


def name_some(elements: Sequence[ViolatedElement]) -> str:
    """The first few with their worst readings, and how many more there are."""
    return _some([f"{element.element} ({reading(element.figure, element.worst)})" for element in elements])


def _some(names: Sequence[str]) -> str:
    named = list(names[:_NAMED])
    if len(names) > _NAMED:
        named.append(f"{len(names) - _NAMED:,} more")
    *others, last = named
    return f"{', '.join(others)} and {last}" if others else last


def limit_warnings(elements: Sequence[ViolatedElement]) -> Iterator[str]:
    """What is beyond a limit without making the run infeasible, or rests on a rating that nobody stated."""
    beyond = [element for element in elements if element.steps]
    passed = [element for element in beyond if element.default_rating and element.rule != "exempt"]
    if passed:
        yield (
            f"Past OpenDSS's default rating, since the files state none: {name_some(passed)}. "
            "State each rating in the feeder, as normamps or kva."
        )
    overloads = [element for element in beyond if element.figure == "loading_max_pct" and not element.worsened]
    held = [element for element in overloads if element.rule == "no worse"]
    if held:
        yield f"Overloaded without any new battery, and the worst loading is no higher with one: {name_some(held)}."
    tolerated = [element for element in beyond if element.rule in ("no worse", "set aside") and not element.worsened]
    longer = [element for element in tolerated if element.steps > element.baseline_steps]
    if longer:
        longer.sort(key=lambda element: element.baseline_steps - element.steps)
        named = [f"{element.element} ({element.steps:,}, up from {element.baseline_steps:,})" for element in longer]
        yield f"Beyond a limit in more steps with the batteries, since only the worst value is held: {_some(named)}."
    exempt = [element for element in beyond if element.rule == "exempt"]
    if exempt:
        yield f"Beyond a limit, but in feeder.exempt: {name_some(exempt)}."


def _when(label: str) -> str:
    time = datetime.fromisoformat(label)
    return f"{time.day} {time:%B %Y, %H:%M}"
