"""Hosting capacity: how much further PV a bus takes within the feeder's limits, at every step of the run."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.agents.recording import Recording
from cosim.assessment.limits.checks import checks_of
from cosim.assessment.limits.rules import Limit, Limits
from cosim.assessment.outcome import Outcome
from cosim.planning.planner import best_at
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.evaluator import Evaluator
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress
from cosim.problem.screening import screening_engine
from cosim.runs.feeder import HostingResult
from cosim_adapters.arrays import Floats
from cosim_adapters.network import Port
from cosim_adapters.results import Detail, Injections

_PRECISION = 0.005
_MOST_DOUBLINGS = 12
_SETTLING_STEPS = 24
"""Live taps forget within this many steps where they started."""
_SCANNED = np.array([0.88, 0.92, 0.95, 0.98])


def hosting_capacity(
    recording: Recording, baseline: Recording, workers: int | None, progress: Progress
) -> list[HostingResult] | None:
    """How much further PV the feeder takes.

    For each bus, without and with the batteries. None unless the scenario asks for it.
    """
    case, new = recording.case, len(recording.case.scenario.battery) - len(baseline.case.scenario.battery)
    if (settings := case.scenario.hosting_capacity) is None:
        return None
    profile = case.series[settings.profile] if isinstance(settings.profile, str) else settings.profile or 0.0
    buses = list(dict.fromkeys(settings.buses or (port.bus for port in recording.ports)))
    hosts = [_Host(baseline, 0, workers), *([_Host(recording, new, workers)] if new else [])]
    rows = []
    for number, bus in enumerate(buses):
        progress("Finding the hosting capacity", number / len(buses))
        port = case.network.port(bus, settings.phases)
        found = [host.capacity(port, np.broadcast_to(profile, len(case.timeline))) for host in hosts]
        before, after = found[0], found[-1]
        rows.append(
            HostingResult(
                bus=port.bus,
                **after._asdict(),
                baseline_kw=before.kw,
                baseline_limited_by=before.limited_by,
                baseline_time=before.time,
                baseline_where=before.where,
            )
        )
    return rows


class _Capacity(NamedTuple):
    kw: float | None
    limited_by: str | None
    time: str | None
    where: str | None = None


class _Host:
    """A run, whose last `free` batteries may be scheduled anew. No element may get worse beyond its limit."""

    def __init__(self, recording: Recording, free: int, workers: int | None) -> None:
        case = recording.case.without_outages()
        design = recording.outcome.design
        held = len(design.batteries) - free
        installed = design.with_batteries(design.batteries[:held]).alone()
        engine, _ = screening_engine(recording.case, recording.history, workers)
        self._design = design.with_batteries(design.batteries[held:])
        self._problem = Problem(
            case=case,
            limits=Limits.no_worse(case, recording.judged.strain, recording.outcome.flow),
            ports=self._design.ports,
            evaluator=Evaluator(engine, replace(installed, background=recording.outcome.plans.background)),
        )
        self._assets = [
            BatteryAsset(
                cells=battery.cells,
                kw=(battery.kw, battery.kw),
                kwh=(battery.kwh, battery.kwh),
                kva=(max(battery.kva, battery.kw),) * 2,
                reactive=bool(battery.q_kvar.any()),
            )
            for battery in self._design.batteries
        ]

    def capacity(self, port: Port, profile: Floats) -> _Capacity:
        """The kW, with the figure that stops more and when it does. Null where no limit is ever reached."""
        case, closest = self._problem.case, list[Outcome]()

        def fits(kw: float) -> bool:
            outcome = self._best_outcome(Injections.single([port], kw * profile[None]))
            closest.extend([outcome] if (broken := self._problem.score(outcome).violation > 0) else [])
            return not broken

        kw = _largest(fits, max(case.network.load_kw, 1.0) / 4, scan=bool(case.network.controls) and not self._assets)
        if kw is None:
            return _Capacity(None, None, None)
        flow, limits = closest[-1].flow, self._problem.limits
        if not flow.converged.all():
            return _Capacity(kw, "converged", case.timeline.label(int(flow.converged[0].argmin())))
        number, step = divmod(int(limits.excess(flow)[:, 0].argmax()), len(case.timeline))
        limit = limits.limits[number]
        return _Capacity(kw, limit.figure, case.timeline.label(step), self._element(closest[-1], limit, step))

    def _element(self, outcome: Outcome, limit: Limit, step: int) -> str | None:
        """The one that is furthest beyond its bound at that step."""
        if limit.watch is None or limit.checks is None:
            return None
        engine, steps = self._problem.evaluator.engine, np.arange(max(step - _SETTLING_STEPS, 0), step + 1)
        flow = engine.window(steps).solve(outcome.plans.injections.at(steps), Detail.GAUGES)
        excess = limit.sign * (np.abs(flow.get("gauges")[0, -1, limit.watch.gauges]) - limit.watch.bounds[0])
        return checks_of(outcome.case).name(limit.checks[excess.argmax()])

    def _best_outcome(self, pv: Injections) -> Outcome:
        evaluator = self._problem.evaluator
        installed = evaluator.installed
        background = pv.beside(installed.background) if installed.background else pv
        problem = replace(self._problem, evaluator=evaluator.with_installed(replace(installed, background=background)))
        outcome = problem.outcome(self._design)
        if not self._assets or not problem.score(outcome).violation:
            return outcome
        if not outcome.is_solved or not problem.without_batteries.is_solved:
            return outcome
        rescheduled = best_at(problem, self._assets, self._design)
        return problem.outcome(rescheduled.design) if rescheduled.has_design else outcome


def _largest(fits: Callable[[float], bool], guess: float, scan: bool) -> float | None:
    """By doubling from `guess`, and then by bisection.

    Where taps happen to rest lower, a size can fit although a smaller one does not. So with `scan`, sizes below the
    answer are tried too, until a run of them fits.
    """
    low, high = 0.0, guess
    for _ in range(_MOST_DOUBLINGS):
        if not fits(high):
            break
        low, high = high, 2 * high
    else:
        return None
    while True:
        while high - low > _PRECISION * max(high, guess / 10):
            middle = (low + high) / 2
            low, high = (middle, high) if fits(middle) else (low, middle)
        smaller = next((kw for kw in low * _SCANNED if not fits(kw)), None) if scan and low else None
        if smaller is None:
            return low
        low, high = 0.0, smaller
