"""Schedules for installed batteries, over a stretch of steps ahead."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosim.assessment.limits.reach import Means
from cosim.assessment.limits.rules import Limits
from cosim.assessment.limits.strain import Strain
from cosim.assessment.reliability.reserve import Reserve
from cosim.control.in_groups import MOST_AT_ONCE, best_in_groups
from cosim.control.power_genes import PowerGenes
from cosim.control.without_foresight import MeasuredControl
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.evaluator import Evaluator, Tally
from cosim.problem.problem import Problem
from cosim.problem.results import SizingResult, best_of
from cosim.problem.screening import screening_engine
from cosim.scenario.case import Case
from cosim.scenario.forecasts import Forecaster
from cosim.scenario.schema.controllers import Schedule
from cosim.search.algorithms import make_algorithm
from cosim.search.metaheuristic import search
from cosim.storage.battery import BatteryModel
from cosim.storage.design import Design, SitedBattery
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.errors import ComputationError
from cosim_adapters.history import History
from cosim_adapters.network import Port
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import FlowResult, Injections


class Dispatcher:
    """Minimises the objective with the case's "optimal" batteries. It knows the given schedules of others."""

    def __init__(
        self, case: Case, history: History, flow: FlowResult, background: Injections | None, workers: int | None
    ) -> None:
        """The forecast decides which steps are looked at, so that only a perfect one sees later taps or generation.

        Args:
            case: With the batteries.
            history: Of a run without them, and without outages.
            flow: Of that run.
            background: What other simulators fed in during it.
            workers: Threads for the power flow.
        """
        assert case.scenario.optimal is not None
        self._case = case.without_outages()
        self._settings = case.scenario.optimal
        self._engine, self.notes = screening_engine(self._case, history, workers)
        self._forecaster = Forecaster(case, self._settings)
        self._flow = flow
        self._scheduled = _scheduled(case).alone()
        self._background = background
        batteries = [battery for battery in case.scenario.battery if battery.controller[0].kind == "optimal"]
        self._models = [BatteryModel(battery, case.timeline.step_hours) for battery in batteries]
        self._ports = tuple(case.network.port(battery.bus, battery.phases) for battery in batteries)
        if len(batteries) > MOST_AT_ONCE and self._settings.algorithm == "lp" and self._settings.forecast != "measured":
            self.notes.append(
                f'The {len(batteries):,} "optimal" batteries are scheduled in groups, each beside the others. '
                "That is near the joint optimum, and not proven to be it."
            )
        self._strain = Strain(self._case)
        self._steps_known = 0
        self._limits = Limits.none(self._case)
        self.tally = Tally()

    @classmethod
    def alone(cls, case: Case) -> "Dispatcher":
        """A dispatcher that first runs the feeder itself, for an optimizer agent in someone else's world."""
        history = History()
        flow = OpenDSSEngine(case.model, case.demand).solve(_nothing(case), history=history)
        return cls(case, history, flow, background=None, workers=None)

    def schedule(
        self, steps: Ints, forecast: Mapping[str, Floats], socs: Sequence[float], metered_so_far_kw: Floats
    ) -> Design:
        """The batteries' schedules. Each ends as near as it can to the charge that it began the run with.

        Args:
            steps: Of the case, from the present one on.
            forecast: Of any profiles at those steps. The others are forecast as the scenario says.
            socs: Each battery's state of charge now, from 0 to 1.
            metered_so_far_kw: By step of the case. It holds the peaks that are billed in any case.
        """
        settings = self._settings
        if settings.forecast == "measured":
            return self._as_measured.at(steps)
        problem = self._problem(steps, forecast, metered_so_far_kw)
        pairs = zip(self._models, socs, strict=True)
        assets = [_asset(model, soc, len(steps), settings.reactive) for model, soc in pairs]
        if settings.algorithm == "lp":
            result = best_in_groups(problem, assets)
        else:
            result = self._by_metaheuristic(problem, assets, int(steps[0]))
        if not result.has_design:
            raise ComputationError(
                f"{problem.case.label}: no schedule from {problem.case.timeline.label(0)} keeps the batteries within "
                "their limits. Check that the feeder can carry their charging power."
            )
        return result.design

    @property
    def curtailed_kw(self) -> Floats | None:
        """[inverter, step], where the batteries' controller curtails the PV too. Only that without foresight does."""
        return self._as_measured.curtailed_kw if self._settings.forecast == "measured" else None

    @cached_property
    def _as_measured(self) -> Design:
        """The whole run at once, although each step follows from the earlier ones alone. It takes no forecast."""
        case = self._case
        case = replace(case, metered_so_far_kw=np.full(len(case.timeline.run), self._settings.paid_peak_kw))
        held = replace(self._scheduled, background=self._background)
        problem = Problem(
            case=case,
            limits=Limits.none(case),
            ports=self._ports,
            evaluator=Evaluator(self._engine, held, tally=self.tally),
            curtails=not case.scenario.fleet
            and not any(plant.curtailed_kw and plant.curtailment_per_kwh is not None for plant in case.scenario.pv),
            reserve=Reserve.of(case),
        )
        batteries = [
            _at_rest(model, port, problem.steps) for model, port in zip(self._models, self._ports, strict=True)
        ]
        return MeasuredControl(problem, self._settings.reactive).operate(Design(problem.steps, tuple(batteries)))

    def _problem(self, steps: Ints, forecast: Mapping[str, Floats], metered_so_far_kw: Floats) -> Problem:
        timeline = self._case.timeline
        basis = self._forecaster.basis(steps)
        case = self._case.at(steps, self._forecaster.series(steps) | dict(forecast))
        case = replace(case, metered_so_far_kw=metered_so_far_kw[timeline.step_of])
        steps_known = len(timeline) if self._forecaster.perfect else basis.max() + 1
        held = replace(self._scheduled.at(steps), background=self._background.at(basis) if self._background else None)
        return Problem(
            case=case,
            limits=self._limits_after(steps_known).at(steps),
            ports=self._ports,
            evaluator=Evaluator(self._engine.window(basis, case.demand), held, tally=self.tally),
        )

    def _limits_after(self, steps_known: int) -> Limits:
        """The whole run's limits, from what the feeder does without the batteries in its first steps."""
        if steps_known > self._steps_known:
            reactive = self._settings.reactive
            others = self._background or _nothing(self._case)
            self._strain.add_solved(self._engine, others, range(self._steps_known, steps_known))
            means = [
                Means([port], model.kva if reactive else model.kw, reactive=reactive, sized=True)
                for port, model in zip(self._ports, self._models, strict=True)
            ]
            self._limits = Limits.for_plan(self._case, self._strain, self._flow.at(slice(steps_known)), means)
            self._steps_known = steps_known
        return self._limits

    def _by_metaheuristic(self, problem: Problem, assets: Sequence[BatteryAsset], step: int) -> SizingResult:
        settings = self._settings
        scenario = self._case.scenario
        algorithm = make_algorithm(
            settings.algorithm, settings.population, scenario.plan.options_for(settings.algorithm)
        )
        genes = PowerGenes(problem, assets)
        seed = int(np.random.default_rng([scenario.seed, step]).integers(2**31))
        found = search(problem, genes, algorithm, settings.population * settings.iterations, seed, lambda done: None)
        at_rest = Design.of(genes.decode(np.zeros((1, len(genes.lower)))))
        return best_of(*found.finalists, problem.judge(at_rest))


