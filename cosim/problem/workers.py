"""Run independent pieces of work here, in local processes or on a dask cluster, with the same results."""

import os
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import suppress
from hashlib import sha256
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import cloudpickle

from cosim.notices import notice
from cosim.runs.journal import Journal, digest
from cosim_adapters.errors import ComputationError, CosimError, InputError, how_to_install

T = TypeVar("T")
Task = Callable[[Any, Any], T]
"""From a context, which is large and shared, and one item, to a result."""

_held = threading.local()
_WATCH_EVERY_SECONDS = 1.0
_PATIENCE_SECONDS = 60.0
"""A cluster without workers gets so long to start new ones."""


class ClusterError(ComputationError):
    """The cluster itself has failed, so that no other piece of work would fare better."""


class Kept(NamedTuple):
    """How results are kept in the journal."""

    key: Any
    """It stands for the task and its context."""
    record_type: Any


def _end_with(parent: int) -> None:
    """In a local worker: end it once its parent has been killed, which cannot tell it to."""

    def watch() -> None:
        import psutil

        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_EVERY_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run(task: Task[Any], parcel: bytes, item: Any) -> Any:
    """Run a task in a worker. The context holds the feeder and the users' code, so no disk is shared."""
    token = sha256(parcel).digest()
    if getattr(_held, "token", None) != token:
        _held.context = pickle.loads(parcel)
        _held.token = token
    return task(_held.context, item)


class Workers:
    """Runs tasks, and keeps their results in a checkpoint.

    With neither `processes` above 1 nor a `scheduler`, work runs in this process.
    """

    def __init__(self, processes: int | None = None, scheduler: str | None = None) -> None:
        self.journal: Journal | None = None
        self._processes = processes or 1
        self._address = scheduler
        self._client: Any = _connect(scheduler) if scheduler else None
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
    def size(self) -> int:
        """How many tasks can run at once."""
        return (self._threads() or 1) if self._client else self._processes

    def remember(self, record_type: type[T], key: Callable[[], Any], compute: Callable[[], T]) -> T:
        """A record from the journal, or else computed here and added to it. `key` gives all that it depends on."""
        if self.journal is None:
            return compute()
        entry = digest(key())
        record = self.journal.get(entry, record_type)
        if record is None:
            record = compute()
            self.journal.put(entry, record_type, record)
        return record

    def map(
        self, task: Task[T], context: Any, items: Sequence[Any], kept: Kept | None = None, threads: int = 1
    ) -> Iterator[T]:
        """`task(context, item)` for each item, in order.

        Args:
            task: A function that a worker can import.
            context: What the items share. It is sent to each worker once.
            items: One for each piece of work.
            kept: How the results are kept in the journal, if they are.
            threads: For a task that is safe to run in several. They are used where there are no other workers.
        """
        journal = self.journal if kept else None
        keys: list[str] = []
        known: list[T | None] = [None] * len(items)
        if journal and kept:
            keys = [digest(kept.key, item) for item in items]
            known = [journal.get(key, kept.record_type) for key in keys]
        waiting = {index: items[index] for index, record in enumerate(known) if record is None}
        futures = self._start(task, context, waiting, threads)
        try:
            for index, record in enumerate(known):
                if record is None:
                    record = self._result(futures[index]) if futures else task(context, items[index])
                    if journal and kept:
                        journal.put(keys[index], kept.record_type, record)
                yield record
        finally:
            self.abandon(futures.values())

    def _start(self, task: Task[T], context: Any, waiting: Mapping[int, Any], threads: int) -> dict[int, Any]:
        """A future for each item, or none at all if they are best run one after another."""
        if len(waiting) < 2:
            return {}
        if self.parallel:
            return {index: self.submit(task, context, item) for index, item in waiting.items()}
        if threads < 2:
            return {}
        pool = ThreadPoolExecutor(threads)
        futures = {index: pool.submit(task, context, item) for index, item in waiting.items()}
        pool.shutdown(wait=False)
        return futures

    def _result(self, future: Any) -> Any:
        self.wait_for(future)
        return collect(future) if self.parallel else future.result()

    def wait_for(self, future: Any) -> None:
        """On a cluster, until a piece of work has ended. ClusterError if nothing is left there that could end it."""
        client = self._client
        if client is None:
            return
        from distributed import wait

        resume = "With a run folder, --resume goes on from here."
        idle_since = None
        while True:
            with suppress(TimeoutError, CancelledError), client.as_current():
                wait(future, timeout=_WATCH_EVERY_SECONDS)
            if future.status in ("finished", "error"):
                return
            workers = self._threads()
            if future.status == "cancelled" or workers is None:
                raise ClusterError(f"The scheduler at {self._address} has gone. Start it again. {resume}")
            if not workers and idle_since is None:
                notice("The scheduler at %s has no worker left. Waiting for one.", self._address)
            idle_since = None if workers else idle_since or time.monotonic()
            if idle_since and time.monotonic() - idle_since > _PATIENCE_SECONDS:
                raise ClusterError(f"The scheduler at {self._address} has no worker left. Start some. {resume}")

    def _threads(self) -> int | None:
        """Of the cluster's workers. None if its scheduler does not answer."""
        try:
            return int(sum(self._client.nthreads().values())) if self._client.status == "running" else None
        except (OSError, RuntimeError, AttributeError, CancelledError):
            return None

    def abandon(self, futures: Iterable[Any]) -> None:
        """Cancel what has not started, and end the local processes that are still at work."""
        if self._client and self._client.status != "running":
            return
        started = [future for future in futures if not future.cancel()]
        if self.parallel and not self._client:
            for future in started:
                stop_processes(future)

    def has_lost_its_worker(self, error: BaseException) -> bool:
        """Whether a task ended because a process died, which may have been another task's doing."""
        if self._client:
            from distributed import KilledWorker

            return isinstance(error, KilledWorker)
        return isinstance(error, BrokenExecutor)

    def submit(self, task: Task[Any], context: Any, item: Any) -> Any:
        """Start a task in another process, and return its future."""
        if self._client and self._client.status != "running":
            raise ClusterError(f"The scheduler at {self._address} has gone. Start it again, and go on with --resume.")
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

        pool = get_reusable_executor(
            self._processes, env={"NUMBA_NUM_THREADS": "1"}, initializer=_end_with, initargs=(os.getpid(),)
        )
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
