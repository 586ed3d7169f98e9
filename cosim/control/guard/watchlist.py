"""The readings that the guard watches, and how much each asset can do about them."""

from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import LOADING, checks_of
from cosim.assessment.limits.rules import Limit, binding, import_limits, to_be_met, upgrade_limit
from cosim.scenario.case import Case
from cosim_adapters.arrays import Bools, Complexes, Floats, Ints
from cosim_adapters.network import Network, Port
from cosim_adapters.results import FlowResult
from cosim_adapters.sensitivity import Sensitivity, gauge_weights

VOLTAGE, CURRENT, IMPORT_KW, IMPORT_KVAR = range(4)


class Watchlist(NamedTuple):
    """An entry for each side of each gauge that has a limit. An element's entries are consecutive."""

    gauge: Ints
    kind: Ints
    limit: Floats
    per_unit: Floats
    """From a reading beyond its limit to an excess. It is negative for a lower limit."""
    is_goal: Bools
    """Whether the limit is to be met, even where the feeder breaks it by itself."""
    element: Ints
    until: Ints
    """The limit applies before this step."""

    def excess(self, flow: FlowResult, steps: Ints) -> Floats:
        """[candidate, step, entry], of flows with their gauges at these `steps`. It is −inf where nothing applies."""
        readings = np.abs(flow.get("gauges")[..., self.gauge])
        readings[..., self.kind == IMPORT_KW] = flow.import_kw[..., None]
        readings[..., self.kind == IMPORT_KVAR] = flow.import_kvar[..., None]
        applies = flow.converged[..., None] & (steps[:, None] < self.until)
        with np.errstate(invalid="ignore"):  # cases that diverged
            return np.where(applies, (readings - self.limit) * self.per_unit, -np.inf)


def watchlist_of(case: Case) -> Watchlist:
    """The scenario's own limits. None of it depends on what the run does."""
    checks = checks_of(case)
    steps = len(case.timeline)
    mode = case.scenario.plan.limits
    bound = np.flatnonzero(binding(case, checks))
    of_elements = Watchlist(
        gauge=checks.gauge[bound],
        kind=np.where(checks.figure[bound] == LOADING, CURRENT, VOLTAGE),
        limit=checks.limit[bound],
        per_unit=(checks.sign / checks.scale)[bound],
        is_goal=to_be_met(checks, mode)[bound],
        element=checks.element[bound],
        until=np.full(len(bound), steps),
    )
    others = [(limit, mode != "no_worse", steps) for limit in import_limits(case)]
    upgrade = upgrade_limit(case)
    if upgrade and not case.timeline.has_years:  # in service, until the upgrade is built and leaves the scenario
        others.append((upgrade, True, steps))
    elif upgrade and case.upgrade_year:
        years_before = case.timeline.by_period(lambda period: period.year or 0) < case.upgrade_year
        others.append((upgrade, True, int(years_before.sum())))
    parts = [_entries(case.network, *other, element=len(checks) + number) for number, other in enumerate(others)]
    return Watchlist._make(np.concatenate(column) for column in zip(of_elements, *parts, strict=True))


def _entries(network: Network, limit: Limit, is_goal: bool, until: int, element: int) -> Watchlist:
    """Of a limit on the import, or on the upgrade's element."""
    kind = {"import_kw": IMPORT_KW, "import_kvar": IMPORT_KVAR}.get(limit.figure, CURRENT)
    gauges = np.zeros(1, np.int64)
    if kind == CURRENT:
        gauges = len(network.phase_nodes) + np.arange(*network.grid.rated_starts[-2:])
    count = len(gauges)
    return Watchlist(
        gauge=gauges,
        kind=np.full(count, kind),
        limit=np.full(count, limit.bound, float),
        per_unit=np.full(count, limit.sign / limit.scale),
        is_goal=np.full(count, is_goal),
        element=np.full(count, element),
        until=np.full(count, until),
    )


def levers(watchlist: Watchlist, network: Network, ports: list[Port]) -> Complexes:
    """[port, entry]: the excess that a kW (real part) and a kvar (imaginary part) can remove, on the unloaded feeder.

    A current has none from a port that is not behind its element.
    """
    weights = gauge_weights(network, watchlist.gauge)
    changes = Sensitivity(network.grid, ports).phasors(weights).T
    along_voltage = changes * np.exp(-1j * np.angle(weights @ network.grid.no_load_volts))
    by_kind = {
        VOLTAGE: np.abs(along_voltage.real) + 1j * np.abs(along_voltage.imag),
        CURRENT: np.abs(changes) * (1 + 1j),
        IMPORT_KW: np.full(changes.shape, 1.0),
        IMPORT_KVAR: np.full(changes.shape, 1j),
    }
    per_reading = np.select([watchlist.kind == kind for kind in by_kind], list(by_kind.values()))
    return per_reading * np.abs(watchlist.per_unit)
