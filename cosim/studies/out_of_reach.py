"""Which of the violations that a search has missed are not worth a larger battery, and so are set aside."""

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import LOADING, Checks
from cosim.assessment.limits.reach import has_site_behind
from cosim.studies.study import Study
from cosim_adapters.arrays import Bools

_VALUES_AT_ONCE = 1_000_000


def out_of_reach(study: Study, closest: Recording) -> Bools:
    """By check: those that the `closest` plan misses, and that have no site behind them or no time to recharge."""
    strain = closest.judged.strain
    missed = np.zeros(len(strain.checks), bool)
    for goal in (limit for limit in study.limits if limit.is_goal and limit.watch):
        missed[goal.checks] = strain.broken[goal.checks]
    if not missed.any():
        return missed
    has_site = has_site_behind(strain.checks, [port for kind in study.means for port in kind.ports])
    return missed & (~has_site | _overloaded_on_average(study, strain.checks, missed))


def _overloaded_on_average(study: Study, checks: Checks, among: Bools) -> Bools:
    """A battery that ends as it began moves an element's load in time, and adds its own losses to the mean."""
    problem, spec = study.problem, study.spec
    currents, overloaded = np.flatnonzero(among & (checks.figure == LOADING)), np.zeros(len(checks))
    if spec.reactive or spec.snapshot or study.case.may_curtail or not len(currents):
        return overloaded > 0
    # Where power flows back to the source, losses lower the load.
    lost_share = 1 / (spec.cells.charge_efficiency * spec.cells.discharge_efficiency) - 1
    if any(load.kw < 0 for load in study.case.network.loads) or study.case.network.generators:
        lost_share = -lost_share
    size = max(_VALUES_AT_ONCE // len(checks), 1)
    with problem.smoothed() as smooth:
        for period in study.case.timeline.periods:
            steps, total = np.arange(period.start, period.stop), np.zeros(len(currents), complex)
            excess = np.zeros(len(currents))
            for first in range(0, len(steps), size):
                gauges = smooth.gauges(smooth.without_batteries.plans, steps[first : first + size])[0]
                phasors = gauges[:, checks.gauge[currents]]
                total += phasors.sum(axis=0)
                excess += np.maximum(np.abs(phasors) - checks.limit[currents], 0).sum(axis=0)
            overloaded[currents] += (np.abs(total) + lost_share * excess) / len(steps) > checks.limit[currents]
    return checks.worst_of_element(overloaded) > 0
