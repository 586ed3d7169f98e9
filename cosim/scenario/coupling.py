"""The tables that shape a co-simulation: `[settling]`, `[[outage]]`, `[simulators.*]` and `[[connection]]`."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cosim.scenario.fields import Count, Efficiency, Moment, Number, Positive, Section, Switch


class SettlingSettings(Section):
    """How controllers and feeder come to agree within a step."""

    tolerance: Positive = 1e-5
    """They agree once no set-point moves by more than this share of its battery's kVA."""
    max_rounds: Annotated[Count, Field(le=1000)] = 40
    """After this many, the last try stands, and the step is reported."""
    damping: Efficiency | None = None
    """The share of each wanted change that is tried. The default adapts it, by Aitken's rule."""


class OutageEvent(Section):
    """A line is open for a time. No controller or optimiser knows of it beforehand."""

    line: str
    """Its name."""
    start: Moment
    """At the start of a step."""
    hours: Positive
    """A whole number of steps."""


class ExternalSimulator(Section):
    """Someone else's mosaik simulator, with one entity. A tick of mosaik's time is a second."""

    python: str | None = None
    """As "module:Class", to run it in this process."""
    connect: str | None = None
    """As "host:port", where it is already waiting."""
    parameters: dict[str, Any] = {}
    """For starting it. A value that names a file beside the scenario becomes that file's path."""
    model: str
    """The entity's model."""
    model_parameters: dict[str, Any] = {}
    """For creating the entity."""

    @model_validator(mode="after")
    def _one_way_to_start(self) -> Self:
        if (self.python is None) == (self.connect is None):
            raise ValueError("give either python or connect")
        return self


class Connection(Section):
    """A mosaik connection. Each end is "SIMULATOR.attr", "bus.NAME.attr", "line.NAME.attr" or "feeder.attr"."""

    source: str = Field(alias="from")
    """Such as "pv.P[MW]"."""
    to: str
    """Such as "bus.18.P_gen[MW]"."""
    scale: Number = 1.0
    """Multiplies the value."""
    delayed: Switch = False
    """Whether the value arrives a step later, as it must where connections form a cycle."""
    initial: Number = 0.0
    """What a delayed connection gives in the first step."""
