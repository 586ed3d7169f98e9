"""A battery's own variables and limits in the linear programme."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.assessment.terms import OutageTerm
from cosim.search.linear import Programme
from cosim.search.problem import Problem, Unit
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats, Ints

_SIDES_PER_QUADRANT = 8


class Variables(NamedTuple):
    kw: Ints
    kwh: Ints
    charge: Ints
    discharge: Ints
    reactive: Ints
    start: Ints
    """Energy at the start of each step, counted from the bottom of the window, so that this limit is a bound."""


def add_battery(
    programme: Programme, problem: Problem, unit: Unit, token: float, either: Bools, signs: Floats
) -> Variables:
    """In the steps of `either`, a binary picks charging or discharging. `signs` pick where they are not 0."""
    cells, steps, periods = unit.cells, problem.steps, problem.case.timeline.periods
    prices = problem.objective.prices(cells)
    cap = np.inf if problem.power_caps_kw is None else problem.power_caps_kw
    kw = programme.variables((), *unit.kw, prices.per_kw + token)
    kwh = programme.variables((), *unit.kwh, prices.per_kwh + token)
    charge = programme.variables(
        steps, 0.0, np.where((signs > 0) | unit.snapshot, 0, cap), prices.charge + token / steps
    )
    discharge = programme.variables(steps, 0.0, np.where(signs < 0, 0, cap), prices.discharge + token / steps)
    end = programme.variables(steps, 0.0 if unit.soc_end is None else _lowest_reachable(unit, steps))
    # All periods start alike, so that typical days can follow each other in any order.
    first = programme.variables((), -np.inf)
    start = np.roll(end, 1)
    start[[period.start for period in periods]] = first
    last = end[[period.stop - 1 for period in periods]]

    leak = (1 - cells.retention) * cells.soc_min
    flows = ((-cells.stored_per_kw, charge), (cells.drawn_per_kw, discharge))
    programme.require(steps, 0, 0, (1.0, end), (-cells.retention, start), (leak, kwh), *flows)
    programme.require(steps, -np.inf, 0, (1.0, end), (-cells.window, kwh))
    programme.require(steps, 0 if unit.snapshot else -np.inf, 0, (1.0, charge), (1.0, discharge), (-1.0, kw))
    if unit.soc_start is not None:
        programme.require(1, 0, 0, (1.0, first), (cells.soc_min - unit.soc_start, kwh))
    if unit.soc_end is not None:
        programme.require(len(periods), 0, 0, (1.0, last), (cells.soc_min - unit.soc_end, kwh))
    elif not unit.snapshot:
        programme.require(len(periods), 0, 0, (1.0, last), (-1.0, first))
    if count := int(either.sum()):
        charging = programme.variables(count, 0, 1, integer=True)
        programme.require(count, -np.inf, 0, (1.0, charge[either]), (-unit.kw[1], charging))
        programme.require(count, -np.inf, unit.kw[1], (1.0, discharge[either]), (unit.kw[1], charging))
    if unit.hours:
        programme.require(1, 0, np.inf, (1.0, kwh), (-min(unit.hours), kw))
        programme.require(1, -np.inf, 0, (1.0, kwh), (-max(unit.hours), kw))
    most_kvar = cap if unit.reactive else 0.0
    reactive = programme.variables(steps, -most_kvar, most_kvar)
    if unit.reactive:
        # The kVA circle, as the polygon within it.
        size = programme.variables(steps, cost=token / steps)
        for sign in (1.0, -1.0):
            programme.require(steps, 0, np.inf, (1.0, size), (sign, reactive))
        half = np.pi / 4 / _SIDES_PER_QUADRANT
        for angle in half * np.arange(1, 2 * _SIDES_PER_QUADRANT, 2):
            powers = ((np.cos(angle), charge), (np.cos(angle), discharge), (np.sin(angle), size))
            programme.require(steps, -np.inf, 0, *powers, (-np.cos(half) * unit.kva_per_kw, kw))
    return Variables(kw, kwh, charge, discharge, reactive, start)


def _lowest_reachable(unit: Unit, steps: int) -> Floats:
    """Self-discharge can leave an installed battery below its window, from where it has to climb back."""
    cells, lowest = unit.cells, np.zeros(steps)
    energy = (unit.soc_start or 0.0) * unit.kwh[0]
    for step in range(steps):
        energy = cells.end_kwh(energy, -unit.kw[0])
        if energy >= cells.soc_min * unit.kwh[0]:
            break
        lowest[step] = energy - cells.soc_min * unit.kwh[0]
    return lowest


def add_backup(programme: Programme, problem: Problem, centre: Plans, batteries: Sequence[Variables]) -> None:
    """Credit the energy that the batteries would supply to their islands."""
    steps, together = problem.steps, centre.beside(problem.installed)
    for weight, term in problem.objective.of_form(OutageTerm):
        gives: dict[float, Ints] = {}
        for island in term.model.islands(together):
            if island.hours not in gives:
                most = np.minimum(together.deliverable_kwh[0], island.hours * together.kw[0, :, None])
                most[: len(batteries)] = np.inf  # the others are installed, and their dispatch is held
                gives[island.hours] = programme.variables(most.shape, 0.0, most)
                for give, battery, cells in zip(gives[island.hours], batteries, centre.cells, strict=False):
                    programme.require(steps, -np.inf, 0, (1.0, give), (-island.hours, battery.kw))
                    programme.require(steps, -np.inf, 0, (1.0, give), (-cells.discharge_efficiency, battery.start))
            worth = weight * island.per_year * (term.per_kwh + term.model.damage(island.hours) / island.hours)
            served = programme.variables(steps, 0.0, island.load_kwh, -worth)
            programme.require(steps, -np.inf, 0, (1.0, served), (-1.0, gives[island.hours][island.members].T))
