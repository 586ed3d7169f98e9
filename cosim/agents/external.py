"""Attach the simulators and connections that a scenario lists."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from cosim.agents.feeder_entities import INJECTIONS, ports_by_phase
from cosim.agents.feeds import VALUE, Feed, Feeds, no_power
from cosim.agents.wiring import End, Link
from cosim.scenario.case import Case, Tape
from cosim.scenario.plugins.loading import blame, load_plugin
from cosim_adapters.arrays import Complexes
from cosim_adapters.errors import CosimError, InputError, suggest

SET_POINTS = {"P_schedule[MW]": 1000, "Q_schedule[MVar]": 1000j}
"""A battery's inputs, and the kVA that one unit of each asks for."""


class OwnEntities:
    """Creates each entity of the feeder's and the controller's simulator on first use."""

    def __init__(self, feeder: Any) -> None:
        self._feeder = feeder
        self.controller: Any = None
        self._made: dict[tuple[str, str], Any] = {}

    async def get(self, model: str, name: str = "") -> Any:
        if (model, name) not in self._made:
            create = getattr(self.controller if model == "Battery" else self._feeder, model)
            self._made[model, name] = await (create(name=name) if name else create())
        return self._made[model, name]


def starters(case: Case) -> dict[str, Any]:
    """The entries of mosaik's SimConfig for the scenario's own simulators."""
    found: dict[str, Any] = {name: {"python": f"cosim.agents.feeds:{name}"} for name in ("Averager", "Adder")}
    for name, simulator in case.scenario.simulators.items():
        if simulator.python:
            module = load_plugin(simulator.python).__module__
            class_name = simulator.python.rpartition(":")[2]
            found[f"external {name}"] = {"python": f"{module}:{class_name}"}
        else:
            found[f"external {name}"] = {"connect": simulator.connect}
    return found


@contextmanager
def _naming(link: Link) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        reason = error if isinstance(error, CosimError) else " ".join(str(error).split())
        raise InputError(f"{link.place}: {reason}") from error


@dataclass
class Outside:
    """The other simulators of one run. What they send goes onto its `tape`, from which our simulators take it."""

    case: Case
    tape: Tape
    ticks: int
    """Of mosaik's time in a step."""
    to_buses: Feeds = field(default_factory=Feeds)
    to_batteries: Feeds = field(default_factory=Feeds)

    async def attach(self, world: Any, own: OwnEntities, links: list[Link], simulators: list[str]) -> None:
        """Start the simulators, and make the connections."""
        entities: dict[tuple[str, str], Any] = {}
        for name in simulators:
            entities |= await self._start(world, name, is_sender=any(link.source.owner == name for link in links))

        async def entity(end: End) -> Any:
            return await own.get(end.owner.title(), end.entity) if end.is_ours else entities[end.owner, end.entity]

        by_sender: dict[str, list[Link]] = defaultdict(list)
        by_input: dict[tuple[str, str, End], list[Link]] = defaultdict(list)
        sources = {}
        for link in links:
            with _naming(link):
                sources[link.source] = await entity(link.source)
            if link.target.is_ours:
                by_sender[link.source.agent].append(link)
            else:
                by_input[link.source.owner, link.source.entity, link.target].append(link)
        for group in by_sender.values():
            averager = await world.start("Averager", feeds=list(map(self._feed, group)), ticks=self.ticks)
            for link, inlet in zip(group, await averager.Input.create(len(group)), strict=True):
                with _naming(link):
                    world.connect(sources[link.source], inlet, (link.source.attr, VALUE))
        for (*_, target), group in by_input.items():
            inputs = [(await entity(target), target.attr)]
            if len(group) > 1:
                inlets = await (await world.start("Adder")).Input.create(len(group))
                with _naming(group[0]):
                    world.connect(inlets[0], inputs[0][0], ("sum", target.attr))
                inputs = [(inlet, VALUE) for inlet in inlets]
            for link, (receiver, attr) in zip(group, inputs, strict=True):
                with _naming(link):
                    world.connect(sources[link.source], receiver, (link.source.attr, attr), **self._options(link))

    async def _start(self, world: Any, name: str, is_sender: bool) -> dict[tuple[str, str], Any]:
        simulator = self.case.scenario.simulators[name]
        wanted = {key: (each.model or simulator.model, each.parameters) for key, each in simulator.entities.items()}
        if simulator.has_unnamed_entity:
            wanted[""] = simulator.model, {}
        try:
            started = await world.start(f"external {name}", sim_id=name, **simulator.parameters)
            if is_sender and started.type == "event-based":  # else mosaik steps it only once it has an input
                world.set_initial_event(name, 0)
            return {
                (name, key): await getattr(started, str(model))(**simulator.model_parameters | parameters)
                for key, (model, parameters) in wanted.items()
            }
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.case.label}: simulators.{name} cannot be started: {blame(error)}") from error

    def _initial(self, link: Link) -> float | None:
        """Of a delayed connection. A battery's state of charge starts as its own."""
        if not link.settings.delayed:
            return None
        if link.source.is_ours and link.source.attr == "soc":
            return self.case.battery(link.source.entity).soc_initial
        return link.settings.initial

    def _options(self, link: Link) -> dict[str, Any]:
        options: dict[str, Any] = {}
        if link.settings.delayed:
            options["time_shifted"] = self.ticks
            options["initial_data"] = {link.source.attr: self._initial(link)}
        if link.settings.scale != 1:
            options["transform"] = lambda value: link.settings.scale * value
        return options

    def _feed(self, link: Link) -> Feed:
        target = link.target
        steps = len(self.case.timeline)
        inputs: dict[str, Collection[str]] = {"bus": INJECTIONS, "battery": SET_POINTS}
        allowed = inputs.get(target.owner, ())
        with _naming(link):
            if target.attr not in allowed:
                raise InputError(f"{target.owner} has no input '{target.attr}'. {suggest(target.attr, allowed)}")
            into: Complexes | None
            if target.owner == "battery":
                kva = SET_POINTS[target.attr]
                into = self.tape.set_points[target.entity]
            else:
                phase, kva = INJECTIONS[target.attr]
                port = ports_by_phase(self.case.network, target.entity).get(phase)
                into = None if port is None else self.tape.kva.setdefault(port, no_power(steps))
        feed = Feed(into, link.settings.scale * kva, (link.settings.source, link.settings.to), self._initial(link))
        (self.to_batteries if target.owner == "battery" else self.to_buses).append(feed)
        return feed
