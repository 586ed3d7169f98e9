"""The default planner's budgets and tolerances. They count work, so that any machine gives one answer.

A programme's work is its steps × its powers², where each battery has one power, or two with reactive power.
"""

from dataclasses import dataclass, replace

from cosim.search.problem import Problem
from cosim.search.spec import BatterySpec

MOST_WORK = 10_000_000
"""Of one programme. Beyond it, sizing takes several gigabytes."""
_OVERHEAD = 400
"""The work that setting a programme up is worth."""
_YEAR = 8784
"""A programme counts for no more than an hourly year, so that a finer step does not cost sites."""
_LONG_RUN = 1000
"""In steps."""
_DEAR_NODE_STEPS = 500_000
_OPENDSS_SLOWER = 20
"""Than the batch engine."""


@dataclass(frozen=True)
class Effort:
    """The defaults are those of `plan.effort = "normal"`."""

    first_battery_work: float = 650_000
    """For trying sites for one battery. It covers 70 sites over a year."""
    move_work: float = 60_000
    """For trying the moves from one plan. It covers all moves of three batteries among 32 sites, on a day."""
    finalist_work: float = 100_000
    """For sizing over a whole run the plans that did best on some of its days."""
    unit_work: float = 400_000
    """For branching on whole units at one set of sites."""
    enumeration_work: float = 800_000
    """For trying all sets of sites. It covers all pairs of 54 sites, on a day."""
    relaxation_work: float = 8_000_000
    """In steps × powers³, for solving with a battery at every site. It covers 32 sites for ten days."""
    node_flows: float = 1e8
    """Nodes × power flows for one pass over the sites, for each 1,000 steps. That is a few seconds."""
    shortlist: int = 48
    """Sites that power flows rank, where there are more."""
    passes: int = 3
    """Over all the batteries, to move them."""
    patience: int = 3
    """With a least size or a cost per site, so many further batteries are tried although the last did not pay."""
    telling_days: int = 24
    """That stand for a long run in the search. A monthly demand charge takes twelve or more."""
    least_gain_on_days: float = 0.0003
    """The share of the saving that a move or a further battery must gain there. The days are no surer than that."""
    least_gain_on_run: float = 0.001
    """Likewise for a last move over the whole run, which takes sizing over every step once more."""
    day_rounds: int = 3
    """Of searching on some days, sizing over all, and adding the days that then bind."""
    choice_steps: int = 340
    """Of the mixed-integer programme. It takes two weeks of hours whole."""
    choice_size: int = 4000
    """Its steps × sites, which HiGHS solves in seconds."""
    choice_sites: int = 24
    """Its sites on a short run, after those that act alike have been merged."""
    choice_nodes: int = 200
    """Of its search tree."""
    choice_seconds: float = 120.0
    """After which HiGHS is stopped, with a warning. It is the only limit on time."""
    choice_rounds: int = 4
    """Of choosing, sizing, and adding the rows that then bind."""
    gap: float = 0.002
    """The share of the saving within which a search among whole numbers stops."""
    rounds: int = 12
    """Of sampling the feeder and sizing, at given sites."""
    settled: float = 2e-5
    """The share of the saving to which programme and power flow must agree."""
    settled_if_long: float = 3e-4
    """Likewise on a long run, where each round is dear."""
    doubt: float = 0.005
    """A first look at some sites may misjudge them by this share of the saving."""
    price_rounds: int = 4
    """Of improving the bound that prices give."""
    margin_rounds: int = 4
    """Of planning again with more margin, where live taps break a limit."""

    @classmethod
    def of(cls, problem: Problem) -> "Effort":
        return _EFFORTS[problem.case.scenario.plan.effort]

    def times(self, factor: float) -> "Effort":
        """With its budgets of work multiplied."""
        budgets = [name for name in vars(self) if name.endswith("_work")] + ["node_flows"]
        return replace(self, **{name: factor * getattr(self, name) for name in budgets})

    def settled_on(self, problem: Problem) -> float:
        return self.settled_if_long if problem.steps > _LONG_RUN else self.settled


_EFFORTS = {
    "quick": Effort(
        shortlist=24, passes=1, telling_days=14, choice_size=2000, choice_sites=16, choice_nodes=40, gap=0.01
    ).times(1 / 5),
    "normal": Effort(),
    "thorough": Effort(
        shortlist=160,
        passes=6,
        telling_days=48,
        least_gain_on_days=0.0001,
        least_gain_on_run=0.0001,
        day_rounds=5,
        choice_steps=750,
        choice_size=12_000,
        choice_sites=48,
        choice_nodes=1000,
        choice_seconds=900.0,
        choice_rounds=8,
        gap=0.0005,
        price_rounds=8,
    ).times(5),
}


def powers_of(spec: BatterySpec, batteries: int) -> int:
    return batteries * (2 if spec.reactive else 1)


def work_of(problem: Problem, spec: BatterySpec, batteries: int) -> int:
    """Of one programme."""
    return powers_of(spec, batteries) ** 2 * min(problem.steps, _YEAR) + _OVERHEAD


def is_dear(problem: Problem) -> bool:
    """Whether a run of power flows takes a noticeable time."""
    return problem.steps * problem.case.network.grid.size > _DEAR_NODE_STEPS


def affordable_runs(problem: Problem) -> int:
    """How many runs of power flows one pass over the sites may take."""
    budget = Effort.of(problem).node_flows * max(problem.steps / _LONG_RUN, 1)
    if problem.engine.name != "batch":
        budget /= _OPENDSS_SLOWER
    if problem.case.network.controls.regulators:
        budget /= 2  # they take about twice the iterations
    return int(budget / (problem.steps * problem.case.network.grid.size))


def affordable_trials(problem: Problem, spec: BatterySpec, batteries: int, work: float) -> int:
    """At how many sets of sites so many batteries can be sized, within this `work` and a pass's power flows."""
    if problem.objective.approximations():
        work /= 4  # without a bound, no trial ends early
    runs = (powers_of(spec, batteries) + 2) ** 2
    return min(int(work // work_of(problem, spec, batteries)), affordable_runs(problem) // runs)
