"""The decision problem that every kind of environment poses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import LOADING, checks_of
from cosim.assessment.limits.rules import Limits, import_limits, penalised_limits
from cosim.assessment.money.objective import Objective
from cosim.interactive.episodes import Episode, Pricing
from cosim.interactive.spaces import PolicyController, Spaces
from cosim.problem.progress import silent
from cosim.report.run import Run, publish
from cosim.runs.claim import Location, claim_folder
from cosim.scenario.case import Case
from cosim.scenario.plugins.references import Code
from cosim.scenario.schema.controllers import ControllerCode
from cosim.scenario.schema.coupling import CommandSettings, MeasurementSettings
from cosim.scenario.timeline import HOURS_PER_YEAR
from cosim.studies.replay import replay
from cosim.studies.simulate.simulation import simulate_case
from cosim.studies.simulate.streaming import Stream
from cosim_adapters.errors import InputError

_TEST_EVERY_DAYS = 13
"""So a year's 28 test days have every season, and each weekday four times."""
_FAILURE_TIMES = 3
"""A dear day costs well under three times the mean, so ending an episode early does not pay."""
_EXCESS_BEFORE_COLLAPSE_PU = 0.25
"""A rule of thumb for how far a feeder's buses are beyond their limits, on average, when its power flow fails."""


def _possible_days(case: Case, episode_steps: int) -> int:
    return (len(case.timeline) - episode_steps) // case.timeline.steps_per_day + 1


def start_days(case: Case, episode_steps: int, days: str | Sequence[int] | None) -> list[int]:
    """Those on which an episode may start. No episode of "train" has a day of one of "test"."""
    per_day = case.timeline.steps_per_day
    every = range(_possible_days(case, episode_steps))
    length = -(-episode_steps // per_day)
    tests = every[_TEST_EVERY_DAYS // 2 * length :: _TEST_EVERY_DAYS * length]
    chosen: Sequence[Any]
    if days is None:
        chosen = every
    elif isinstance(days, str):
        apart = [day for day in every if all(abs(day - test) >= length for test in tests)]
        chosen = {"test": tests, "train": apart}.get(days, ()) if tests else ()
    else:
        chosen = list(days)
    if not len(chosen) or any(day not in every for day in chosen):
        raise InputError(
            f'days = {days!r}: give whole numbers from 0 to {every[-1]}, or for a run of over a week "train" or "test".'
        )
    return [int(day) for day in chosen]


@dataclass(eq=False)
class Task:
    """A case, what is seen and set of it, and how its episodes are drawn and rewarded."""

    case: Case
    spaces: Spaces
    episode_steps: int
    start_days: list[int]
    pricing: Pricing
    given_failure_penalty: float | None

    @property
    def days(self) -> int:
        """On how many days an episode could start."""
        return _possible_days(self.case, self.episode_steps)

    @property
    def has_random_links(self) -> bool:
        scenario = self.case.scenario
        return scenario.measurements != MeasurementSettings() or scenario.commands != CommandSettings()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "baseline"}

    @cached_property
    def baseline(self) -> Recording:
        return replay(self.case.with_batteries([]), "", silent)

    @cached_property
    def limits(self) -> Limits:
        """Those of a plan: an element that is beyond its limit, and out of the devices' reach, may get no worse."""
        case = self.case
        checks = checks_of(case)
        is_stated = checks.given | (checks.figure == LOADING)
        if not (checks.binds & is_stated).any() and not import_limits(case):
            return Limits.none(case)
        means = [device.means for device in self.spaces.devices if device.means]
        strain = self.baseline.judged.strain
        sets_voltages = len(means) < len(self.spaces.devices)
        return penalised_limits(case, strain, self.baseline.outcome.flow, means, reaches_all_voltages=sets_voltages)

    @cached_property
    def failure_penalty(self) -> float:
        """By default, a generous estimate, and no bound, of what going on could cost."""
        if self.given_failure_penalty is not None:
            return self.given_failure_penalty
        objective = Objective(self.case)
        at_rest = replace(self.baseline.outcome, plans=Episode(self.case, self.limits, 1, self.pricing).plans)
        excess_pu = _EXCESS_BEFORE_COLLAPSE_PU * len(self.case.network.bus_phases) * bool(self.limits.limits)
        penalty = self.pricing.limit_penalty * excess_pu * HOURS_PER_YEAR * objective.years
        return _FAILURE_TIMES * abs(float(objective.value(at_rest)[0])) + penalty

    def draw_day(self, random: np.random.Generator, options: dict[str, Any] | None) -> int:
        day = (options or {}).get("day", self.start_days[random.integers(len(self.start_days))])
        if np.ndim(day) or day not in range(self.days):
            raise InputError(f"day = {day}: give a whole number from 0 to {self.days - 1}.")
        return int(day)

    def begin(self, day: int, count: int, seed: int | None = None) -> Episode:
        """An episode for `count` environments. With a `seed`, its links have errors of their own."""
        first = day * self.case.timeline.steps_per_day
        case = self.case.excerpt(first, self.episode_steps)
        if seed is not None:
            case = replace(case, scenario=case.scenario.model_copy(update={"seed": seed}))
        return Episode(case, self.limits.at(first + np.arange(self.episode_steps)), count, self.pricing)

    def score(self, controller: PolicyController, out: Location | None, force: bool) -> Run:
        fleet = ControllerCode.model_validate({"class": Code.of(controller)})
        case = replace(self.case, scenario=self.case.scenario.model_copy(update={"fleet": fleet}))
        with claim_folder(out, force) as folder:
            run = simulate_case(case, Stream(None, case), silent, against_optimum=bool(case.scenario.battery))
            return publish(run, folder, case)
