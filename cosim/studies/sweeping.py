"""Plan one case after another, here or on workers, so that a failure costs only its own point."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

from cosim.runs.journal import Journal, digest
from cosim.runs.results import SweepPoint
from cosim.scenario.case import Case
from cosim.scenario.loading import load_case
from cosim.scenario.source import Source
from cosim.search.problem import silent
from cosim.search.workers import Workers, stop_processes
from cosim.studies.planning_run import plan_case
from cosim.studies.resuming import fingerprint
from cosim_adapters.errors import CosimError


class Planned(NamedTuple):
    """A point with its figures, and its scenario."""

    point: SweepPoint
    scenario: str = ""
    """As TOML, with every default."""


class _Running(NamedTuple):
    point: SweepPoint
    case: Case
    future: Future[Any] | None


def plan_each(
    points: Sequence[SweepPoint], sources: Sequence[Source], pool: Workers, journal: Journal | None
) -> Iterator[Planned]:
    """The points with their figures, as they finish. Only as many cases are loaded as the workers can take."""
    running: list[_Running] = []
    try:
        for point, source in zip(points, sources, strict=True):
            try:
                case = load_case(source)
            except CosimError as error:
                yield _failed(point, error)
                continue
            if known := journal and journal.get(digest(point.point, fingerprint(case))):
                yield _planned(point, known)
                continue
            running.append(_Running(point, case, pool.submit(_plan, case, 1) if pool.parallel else None))
            if len(running) > 2 * pool.size * pool.parallel:
                yield _finish(running[0], pool, journal)
                del running[0]
        while running:
            yield _finish(running[0], pool, journal)
            del running[0]
    finally:
        for future in (job.future for job in running if job.future):
            if not future.cancel() and not pool.is_cluster:
                stop_processes(future)


def _finish(job: _Running, pool: Workers, journal: Journal | None) -> Planned:
    try:
        try:
            figures = job.future.result() if job.future else _plan(job.case, None)
        except Exception:
            if not job.future:
                raise
            # A process that dies takes the work of the others with it, so each gets a second try.
            figures = pool.submit(_plan, job.case, 1).result()
    except Exception as error:
        return _failed(job.point, error)
    if journal and not figures[0].get("error"):
        journal.put(digest(job.point.point, fingerprint(job.case)), figures)
    return _planned(job.point, figures)


def _planned(point: SweepPoint, figures: list[Any]) -> Planned:
    return Planned(point.model_copy(update=figures[0]), figures[1])


def _failed(point: SweepPoint, error: Exception) -> Planned:
    reason = str(error) if isinstance(error, CosimError) else f"{type(error).__name__}: {error}"
    return Planned(point.model_copy(update={"error": reason}))


def _plan(case: Case, threads: int | None) -> list[Any]:
    """The figures of a `SweepPoint` and the scenario's text, as plain data for the journal."""
    try:
        run = plan_case(case, threads, Workers(), silent)
    except CosimError as error:
        return [{"error": str(error)}, ""]
    result, economics = run.study, run.study.economics
    nothing, unforeseen = None if result.batteries else 0.0, economics.without_foresight
    figures = {
        "buses": " ".join(battery.bus for battery in result.batteries),
        "kw": float(sum(battery.kw for battery in result.batteries)),
        "kwh": float(sum(battery.kwh for battery in result.batteries)),
        "saving": result.objective.saving,
        "npv": nothing if economics.npv is None else economics.npv,
        "npv_without_foresight": unforeseen.npv if unforeseen else nothing,
        "deferral_years": economics.deferral_years,
        "feasible": result.feasible,
        "warnings": result.warnings,
    }
    return [figures, run.texts["scenario.toml"]]
