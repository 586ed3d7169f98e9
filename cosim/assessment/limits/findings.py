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
        after, before, checks = self.after.strain, self.before.strain, self.after.strain.checks
        counts = self._binds & (checks.given | (checks.figure != LOADING) | self._worse)
        violations = []
        for number, figure in enumerate(FIGURES):
            among = np.flatnonzero(counts & (checks.figure == number))
            if not after.broken[among].any():
                continue
            worst, worst_before = (among[run.worst[:, among].max(axis=0).argmax()] for run in (after, before))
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
        others = [element for element in self._others() if element.steps]
        shared = set(Violation.model_fields)
        return violations + [
            Violation(**element.model_dump(include=shared), where=element.element)
            for element in others
            if element.figure != OPENED or element.worsened
        ]

    def elements(self) -> list[ViolatedElement]:
        """Every element that is beyond its limit with or without the batteries. The new and the worse come first."""
        after, before, checks = self.after.strain, self.before.strain, self.after.strain.checks
        stops = np.append(checks.element_starts[1:], len(checks))
        now, earlier = after.worst.max(axis=0), before.worst.max(axis=0)
        listed = np.flatnonzero((after.broken | before.broken)[checks.element_starts])
        listed = listed[np.argsort(-checks.worst_of_element(now)[checks.element_starts[listed]], kind="stable")]
        elements = []
        for element in listed.tolist():
            phases = np.arange(checks.element_starts[element], stops[element])
            elements.append(self._element(phases, phases[now[phases].argmax()], phases[earlier[phases].argmax()]))
        return sorted([*elements, *self._others()], key=lambda element: not element.worsened)

    def _element(self, phases: Ints, worst: int, worst_before: int) -> ViolatedElement:
        after, before, checks = self.after.strain, self.before.strain, self.after.strain.checks
        steps, baseline_steps = after.steps_beyond(phases), before.steps_beyond(phases)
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
        timeline, periods = self.case.timeline, len(self.after.strain.worst)
        for limit in import_limits(self.case):
            now, earlier = (run.flow.get(limit.figure)[0] for run in (self.after, self.before))
            excess, excess_before = (limit.excess_of(values).reshape(periods, -1) for values in (now, earlier))
            steps, baseline_steps = int((excess > TOLERANCE).sum()), int((excess_before > TOLERANCE).sum())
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
        for device, step in {**self.before.trips, **self.after.trips}.items():
            opens, opened = int(device in self.after.trips), int(device in self.before.trips)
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


def _side(sign: float) -> str:
    return "upper" if sign > 0 else "lower"


def _status(steps: int, baseline_steps: int) -> Literal["cured", "there already", "new"]:
    if not steps:
        return "cured"
    return "there already" if baseline_steps else "new"
