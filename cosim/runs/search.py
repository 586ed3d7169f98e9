"""What a result says of its search."""

from typing import Any

from cosim.runs.batteries import Size
from cosim.runs.record import Record


class RunnerUp(Record):
    """The best plan at other sites."""

    buses: list[str]
    """One for each battery."""
    kw: list[float]
    """Likewise."""
    kwh: list[float]
    """Likewise."""
    kva: list[float] = []
    """Likewise."""
    objective: float
    """The winner's objective, plus `extra_cost`."""
    extra_cost: float | None = None
    """Against the winner, with both in the same engine and on the same steps."""
    keeps_limits: bool
    """Whether every limit holds, in that engine."""
    meets_limits: bool | None = None
    """Whether it does all that was asked of the plan, which may be only to make an element no worse."""


class Search(Record):
    """What was tried."""

    algorithm: str | None
    """Its name."""
    engine: str | None = None
    """The power flow under it."""
    evaluations: int
    """Plans that were scored."""
    power_flows: int
    """That were solved."""
    seconds: float
    """Without the replays."""
    sites: int = 0
    """Candidates."""
    sites_tried: int = 0
    """Of those."""
    all_sites_tried: bool = False
    """Whether a battery was sized at each."""
    site_sets_tried: int | None = None
    """For which the default planner optimised sizes and schedules."""
    approximations: list[str] = []
    """Cost terms that the default planner could not take as they are."""
    method: list[str] = []
    """Where the problem's size changed the method."""
    lower_bound: float | None = None
    """No plan's objective is below it, under the sampled model. Null where none is known."""
    no_bound_reason: str | None = None
    """Why the default planner gives none."""
    gap: float | None = None
    """The objective's distance from that bound, as a share of the best possible saving."""
    limits_out_of_reach: bool = False
    """Whether it is proven that no plan within the bounds keeps the limits."""
    runners_up: list[RunnerUp] = []


class TypicalDaysResult(Record):
    """What planning on typical days got wrong. Errors are shares of the whole run's figures."""

    dates: list[str]
    """Of the typical days."""
    days: list[int]
    """That each stands for."""
    objective: float
    """On the typical days."""
    baseline: float
    """Likewise, without the batteries."""
    objective_relative_error: float | None
    """Of the objective."""
    baseline_relative_error: float | None
    """Of the baseline."""
    saving_relative_error: float | None
    """Of their difference."""
    net_load_rms_error_kw: float
    """Of each day against its typical day."""
    whole_run_objective: float | None = None
    """With the batteries sized over every step."""
    lost_saving: float | None = None
    """What that would have saved beyond this plan."""
    whole_run_keeps_limits: bool | None = None
    """Whether that does all that was asked of the limits."""
    whole_run_batteries: list[Size] = []


class AlgorithmStatistics(Record):
    """One algorithm's objectives over its seeds."""

    best: float
    """Feasible runs come first."""
    worst: float
    """Likewise."""
    mean: float
    """Of all runs."""
    median: float
    """Of all runs."""
    std: float | None
    """Null for one run."""
    feasible_runs: int
    """That keep the limits."""
    evaluations: int
    """Per run."""
    seconds: float
    """Per run."""
    mean_rank: float
    """Among the runs of all algorithms."""
    p_against_best: float | None
    """Mann-Whitney, with Holm's correction."""


class RankTest(Record):
    """Whether the algorithms differ."""

    name: str
    """Of the test."""
    p_value: float | None
    """Null for one algorithm."""
    best: str
    """The algorithm with the best mean rank."""


class Benchmark(Record):
    """Algorithms side by side."""

    runs: int
    """Of each."""
    evaluations: int
    """That each run may use."""
    best_seed: int
    """Of the plan that the result describes."""
    statistics: dict[str, AlgorithmStatistics]
    rank_test: RankTest


class Front(Record):
    """A Pareto front."""

    objectives: list[str]
    """Their names."""
    hypervolume: float
    """Up to 1.1, with each objective scaled from 0 to 1."""
    knee: int
    """The point that the result describes."""
    points: list[dict[str, Any]]
    """As in `front.csv`."""
