"""Results in the terminal."""

import json
from math import ceil
from typing import TYPE_CHECKING, Any

from cosim.cli.terminal import bullets, say, table
from cosim.report import comparisons, tables, wires, words
from cosim.report.assurance import assurance
from cosim.report.headline import answer
from cosim.report.service import service_risks, sizes_table
from cosim.runs.results import CompareResult, ReproduceResult, StudyResult, SweepResult
from cosim.runs.search import Benchmark, Front
from cosim.series.summary import SeriesSummary

if TYPE_CHECKING:
    from cosim.report.run import Run

_FRONT_ROWS = 15
"""A longer front is thinned to about this many, so that it fits a screen."""
_SAME_PU = 1e-5
"""Voltages are printed to this."""
_EXTREMES = (("Lowest", "min"), ("Highest", "max"))


def run(finished: "Run", as_json: bool) -> None:
    """Print a finished run, as text or as JSON."""
    result = finished.summary
    if as_json:
        print(json.dumps(finished.result, indent=2))
        return
    if isinstance(result, StudyResult):
        _study(result)
    elif isinstance(result, CompareResult):
        _comparison(result)
    elif isinstance(result, ReproduceResult):
        _reproduction(result)
    elif isinstance(result, SweepResult):
        _sweep(result)
    say(f"Results are in {finished.folder}. Open its report.html.")


def _comparison(result: CompareResult) -> None:
    verdict, *details = comparisons.comparison(result)
    say(verdict, "bold")
    say()
    bullets("Assumed", result.assumptions, "dim")
    table(*comparisons.engine_table(result))
    for sentence in details:
        say(sentence)


def _reproduction(result: ReproduceResult) -> None:
    for name, paper in result.studies.items():
        figures, reasons, plans = comparisons.reproduction(result, name)
        say(f"{name}: {paper.source}", "bold")
        say()
        bullets("Inputs", comparisons.inputs_of(paper))
        table(*figures)
        bullets("Reasons", reasons)
        table(*plans)
        for benchmark in (benchmark for benchmark in result.benchmarks if benchmark.study == name):
            say(benchmark.name, "bold")
            _benchmark(benchmark)
    say(comparisons.reproduced(result), "bold")


def _sweep(result: SweepResult) -> None:
    table(*tables.sweep_table(result))
    bullets("Points that failed", comparisons.sweep_failures(result), "red")
    bullets("Warnings", result.warnings, "yellow")
    say(comparisons.swept(result), "bold")


def _benchmark(benchmark: Benchmark) -> None:
    table(*comparisons.statistics_table(benchmark))
    say(comparisons.rank_test(benchmark))
    say()


def _front(front: Front) -> None:
    """Evenly spaced points, with the knee and the last among them."""
    header, rows = comparisons.front_table(front)
    stride = ceil(len(rows) / _FRONT_ROWS)
    shown = [
        row
        for index, (point, row) in enumerate(zip(front.points, rows, strict=True))
        if index % stride == 0 or point["knee"] or index == len(rows) - 1
    ]
    table(header, shown)
    say(comparisons.describe_front(front))


def _study(result: StudyResult) -> None:
    say(result.title or result.target, "bold")
    say()
    bullets("Assumed", result.assumptions, "dim")
    bullets("Checks that failed", result.verification.doubts, "bold red")
    if result.benchmark:
        _benchmark(result.benchmark)
        say(f"The best plan, from {result.search.algorithm} with seed {result.benchmark.best_seed}:")
    if result.front:
        _front(result.front)
    say(answer(result), "bold")
    for sentence in words.reasons(result):
        say(sentence)
    say()
    if result.economics.npv is not None:
        table(["Business case", ""], list(words.business_facts(result)), left=2)
    if result.wires:
        table(*wires.alternatives_table(result))
        bullets("What each builds", list(wires.alternatives_in_words(result)))
    for make in (
        wires.reinforcement_table,
        sizes_table,
        tables.options_table,
        tables.deferral_table,
        tables.battery_table,
        tables.service_table,
        tables.cost_table,
        tables.metric_table,
        tables.element_table,
        tables.backup_table,
        tables.hosting_table,
        comparisons.controller_table,
        tables.runner_up_table,
    ):
        header, rows = make(result)
        if rows:
            table(header, rows)
    bullets("Risks", [*words.risks(result), *service_risks(result)])
    bullets("Limits that are broken", list(map(words.violation, result.violations)), "yellow")
    bullets("Warnings", words.other_warnings(result), "yellow")
    for sentence in assurance(result):
        say(sentence)


def flow(result: dict[str, Any]) -> None:
    """Print one power flow."""
    bullets("Notes", result["notes"])
    if result["converged"]:
        rows = [
            ["Import", f"{result['import_kw']:,.3f} kW", f"{result['import_kvar']:,.3f} kvar"],
            ["Losses", f"{result['loss_kw']:,.3f} kW", f"{result['loss_kvar']:,.3f} kvar"],
            ["Lowest voltage", f"{result['v_min_pu']:.5f} pu", f"at {result['v_min_node']}"],
            ["Highest voltage", f"{result['v_max_pu']:.5f} pu", f"at {result['v_max_node']}"],
            ["Worst unbalance", f"{result['unbalance_pct']:.3f} %", ""],
        ]
        customers = result["customers"]
        for word, end in _EXTREMES:
            value = customers[f"v_{end}_pu"]
            node = customers[f"v_{end}_node"]
            if abs(value - result[f"v_{end}_pu"]) > _SAME_PU:
                rows.append([f"{word} at a customer's terminals", f"{value:.5f} pu", f"at {node}"])
        table([f"Solved by {result['engine']}", "", ""], rows)


def check(result: dict[str, Any]) -> None:
    """Print what `check` has found."""
    feeder = result["feeder"]
    counts = (
        "buses",
        "nodes",
        "primary_buses",
        "lines",
        "open_lines",
        "transformers",
        "capacitors",
        "loads",
        "generators",
    )
    rows = [[name.replace("_", " ").capitalize(), f"{feeder[name]:,}"] for name in counts]
    rows.append(["Voltage levels (kV)", ", ".join(f"{kv:g}" for kv in feeder["voltage_levels_kv"])])
    rows.append(["Load", f"{feeder['load_kw']:,.1f} kW, {feeder['load_kvar']:,.1f} kvar"])
    if feeder["converged"]:
        rows.append(["Losses at that load", f"{feeder['loss_kw']:,.1f} kW"])
        rows += [
            [f"{word} voltage", f"{feeder[f'v_{end}_pu']:.4f} pu at {feeder[f'v_{end}_node']}"]
            for word, end in _EXTREMES
        ]
    table(["Feeder", ""], rows)
    if result["series"]:
        table(*tables.series_table(SeriesSummary(**row) for row in result["series"]), left=7)
    bullets("Tariff", result["tariff"], "none")
    bullets("Assumed", result["assumptions"], "dim")
    bullets("Warnings", result["warnings"], "yellow")
    say(f"{result['target']} has no problems.", "bold")
