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
_SHORTEST_STRETCH = 12


class LiveControls:
    """Runs regulators and capacitors through time.

    `solve` solves cases at their states, and returns which converged. `hours` is each step's time of day.
    """

    def __init__(self, tables: ControlTables, solve: Callable[[Cases], Bools], hours: Floats) -> None:
        self._tables, self._solve, self._hours = tables, solve, hours

    def run(self, candidates: int, guesses: Floats) -> tuple[Floats, Floats]:
        """By case: the state at rest, and the voltage that each regulator then holds.

        `guesses` [step, state] or [candidate, step, state] are of the state before each step. The first is known.
        """
        steps, width = guesses.shape[-2:]
        self._states = np.full((candidates * steps, width), np.nan)
        self._volts = np.empty((candidates * steps, len(self._tables.regulators)))
        count = max(min(_STRETCHES // candidates, steps // _SHORTEST_STRETCH), 1)
        edges = np.linspace(0, steps, count + 1).astype(np.int64)
        first, stop = (steps * np.arange(candidates)[:, None] + edge for edge in (edges[:-1], edges[1:]))
        starts = np.broadcast_to(guesses[..., edges[:-1], :], (*first.shape, width)).copy()
        due = np.ones(first.shape, bool)
        while due.any():
            self._follow(first[due], stop[due], starts[due])
            ends, used = self._states[stop - 1], starts.copy()
            for stretch in range(1, count):
                # A control that ended where it began would probably do so from another start too.
                unmoved = ends[:, stretch - 1] == used[:, stretch - 1]
                starts[:, stretch] = np.where(unmoved, starts[:, stretch - 1], ends[:, stretch - 1])
            due = (starts != used).any(axis=2)
        return self._states, self._volts

    def _follow(self, cases: Ints, stops: Ints, states: Floats) -> None:
        regulators, capacitors = self._tables.regulators, self._tables.capacitors
        runs, rounds = np.arange(len(cases)), np.zeros(len(cases), int)
        queue, empty = (Queue.empty(count, len(regulators), len(capacitors)) for count in (len(cases), 1))
        while len(runs):
            probes = np.empty((len(runs), len(self._tables.probes)), np.complex128)
            regulated = np.empty((len(runs), len(regulators), 2))
            converged, moved = self._solve(Cases(cases, states, probes, regulated)), states.copy()
            hours, rounds = self._hours[cases % len(self._hours)], rounds + 1
            done = act(regulators, capacitors, queue, runs, moved, probes, regulated, hours)
            done |= ~converged | (rounds == MAX_CONTROL_ITERATIONS)
            met = done & (self._states[cases] == states).all(axis=1)
            self._states[cases[done]], self._volts[cases[done]] = states[done], regulated[done, :, 0]
            for table, blank in zip(queue, empty, strict=True):
                table[runs[done]] = blank
            states, cases, rounds = np.where(done[:, None], states, moved), cases + done, rounds * ~done
            going = ~met & (cases < stops)
            runs, cases, stops, states, rounds = (values[going] for values in (runs, cases, stops, states, rounds))
