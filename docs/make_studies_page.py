"""Writes studies.md from a run of `cosim reproduce --full`: python docs/make_studies_page.py RUN"""

import sys
from collections.abc import Iterator
from pathlib import Path

import cosim
from cosim.report import comparisons
from cosim.report.tables import Table
from cosim.runs.results import ReproduceResult

INTRODUCTION = """\
# The published studies

<!-- Made by make_studies_page.py from a run of `cosim reproduce --full`. -->

Each study is a scenario in `scenarios/`, which you can extend with your own feeder, costs or algorithm. What the papers
printed is in `scenarios/published/`. These tables are from `cosim reproduce --full`, which searches at the papers' own
budgets, with seeds from 1. Without `--full`, it takes a minute or two.

Each paper's plans come first, priced under our model beside our own. Then come its published figures beside ours."""


def _table(table: Table) -> str:
    header, rows = table
    kept = [column for column, name in enumerate(header) if name != "Seconds"]  # those belong to benchmarks/
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(row[column] for column in kept) + " |" for row in lines)


def _parts(result: ReproduceResult) -> Iterator[str]:
    yield from (INTRODUCTION, comparisons.reproduced(result))
    for name, study in result.studies.items():
        figures, reasons, plans = comparisons.reproduction(result, name)
        inputs = [f"- {line}" for line in comparisons.inputs_of(study)]
        yield from (f"## {name}", study.source, "\n".join(inputs), _table(plans), _table(figures), *reasons)
        for benchmark in (entry for entry in result.benchmarks if entry.study == name):
            yield f"**{benchmark.name}.** {comparisons.rank_test(benchmark)}"
            yield _table(comparisons.statistics_table(benchmark))


if __name__ == "__main__":
    page = "\n\n".join(_parts(cosim.Run.load(sys.argv[1]).summary)) + "\n"
    Path(__file__).with_name("studies.md").write_text(page, encoding="utf-8", newline="\n")
