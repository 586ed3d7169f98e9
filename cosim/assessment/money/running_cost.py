"""A run's objective step by step, in amounts that sum to it."""

import numpy as np

from cosim.assessment.limits.rules import Limits
from cosim.assessment.money.objective import Objective, total
from cosim.assessment.outcome import Outcome
from cosim.scenario.case import Case
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats
from cosim_adapters.results import FlowResult


class RunningCost:
    """The cost so far. For each candidate of `plans`, whose series the caller fills in as the steps are taken.

    A step costs what it adds to the objective of the run so far. So the first bears the batteries' fixed costs, and a
    demand charge falls due as the peak rises. Terms that need whole days, and users' own, fall due at the last step.
    """

    def __init__(self, case: Case, plans: Plans, limits: Limits) -> None:
        self._case = case
        self._plans = plans
        self._objective = Objective(case)
        self._limits = limits
        self.detail = self._objective.detail
        self._flows: dict[str, Floats] = {}
        self._paid = np.zeros(len(plans))

    def add(self, step: int, flow: FlowResult) -> Floats:
        """Take the power flows of the next step, and return its cost."""
        steps = len(self._case.timeline)
        for name, values in flow.arrays().items():
            if name not in self._flows:
                self._flows[name] = np.zeros((len(values), steps, *values.shape[2:]), values.dtype)
            self._flows[name][:, step] = values[:, 0]
        outcome = Outcome(self._case, self._plans, FlowResult(**self._flows))  # type: ignore[arg-type]
        is_last = step == steps - 1
        so_far = total((term for term in self._objective.all_terms if is_last or term.charge.accrues), outcome)
        cost = so_far - self._paid
        self._paid = so_far
        return cost

    def excess_pu_hours(self, step: int, flow: FlowResult) -> Floats:
        """How far each element is beyond its own bound in a step, summed, times the hours that the step stands for."""
        limits = self._limits.at(np.array([step]))
        excess = limits.summed_excess(flow, limits.excess(flow)).sum(axis=(0, 2))
        return excess * self._case.timeline.annual_hours[step] * self._objective.years
