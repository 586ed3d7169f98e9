"""Algorithms, controllers, engines, papers and the points of a front side by side, in sentences and small tables."""

from typing import Any

from cosim.report.tables import METRICS, Table, cost_unit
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
            *(number(row[key], METRICS[key][1]) for key in figures),
            number(row["stored_change_kwh"], 0, "+"),
            "yes" if row["feasible"] else "no",
        ]
        for row in controllers
    ]
    header = ["Controller", f"Cost ({cost_unit(result)})", "Gross saving", "Of the best", "Peak (kW)", "Loss (kWh)"]
    return Table([*header, "Min (pu)", "Max (pu)", "Stored (kWh)", "Feasible"], rows)


def statistics_table(benchmark: Benchmark) -> Table:
    """A row for each algorithm of a benchmark."""
    decimals = 0 if any(abs(row.best) >= 1000 for row in benchmark.statistics.values()) else 3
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
    return (
        f"{test.best} has the best mean rank. "
        f"The algorithms {'differ' if test.p_value < 0.05 else 'cannot be told apart'} "
        f"at the 5 % level (Kruskal-Wallis p = {test.p_value:.2g}). The column p tests each against {test.best} "
        "(Mann-Whitney, with Holm's correction)."
    )


def _figure(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:,.5g}"


def reproduction(result: ReproduceResult, study: str) -> tuple[Table, list[str], Table]:
    """A study's figures, the reasons that they refer to by number, and its plans."""
    figures = [row for row in result.figures if row.study == study]
    reasons = list(dict.fromkeys(filter(None, (row.reason or row.dependent for row in figures))))

    def status(row: PublishedFigure) -> str:
        if row.reason:
            return f"{row.status} ({reasons.index(row.reason) + 1})"
        if row.dependent and row.status == "reproduced":
            return f"agrees, but not independent ({reasons.index(row.dependent) + 1})"
        return row.status + (f" within {row.tolerance_pct:g} %" if row.tolerance_pct else "")

    rows = [
        [row.figure, _figure(row.published), _figure(row.ours), number(row.difference_pct, 2, "+"), status(row)]
        for row in figures
    ]
    plans = [
        [
            f"{row.case} ({row.unit})",
            *(row.their_plan, _figure(row.theirs), row.our_plan, _figure(row.ours)),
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

    def pair(row: EngineResult, name: str, unit: str) -> str:
        worst = getattr(row, f"{name}_max_{unit}")
        return (
            " / ".join(f"{value:.1e}" for value in (worst, getattr(row, f"{name}_rms_{unit}")) if value is not None)
            or "-"
        )

    rows = [
        [
            *(row.engine, row.status, pair(row, "voltage", "pu"), row.voltage_max_node or "-"),
            *(pair(row, "loss", "kw"), pair(row, "import", "kw"), number(row.seconds, 3)),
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
    tolerances, rows = result.tolerances, result.engines
    within = f"{tolerances.voltage_pu:g} pu and {tolerances.power_pct:g} % of loss and import"
    agreeing, others = (
        [row.engine for row in rows if row.status in statuses] for statuses in (["agrees"], ["differs", "failed"])
    )
    if others:
        sentences = [f"Not within {within} of OpenDSS: {', '.join(others)}."]
    elif agreeing:
        sentences = [
            f"Within {within} of OpenDSS, in {result.steps} step{'s' * (result.steps > 1)}: {', '.join(agreeing)}."
        ]
    else:
        sentences = ["No other engine solved this case, so nothing was compared."]
    for row in rows:
        worst = [
            f"{name} at {time}" for name in ("voltage", "loss", "import") if (time := getattr(row, f"{name}_max_time"))
        ]
        if row.reason:
            sentences.append(
                f"{row.engine} {'was skipped' if row.status == 'skipped' else 'failed'}: {row.reason.rstrip('.')}."
            )
        elif worst and result.steps > 1:
            sentences.append(f"{row.engine} is furthest off in {', '.join(worst)}.")
        if row.element:
            sentences.append(f"{row.element} is the element whose power differs most.")
    return sentences


def front_table(front: Front) -> Table:
    """A row for each point of a Pareto front."""
    points: list[Any] = front.points
    rows = [
        [
            f"{point['point']}{' (knee)' * point['knee']}",
            point["buses"] or "none",
            *(number(point[key], 0) for key in ("kw", "kwh")),
            *(_figure(point[name]) for name in front.objectives),
        ]
        for point in points
    ]
    return Table(["Point", "Buses", "kW", "kWh", *front.objectives], rows)


def describe_front(front: Front) -> str:
    """The sentences on a front's size and its knee."""
    return (
        f"The front has {len(front.points)} points and a hypervolume of {front.hypervolume:.4f}, of at most "
        f"{1.1 ** len(front.objectives):.4g}. Each is a scenario in points/. Its knee is point {front.knee}:"
    )


def swept(result: SweepResult) -> str:
    """What a sweep found, in a sentence or two."""
    planned = [point for point in result.points if not point.error]
    values = [point.npv for point in planned if point.npv is not None]
    text = f"A battery is built at {sum(bool(point.buses) for point in planned)} of {len(result.points)} points."
    if values:
        text += (
            f" The net present value runs from {money(min(values), result.currency)} to "
            f"{money(max(values), result.currency)}."
        )
    return text + f" {len(result.points) - len(planned)} failed." * (len(planned) < len(result.points))


def sweep_failures(result: SweepResult) -> list[str]:
    return [f"Point {point.point}: {point.error}" for point in result.points if point.error]


def reproduced(result: ReproduceResult) -> str:
    """The counts of figures by their status, and of plans that are no worse than the papers'."""
    statuses = [row.status for row in result.figures]
    dependent = sum(row.status == "reproduced" and bool(row.dependent) for row in result.figures)
    better = sum(row.status == "ours is no worse" for row in result.plans)
    failed = f" {statuses.count('FAILED')} are outside their tolerance." * ("FAILED" in statuses)
    return (
        f"Of {len(statuses)} figures, {statuses.count('reproduced') - dependent} are reproduced independently, "
        f"{dependent} agree but are no independent test, and "
        f"{statuses.count('not reproducible')} cannot be reproduced, for the reasons given.{failed} "
        f"Our plan is no worse than the paper's in {better} of {len(result.plans)} cases."
    )


def inputs_of(paper: Paper) -> list[str]:
    """What we had to fit, assume or change to run a paper's study."""
    kinds = {"Fitted": paper.fitted, "Assumed": paper.assumed, "Departs": paper.departures}
    return [f"{kind}: {line}" for kind, lines in kinds.items() for line in lines]
