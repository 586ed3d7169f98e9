"""A run against its baseline, element by element."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from cosim.assessment.limits.checks import FIGURES, LOADING, SIGNS, TOLERANCE
from cosim.assessment.limits.rules import allowed_excess, binding, import_limits, to_be_met
from cosim.assessment.limits.strain import Strain
from cosim.runs.feeder import OPENED, Rule, ViolatedElement, Violation
from cosim.scenario.case import Case
from cosim_adapters.arrays import Bools, Ints
from cosim_adapters.results import FlowResult

_GRID_CONNECTION = "the grid connection"


class Judged(NamedTuple):
    """What the limits need to know of a run."""

    strain: Strain
    flow: FlowResult
    trips: Mapping[str, int]
    """The protective devices that opened, with the step."""

    def seen_from(self, case: Case) -> "Judged":
        """The same run, under the checks of a case whose network may be reinforced."""
        return self._replace(strain=self.strain.seen_from(case))


@dataclass(frozen=True, eq=False)
class Findings:
    """`set_aside` has the checks that the plan was not asked to cure after all."""

    case: Case
    after: Judged
    before: Judged
    set_aside: Bools | None = None

    @cached_property
    def _worse(self) -> Bools:
        """By check, whether its element goes beyond both its limit and what it reached without the batteries."""
        checks = self.after.strain.checks
        allowed = allowed_excess(checks.worst_of_element(self.before.strain.worst))
        return (checks.worst_of_element(self.after.strain.worst) - allowed).max(axis=0) > TOLERANCE

    @cached_property
    def _binds(self) -> Bools:
        return binding(self.case, self.after.strain.checks)

    @cached_property
    def _wanted(self) -> Bools:
        return to_be_met(self.after.strain.checks, self.case.scenario.plan.limits)

    def violations(self) -> list[Violation]:
        """For each figure that makes the run infeasible, its worst element. An old overload does so only by a limit."""
        after = self.after.strain
        before = self.before.strain
        checks = self.after.strain.checks
        counts = self._binds & (checks.given | (checks.figure != LOADING) | self._worse)
        violations = []
        for number, figure in enumerate(FIGURES):
            among = np.flatnonzero(counts & (checks.figure == number))
            if not after.broken[among].any():
                continue
            worst = _worst_check(after, among)
            worst_before = _worst_check(before, among)
            violation = Violation(
                figure=figure,
                side=_side(SIGNS[number]),
                limit=checks.limit[worst],
                worst=after.value(worst),
                time=self.case.timeline.label(after.step(worst)),
                year=self.case.timeline.year_of(after.step(worst)),
                where=checks.name(worst),
                steps=after.steps_beyond(among),
                baseline=before.value(worst_before),
                baseline_steps=before.steps_beyond(among),
                worsened=bool(self._worse[among].any()),
            )
            violations.append(violation)
        shared_fields = set(Violation.model_fields)
        for element in self._others():
            opened_before = element.figure == OPENED and not element.worsened
            if element.steps and not opened_before:
                violations.append(Violation(**element.model_dump(include=shared_fields), where=element.element))
        return violations

    def elements(self) -> list[ViolatedElement]:
        """Every element that is beyond its limit with or without the batteries. The new and the worse come first."""
        after = self.after.strain
        before = self.before.strain
        checks = self.after.strain.checks
        stops = np.append(checks.element_starts[1:], len(checks))
        excess_by_element = checks.worst_of_element(after.worst.max(axis=0))[checks.element_starts]
        listed = np.flatnonzero((after.broken | before.broken)[checks.element_starts])
        listed = listed[np.argsort(-excess_by_element[listed], kind="stable")]
        elements = []
        for element in listed.tolist():
            phases = np.arange(checks.element_starts[element], stops[element])
            elements.append(self._element(phases))
        return sorted([*elements, *self._others()], key=lambda element: not element.worsened)

    def _element(self, phases: Ints) -> ViolatedElement:
        """The element that has these checks."""
        after = self.after.strain
        before = self.before.strain
        checks = self.after.strain.checks
        worst = _worst_check(after, phases)
        worst_before = _worst_check(before, phases)
        steps = after.steps_beyond(phases)
        baseline_steps = before.steps_beyond(phases)
        step = after.step(worst) if steps else before.step(worst_before)
        return ViolatedElement(
            element=checks.name(worst),
            figure=FIGURES[checks.figure[worst]],
            side=_side(checks.sign[worst]),
            limit=checks.limit[worst],
            status=_status(steps, baseline_steps),
            worsened=bool(self._worse[worst]),
            rule=self._rule(worst, was_broken=baseline_steps > 0),
            worst=after.value(worst),
            time=self.case.timeline.label(step),
            year=self.case.timeline.year_of(step),
            steps=steps,
            baseline=before.value(worst_before),
            baseline_steps=baseline_steps,
            default_rating=bool(checks.default_rating[worst]),
        )

    def _rule(self, check: int, was_broken: bool) -> Rule:
        checks = self.after.strain.checks
        if checks.exempt[check]:
            return "exempt"
        if not self._binds[check]:
            return "upgrade" if checks.binds[check] else "warn"
        if self.set_aside is not None and self.set_aside[check]:
            return "set aside"
        return "no worse" if was_broken and not self._wanted[check] else "meet"

    def _others(self) -> Iterator[ViolatedElement]:
        """The grid connection, and the protective devices that opened."""
        yield from self._grid_connection()
        yield from self._opened_devices()

    def _grid_connection(self) -> Iterator[ViolatedElement]:
        timeline = self.case.timeline
        periods = len(self.after.strain.worst)
        for limit in import_limits(self.case):
            now = self.after.flow.get(limit.figure)[0]
            earlier = self.before.flow.get(limit.figure)[0]
            excess = limit.excess_of(now).reshape(periods, -1)
            excess_before = limit.excess_of(earlier).reshape(periods, -1)
            steps = int((excess > TOLERANCE).sum())
            baseline_steps = int((excess_before > TOLERANCE).sum())
            if not steps and not baseline_steps:
                continue
            step = int((excess if steps else excess_before).argmax())
            yield ViolatedElement(
                element=_GRID_CONNECTION,
                figure=limit.figure,
                side=limit.side,
                limit=float(np.max(limit.bound)),
                status=_status(steps, baseline_steps),
                worsened=bool((excess.max(axis=1) > allowed_excess(excess_before.max(axis=1)) + TOLERANCE).any()),
                rule="no worse" if baseline_steps and self.case.scenario.plan.limits == "no_worse" else "meet",
                worst=now[excess.argmax()],
                time=timeline.label(step),
                year=self.case.timeline.year_of(step),
                steps=steps,
                baseline=earlier[excess_before.argmax()],
                baseline_steps=baseline_steps,
            )

    def _opened_devices(self) -> Iterator[ViolatedElement]:
        """Each has a reading of 1 in a run in which it opens, and else of 0."""
        timeline = self.case.timeline
        for device, step in {**self.before.trips, **self.after.trips}.items():
            opens = int(device in self.after.trips)
            opened = int(device in self.before.trips)
            yield ViolatedElement(
                element=device.capitalize(),
                figure=OPENED,
                side="upper",
                limit=0,
                status=_status(opens, opened),
                worsened=opens > opened,
                rule="no worse" if opened else "meet",
                worst=opens,
                time=timeline.label(step),
                year=self.case.timeline.year_of(step),
                steps=opens,
                baseline=opened,
                baseline_steps=opened,
            )


def _worst_check(strain: Strain, among: Ints) -> int:
    """That with the highest excess in any period."""
    return int(among[strain.worst[:, among].max(axis=0).argmax()])


def _side(sign: float) -> str:
    return "upper" if sign > 0 else "lower"


def _status(steps: int, baseline_steps: int) -> Literal["cured", "there already", "new"]:
    if not steps:
        return "cured"
    return "there already" if baseline_steps else "new"
