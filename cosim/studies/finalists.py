"""Replay a search's finalists in OpenDSS, and pick the winner by what it says."""

import logging
from itertools import islice

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.rules import Limits
from cosim.assessment.outcome import Outcome
from cosim.planning.regulators import with_margins
from cosim.runs.search import RunnerUp
from cosim.search.problem import Finalist, Found, Progress
from cosim.storage.plans import Plans
from cosim.studies.study import Study
from cosim_adapters.errors import FlowError

_log = logging.getLogger(__name__)
_REPLAYED = 3
_MOST_COMPARED = 9
"""The winner, the other replays, and the five runners-up that are shown."""
_SAME_COST = 5e-3
"""Of the saving: a further finalist is replayed only if it promises to gain more than this."""


class FinalistReplays:
    """The replays of one search's finalists."""

    def __init__(self, study: Study, progress: Progress) -> None:
        self._study, self._progress = study, progress
        self._replays: list[Recording] = []

    def choose(self, found: Found) -> Recording:
        """The best replay. That of no new battery is among them."""
        study, problem = self._study, self._study.problem
        if study.case.scenario.plan.allocation:
            return study.replay(found.finalists[0].plan, "Verifying the allocation in OpenDSS")
        promising = [f for f in found.finalists if f.plan.cells and f.score.rank < problem.idle_score.rank]
        doubt = _SAME_COST * abs(problem.idle_score.cost - promising[0].score.cost) if promising else 0.0
        misjudged: tuple[Finalist, Outcome] | None = None
        for number, finalist in enumerate(promising[:_REPLAYED], 1):
            if (outcome := self._replay(finalist.plan, f"Verifying plan {number} in OpenDSS")) is None:
                continue
            score = study.score(self._replays[-1])
            _log.info("Finalist %d: %s in the screening, and %s in OpenDSS", number, finalist.score, score)
            if score.rank[0] > finalist.score.rank[0]:
                misjudged = misjudged or (finalist, outcome)
            elif not any(other.score.beats(score._replace(cost=score.cost - doubt)) for other in promising[number:]):
                break
        if misjudged:
            stage, specs = "Verifying with tighter limits", [study.spec] * len(misjudged[0].plan.cells)
            with_margins(problem, specs, *misjudged, lambda plan: self._replay(plan.built(), stage))
        return min([study.baseline.without_change(study.case), *self._replays], key=lambda run: study.score(run).rank)

    def _replay(self, plan: Plans, stage: str) -> Outcome | None:
        try:
            self._replays.append(self._study.replay(plan, stage))
        except FlowError as error:
            self._study.warnings.append(f"A plan was dropped because its replay failed: {error}")
            return None
        return self._replays[-1].outcome

    def runners_up(self, found: Found, winner: Recording) -> list[RunnerUp]:
        """The best plans at other sites. Each is set against the winner in OpenDSS, or else in the screening."""
        study, installed = self._study, len(self._study.case.scenario.battery)

        def sites(run: Recording) -> list[str]:
            return sorted(port.bus for port in run.ports[installed:])

        buses = [[plan.ports[site].bus for site in plan.sites[0]] for _, plan in found.finalists]
        replayed = study.score(winner).cost if winner.ports[installed:] else study.problem.idle_score.cost
        same = (f.score.cost for f, at in zip(found.finalists, buses, strict=True) if sorted(at) == sites(winner))
        screened, rows = next(same, replayed), []
        for (score, plan), at in islice(zip(found.finalists, buses, strict=True), _MOST_COMPARED):
            if at and sorted(at) != sites(winner):
                again = [study.score(run) for run in self._replays if sites(run) == sorted(at)]
                score = min(again, key=lambda score: score.rank, default=score)
                extra = score.cost - (replayed if again else screened)
                sizes = {key: getattr(plan, key)[0].tolist() for key in ("kw", "kwh", "kva")}
                rows.append(
                    RunnerUp(
                        buses=at,
                        **sizes,
                        objective=replayed + extra,
                        extra_cost=extra,
                        keeps_limits=not score.violation and self._keeps_all_limits(plan),
                        meets_limits=not score.violation,
                    )
                )
        return sorted(rows, key=lambda row: (not row.meets_limits, row.objective))[:5]

    def _keeps_all_limits(self, plan: Plans) -> bool:
        """Whether a plan that does all that was asked also cures what it only had to make no worse."""
        problem, strain = self._study.problem, self._study.baseline.judged.strain
        stated, injections = Limits.stated(problem.case, strain.checks), plan.beside(problem.installed).injections
        if not stated.violation_of_run(strain, self._study.baseline.outcome.flow):
            return True
        worst_step = strain.step(int(np.where(strain.checks.binds, strain.worst.max(axis=0), -np.inf).argmax()))
        for steps in (np.array([worst_step]), np.arange(problem.steps)):  # most plans fail at the first
            limits = stated.at(steps)
            flow = problem.engine.window(steps).solve(injections.at(steps), gauging=limits.gauging)
            if limits.judge(flow)[0].any():
                return False
        return True
