"""How far each element of one network is beyond what a plan may let it reach, at the steps of a sketch.

Elements go by their names, so that readings of different networks can be set side by side. A current counts in
amperes beyond its own rating, since an option may change that rating.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosim.assessment.limits.checks import LOADING, TOLERANCE, checks_of
from cosim.assessment.limits.rules import allowed_excess, binding, import_limits, to_be_met
from cosim.planning.wires.networks import Variant, YearRun
from cosim.planning.wires.sketch import Sketch
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.results import Detail

Name = tuple[int, str]
"""An element's figure and name."""
GRID_CONNECTION = LOADING + 1
"""The figure of the import's limits."""
_VALUES_AT_ONCE = 2_000_000
_VALUES_KEPT = 50_000
"""For each network. A thousand of them then take 400 MB at most."""


class Readings:
    """The checks of a network, followed by the limits at the grid connection. Arrays are by element."""

    def __init__(self, sketch: Sketch, variant: Variant, as_it_is: "Readings | None") -> None:
        """`as_it_is` are those of the feeder without options, unless these are."""
        self.variant = variant
        self.problem = sketch.problem(variant)
        self._sketch = sketch
        case = self.problem.case
        self._checks = checks = checks_of(case)
        self._imports = import_limits(case)
        self._starts = np.append(checks.element_starts, len(checks) + np.arange(len(self._imports)))
        self.names: list[Name] = [*checks.element_names]
        self.names += [(GRID_CONNECTION, f"{limit.figure} {limit.side}") for limit in self._imports]
        self.place_of = {name: place for place, name in enumerate(self.names)}
        self.figure = np.array([figure for figure, _ in self.names])
        self.size = np.ones(len(self.names))
        """What an excess is multiplied by to be the same in any network: a rating in amperes, or else 1."""
        first_ammeter = len(case.network.phase_nodes)
        for element in np.flatnonzero(self.figure == LOADING).tolist():
            self.size[element] = case.network.grid.ammeters[checks.gauge[self._starts[element]] - first_ammeter].amps

        mode = case.scenario.plan.limits
        at_the_grid = np.ones(len(self._imports), bool)
        self.is_goal: Bools = np.append(
            to_be_met(checks, mode)[checks.element_starts], at_the_grid & (mode != "no_worse")
        )
        """Whether it is to be within its limit. Any other need only be no worse than on the feeder as it is."""
        binds = binding(replace(case, timeline=case.timeline.run), checks)
        self._binds = np.append(binds[checks.element_starts], at_the_grid)
        no_worse = self._no_worse(as_it_is or self)
        self._allowed = np.where(self._binds, np.where(self.is_goal, 0.0, no_worse), np.inf)
        self.today = np.where(self.is_goal, no_worse, 0.0)
        """[year, element]: the excess beyond what is allowed that the feeder has as it is."""
        self._at_rest: Floats | None = None
        self.unseen = np.zeros(self._allowed.shape)
        """[year, element]: by how much its worst step of the whole run exceeds the sketch's, where that is known."""

    def _no_worse(self, as_it_is: "Readings") -> Floats:
        """[year, element]: the excess that each may have by what it reaches on the feeder as it is."""
        places = np.array([as_it_is.place_of.get(name, -1) for name in self.names])
        worst = np.array([worst_by_element(as_it_is.variant.run(year)) for year in self._sketch.years])
        return allowed_excess(np.where(places >= 0, worst[:, places], 0.0))

    def _by_check(self, plans: Plans, steps: Ints) -> Iterator[tuple[slice, Floats]]:
        """Some of the `steps` at a time, the excess [candidate, step, check]. It is NaN without a solution."""
        evaluator = self.problem.evaluator
        size = max(_VALUES_AT_ONCE // (len(plans) * len(self._checks)), 1)
        for first in range(0, len(steps), size):
            part = slice(first, first + size)
            together = plans.at(part).beside(evaluator.installed.at(steps[part]))
            flow = evaluator.solve_at(steps[part], together, Detail.GAUGES)
            with np.errstate(invalid="ignore", over="ignore"):  # cases that diverged
                excess = [self._checks.excess(np.abs(flow.get("gauges"))[..., self._checks.gauge])]
                excess += [limit.excess_of(flow.get(limit.figure))[..., None] for limit in self._imports]
            yield part, np.where(flow.converged[..., None], np.concatenate(excess, axis=2), np.nan)

    def beyond(self, steps: Ints, plans: Plans | None = None) -> Floats:
        """[step, element]: the excess beyond what is allowed, with one candidate on these `steps` or with none."""
        plans = plans or self.problem.batch(self.problem.idle().at(steps))
        parts = [np.maximum.reduceat(excess[0], self._starts, axis=1) for _, excess in self._by_check(plans, steps)]
        return np.vstack(parts) - self._allowed[self._sketch.year_of_step[steps]]

    def at_rest(self, steps: Ints) -> Floats:
        """`beyond`, with no candidate. A small network keeps it for every step."""
        if len(self._sketch) * len(self.names) > _VALUES_KEPT:
            return self.beyond(steps)
        if self._at_rest is None:
            self._at_rest = self.beyond(np.arange(len(self._sketch)))
        return self._at_rest[steps]

    def changes(self, plans: Plans, steps: Ints, places: Ints, elements: Ints) -> Floats:
        """[row, candidate]: how the worst phase of an element under the first candidate differs under each other.

        Args:
            plans: On the `steps`.
            steps: Of the sketch, each once.
            places: By row, its place among those steps.
            elements: By row.
        """
        stops = np.append(self._starts[1:], len(self._checks) + len(self._imports))
        phases = self._starts[elements, None] + np.arange((stops - self._starts).max())
        phases = np.minimum(phases, stops[elements, None] - 1)
        changes = np.zeros((len(places), len(plans) - 1))
        for part, excess in self._by_check(plans, steps):
            rows = np.flatnonzero((places >= part.start) & (places < part.stop))
            own_steps = places[rows] - part.start
            worst = phases[rows, excess[0, own_steps[:, None], phases[rows]].argmax(axis=1)]
            changes[rows] = (excess[1:, own_steps, worst] - excess[0, own_steps, worst]).T
        return changes

    def learn_whole_run(self, place: int) -> None:
        """Run one of the sketch's years over every step, and note what the sketch misses of the broken limits."""
        steps = np.flatnonzero(self._sketch.year_of_step == place)
        whole = worst_by_element(self.variant.run(self._sketch.years[place])) - self._allowed[place]
        broken = np.flatnonzero(whole > TOLERANCE)
        if len(broken):
            self.unseen[place, broken] = np.maximum(whole[broken] - self.beyond(steps)[:, broken].max(axis=0), 0)


def worst_by_element(run: YearRun) -> Floats:
    """The highest excess of each element in a year, in the order of `Readings`."""
    strain, flow, _ = run.judged
    at_the_grid = [limit.excess_of(flow.get(limit.figure)).max() for limit in import_limits(run.outcome.case)]
    return np.append(np.maximum.reduceat(strain.worst[0], strain.checks.element_starts), at_the_grid)
