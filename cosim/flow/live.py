"""Follow the controls through time, for many candidates at once.

A step starts from the state that the step before it left, which leaves nothing for the kernel's lanes to share in
a single run. So a run is cut into stretches, each started from a guess. A stretch whose guess proves wrong is
followed again, only until it meets its earlier path. The result is that of one pass from the first step to the last.
"""

from collections.abc import Callable

import numpy as np

from cosim.flow.control_actions import Queue, act
from cosim.flow.control_tables import ControlTables
from cosim.flow.kernel import Cases
from cosim_adapters.arrays import Bools, Floats, Ints
from cosim_adapters.controls import MAX_CONTROL_ITERATIONS

_STRETCHES = 32
"""Over all candidates: enough to fill two blocks of the kernel's lanes."""
_SHORTEST_STRETCH = 12
"""In steps. A shorter one would seldom meet its earlier path before it ends."""


class LiveControls:
    """Runs regulators and capacitors through time.

    `solve` solves cases at their states, and returns which converged. `hours` is each step's time of day.
    """

    def __init__(self, tables: ControlTables, solve: Callable[[Cases], Bools], hours: Floats) -> None:
        self._tables = tables
        self._solve = solve
        self._hours = hours

    def run(self, candidates: int, guesses: Floats) -> tuple[Floats, Floats]:
        """By case: the state at rest, and the voltage that each regulator then holds.

        `guesses` [step, state] or [candidate, step, state] are of the state before each step. The first is known.
        """
        steps, width = guesses.shape[-2:]
        self._states = np.full((candidates * steps, width), np.nan)
        self._volts = np.empty((candidates * steps, len(self._tables.regulators)))
        count = max(min(_STRETCHES // candidates, steps // _SHORTEST_STRETCH), 1)
        edges = np.linspace(0, steps, count + 1).astype(np.int64)
        first_of_candidate = steps * np.arange(candidates)[:, None]
        first = first_of_candidate + edges[:-1]
        stop = first_of_candidate + edges[1:]
        starts = np.broadcast_to(guesses[..., edges[:-1], :], (*first.shape, width)).copy()
        due = np.ones(first.shape, bool)
        while due.any():
            self._follow(first[due], stop[due], starts[due])
            ends = self._states[stop - 1]
            used = starts.copy()
            for stretch in range(1, count):
                # A control that ended where it began would probably do so from another start too.
                unmoved = ends[:, stretch - 1] == used[:, stretch - 1]
                starts[:, stretch] = np.where(unmoved, starts[:, stretch - 1], ends[:, stretch - 1])
            due = (starts != used).any(axis=2)
        return self._states, self._volts

    def _follow(self, cases: Ints, stops: Ints, states: Floats) -> None:
        """Follow each stretch from its case and its state, until its stop or until it meets its earlier path."""
        regulators = self._tables.regulators
        capacitors = self._tables.capacitors
        runs = np.arange(len(cases))
        rounds = np.zeros(len(cases), int)
        queue = Queue.empty(len(cases), len(regulators), len(capacitors))
        empty = Queue.empty(1, len(regulators), len(capacitors))
        while len(runs):
            probes = np.empty((len(runs), len(self._tables.probes)), np.complex128)
            regulated = np.empty((len(runs), len(regulators), 2))
            converged = self._solve(Cases(number=cases, states=states, probes=probes, regulated=regulated))
            rounds = rounds + 1

            moved = states.copy()
            hours = self._hours[cases % len(self._hours)]
            at_rest = act(regulators, capacitors, queue, runs, moved, probes, regulated, hours)
            done = at_rest | ~converged | (rounds == MAX_CONTROL_ITERATIONS)
            met = done & (self._states[cases] == states).all(axis=1)

            # Those that are done keep their state, and go on to the next step.
            self._states[cases[done]] = states[done]
            self._volts[cases[done]] = regulated[done, :, 0]
            for table, blank in zip(queue, empty, strict=True):
                table[runs[done]] = blank
            states = np.where(done[:, None], states, moved)
            cases = np.where(done, cases + 1, cases)
            rounds[done] = 0
            going = ~met & (cases < stops)
            runs, cases, stops, states, rounds = (values[going] for values in (runs, cases, stops, states, rounds))
