"""The feeder under each set of options, compiled once, and solved in any year of the project."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.assessment.limits.findings import Judged
from cosim.assessment.limits.reach import curtailable
from cosim.assessment.limits.rules import Limits
from cosim.assessment.limits.strain import strain_in
from cosim.assessment.outcome import Outcome
from cosim.assessment.reliability.reserve import Reserve
from cosim.flow.batch import BatchEngine
from cosim.planning.planner import best_at
from cosim.planning.wires.offer import NO_WIRES, Offer, Wires
from cosim.problem.evaluator import Evaluator
from cosim.problem.problem import Problem
from cosim.problem.progress import Progress
from cosim.problem.results import best_of
from cosim.scenario.case import Case
from cosim.scenario.reinforcing import reinforced, same_port
from cosim.scenario.years import in_year
from cosim.storage.design import Design
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Ints
from cosim_adapters.errors import InputError
from cosim_adapters.history import History
from cosim_adapters.network import Port
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.results import Detail, Engine

_log = logging.getLogger(__name__)
_NODES_OF_OVERHEAD, STEPS_OF_OVERHEAD = 100, 300
"""What compiling a network and setting up its engine are worth."""


@dataclass(frozen=True, eq=False)
class YearRun:
    """Every step of one year in one network."""

    year: int
    outcome: Outcome
    """With the installed batteries first."""
    judged: Judged


class Networks:
    """The variants of one feeder.

    Args:
        base: The problem of year 0 on the feeder as it is, with every step.
        history: Of its run in OpenDSS.
        offer: The options.
        progress: Told of each network that is compiled.
    """

    def __init__(self, base: Problem, history: History, offer: Offer, progress: Progress) -> None:
        self.base = base
        self.history = history
        self.offer = offer
        self.progress = progress
        self.case = base.case.with_curtailment(None)
        self.refused: dict[Wires, str] = {}
        """The sets that make no feeder, each with the reason."""
        self._known: dict[Wires, Variant] = {}

    def __len__(self) -> int:
        return len(self._known)

    def __getitem__(self, wires: Wires) -> "Variant":
        """InputError if the options make no feeder together."""
        if wires not in self._known:
            self.progress(f"Trying reinforced network {len(self)}", 0.0)
            self._known[wires] = Variant(self, wires)
        return self._known[wires]

    def get(self, wires: Wires) -> "Variant | None":
        """None if the options make no feeder together."""
        if wires in self.refused:
            return None
        try:
            return self[wires]
        except InputError as error:
            _log.info("A set of options is left out: %s", error)
            self.refused[wires] = str(error)
            return None

    def work(self, steps: int) -> int:
        """In nodes × steps, for compiling one network and solving some steps in it."""
        return (self.case.network.grid.size + _NODES_OF_OVERHEAD) * (steps + STEPS_OF_OVERHEAD)

    @property
    def as_it_is(self) -> "Variant":
        return self[NO_WIRES]

    def alone(self, option: int) -> "Variant":
        """With one option and all that it needs. A fault there is the user's to correct, and so is raised."""
        return self[self.offer.needs[option] | {option}]


