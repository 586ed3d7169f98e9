"""Schedules for installed batteries, over a stretch of steps ahead."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim.assessment.limits.reach import Means
from cosim.assessment.limits.rules import Limits
from cosim.assessment.limits.strain import Strain
from cosim.planning.planner import best_at
from cosim.planning.without_foresight import schedule_as_measured
from cosim.scenario.case import Case
from cosim.scenario.controllers import Schedule
from cosim.scenario.forecasts import Forecaster
from cosim.search.algorithms import make_algorithm
from cosim.search.metaheuristic import search
from cosim.search.problem import Finalist, Problem, ranked
from cosim.search.screening import screening_engine
from cosim.search.spec import BatterySpec
from cosim.storage.battery import BatteryModel
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import ComputationError
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import FlowResult, Injections


class Dispatcher:
    """Minimises the objective with the case's "optimal" batteries. It knows the given schedules of others.

    `history` and `flow` are of a run without those batteries and without outages. The forecast decides which
    of its steps are looked at, so that only a perfect one sees later taps or generation.
    """

    def __init__(
        self, case: Case, history: History, flow: FlowResult, background: Injections | None, workers: int | None
    ) -> None:
        assert case.scenario.optimal is not None
        self._case, self._settings = case.without_outages(), case.scenario.optimal
        self._engine, self.notes = screening_engine(self._case, history, workers)
        self._forecaster, self._flow = Forecaster(case, self._settings), flow
        self._scheduled, self._background = _scheduled(case), background
        batteries = [battery for battery in case.scenario.battery if battery.controller[0].kind == "optimal"]
        self._models = [BatteryModel(battery, case.timeline.step_hours) for battery in batteries]
        self._ports = tuple(case.network.port(battery.bus, battery.phases) for battery in batteries)
        self._strain, self._steps_known, self._limits = Strain(self._case), 0, Limits.none(self._case)
        self.evaluations = self.power_flows = 0

    @classmethod
    def alone(cls, case: Case) -> "Dispatcher":
        """A dispatcher that first runs the feeder itself, for an optimizer agent in someone else's world."""
        history, nothing = History(), Injections.single([], np.zeros((0, len(case.timeline))))
        flow = OpenDSSEngine(case.model, case.demand).solve(nothing, history=history)
        return cls(case, history, flow, None, None)

    def schedule(
        self, steps: Ints, forecast: Mapping[str, Floats], socs: Sequence[float], import_so_far_kw: Floats
    ) -> Plans:
        """Each battery ends as near as it can to the charge that it began the run with.

        `import_so_far_kw` is by step of the case, and holds the peaks that are billed in any case.
        """
        basis, settings = self._forecaster.basis(steps), self._settings
        case = self._case.at(steps, self._forecaster.series(steps) | dict(forecast))
        case = replace(case, import_so_far_kw=import_so_far_kw[self._case.timeline.step_of])
        limits = self._limits_after(len(self._case.timeline) if self._forecaster.perfect else basis.max() + 1).at(steps)
        held = replace(self._scheduled.at(steps), background=self._background and self._background.at(basis))
        problem = Problem(case, self._engine.window(basis, case.demand), limits, self._ports, held)
        specs = [
            _spec(model, soc, len(steps), settings.reactive) for model, soc in zip(self._models, socs, strict=True)
        ]
        if settings.forecast == "measured":
            found: Finalist | None = problem.judge(schedule_as_measured(problem, _sized(problem, specs), False))
        elif settings.algorithm == "lp":
            found = best_at(problem, specs, problem.idle(specs, range(len(specs))))
        else:
            found = self._by_metaheuristic(problem, specs, int(steps[0]))
        self.evaluations += problem.evaluations
        self.power_flows += problem.engine.power_flows
        if found is None:
            raise ComputationError(
                f"{case.label}: no schedule from {case.timeline.label(0)} keeps the batteries within their "
                "limits. Check that the feeder can carry their charging power."
            )
        return found.plan

    def _limits_after(self, steps_known: int) -> Limits:
        """The whole run's limits, from what the feeder does without the batteries in its first steps."""
        if steps_known > self._steps_known:
            case, reactive = self._case, self._settings.reactive
            others = self._background or Injections.single([], np.zeros((0, len(case.timeline))))
            self._strain.add_solved(self._engine, others, range(self._steps_known, steps_known))
            means = [
                Means([port], model.kva if reactive else model.kw, reactive=reactive, sized=True)
                for port, model in zip(self._ports, self._models, strict=True)
            ]
            self._limits = Limits.for_plan(case, self._strain, self._flow.at(slice(steps_known)), means)
            self._steps_known = steps_known
        return self._limits

    def _by_metaheuristic(self, problem: Problem, specs: Sequence[BatterySpec], step: int) -> Finalist:
        settings, scenario = self._settings, self._case.scenario
        options = scenario.plan.options_for(settings.algorithm)
        algorithm, powers = make_algorithm(settings.algorithm, settings.population, options), _Powers(problem, specs)
        seed = int(np.random.default_rng([scenario.seed, step]).integers(2**31))
        found = search(problem, powers, algorithm, settings.population * settings.iterations, seed, lambda done: None)
        return ranked([*found.finalists, problem.judge(powers.decode(np.zeros((1, len(powers.lower)))))])[0]


