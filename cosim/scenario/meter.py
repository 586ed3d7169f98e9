"""The flow that a tariff bills."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cosim_adapters.arrays import Floats
from cosim_adapters.results import FlowResult


@dataclass(frozen=True)
class Meter:
    """Energy prices and demand charges apply to this. By default it is at the grid connection."""

    figure: str = "import_kw"
    """A field of `FlowResult`."""

    def kw(self, flow: FlowResult) -> Floats:
        """[candidate, step]: the power that is taken, which is negative for export."""
        return flow.get(self.figure)

    def kvar(self, flow: FlowResult) -> Floats:
        """Likewise, the reactive power."""
        return flow.get(self.figure.removesuffix("kw") + "kvar")

    def export_kw(self, flow: FlowResult) -> Floats:
        """[candidate, step]: the power that is fed back, or else 0."""
        return np.maximum(-self.kw(flow), 0)

    def raised(self, flow: FlowResult, by_kw: float) -> FlowResult:
        """The same flows with more power through the meter, from which a marginal price can be read."""
        changed: dict[str, Any] = {self.figure: self.kw(flow) + by_kw}
        return replace(flow, **changed)
