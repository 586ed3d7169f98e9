"""Algorithms, controllers, engines, papers and the points of a front side by side, in sentences and small tables."""

from collections.abc import Iterator
from typing import Any

from cosim.report.tables import METRICS, Table, cost_decimals, cost_unit
from cosim.runs.money import money, number
from cosim.runs.results import (
    CompareResult,
    EngineResult,
    Paper,
    PublishedFigure,
    ReproduceResult,
    StudyResult,
    SweepResult,
)
from cosim.runs.search import Benchmark, Front

_BUILT_ON_OPENDSS = {"batch", "native"}
_SIGNIFICANCE = 0.05
"""The customary level of a rank test."""
_WHOLE_NUMBERS_FROM = 1e4
"""From here on, five significant digits leave no decimals."""
_HYPERVOLUME_REFERENCE = 1.1
"""The corner up to which a front's hypervolume is taken, in each objective scaled from 0 to 1."""


def controller_table(result: StudyResult) -> Table:
    """A row for each controller."""
    figures = ["peak_import_kw", "loss_kwh", "v_min_pu", "v_max_pu"]
    controllers: list[Any] = result.controllers or []
    rows = [
        [
            row["controller"],
            number(row["objective"]),
            number(row["saving"]),
            "-" if row["share_of_best_saving"] is None else f"{row['share_of_best_saving']:z.0%}",
            *(number(row[key], METRICS[key].decimals) for key in figures),
            number(row["stored_change_kwh"], 0, "+"),
            "yes" if row["feasible"] else "no",
        ]
        for row in controllers
    ]
    header = ["Controller", f"Cost ({cost_unit(result)})", "Gross saving", "Of the best", "Peak (kW)", "Loss (kWh)"]
    return Table([*header, "Min (pu)", "Max (pu)", "Stored (kWh)", "Feasible"], rows)


def statistics_table(benchmark: Benchmark) -> Table:
    """A row for each algorithm of a benchmark."""
    decimals = cost_decimals(max((abs(row.best) for row in benchmark.statistics.values()), default=0.0))
    rows = [
        [
            name,
            *(number(getattr(row, key), decimals) for key in ("best", "worst", "mean", "median", "std")),
            f"{row.feasible_runs}/{benchmark.runs}",
            number(row.evaluations, 0),
            number(row.seconds, 2),
            number(row.mean_rank, 1),
            "-" if row.p_against_best is None else f"{row.p_against_best:.2g}",
        ]
        for name, row in benchmark.statistics.items()
    ]
    header = [
        "Algorithm",
        "Best",
        "Worst",
        "Mean",
        "Median",
        "Std",
        "Feasible",
        "Evaluations",
        "Seconds",
        "Mean rank",
        "p",
    ]
    return Table(header, rows)


def rank_test(benchmark: Benchmark) -> str:
    """The sentences that say whether the algorithms can be told apart."""
    test = benchmark.rank_test
    if test.p_value is None:
        return "With one algorithm there is no rank test."
    finding = "differ" if test.p_value < _SIGNIFICANCE else "cannot be told apart"
    return (
        f"{test.best} has the best mean rank. "
        f"The algorithms {finding} at the {100 * _SIGNIFICANCE:g} % level (Kruskal-Wallis p = {test.p_value:.2g}). "
        f"The column p tests each against {test.best} (Mann-Whitney, with Holm's correction)."
    )


