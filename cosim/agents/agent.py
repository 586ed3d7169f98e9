"""What our simulators share: one table of outputs gives both the META and the answers to `get_data`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import mosaik_api_v3

from cosim.scenario.case import Case
from cosim.scenario.loading import load_case
from cosim_adapters.errors import InputError

Inputs = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""By entity, attribute and source."""
PHASES = {"_a": 1, "_b": 2, "_c": 3}
_WHOLE_TICKS_TOLERANCE = 1e-6
"""Relative. A step that is nearer than this to a whole number of ticks is off only by rounding."""


@dataclass(frozen=True)
class Model:
    """A mosaik model: its parameters, its inputs, and how to find each output."""

    params: Sequence[str] = ()
    inputs: Sequence[str] = ()
    outputs: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    """Each attribute's value, from the object behind an entity. None sends nothing."""
    triggers: Sequence[str] = ()
    """Inputs that wake a hybrid simulator."""
    events: Sequence[str] = ()
    """Outputs of a hybrid simulator that it does not repeat."""


class Agent(mosaik_api_v3.Simulator):  # type: ignore[misc]
    """The base of our mosaik simulators."""

    _case: Case
    _ticks: int
    """Of mosaik's time in one step."""

    def __init__(self) -> None:
        super().__init__({"type": "time-based", "models": {}})
        self._models: Mapping[str, Model] = {}
        self._entities: dict[str, tuple[Model, Any]] = {}

    def _declare(self, scenario: Any, time_resolution: float, models: Mapping[str, Model], hybrid: bool = False) -> Any:
        """Load the case, and return mosaik's META. `time_resolution` is the seconds in a tick."""
        if scenario is None:
            raise InputError(f'Start {type(self).__name__} with scenario="study.toml".')
        self._case = scenario if isinstance(scenario, Case) else load_case(scenario)
        ticks = 3600 * self._case.timeline.step_hours / time_resolution
        self._ticks = round(ticks)
        self._steps = len(self._case.timeline)
        self._models = models
        if abs(ticks - self._ticks) > _WHOLE_TICKS_TOLERANCE * ticks:
            raise InputError(
                f"{self._case.label}: "
                f"a step is {ticks:g} ticks of this world's time_resolution of {time_resolution:g} s. "
                "Make it a whole number."
            )
        described: dict[str, Any] = {}
        for name, model in models.items():
            attrs = list(dict.fromkeys([*model.inputs, *model.outputs]))
            described[name] = {"public": True, "params": list(model.params), "attrs": attrs}
            if hybrid:
                described[name] |= {"trigger": list(model.triggers), "non-persistent": list(model.events)}
        self.meta["type"] = "hybrid" if hybrid else "time-based"
        self.meta["models"] = described
        return self.meta

    def _step_at(self, time: int) -> int:
        step = time // self._ticks
        steps = self._steps
        if step >= steps:
            raise InputError(
                f"{self._case.label} has {steps} steps. Run the world until {steps * self._ticks}, or add steps."
            )
        return step

    def _make(self, model: str, **params: Any) -> tuple[str, Any]:
        """A new entity's name, and the object behind it."""
        raise NotImplementedError

    def create(self, num: int, model: str, **params: Any) -> Any:
        """Create entities, as mosaik asks."""
        created = []
        for _ in range(num):
            name, thing = self._make(model, **params)
            eid = f"{model}-{name}"
            if eid in self._entities:
                raise InputError(f"{type(self).__name__} already has {eid}. Create each entity once.")
            self._entities[eid] = (self._models[model], thing)
            created.append({"eid": eid, "type": model})
        return created

    def _entity(self, eid: str) -> Any:
        return self._entities[eid][1]

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> Any:
        """Give the outputs that mosaik asks for."""
        data: dict[str, dict[str, Any]] = {}
        for eid, attrs in outputs.items():
            model, thing = self._entities[eid]
            data[eid] = {}
            for attr in attrs:
                value = model.outputs[attr](thing)
                if value is not None:
                    data[eid][attr] = value
        return data


def latest(inputs: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """One entity's inputs, where each attribute has one source."""
    return {attr: value for attr, sources in inputs.items() for value in sources.values() if value is not None}


def by_phase(name: str, unit: str) -> dict[str, int]:
    """An attribute for all phases (0), and one for each."""
    return {f"{name}{suffix}[{unit}]": phase for suffix, phase in {"": 0, **PHASES}.items()}
