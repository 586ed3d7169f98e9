"""Attach the simulators and connections that a scenario lists."""

from typing import Any

from cosim.scenario.case import Case
from cosim.scenario.plugins.loading import blame, load_plugin
from cosim_adapters.errors import CosimError, InputError, suggest


class FeederEntities:
    """Creates each of the feeder simulator's entities on first use."""

    def __init__(self, simulator: Any) -> None:
        self._simulator = simulator
        self._made: dict[str, Any] = {}

    async def get(self, model: str, **params: Any) -> Any:
        """The entity of a model with these parameters."""
        key = f"{model} {params.get('name')} {params.get('phases')}"
        if key not in self._made:
            self._made[key] = await getattr(self._simulator, model)(**params)
        return self._made[key]


def starters(case: Case) -> dict[str, Any]:
    """The entries of mosaik's SimConfig for the scenario's own simulators."""
    found: dict[str, Any] = {}
    for name, simulator in case.scenario.simulators.items():
        if simulator.python:
            module = load_plugin(simulator.python).__module__
            class_name = simulator.python.rpartition(":")[2]
            found[f"external {name}"] = {"python": f"{module}:{class_name}"}
        else:
            found[f"external {name}"] = {"connect": simulator.connect}
    return found


async def attach(world: Any, case: Case, feeder: FeederEntities, ticks: int) -> None:
    """Start the scenario's own simulators, and make its connections. A step has so many `ticks`."""
    entities = {}
    for name, simulator in case.scenario.simulators.items():
        try:
            started = await world.start(f"external {name}", sim_id=name, **simulator.parameters)
            entities[name] = await getattr(started, simulator.model)(**simulator.model_parameters)
        except (Exception, SystemExit) as error:
            raise InputError(f"{case.label}: simulators.{name} cannot be started: {blame(error)}") from error

    async def end(text: str) -> tuple[Any, str]:
        """The entity and the attribute that one end of a connection names."""
        head, _, rest = text.partition(".")
        if head in entities:
            return entities[head], rest
        if head == "feeder":
            return await feeder.get("Feeder"), rest
        if head not in ("bus", "line"):
            raise InputError(f"there is no simulator '{head}'. {suggest(head, [*entities, 'bus', 'line', 'feeder'])}")
        name, _, attr = rest.rpartition(".")
        return await feeder.get(head.title(), name=name), attr

    for number, link in enumerate(case.scenario.connection, 1):
        try:
            source, output = await end(link.source)
            target, attr = await end(link.to)
            options: dict[str, Any] = {}
            if link.delayed:
                options["time_shifted"] = ticks
                options["initial_data"] = {output: link.initial}
            if link.scale != 1:
                options["transform"] = lambda value, scale=link.scale: scale * value
            world.connect(source, target, (output, attr), **options)
        except Exception as error:
            reason = error if isinstance(error, CosimError) else " ".join(str(error).split())
            raise InputError(f"{case.label}: connection[{number}]: {reason}") from error
