"""The limits that a search works to, and how far a run is from keeping them.

A firm limit is one that the feeder keeps without the plan: each element stays within its own limit, or, if it is beyond
that already, gets no worse. A goal is a limit that the feeder breaks, and that the plan is to restore.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.assessment.limits.checks import FIGURES, LOADING, NEGLIGIBLE, SCALES, SIGNS, TOLERANCE, Checks
from cosim.assessment.limits.reach import Means, beyond_reach
from cosim.assessment.limits.strain import Strain, periods_of
from cosim.scenario.case import Case
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.gauges import Gauging, Watch
from cosim_adapters.results import Detail, FlowResult

_OUT_OF_REACH = 100.0
"""An excess that no power flow has."""
_DIVERGED = 1e3
"""Among a metaheuristic's constraints, that of a plan whose power flows fail is above this."""
_HARM = 1e11
"""Breaking a firm limit noticeably, times this, outweighs any goal that is missed."""
UNSOLVED = 1e15
"""The violation of a plan whose power flows fail is at least this."""
_LOADS_PER_PU = 10
"""The feeder's whole load counts as much as 0.1 pu of voltage."""


@dataclass(frozen=True, eq=False)
class Limit:
    """A bound on the import or on the upgrade's element; or the bounds of many elements, each with its own."""

    figure: str
    """A field of `FlowResult`."""
    sign: int
    """1 for an upper bound, −1 for a lower."""
    bound: Floats | float
    """By step. With a `watch`, it is added to each element's own."""
    scale: float = 1.0
    is_goal: bool = False
    watch: Watch | None = None
    checks: Ints | None = None
    """Those that the watch's gauges stand for."""
    defers_upgrade: bool = False
    """Whether breaking it only makes the upgrade due."""

    @property
    def side(self) -> str:
        return "upper" if self.sign > 0 else "lower"

    @property
    def is_voltage(self) -> bool:
        return self.figure in ("v_min_pu", "v_max_pu")

    def excess_of(self, values: Floats) -> Floats:
        """How far the figure's values are beyond the bound, in per unit of voltage. It is negative within it."""
        return self.sign * (values - self.bound) / self.scale

    def moved(self, by: Floats | float) -> "Limit":
        """Looser by an excess of `by`."""
        return replace(self, bound=self.bound + self.sign * self.scale * by)


def _power_scale(case: Case) -> float:
    """The kW, or kvar, that count as much as 1 pu of voltage."""
    return _LOADS_PER_PU * max(case.network.load_kw, 1.0)


def import_limits(case: Case) -> list[Limit]:
    """Those that the scenario states at the grid connection."""
    feeder = case.scenario.feeder
    scale = _power_scale(case)
    limits = []
    for figure, window in (("import_kw", feeder.import_limits_kw), ("import_kvar", feeder.import_limits_kvar)):
        if window:
            lowest, highest = window
            limits.append(Limit(figure, sign=-1, bound=lowest, scale=scale))
            limits.append(Limit(figure, sign=1, bound=highest, scale=scale))
    return limits


def upgrade_limit(case: Case) -> Limit | None:
    """The limit that sets off the scenario's upgrade."""
    upgrade = case.scenario.upgrade
    if upgrade is None:
        return None
    if upgrade.import_limit_kw is not None:
        figure = "import_kw"
        bound = upgrade.import_limit_kw
        scale = _power_scale(case)
    else:
        figure = "monitored_loading_pct"
        bound = upgrade.loading_limit_pct
        scale = SCALES[LOADING]
    return Limit(figure, sign=1, bound=bound, scale=scale, is_goal=True, defers_upgrade=True)


def to_be_met(checks: Checks, mode: str | None) -> Bools:
    """By check, whether a plan is to cure it if it is broken. An overload is that only under a stated limit.

    `mode` is the scenario's `plan.limits`.
    """
    if mode == "no_worse":
        return np.zeros(len(checks), bool)
    if mode == "meet":
        return checks.binds & (checks.given | (checks.figure != LOADING))
    return checks.binds & checks.given


