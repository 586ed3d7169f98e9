"""Limits on the feeder, and by how much a power flow breaks them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cosim.runs.feeder import Violation
from cosim.scenario.case import Case
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult

# Excesses are compared in per unit of voltage; `Limit.scale` converts the others.
TOLERANCE = 1e-6
"""An excess below this is rounding."""
NEGLIGIBLE = 1e-4
"""Between plans that break a limit, or against a feeder that already does, this much is no difference."""
_OUT_OF_REACH = 100.0
DIVERGED = 1e3
"""A plan whose power flows fail has a violation of more than this."""


@dataclass(frozen=True, eq=False)
class Limit:
    """An upper or lower bound on one figure of the power flow."""

    figure: str
    """A field of `FlowResult`."""
    sign: int
    """1 for an upper bound, −1 for a lower."""
    bound: Floats | float
    scale: float = 1.0
    given: bool = True
    """Whether the scenario states it."""
    detail: Detail = Detail.NONE
    defers_upgrade: bool = False
    """Whether breaking it only makes the upgrade due."""

    @property
    def side(self) -> str:
        return "upper" if self.sign > 0 else "lower"

    @property
    def is_voltage(self) -> bool:
        return self.figure in ("v_min_pu", "v_max_pu")

    def excess_of(self, values: Floats) -> Floats:
        return self.sign * (values - self.bound) / self.scale

    def excess(self, flow: FlowResult) -> Floats:
        """[candidate, step], negative where the limit holds."""
        return self.excess_of(getattr(flow, self.figure))

    def moved(self, by: Floats | float) -> "Limit":
        """Looser by an excess of `by`."""
        return replace(self, bound=self.bound + self.sign * self.scale * by)


def _power_scale(case: Case) -> float:
    """The feeder's whole load counts as much as 0.1 pu of voltage."""
    return 10 * max(case.network.load_kw, 1.0)


def upgrade_limit(case: Case) -> Limit | None:
    """The limit that sets off the scenario's upgrade."""
    if (upgrade := case.scenario.upgrade) is None:
        return None
    if upgrade.import_limit_kw is not None:
        return Limit("import_kw", 1, upgrade.import_limit_kw, _power_scale(case), defers_upgrade=True)
    return Limit(
        "monitored_loading_pct", 1, upgrade.loading_limit_pct, 1000, detail=Detail.LOADING, defers_upgrade=True
    )


class Limits(tuple[Limit, ...]):
    """All the limits of a study."""

    @classmethod
    def of(cls, case: Case) -> "Limits":
        """The limits that a case's scenario states, and the default voltage limits."""
        feeder = case.scenario.feeder
        low, high = feeder.voltage_limits_pu
        given = "voltage_limits_pu" in feeder.model_fields_set
        limits = [Limit("v_min_pu", -1, low, given=given), Limit("v_max_pu", 1, high, given=given)]
        if feeder.loading_limit_pct is not None:
            limits.append(Limit("loading_max_pct", 1, feeder.loading_limit_pct, 1000, detail=Detail.LOADING))
        scale = _power_scale(case)
        for figure, window in (("import_kw", feeder.import_limits_kw), ("import_kvar", feeder.import_limits_kvar)):
            limits += [Limit(figure, sign, bound, scale) for sign, bound in zip((-1, 1), window or (), strict=False)]
        if case.upgrade_year and (limit := upgrade_limit(case)):
            limits.append(
                limit.moved(np.where(case.timeline.by_year("number") < case.upgrade_year, 0.0, _OUT_OF_REACH))
            )
        return cls(limits)

    @property
    def detail(self) -> Detail:
        """What a power flow must compute for them."""
        detail = Detail.NONE
        for limit in self:
            detail |= limit.detail
        return detail

    def violations(self, flow: FlowResult) -> Floats:
        """[candidate, limit]: the worst excess, or 0 where it holds. A last column is for flows that failed."""
        failed = 1 - flow.converged.mean(axis=1, keepdims=True)
        worst = np.array([limit.excess(flow).max(axis=1) for limit in self]).reshape(len(self), len(failed)).T
        return np.hstack(
            [np.where((worst > TOLERANCE) & (failed == 0), worst, 0.0), DIVERGED * (failed + (failed > 0))]
        )

    def no_worse_than(self, baseline: FlowResult, mode: str | None, years: int = 1) -> "Limits":
        """Move the limits that the feeder breaks by itself to its own worst, except those that must be met.

        If the steps are of several `years`, each has its own worst.
        """
        limits = []
        for limit in self:
            excess = limit.excess(baseline).reshape(years, -1)
            worst = excess.max(axis=1)
            relax = not limit.defers_upgrade and (mode == "no_worse" or (mode is None and not limit.given))
            by = np.where(worst > TOLERANCE, worst + NEGLIGIBLE, 0.0)
            if relax and by.any():
                limit = limit.moved(by.repeat(excess.shape[1]) if years > 1 else float(by[0]))
            limits.append(limit)
        return Limits(limits)

    def broken(
        self, case: Case, flow: FlowResult, baseline: FlowResult, where: Callable[[str], str]
    ) -> list[Violation]:
        """Each limit that the first candidate breaks. `where` gives the place of a figure's extreme."""
        violations = []
        for limit in (limit for limit in self if not limit.defers_upgrade):
            excess, before = limit.excess(flow)[0], limit.excess(baseline)[0]
            if excess[worst := int(excess.argmax())] > TOLERANCE:
                violation = Violation(
                    figure=limit.figure,
                    side=limit.side,
                    limit=float(np.max(limit.bound)),
                    worst=float(flow.get(limit.figure)[0, worst]),
                    time=case.timeline.label(worst),
                    steps=int((excess > TOLERANCE).sum()),
                    baseline=float(baseline.get(limit.figure)[0, before.argmax()]),
                    baseline_steps=int((before > TOLERANCE).sum()),
                    worsened=bool(excess.max() > max(before.max(), 0) + NEGLIGIBLE + TOLERANCE),
                    where=where(limit.figure),
                    year=round(case.timeline.by_year("number")[worst]) if case.timeline.years else None,
                )
                violations.append(violation)
        return violations
