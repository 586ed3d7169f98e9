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
"""A plan whose power flows fail has a violation of more than this."""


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


class Limits(tuple[Limit, ...]):
    @classmethod
    def of(cls, case: Case) -> "Limits":
        feeder = case.scenario.feeder
        low, high = feeder.voltage_limits_pu
        given = "voltage_limits_pu" in feeder.model_fields_set
        limits = [Limit("v_min_pu", -1, low, given=given), Limit("v_max_pu", 1, high, given=given)]
        if feeder.loading_limit_pct is not None:
            limits.append(Limit("loading_max_pct", 1, feeder.loading_limit_pct, 1000, detail=Detail.LOADING))
        # The feeder's whole load counts as much as 0.1 pu of voltage.
        scale = 10 * max(case.network.load_kw, 1.0)
        for figure, window in (("import_kw", feeder.import_limits_kw), ("import_kvar", feeder.import_limits_kvar)):
            limits += [Limit(figure, sign, bound, scale) for sign, bound in zip((-1, 1), window or (), strict=False)]
        return cls(limits)

    @property
    def detail(self) -> Detail:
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
                    "side": limit.side,
                    "limit": float(np.max(limit.bound)),
                    "worst": float(getattr(flow, limit.figure)[0, excess.argmax()]),
                    "time": case.timeline.label(int(excess.argmax())),
                    "steps": int((excess > TOLERANCE).sum()),
                    "baseline": float(getattr(baseline, limit.figure)[0, before.argmax()]),
                    "baseline_steps": int((before > TOLERANCE).sum()),
                    "worsened": bool(excess.max() > max(before.max(), 0) + NEGLIGIBLE + TOLERANCE),
                }
                records.append(record)
        return records
