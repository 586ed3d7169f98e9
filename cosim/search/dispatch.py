"""Schedules for installed batteries, over a stretch of steps ahead."""

from collections.abc import Sequence

import numpy as np

from cosim.assessment.limits import Limits
from cosim.scenario.batteries import Schedule
from cosim.scenario.case import Case
from cosim.search.problem import Problem, Unit
from cosim.search.refinement import refine
from cosim.storage.battery import BatteryModel
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import ComputationError
from cosim_adapters.results import Engine


class Dispatcher:
    """Minimises the objective with the case's "optimal" batteries. It knows the given schedules of others."""

    def __init__(self, case: Case, engine: Engine, limits: Limits) -> None:
        self._case, self._engine, self._limits, self._held = case, engine, limits, _scheduled(case)
        batteries = [battery for battery in case.scenario.battery if battery.controller.kind == "optimal"]
        self._models = [BatteryModel(battery, case.timeline.step_hours) for battery in batteries]
        self._ports = tuple(case.network.port(battery.bus, battery.phases) for battery in batteries)
        self.evaluations = self.power_flows = 0

    def schedule(self, steps: Ints, socs: Sequence[float], peak_so_far_kw: float) -> Floats:
        """kW as [battery, step]. Each battery ends as near as it can to the charge that it began the run with."""
        engine = self._engine.window(steps)
        problem = Problem(self._case.at(steps), engine, self._limits, self._ports, self._held.at(steps), peak_so_far_kw)
        units = [_unit(model, soc, len(steps)) for model, soc in zip(self._models, socs, strict=True)]
        found = refine(problem, units, problem.idle(units, range(len(units))), 3 if len(units) == 1 else 4)
        self.evaluations += problem.evaluations
        self.power_flows += engine.power_flows
        if found is None:
            raise ComputationError(
                f"{self._case.label}: no schedule from {self._case.timeline.label(int(steps[0]))} keeps the "
                "batteries within their limits. Check that the feeder can carry their charging power."
            )
        return found.plan.p_kw[0]


def _unit(model: BatteryModel, soc: float, steps: int) -> Unit:
    cells = model.cells
    emptiest = fullest = soc * model.kwh
    for _ in range(steps):
        emptiest, fullest = cells.end_kwh(emptiest, model.kw), cells.end_kwh(fullest, -model.kw)
    end = float(np.clip(model.energy_kwh, emptiest, fullest)) / model.kwh
    return Unit(cells, (model.kw, model.kw), (model.kwh, model.kwh), soc, end)


def _scheduled(case: Case) -> Plans:
    """The batteries that follow a given schedule, as far as they can."""
    given = [(b, b.controller) for b in case.scenario.battery if isinstance(b.controller, Schedule)]
    models = [BatteryModel(battery, case.timeline.step_hours) for battery, _ in given]
    ports = [case.network.port(battery.bus, battery.phases) for battery, _ in given]
    plans = Plans.idle(ports, [model.cells for model in models], range(len(given)), len(case.timeline))
    for k, (model, (_, schedule)) in enumerate(zip(models, given, strict=True)):
        plans.kw[0, k], plans.kwh[0, k] = model.kw, model.kwh
        for step, asked in enumerate(zip(*case.schedule(schedule), strict=True)):
            plans.start_kwh[0, k, step] = model.energy_kwh
            plans.p_kw[0, k, step], plans.q_kvar[0, k, step] = model.limit(*asked)
            model.advance(plans.p_kw[0, k, step])
    return plans
