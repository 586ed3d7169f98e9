"""report.html: one file that needs no network, made from a `Run` alone."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from cosim.report import comparisons, tables, wires, words
from cosim.report.assurance import assurance
from cosim.report.charts import Figure
from cosim.report.figures import figures_of
from cosim.report.headline import answer
from cosim.report.service import service_risks, sizes_table
from cosim.runs.data import RunData
from cosim.runs.results import CompareResult, ReproduceResult, Result, StudyResult, SweepResult, UnfinishedResult

Block = tuple[str, Any]
"""A kind that blocks.html knows, and its content."""

_ENGINEERING = {
    "Voltage": ("voltage_profile", "voltage_profile_highest", "voltage"),
    "Operation": ("import", "battery_power", "battery_reactive_power", "soc", "reliability", "unserved"),
    "Lines": ("line_losses", "line_loading"),
    "Inputs": ("input_power", "input_multiplier", "input_price"),
}
_PLACED = {"map", "costs", "cash_flow", "sizing_day", *(name for names in _ENGINEERING.values() for name in names)}


@cache
def _templates() -> Environment:
    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def _lead(result: Result) -> Iterator[Block]:
    """The answer, which comes first."""
    if isinstance(result, UnfinishedResult):
        yield "answer", f"This run is not complete ({result.status}). {result.error or ''}"
    elif isinstance(result, CompareResult):
        verdict, *details = comparisons.comparison(result)
        yield from (("answer", verdict), ("table", comparisons.engine_table(result)), ("list", details))
    elif isinstance(result, ReproduceResult):
        yield "answer", comparisons.reproduced(result)
    elif isinstance(result, SweepResult):
        yield from (("answer", comparisons.swept(result)), ("table", tables.sweep_table(result)))
        yield "alert", [*comparisons.sweep_failures(result), *result.warnings]
    elif isinstance(result, StudyResult):
        yield "alert", result.verification.doubts
        if result.benchmark:
            yield "answer", comparisons.rank_test(result.benchmark)
            yield "table", comparisons.statistics_table(result.benchmark)
            yield "heading", "The best plan of all runs"
        if result.front:
            yield "text", comparisons.describe_front(result.front)
        yield ("failure" if result.command != "simulate" and not result.meets_limits else "answer", answer(result))
        yield "facts", list(words.key_facts(result))


def _alerts(result: StudyResult) -> Block:
    return "alert", [*map(words.violation, result.violations), *words.other_warnings(result)]


def _memo(run: RunData, figures: dict[str, Figure]) -> Iterator[Block]:
    """Why, the money, the risk, and then the engineering."""
    result = run.study

    def shown(*names: str) -> Iterator[Block]:
        return (("figure", name) for name in names if name in figures)

    def section(heading: str, *blocks: Block, level: str = "heading") -> list[Block]:
        filled = [block for block in blocks if (block[1].rows if block[0] == "table" else block[1])]
        return [(level, heading), *filled] if filled else []

    yield from section(
        "Batteries or wires",
        ("table", wires.alternatives_table(result)),
        ("list", list(wires.alternatives_in_words(result))),
        ("table", wires.reinforcement_table(result)),
    )
    yield from section(
        "Why" if result.command != "simulate" else "What the batteries do",
        ("list", list(words.reasons(result))),
        *(("table", make(result)) for make in (tables.options_table, tables.deferral_table, tables.backup_table)),
        ("table", tables.service_table(result)),
        ("table", sizes_table(result)),
        *shown("sizing_day"),
        ("table", tables.runner_up_table(result)),
    )
    others = [name for name in figures if name not in _PLACED]
    yield from section(
        "The search" if others == ["convergence"] else "Side by side",
        ("table", comparisons.controller_table(result)),
        *shown(*others),
        ("table", comparisons.front_table(result.front) if result.front else tables.NONE),
    )
    yield from section(
        "The money",
        ("table", tables.cost_table(result)),
        *shown("costs", "cash_flow"),
        ("table", tables.cash_flow_table(result, run.tables.get("cash_flow"))),
        ("table", tables.bill_table(result, run.tables.get("bill"))),
    )
    yield from section("The risk", ("list", [*words.risks(result), *service_risks(result)]), _alerts(result))
    yield from section(
        "The engineering",
        *(("table", make(result)) for make in (tables.battery_table, tables.metric_table)),
        *(("table", make(result)) for make in (tables.element_table, tables.hosting_table)),
        *shown("map"),
    )
    for heading, names in _ENGINEERING.items():
        inputs = tables.series_table(result.series) if heading == "Inputs" else tables.NONE
        yield from section(heading, *shown(*names), ("table", inputs), level="subheading")
    yield from section("How it was checked", ("list", list(assurance(result))))


def _papers(result: ReproduceResult, figures: dict[str, Figure]) -> Iterator[Block]:
    for name, paper in result.studies.items():
        published, reasons, plans = comparisons.reproduction(result, name)
        yield from (("heading", name), ("text", paper.source), ("table", plans))
        yield from [("figure", name)] * (name in figures)
        yield from (("table", published), ("list", reasons))
        for benchmark in (benchmark for benchmark in result.benchmarks if benchmark.study == name):
            yield "text", f"{benchmark.name}. {comparisons.rank_test(benchmark)}"
            yield "table", comparisons.statistics_table(benchmark)
        yield "list", comparisons.inputs_of(paper)


def _title(result: Result) -> str:
    return result.title or Path(result.target).name or "The published studies"


def summary_html(result: Result) -> str:
    """The answer alone, for a notebook."""
    blocks = [("heading", _title(result)), *_lead(result)]
    if isinstance(result, StudyResult):
        blocks += [("list", list(words.reasons(result))), _alerts(result)]
    return _templates().get_template("blocks.html").render(blocks=blocks)


def report_html(run: RunData) -> str:
    """The whole page."""
    from plotly.offline import get_plotlyjs

    result, figures = run.summary, figures_of(run)
    blocks = list(_lead(result))
    if isinstance(result, StudyResult):
        blocks += _memo(run, figures)
    elif isinstance(result, ReproduceResult):
        blocks += _papers(result, figures)
    else:
        blocks += [("figure", name) for name in figures]
    if result.assumptions:
        blocks += [("heading", "Assumed"), ("list", result.assumptions)]
    blocks += [("heading", "To repeat this run"), ("text", "In its folder:"), ("code", result.repeat)]
    blocks.append(("text", ", ".join(f"{name} {version}" for name, version in result.versions.items()) + "."))
    if "scenario.toml" in run.texts:
        blocks.append(("settings", run.texts["scenario.toml"]))
    page = _templates().get_template("report.html")
    return page.render(title=_title(result), result=result, blocks=blocks, figures=figures, plotly=get_plotlyjs())
