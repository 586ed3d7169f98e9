"""The figures that describe a run."""

from collections.abc import Mapping

import numpy as np

from cosim.assessment.outcome import Outcome
from cosim.assessment.reliability.model import reliability_of
from cosim.scenario.costs.feeder import Outage
from cosim_adapters.arrays import Floats


def metrics(outcome: Outcome) -> dict[str, Floats]:
    """The figures of each candidate, less those whose detail was not computed.

    Energies and counts are totals over the whole run, so a typical day counts for each day that it stands for.
    """
    flow = outcome.flow
    timeline = outcome.case.timeline
    hours = timeline.run_hours
    days = [day.start for day in timeline.days]
    swings = np.maximum.reduceat(flow.import_kw, days, axis=1) - np.minimum.reduceat(flow.import_kw, days, axis=1)
    figures = {
        "loss_kwh": flow.loss_kw @ hours,
        "peak_import_kw": flow.import_kw.max(axis=1),
        "v_min_pu": flow.v_min_pu.min(axis=1),
        "v_max_pu": flow.v_max_pu.max(axis=1),
        "import_kwh": np.maximum(flow.import_kw, 0) @ hours,
        "export_kwh": np.maximum(-flow.import_kw, 0) @ hours,
        "loss_kvarh": flow.loss_kvar @ hours,
        # Pompern et al. 2023, eq. 46
        "loss_kvah": np.hypot(flow.loss_kw @ hours, flow.loss_kvar @ hours),
        # Wong et al. 2019, eq. 10; Zhang et al. 2023, eqs. 14 and 42
        "mean_loss_kw": timeline.mean(flow.loss_kw),
        "mean_loss_kva": timeline.mean(np.hypot(flow.loss_kw, flow.loss_kvar)),
        "mean_vdi_pct": 100 * timeline.mean(flow.voltage_deviation_pu),
        # Zhang and Wang 2022, table 4
        "annual_loss_mwh": flow.loss_kw @ timeline.annual_hours / 1000,
        "peak_valley_kw": swings.max(axis=1),
        "import_fluctuation_kw": timeline.mean(np.abs(flow.import_kw - timeline.day_mean(flow.import_kw))),
    }
    if flow.meter_kw is not None:
        figures["peak_meter_kw"] = flow.meter_kw.max(axis=1)
    if flow.bus_voltage_pu is not None:
        figures |= _bus_metrics(outcome, flow.bus_voltage_pu)
    if flow.loading_max_pct is not None:
        figures["loading_max_pct"] = flow.loading_max_pct.max(axis=1)
        figures["lli_pct"] = timeline.mean(flow.get("loading_sum_pct"))  # Zhang et al. 2023, table 2
    if flow.unbalance_pct is not None:
        figures["unbalance_max_pct"] = flow.unbalance_pct.max(axis=1)
    if flow.tap_operations is not None:
        controls = outcome.case.network.controls
        repeats = hours / timeline.step_hours
        if controls.taps:
            figures["tap_operations"] = flow.tap_operations @ repeats
        if controls.capacitor_steps:
            figures["capacitor_operations"] = flow.get("capacitor_operations") @ repeats
    if flow.curtailed_kw is not None:
        figures["curtailed_kwh"] = flow.curtailed_kw.sum(axis=2) @ hours
    model = reliability_of(outcome.case)
    if model:
        figures |= model.indices(outcome.plans)
        prices = [cost.per_kwh for cost in outcome.case.scenario.costs.values() if isinstance(cost, Outage)]
        if prices:
            figures["toc"] = prices[0] * figures["eens_kwh"] + figures["eic"]
    return figures


def _bus_metrics(outcome: Outcome, voltages: Floats) -> dict[str, Floats]:
    network = outcome.case.network
    timeline = outcome.case.timeline
    load_kw = dict.fromkeys(network.bus_phases, 0.0)
    for load in network.loads:
        if load.kw > 0 and load.port.bus in load_kw:
            load_kw[load.port.bus] += load.kw
    weights = np.array(list(load_kw.values())) / (sum(load_kw.values()) or 1.0)
    from_daily_mean = [
        np.abs(voltages[:, day] - voltages[:, day].mean(axis=1, keepdims=True)).mean(axis=2) for day in timeline.days
    ]
    return {
        # Pompern et al. 2023, eq. 45: each bus counts with its worst step.
        "vdi_pct": 100 * np.maximum(1 - voltages.min(axis=1), voltages.max(axis=1) - 1).sum(axis=1),
        # Zhang et al. 2023, eqs. 43 and 44, with every bus of equal importance
        "voltage_profile_pu": timeline.mean(voltages @ weights),
        # Zhang and Wang 2022, table 4
        "voltage_fluctuation_pu": timeline.mean(np.concatenate(from_daily_mean, axis=1)),
    }


def ratios(after: Mapping[str, float], before: Mapping[str, float]) -> dict[str, float]:
    """Some `metrics` with the batteries over those without them (Zhang et al. 2023, eqs. 45 to 51).

    The apparent losses are the feeder's totals, as in their tables. A figure that was 0 or unknown is left out.
    """
    figures = {
        "vpii": "voltage_profile_pu",
        "lli": "lli_pct",
        "active_loss": "loss_kwh",
        "reactive_loss": "loss_kvarh",
        "apparent_loss": "mean_loss_kva",
        "tocri": "toc",
    }
    return {name: after[key] / before[key] for name, key in figures.items() if before.get(key) and key in after}


def cycles_per_year(outcome: Outcome) -> Floats:
    """[candidate, battery]: trips through the SoC window and back (Pompern et al. 2023, eq. 8)."""
    plans = outcome.plans
    timeline = outcome.case.timeline
    cycles = np.zeros_like(plans.kwh)
    for battery, cells in enumerate(plans.cells):
        kwh = plans.kwh[:, battery]
        moved_kwh = np.abs(cells.end_kwh(0.0, plans.p_kw[:, battery])) @ timeline.annual_hours / timeline.step_hours
        np.divide(moved_kwh, 2 * cells.window * kwh, out=cycles[:, battery], where=kwh > 0)
    return cycles
