"""The findings of several years as one, where each year may have another network."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from cosim.assessment.limits.findings import Findings
from cosim.runs.feeder import ViolatedElement, Violation

Finding = TypeVar("Finding", ViolatedElement, Violation)


def elements_over_years(findings: Mapping[int, Findings], names_years: bool = True) -> list[ViolatedElement]:
    """Each element once, with its worst readings and all its steps. The new and the worse come first."""
    by_element: dict[tuple[str, str, str], list[ViolatedElement]] = {}
    for year in sorted(findings, reverse=True):
        for element in findings[year].elements():
            element.year = year if names_years else element.year
            by_element.setdefault((element.element, element.figure, element.side), []).append(element)
    elements = []
    for records in by_element.values():
        element = _worst_of(records)
        element.status = "cured" if not element.steps else "there already" if element.baseline_steps else "new"
        element.rule = next((record.rule for record in records if record.fails), element.rule)
        elements.append(element)
    return sorted(elements, key=lambda element: (not element.worsened, not element.steps))


def violations_over_years(findings: Mapping[int, Findings]) -> list[Violation]:
    """For each figure that makes any year infeasible, its worst element."""
    by_figure: dict[tuple[str, str], list[Violation]] = {}
    for year, of_year in findings.items():
        for violation in of_year.violations():
            violation.year = year
            by_figure.setdefault((violation.figure, violation.side), []).append(violation)
    return [_worst_of(records) for records in by_figure.values()]


def _worst_of(records: Sequence[Finding]) -> Finding:
    sign = 1 if records[0].side == "upper" else -1
    worst = max(records, key=lambda record: sign * (record.worst - record.limit))
    worst_before = max(records, key=lambda record: sign * record.baseline)
    steps = sum(record.steps for record in records)
    changes = {
        "worst": worst.worst,
        "steps": steps,
        "baseline": worst_before.baseline,
        "baseline_steps": sum(record.baseline_steps for record in records),
        "worsened": any(record.worsened for record in records),
    }
    return (worst if steps else worst_before).model_copy(update=changes)
