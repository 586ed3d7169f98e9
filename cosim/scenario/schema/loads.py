"""What the feeder's own loads follow."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from cosim.scenario.schema.fields import Bus, Growth, NonNegative, Number, Profile, Section, Switch

_ByPhase = Annotated[list[str], Field(min_length=3, max_length=3)]


def _shares(shares: tuple[float, float, float]) -> tuple[float, float, float]:
    if abs(sum(shares) - 1) > 1e-3:
        raise ValueError("the three shares must sum to 1")
    return shares


Unit = Literal["pu", "kw"]


class LoadGroup(Section):
    """Some loads with a profile of their own. A load belongs to the last group that names it."""

    names: list[str] = []
    """Of loads, in which * and ? are wildcards."""
    buses: list[Bus] = []
    """All loads at these."""
    profile: Profile
    """What they follow."""
    unit: Unit = "pu"
    """Whether the profile multiplies them, or is their total kW, which they share by their own kW."""


class LoadSettings(Section):
    """The feeder's own loads."""

    profile: Profile | None = None
    """Multiplies every load: a profile's name, or a constant. Without it, the feeder's own shapes apply."""
    unit: Unit = "pu"
    """Whether that profile, and those found by name, are multipliers or kW. In kW, loads keep their power factor."""
    kvar: str | None = None
    """A series of their total reactive power, beside a profile in kW. They share it by their own kvar."""
    measured: Switch = False
    """Whether `profile` and `kvar` were measured at the feeder's head. The import then equals them."""
    measured_at: str | None = None
    """The line or transformer into which they were measured. Loads that it does not feed keep their own shapes."""
    phase_kw: _ByPhase | None = None
    """In place of `profile`: the series that were measured on phases a, b and c."""
    phase_kvar: _ByPhase | None = None
    """Likewise, in place of `kvar`."""
    by_name: Switch = False
    """Whether a load follows the series of `[profiles]` that has its name, if there is one."""
    map: str | None = None
    """A table with columns `meter` and `load`, and perhaps `register` and `factor`. A load follows its meters' sum."""
    group: list[LoadGroup] = []
    scale: NonNegative = 1.0
    """Multiplies every load as well."""
    growth_per_year: Growth = 0.0
    """By this share, such as 0.02, every load grows from each year of the project to the next. Profiles are year 0."""
    zip: Annotated[tuple[Number, Number, Number], AfterValidator(_shares)] | None = None
    """Shares of constant impedance, current and power. They replace every load's own model."""

    @property
    def measured_kw(self) -> list[str | float]:
        """The series in all, or those by phase."""
        return [*(self.phase_kw or ())] if self.profile is None else [self.profile]

    @property
    def follows_meters(self) -> bool:
        return self.by_name or self.map is not None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.phase_kw and (self.profile is not None or not self.measured):
            raise ValueError("phase_kw takes the place of profile, and needs measured = true")
        if self.phase_kvar and (self.kvar is not None or not self.phase_kw):
            raise ValueError("phase_kvar takes the place of kvar, and needs phase_kw")
        if (self.measured or self.kvar) and not self.phase_kw and (self.profile is None or self.unit != "kw"):
            raise ValueError('measured and kvar need a profile of power, with unit = "kw"')
        if self.measured_at and not self.measured:
            raise ValueError("measured_at needs measured = true")
        return self
