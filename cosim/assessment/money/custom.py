"""Users' own cost terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.assessment.money.charges import BlackBoxCharge
from cosim.assessment.outcome import Outcome
from cosim.scenario.plugins.loading import blame, construct, load_plugin
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError
from cosim_adapters.results import Detail

_FLOWS = (
    *("import_kw", "import_kvar", "loss_kw", "loss_kvar", "v_min_pu", "v_max_pu"),
    *("loading_max_pct", "unbalance_pct", "bus_voltage_pu"),
)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Many plans at once, for a cost term of your own. Flow figures are [candidate, step]."""

    times: pd.DatetimeIndex
    annual_hours: Floats
    """The hours of a year that each step stands for: `power_kw @ annual_hours` is kWh a year."""
    import_kw: Floats
    import_kvar: Floats
    loss_kw: Floats
    loss_kvar: Floats
    v_min_pu: Floats
    v_max_pu: Floats
    loading_max_pct: Floats
    unbalance_pct: Floats
    buses: list[str]
    bus_voltage_pu: Floats
    """[candidate, step, bus]: the mean of each bus's phases."""
    battery_bus: np.ndarray
    """[candidate, battery] names. There may be no battery, and one of 0 kW is not built."""
    battery_kw: Floats
    """[candidate, battery]."""
    battery_kwh: Floats
    """[candidate, battery]."""
    p_kw: Floats
    """[candidate, battery, step], positive when discharging."""
    q_kvar: Floats
    """[candidate, battery, step]."""


def _read_only(values: Floats) -> Floats:
    view = values.view()
    view.flags.writeable = False
    return view


def _bad_answer(reference: str, candidates: int, given: str) -> ComputationError:
    return ComputationError(
        f"The cost term {reference} must give one finite cost for each of {candidates} candidates, but gave {given}. "
        "Sum over steps and batteries with axis=."
    )


def custom_charge(reference: str, parameters: Mapping[str, Any]) -> BlackBoxCharge:
    """A user's function as a cost term, whose answers are checked.

    Args:
        reference: To its code, as "file.py:Name" or "module:Name".
        parameters: Its settings from the scenario.
    """
    function = construct(load_plugin(reference), reference, dict(parameters))

    def annual(outcome: Outcome) -> Floats:
        plans = outcome.plans
        flow = outcome.flow
        timeline = outcome.case.timeline
        arrays = {name: flow.get(name) for name in _FLOWS} | {"annual_hours": timeline.annual_hours}
        arrays |= {"battery_kw": plans.kw, "battery_kwh": plans.kwh, "p_kw": plans.p_kw, "q_kvar": plans.q_kvar}
        candidates = Candidates(
            times=timeline.times,
            buses=list(outcome.case.network.bus_phases),
            battery_bus=np.array([port.bus for port in plans.ports], dtype=str)[plans.sites],
            **{name: _read_only(values) for name, values in arrays.items()},
        )
        try:
            costs = np.asarray(function(candidates), dtype=float)
        except (Exception, SystemExit) as error:
            raise ComputationError(f"The cost term {reference} failed: {blame(error)}") from error
        if costs.shape != (len(plans),):
            raise _bad_answer(reference, len(plans), f"the shape {costs.shape}")
        if not np.isfinite(costs[flow.converged.all(axis=1)]).all():
            raise _bad_answer(reference, len(plans), "NaN or infinity")
        return costs

    return BlackBoxCharge(function=annual, detail=Detail.LOADING | Detail.UNBALANCE | Detail.BUSES)
