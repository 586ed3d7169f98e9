"""What a design earns under the controller without foresight, and whether it keeps the limits."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import NEGLIGIBLE
from cosim.assessment.limits.rules import Limits
from cosim.assessment.money.cash_flow import UpgradeYears, appraise, cash_flow, upgrade_year
from cosim.assessment.outcome import Outcome
from cosim.assessment.reliability.reserve import Reserve
from cosim.control.without_foresight import MeasuredControl
from cosim.planning.effort import LONG_RUN, is_dear
from cosim.problem.calls import beyond_limits, carried
from cosim.problem.evaluator import Evaluator
from cosim.problem.problem import Problem
from cosim.problem.score import Score
from cosim.runs.economics import Economics
from cosim.scenario.drawn_years import Varied
from cosim.scenario.schema.batteries import Plan
from cosim.scenario.years import Project
from cosim.storage.design import Design
from cosim.storage.offers import keeping_offers
from cosim_adapters.arrays import Bools

_MOST_BIDDING_ROUNDS = 8
"""Each moves some charge to other steps. After them, an offer that the feeder cannot carry is lost."""


@dataclass(frozen=True)
class Terms:
    """What a design is held to, beside its problem."""

    reactive: bool
    """Whether its batteries give vars."""
    upgrade_due: int | None = None
    """Without batteries."""
    tolerated: float = 0.0
    """The violation that the plan has even with foresight."""


class Served(NamedTuple):
    """A design under the controller."""

    design: Design
    """With the controller's schedules."""
    outcome: Outcome
    """With the installed batteries first."""
    score: Score
    """Against the limits, less that of an upgrade."""
    keeps_limits: bool
    economics: Economics | None
    """None if a power flow has no solution."""

    @property
    def worth(self) -> float:
        """The net present value, or without one a figure that ranks as that would."""
        if self.economics is None:
            return -np.inf
        return -self.score.cost if self.economics.npv is None else self.economics.npv