class Variant:
    """The feeder with one set of options built. Its PV is not curtailed unless a design says so."""

    def __init__(self, networks: Networks, wires: Wires) -> None:
        self.wires = wires
        self._networks = networks
        self.case = reinforced(networks.case, networks.offer.of(wires))
        self._idle_runs: dict[int, YearRun] = {}
        self._curtailments: dict[int, Design] = {}
        self._years: dict[int, Problem] = {}

    def port(self, port: Port) -> Port:
        """One of the feeder as it is, in this network."""
        return same_port(port, self._networks.case.network, self.case.network)

    @cached_property
    def ports(self) -> tuple[Port, ...]:
        """The candidate sites, in the order of the feeder as it is."""
        return tuple(map(self.port, self._networks.base.ports))

    @cached_property
    def _installed(self) -> Plans:
        """With the schedules that they have in the feeder as it is."""
        installed = self._networks.base.evaluator.installed
        background = installed.background
        if background:
            background = replace(background, ports=[self.port(port) for port in background.ports])
        return replace(installed, ports=tuple(map(self.port, installed.ports)), background=background)

    @cached_property
    def _engine(self) -> Engine:
        case = self.case
        base = self._networks.base.evaluator
        if not self.wires:
            return base.engine
        if case.network.unsupported or not isinstance(base.engine, BatchEngine):
            return OpenDSSEngine(case.model, case.demand)
        return BatchEngine(case.network, case.demand, self._history(), base.threads).live()

    def _history(self) -> History:
        """What the batch engine starts from. Only generators that the options change take a run in OpenDSS."""
        case = self.case
        network = case.network
        units = [(unit.name, unit.shape, unit.kw) for unit in network.generators]
        if units != [(unit.name, unit.shape, unit.kw) for unit in self._networks.case.network.generators]:
            history = History()
            OpenDSSEngine(case.model, case.demand).solve(self._installed.injections, history=history)
            return history
        snapshot = case.model.snapshot
        volts = snapshot.volts if snapshot.converged else network.grid.no_load_volts
        positions = [network.controls.initial] * len(case.timeline)
        return History(positions, self._networks.history.generated_kva, {0: volts / network.base_volts})

    def problem(self, case: Case, steps: Ints, reserve: Reserve | None = None) -> Problem:
        """Without limits, on a `case` of this network that has these `steps` of the run, perhaps with grown loads."""
        base = self._networks.base.evaluator
        engine = self._engine.window(steps, case.demand)
        return Problem(
            case=case,
            limits=Limits.none(case),
            ports=self.ports,
            evaluator=Evaluator(engine, self._installed.at(steps), threads=base.threads, tally=base.tally),
            curtails=True,
            reserve=reserve,
        )

    def in_year(self, year: int) -> Problem:
        """Every step of one year, without limits."""
        if year not in self._years:
            case = in_year(self.case, year)
            self._years[year] = self.problem(case, np.arange(len(case.timeline)), Reserve.of(case))
        return self._years[year]

    def without_batteries(self, year: int) -> Design:
        """No new battery, and PV that has a price curtailed where the limits need that or it pays."""
        problem = self.in_year(year)
        if not problem.other_assets:
            return problem.idle()
        if year not in self._curtailments:
            strain, flow, _ = self.run(year).judged
            problem = replace(problem, limits=Limits.for_plan(problem.case, strain, flow, curtailable(problem.case)))
            self._curtailments[year] = best_of(best_at(problem, [], problem.idle()), problem.nothing_built).design
        return self._curtailments[year]

    def run(self, year: int, design: Design | None = None) -> YearRun:
        """One year with live controls, with a design of this network or else with no new battery."""
        if design is not None and (design.batteries or design.curtailed_kw is not None):
            return self._solve(year, design)
        if year not in self._idle_runs:
            self._idle_runs[year] = self._solve(year, self.in_year(year).idle())
        return self._idle_runs[year]

    def _solve(self, year: int, design: Design) -> YearRun:
        problem = self.in_year(year)
        evaluator = problem.evaluator
        plans = replace(evaluator.installed.beside(design.alone()), curtailed_kw=problem.batch(design).curtailed_kw)
        plans = replace(plans, background=evaluator.installed.background)
        engine = evaluator.engine
        if live := evaluator.live_engine:
            is_idle = not design.batteries and design.curtailed_kw is None
            engine = live.held_at(evaluator.reference if is_idle else live.reference(plans.injections))
        detail = problem.detail | (Detail.LOADING if problem.case.network.grid.monitored else Detail.NONE)
        flow = engine.solve(plans.injections, detail)
        judged = Judged(strain_in(engine, problem.case, plans.injections), flow, trips={})
        return YearRun(year, Outcome(problem.case, plans, flow), judged)
