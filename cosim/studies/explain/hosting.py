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
"""Of the capacity: where the bisection ends."""
_SMALL_CAPACITY_DIVISOR = 10
"""A capacity below the first guess over this is found only as precisely as one of that size."""
_FIRST_GUESS_SHARE = 0.25
"""Of the feeder's load."""
_MOST_DOUBLINGS = 12
"""A bus that takes so many doublings of the first guess has no limit."""
_SETTLING_STEPS = 24
"""Live taps forget within this many steps where they started."""
_SCANNED = np.array([0.88, 0.92, 0.95, 0.98])
"""Shares of the answer that must fit too, on a feeder with controls."""


def hosting_capacity(
    recording: Recording, baseline: Recording, workers: int | None, progress: Progress
) -> list[HostingResult] | None:
    """How much further PV the feeder takes.

    Args:
        recording: The run with the new batteries, which may be scheduled anew to make room.
        baseline: The run without them.
        workers: The batch engine's threads, or None for the default.
        progress: Called before each bus.

    Returns:
        For each bus, its kW without and with the batteries. None unless the scenario asks for it.
    """
    case = recording.case
    settings = case.scenario.hosting_capacity
    if settings is None:
        return None
    profile = case.series[settings.profile] if isinstance(settings.profile, str) else settings.profile or 0.0
    buses = list(dict.fromkeys(settings.buses or (port.bus for port in recording.ports)))
    hosts = [_Host(baseline, free=0, workers=workers)]
    new_batteries = len(case.scenario.battery) - len(baseline.case.scenario.battery)
    if new_batteries:
        hosts.append(_Host(recording, free=new_batteries, workers=workers))
    rows = []
    for number, bus in enumerate(buses):
        progress("Finding the hosting capacity", number / len(buses))
        port = case.network.port(bus, settings.phases)
        found = [host.capacity(port, np.broadcast_to(profile, len(case.timeline))) for host in hosts]
        before = found[0]
        after = found[-1]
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
        case = self._problem.case
        too_much: list[Outcome] = []

        def fits(kw: float) -> bool:
            outcome = self._best_outcome(Injections.single([port], kw * profile[None]))
            if self._problem.score(outcome).violation > 0:
                too_much.append(outcome)
                return False
            return True

        guess_kw = _FIRST_GUESS_SHARE * max(case.network.load_kw, 1.0)
        kw = _largest(fits, guess_kw, scan=bool(case.network.controls) and not self._assets)
        if kw is None:
            return _Capacity(kw=None, limited_by=None, time=None)
        just_beyond = too_much[-1]
        flow = just_beyond.flow
        limits = self._problem.limits
        if not flow.converged.all():
            return _Capacity(kw, "converged", case.timeline.label(int(flow.converged[0].argmin())))
        number, step = divmod(int(limits.excess(flow)[:, 0].argmax()), len(case.timeline))
        limit = limits.limits[number]
        where = self._element(just_beyond, limit, step)
        return _Capacity(kw, limited_by=limit.figure, time=case.timeline.label(step), where=where)

    def _element(self, outcome: Outcome, limit: Limit, step: int) -> str | None:
        """The one that is furthest beyond its bound at that step."""
        if limit.watch is None or limit.checks is None:
            return None
        engine = self._problem.evaluator.engine
        steps = np.arange(max(step - _SETTLING_STEPS, 0), step + 1)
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
    low = 0.0
    high = guess
    for _ in range(_MOST_DOUBLINGS):
        if not fits(high):
            break
        low = high
        high *= 2
    else:
        return None
    while True:
        while high - low > _PRECISION * max(high, guess / _SMALL_CAPACITY_DIVISOR):
            middle = (low + high) / 2
            if fits(middle):
                low = middle
            else:
                high = middle
        if not scan or not low:
            return low
        smaller = next((kw for kw in low * _SCANNED if not fits(kw)), None)
        if smaller is None:
            return low
        low = 0.0
        high = smaller
