"""The OpenDSS feeder as a mosaik simulator."""

from collections.abc import Callable
from math import isfinite
from numbers import Real
from typing import Any

from cosim.agents.agent import Agent, Inputs
from cosim.agents.feeder_entities import MODELS, Bus, Grid, Line
from cosim_adapters.errors import ComputationError, FlowError
from cosim_adapters.history import History
from cosim_adapters.network import Port
from cosim_adapters.opendss.feeder import Feeder
from cosim_adapters.readings import Reading

# Taps should answer to the set-points that stand, not to the tries that led there, so a new try within a step
# puts them back. After this many they stay: their dead band then ends a cycle between a tap and a controller.
_FRESH_STARTS = 8


class FeederSimulator(Agent):
    """Solves a scenario's feeder, with its loads, PV, wind, EVs and outages, at the start of every step.

    With `feedback` it is hybrid, and solves again for each new input at that time; without, it is time-based.
    An input between two steps counts from the next.
    """

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        scenario: Any = None,
        feedback: bool = True,
        _history: History | None = None,
    ) -> Any:
        self._step = -1
        meta = self._declare(scenario, time_resolution, MODELS, hybrid=feedback)
        self._feeder = Feeder(self._case.model, self._case.demand)
        self._grid, self._history = Grid(self._feeder), _history
        self._buses: list[Bus] = []
        return meta

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        if model == "Feeder":
            return "0", self._grid
        name = str(params.get("name"))
        if model == "Line":
            return name, Line(self._grid, self._case.network.grid.branch(name))
        self._buses.append(Bus(self._grid, name, params.get("phases")))
        return ".".join(map(str, [name, *(params.get("phases") or ())])), self._buses[-1]

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        feeder, case, step = self._feeder, self._case, self._step_at(time)
        self._hold(inputs, step)
        if time % self._ticks:
            return (step + 1) * self._ticks
        if step != self._step:
            self.finalize()
            self._solves = 0
            if case.interruptions:
                feeder.open_lines(*case.interruptions.get(step, (frozenset(), [])))
        else:
            feeder.take_back(controls_too=self._solves < _FRESH_STARTS)
        self._step, self._solves = -1, self._solves + 1
        powers: dict[Port, complex] = {}
        for bus in self._buses:
            for port, kva in bus.powers():
                powers[port] = powers.get(port, 0j) + kva
        feeder.inject(powers)
        self._grid.read.clear()
        failure = feeder.solve(step).failure or feeder.shortfall()
        if failure and feeder.has_switched and self._buses:  # perhaps only a try, which has cut its own battery off
            failure = feeder.solve_unprotected(step).failure or feeder.shortfall()
        if failure:
            raise FlowError(
                f"{case.label}: at {case.timeline.label(step)} (step {step + 1}), {failure}. "
                "The feeder probably cannot carry this much power: check the loads, profiles and battery sizes."
            )
        self._step = step
        return time + self._ticks

    def _hold(self, inputs: Inputs, step: int) -> None:
        for eid, attrs in inputs.items():
            held = self._entity(eid).held
            for attr, sources in attrs.items():
                for source, value in sources.items():
                    if value is None:
                        continue
                    if not isinstance(value, float | Real) or not isfinite(value):
                        raise ComputationError(
                            f"{source} sent {attr} = {value!r} in step {step + 1}: it must be a number."
                        )
                    held[attr, source] = float(value)

    def _run_alone(self, take: Callable[[Reading], None]) -> None:
        """With nothing connected there is nothing for mosaik to schedule, and that would take most of the time."""
        for step in range(self._steps):
            self.step(step * self._ticks, {}, 0)
            take(self._grid.reading())
        self.finalize()

    def finalize(self) -> None:
        """Close the step that was solved last."""
        if self._step >= 0:
            if self._history is not None:
                self._feeder.record(self._history)
            self._feeder.finish_step()
        self._step = -1
