"""A run's objective step by step, in amounts that sum to it. A step takes no longer in a long run."""

from dataclasses import replace
from math import ceil

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.assessment.money.charges import BatteryCharge, PeakCharge, StepCharge, SwitchingCharge
from cosim.assessment.money.demand_charges import DemandCharge
from cosim.assessment.money.objective import Objective, total
from cosim.assessment.outcome import Outcome
from cosim.scenario.case import Case
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats
from cosim_adapters.results import FlowResult

_STEPS_IN_VIEW = 192
"""A sum over steps is priced on so many at once. Two days of quarter hours take hardly longer than one step."""
_BY_STEP = (BatteryCharge, PeakCharge, StepCharge, SwitchingCharge)


class _Peaks:
    """A demand charge's peaks so far."""

    def __init__(self, charge: DemandCharge, candidates: int, steps: int) -> None:
        self._charge = charge
        self._period = np.full(steps, -1)
        for period, counted in enumerate(charge.steps):
            self._period[counted] = period
        interval = np.arange(steps) if charge.interval is None else charge.interval
        self._ends_interval = np.append(interval[1:] != interval[:-1], True)
        self._interval_kw: list[Floats] = []
        self._peaks_kw = np.tile(charge.reached_kw.astype(float), (candidates, 1))
        self._paid = np.zeros(candidates)

    def add(self, step: int, metered_kw: Floats) -> Floats:
        """What a step adds to the charge."""
        self._interval_kw.append(metered_kw)
        if not self._ends_interval[step]:
            return np.zeros_like(self._paid)
        mean_kw = sum(self._interval_kw) / len(self._interval_kw)
        self._interval_kw = []
        if (period := self._period[step]) >= 0:
            self._peaks_kw[:, period] = np.maximum(self._peaks_kw[:, period], mean_kw)
        before = self._paid
        self._paid = self._charge.for_peaks(self._peaks_kw).sum(axis=1)
        return self._paid - before


class RunningCost:
    """The cost so far. For each candidate of `plans`, whose series the caller fills in as the steps are taken.

    The first step bears the batteries' fixed costs, and a demand charge falls due as the peak rises. Terms on a month's
    energy are settled every few steps in a long run. Those that need whole days, and users' own, fall due at the last.
    """

    def __init__(self, objective: Objective, case: Case, plans: Plans, limits: Limits) -> None:
        self._case = case
        self._plans = plans
        self._objective = objective
        self._limits = limits
        self._steps = len(case.timeline)
        self._flows: dict[str, Floats] = {}
        self._peaks = [_Peaks(charge, len(plans), self._steps) for charge in objective.demand_charges]
        prices = [objective.prices(cells) for cells in plans.cells]
        self._charging_price, self._discharging_price = (
            np.array([np.broadcast_to(getattr(each, way), self._steps) for each in prices]).reshape(-1, self._steps)
            for way in ("charge", "discharge")
        )
        self._in_view = objective
        self._monthly = [t for t in objective.all_terms if t.charge.accrues and not isinstance(t.charge, _BY_STEP)]
        self._paid_monthly = np.zeros(len(plans))
        self._paid = np.zeros(len(plans))

    def add(self, step: int, flow: FlowResult) -> Floats:
        """Take the power flows of the next step, and return its cost."""
        for name, values in flow.arrays().items():
            if name not in self._flows:
                self._flows[name] = np.zeros((len(values), self._steps, *values.shape[2:]), values.dtype)
            self._flows[name][:, step] = values[:, 0]
        if step == self._steps - 1:
            return self._objective.value(self._so_far()) - self._paid
        cost = self._of_feeder(step, flow) + self._of_batteries(step)
        metered_kw = self._case.meter.kw(flow)[:, 0]
        for peaks in self._peaks:
            cost += peaks.add(step, metered_kw)
        if self._monthly and not step % ceil(self._steps / _STEPS_IN_VIEW):
            before = self._paid_monthly
            self._paid_monthly = total(self._monthly, self._so_far())
            cost += self._paid_monthly - before
        self._paid += cost
        return cost

    def _so_far(self) -> Outcome:
        return Outcome(self._case, self._plans, FlowResult(**self._flows))  # type: ignore[arg-type]

    def _of_feeder(self, step: int, flow: FlowResult) -> Floats:
        place = step % _STEPS_IN_VIEW
        view = slice(step - place, min(step - place + _STEPS_IN_VIEW, self._steps))
        if not place and self._steps > _STEPS_IN_VIEW:
            series = {name: values[view] for name, values in self._case.series.items()}
            self._in_view = Objective(self._case.at(np.arange(view.start, view.stop), series))
        in_view = FlowResult(**{name: values[:, view] for name, values in self._flows.items()})  # type: ignore[arg-type]
        cost = np.zeros(len(self._plans))
        for weight, charge in self._in_view.of_form(StepCharge):
            cost += weight * charge.by_step(in_view)[:, place]
        if flow.tap_operations is not None:
            for weight, moves in self._objective.of_form(SwitchingCharge):
                cost += weight * moves.per_tap[step] * flow.tap_operations[:, 0]
                cost += weight * moves.per_capacitor[step] * flow.get("capacitor_operations")[:, 0]
        return cost

    def _of_batteries(self, step: int) -> Floats:
        p_kw = self._plans.p_kw[..., step]
        wear = (p_kw * np.where(p_kw > 0, self._discharging_price[:, step], -self._charging_price[:, step])).sum(axis=1)
        if step:
            return wear
        at_rest = replace(self._plans, p_kw=np.zeros_like(self._plans.p_kw))
        return wear + self._objective.value_of_form(BatteryCharge, replace(self._so_far(), plans=at_rest))

    def excess_pu_hours(self, step: int, flow: FlowResult) -> Floats:
        """How far each element is beyond its own bound in a step, summed, times the hours that the step stands for."""
        limits = self._limits.at(np.array([step]))
        excess = limits.summed_excess(flow, limits.excess(flow)).sum(axis=(0, 2))
        return excess * self._case.timeline.annual_hours[step] * self._objective.years
