"""The OpenDSS feeder as a mosaik simulator."""

from collections.abc import Callable, Generator, Mapping
from typing import Any, NamedTuple

from cosim.agents.agent import Agent, Inputs, latest
from cosim.agents.feeder_entities import MODELS, OWN_WORLD_MODELS, Bus, Grid, Line
from cosim.agents.feeds import Feeds, checked
from cosim.agents.live_feeder import LiveFeeder, Orders
from cosim.agents.recording import Recording
from cosim_adapters.arrays import Complexes
from cosim_adapters.network import Port


class FeederRun(NamedTuple):
    """What the simulator is given in cosim's own world."""

    recording: Recording
    lines: list[str]
    """That controllers measure."""
    stepped: Callable[[], None]
    """Called when a step has been recorded, and another begins."""
    outside_kva: dict[Port, Complexes]
    """By step, what other simulators feed in."""
    feeds: Feeds
    """They fill that in."""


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
        _run: FeederRun | None = None,
    ) -> Any:
        """Load `scenario`, compile its feeder, and declare the models."""
        meta = self._declare(scenario, time_resolution, OWN_WORLD_MODELS if _run else MODELS, hybrid=feedback)
        self._feeder = LiveFeeder(self._case, _run.recording, _run.lines) if _run else LiveFeeder(self._case)
        self._grid = Grid(self._feeder)
        self._run = _run
        self._orders = Orders()
        self._buses: list[Bus] = []
        return meta

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        if model == "Feeder":
            return "0", self._grid
        name = str(params.get("name"))
        if model == "Line":
            return name, Line(self._grid, self._case.network.grid.branch(name))
        phases = params.get("phases")
        bus = Bus(self._grid, name, phases)
        self._buses.append(bus)
        return ".".join([name, *map(str, phases or ())]), bus

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        """Take the inputs, and solve the power flow if a step starts at this time."""
        step = self._step_at(time)
        for eid, attrs in inputs.items():
            if "_orders" in attrs:
                self._orders = latest(attrs).get("_orders", self._orders)
            else:
                _hold(self._entity(eid), attrs, step)
        if time % self._ticks:
            return (step + 1) * self._ticks
        if step != self._feeder.step:
            self.finalize()
            if self._run:
                self._run.stepped()
        self._grid.read.clear()
        self._feeder.solve(step, self._with_other_simulators(step))
        return time + self._ticks

    def _with_other_simulators(self, step: int) -> Orders:
        """The orders, plus what other simulators feed in: now, or as it was taped in their one run."""
        if self._run:
            outside = [(port, kva[step]) for port, kva in self._run.outside_kva.items()]
        else:
            outside = [power for bus in self._buses for power in bus.powers()]
        if not outside:
            return self._orders
        powers_kva = dict(self._orders.powers_kva)
        for port, kva in outside:
            powers_kva[port] = powers_kva.get(port, 0j) + kva
        return self._orders._replace(powers_kva=powers_kva)

    def finalize(self) -> None:
        """Close the step that was solved last, unless its controllers never settled on it."""
        if self._feeder.is_solved and (not self._run or self._feeder.step < self._run.recording.steps_settled):
            self._feeder.finish_step()


class FedFeederSimulator(FeederSimulator):
    """In cosim's own world, where other simulators feed its buses."""

    def step(self, time: int, inputs: Inputs, max_advance: int) -> Generator[Any, Any, int]:  # type: ignore[override]
        assert self._run is not None
        yield from self._run.feeds.deliver(self._step_at(time))
        return super().step(time, inputs, max_advance)


class SeriesFeederSimulator(FeederSimulator):
    """In cosim's own world, where the `_orders` are a series of several steps."""

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int:
        for orders in latest(inputs["Feeder-0"])["_orders"]:
            self._orders = orders
            time = super().step(time, {}, max_advance)
        return time


def _hold(bus: Bus, attrs: Mapping[str, Mapping[str, Any]], step: int) -> None:
    """Keep each source's last value at the bus."""
    for attr, sources in attrs.items():
        for source, value in sources.items():
            if value is not None:
                bus.held[attr, source] = checked(value, source, attr, step)
