"""What a study of reinforcements works with: the feeder as it is, the options, and the years."""

from dataclasses import replace
from functools import cached_property

from cosim.agents.recording import Recording
from cosim.planning.wires.candidates import propose
from cosim.planning.wires.cuts import Effects
from cosim.planning.wires.networks import Networks, YearRun
from cosim.planning.wires.offer import Offer
from cosim.planning.wires.sketch import Sketch
from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.progress import Progress
from cosim.problem.workers import Workers
from cosim.scenario.case import Case
from cosim.scenario.schema.scenario import Scenario
from cosim.scenario.years import Project
from cosim.studies.plan.in_service import check_service
from cosim.studies.plan.restating import for_the_default_planner
from cosim.studies.plan.searching import allocated, check_algorithm
from cosim.studies.setup.study import Study
from cosim.studies.wires.options import check_options


class Setting:
    """Making it runs the feeder as it is, and compiles each option, so that a wrong one is refused early."""

    def __init__(self, case: Case, workers: int | None, pool: Workers, progress: Progress) -> None:
        check_algorithm(case.scenario.plan)
        check_service(case)
        self.workers = workers
        self.pool = pool
        self.progress = progress
        scenario = case.scenario
        self.years = list(range(Project.of(scenario).years)) if scenario.loads.growth_per_year else [0]
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.is_staged = len(self.years) > 1 and scenario.plan.staged is not False
        if self.is_staged and (obstacle := _obstacle_to_stages(scenario)):
            self.is_staged = False
            self.warnings.append(
                f"With {obstacle}, all is built at the start. Building some of it later may cost less."
            )
        if scenario.plan.controller or scenario.plan.algorithm != "lp" or scenario.sizes_for_service:
            self.notes.append("The reinforcements are chosen by the default planner, for batteries with foresight.")

        self.study = Study(for_the_default_planner(case), workers, progress)
        """Of year 0 on the feeder as it is, over every step."""
        self.case = self._with_bounds(case)
        """As the user gave it, with the batteries' bounds that were assumed on the feeder as it is."""
        self.networks = Networks(
            self.study.problem, self.study.baseline.history, Offer(scenario.reinforcement), progress
        )
        if scenario.price_list:
            taken = [option.name for option in scenario.reinforcement]
            proposed = propose(self.networks.as_it_is, scenario.price_list, self.years, taken)
            self.networks.offer = Offer([*scenario.reinforcement, *proposed.options])
            self.warnings += proposed.warnings
        self.warnings += check_options(self.networks)

    def _with_bounds(self, case: Case) -> Case:
        bounds = self.study.settings.model_dump(include={"kw", "kwh"})
        scenario = case.scenario.model_copy(update={"plan": case.scenario.plan.model_copy(update=bounds)})
        return replace(case, scenario=scenario, notes=self.study.whole.notes)

    @property
    def baseline(self) -> Recording:
        """Year 0 in OpenDSS, with nothing built."""
        return self.study.baseline

    def nothing_in(self, year: int) -> YearRun:
        """Any year in the search's engine, with nothing built."""
        feeder = self.networks.as_it_is
        return feeder.run(year, feeder.without_batteries(year))

    @cached_property
    def batteries(self) -> tuple[BatteryAsset, ...]:
        """See `Means.batteries`."""
        asset = self.study.asset
        if self.study.settings.allocation is not None:
            return tuple(allocated(asset, self.study.settings))
        return (asset,) if asset.can_be_built else ()

    @cached_property
    def sketch(self) -> Sketch:
        self.progress("Finding the days that matter", 0.0)
        return Sketch(self.networks, self.years, self.study.asset)

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.sketch)


def _obstacle_to_stages(scenario: Scenario) -> str | None:
    """A setting that takes one feeder and one set of batteries for all the years."""
    plan = scenario.plan
    obstacles = {
        "[costs.upgrade]": scenario.upgrade,
        "[uncertainty]": scenario.uncertainty,
        "cells that fade": plan.fade,
        "plan.controller": plan.controller,
        "plan.allocation": plan.allocation,
        "plan.backup": plan.backup,
        "a metaheuristic": plan.algorithm != "lp",
        "batteries of a uniform size": plan.sizing == "uniform",
    }
    return next((name for name, is_set in obstacles.items() if is_set), None)
