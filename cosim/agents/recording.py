"""What a co-simulation produced."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cosim.assessment.limits.findings import Judged
from cosim.assessment.outcome import Outcome
from cosim.assessment.survey import Survey
from cosim.scenario.case import Case
from cosim.scenario.resolve.records import MAX_RECORDED_VALUES, recorded_parts
from cosim.storage.battery import BatteryModel
from cosim.storage.inverter import Power
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Arrays, Floats
from cosim_adapters.errors import InputError
from cosim_adapters.gauges import Gauging
from cosim_adapters.history import History
from cosim_adapters.readings import FlowLog, Reading
from cosim_adapters.results import Detail, FlowResult

_STATES = ("p_kw", "q_kvar", "soc", "clipped", "unsettled")
_BRANCH_COLUMNS = ("p_kw", "q_kvar", "loading_pct")
_COLUMNS = ("import_kw", "loss_kw", "v_min_pu", "v_max_pu", "import_kvar")


class Recording:
    """Filled in step by step: by the controllers with the batteries' states, and by the feeder with its own."""

    def __init__(self, case: Case, detail: Detail = Detail.NONE, gauging: Gauging | None = None) -> None:
        batteries, steps = case.scenario.battery, len(case.timeline)
        self.case, self.history, self.steps_done = case, History(), 0
        self.steps_settled = steps
        """For which the batteries' set-points stand. The feeder records no step beyond them."""
        self.fleet_unsettled: list[int] = []
        self.parts = recorded_parts(case.scenario.record, case.network, steps)
        self._voltages_pu = np.zeros((steps, len(self.parts.nodes)))
        self._branch_flows = np.zeros((steps, len(self.parts.branches), len(_BRANCH_COLUMNS)))
        self._logged: dict[str, Floats] = {}
        self.survey = Survey(case)
        """Up to date once `outcome` or `table` has been read."""
        self._log = FlowLog(case.network, 1, steps, detail, gauging, self.survey.add)
        self.ports = [case.network.port(battery.bus, battery.phases) for battery in batteries]
        self._states = np.zeros((len(_STATES), len(batteries), steps))
        self.batteries = dict(zip(_STATES, self._states, strict=True))
        """Each is [battery, step]."""
        self._apart: dict[int, Floats] = {
            k: np.zeros((2, len(port.pairs), steps))
            for k, (battery, port) in enumerate(zip(batteries, self.ports, strict=True))
            if len(port.pairs) > 1 and any(link.kind in ("custom", "phase_balancing") for link in battery.controller)
        }

    def finish_step(self, reading: Reading, branch_flows: Floats | None) -> None:
        """Add the feeder's next step. `branch_flows` are of `parts.branches`."""
        self._log.append(reading)
        if len(nodes := self.parts.nodes):
            network, voltages_pu = self.case.network, self._voltages_pu[self.steps_done]
            voltages_pu[:] = np.abs(network.supply.phasors_pu(reading.volts)[network.supply.position[nodes]])
            if reading.dead:
                voltages_pu[np.isin(nodes, [node for bus in reading.dead for node in network.bus_phases[bus]])] = np.nan
        if branch_flows is not None:
            self._branch_flows[self.steps_done] = branch_flows
        self.steps_done += 1

    def put_battery(self, k: int, step: int, power: Power, soc: float, clipped: bool, unsettled: bool) -> None:
        """Keep the set-point that stands for battery `k` in a step, and its charge at the end."""
        self._states[:, k, step] = power.p_kw, power.q_kvar, soc, clipped, unsettled
        if power.p_apart:
            if k not in self._apart:
                self._apart[k] = np.zeros((2, len(power.p_apart), len(self.case.timeline)))
            self._apart[k][:, :, step] = power.p_apart, power.q_apart

    def put_log(self, step: int, values: Mapping[str, float]) -> None:
        """Keep what a controller has logged."""
        for name, value in values.items():
            if name not in self._logged:
                if (len(self._logged) + 1) * len(self.case.timeline) > MAX_RECORDED_VALUES:
                    raise InputError(
                        f"Logging '{name}' too is over the limit of {MAX_RECORDED_VALUES:,} values. Log fewer names."
                    )
                self._logged[name] = np.full(len(self.case.timeline), np.nan)
            self._logged[name][step] = value

    @cached_property
    def _flow(self) -> FlowResult:
        return self._log.result()

    def last_flow(self) -> FlowResult:
        """The power flow of the step that was done last."""
        return self._log.result().at(slice(self.steps_done - 1, self.steps_done))

    def so_far(self, case: Case) -> "Recording":
        """The steps that are done, as a finished run of `case`, which has just those."""
        part, done = copy(self), slice(self.steps_done)
        part.case, part._flow, part.survey = case, self._log.result().at(done), copy(self.survey)
        part.survey.phase_pu, part.survey.loss_kwh = self.survey.phase_pu[..., done], self.survey.loss_kwh.copy()
        part.survey.strain = self.survey.strain.copy()
        part.batteries = {name: values[:, done] for name, values in self.batteries.items()}
        return part

    @cached_property
    def outcome(self) -> Outcome:
        """The batteries and power flows of a run that has finished, for assessment."""
        case, batteries = self.case, self.case.scenario.battery
        models = [BatteryModel(battery, case.timeline.step_hours) for battery in batteries]
        plans = Plans.idle(self.ports, [model.cells for model in models], range(len(models)), len(case.timeline))
        plans.p_kw[0], plans.q_kvar[0] = self.batteries["p_kw"], self.batteries["q_kvar"]
        for k, (battery, model) in enumerate(zip(batteries, models, strict=True)):
            plans.kw[0, k], plans.kwh[0, k], plans.kva[0, k] = battery.kw, battery.kwh, model.kva
            plans.start_kwh[0, k] = battery.kwh * np.append(model.soc, self.batteries["soc"][k, :-1])
        plans = replace(plans, background=self.history.injections().less(plans.injections))
        return Outcome(case, plans, self._flow)

    @property
    def judged(self) -> Judged:
        """What the limits need to know of a run that has finished."""
        flow = self._flow  # this brings the survey up to date
        return Judged(self.survey.strain, flow, self.history.trips)

    def without_change(self, case: Case) -> "Recording":
        """The same run, as one of a case that differs only in settings that do not affect it."""
        same = copy(self)
        same.case = case
        return same

    def outage_kw(self, steps: range) -> tuple[Floats, Floats]:
        """The load that is cut off, and what the batteries carry of it."""
        cut_off, carried = np.zeros((2, len(steps)))
        for step in self.case.interruptions.keys() & set(steps):
            for buses in self.case.interruptions[step].islands:
                cut_off[step - steps.start] += self.case.load_kw(buses, step)
                carried[step - steps.start] += self.batteries["p_kw"][
                    [port.bus in buses for port in self.ports], step
                ].sum()
        return cut_off, carried

    def table(self, first: int = 0) -> pd.DataFrame:
        """The steps that are done, from `first`, as in timeseries.csv."""
        steps, case = slice(first, self.steps_done), self.case
        flow = self._log.result() if self.steps_done else None
        columns: Arrays = {name: flow.get(name)[0, steps] if flow else np.zeros(0) for name in _COLUMNS}
        if case.network.inverters:
            columns["curtailed_kw"] = flow.get("curtailed_kw")[0, steps].sum(axis=1) if flow else np.zeros(0)
        if case.scenario.outage:
            cut_off, carried = self.outage_kw(range(first, self.steps_done))
            columns["unserved_kw"] = np.maximum(cut_off - carried, 0)
        for k, battery in enumerate(case.scenario.battery):
            columns |= {f"{battery.name}.{name}": self.batteries[name][k, steps] for name in _STATES[:3]}
            columns[f"{battery.name}.clipped"] = self.batteries["clipped"][k, steps].astype(int)
            for index, pair in enumerate(self.ports[k].pairs if k in self._apart else ()):
                phase = "abc"[(case.network.grid.node_number[pair[0]] - 1) % 3]
                for apart, (power, unit) in zip(self._apart[k], (("p", "kw"), ("q", "kvar")), strict=True):
                    share = self.batteries[f"{power}_{unit}"][k, steps] / len(apart)
                    columns[f"{battery.name}.{power}_{phase}_{unit}"] = share + apart[index, steps]
        return pd.DataFrame(columns, index=case.timeline.times[steps].rename("time"))

    def records(self, first: int = 0) -> dict[str, pd.DataFrame]:
        """The tables of `[record]` and the controllers' log, for the steps that are done, from `first`."""
        steps, network, settings = slice(first, self.steps_done), self.case.network, self.case.scenario.record
        frame = partial(pd.DataFrame, index=self.case.timeline.times[steps].rename("time"), copy=False)
        tables = {}
        if len(nodes := self.parts.nodes):
            tables["voltages"] = frame(self._voltages_pu[steps], columns=[network.grid.node_names[n] for n in nodes])
        if branches := self.parts.branches:
            names = [f"{b.name.removeprefix('line.')}.{column}" for b in branches for column in _BRANCH_COLUMNS]
            tables["line_flows"] = frame(self._branch_flows[steps].reshape(-1, len(names)), columns=names)
        if settings.taps or settings.capacitors:
            controls, positions = network.controls, self.history.positions[steps]
            table = np.array(positions).reshape(len(positions), len(controls.initial))
            tables |= {"taps": frame(controls.tap_numbers(table))} if settings.taps else {}
            tables |= {"capacitors": frame(controls.closed_steps(table))} if settings.capacitors else {}
        if self._logged:
            tables["log"] = frame({name: values[steps] for name, values in self._logged.items()})
        return tables

    def warnings(self) -> list[str]:
        """Sentences on all that went amiss in the run: switching, hunting, clipping, and charge that is not made up."""
        timeline = self.case.timeline

        def when(steps: Any) -> str:
            return f"in {len(steps)} of {len(timeline)} steps, first at {timeline.label(steps[0])}"

        found = [
            f"{move} at {timeline.label(step)}. Any node that is cut off counts with 0 pu."
            for move, step in list(self.history.switchings.items())[:10]
        ]
        if self.history.unsettled:
            found.append(
                f"The feeder's regulators, capacitors or PV inverters kept hunting {when(self.history.unsettled)}. "
                "Those steps show their last move. Widen their bands, or flatten their curves."
            )
        if self.fleet_unsettled:
            found.append(
                f"The fleet's controller kept changing taps, capacitors or PV {when(self.fleet_unsettled)}. "
                "Those steps show its last try. Smooth its rule, or give it feedback = False."
            )
        for k, battery in enumerate(self.case.scenario.battery):
            if len(steps := np.flatnonzero(self.batteries["clipped"][k])):
                found.append(f"Battery {battery.name} was asked for more than its limits allow {when(steps)}.")
            if len(steps := np.flatnonzero(self.batteries["unsettled"][k])):
                found.append(
                    f"The controller of {battery.name} did not settle {when(steps)}. Those steps show its last try. "
                    "Smooth its rule, or give the battery a measurement_delay_steps of 1."
                )
            change = (self.batteries["soc"][k, -1] - (battery.soc_initial or 0.0)) * battery.kwh
            if (
                len(timeline) > 1
                and abs(change) > 0.05 * timeline.step_hours * np.abs(self.batteries["p_kw"][k]).sum() + 1e-6
            ):
                found.append(
                    f"Battery {battery.name} ends with {abs(change):,.1f} kWh {'more' if change > 0 else 'less'} "
                    "than it "
                    "began with. The annual costs repeat this run as it is, and do not settle that."
                )
        return found
