"""The objectives of a Pareto front, and the figures that describe a front."""

from collections.abc import Sequence

import numpy as np
from pymoo.indicators.hv import HV
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from cosim.assessment.metrics import metrics
from cosim.assessment.money.objective import Objective
from cosim.assessment.outcome import Outcome
from cosim.scenario.costs import energy, feeder
from cosim.scenario.costs.base import Cost
from cosim.scenario.costs.ownership import Capital
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import InputError, suggest
from cosim_adapters.results import Detail

_SHORT = {"loss": "loss_kwh", "saidi": "saidi_h", "unbalance": "unbalance_max_pct", "peak": "peak_import_kw"}
_HIGHER_IS_BETTER = ("v_min_pu", "voltage_profile_pu")
_DETAIL = {
    **dict.fromkeys(("vdi_pct", "voltage_profile_pu", "voltage_fluctuation_pu"), Detail.BUSES),
    **dict.fromkeys(("loading_max_pct", "lli_pct"), Detail.LOADING),
    "unbalance_max_pct": Detail.UNBALANCE,
}
_PROXIES: dict[str, Cost] = {
    **dict.fromkeys(
        ("loss_kwh", "loss_kvarh", "loss_kvah", "mean_loss_kw", "mean_loss_kva", "annual_loss_mwh"), feeder.MeanLoss()
    ),
    "peak_import_kw": energy.Peak(),
    **dict.fromkeys(
        ("v_min_pu", "v_max_pu", "vdi_pct", "mean_vdi_pct", "voltage_profile_pu"),
        feeder.VoltageDeviation(per_pu_hour=1),
    ),
    **dict.fromkeys(("loading_max_pct", "lli_pct"), feeder.LineLoading(per_pu_hour=1)),
    **dict.fromkeys(("import_fluctuation_kw", "peak_valley_kw"), feeder.ImportFluctuation(per_kw_day=1)),
    "voltage_fluctuation_pu": feeder.VoltageFluctuation(per_pu_hour=1),
    **dict.fromkeys(("saifi", "saidi_h", "eens_kwh", "eic", "toc"), feeder.Outage()),
}
"""By metric, a cost term that the planner can take, and that falls with it."""
_REFERENCE_POINT = 1.1
"""Of the hypervolume, on each scaled aim. It lies beyond the worst, so that the front's ends count too."""


class Aims:
    """The objectives of a front.

    Each is "cost", "investment", a metric, or "costs.NAME" for one term. `example` must hold every detail.
    """

    def __init__(self, names: Sequence[str], example: Outcome) -> None:
        self._objective = Objective(example.case)
        self._costs = example.case.scenario.costs
        known = ["cost", "investment", *metrics(example), *(f"costs.{term}" for term in self._objective.terms(example))]
        if not names:
            raise InputError("objectives: name at least one, such as cost.")
        unknown = [name for name in names if _full_name(name, known) not in known]
        if unknown:
            has_outage_data = bool(example.case.scenario.reliability)
            raise InputError(*(_why_unknown(name, known, has_outage_data) for name in unknown))
        self.names = list(dict.fromkeys(_full_name(name, known) for name in names))
        self.signs = np.array([-1.0 if name in _HIGHER_IS_BETTER else 1.0 for name in self.names])
        self.detail = Detail.NONE
        for name in self.names:
            self.detail |= _DETAIL.get(name, Detail.NONE)

    def values(self, outcome: Outcome) -> Floats:
        """[candidate, aim]."""
        terms = {f"costs.{name}": value for name, value in self._objective.terms(outcome).items()}
        figures = {
            "cost": sum(terms.values()),
            "investment": self._objective.investment(outcome),
            **terms,
            **metrics(outcome),
        }
        return np.column_stack([figures[name] for name in self.names])

    def proxy(self, name: str) -> Cost | None:
        """A cost term that the planner can take, and that falls with this objective. None if there is none."""
        if name == "investment":
            return next((cost for cost in self._costs.values() if isinstance(cost, Capital)), None)
        if name.startswith("costs."):
            return self._costs[name.removeprefix("costs.")]
        return _PROXIES.get(name)


def _full_name(name: str, known: Sequence[str]) -> str:
    """Users may shorten some metrics, and leave "costs." off a term."""
    if name in _SHORT:
        return _SHORT[name]
    return name if name in known else f"costs.{name}"


def _why_unknown(name: str, known: Sequence[str], has_outage_data: bool) -> str:
    if name.startswith(("saifi", "saidi", "eens")) and not has_outage_data:
        return f"the objective '{name}' needs outage data. Add a [reliability] table."
    return f"there is no objective '{name}'. {suggest(name, known, 60)}"


def non_dominated(values: Floats) -> Ints:
    """The indices of the Pareto-optimal points among [point, aim], in the order of the first aim.

    All aims are minimised. Points that agree to seven digits count once.
    """
    rounded = [[float(f"{value:.7g}") for value in row] for row in values]
    _, distinct = np.unique(rounded, axis=0, return_index=True)
    return distinct[np.sort(NonDominatedSorting().do(values[distinct], only_non_dominated_front=True))]


def describe_front(values: Floats) -> tuple[float, int]:
    """The hypervolume up to 1.1 and the knee, with each aim scaled from 0 at its best to 1 at its worst.

    The knee is the point furthest beyond the plane through the extremes, which is that of the least sum.
    """
    spans = np.ptp(values, axis=0)
    scaled = (values - values.min(axis=0)) / np.where(spans > 0, spans, 1)
    hypervolume = HV(ref_point=np.full(values.shape[1], _REFERENCE_POINT))
    return float(hypervolume(scaled)), int(scaled.sum(axis=1).argmin())