class Service:
    """Runs designs on one problem."""

    def __init__(
        self,
        problem: Problem,
        terms: Terms,
        in_year: Callable[[int], "Service"] | None = None,
        controller: MeasuredControl | None = None,
    ) -> None:
        """`in_year` gives the same for one year of the project alone, which need not be among the problem's.

        Only an upgrade needs it.
        """
        self._in_year = in_year
        self.controller = controller or MeasuredControl(replace(problem, curtails=True), terms.reactive)
        self.problem = problem
        if any(limit.defers_upgrade for limit in problem.limits):
            self.problem = replace(problem, limits=problem.limits.without_upgrade())
        self.terms = terms
        self.baseline = self.problem.without_batteries

    @classmethod
    def in_other_years(
        cls,
        original: Problem,
        varied: Varied,
        terms: Terms,
        set_aside: Bools | None,
        in_year: Callable[[int], "Service"],
    ) -> "Service":
        """On a variation of the `original` problem's case. The violations that are `set_aside` are held no worse."""
        case = varied.case
        evaluator = original.evaluator
        engine = evaluator.engine.window(varied.steps, case.demand)
        problem = Problem(
            case=case,
            limits=Limits.none(case),
            ports=original.ports,
            evaluator=Evaluator(engine, evaluator.installed.at(varied.steps), tally=evaluator.tally),
            curtails=True,
            reserve=Reserve.of(case),
        )
        controller = MeasuredControl(problem, terms.reactive)
        uncurtailed = problem.outcome(controller.idle) if problem.other_assets else problem.without_batteries
        limits = Limits.setting_aside(case, controller.at_rest.strain, uncurtailed.flow, set_aside)
        service = cls(replace(problem, limits=limits), terms, in_year, controller)
        if problem.other_assets:
            service.baseline = service.problem.outcome(controller.operate(problem.idle()))
        if terms.upgrade_due is not None:
            due = service._upgrade_year(service.baseline, 0, lambda alone: alone.baseline)
            service.terms = replace(terms, upgrade_due=due)
        return service

    @property
    def limits_need_batteries(self) -> bool:
        """Whether the feeder breaks a limit that is to be met, or lacks its backup."""
        return self.problem.score(self.baseline).violation > 0

    def run(self, sizes: Design) -> Served:
        """The controller runs batteries of a design's sites and sizes. Of its schedules, only offers count."""
        settings = self.problem.case.scenario.plan
        design = sizes
        if sizes.batteries or self.controller.problem.other_assets:
            design = self.controller.operate(commissioned(sizes, self.problem), settles=settings.soc_initial is None)
        if sizes.steps == design.steps and any(battery.offers_kw is not None for battery in sizes.batteries):
            design = _with_offers(self.problem, sizes, design)
        outcome = self.problem.outcome(design)
        violation = self.problem.score(outcome).violation
        installed_first = replace(outcome, plans=self.problem.evaluator.installed.beside(design.alone()))
        return self.judge(design, installed_first, violation, self.baseline)

    def judge(self, design: Design, outcome: Outcome, violation: float, baseline: Outcome) -> Served:
        """From the `outcome` of the controller's schedules, against a `baseline` from the same engine."""
        score = Score(violation, self.problem.objective.value(outcome).item() if outcome.is_solved else np.inf)
        tolerated = self.terms.tolerated
        economics = None
        if outcome.is_solved and baseline.is_solved:
            upgrade = self.upgrade_years(design, outcome)
            table = cash_flow(outcome, baseline, upgrade, settles_charge=True)
            economics = appraise(table, Project.of(outcome.case.scenario))
            if upgrade:
                economics.deferral_years = upgrade.built - upgrade.due
        keeps_limits = score.violation <= (tolerated + NEGLIGIBLE if tolerated else 0.0)
        return Served(design, outcome, score, keeps_limits, economics)

    def upgrade_years(self, design: Design, outcome: Outcome) -> UpgradeYears | None:
        """From the `outcome` of a design under the controller. None without an upgrade."""
        due = self.terms.upgrade_due
        if due is None:
            return None
        if not design.batteries:
            return UpgradeYears(due, due)
        return UpgradeYears(due, self._upgrade_year(outcome, due, lambda alone: alone.run(design).outcome))

    def _upgrade_year(self, outcome: Outcome, due: int, outcome_in: Callable[["Service"], Outcome]) -> int:
        """Where the limit breaks between two planned years, those between are run, by bisection."""
        earliest = upgrade_year(outcome, due)
        later = [number for number, _ in outcome.by_year() if number >= earliest]
        latest = min(later, default=earliest)

        def breaks(year: int) -> bool:
            assert self._in_year is not None
            return upgrade_year(outcome_in(self._in_year(year)), 0) <= year

        return earliest + bisect_left(range(earliest, latest), True, key=breaks)


def _with_offers(problem: Problem, planned: Design, wished: Design) -> Design:
    """A controller's design, which keeps the plan's offers. Where a call would break a limit, it runs as it has bid."""
    services = problem.case.scenario.service
    as_bid = np.zeros(problem.steps, bool)
    for _ in range(_MOST_BIDDING_ROUNDS):
        pairs = zip(planned.batteries, wished.batteries, strict=True)
        design = wished.with_batteries(keeping_offers(own, wish, services, as_bid) for own, wish in pairs)
        is_broken = np.any(beyond_limits(problem, design, planned), axis=0)
        if not (is_broken & ~as_bid).any():
            break
        as_bid |= is_broken
    return carried(problem, design)


def is_slow_to_run(problem: Problem) -> bool:
    """Under the controller: on a large feeder, or over a long run whose live taps it must follow step by step."""
    return is_dear(problem) or (problem.steps > LONG_RUN and problem.evaluator.live_engine is not None)


def first_soc(settings: Plan) -> float:
    """Of a battery under the controller. Unlike a plan's, it owes nothing to what comes later."""
    if settings.soc_initial is not None:
        return settings.soc_initial
    return settings.soc_limits[1] if settings.backup else sum(settings.soc_limits) / 2


def commissioned(sizes: Design, problem: Problem) -> Design:
    """Batteries of a design's sites and sizes, at rest on a problem's steps, and with their first charge."""
    soc = first_soc(problem.case.scenario.plan)
    at_rest = np.zeros(problem.steps)
    batteries = (
        replace(
            battery,
            p_kw=at_rest,
            q_kvar=at_rest,
            start_kwh=np.full(problem.steps, soc * battery.kwh),
            offers_kw=None,
            cycled_kw=None,
        )
        for battery in sizes.batteries
    )
    return Design(problem.steps, tuple(batteries))