def binding(case: Case, checks: Checks) -> Bools:
    """By check, whether a plan must respect it. Over the years, the upgrade's own limit governs its element."""
    grid = case.network.grid
    if not (grid.monitored and case.timeline.has_years):
        return checks.binds
    first, stop = len(case.network.phase_nodes) + grid.rated_starts[-2:]  # it is the last of the rated elements
    is_of_upgrade = (first <= checks.gauge) & (checks.gauge < stop)
    return checks.binds & (checks.given | ~is_of_upgrade)


def allowed_excess(worst: Floats) -> Floats:
    """What an element may reach, from the worst excess that it has without the plan."""
    return np.where(worst > TOLERANCE, worst + NEGLIGIBLE, 0.0)


@dataclass(frozen=True, eq=False)
class Limits:
    """All the limits of a study. A flow that is judged by them must have been solved with their `gauging`."""

    limits: tuple[Limit, ...]
    periods: Ints
    """By step."""
    set_aside: Bools | None = None
    """By check, the violations that would be goals if they were within reach."""

    @classmethod
    def none(cls, case: Case) -> "Limits":
        return cls((), periods_of(case))

    @classmethod
    def stated(cls, case: Case, checks: Checks) -> "Limits":
        """Every limit as it is stated, whatever the feeder does without a plan."""
        periods = periods_of(case)
        watched = _watches(checks, binding(case, checks), np.zeros((periods[-1] + 1, len(checks))), is_goal=False)
        return cls((*watched, *import_limits(case)), periods)

    @classmethod
    def no_worse(cls, case: Case, strain: Strain, flow: FlowResult) -> "Limits":
        """Only the firm limits, after a run with this `strain` and `flow`."""
        return cls._of(case, strain, flow, mode="no_worse", set_aside=np.zeros(len(strain.checks), bool))

    @classmethod
    def for_plan(cls, case: Case, strain: Strain, flow: FlowResult, means: Sequence[Means]) -> "Limits":
        """The firm limits and the goals that these `means` may reach, after a run without them."""
        wanted = strain.broken & to_be_met(strain.checks, case.scenario.plan.limits)
        return cls.setting_aside(case, strain, flow, beyond_reach(strain, wanted, means))

    @classmethod
    def setting_aside(cls, case: Case, strain: Strain, flow: FlowResult, set_aside: Bools | None) -> "Limits":
        """The firm limits, and the goals less some checks."""
        if set_aside is None:
            set_aside = np.zeros(len(strain.checks), bool)
        return cls._of(case, strain, flow, mode=case.scenario.plan.limits, set_aside=set_aside)

    @classmethod
    def _of(cls, case: Case, strain: Strain, flow: FlowResult, mode: str | None, set_aside: Bools) -> "Limits":
        checks = strain.checks
        periods = periods_of(case)
        allowed = allowed_excess(checks.worst_of_element(strain.worst))
        wanted = strain.broken & to_be_met(checks, mode)
        restored: list[Limit] = []
        if (before := case.excess_before_pv) is not None:
            is_raised = allowed > allowed_excess(before) + NEGLIGIBLE
            allowed = np.where(is_raised, allowed, np.minimum(allowed, allowed_excess(before)))
            among = checks.binds & is_raised.any(axis=0) & ~(wanted & ~set_aside)
            restored = _watches(checks, among, np.broadcast_to(np.maximum(before, 0), allowed.shape), is_goal=True)
        limits = _watches(checks, binding(case, checks), allowed, is_goal=False)
        limits += _watches(checks, wanted & ~set_aside, np.zeros_like(allowed), is_goal=True)
        limits += restored
        for limit in import_limits(case):
            excess = limit.excess_of(flow.get(limit.figure)[0])
            worst = np.zeros(len(allowed))
            np.maximum.at(worst, periods[: len(excess)], excess)  # the flow may be of the run so far
            limits.append(limit.moved(allowed_excess(worst)[periods]))
            if mode != "no_worse" and worst.max() > TOLERANCE:
                limits.append(replace(limit, is_goal=True))
        upgrade = upgrade_limit(case)
        if case.upgrade_year and upgrade:
            is_due = case.timeline.by_period(lambda period: period.year or 0) >= case.upgrade_year
            limits.append(upgrade.moved(np.where(is_due, _OUT_OF_REACH, 0.0)))
        return cls(tuple(limits), periods, wanted & set_aside)

    def without_upgrade(self) -> "Limits":
        """Breaking that limit only makes the upgrade due. It is moved out of reach, so that its figure is computed."""
        return self.changed(limit.moved(_OUT_OF_REACH) if limit.defers_upgrade else limit for limit in self)

    def __iter__(self) -> Iterator[Limit]:
        return iter(self.limits)

    def __len__(self) -> int:
        return len(self.limits)

    def changed(self, limits: Iterable[Limit]) -> "Limits":
        """Other limits on the same steps."""
        return replace(self, limits=tuple(limits))

    def at(self, steps: Ints) -> "Limits":
        """The limits at some of the steps."""
        count = len(self.periods)
        limits = tuple(replace(limit, bound=np.broadcast_to(limit.bound, count)[steps]) for limit in self)
        return replace(self, limits=limits, periods=self.periods[steps])

    @property
    def detail(self) -> Detail:
        """What a power flow must compute for them, beside their `gauging`."""
        return Detail.LOADING if any(limit.figure == "monitored_loading_pct" for limit in self) else Detail.NONE

    @cached_property
    def gauging(self) -> Gauging | None:
        watches = tuple(limit.watch for limit in self if limit.watch)
        return Gauging(watches, self.periods) if watches else None

    @property
    def bounds(self) -> list[Floats | float]:
        """All that tells these limits from others of the same case."""
        return [limit.bound for limit in self] + [limit.watch.bounds for limit in self if limit.watch]

    @cached_property
    def is_goal(self) -> Bools:
        return np.array([limit.is_goal for limit in self], bool)

    @cached_property
    def figures(self) -> list[tuple[str, str]]:
        """Each figure and side that is limited, once."""
        return list(dict.fromkeys((limit.figure, limit.side) for limit in self))

    def excess(self, flow: FlowResult) -> Floats:
        """[limit, candidate, step]: that of the worst element, which is negative where all hold."""
        excess = np.empty((len(self), *flow.converged.shape))
        column = 0
        for row, limit in enumerate(self):
            if limit.watch:
                excess[row] = limit.excess_of(limit.sign * flow.get("worst_excess")[..., column])
                column += 1
            else:
                excess[row] = limit.excess_of(flow.get(limit.figure))
        return excess

    def summed_excess(self, flow: FlowResult, excess: Floats) -> Floats:
        """[limit, candidate, step]: the sum over the elements beyond their bounds. `excess` is the worst one's."""
        summed = excess.copy()
        watched_rows = [row for row, limit in enumerate(self) if limit.watch]
        for column, row in enumerate(watched_rows):
            scale = self.limits[row].scale
            # A margin on the bound moves only the worst excess, so the sum takes that on top.
            margin = excess[row] - np.maximum(flow.get("worst_excess")[..., column] / scale, 0)
            summed[row] = flow.get("summed_excess")[..., column] / scale + np.maximum(margin, 0)
        return np.where(excess > TOLERANCE, summed, 0.0)

    def shortfall(self, flow: FlowResult, excess: Floats) -> Floats:
        """By candidate, the excess over the goals, summed over elements and steps."""
        if not self.is_goal.any():
            return np.zeros(len(flow.converged))
        return self.summed_excess(flow, excess)[self.is_goal].sum(axis=(0, 2))

    def by_figure(self, excess: Floats) -> Floats:
        """[candidate, figure]: the worst `excess` of each of `figures`."""
        worst = np.full((excess.shape[1], len(self.figures)), -np.inf)
        for limit, of_limit in zip(self, excess.max(axis=2), strict=True):
            column = self.figures.index((limit.figure, limit.side))
            worst[:, column] = np.maximum(worst[:, column], of_limit)
        return worst

    def judge(self, flow: FlowResult) -> tuple[Floats, Floats]:
        """Each candidate's violation, and its constraints for a metaheuristic. Both are 0 where all holds.

        The violation ranks by the firm limits first, and then by the `shortfall`. The constraints are `by_figure`,
        with a last column for flows that failed.
        """
        excess = self.excess(flow)
        failed = 1 - flow.converged.mean(axis=1)  # as a share of the steps
        firm = excess.max(axis=2)[~self.is_goal]
        harm = np.where(firm > TOLERANCE, firm, 0.0).sum(axis=0)
        violation = np.where(failed > 0, UNSOLVED * (1 + failed), self.ranked(harm, self.shortfall(flow, excess)))
        worst = self.by_figure(excess)
        broken = np.where((worst > TOLERANCE) & (failed == 0)[:, None], worst, 0.0)
        diverged = np.where(failed > 0, _DIVERGED * (1 + failed), 0.0)
        return violation, np.column_stack([broken, diverged])

    def violation_of_run(self, strain: Strain, flow: FlowResult, trips: int = 0) -> float:
        """The violation of a run that needs no gauging, and in which so many further devices tripped."""
        checks = strain.checks
        harm = float(trips)
        shortfall = 0.0
        for limit in self:
            if limit.watch is None or limit.checks is None:
                excess = limit.excess_of(flow.get(limit.figure)[0])
                summed = excess[excess > TOLERANCE].sum()
            else:
                allowed = limit.sign * (limit.watch.bounds - checks.limit[limit.checks]) / limit.scale
                excess = strain.worst[:, limit.checks] - allowed
                summed = strain.summed[limit.checks] @ limit.watch.weights
            if excess.max() > TOLERANCE:
                if limit.is_goal:
                    shortfall += summed
                else:
                    harm += excess.max()
        return float(self.ranked(harm, shortfall))

    def ranked(self, harm: Floats | float, shortfall: Floats | float) -> Floats:
        """The violation, from the excess over the firm limits and that over the goals."""
        return shortfall + harm * np.where(self.is_goal.any() & (harm > NEGLIGIBLE), _HARM, 1.0)


