"""Replay a search's finalists in OpenDSS, and pick the winner by what it says."""

import logging

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.rules import Limits
from cosim.assessment.outcome import Outcome
from cosim.planning.regulators.loop import with_margins
from cosim.problem.progress import Progress
from cosim.problem.results import Found, SizingResult
from cosim.runs.search import RunnerUp
from cosim.storage.design import Design
from cosim.studies.setup.study import Study
from cosim_adapters.errors import FlowError
from cosim_adapters.results import Detail

_log = logging.getLogger(__name__)
_MOST_REPLAYED = 3
_RUNNERS_UP = 5
_SAME_COST = 5e-3
"""Of the saving: a further finalist is replayed only if it promises to gain more than this."""


class FinalistReplays:
    """The replays of one search's finalists."""

    def __init__(self, study: Study, progress: Progress) -> None:
        self._study = study
        self._progress = progress
        self._replays: list[Recording] = []
        self._dropped: list[list[str]] = []
        """The buses of each plan whose replay failed."""

    def choose(self, found: Found) -> Recording:
        """The best replay. That of no new battery is among them."""
        study = self._study
        if study.settings.allocation:
            return study.replay(found.finalists[0].design, "Verifying the allocation in OpenDSS")
        idle = study.problem.idle_score
        promising = [each for each in found.finalists if each.batteries and each.score.rank < idle.rank]
        misjudged = self._replay_in_turn(promising)
        if misjudged:
            finalist, outcome = misjudged[0]
            assets = [study.asset] * len(finalist.batteries)
            stage = "Verifying with tighter limits"
            with_margins(study.problem, assets, finalist, outcome, lambda design: self._replay(design.built(), stage))
        runs = [study.baseline.without_change(study.case), *self._replays]
        return min(runs, key=lambda run: study.score(run).rank)

    def _replay_in_turn(self, promising: list[SizingResult]) -> list[tuple[SizingResult, Outcome]]:
        """Until one holds its promise and no later one may beat it. Returns those that broke more than promised."""
        misjudged = []
        for number, finalist in enumerate(promising[:_MOST_REPLAYED], 1):
            outcome = self._replay(finalist.design, f"Verifying plan {number} in OpenDSS")
            if outcome is None:
                continue
            score = self._study.score(self._replays[-1])
            _log.info("Finalist %d: %s in the screening, and %s in OpenDSS", number, finalist.score, score)
            doubt = _SAME_COST * self._study.problem.saving(promising[0].score)
            if score.grade > finalist.score.grade:
                misjudged.append((finalist, outcome))
            elif not any(later.score.beats(score, by=doubt) for later in promising[number:]):
                break
        return misjudged

    def _replay(self, design: Design, stage: str) -> Outcome | None:
        try:
            self._replays.append(self._study.replay(design, stage))
        except FlowError as error:
            self._study.warnings.append(f"A plan was dropped because its replay failed: {error}")
            self._dropped.append(sorted(design.buses))
            return None
        return self._replays[-1].outcome

    def runners_up(self, found: Found, winner: Recording) -> list[RunnerUp]:
        """The best plans at other sites. Each is set against the winner in OpenDSS, or else in the screening."""
        study = self._study
        winning_buses = self._buses(winner)
        in_opendss = study.score(winner).cost if winning_buses else study.problem.idle_score.cost
        at_same_buses = (each for each in found.finalists if sorted(each.design.buses) == winning_buses)
        in_screening = next((each.score.cost for each in at_same_buses), in_opendss)
        rows = []
        for finalist in found.finalists[: 1 + _MOST_REPLAYED + _RUNNERS_UP]:
            design = finalist.design
            buses = sorted(design.buses)
            if not buses or buses == winning_buses:
                continue
            replayed = [study.score(run) for run in self._replays if self._buses(run) == buses]
            if buses in self._dropped and not replayed:
                continue
            score = min(replayed, key=lambda score: score.rank, default=finalist.score)
            extra_cost = score.cost - (in_opendss if replayed else in_screening)
            row = RunnerUp(
                buses=design.buses,
                kw=design.kw.tolist(),
                kwh=design.kwh.tolist(),
                kva=design.kva.tolist(),
                objective=in_opendss + extra_cost,
                extra_cost=extra_cost,
                keeps_limits=not score.violation and self._keeps_all_limits(design),
                meets_limits=not score.violation,
            )
            rows.append(row)
        return sorted(rows, key=lambda row: (not row.meets_limits, row.objective))[:_RUNNERS_UP]

    def _buses(self, run: Recording) -> list[str]:
        return sorted(self._study.planned_in(run).buses)

    def _keeps_all_limits(self, design: Design) -> bool:
        """Whether a design that does all that was asked also cures what it only had to make no worse."""
        problem = self._study.problem
        strain, flow, _ = self._study.baseline.judged
        stated = Limits.stated(problem.case, strain.checks)
        if not stated.violation_of_run(strain, flow):
            return True
        plans = problem.with_installed(design)
        worst_step = strain.step(int(np.where(strain.checks.binds, strain.worst.max(axis=0), -np.inf).argmax()))
        for steps in (np.array([worst_step]), np.arange(problem.steps)):  # most designs fail at the first
            limits = stated.at(steps)
            violation, _ = limits.judge(problem.evaluator.solve_at(steps, plans.at(steps), Detail.NONE, limits.gauging))
            if violation.any():
                return False
        return True
