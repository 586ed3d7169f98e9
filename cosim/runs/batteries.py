"""What a result says of its batteries."""

from typing import Any

from cosim.runs.record import Record
from cosim.scenario.schema.batteries import has_cells


class Size(Record):
    """A battery's site and size."""

    bus: str
    """Where it connects."""
    kw: float
    """Its rating."""
    kwh: float
    """Its capacity."""


class InverterSize(Size):
    """A battery's site and size, with its inverter."""

    kva: float
    """Its inverter's rating."""


class NamedSize(Size):
    """A battery of a run that did not finish."""

    name: str
    """Its columns in the time series start with this."""


class Wear(Record):
    """The ageing of a battery over the run."""

    equivalent_full_cycles: float
    """The sum of all cycles' depths."""
    cycle_loss_pct: float
    """Capacity lost to cycling."""
    calendar_loss_pct: float
    """Capacity lost to time."""
    capacity_loss_pct: float
    """Both together."""
    lifetime_years: float
    """If every year were like this run."""


class BatteryResult(NamedSize):
    """A battery, and how it fared."""

    phases: list[int]
    """The nodes that it connects to."""
    kva: float | None = None
    """Its inverter's rating."""
    year: int = 0
    """Of the project, at whose start it is built."""
    product: str | None = None
    """Of `plan.product`, if it is whole units of one."""
    units: int | None = None
    """How many."""
    soc_initial: float | None
    """Its state of charge at the start."""
    soc_final: float
    """And at the end."""
    controller: list[dict[str, Any]]
    """Its controllers' settings, without schedules."""
    saw_the_future: bool | None = None
    """Whether a controller of your own asked for a perfect forecast. Null in a run folder that did not record it."""
    clipped_steps: int
    """In which it was asked for more than it could do."""
    unsettled_steps: int
    """In which its controller and the feeder did not agree."""
    ageing: Wear
    cycles_per_year: float
    """Trips through its window and back."""
    cycle_life_years: float | None = None
    """The `replacement` term's cycle life over that, as in Pompern et al. 2023. See `economics.lifetime_years`."""

    @property
    def inverter_kva(self) -> float:
        """The inverter's rating, which the first release did not store apart from `kw`."""
        return self.kva or self.kw

    @property
    def has_cells(self) -> bool:
        """False for an inverter that is built for its vars alone."""
        return has_cells(self.kwh, self.inverter_kva)


class SizingDay(Record):
    """The day on which the batteries are used most fully. `sizing_day.csv` holds its steps."""

    date: str
    """On the calendar of the profiles."""
    year: int | None = None
    """Of the project, in a plan over several."""


class Survival(Record):
    """How often the batteries outlast an outage of one length."""

    hours: float
    """Its length."""
    share: float
    """Of the steps at which it could start."""


class BackupResult(Record):
    """How the batteries carry the loads of `[plan.backup]`, in the worst of the planned years."""

    hours: float
    """That were asked for."""
    holds: bool
    """Whether they do so from every step."""
    need_kw: float
    """The highest load to carry."""
    need_kwh: float
    """The most energy that such an outage takes."""
    survived: list[Survival]