def _watches(checks: Checks, chosen: Bools, allowed: Floats, is_goal: bool) -> list[Limit]:
    """A limit for each figure among the chosen checks, which may have an excess of `allowed` [period, check]."""
    limits = []
    for number, (figure, sign, scale) in enumerate(zip(FIGURES, SIGNS, SCALES, strict=True)):
        among = np.flatnonzero(chosen & (checks.figure == number))
        if len(among):
            bounds = checks.limit[among] + sign * scale * allowed[:, among]
            watch = Watch(checks.gauge[among], sign, bounds, checks.weight[among])
            limits.append(Limit(figure, sign, bound=0.0, scale=scale, is_goal=is_goal, watch=watch, checks=among))
    return limits


def penalised_limits(
    case: Case, strain: Strain, flow: FlowResult, means: Sequence[Means], reaches_all_voltages: bool
) -> Limits:
    """One bound for each element: its goal if it has one, and else its firm limit. Default voltage limits have none.

    Taps and capacitors are no `means`, and with them the caller `reaches_all_voltages`.
    """
    checks = strain.checks
    planned = Limits.for_plan(case, strain, flow, means)
    allowed = allowed_excess(checks.worst_of_element(strain.worst))
    for limit in planned:
        if limit.is_goal and limit.watch:
            allowed[:, limit.checks] = 0.0
    if reaches_all_voltages:
        allowed[:, checks.figure != LOADING] = 0.0
    counted = checks.binds & (checks.given | (checks.figure == LOADING))
    at_the_grid = {(limit.figure, limit.sign): limit for limit in planned if not limit.watch}  # a goal comes last
    return planned.changed([*_watches(checks, counted, allowed, is_goal=False), *at_the_grid.values()])