def _nothing(case: Case) -> Injections:
    return Injections.single([], np.zeros((0, len(case.timeline))))


def _at_rest(model: BatteryModel, port: Port, steps: int) -> SitedBattery:
    """An installed battery, with its first charge."""
    idle = SitedBattery.idle(port, model.cells, steps)
    return replace(idle, kw=model.kw, kwh=model.kwh, kva=model.kva, start_kwh=np.full(steps, model.energy_kwh))


def _asset(model: BatteryModel, soc: float, steps: int, reactive: bool) -> BatteryAsset:
    """An installed battery that has this charge now, and so many steps to return to its first."""
    emptiest_kwh = fullest_kwh = soc * model.kwh
    for _ in range(steps):
        emptiest_kwh = model.cells.end_kwh(emptiest_kwh, model.kw)
        fullest_kwh = model.cells.end_kwh(fullest_kwh, -model.kw)
    return BatteryAsset(
        cells=model.cells,
        kw=(model.kw, model.kw),
        kwh=(model.kwh, model.kwh),
        kva=(model.kva, model.kva),
        soc_start=soc,
        soc_end=float(np.clip(model.energy_kwh, emptiest_kwh, fullest_kwh)) / model.kwh,
        reactive=reactive,
    )


def _scheduled(case: Case) -> Design:
    """The batteries that follow a given schedule, as far as they can."""
    steps = len(case.timeline)
    batteries = []
    for battery in case.scenario.battery:
        schedule = battery.controller[0]
        if not isinstance(schedule, Schedule):
            continue
        model = BatteryModel(battery, case.timeline.step_hours)
        p_kw, q_kvar, start_kwh = np.zeros((3, steps))
        for step, asked in enumerate(zip(*case.schedule(schedule), strict=True)):
            start_kwh[step] = model.energy_kwh
            p_kw[step], q_kvar[step] = model.limit(*asked)
            model.advance(p_kw[step])
        sited = SitedBattery(
            port=case.network.port(battery.bus, battery.phases),
            cells=model.cells,
            kw=model.kw,
            kwh=model.kwh,
            kva=model.kva,
            p_kw=p_kw,
            q_kvar=q_kvar,
            start_kwh=start_kwh,
        )
        batteries.append(sited)
    return Design(steps, tuple(batteries))
