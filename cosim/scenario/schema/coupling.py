"""The tables that shape a co-simulation: its settling, measurements, records, outages and other simulators."""

from typing import Annotated, Any, Self

from pydantic import Field, Strict, model_validator

from cosim.scenario.schema.fields import (
    Checked,
    Count,
    Efficiency,
    Fraction,
    Moment,
    Number,
    Parameters,
    Positive,
    Reference,
    Section,
    Switch,
)


class SettlingSettings(Section):
    """How controllers and feeder come to agree within a step."""

    tolerance: Positive = 1e-5
    """They agree once no set-point moves by more than this share of its battery's kVA."""
    max_rounds: Annotated[Count, Field(le=1000)] = 40
    """After this many, the last try stands, and the step is reported."""
    damping: Efficiency | None = None
    """The share of each wanted change that is tried. The default adapts it, by Aitken's rule."""


class MeasurementSettings(Section):
    """How far what controllers measure is from the truth. The errors follow from `seed`, and results stay true."""

    voltage_noise_pu: Annotated[Number, Field(ge=0, le=0.2)] = 0.0
    """The standard deviation of the error in each voltage."""
    power_noise: Fraction = 0.0
    """That in each flow, as a share of it."""
    delay_steps: Annotated[int, Strict(), Field(ge=0, le=10_000)] = 0
    """How old measurements are. A battery's own `measurement_delay_steps` counts where it is longer."""
    dropout: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """The chance that a controller gets nothing new in a step. It then sees what it got last."""


class CommandSettings(Section):
    """How controllers' commands reach batteries, PV, taps and capacitors. A plain schedule is there beforehand."""

    delay_steps: Annotated[int, Strict(), Field(ge=0, le=10_000)] = 0
    """How late they act. Controllers then decide once in each step, on the measurements of the step before."""
    dropout: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """The chance that a command is lost, by `seed`. The device then holds the last one that it got."""


def _all_or_names(value: Any) -> Any:
    if isinstance(value, list) and all(type(name) in (str, int) for name in value):
        return list(map(str, value))
    if value not in ("all", True, False):
        raise ValueError('give "all", or a list of names')
    return "all" if value else []


class RecordSettings(Section):
    """Further tables with a row for each step, in `run.tables` and in the run folder."""

    voltages: Annotated[str | list[str], Checked(_all_or_names)] = []
    """Either "all" or a list of buses. The table `voltages` has a column in pu for each of their phase nodes."""
    lines: Annotated[str | list[str], Checked(_all_or_names)] = []
    """Likewise. `line_flows` has the kW and kvar into each at its first bus, and its loading."""
    taps: Switch = False
    """`taps` has each regulator's position, in steps from the middle of its range."""
    capacitors: Switch = False
    """`capacitors` has each switched capacitor's closed steps."""


class OutageEvent(Section):
    """A line is open for a time. No controller or optimiser knows of it beforehand."""

    line: str
    """Its name."""
    start: Moment
    """At the start of a step."""
    hours: Positive
    """A whole number of steps."""


class Entity(Section):
    """One of a simulator's several entities. A connection names it as in "SIMULATOR.ENTITY.attr"."""

    model: str | None = None
    """The default is the simulator's."""
    parameters: Parameters = {}
    """For creating it, beside the simulator's `model_parameters`."""


class ExternalSimulator(Section):
    """Someone else's mosaik simulator. A tick of mosaik's time is a second."""

    python: Reference | None = None
    """As "module:Class", to run it in this process."""
    connect: str | None = None
    """As "host:port", where it is already waiting."""
    parameters: Parameters = {}
    """For starting it. A value that names a file beside the scenario becomes that file's path."""
    model: str | None = None
    """Of its one entity, or of its `entities`."""
    model_parameters: Parameters = {}
    """For creating each entity."""
    entities: dict[str, Entity] = {}
    """By name, where it has several."""

    @property
    def has_unnamed_entity(self) -> bool:
        return not self.entities

    @model_validator(mode="after")
    def _one_way_to_start(self) -> Self:
        if (self.python is None) == (self.connect is None):
            raise ValueError("give either python or connect")
        if self.model is None and not (self.entities and all(each.model for each in self.entities.values())):
            raise ValueError("give a model, for the simulator or for each of its entities")
        return self


class Connection(Section):
    """A mosaik connection. Each end is "SIMULATOR.attr", "bus.NAME.attr", "battery.NAME.attr" or the like."""

    source: str = Field(alias="from")
    """Such as "pv.P[MW]"."""
    to: str
    """Such as "bus.18.P_gen[MW]"."""
    scale: Number = 1.0
    """Multiplies the value."""
    delayed: Switch = False
    """Whether the value arrives a step later, as it must where connections form a cycle."""
    initial: Number = 0.0
    """What a delayed connection gives in the first step. A battery's `soc` gives its own first charge."""

    @property
    def batteries(self) -> tuple[str | None, str | None]:
        """The names of those that it reads and that it drives."""
        read, driven = (
            end.partition(".")[2].rpartition(".")[0] if end.startswith("battery.") else None
            for end in (self.source, self.to)
        )
        return read, driven
