"""Replay a search's finalists with live controls, and pick the winner by what OpenDSS says."""

from dataclasses import replace
from typing import Any

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits import TOLERANCE, Limits
from cosim.planning.refinement import refine
from cosim.planning.siting import Planner
from cosim.search.problem import Finalist, Found, Problem, Progress, Score
from cosim.studies.study import Study
from cosim_adapters.errors import FlowError

_REPLAYED = 3
_MOST_RETRIES = 4
# What regulators are trusted to make up for, and the most sites × steps × batteries² at which that is tried.
_REGULATION_PU = 0.05
_SECOND_SEARCH_BUDGET = 20_000


class Finals:
    def __init__(self, study: Study, progress: Progress) -> None:
        self._study, self._progress = study, progress

    def choose(self, found: Found, by_planner: bool) -> Recording:
        """The best replay. That of no new battery is among them."""
        study = self._study
        nothing = study.baseline.without_change(study.case)
        if study.case.scenario.plan.allocation:
            return study.replay(found.finalists[0].plan, "Verifying the allocation in OpenDSS")
        entries = [(self._study.score(nothing), nothing)]
        screened_nothing = study.problem.judge(study.problem.idle()).score
        hopeful = [f for f in found.finalists if f.plan.cells and f.score.rank < screened_nothing.rank]
        surprised = None
        for number, finalist in enumerate(hopeful[:_REPLAYED], 1):
            recording = self._replay(finalist, f"Verifying plan {number} in OpenDSS")
            if recording is None:
                continue
            score = self._study.score(recording)
            entries.append((score, recording))
            if score.rank[0] > finalist.score.rank[0]:
                surprised = surprised or (finalist, recording)
            elif recording.history.states == study.baseline.history.states and not study.case.scenario.battery:
                break  # the screening was exact, so its order stands
        if surprised:
            entries += self._retry(study.problem, *surprised)
        if by_planner:
            entries += self._trusting_regulators(min((score for score, _ in entries), key=lambda score: score.rank))
        return min(entries, key=lambda entry: entry[0].rank)[1]

    def _replay(self, finalist: Finalist, stage: str) -> Recording | None:
        try:
            return self._study.replay(finalist.plan, stage)
        except FlowError as error:
            self._study.warnings.append(f"A plan was dropped because its replay failed: {error}")
            return None

    def _trusting_regulators(self, to_beat: Score) -> list[tuple[Score, Recording]]:
        """With its taps held, the screening refuses plans whose voltages a regulator would correct.

        So search again within wider voltage limits, and let the replay judge. Not on typical days: the whole
        run is scheduled with held taps, and could not use such a plan.
        """
        study, entries = self._study, []
        problem, settings = study.problem, study.case.scenario.plan
        controlled = {element.kind for own in study.baseline.history.elements.values() for element in own}
        work = len(problem.ports) * problem.steps * settings.batteries**2
        if not controlled & {"transformer", "autotrans"} or study.clustering or work > _SECOND_SEARCH_BUDGET:
            return []
        wider = (own.moved(_REGULATION_PU) if own.figure.startswith("v_") else own for own in problem.limits)
        problem = replace(problem, limits=Limits(wider))
        found = Planner(problem, study.unit, self._progress).run(settings.batteries, settings.first_step_kw is not None)
        for finalist in [own for own in found.finalists if own.plan.cells and own.score.beats(to_beat)][:_REPLAYED]:
            recording = self._replay(finalist, "Verifying a plan that relies on the regulators")
            if recording is None:
                continue
            entries.append((self._study.score(recording), recording))
            if entries[-1][0].rank[0] <= finalist.score.rank[0]:
                break
            entries += self._retry(problem, finalist, recording)
        return entries

    def _retry(self, problem: Problem, finalist: Finalist, recording: Recording) -> list[tuple[Score, Recording]]:
        """The replay broke a limit that the screening kept, because the controls moved. Tighten and plan again."""
        study, entries, allowed = self._study, [], finalist.score.rank[0]
        for number in range(1, _MOST_RETRIES + 1):
            problem = self._tightened(problem, finalist, recording)
            units = [study.unit] * len(finalist.plan.cells)
            again = refine(problem, units, finalist.plan).best
            if again is None or not again.plan.built().cells:
                break
            finalist = Finalist(again.score, again.plan.built())
            replayed = self._replay(finalist, f"Verifying with tighter limits, try {number}")
            if replayed is None:
                break
            recording = replayed
            entries.append((self._study.score(recording), recording))
            if entries[-1][0].rank[0] <= allowed:
                break
        return entries

    def _tightened(self, problem: Problem, finalist: Finalist, recording: Recording) -> Problem:
        study = self._study
        screened = problem.outcome(finalist.plan).flow
        caps = np.full(problem.steps, np.inf) if problem.power_caps_kw is None else problem.power_caps_kw.copy()
        power = np.hypot(finalist.plan.p_kw[0], finalist.plan.q_kvar[0]).max(axis=0)
        limits = []
        for limit, aimed in zip(study.limits, problem.limits, strict=True):
            live, idle = limit.excess(recording.outcome.flow)[0], limit.excess(study.baseline.outcome.flow)[0]
            broken = live > TOLERANCE
            # Where the feeder needs the battery, aim further inside the limit. Elsewhere the battery is
            # the cause, at this step or by the taps that it moved earlier, and so it must do less.
            needed = broken & (idle > TOLERANCE)
            limits.append(aimed.moved(-np.where(needed, live - np.minimum(aimed.excess(screened)[0], 0), 0.0)))
            for step in np.flatnonzero(broken & ~needed):
                active = np.flatnonzero(power[: step + 1] > 0.01 * power.max())
                caps[active[-1:]] = np.minimum(caps, power / 2)[active[-1:]]
        return replace(problem, limits=Limits(limits), power_caps_kw=caps)

    def runners_up(self, found: Found, winner: Recording) -> list[dict[str, Any]]:
        """Other sites, with the costs that the screening gave them."""
        won = sorted(port.bus for port in winner.outcome.plans.ports[len(self._study.case.scenario.battery) :])
        rows = []
        for score, plan in found.finalists:
            buses = [plan.ports[site].bus for site in plan.sites[0]]
            if buses and sorted(buses) != won:
                sizes = {"kw": plan.kw[0].tolist(), "kwh": plan.kwh[0].tolist()}
                rows.append({"buses": buses, **sizes, "objective": score.cost, "keeps_limits": score.violation == 0})
        return rows[:5]
