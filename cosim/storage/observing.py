"""Build what a controller sees of one battery."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cosim.scenario.case import Case
from cosim.scenario.forecasts import Forecaster
from cosim.scenario.schema.batteries import Battery
from cosim.scenario.schema.controllers import Forecasting
from cosim.storage.battery import BatteryModel
from cosim.storage.control import Observation
from cosim.storage.inverter import Power
from cosim.storage.measurements import Measurements, Watched
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import InputError, suggest

_MICROSECONDS_PER_HOUR = 3.6e9


class Observer:
    """What one controller may know: the buses and lines that it measures, and its kind of forecast."""

    def __init__(self, case: Case, forecasting: Forecasting, buses: Sequence[str], lines: Sequence[str]) -> None:
        self.case = case
        self.lines = list(lines)
        self._forecaster = Forecaster(case, forecasting)
        network = case.network
        timeline = case.timeline
        try:
            self._bus_nodes = {bus: network.bus_phases[network.port(bus).bus] for bus in buses}
            for line in lines:
                network.grid.branch(line)
        except InputError as error:
            raise InputError(f"A controller asks for a measurement, but {error}") from error
        end = timeline.times[-1] + np.timedelta64(round(_MICROSECONDS_PER_HOUR * timeline.step_hours), "us")
        self.times = [*timeline.times.to_pydatetime(), end.to_pydatetime()]
        self.prices = case.price(None)
        self.has_seen_the_future = False
        """Whether it has given a perfect forecast of a later step."""
        self._pv_kw = case.total_kw("pv_kw")
        self._battery_nodes: dict[str | None, tuple[list[int], tuple[int, ...]]] = {}

    def __deepcopy__(self, memo: object) -> "Observer":
        return self

    def _nodes(self, battery: Battery) -> tuple[list[int], tuple[int, ...]]:
        """The indices of a battery's nodes, and the phase of each."""
        if battery.name not in self._battery_nodes:
            nodes = [pair[0] for pair in self.case.network.port(battery.bus, battery.phases).pairs]
            phases = tuple(self.case.network.grid.node_number[nodes].tolist())
            self._battery_nodes[battery.name] = (nodes, phases)
        return self._battery_nodes[battery.name]

    def observe(
        self,
        step: int,
        battery: Battery,
        model: BatteryModel,
        requested: Power,
        measured: Measurements,
        log: dict[str, float],
    ) -> Observation:
        """One battery's observation at the start of a step.

        Args:
            step: It may be the one after the last.
            battery: As the scenario gives it.
            model: Its present state.
            requested: What the controllers before this one in the battery's list have asked for.
            measured: The latest measurements that have reached the controller.
            log: Takes the values that the controller logs.
        """
        nodes, phases = self._nodes(battery)
        snapshot = measured.snapshot
        power = measured.powers[str(battery.name)]
        charge_kw, discharge_kw = model.available_kw()
        phase_p_kw, phase_q_kvar = power.by_phase(len(phases))
        return Observation(
            time=self.times[step],
            step=step,
            step_hours=model.cells.hours,
            soc=model.soc,
            kw=model.kw,
            kva=model.kva,
            kwh=model.kwh,
            phases=phases,
            max_charge_kw=charge_kw,
            max_discharge_kw=discharge_kw,
            requested_kw=requested.p_kw,
            requested_kvar=requested.q_kvar,
            price=float(self.prices[min(step, len(self.prices) - 1)]),
            pv_kw=float(self._pv_kw[measured.step]),
            p_kw=power.p_kw,
            q_kvar=power.q_kvar,
            phase_p_kw=phase_p_kw,
            phase_q_kvar=phase_q_kvar,
            voltages_pu=tuple(snapshot.volts_pu[nodes].tolist()),
            feeder=snapshot.feeder,
            buses=Watched({bus: tuple(snapshot.volts_pu[at].tolist()) for bus, at in self._bus_nodes.items()}),
            lines=Watched({line: snapshot.lines[line] for line in self.lines if line in snapshot.lines}),
            age_steps=step - measured.step,
            _forecast=partial(self.forecast, step),
            _sensitivity=snapshot.sensitivity,
            _log=log,
        )

    def forecast(self, step: int, name: str, hours: float) -> Floats:
        """See `Observation.forecast`."""
        case = self.case
        forecaster = self._forecaster
        known = ["price", *case.row_kw, *case.series]
        if name not in known:
            raise InputError(f"there is no series '{name}'. {suggest(name, known)}")
        horizon_steps = max(round(hours / case.timeline.step_hours), 1)
        steps = np.arange(step, min(step + horizon_steps, len(case.timeline)))
        if not len(steps):
            return np.zeros(0)
        names = [given for given in case.scenario.prices() if isinstance(given, str)]
        if name == "price" and not names:
            return self.prices[steps]  # a tariff is known beforehand
        self.has_seen_the_future |= forecaster.perfect and len(steps) > 1
        if name == "price":
            expected = replace(case, timeline=case.timeline.at(steps), series=forecaster.series(steps, names))
            return expected.price(None)
        if name in case.series:
            return forecaster.series(steps, [name])[name]
        return case.at(steps, forecaster.series(steps)).total_kw(name)
