"""Solve the power flows of plans beside the installed batteries, and count that work."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cosim.flow.batch import BatchEngine, ControlMode, Reference
from cosim.problem.score import Taps
from cosim.problem.workers import Workers
from cosim.storage.plans import Plans
from cosim_adapters.arrays import Floats, Ints
from cosim_adapters.gauges import Gauging
from cosim_adapters.results import Demand, Detail, Engine, FlowResult, Injections


@dataclass
class Tally:
    """The work so far. A problem shares it with all that are derived from it."""

    evaluations: int = 0
    """Plans that were solved over all their steps."""
    power_flows: int = 0

    def add(self, other: "Tally") -> None:
        self.evaluations += other.evaluations
        self.power_flows += other.power_flows

    def since(self, earlier: "Tally") -> "Tally":
        """The work that was done after a copy was taken."""
        return Tally(self.evaluations - earlier.evaluations, self.power_flows - earlier.power_flows)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """An engine, with what feeds in whatever the plan."""

    engine: Engine
    installed: Plans
    """One candidate: the batteries that are there in any case, with their dispatch held."""
    workers: Workers = field(default_factory=Workers)
    threads: int = 1
    """That may use the engine side by side."""
    tally: Tally = field(default_factory=Tally)
    known_reference: Reference | None = None
    """Spares the run that finds `reference`."""

    @property
    def live_engine(self) -> BatchEngine | None:
        """The engine, if it is the batch engine and its controls act."""
        if isinstance(self.engine, BatchEngine) and self.engine.mode is ControlMode.LIVE:
            return self.engine
        return None

    @property
    def taps(self) -> Taps:
        is_smooth = isinstance(self.engine, BatchEngine) and self.engine.mode is ControlMode.SMOOTH
        return Taps.SMOOTH if is_smooth else Taps.LIVE

    @cached_property
    def reference(self) -> Reference:
        """What the `live_engine`'s controls do without new batteries."""
        assert self.live_engine is not None
        return self.known_reference or self.live_engine.reference(self._without_plan)

    @property
    def _without_plan(self) -> Injections:
        return replace(self.installed, curtailed_kw=None).injections

    def smoothed(self, band_edges: Floats | float) -> "Evaluator":
        """With smooth taps in place of live ones. See `BatchEngine.smooth` for `band_edges`."""
        if self.live_engine is None:
            return self
        return replace(self, engine=self.live_engine.smooth(self.reference, band_edges))

    def at(self, steps: Ints) -> "Evaluator":
        """For some of the steps. Its engine cannot be sent to a worker, so all its work is done here."""
        return Evaluator(self.engine.window(steps), self.installed.at(steps), tally=self.tally)

    def with_installed(self, installed: Plans) -> "Evaluator":
        return replace(self, installed=installed, known_reference=None)

    def counted_apart(self) -> "Evaluator":
        """With a tally of its own, so that no two threads share one."""
        return replace(self, tally=Tally(), known_reference=self.reference if self.live_engine else None)

    def solve(self, plans: Plans, detail: Detail, gauging: Gauging | None) -> FlowResult:
        """Every step of a batch that includes the installed batteries."""
        flow = self.engine.solve(plans.injections, detail, gauging)
        self.tally.add(Tally(len(plans), flow.converged.size))
        return flow

    def solve_at(
        self, steps: Ints, plans: Plans, detail: Detail, gauging: Gauging | None = None, demand: Demand | None = None
    ) -> FlowResult:
        """Some steps of a batch that has just those, and includes the installed batteries. `demand` replaces theirs."""
        flow = self.engine.window(steps, demand).solve(plans.injections, detail, gauging)
        self.tally.power_flows += flow.converged.size
        return flow

    def engine_without_plan(self) -> Engine:
        """One whose controls stay as they are without new batteries, so that any stretch of steps can be solved."""
        if self.live_engine:
            return self.live_engine.held_at(self.reference)
        return self.engine.window(np.arange(self.installed.p_kw.shape[2]))