class _Powers:
    """A gene for each battery and step: the power, cut to what leaves the last charge within reach."""

    def __init__(self, problem: Problem, specs: Sequence[BatterySpec]) -> None:
        self._problem, self._specs = problem, specs
        self.upper = np.ones(len(specs) * problem.steps)
        self.lower = -self.upper

    def decode(self, genes: Floats) -> Plans:
        steps = self._problem.steps
        plans = self._problem.idle(self._specs, range(len(self._specs))).take([0] * len(genes))
        for k, spec in enumerate(self._specs):
            cells, kw, kwh = spec.cells, spec.kw[1], spec.kwh[1]
            corridor = [np.array([spec.soc_end or 0.0] * 2) * kwh]
            for _ in range(steps - 1):
                reach = (corridor[-1] + kw * np.array([-cells.stored_per_kw, cells.drawn_per_kw])) / cells.retention
                corridor.append(np.clip(reach, cells.soc_min * kwh, cells.soc_max * kwh))
            energy = np.full(len(genes), (spec.soc_start or 0.0) * kwh)
            plans.kw[:, k], plans.kwh[:, k], plans.kva[:, k] = kw, kwh, spec.most_kva
            for step, bounds in enumerate(reversed(corridor)):
                wanted = np.clip(cells.end_kwh(energy, kw * genes[:, k * steps + step]), *bounds)
                plans.start_kwh[:, k, step] = energy
                plans.p_kw[:, k, step] = np.clip(cells.power_kw(energy, wanted), -kw, kw)
                energy = cells.end_kwh(energy, plans.p_kw[:, k, step])
        return plans


def _sized(problem: Problem, specs: Sequence[BatterySpec]) -> Plans:
    """The batteries at their sizes and their first charge, and idle."""
    plan = problem.idle(specs, range(len(specs)))
    for k, spec in enumerate(specs):
        plan.kw[0, k], plan.kwh[0, k], plan.kva[0, k] = spec.kw[1], spec.kwh[1], spec.most_kva
        plan.start_kwh[0, k] = (spec.soc_start or 0.0) * spec.kwh[1]
    return plan


def _spec(model: BatteryModel, soc: float, steps: int, reactive: bool) -> BatterySpec:
    cells = model.cells
    emptiest = fullest = soc * model.kwh
    for _ in range(steps):
        emptiest, fullest = cells.end_kwh(emptiest, model.kw), cells.end_kwh(fullest, -model.kw)
    end = float(np.clip(model.energy_kwh, emptiest, fullest)) / model.kwh
    sizes = (model.kw, model.kw), (model.kwh, model.kwh)
    return BatterySpec(cells, *sizes, soc, end, reactive=reactive, kva=(model.kva, model.kva))


def _scheduled(case: Case) -> Plans:
    """The batteries that follow a given schedule, as far as they can."""
    given = [(b, b.controller[0]) for b in case.scenario.battery if isinstance(b.controller[0], Schedule)]
    models = [BatteryModel(battery, case.timeline.step_hours) for battery, _ in given]
    ports = [case.network.port(battery.bus, battery.phases) for battery, _ in given]
    plans = Plans.idle(ports, [model.cells for model in models], range(len(given)), len(case.timeline))
    for k, (model, (_, schedule)) in enumerate(zip(models, given, strict=True)):
        plans.kw[0, k], plans.kwh[0, k], plans.kva[0, k] = model.kw, model.kwh, model.kva
        for step, asked in enumerate(zip(*case.schedule(schedule), strict=True)):
            plans.start_kwh[0, k, step] = model.energy_kwh
            plans.p_kw[0, k, step], plans.q_kvar[0, k, step] = model.limit(*asked)
            model.advance(plans.p_kw[0, k, step])
    return plans
