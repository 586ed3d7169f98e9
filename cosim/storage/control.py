"""What a battery controller sees, and what it answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

from cosim_adapters.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class SetPoint:
    """Power to feed in: positive `p_kw` discharges, and positive `q_kvar` raises the voltage.

    Each is a total, or one value for each of `Observation.phases`. None keeps what was requested.
    """

    p_kw: float | Sequence[float] | None = None
    q_kvar: float | Sequence[float] | None = None


class Flow(NamedTuple):
    """Power into the feeder, or into a line at its first bus. Per-phase values are for a, b and c."""

    p_kw: float
    q_kvar: float
    phase_p_kw: tuple[float, ...]
    phase_q_kvar: tuple[float, ...]
    loading_pct: float


class VoltageSensitivity(NamedTuple):
    """The rise in pu of each node (a row) for each battery (a column), with taps and capacitors held."""

    per_kw: "pd.DataFrame"
    per_kvar: "pd.DataFrame"


def no_sensitivity() -> VoltageSensitivity:
    raise LookupError("the sensitivity needs measurements from cosim's own feeder")


@dataclass(frozen=True, kw_only=True, slots=True)
class Observation:
    """What a controller sees of one battery, and of the feeder."""

    time: datetime
    """The start of the step."""
    step: int
    """Counted from 0."""
    step_hours: float
    """Its length."""
    soc: float
    """At the start of the step, from 0 to 1."""
    kw: float
    """The battery's rating."""
    kva: float
    """Its limit on apparent power."""
    kwh: float
    """Its capacity."""
    phases: tuple[int, ...]
    """Its phases, from 1 for a to 3 for c."""
    max_charge_kw: float
    """The most that it can charge for the whole step, as a positive number."""
    max_discharge_kw: float
    """The most that it can discharge for the whole step."""
    requested_kw: float
    """What the controller before this one asks for, or the schedule, within the battery's limits. Else 0."""
    requested_kvar: float
    """Likewise."""
    price: float
    """Of import, per kWh."""
    pv_kw: float
    """The output of all PV on the feeder."""
    p_kw: float
    """The battery's power when the measurements below were taken."""
    q_kvar: float
    """Likewise."""
    phase_p_kw: tuple[float, ...]
    """`p_kw` for each of `phases`."""
    phase_q_kvar: tuple[float, ...]
    """`q_kvar` for each of `phases`."""
    voltages_pu: tuple[float, ...]
    """At the battery, for each of `phases`."""
    feeder: Flow
    """At the grid connection: `p_kw`, `q_kvar`, `phase_p_kw` and `phase_q_kvar`."""
    buses: Mapping[str, tuple[float, ...]]
    """For each of `Controller.buses`, the voltages of the phases that it has."""
    lines: Mapping[str, Flow]
    """For each of `Controller.lines`, the same figures as `feeder`, and `loading_pct`."""
    age_steps: int = 0
    """How old the measurements are."""
    _forecast: Callable[[str, float], Floats] = field(repr=False)
    _sensitivity: Callable[[], VoltageSensitivity] = field(default=no_sensitivity, repr=False)
    _log: dict[str, float] = field(default_factory=dict, repr=False)

    @property
    def sensitivity(self) -> VoltageSensitivity:
        """How each voltage answers to each battery's power, where it was measured. It is found on first use."""
        return self._sensitivity()

    def log(self, **values: Any) -> None:
        """Keep numbers of your own for this step, in `run.tables["log"]`. The last value of a name stands."""
        self._log.update({name: float(value) for name, value in values.items()})

    @property
    def import_kw(self) -> float:
        """Short for `feeder.p_kw`."""
        return self.feeder.p_kw

    @property
    def voltage_pu(self) -> float:
        """The mean of `voltages_pu`."""
        return sum(self.voltages_pu) / len(self.voltages_pu)

    def forecast(self, name: str, hours: float = 24) -> Floats:
        """One value per step from this one, up to the run's end: of "price", "load_kw", "pv_kw", "wind_kw" or a
        profile."""
        return self._forecast(name, hours)


class Controller:
    """Derive from this, and write `control`. A scenario's `parameters` go to `__init__` as keywords."""

    buses: Sequence[str] = ()
    """Buses to measure."""
    lines: Sequence[str] = ()
    """Lines to measure."""
    feedback: bool = True
    """Set it to False if `control` reads no measurements. It is then called once in each step."""

    def control(self, observation: Observation) -> SetPoint | float | None:
        """The set-point, or only its kW. It is called again with each new power flow until its answer stands.

        So it should not change the controller's state: do that in `finish_step`.
        """
        raise NotImplementedError

    def finish_step(self, observation: Observation) -> None:
        """Called once in each step, with the last observation."""
