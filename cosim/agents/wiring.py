"""Which of a scenario's connections and simulators take part in a run, and whether they can be stepped at all."""

from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from cosim.scenario.case import Case
from cosim.scenario.schema.coupling import Connection, ExternalSimulator
from cosim_adapters.errors import InputError, suggest

_OURS = ("bus", "line", "feeder", "battery")
_GRID = "the feeder"
_BATTERIES = "the batteries"


class End(NamedTuple):
    """One end of a connection."""

    owner: str
    """A simulator's name, or one of `_OURS`."""
    entity: str
    """Empty for the feeder, and for a simulator's unnamed entity."""
    attr: str
    is_ours: bool

    @property
    def agent(self) -> str:
        """Who steps it."""
        if not self.is_ours:
            return self.owner
        return _BATTERIES if self.owner == "battery" else _GRID


class Link(NamedTuple):
    """A `[[connection]]`."""

    place: str
    source: End
    target: End
    settings: Connection


def _end(text: str, simulators: dict[str, ExternalSimulator]) -> End:
    owner, _, rest = text.partition(".")
    if owner in simulators:
        entity, _, attr = rest.partition(".")
        if entity in simulators[owner].entities:
            return End(owner, entity, attr, is_ours=False)
        if not simulators[owner].has_unnamed_entity:
            raise InputError(f"{owner} has no entity '{entity}'. {suggest(entity, simulators[owner].entities)}")
        return End(owner, "", rest, is_ours=False)
    if owner not in _OURS:
        raise InputError(f"there is no simulator '{owner}'. {suggest(owner, [*simulators, *_OURS])}")
    entity, _, attr = ("", "", rest) if owner == "feeder" else rest.rpartition(".")
    return End(owner, entity, attr, is_ours=True)


def links_of(case: Case, batteries_wait: bool) -> tuple[list[Link], list[str]]:
    """The connections and the simulators of one run.

    A run such as the baseline lacks some batteries, or drives them otherwise. Their connections are then left out,
    and so is a simulator that served them and feeds nothing else.

    Args:
        case: What is run.
        batteries_wait: Whether controllers read the feeder within a step.
    """
    scenario = case.scenario
    links = []
    for number, settings in enumerate(scenario.connection, 1):
        place = f"{case.label}: connection[{number}]"
        try:
            ends = [_end(text, scenario.simulators) for text in (settings.source, settings.to)]
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        links.append(Link(place, ends[0], ends[1], settings))
    present = {battery.name for battery in scenario.battery}
    driven = {battery.name for battery in scenario.battery if battery.controller[0].kind == "external"}

    def is_missing(end: End, among: set[str | None]) -> bool:
        return end.agent == _BATTERIES and end.entity not in among

    cut = [link for link in links if is_missing(link.source, present) or is_missing(link.target, driven)]
    links = [link for link in links if link not in cut]
    idle = {end.owner for link in cut for end in (link.source, link.target) if not end.is_ours}
    idle -= {link.source.owner for link in links}
    links = [link for link in links if link.target.agent not in idle]
    _refuse_cycles(case, links, batteries_wait)
    return links, [name for name in scenario.simulators if name not in idle]


def _refuse_cycles(case: Case, links: list[Link], batteries_wait: bool) -> None:
    """Simulators that wait for each other within a step would do so for ever."""

    def agent(end: End) -> str:
        return _GRID if batteries_wait and end.is_ours else end.agent

    order: TopologicalSorter[str] = TopologicalSorter({_GRID: [_BATTERIES]})
    for link in links:
        if not link.settings.delayed:
            order.add(agent(link.target), agent(link.source))
    try:
        order.prepare()
    except CycleError as error:
        raise InputError(
            f"{case.label}: the connections form a cycle: {' → '.join(error.args[1])}. "
            "Set delayed = true on one of them, such as that of a measurement."
        ) from error
