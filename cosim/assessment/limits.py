"""Limits on the feeder, and by how much a power flow breaks them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim.scenario.case import Case
from cosim_adapters.arrays import Floats
from cosim_adapters.results import Detail, FlowResult

# Excesses are compared in per unit of voltage; `Limit.scale` converts the others.
TOLERANCE = 1e-6
"""An excess below this is rounding."""
NEGLIGIBLE = 1e-4
"""Between plans that break a limit, or against a feeder that already does, this much is no difference."""
DIVERGED = 1e3
"""The violation of a plan whose power flows all fail."""


@dataclass(frozen=True, eq=False)
class Limit:
    figure: str
    """A field of `FlowResult`."""
    sign: int
    """1 for an upper bound, −1 for a lower."""
    bound: Floats | float
    scale: float = 1.0
    given: bool = True
    """Whether the scenario states it."""
    detail: Detail = Detail.NONE

    def excess_of(self, values: Floats) -> Floats:
        return self.sign * (values - self.bound) / self.scale

    def excess(self, flow: FlowResult) -> Floats:
        """[candidate, step], negative where the limit holds."""
        return self.excess_of(getattr(flow, self.figure))

    def moved(self, by: Floats | float) -> "Limit":
        """Looser by an excess of `by`."""
        return replace(self, bound=self.bound + self.sign * self.scale * by)


class Limits(tuple[Limit, ...]):
    @classmethod
    def of(cls, case: Case) -> "Limits":
        feeder = case.scenario.feeder
        low, high = feeder.voltage_limits_pu
        given = "voltage_limits_pu" in feeder.model_fields_set
        limits = [Limit("v_min_pu", -1, low, given=given), Limit("v_max_pu", 1, high, given=given)]
        if feeder.loading_limit_pct is not None:
            limits.append(Limit("loading_max_pct", 1, feeder.loading_limit_pct, 1000, detail=Detail.LOADING))
        return cls(limits)

    @property
    def detail(self) -> Detail:
        detail = Detail.NONE
        for limit in self:
            detail |= limit.detail
        return detail

    def violation(self, flow: FlowResult) -> Floats:
        """Per candidate, the sum of each limit's worst excess. It is 0 where all hold."""
        total = np.zeros(len(flow.converged))
        for limit in self:
            worst = limit.excess(flow).max(axis=1)
            total += np.where(worst > TOLERANCE, worst, 0.0)
        failed = 1 - flow.converged.mean(axis=1)
        return np.where(failed > 0, DIVERGED * (1 + failed) / 2, total)

    def no_worse_than(self, baseline: FlowResult, mode: str | None) -> "Limits":
        """Move the limits that the feeder breaks by itself to its own worst, except those that must be met."""
        limits = []
        for limit in self:
            worst = float(limit.excess(baseline).max())
            relax = worst > TOLERANCE and (mode == "no_worse" or (mode is None and not limit.given))
            limits.append(limit.moved(worst + NEGLIGIBLE) if relax else limit)
        return Limits(limits)

    def broken(self, case: Case, flow: FlowResult, baseline: FlowResult) -> list[dict[str, Any]]:
        """One record for each limit that the first candidate breaks."""
        records = []
        for limit in self:
            excess = limit.excess(flow)[0]
            if excess.max() > TOLERANCE:
                before = limit.excess(baseline)[0]
                record = {
                    "figure": limit.figure,
                    "limit": float(np.max(limit.bound)),
                    "worst": float(getattr(flow, limit.figure)[0, excess.argmax()]),
                    "time": case.timeline.label(int(excess.argmax())),
                    "steps": int((excess > TOLERANCE).sum()),
                    "baseline": float(getattr(baseline, limit.figure)[0, before.argmax()]),
                    "worsened": bool(excess.max() > max(before.max(), 0) + NEGLIGIBLE + TOLERANCE),
                }
                records.append(record)
        return records
