"""Which of the violations that a search has missed are not worth a larger battery, and so are set aside."""

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import LOADING, Checks
from cosim.assessment.limits.reach import has_site_behind
from cosim.studies.setup.study import Study
from cosim_adapters.arrays import Bools


def out_of_reach(study: Study, closest: Recording) -> Bools:
    """By check: those that the `closest` plan misses, and that have no site behind them or no time to recharge."""
    strain = closest.judged.strain
    missed = np.zeros(len(strain.checks), bool)
    for limit in study.limits:
        if limit.is_goal and limit.watch:
            missed[limit.checks] = strain.broken[limit.checks]
    if not missed.any():
        return missed
    has_site = has_site_behind(strain.checks, [port for kind in study.means for port in kind.ports])
    return missed & (~has_site | _overloaded_on_average(study, strain.checks, missed))


def _overloaded_on_average(study: Study, checks: Checks, among: Bools) -> Bools:
    """A battery that ends as it began moves an element's load in time, and adds its own losses to the mean."""
    asset = study.asset
    network = study.case.network
    currents = np.flatnonzero(among & (checks.figure == LOADING))
    overloaded = np.zeros(len(checks), bool)
    if asset.reactive or asset.snapshot or study.case.may_curtail or not len(currents):
        return overloaded
    lost_share = 1 / (asset.cells.charge_efficiency * asset.cells.discharge_efficiency) - 1
    if any(load.kw < 0 for load in network.loads) or network.generators:
        lost_share = -lost_share  # where power flows back to the source, losses lower the load
    smooth = study.problem.smoothed()
    limit_pct = checks.limit[currents]
    for period in study.case.timeline.periods:
        total_pct = np.zeros(len(currents), complex)
        excess_pct = np.zeros(len(currents))
        for _, (gauges,) in smooth.gauges(smooth.without_batteries.plans, np.arange(period.start, period.stop)):
            phasors = gauges[:, checks.gauge[currents]]
            total_pct += phasors.sum(axis=0)
            excess_pct += np.maximum(np.abs(phasors) - limit_pct, 0).sum(axis=0)
        overloaded[currents] |= (np.abs(total_pct) + lost_share * excess_pct) / len(period) > limit_pct
    return checks.worst_of_element(overloaded.astype(float)) > 0
