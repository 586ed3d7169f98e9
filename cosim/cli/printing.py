"""Results in the terminal."""

import json
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cosim.report import comparisons, words

if TYPE_CHECKING:
    from cosim.report.run import Run


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = max(console.width, 160)
    return console


def say(text: str = "", style: str | None = None) -> None:
    console = _console()
    console.print(text, style=style, soft_wrap=not console.is_terminal)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text, and the rest are numbers."""
    shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, title in enumerate(header):
        shown.add_column(Text(title), justify="left" if column < left else "right", overflow="fold")
    for row in rows:
        shown.add_row(*map(Text, row))
    _console().print(shown)
    say()


def bullets(title: str, items: Sequence[str], style: str | None = None) -> None:
    if items:
        say(title, "bold")
        for item in items:
            say(f"  - {item}", style)
        say()


def run(finished: "Run", as_json: bool) -> None:
    result = finished.result
    if as_json:
        print(json.dumps(result, indent=2))
        return
    {"reproduce": _reproduction, "compare": _comparison}.get(result["command"], _study)(result)
    say(f"Results are in {finished.folder}. Open its report.html.")


def _comparison(result: dict[str, Any]) -> None:
    verdict, *details = comparisons.comparison(result)
    bullets("Assumed", result["assumptions"], "dim")
    say(verdict, "bold")
    say()
    table(*comparisons.engine_table(result))
    for sentence in details:
        say(sentence)


def _reproduction(result: dict[str, Any]) -> None:
    for name, study in result["studies"].items():
        figures, reasons, plans = comparisons.reproduction(result, name)
        say(f"{name}: {study['source']}", "bold")
        say()
        bullets("Fitted", study["fitted"])
        bullets("Assumed", study["assumed"])
        table(*figures)
        bullets("Why not reproducible", reasons)
        table(*plans)
        for benchmark in result["benchmarks"]:
            if benchmark["study"] == name:
                say(benchmark["name"], "bold")
                _benchmark(benchmark)


def _benchmark(benchmark: dict[str, Any]) -> None:
    table(*comparisons.statistics_table(benchmark))
    say(comparisons.rank_test(benchmark))
    say()


def _study(result: dict[str, Any]) -> None:
    say(result["title"] or result["target"], "bold")
    say()
    bullets("Assumed", result["assumptions"], "dim")
    bullets("Checks that failed", words.doubts(result), "bold red")
    if "benchmark" in result:
        _benchmark(result["benchmark"])
        say(f"The best plan, from {result['search']['algorithm']} with seed {result['benchmark']['best_seed']}:")
    if "front" in result:
        header, rows = comparisons.front_table(result)
        table(
            header,
            [
                row
                for index, row in enumerate(rows)
                if index % -(-len(rows) // 15) == 0 or "knee" in row[0] or row is rows[-1]
            ],
        )
        say(comparisons.front(result))
    say(words.answer(result), "bold")
    for sentence in (*result.get("verdict", ()), *words.optimality(result)):
        say(sentence)
    say()
    for make in (
        words.battery_table,
        words.cost_table,
        words.metric_table,
        words.hosting_table,
        comparisons.controller_table,
        words.runner_up_table,
    ):
        header, rows = make(result)
        if rows:
            table(header, rows)
    bullets("Limits that are broken", [words.violation(v) for v in result["violations"]], "yellow")
    bullets("Warnings", words.other_warnings(result), "yellow")
    for sentence in words.assurance(result):
        say(sentence)


def flow(result: dict[str, Any]) -> None:
    bullets("Notes", result["notes"])
    if result["converged"]:
        rows = [
            ["Import", f"{result['import_kw']:,.3f} kW", f"{result['import_kvar']:,.3f} kvar"],
            ["Losses", f"{result['loss_kw']:,.3f} kW", f"{result['loss_kvar']:,.3f} kvar"],
            ["Lowest voltage", f"{result['v_min_pu']:.5f} pu", f"at {result['v_min_node']}"],
            ["Highest voltage", f"{result['v_max_pu']:.5f} pu", f"at {result['v_max_node']}"],
            ["Worst unbalance", f"{result['unbalance_pct']:.3f} %", ""],
        ]
        table([f"Solved by {result['engine']}", "", ""], rows)


def check(result: dict[str, Any]) -> None:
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
            for word, end in (("Lowest", "min"), ("Highest", "max"))
        ]
    table(["Feeder", ""], rows)
    if result["series"]:
        table(*words.series_table(result), left=7)
    bullets("Assumed", result["assumptions"], "dim")
    bullets("Warnings", result["warnings"], "yellow")
    say(f"{result['target']} has no problems.", "bold")
