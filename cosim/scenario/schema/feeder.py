"""The `[feeder]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cosim.scenario.schema.fields import Bus, Number, Positive, Section, Window

VoltageLimits = Window[Annotated[Number, Field(ge=0, le=2)]]


class Level(Section):
    """One voltage level, with limits or a nominal voltage of its own. A transformer is at that of its lowest side."""

    kv: Positive
    """Between phases, as `cosim check` lists the levels. A 120/240 V service is 0.24."""
    nominal_kv: Positive | None = None
    """What is 1 pu there, such as 0.4 where the files say 0.433."""
    voltage_limits_pu: VoltageLimits | None = None
    """In place of the feeder's."""
    loading_limit_pct: Positive | None = None
    """In place of the feeder's."""


class FeederSettings(Section):
    """The feeder, and the limits that it must keep."""

    path: str | None = None
    """An OpenDSS master file, a MATPOWER case or a branch table, relative to the scenario."""
    name: str | None = None
    """A built-in feeder, instead of `path`."""
    kv: Annotated[Positive, Field(lt=2000)] | None = None
    """For a branch table: the voltage between phases."""
    loads: str | None = None
    """For a branch table without loads: the load table. The default is its sheet or its sibling named "loads"."""
    source: list[Bus] = []
    """For a branch table: the buses at the source. The default is the first that no branch leads to."""
    decimal: Literal[".", ","] | None = None
    """For a branch table: the decimal mark, where the file leaves it in doubt."""
    operated: list[str] = []
    """Capacitors and transformers without a control of their own that a controller may set, as "capacitor.c1"."""
    voltage_limits_pu: VoltageLimits = (0.95, 1.05)
    """For the customer's voltage at every energised phase node."""
    loading_limit_pct: Positive | None = None
    """For every line and transformer, in percent of its normal rating. Without it, the ratings that the feeder's files
    state are kept, and an overload that is there already gets no worse."""
    level: list[Level] = []
    exempt: list[str] = []
    """Elements and buses that have no limit, as "transformer.t1" or "bus.shop". * and ? are wildcards."""
    voltages_to: Literal["customer", "earth"] = "customer"
    """With "earth", all voltages are to earth and on OpenDSS's bases, and not those at the customer's terminals."""
    import_limits_kw: Window[Number] | None = None
    """At the grid connection. Export is negative."""
    import_limits_kvar: Window[Number] | None = None
    """At the grid connection."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.name is None):
            raise ValueError('give either path = "Master.dss" or the name of a built-in feeder')
        return self
