"""The default planner's budgets and tolerances. They count work, so that any machine gives one answer.

A programme's work is its steps × its powers², where each battery has one power, or two with reactive power.
"""

from dataclasses import dataclass, replace

from cosim.problem.assets.battery import BatteryAsset
from cosim.problem.problem import Problem

MOST_WORK = 10_000_000
"""Of one programme. Beyond it, sizing takes several gigabytes."""
_OVERHEAD = 400
"""The work that setting a programme up is worth."""
_YEAR = 8784
"""A programme counts for no more than an hourly year, so that a finer step does not cost sites."""
LONG_RUN = 1000
"""In steps."""
_DEAR_NODE_STEPS = 500_000
"""From these on, a run of power flows takes a noticeable time."""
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
    least_sites: int = 8
    """That are ranked, or that a battery may move to, however dear a power flow is."""
    neighbours: int = 12
    """Of a battery's site, that it may move to beside the shortlist."""
    finalists: int = 6
    """Sets of sites that are sized to the end: the winner, and the five runners-up that are shown."""
    passes: int = 3
    """Over all the batteries, to move them."""
    patience: int = 3
    """With a least size or a cost per site, so many further batteries are tried although the last did not pay."""
    telling_days: int = 24
    """That stand for a long run in the search. A monthly demand charge takes twelve or more."""
    least_days: int = 6
    """On a large feeder there are fewer, down to these."""
    runs_on_days: int = 100
    """So few, that a pass over the sites can afford this many runs of them."""
    runs_for_a_finalist: int = 30
    """Over the whole run: what must be affordable for sizing a further plan."""
    runs_for_a_move: int = 96
    """Likewise, for a last move of each battery."""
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
    choice_rows: int = 1500
    """That stand for the summed excess over its goals."""
    choice_nodes: int = 200
    """Of its search tree."""
    choice_seconds: float = 120.0
    """After which HiGHS is stopped, with a warning. It is the only limit on time."""
    choice_rounds: int = 4
    """Of choosing, sizing, and adding the rows that then bind."""
    confirmed: float = 0.005
    """A choice stands if sizing bears its cost out to within this share of the saving."""
    confirmed_if_dear: float = 0.1
    """On a large feeder. The choice leaves out the curvature of losses, and the moves that follow make up for that."""
    dive_nodes: int = 4
    """For each battery, the nodes beyond the budget that may go into finding a first plan in whole units."""
    duration_combinations: int = 8
    """Of the durations on offer, that are sized at one set of sites."""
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
    bound_passes: int = 5
    """A bound may take the power flows of this many passes over the sites."""
    close_bound: float = 0.0005
    """Within this share of the saving, a better bound is not worth trying all sets of sites."""
    enumeration_finalists: int = 12
    """Of all those sets, that get more than a first look."""
    relaxation_rounds: int = 4
    """Of sampling the feeder with a battery at every site."""
    priced_sites: int = 300
    """With more, the bound that prices give takes too long."""
    price_rounds: int = 4
    """Of improving the bound that prices give."""
    margin_rounds: int = 4
    """Of planning again with more margin, where live taps break a limit."""

    wires_rounds: int = 30
    """Of choosing reinforcements, trying them in the power flow, and adding the rows that this shows."""
    wires_steps: int = 720
    """Of the programme that chooses when to build, over all the years. That is three days in each of ten."""
    wires_nodes: int = 2000
    """Of its search tree."""
    neighbour_work: float = 6000
    """In options × nodes, for trying each option beside each choice. It covers 20 options on the 123-bus feeder."""
    network_work: float = 4e7
    """In sets × nodes × steps, for running every set of options without batteries. It covers ten on a small feeder."""
    table_work: float = 7e7
    """Likewise, for measuring every set on the days that are chosen on. It covers ten over ten years of one day."""
    sets_with_powers: int = 64
    """At most, in a programme that has batteries too. Each of their many rows has a term for every set."""
    every_set_work: float = 120_000
    """In sets × sets of sites × a programme's work, for planning the batteries beside every set of options."""

    live_finalists: int = 3
    """That are planned again so."""
    other_sizes: int = 4
    """That every plan runs under the controller without foresight, beside its own."""
    other_sizes_if_dear: int = 2
    """On a large feeder."""
    controller_sizes: int = 28
    """That are run where the batteries are sized for that controller."""

    @classmethod
    def of(cls, problem: Problem) -> "Effort":
        """That of the problem's `plan.effort`."""
        return _EFFORTS[problem.case.scenario.plan.effort]

    def times(self, factor: float) -> "Effort":
        """With its budgets of work multiplied."""
        budgets = [name for name in vars(self) if name.endswith("_work")] + ["node_flows"]
        return replace(self, **{name: factor * getattr(self, name) for name in budgets})

    def settled_on(self, problem: Problem) -> float:
        """`settled` or `settled_if_long`, whichever applies."""
        return self.settled_if_long if problem.steps > LONG_RUN else self.settled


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


def powers_of(asset: BatteryAsset, batteries: int) -> int:
    """That are open at each step, for so many batteries like `asset`."""
    return batteries * (2 if asset.reactive else 1)


def work_of(problem: Problem, asset: BatteryAsset, batteries: int) -> int:
    """Of one programme."""
    return powers_of(asset, batteries) ** 2 * min(problem.steps, _YEAR) + _OVERHEAD


def is_dear(problem: Problem) -> bool:
    """Whether a run of power flows takes a noticeable time."""
    return problem.steps * problem.case.network.grid.size > _DEAR_NODE_STEPS


def affordable_runs(problem: Problem) -> int:
    """How many runs of power flows one pass over the sites may take."""
    budget = Effort.of(problem).node_flows * max(problem.steps / LONG_RUN, 1)
    if problem.evaluator.engine.name != "batch":
        budget /= _OPENDSS_SLOWER
    if problem.case.network.controls.regulators:
        budget /= 2  # they take about twice the iterations
    return int(budget / (problem.steps * problem.case.network.grid.size))


def affordable_trials(problem: Problem, asset: BatteryAsset, batteries: int, work: float) -> int:
    """At how many sets of sites so many batteries can be sized, within this `work` and a pass's power flows."""
    if not problem.objective.is_exact:
        work /= 4  # without a bound, no trial ends early
    runs = (powers_of(asset, batteries) + 2) ** 2  # the samples, and those for the rows
    return min(int(work // work_of(problem, asset, batteries)), affordable_runs(problem) // runs)
