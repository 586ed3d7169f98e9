"""Solve one case in several engines, and set each beside OpenDSS."""

import shlex
from pathlib import Path
from time import perf_counter
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from cosim.assessment.differences import Series, differences, read_series, ungrounded_buses
from cosim.assessment.layout import layout_of
from cosim.assessment.tracing import Trace, trace
from cosim.problem.progress import Progress
from cosim.runs.data import RunData
from cosim.runs.frames import Row, records
from cosim.runs.results import CompareResult, EngineResult, Tolerances, versions
from cosim.scenario.case import Case
from cosim.scenario.files.writing import to_toml
from cosim.scenario.timeline import Timeline
from cosim.studies.check.engines import Skipped, solve_with, taken_from_opendss
from cosim.studies.explain.verification import feeder_alone
from cosim.studies.replay import replay_installed
from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError
from cosim_adapters.files import hashing_reads
from cosim_adapters.history import History
from cosim_adapters.network import Network
from cosim_adapters.opendss.engine import OpenDSSEngine
from cosim_adapters.opendss.native import against_native
from cosim_adapters.reference.engine import TOOLS, is_installed
from cosim_adapters.results import Demand, Injections

NATIVE = "native"
_REFERENCE = "opendss"
_TRACED_SHARE = 0.1
"""Of the tolerance. A smaller difference is the solvers' rounding, and begins nowhere."""
_LEAST_IMPORT_KW = 1.0
"""On a feeder that imports less, the power tolerance is a share of this."""


class _Solved(NamedTuple):
    """What an engine gave, or a file of measurements."""

    series: Series
    seconds: float | None = None


class _Unsolved(NamedTuple):
    """Why an engine gave nothing to compare."""

    status: Literal["skipped", "failed"]
    reason: str
    seconds: float | None = None


def compare_case(
    case: Case,
    names: list[str],
    named: bool,
    snapshot: bool,
    against: Path | None,
    tolerances: Tolerances,
    progress: Progress,
) -> RunData:
    """All that `cosim compare` does, short of storing it.

    Args:
        case: What is solved.
        names: The engines to set beside OpenDSS. One may be `NATIVE`.
        named: Whether the user chose them, so that the command to repeat the run names them too.
        snapshot: Whether to solve once at the feeder's own loads, in place of the case's steps.
        against: A file of measurements, or of another simulator's results, to compare as well.
        tolerances: Within which an engine agrees.
        progress: Called with each engine and its share done.

    Returns:
        The run, with a row for each engine in the table "engines".
    """
    network = case.network
    if snapshot:
        timeline = Timeline.regular(case.timeline.times[0], 60, 1)
        demand = Demand.snapshot(network)
        injections = Injections.single([], np.zeros((0, 1)))
        notes = [*case.model.notes, "One snapshot at the feeder's own loads."]
    else:
        notes = list(case.notes)
        installed = replay_installed(case, None, progress)
        timeline = case.timeline
        demand = installed.case.demand
        injections = installed.history.injections()
    with hashing_reads() as hashes:
        measured = read_series(against, network, timeline, case.scenario.time.timezone) if against else None

    reference, to_earth, history = _solve_reference(case, demand, injections)
    steps = list(history.voltages_pu)
    only_native = names == [NATIVE] and not against  # which needs no kept voltages, and so takes every step
    if len(steps) < len(timeline) and not only_native:
        notes.append(f"To bound memory, {len(steps)} evenly spread steps of {len(timeline)} are compared.")
    results: dict[str, _Solved | _Unsolved] = {_REFERENCE: reference}
    for name in names:
        if name not in results and name != NATIVE:
            results[name] = _solve_again(name, case, demand, history, progress)
    if measured and against:
        results[against.name] = _Solved(measured.at(steps))

    labels = [timeline.label(step) for step in steps]
    rows = []
    traces: dict[str, Trace] = {}
    for name, solved in results.items():
        ours = to_earth if against and name == against.name else reference.series
        row = _row(name, solved, ours, labels, tolerances)
        if isinstance(solved, _Solved) and name != _REFERENCE and (found := trace(solved.series, ours, network)):
            traces[name] = found
            if found.begins_at and found.by_step_pu.max() > _TRACED_SHARE * tolerances.voltage_pu:
                row |= {"begins_at": found.begins_at, "grows_until": found.grows_until}
        rows.append(row)
    if any(name in TOOLS for name in traces):
        notes += taken_from_opendss(network)
    if ungrounded_buses(network) and traces.keys() & set(names):
        notes.append("On ungrounded buses, the engines' voltages are compared between phases.")
    if NATIVE in names:
        rows.append(_native_row(case, tolerances, progress))
        notes.append(
            "native is OpenDSS's own time mode, against the feeder without the scenario's profiles and devices."
        )
    table = pd.DataFrame(rows)
    result = CompareResult(
        command="compare",
        target=case.label,
        title=case.scenario.title,
        seed=case.scenario.seed,
        versions=versions(*(name for name in results if name in TOOLS and is_installed(name))),
        passed=not table["status"].isin(["differs", "failed"]).any(),
        tolerances=tolerances,
        steps=len(timeline) if only_native else len(steps),
        engines=[EngineResult(**row) for row in records(table)],
        assumptions=notes,
        inputs=hashes,
        repeat=_command(
            case, engines=names if named else None, snapshot=snapshot, against=against, tolerances=tolerances
        ),
    )
    gaps = {f"{name}.voltage_difference_pu": found.by_step_pu for name, found in traces.items()}
    series = pd.DataFrame(_columns(results) | gaps, index=timeline.times[steps].rename("time"))
    tables = {"engines": table} | ({"differences": _along_the_feeder(traces, network)} if traces else {})
    return RunData(result, series, tables, texts={"scenario.toml": to_toml(case.scenario)})


