"""The feeder while the offers of grid services are called in full. A call is too sudden for taps to follow."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.assessment.limits.checks import TOLERANCE
from cosim.flow.batch import BatchEngine
from cosim.problem.problem import Problem
from cosim.storage.design import Design, SitedBattery
from cosim.storage.offers import CALLS, when_called
from cosim_adapters.arrays import Bools, Floats

_HALVINGS = 10
"""They find an offer to a thousandth."""


class Call(NamedTuple):
    """All offers in one direction."""

    direction: int
    """See `CALLS`."""
    problem: Problem
    """With the installed batteries called, and the taps where the design's schedules leave them."""
    design: Design


def calls_on(problem: Problem, design: Design) -> list[Call]:
    """Upwards, and downwards."""
    services = problem.case.scenario.service
    evaluator = problem.evaluator
    if problem.case.network.controls and isinstance(evaluator.engine, BatchEngine):
        live = evaluator.engine.live()
        evaluator = replace(evaluator, engine=live.held_at(live.reference(problem.with_installed(design).injections)))
    return [
        Call(
            direction,
            replace(problem, evaluator=evaluator.with_installed(when_called(evaluator.installed, services, direction))),
            Design.of(when_called(problem.batch(design), services, direction)),
        )
        for direction in CALLS
    ]


def _excess(problem: Problem, design: Design) -> Floats:
    """[limit, step]. It is infinite without a solution."""
    flow = problem.outcome(design).flow
    with np.errstate(invalid="ignore"):  # cases that diverged
        return np.where(flow.converged[0], problem.limits.excess(flow)[:, 0], np.inf)


def beyond_limits(problem: Problem, design: Design, like: Design) -> Bools:
    """[call, step]: whether each of `CALLS` takes a design further beyond a limit than another is, uncalled."""
    allowed = np.maximum(_excess(problem, like), 0) + TOLERANCE
    return np.array([(_excess(call.problem, call.design) > allowed).any(axis=0) for call in calls_on(problem, design)])


def carried(problem: Problem, design: Design) -> Design:
    """With each step's offers cut back to what the feeder carries. The mean powers stay."""
    if not len(problem.limits) or all(battery.offers_kw is None for battery in design.batteries):
        return design
    is_broken = beyond_limits(problem, design, design)
    if not is_broken.any():
        return design
    call_of_service = [int(not service.is_up) for service in problem.case.scenario.service]

    def with_shares(shares: Floats) -> Design:
        return design.with_batteries(_cut_back(battery, shares[call_of_service]) for battery in design.batteries)

    holds, fails = np.where(is_broken, 0.0, 1.0), np.ones(is_broken.shape)
    for _ in range(_HALVINGS):
        middle = (holds + fails) / 2
        is_broken = beyond_limits(problem, with_shares(middle), design)
        holds, fails = np.where(is_broken, holds, middle), np.where(is_broken, middle, fails)
    return with_shares(holds)


def _cut_back(battery: SitedBattery, shares: Floats) -> SitedBattery:
    return battery if battery.offers_kw is None else replace(battery, offers_kw=battery.offers_kw * shares)
