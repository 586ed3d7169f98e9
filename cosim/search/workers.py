"""Run independent pieces of work here, in local processes or on a dask cluster, with the same results."""

import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from cosim.runs.journal import Journal, digest
from cosim_adapters.arrays import Ints
from cosim_adapters.errors import ComputationError, CosimError, InputError, how_to_install
from cosim_adapters.gauges import Gauging
from cosim_adapters.opendss.engine import CANDIDATES_PER_COMPILE, OpenDSSEngine
from cosim_adapters.results import Demand, Detail, Engine, FlowResult, Injections

Task = Callable[[Any, Any], Any]
"""From a context, which is large and shared, and one item, to plain data."""

_held = threading.local()


def _run(task: Task, parcel: bytes, item: Any) -> Any:
    """Run a task in a worker. The context holds the feeder and the users' code, so no disk is shared."""
    if getattr(_held, "token", None) != (token := sha256(parcel).digest()):
        _held.context, _held.token = pickle.loads(parcel), token
    return task(_held.context, item)


class Workers:
    """Runs tasks, and keeps their results in a checkpoint.

    With neither `processes` above 1 nor a `scheduler`, work runs in this process.
    """

    def __init__(self, processes: int | None = None, scheduler: str | None = None) -> None:
        self.journal: Journal | None = None
        self._processes, self._client = processes or 1, scheduler and _connect(scheduler)
        self._parcels: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, ()  # a worker has no workers of its own, and no journal

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        self._parcels.clear()
        if self._client:
            self._client.close()

    @property
    def parallel(self) -> bool:
        return bool(self._client) or self._processes > 1

    @property
    def is_cluster(self) -> bool:
        return bool(self._client)

    @property
    def size(self) -> int:
        """How many tasks can run at once."""
        return int(sum(self._client.nthreads().values())) if self._client else self._processes

    def remember(self, key: Callable[[], Any], compute: Callable[[], Any]) -> Any:
        """From the journal, or else computed here and added to it."""
        if self.journal is None:
            return compute()
        if (value := self.journal.get(entry := digest(key()))) is None:
            self.journal.put(entry, value := compute())
        return value

    def map(self, task: Task, context: Any, items: Sequence[Any], key: Any = None, threads: int = 1) -> Iterator[Any]:
        """The results in order. With a `key`, which stands for the context, they are kept in the journal.

        A task that is safe to run in several `threads` does so where there are no other workers.
        """
        journal = self.journal if key is not None else None
        keys = [digest(key, item) if journal else "" for item in items]
        known = [journal.get(entry) if journal else None for entry in keys]
        waiting = [index for index, value in enumerate(known) if value is None]
        if threads > 1 and len(waiting) > 1 and not self.parallel:
            pool = ThreadPoolExecutor(threads)
            futures = {index: pool.submit(task, context, items[index]) for index in waiting}
            pool.shutdown(wait=False)
        else:
            shared = self.parallel and len(waiting) > 1
            futures = {index: self.submit(task, context, items[index]) for index in waiting if shared}
        result = collect if self.parallel else Future.result
        try:
            for index, value in enumerate(known):
                if value is None:
                    value = result(futures[index]) if futures else task(context, items[index])
                    if journal:
                        journal.put(keys[index], value)
                yield value
        finally:
            running = [future for future in futures.values() if not future.cancel() and not self._client]
            for future in running if self.parallel else ():
                stop_processes(future)

    def submit(self, task: Task, context: Any, item: Any) -> Any:
        """Start a task in another process, and return its future."""
        if context not in self._parcels:
            try:
                parcel = cloudpickle.dumps(context)
            except (pickle.PicklingError, TypeError) as error:
                raise InputError(
                    f"An object in the scenario cannot be sent to another process ({error}). Give a class instead."
                ) from error
            # As a task's result, and not as scattered data, the scheduler can make it again if a worker dies.
            with warnings.catch_warnings(action="ignore"):  # about its size
                self._parcels[context] = self._client.submit(bytes, parcel) if self._client else parcel
        if self._client:
            return self._client.submit(_run, task, self._parcels[context], item, pure=False)
        from loky import get_reusable_executor

        pool = get_reusable_executor(self._processes, env={"NUMBA_NUM_THREADS": "1"})
        return pool.submit(_run, task, self._parcels[context], item)


def stop_processes(future: Any) -> None:
    """End the local processes, if `future` is still at work in one. The program could not exit before they do."""
    if not future.done():
        from loky import get_reusable_executor

        get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def collect(future: Any) -> Any:
    """A future's result. A worker's crash becomes a ComputationError."""
    try:
        return future.result()
    except CosimError:
        raise
    except Exception as error:
        raise ComputationError(
            f"A worker failed ({type(error).__name__}: {str(error)[:300]}). Every worker needs this version of cosim, "
            "and enough memory. With a run folder, --resume goes on from here."
        ) from error


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(f"A scheduler needs dask. {how_to_install('cluster')}") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"There is no dask scheduler at {address}: {error}. Start one with: dask scheduler") from error
    try:
        client.wait_for_workers(1, timeout=30)
    except TimeoutError as error:
        client.close()
        raise InputError(f"The scheduler at {address} has no workers. Start one with: dask worker {address}") from error
    return client


def _solve(engine: OpenDSSEngine, item: tuple[Injections, Detail, Gauging | None]) -> FlowResult:
    return engine.solve(*item)


class SharedOpenDSS:
    """An `Engine` that deals a population out to the workers."""

    name = OpenDSSEngine.name

    def __init__(self, engine: OpenDSSEngine, workers: Workers) -> None:
        self._engine, self._workers, self.power_flows = engine, workers, 0

    def window(self, steps: Ints, demand: Demand | None = None) -> Engine:
        return self._engine.window(steps, demand)

    def solve(self, injections: Injections, detail: Detail = Detail.NONE, gauging: Gauging | None = None) -> FlowResult:
        """Solve a share of the candidates on each worker."""
        shares = (
            slice(first, first + CANDIDATES_PER_COMPILE)
            for first in range(0, len(injections.sites), CANDIDATES_PER_COMPILE)
        )
        items = [(injections.take(s), detail, gauging) for s in shares]
        parts = [flow.arrays() for flow in self._workers.map(_solve, self._engine, items)]
        self.power_flows += len(injections.sites) * injections.p_kw.shape[2]
        return FlowResult(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
