"""The `[[reinforcement]]` and `[price_list]` tables."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Literal, Self

from pydantic import Field, Strict, model_validator

from cosim.scenario.schema.fields import NonNegative, Positive, Section, Switch
from cosim_adapters.errors import suggest

MAX_OPTIONS = 200
"""Each is compiled and solved, and is a whole number in the programme for each year."""
_MAX_COMMANDS = 10_000
_MAX_PRICES = 50

Name = Annotated[str, Field(min_length=1, max_length=200)]
Life = Annotated[Positive, Field(ge=1, le=200)]
Price = Annotated[NonNegative, Field(le=1e13)]
PhaseCount = Annotated[int, Strict(), Field(ge=1, le=3)]


class Reinforcement(Section):
    """A change to the feeder that a plan may choose, beside its batteries or instead of them."""

    name: Name
    """By which the result and other options know it."""
    price: Price
    """In the year in which it is built."""
    years: Life
    """Its life, over which the price is spread at the project's discount rate."""
    commands: Annotated[list[str], Field(min_length=1, max_length=_MAX_COMMANDS)]
    """OpenDSS commands, which run after the feeder's own. A file that they name is found from the master file."""
    excludes: list[Name] = []
    """Options that cannot be built beside it."""
    needs: list[Name] = []
    """Options that must be built no later than it. Their commands run first."""
    built: Switch = False
    """Whether it is there already, and so is part of the feeder at no cost. `plan.toml` holds a plan's in this way."""


class Conductor(Section):
    """A conductor that may replace a line's. Give a `linecode`, or else `amps` and `ohms_per_km`."""

    name: Name
    """For the names of its options."""
    per_km: Price
    """Of line, with all its phases."""
    phases: PhaseCount | None = None
    """Of the lines that it is for. The default is that of its line code, or else any."""
    linecode: Name | None = None
    """One that the feeder's files define, with its rating and its unit of length."""
    amps: Positive | None = None
    """Its normal rating."""
    ohms_per_km: Positive | None = None
    """The resistance of one conductor. The line keeps its mutual impedance and its capacitance."""
    reactance_ohms_per_km: Positive | None = None
    """In positive sequence, on a line of several phases. The default is to keep the line's."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        data = (self.amps, self.ohms_per_km, self.reactance_ohms_per_km)
        is_by_code = self.linecode is not None and not any(data)
        is_by_data = self.linecode is None and self.amps and self.ohms_per_km
        if not is_by_code and not is_by_data:
            raise ValueError("give either linecode, or amps and ohms_per_km")
        return self


class TransformerSize(Section):
    """A transformer that may replace a smaller one. It has the same impedance in percent."""

    kva: Positive
    """Its nameplate rating."""
    price: Price
    """Installed."""
    phases: PhaseCount | None = None
    """Of the transformers that it is for. The default is any."""


class PriceList(Section):
    """From these prices, cosim proposes options for what is overloaded or out of voltage. No price has a default."""

    years: Life
    """The life of all that is built from the list."""
    conductor: Annotated[list[Conductor], Field(max_length=_MAX_PRICES)] = []
    transformer: Annotated[list[TransformerSize], Field(max_length=_MAX_PRICES)] = []
    regulator_per_phase: Price | None = None
    """A step regulator of ±10 % on one phase, installed."""
    line_unit: Literal["m", "km", "ft", "kft", "mi"] | None = None
    """Of the lengths of those lines for which the feeder's files give no unit."""

    @model_validator(mode="after")
    def _has_prices(self) -> Self:
        if not self.conductor and not self.transformer and self.regulator_per_phase is None:
            raise ValueError("give a [[price_list.conductor]], a [[price_list.transformer]] or regulator_per_phase")
        return self


def check_relations(options: Sequence[Reinforcement]) -> None:
    """Raise a ValueError for a name that is taken or unknown, and for needs that cannot be met."""
    by_name = {option.name: option for option in options}
    names = [option.name for option in options]
    for option in options:
        place = f'reinforcement "{option.name}"'
        if names.count(option.name) > 1:
            raise ValueError(f"{place}: two have this name. Give each its own")
        for other in (*option.needs, *option.excludes):
            if other not in by_name:
                raise ValueError(f'{place}: there is no option "{other}". {suggest(other, names).removesuffix(".")}')
    for option in options:
        together = with_needs(options, [option])
        clashes = [(one.name, other) for one in together for other in one.excludes if by_name[other] in together]
        if clashes:
            raise ValueError(
                f'reinforcement "{option.name}" can never be built: it takes both "{clashes[0][0]}" and '
                f'"{clashes[0][1]}", and the first excludes the second. Correct needs or excludes'
            )
    built = [option for option in options if option.built]
    for option in with_needs(options, built):
        if not option.built:
            raise ValueError(f'reinforcement "{option.name}": one that is built needs it. Set built = true here too')
        if excluded := [other for other in option.excludes if by_name[other].built]:
            raise ValueError(f'reinforcement "{option.name}" excludes "{excluded[0]}", and both are built. Remove one')


def with_needs(options: Sequence[Reinforcement], wanted: Sequence[Reinforcement]) -> list[Reinforcement]:
    """The `wanted` options and all that they need, in the order in which their commands run.

    That is the order of `options`, but that each comes after what it needs.
    """
    by_name = {option.name: option for option in options}
    try:
        TopologicalSorter({option.name: option.needs for option in options}).prepare()
    except CycleError as error:
        circle = " and ".join(f'"{name}"' for name in error.args[1][1:])
        raise ValueError(f"reinforcement: the needs of {circle} go round in a circle. Make them one option") from error
    ordered: dict[str, Reinforcement] = {}

    def add(option: Reinforcement) -> None:
        if option.name not in ordered:
            for name in option.needs:
                add(by_name[name])
            ordered[option.name] = option

    wanted_names = {option.name for option in wanted}
    for option in options:
        if option.name in wanted_names:
            add(option)
    return list(ordered.values())
