"""The figures that describe a run."""

import numpy as np

from cosim.assessment.outcome import Outcome
from cosim_adapters.arrays import Floats


def metrics(outcome: Outcome) -> dict[str, Floats]:
    """By candidate. Energies are totals over the run. A figure whose detail was not computed is left out."""
    flow, hours = outcome.flow, outcome.case.timeline.step_hours
    figures = {
        "loss_kwh": hours * flow.loss_kw.sum(axis=1),
        "peak_import_kw": flow.import_kw.max(axis=1),
        "v_min_pu": flow.v_min_pu.min(axis=1),
        "v_max_pu": flow.v_max_pu.max(axis=1),
        "import_kwh": hours * np.maximum(flow.import_kw, 0).sum(axis=1),
        "export_kwh": hours * np.maximum(-flow.import_kw, 0).sum(axis=1),
        "loss_kvarh": hours * flow.loss_kvar.sum(axis=1),
    }
    # Pompern et al. 2023, eq. 46
    figures["loss_kvah"] = np.hypot(figures["loss_kwh"], figures["loss_kvarh"])
    if flow.bus_voltage_pu is not None:
        # Pompern et al. 2023, eq. 45: each bus counts with its worst step.
        low, high = flow.bus_voltage_pu.min(axis=1), flow.bus_voltage_pu.max(axis=1)
        figures["vdi_pct"] = 100 * np.maximum(1 - low, high - 1).sum(axis=1)
    if flow.loading_max_pct is not None:
        figures["loading_max_pct"] = flow.loading_max_pct.max(axis=1)
    if flow.unbalance_pct is not None:
        figures["unbalance_max_pct"] = flow.unbalance_pct.max(axis=1)
    return figures


def cycles_per_year(outcome: Outcome) -> Floats:
    """[candidate, battery]: trips through the SoC window and back (Pompern et al. 2023, eq. 8)."""
    plans, timeline = outcome.plans, outcome.case.timeline
    cycles = np.zeros_like(plans.kwh)
    for k, cells in enumerate(plans.cells):
        moved = np.abs(cells.end_kwh(0.0, plans.p_kw[:, k])) @ timeline.annual_hours / timeline.step_hours
        np.divide(moved, 2 * cells.window * plans.kwh[:, k], out=cycles[:, k], where=plans.kwh[:, k] > 0)
    return cycles