def _along_the_feeder(traces: dict[str, Trace], network: Network) -> pd.DataFrame:
    """A row for each engine and bus, with the difference in that engine's worst step."""
    layout = layout_of(network)
    rows = [
        (name, bus, layout.distance.get(bus, np.nan), gap_pu)
        for name, found in traces.items()
        for bus, gap_pu in found.by_bus_pu.items()
    ]
    distance = "distance_km" if layout.in_km else "distance_lines"
    return pd.DataFrame(rows, columns=["engine", "bus", distance, "voltage_difference_pu"])


def _solve_reference(case: Case, demand: Demand, injections: Injections) -> tuple[_Solved, Series, History]:
    """The run in OpenDSS, at the steps whose voltages its history keeps: for engines, and all to earth."""
    history = History()
    started = perf_counter()
    flow = OpenDSSEngine(case.model, demand).solve(injections, history=history)
    seconds = perf_counter() - started
    if not flow.converged.all():
        raise ComputationError(
            f"{case.label}: OpenDSS did not converge, so there is nothing to compare with. Check the loads."
        )
    steps = list(history.voltages_pu)
    voltages_pu = np.array(list(history.voltages_pu.values()))
    kept = flow.map(lambda values: values[:, steps])
    to_earth = Series.of(kept, case.network, voltages_pu, all_to_earth=True)
    return _Solved(Series.of(kept, case.network, voltages_pu), seconds), to_earth, history


def _solve_again(name: str, case: Case, demand: Demand, history: History, progress: Progress) -> _Solved | _Unsolved:
    """The steps whose voltages the history keeps, in another engine."""
    try:
        flow, seconds = solve_with(
            name, case.model, demand, history, steps=list(history.voltages_pu), progress=progress
        )
    except Skipped as reason:
        return _Unsolved("skipped", str(reason))
    if not flow.converged.all():
        return _Unsolved("failed", "it did not converge", seconds)
    return _Solved(Series.of(flow, case.network), seconds)


def _row(name: str, result: _Solved | _Unsolved, reference: Series, labels: list[str], tolerances: Tolerances) -> Row:
    row: Row = {"engine": name, "status": "reference", "reason": None, "seconds": result.seconds}
    if isinstance(result, _Unsolved):
        return row | {"status": result.status, "reason": result.reason}
    if name == _REFERENCE:
        return row
    row |= differences(result.series, reference, labels)
    allowed = {
        "voltage_max_pu": tolerances.voltage_pu,
        "loss_max_pct": tolerances.power_pct,
        "import_max_pct": tolerances.power_pct,
    }
    differs = any(float(row.get(figure) or 0) > most for figure, most in allowed.items())
    return row | {"status": "differs" if differs else "agrees"}


def _native_row(case: Case, tolerances: Tolerances, progress: Progress) -> Row:
    started = perf_counter()
    row: Row = {"engine": NATIVE, "status": "failed", "reason": None}
    model, demand = feeder_alone(case, case.timeline)
    found = against_native(model, demand, lambda done: progress(NATIVE, done))
    if found is None or found.steps < len(case.timeline):
        stopped = case.timeline.label(found.steps if found else 0)
        return row | {
            "reason": f"OpenDSS did not converge, or its controls kept hunting, at {stopped}",
            "seconds": None,
        }
    import_agrees = 100 * found.import_kw <= tolerances.power_pct * max(found.largest_import_kw, _LEAST_IMPORT_KW)
    agrees = found.voltage_pu <= tolerances.voltage_pu and import_agrees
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


def _columns(results: dict[str, _Solved | _Unsolved]) -> dict[str, Floats]:
    """Each engine's figures by step. All but those of OpenDSS have the engine's name in front."""
    columns: dict[str, Floats] = {}
    for engine, result in results.items():
        if isinstance(result, _Solved):
            prefix = "" if engine == _REFERENCE else f"{engine}."
            columns |= {prefix + figure: values for figure, values in result.series.figures.items()}
    return columns


def _command(
    case: Case, engines: list[str] | None, snapshot: bool, against: Path | None, tolerances: Tolerances
) -> str:
    """The command that repeats the comparison."""
    target = (case.scenario.feeder.path or case.label) if snapshot else "scenario.toml"
    words = ["cosim", "compare", target]
    if engines is not None:
        words += ["--engines", ",".join(engines)]
    if against:
        words += ["--against", str(against.resolve())]
    words += ["--voltage-tolerance-pu", str(tolerances.voltage_pu)]
    words += ["--power-tolerance-pct", str(tolerances.power_pct)]
    return shlex.join(words)
