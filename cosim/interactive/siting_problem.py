"""The siting problem for pymoo."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from cosim.assessment.aims import Aims
from cosim.assessment.limits.checks import TOLERANCE
from cosim.assessment.outcome import Outcome
from cosim.problem.progress import silent
from cosim.problem.results import Found
from cosim.report.run import Run, publish
from cosim.runs.claim import Location, claim_folder
from cosim.runs.frames import Row
from cosim.runs.search import Search
from cosim.scenario.case import Case
from cosim.scenario.files.source import Target
from cosim.scenario.loading import load_case
from cosim.search.encoding import Encoding
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim.studies.plan.pipeline import Attempt, report_plan
from cosim.studies.plan.searching import best_schedule, check_algorithm
from cosim.studies.plan.years import Outlook
from cosim.studies.setup.study import Study
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError

_UNSOLVABLE_FACTOR = 100
"""A plan without a power-flow solution scores so many times the base case, which ranks it behind the others."""


def make_problem(
    target: Target, *, objectives: Sequence[str] | str = "cost", changes: Mapping[str, Any] | None = None
) -> "SitingProblem":
    """The scenario's `[plan]` as a pymoo problem. `objectives` are named as for `pareto`."""
    case = load_case(target, changes)
    if case.scenario.plan.controller or case.scenario.plan.allocation is not None:
        raise InputError(
            f"{case.label}: the variables hold sites and schedules. Remove plan.controller and plan.allocation."
        )
    check_algorithm(case.scenario.plan.model_copy(update={"algorithm": "pso"}))
    names = objectives.split(",") if isinstance(objectives, str) else objectives
    return SitingProblem(case, [name.strip() for name in names])


class SitingProblem(Problem):  # type: ignore[misc]
    """Sites, sizes and schedules as bounded variables, evaluated a population at a time on the batch engine.

    Every point keeps the batteries' own limits. Each of `constraint_names` is the worst excess of any element over
    its own bound, in pu, and is negative where all hold.
    Objectives are minimised, so one that should be high has its sign turned.
    """

    def __init__(self, case: Case, objectives: list[str]) -> None:
        study = Study(case, None, silent, many_plans=True)
        self._study = study
        self._aims = Aims(objectives, study.baseline.outcome)
        self._encoding = Encoding(
            study.problem, study.asset, study.case.scenario.plan, schedule=partial(best_schedule, study.problem)
        )
        idle = np.abs(self._aims.values(study.baseline.outcome)[0])
        self._unsolvable = _UNSOLVABLE_FACTOR * (idle + 1)
        self.objective_names: list[str] = self._aims.names
        """One for each column of F."""
        self.constraint_names: list[str] = [f"{figure} {side}" for figure, side in study.limits.figures]
        """One for each column of G."""
        if study.problem.reserve:
            self.constraint_names.append("backup")
        self.constraint_names.append("steps without a solution")
        super().__init__(
            n_var=len(self._encoding.lower),
            n_obj=len(self._aims.names),
            n_ieq_constr=len(self.constraint_names),
            xl=self._encoding.lower,
            xu=self._encoding.upper,
        )

    def __deepcopy__(self, memo: object) -> "SitingProblem":
        return self  # pymoo copies an algorithm with its problem in each generation, if it keeps a history

    def _decode(self, x: Any) -> Plans:
        variables = np.atleast_2d(np.asarray(np.nan if x is None else x, float))
        if variables.shape[1:] != (self.n_var,) or not np.isfinite(variables).all():
            raise InputError(
                f"A solution has {self.n_var} finite values. If pymoo's result.X is None, nothing was feasible: "
                "give the algorithm return_least_infeasible=True."
            )
        return self._encoding.decode(np.clip(variables, self.xl, self.xu))

    def _evaluate(self, x: Floats, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        parts = map(self._assess, self._study.problem.outcomes(self._decode(x), self._aims.detail))
        out["F"], out["G"] = map(np.concatenate, zip(*parts, strict=True))

    def _assess(self, outcome: Outcome) -> tuple[Floats, Floats]:
        """pymoo's F and G, with a row for each candidate."""
        problem = self._study.problem
        failed = 1 - outcome.flow.converged.mean(axis=1, keepdims=True)
        with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
            objectives = self._aims.signs * self._aims.values(outcome)
            excesses = [problem.limits.by_figure(problem.limits.excess(outcome.flow)) - TOLERANCE]
        if problem.reserve:
            excesses.append(problem.reserve.shortfall(outcome.plans).max(axis=1))
        constraints = np.where(failed > 0, 1.0, np.column_stack(excesses))
        return np.where(failed > 0, self._unsolvable, objectives), np.hstack([constraints, failed])

    def batteries(self, x: Any) -> list[Row]:
        """The bus, kW and kWh of each battery that a solution builds."""
        return [{"bus": each.port.bus, "kw": each.kw, "kwh": each.kwh} for each in self._one(x).batteries]

    def verify(self, x: Any, out: Location | None = None, *, force: bool = False) -> Run:
        """Replay a solution in the co-simulation, and report it as `plan` would."""
        study = self._study
        problem = self._study.problem
        plan = self._one(x)
        search = Search(
            algorithm="external",
            engine=problem.evaluator.engine.name,
            evaluations=problem.evaluator.tally.evaluations,
            power_flows=problem.evaluator.tally.power_flows,
            seconds=0.0,
            sites=len(problem.ports),
        )
        with claim_folder(out, force) as folder:
            best = Attempt(study.case.scenario.seed, Found(), study.replay(plan, ""), search)
            run = report_plan(Outlook.of_one_year(study), best, silent, explain=False)
            run.study.repeat = "cosim simulate plan.toml"
            return publish(run, folder, study.whole)

    def _one(self, x: Any) -> Design:
        plans = self._decode(x)
        if len(plans) != 1:
            raise InputError(f"These are {len(plans)} solutions. Give one, such as result.X[0].")
        return Design.of(plans).built()
