"""What a co-simulation produced."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from cosim.agents.battery_warnings import battery_warnings, when
from cosim.assessment.limits.findings import Judged
from cosim.assessment.outcome import Outcome
from cosim.assessment.survey import Survey
from cosim.scenario.case import Case
from cosim.scenario.resolve.records import MAX_RECORDED_VALUES, recorded_parts
from cosim.scenario.schema.batteries import Battery
from cosim.scenario.schema.controllers import Schedule
from cosim.storage.battery import BatteryModel
from cosim.storage.design import Design, SitedBattery
from cosim.storage.inverter import Power
from cosim.storage.offers import with_kept_offers
from cosim_adapters.arrays import Arrays, Floats
from cosim_adapters.errors import InputError
from cosim_adapters.gauges import Gauging
from cosim_adapters.history import History
from cosim_adapters.readings import FlowLog, Reading
from cosim_adapters.results import Detail, FlowResult

_STATES = ("p_kw", "q_kvar", "soc", "clipped", "unsettled")
_BRANCH_COLUMNS = ("p_kw", "q_kvar", "loading_pct")
_COLUMNS = ("import_kw", "loss_kw", "v_min_pu", "v_max_pu", "import_kvar")
_MOST_SWITCHINGS_TOLD = 10
"""More would bury the other warnings."""
MAX_BATTERY_STEPS = 20_000_000
"""Each takes about 200 bytes, in the run, its check and its tables."""


class Recording:
    """Filled in step by step: by the controllers with the batteries' states, and by the feeder with its own.

    Args:
        case: What is run.
        detail: Which results of each power flow to keep beyond the totals.
        gauging: Bounds on voltages and currents, whose excess is then kept.
    """

    def __init__(self, case: Case, detail: Detail = Detail.NONE, gauging: Gauging | None = None) -> None:
        batteries = case.scenario.battery
        steps = len(case.timeline)
        if len(batteries) * steps > MAX_BATTERY_STEPS:
            raise InputError(
                f"{case.label}: {len(batteries):,} batteries over {steps:,} steps are over the limit of "
                f"{MAX_BATTERY_STEPS:,} for batteries × steps. Take longer steps or a shorter run, or lump batteries."
            )
        self.case = case
        self.history = History()
        self.steps_done = 0
        self.steps_settled = steps
        """For which the batteries' set-points stand. The feeder records no step beyond them."""
        self.fleet_unsettled: list[int] = []
        self.saw_the_future: set[str] = set()
        """The batteries whose own controller, or whose fleet's, has asked for a perfect forecast."""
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
        """By battery, [kW or kvar, phase, step]: how far each phase is from an equal share."""

    def finish_step(self, reading: Reading, branch_flows: Floats | None) -> None:
        """Add the feeder's next step. `branch_flows` are of `parts.branches`."""
        self._log.append(reading)
        nodes = self.parts.nodes
        if len(nodes):
            network = self.case.network
            voltages_pu = self._voltages_pu[self.steps_done]
            voltages_pu[:] = np.abs(network.supply.phasors_pu(reading.volts)[network.supply.position[nodes]])
            if reading.dead:
                dead_nodes = [node for bus in reading.dead for node in network.bus_phases[bus]]
                voltages_pu[np.isin(nodes, dead_nodes)] = np.nan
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
        return self._log.last()

    def so_far(self, case: Case) -> "Recording":
        """The steps that are done, as a finished run of `case`, which has just those."""
        part = copy(self)
        done = slice(self.steps_done)
        part.case = case
        part._flow = self._log.result().at(done)
        part.survey = copy(self.survey)
        part.survey.phase_pu = self.survey.phase_pu[..., done]
        part.survey.loss_kwh = self.survey.loss_kwh.copy()
        part.survey.strain = self.survey.strain.copy()
        part.batteries = {name: values[:, done] for name, values in self.batteries.items()}
        return part

    @cached_property
    def outcome(self) -> Outcome:
        """The batteries and power flows of a run that has finished, for assessment."""
        plans = self._design().alone()
        plans = replace(plans, background=self.history.injections().less(plans.injections))
        return Outcome(self.case, plans, self._flow)

    def _design(self) -> Design:
        """The batteries as they were run."""
        timeline = self.case.timeline
        batteries = []
        for k, battery in enumerate(self.case.scenario.battery):
            model = BatteryModel(battery, timeline.step_hours)
            start_socs = np.append(model.soc, self.batteries["soc"][k, :-1])
            batteries.append(
                SitedBattery(
                    port=self.ports[k],
                    cells=model.cells,
                    kw=battery.kw,
                    kwh=battery.kwh,
                    kva=model.kva,
                    p_kw=self.batteries["p_kw"][k],
                    q_kvar=self.batteries["q_kvar"][k],
                    start_kwh=battery.kwh * start_socs,
                )
            )
        return Design(len(timeline), tuple(map(self._with_offers, batteries, self.case.scenario.battery)))

    def _with_offers(self, ran: SitedBattery, battery: Battery) -> SitedBattery:
        """Those of its schedule that it could have delivered."""
        case = self.case
        link = battery.controller[0]
        if not (isinstance(link, Schedule) and link.offers_kw):
            return ran
        offering = replace(
            ran, offers_kw=case.offers_kw(link), cycled_kw=case.timeline.repeated(link.cycled_kw or [0.0])
        )
        return with_kept_offers(offering, case.scenario.service)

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
                on_island = [port.bus in buses for port in self.ports]
                carried[step - steps.start] += self.batteries["p_kw"][on_island, step].sum()
        return cut_off, carried

    def table(self, first: int = 0) -> pd.DataFrame:
        """The steps that are done, from `first`, as in timeseries.csv."""
        steps = slice(first, self.steps_done)
        case = self.case
        flow = self._log.result() if self.steps_done else None
        names = [*_COLUMNS, "meter_kw"] if self.case.network.grid.meter else _COLUMNS
        columns: Arrays = {name: flow.get(name)[0, steps] if flow else np.zeros(0) for name in names}
        if case.network.inverters:
            columns["curtailed_kw"] = flow.get("curtailed_kw")[0, steps].sum(axis=1) if flow else np.zeros(0)
        if case.scenario.outage:
            cut_off, carried = self.outage_kw(range(first, self.steps_done))
            columns["unserved_kw"] = np.maximum(cut_off - carried, 0)
        for k in range(len(case.scenario.battery)):
            columns |= self._battery_columns(k, steps)
        return pd.DataFrame(columns, index=case.timeline.times[steps].rename("time"))

    def _battery_columns(self, k: int, steps: slice) -> Arrays:
        name = self.case.scenario.battery[k].name
        columns: Arrays = {f"{name}.{state}": self.batteries[state][k, steps] for state in ("p_kw", "q_kvar", "soc")}
        columns[f"{name}.clipped"] = self.batteries["clipped"][k, steps].astype(int)
        if k not in self._apart:
            return columns
        for index, pair in enumerate(self.ports[k].pairs):
            phase = "abc"[(self.case.network.grid.node_number[pair[0]] - 1) % 3]
            for apart, (power, unit) in zip(self._apart[k], (("p", "kw"), ("q", "kvar")), strict=True):
                share = self.batteries[f"{power}_{unit}"][k, steps] / len(apart)
                columns[f"{name}.{power}_{phase}_{unit}"] = share + apart[index, steps]
        return columns

    def records(self, first: int = 0) -> dict[str, pd.DataFrame]:
        """The tables of `[record]` and the controllers' log, for the steps that are done, from `first`."""
        steps = slice(first, self.steps_done)
        network = self.case.network
        settings = self.case.scenario.record
        frame = partial(pd.DataFrame, index=self.case.timeline.times[steps].rename("time"), copy=False)
        tables = {}
        nodes = self.parts.nodes
        if len(nodes):
            tables["voltages"] = frame(self._voltages_pu[steps], columns=[network.grid.node_names[n] for n in nodes])
        branches = self.parts.branches
        if branches:
            names = [f"{b.name.removeprefix('line.')}.{column}" for b in branches for column in _BRANCH_COLUMNS]
            tables["line_flows"] = frame(self._branch_flows[steps].reshape(-1, len(names)), columns=names)
        if settings.taps or settings.capacitors:
            controls = network.controls
            positions = self.history.positions[steps]
            table = np.array(positions).reshape(len(positions), len(controls.initial))
            if settings.taps:
                tables["taps"] = frame(controls.tap_numbers(table))
            if settings.capacitors:
                tables["capacitors"] = frame(controls.closed_steps(table))
        if self._logged:
            tables["log"] = frame({name: values[steps] for name, values in self._logged.items()})
        return tables

    def warnings(self) -> list[str]:
        """Sentences on all that went amiss in the run: switching, hunting, clipping, and charge that is not made up."""
        timeline = self.case.timeline
        found = [
            f"{move} at {timeline.label(step)}. Any node that is cut off counts with 0 pu."
            for move, step in list(self.history.switchings.items())[:_MOST_SWITCHINGS_TOLD]
        ]
        if self.history.unsettled:
            found.append(
                "The feeder's regulators, capacitors or PV inverters kept hunting "
                f"{when(timeline, self.history.unsettled)}. "
                "Those steps show their last move. Widen their bands, or flatten their curves."
            )
        if self.fleet_unsettled:
            found.append(
                f"The fleet's controller kept changing taps, capacitors or PV {when(timeline, self.fleet_unsettled)}. "
                "Those steps show its last try. Smooth its rule, or give it feedback = False."
            )
        return found + battery_warnings(self.case, self.batteries)
