"""report.html: one file that needs no network, made from a `Run` alone."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from cosim.report import comparisons, words
from cosim.report.charts import Figure
from cosim.report.figures import figures_of

if TYPE_CHECKING:
    from cosim.report.run import Run

Block = tuple[str, Any]
"""A kind that blocks.html knows, and its content."""

_SECTIONS = {
    "Where": ("map",),
    "Costs": ("costs", "reliability", "unserved"),
    "Voltage": ("voltage_profile", "voltage_profile_highest", "voltage"),
    "Operation": ("import", "battery_power", "battery_reactive_power", "soc"),
    "Lines": ("line_losses", "line_loading"),
    "Inputs": ("input_power", "input_multiplier", "input_price"),
}


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def _lead(result: words.Result) -> Iterator[Block]:
    """The answer, which comes first."""
    if result["status"] != "complete":
        yield "answer", f"This run is not complete ({result['status']}). {result['error'] or ''}"
    elif result["command"] == "compare":
        verdict, *details = comparisons.comparison(result)
        yield from (("answer", verdict), ("table", comparisons.engine_table(result)), ("list", details))
    elif result["command"] == "reproduce":
        yield "answer", comparisons.reproduced(result)
    else:
        yield "alert", words.doubts(result)
        if "benchmark" in result:
            yield "answer", comparisons.rank_test(result["benchmark"])
            yield "table", comparisons.statistics_table(result["benchmark"])
            yield "heading", "The best plan of all runs"
        if "front" in result:
            yield "text", comparisons.front(result)
        yield "answer", words.answer(result)
        yield "facts", words.key_facts(result)
        yield "list", [*result.get("verdict", []), *words.optimality(result)]
        yield "alert", [*map(words.violation, result["violations"]), *words.other_warnings(result)]


def _study(result: words.Result, figures: dict[str, Figure]) -> Iterator[Block]:
    sectioned = {name for names in _SECTIONS.values() for name in names}
    if first := [name for name in figures if name not in sectioned]:
        yield "heading", "Side by side" if first != ["convergence"] else "The search"
        yield "table", comparisons.controller_table(result)
        yield from (("figure", name) for name in first)
        yield "table", comparisons.front_table(result)
    tables: dict[str, Any] = {
        "Where": (words.battery_table, words.runner_up_table),
        "Costs": (words.cost_table, words.metric_table, words.hosting_table),
    }
    tables |= {"Inputs": (words.series_table,)} if result.get("series") else {}
    for heading, names in _SECTIONS.items():
        if any(name in figures for name in names) or heading in tables:
            yield "heading", "Costs and effects" if heading == "Costs" else heading
            yield from (("figure", name) for name in names if name in figures)
            yield from (("table", make(result)) for make in tables.get(heading, ()))
    yield from (("heading", "How it was checked"), ("list", words.assurance(result)))


def _papers(result: words.Result, figures: dict[str, Figure]) -> Iterator[Block]:
    for name, study in result["studies"].items():
        published, reasons, plans = comparisons.reproduction(result, name)
        yield from (("heading", name), ("text", study["source"]), ("table", plans))
        yield from [("figure", name)] * (name in figures)
        yield from (("table", published), ("list", reasons))
        for benchmark in (own for own in result["benchmarks"] if own["study"] == name):
            yield "text", f"{benchmark['name']}. {comparisons.rank_test(benchmark)}"
            yield "table", comparisons.statistics_table(benchmark)
        yield "list", [f"{kind.capitalize()}: {line}" for kind in ("fitted", "assumed") for line in study[kind]]


def _title(result: words.Result) -> str:
    return result.get("title") or Path(result["target"]).name or "The published studies"


def summary_html(result: words.Result) -> str:
    """For a notebook."""
    blocks = [("heading", _title(result)), *_lead(result)]
    return _templates().get_template("blocks.html").render(blocks=blocks)


def report_html(run: "Run") -> str:
    from plotly.offline import get_plotlyjs

    result, figures = run.result, figures_of(run)
    blocks = list(_lead(result))
    if result["status"] != "complete" or result["command"] == "compare":
        blocks += [("figure", name) for name in figures]
    else:
        blocks += (_papers if result["command"] == "reproduce" else _study)(result, figures)
    if result.get("assumptions"):
        blocks += [("heading", "Assumed"), ("list", result["assumptions"])]
    blocks += [("heading", "To repeat this run"), ("text", "In its folder:"), ("code", result["repeat"])]
    blocks.append(("text", ", ".join(f"{name} {version}" for name, version in result["versions"].items()) + "."))
    if "scenario.toml" in run._texts:
        blocks.append(("settings", run._texts["scenario.toml"]))
    page = _templates().get_template("report.html")
    return page.render(title=_title(result), result=result, blocks=blocks, figures=figures, plotly=get_plotlyjs())
