"""Solve one case in several engines, and set each beside OpenDSS."""

import shlex
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd

from cosim.assessment.differences import Series, differences, read_series
from cosim.problem.progress import Progress
from cosim.runs.data import RunData
from cosim.runs.frames import Row, records
from cosim.runs.results import CompareResult, EngineResult, Tolerances, versions
from cosim.scenario.case import Case
from cosim.scenario.files.writing import to_toml
from cosim.scenario.timeline import Timeline
from cosim.studies.check.engines import Skipped, solve_with
from cosim.studies.explain.verification import feeder_alone
from cosim.studies.replay import replay_installed
from cosim_adapters.errors import ComputationError
from cosim_adapters.files import hashing_reads
from cosim_adapters.history import History
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.opendss.native import against_native
from cosim_adapters.reference.engine import TOOLS, is_installed
from cosim_adapters.results import Demand, Injections

NATIVE = "native"


def _native_row(case: Case, voltage_pu: float, power_pct: float, progress: Progress) -> Row:
    started = perf_counter()
    row: Row = {"engine": NATIVE, "status": "failed", "reason": None}
    found = against_native(*feeder_alone(case, case.timeline), lambda done: progress(NATIVE, done))
    if found is None or found.steps < len(case.timeline):
        stopped = case.timeline.label(found.steps if found else 0)
        return row | {
            "reason": f"OpenDSS did not converge, or its controls kept hunting, at {stopped}",
            "seconds": None,
        }
    agrees = found.voltage_pu <= voltage_pu and 100 * found.import_kw <= power_pct * max(found.largest_import_kw, 1.0)
    return row | {
        "status": "agrees" if agrees else "differs",
        "seconds": perf_counter() - started,
        "voltage_max_pu": found.voltage_pu,
        "voltage_max_node": found.node,
        "voltage_max_time": case.timeline.label(found.step),
        "loss_max_kw": found.loss_kw,
        "import_max_kw": found.import_kw,
        "element": None if agrees else found.element,
    }


def compare_case(
    case: Case,
    names: list[str],
    named: bool,
    snapshot: bool,
    against: Path | None,
    tolerances: Tolerances,
    progress: Progress,
) -> RunData:
    """All that `cosim compare` does, short of storing it. `named` says whether the user chose the engines `names`."""
    network, notes = case.network, list(case.model.notes if snapshot else case.notes)
    if snapshot:
        timeline, demand = Timeline.regular(case.timeline.times[0], 60, 1), Demand.snapshot(network)
        injections = Injections.single([], np.zeros((0, 1)))
        notes.append("One snapshot at the feeder's own loads.")
    else:
        installed = replay_installed(case, None, progress)
        timeline, demand, injections = case.timeline, installed.case.demand, installed.history.injections()
    with hashing_reads() as hashes:
        measured = read_series(against, network, timeline, case.scenario.time.timezone) if against else None

    history, started = History(), perf_counter()
    flow = OpenDSSEngine(case.model, demand).solve(injections, history=history)
    seconds = {"opendss": perf_counter() - started}
    if not flow.converged.all():
        raise ComputationError(
            f"{case.label}: OpenDSS did not converge, so there is nothing to compare with. Check the loads."
        )
    steps = list(history.voltages_pu)
    if len(steps) < len(timeline) and (against or names != [NATIVE]):
        notes.append(f"To bound memory, {len(steps)} evenly spread steps of {len(timeline)} are compared.")
    reference = Series.of(
        flow.map(lambda values: values[:, steps]), network, np.array(list(history.voltages_pu.values()))
    )
    results: dict[str, Series | str] = {"opendss": reference}
    for name in dict.fromkeys(name for name in names if name not in ("opendss", NATIVE)):
        try:
            solved, seconds[name] = solve_with(name, case.model, demand, history, steps, progress)
            results[name] = Series.of(solved, network) if solved.converged.all() else "it did not converge"
        except Skipped as reason:
            results[name] = str(reason)
            seconds[name] = np.nan
    if measured and against:
        results[against.name] = measured.at(steps)

    labels, rows = [timeline.label(step) for step in steps], []
    for name, own_series in results.items():
        row: Row = {"engine": name, "status": "reference", "reason": None, "seconds": seconds.get(name)}
        if isinstance(own_series, str):
            row |= {"status": "skipped" if np.isnan(seconds[name]) else "failed", "reason": own_series}
        elif name != "opendss":
            row |= differences(own_series, reference, labels)
            limits = {
                "voltage_max_pu": tolerances.voltage_pu,
                "loss_max_pct": tolerances.power_pct,
                "import_max_pct": tolerances.power_pct,
            }
            row["status"] = (
                "differs" if any(float(row.get(key) or 0) > limit for key, limit in limits.items()) else "agrees"
            )
        rows.append(row)
    if NATIVE in names:
        rows.append(_native_row(case, tolerances.voltage_pu, tolerances.power_pct, progress))
        notes.append(
            "native is OpenDSS's own time mode, against the feeder without the scenario's profiles and devices."
        )
    table = pd.DataFrame(rows)
    columns = {
        name if engine == "opendss" else f"{engine}.{name}": values
        for engine, result_series in results.items()
        if isinstance(result_series, Series)
        for name, values in result_series.figures.items()
    }
    repeat = ["cosim", "compare", (case.scenario.feeder.path or case.label) if snapshot else "scenario.toml"]
    repeat += ["--engines", ",".join(names)] if named else []
    repeat += ["--against", str(against.resolve())] if against else []
    repeat += ["--voltage-tolerance-pu", str(tolerances.voltage_pu), "--power-tolerance-pct", str(tolerances.power_pct)]
    result = CompareResult(
        command="compare",
        target=case.label,
        title=case.scenario.title,
        seed=case.scenario.seed,
        versions=versions(*(name for name in results if name in TOOLS and is_installed(name))),
        passed=not table["status"].isin(["differs", "failed"]).any(),
        tolerances=tolerances,
        steps=len(timeline) if names == [NATIVE] and not against else len(steps),
        engines=[EngineResult(**row) for row in records(table)],
        assumptions=notes,
        inputs=hashes,
        repeat=shlex.join(repeat),
    )
    series = pd.DataFrame(columns, index=timeline.times[steps].rename("time"))
    return RunData(result, series, {"engines": table}, texts={"scenario.toml": to_toml(case.scenario)})