def _figure(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if abs(value) >= _WHOLE_NUMBERS_FROM else f"{value:,.5g}"


def reproduction(result: ReproduceResult, study: str) -> tuple[Table, list[str], Table]:
    """A study's figures, the reasons that they refer to by number, and its plans."""
    figures = [row for row in result.figures if row.study == study]
    remarks = [row.reason or row.dependent for row in figures]
    reasons = list(dict.fromkeys(remark for remark in remarks if remark))

    def status(row: PublishedFigure) -> str:
        if row.reason:
            return f"{row.status} ({reasons.index(row.reason) + 1})"
        if row.dependent and row.status == "reproduced":
            return f"agrees, but not independent ({reasons.index(row.dependent) + 1})"
        if row.tolerance_pct:
            return f"{row.status} within {row.tolerance_pct:g} %"
        return row.status

    rows = [
        [row.figure, _figure(row.published), _figure(row.ours), number(row.difference_pct, 2, "+"), status(row)]
        for row in figures
    ]
    plans = [
        [
            f"{row.case} ({row.unit})",
            row.their_plan,
            _figure(row.theirs),
            row.our_plan,
            _figure(row.ours),
            number(row.difference_pct, 2, "+"),
        ]
        for row in result.plans
        if row.study == study
    ]
    return (
        Table(["Figure", "Published", "Ours", "Difference (%)", "Status"], rows),
        [f"({index}) {reason}" for index, reason in enumerate(reasons, 1)],
        Table(["Under our model", "The paper's plan", "Cost", "Our plan", "Cost", "Difference (%)"], plans),
    )


def engine_table(result: CompareResult) -> Table:
    """A row for each engine, with its differences from OpenDSS."""

    def worst_and_rms(worst: float | None, rms: float | None) -> str:
        known = [f"{value:.1e}" for value in (worst, rms) if value is not None]
        return " / ".join(known) or "-"

    rows = [
        [
            row.engine,
            row.status,
            worst_and_rms(row.voltage_max_pu, row.voltage_rms_pu),
            row.voltage_max_node or "-",
            worst_and_rms(row.loss_max_kw, row.loss_rms_kw),
            worst_and_rms(row.import_max_kw, row.import_rms_kw),
            number(row.seconds, 3),
        ]
        for row in result.engines
    ]
    return Table(
        [
            "Engine",
            "Status",
            "Voltage worst / RMS (pu)",
            "Worst at",
            "Loss worst / RMS (kW)",
            "Import worst / RMS (kW)",
            "Seconds",
        ],
        rows,
    )


def comparison(result: CompareResult) -> list[str]:
    """The verdict, and then what there is to say of each engine."""
    verdict = _agreement(result)
    solved = [row.engine for row in result.engines if row.status in ("agrees", "differs")]
    if solved and set(solved) <= _BUILT_ON_OPENDSS:
        verdict = f"Nothing independent was compared, only what is built on OpenDSS's own model. {verdict}"
    sentences = [verdict]
    for row in result.engines:
        sentences += _remarks_on_engine(row, result.steps)
    return sentences


def _agreement(result: CompareResult) -> str:
    tolerances = result.tolerances
    within = f"{tolerances.voltage_pu:g} pu and {tolerances.power_pct:g} % of loss and import"
    disagreeing = [row.engine for row in result.engines if row.status in ("differs", "failed")]
    if disagreeing:
        return f"Not within {within} of OpenDSS: {', '.join(disagreeing)}."
    agreeing = [row.engine for row in result.engines if row.status == "agrees"]
    if agreeing:
        steps = "steps" if result.steps > 1 else "step"
        return f"Within {within} of OpenDSS, in {result.steps} {steps}: {', '.join(agreeing)}."
    return "Nothing independent was compared: no other engine solved this case."


def _remarks_on_engine(row: EngineResult, steps: int) -> Iterator[str]:
    times = {"voltage": row.voltage_max_time, "loss": row.loss_max_time, "import": row.import_max_time}
    worst = [f"{quantity} at {time}" for quantity, time in times.items() if time]
    if row.reason:
        outcome = "was skipped" if row.status == "skipped" else "failed"
        yield f"{row.engine} {outcome}: {row.reason.rstrip('.')}."
    elif worst and steps > 1:
        yield f"{row.engine} is furthest off in {', '.join(worst)}."
    if row.begins_at:
        yield f"Its difference in voltage begins at {row.begins_at}, and grows until bus {row.grows_until}."
    if row.element:
        yield f"{row.element} is the element whose power differs most."


def front_table(front: Front) -> Table:
    """A row for each point of a Pareto front."""
    points: list[Any] = front.points
    rows = [
        [
            f"{point['point']} (knee)" if point["knee"] else str(point["point"]),
            point["buses"] or "none",
            *(number(point[key], 0) for key in ("kw", "kwh")),
            *(_figure(point[name]) for name in front.objectives),
        ]
        for point in points
    ]
    return Table(["Point", "Buses", "kW", "kWh", *front.objectives], rows)


def describe_front(front: Front) -> str:
    """The sentences on a front's size and its knee."""
    largest_volume = _HYPERVOLUME_REFERENCE ** len(front.objectives)
    return (
        f"The front has {len(front.points)} points and a hypervolume of {front.hypervolume:.4f}, of at most "
        f"{largest_volume:.4g}. Each is a scenario in points/. Its knee is point {front.knee}:"
    )


def swept(result: SweepResult) -> str:
    """What a sweep found, in a sentence or two."""
    planned = [point for point in result.points if not point.error]
    values = [point.npv for point in planned if point.npv is not None]
    built = [point for point in planned if point.buses]
    text = f"A battery is built at {len(built)} of {len(result.points)} points."
    if values:
        text += (
            f" The net present value runs from {money(min(values), result.currency)} to "
            f"{money(max(values), result.currency)}."
        )
    unforeseen = [point.npv_without_foresight for point in built if point.npv_without_foresight is not None]
    if unforeseen:
        paying = sum(npv > 0 for npv in unforeseen)
        text += f" Without foresight, those sizes pay at {paying} of {len(unforeseen)}."
    failed = len(result.points) - len(planned)
    if failed:
        text += f" {failed} failed."
    return text


def sweep_failures(result: SweepResult) -> list[str]:
    """A sentence for each point that could not be planned."""
    return [f"Point {point.point}: {point.error}" for point in result.points if point.error]


def reproduced(result: ReproduceResult) -> str:
    """The counts of figures by their status, and of plans that are no worse than the papers'."""
    statuses = [row.status for row in result.figures]
    dependent = [row.status for row in result.figures if row.dependent].count("reproduced")
    independent = statuses.count("reproduced") - dependent
    better = [row.status for row in result.plans].count("ours is no worse")
    failed = f" {statuses.count('FAILED')} are outside their tolerance." if "FAILED" in statuses else ""
    return (
        f"Of {len(statuses)} figures, {independent} are reproduced independently, "
        f"{dependent} agree but are no independent test, and "
        f"{statuses.count('not reproducible')} cannot be reproduced, for the reasons given.{failed} "
        f"Our plan is no worse than the paper's in {better} of {len(result.plans)} cases."
    )


def inputs_of(paper: Paper) -> list[str]:
    """What we had to fit, assume or change to run a paper's study."""
    kinds = {"Fitted": paper.fitted, "Assumed": paper.assumed, "Departs": paper.departures}
    return [f"{kind}: {line}" for kind, lines in kinds.items() for line in lines]
