"""What a controller of several devices sees, and what it answers."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.storage.control import Flow, Observation, SetPoint, VoltageSensitivity
from cosim.storage.measurements import Measurements, Watched
from cosim.storage.observing import Observer
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import suggest

Action = Mapping[str, SetPoint | float | None]
"""By name, what devices are to do in one step. Those that are left out keep to their own control.

A battery takes a `SetPoint` or its kW. So does a PV plant, for which the kW are the most that it may feed in.
A regulator, as "transformer.NAME", takes its tap. A capacitor, as "capacitor.NAME", takes its closed steps, or True.
"""


class PvPlant(NamedTuple):
    """A PV plant that a controller may set."""

    available_kw: float
    """In the step that is to be decided."""
    p_kw: float
    """Fed in when the measurements were taken."""
    q_kvar: float
    """Likewise."""


class FleetObservation(Mapping[str, Observation]):
    """The whole feeder, and by its name each battery's `Observation`, as in `seen["b1"].soc`."""

    def __init__(
        self,
        step: int,
        batteries: dict[str, Observation],
        measured: Measurements,
        observer: Observer,
        log: dict[str, float],
    ) -> None:
        self._batteries, self._snapshot, self._observer, self._log = batteries, measured.snapshot, observer, log
        self.step: int = step
        """The step that is to be decided, counted from 0."""
        self.time: datetime = observer.times[step]
        """Its start."""
        self.done: bool = step == len(observer.prices)
        """Whether the run has ended, so that there is no such step."""
        self.price: float = float(observer.prices[step - self.done])
        """Of import, per kWh."""
        self.age_steps: int = step - measured.step
        """How old the measurements are."""
        self.feeder: Flow = measured.snapshot.feeder
        """The power at the grid connection."""
        self.loss_kw: float = measured.snapshot.loss_kw
        """The feeder's losses."""

    def __getitem__(self, name: str) -> Observation:
        if name not in self._batteries:
            raise KeyError(f"there is no battery '{name}'. {suggest(str(name), self._batteries)}")
        return self._batteries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._batteries)

    def __len__(self) -> int:
        return len(self._batteries)

    def __repr__(self) -> str:
        voltages = f"{self.v_min_pu:.4f} to {self.v_max_pu:.4f} pu"
        return f"<FleetObservation of step {self.step}: {self.import_kw:,.1f} kW, {voltages}>"

    @property
    def import_kw(self) -> float:
        """Short for `feeder.p_kw`."""
        return self.feeder.p_kw

    @cached_property
    def voltages_pu(self) -> pd.Series:
        """The voltage of every phase node, by names such as "675.1". NaN where an outage has cut it off."""
        network = self._observer.case.network
        names = [network.grid.node_names[node] for node in network.distinct_phase_nodes]
        return pd.Series(self._snapshot.volts_pu[network.distinct_phase_nodes], names)

    @property
    def _volts_pu(self) -> Floats:
        """Of all nodes, without the time that names take."""
        return self._snapshot.volts_pu

    @property
    def v_min_pu(self) -> float:
        """The lowest of `voltages_pu`."""
        return float(np.fmin.reduce(self._snapshot.volts_pu[self._observer.case.network.phase_nodes]))

    @property
    def v_max_pu(self) -> float:
        """The highest of `voltages_pu`."""
        return float(np.fmax.reduce(self._snapshot.volts_pu[self._observer.case.network.phase_nodes]))

    @property
    def lines(self) -> Mapping[str, Flow]:
        """The flow into each line that is measured."""
        return Watched({line: self._snapshot.lines[line] for line in self._observer.lines})

    @property
    def taps(self) -> dict[str, int]:
        """Each regulator's position, in steps from the middle of its range."""
        numbers = self._observer.case.network.controls.tap_numbers(np.array(self._snapshot.positions))
        return {name: int(number) for name, number in numbers.items()}

    @property
    def capacitors(self) -> dict[str, int]:
        """Each switched capacitor's closed steps."""
        steps = self._observer.case.network.controls.closed_steps(np.array(self._snapshot.positions))
        return {name: int(count) for name, count in steps.items()}

    @cached_property
    def pv(self) -> dict[str, PvPlant]:
        """The PV plants that can be set."""
        case = self._observer.case
        plants = zip(
            case.scenario.inverter_names,
            case.available_pv_kw[:, self.step - self.done],
            self._snapshot.pv_kva,
            strict=True,
        )
        return {name: PvPlant(float(kw), float(kva.real), float(kva.imag)) for name, kw, kva in plants}

    @property
    def sensitivity(self) -> VoltageSensitivity:
        """How each voltage answers to each battery's power, where it was measured. It is found on first use."""
        return self._snapshot.sensitivity()

    def forecast(self, name: str, hours: float = 24) -> Floats:
        """As `Observation.forecast`."""
        return self._observer.forecast(self.step, name, hours)

    def log(self, **values: Any) -> None:
        """Keep numbers of your own for this step, in `run.tables["log"]`. The last value of a name stands."""
        self._log.update({name: float(value) for name, value in values.items()})


class FleetController:
    """A `Controller` for several batteries at once, which may set PV plants, taps and capacitors too."""

    drives_fleet = True
    buses: Sequence[str] = ()
    """Buses for each battery's `Observation.buses`. `FleetObservation.voltages_pu` has all in any case."""
    lines: Sequence[str] = ()
    """Lines to measure."""
    feedback: bool = True
    """Set it to False to be called once in each step, with the measurements of the step before."""

    def control(self, observation: FleetObservation) -> Action | None:
        """What each device is to do. It is called again with each new power flow until its answer stands.

        So it should not change the controller's state: do that in `finish_step`.
        """
        raise NotImplementedError

    def finish_step(self, observation: FleetObservation) -> None:
        """Called once in each step, with the last observation."""
