"""Plan one case after another, here or on workers, so that a failure costs only its own point."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from cosim.problem.progress import silent
from cosim.problem.workers import ClusterError, Workers
from cosim.runs.journal import digest
from cosim.runs.results import SweepPoint
from cosim.scenario.case import Case
from cosim.scenario.files.source import Source
from cosim.scenario.loading import load_case
from cosim.studies.resuming import fingerprint
from cosim.studies.wires.pipeline import plan_case
from cosim_adapters.errors import CosimError

_QUEUED_PER_WORKER = 2
"""Each waiting point holds a compiled feeder."""


class Planned(NamedTuple):
    """A point with its figures, and its scenario."""

    point: SweepPoint
    scenario: str = ""
    """As TOML, with every default."""


class _Job(NamedTuple):
    point: SweepPoint
    case: Case
    future: Future[Planned] | None = None

    @property
    def key(self) -> str:
        """In the checkpoint."""
        return digest(self.point.point, fingerprint(self.case))


def plan_each(points: Sequence[SweepPoint], sources: Sequence[Source], pool: Workers) -> Iterator[Planned]:
    """The points with their figures, as they finish. Only as many cases are loaded as the workers can take."""
    most_queued = _QUEUED_PER_WORKER * pool.size if pool.parallel else 0
    queued: deque[_Job] = deque()
    try:
        for point, source in zip(points, sources, strict=True):
            try:
                job = _Job(point, load_case(source))
            except CosimError as error:
                yield _failed(point, error)
                continue
            known = pool.journal.get(job.key, Planned) if pool.journal else None
            if known:
                yield known
                continue
            queued.append(job._replace(future=pool.submit(_plan_on_worker, job.case, point)) if pool.parallel else job)
            if len(queued) > most_queued:
                yield _finish(queued[0], pool)
                queued.popleft()
        while queued:
            yield _finish(queued[0], pool)
            queued.popleft()
    finally:
        pool.abandon(job.future for job in queued if job.future)


def _finish(job: _Job, pool: Workers) -> Planned:
    try:
        planned = _result(job, pool)
    except ClusterError:
        raise
    except Exception as error:
        return _failed(job.point, error)
    if pool.journal and not planned.point.error:
        pool.journal.put(job.key, Planned, planned)
    return planned


def _result(job: _Job, pool: Workers) -> Planned:
    if job.future is None:
        return _plan(job.case, job.point, threads=None)
    try:
        pool.wait_for(job.future)
        return job.future.result()
    except Exception as error:
        if not pool.has_lost_its_worker(error):
            raise
    # A process that dies takes the work of the others with it, so each gets a second try.
    again: Future[Planned] = pool.submit(_plan_on_worker, job.case, job.point)
    pool.wait_for(again)
    return again.result()


def _failed(point: SweepPoint, error: Exception) -> Planned:
    reason = str(error) if isinstance(error, CosimError) else f"{type(error).__name__}: {error}"
    return Planned(point.model_copy(update={"error": reason}))


def _plan_on_worker(case: Case, point: SweepPoint) -> Planned:
    return _plan(case, point, threads=1)


def _plan(case: Case, point: SweepPoint, threads: int | None) -> Planned:
    try:
        run = plan_case(case, threads, Workers(), silent)
    except CosimError as error:
        return _failed(point, error)
    result = run.study
    economics = result.economics
    without_a_value = None if result.builds else 0.0
    unforeseen = economics.without_foresight
    figures = {
        "buses": " ".join(battery.bus for battery in result.batteries),
        "reinforcements": "; ".join(option.name for option in result.reinforcements) if result.wires else None,
        "kw": float(sum(battery.kw for battery in result.batteries)),
        "kwh": float(sum(battery.kwh for battery in result.batteries)),
        "saving": result.objective.saving,
        "npv": without_a_value if economics.npv is None else economics.npv,
        "npv_without_foresight": unforeseen.npv if unforeseen else without_a_value,
        "deferral_years": economics.deferral_years,
        "feasible": result.feasible,
        "warnings": result.warnings,
    }
    return Planned(point.model_copy(update=figures), run.texts["scenario.toml"])
