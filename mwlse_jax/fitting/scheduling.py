"""Running chunks on local threads or a user's executor, with a progress bar on a terminal."""

import multiprocessing
import pickle
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Protocol, TypeGuard, TypeVar, cast

import cloudpickle
import jax
import numpy as np

from mwlse_jax.core.errors import InputError, warn
from mwlse_jax.core.limits import cores
from mwlse_jax.core.progress import progress_bar
from mwlse_jax.core.xla.settings import devices_in_use, on_default_device, single_threaded_blas
from mwlse_jax.fitting.chunking import Crew, Machine, this_machine

# (the chunk's replication numbers, its position among the chunks) to its result
Worker = Callable[[np.ndarray, int], Any]
Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_PENDING = 2048  # chunks; enough for a large cluster, without flooding its scheduler
_POLL_SECONDS = 2  # between checks that the cluster is alive
_MOST_POLLS_WITHOUT_WORKERS = 450  # a quarter of an hour, in which a batch queue may start new ones

# A job's workers arrive one by one, and a small chunk costs a CPU little. So work for a cluster of
# CPUs is cut for at least so many.
_EXPECTED_THREADS = 32


class Task(NamedTuple):
    work: Worker
    numbers: np.ndarray


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...

    def nthreads(self, **options: object) -> dict[str, int]: ...


Workers = Executor | DaskClient


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`work` on each item, with a thread a core. All keep this thread's device and context."""
    if len(items) < 2:
        return [work(item) for item in items]
    work = on_default_device(work)
    with ThreadPoolExecutor(cores()) as threads, single_threaded_blas():
        jobs = [threads.submit(copy_context().run, work, item) for item in items]
        try:
            return [job.result() for job in jobs]
        finally:
            threads.shutdown(cancel_futures=True)


def device_for(position: int) -> jax.Device:
    devices = devices_in_use()
    return devices[position % len(devices)]


def _is_dask(executor: Workers | None) -> TypeGuard[DaskClient]:
    return hasattr(executor, "get_executor")


def _scheduler_lost(error: BaseException) -> InputError:
    return InputError(
        f"The Dask scheduler was lost ({type(error).__name__}). Start it again and rerun the "
        "study; with a checkpoint, it resumes where it stopped."
    )


def _threads_by_worker(executor: Workers | None) -> dict[Any, int]:
    if not _is_dask(executor):
        return {None: getattr(executor, "_max_workers", 0)}
    if getattr(executor, "status", "running") != "running":
        raise _scheduler_lost(ConnectionError())
    try:
        return executor.nthreads(callback_timeout=5 * _POLL_SECONDS)
    except (OSError, RuntimeError, AttributeError) as error:
        raise _scheduler_lost(error) from error


def capacity(executor: Workers | None) -> int:
    """How many chunks the executor runs at once; 0 if that is not known, or it has no workers."""
    return sum(_threads_by_worker(executor).values())


def _note_idle(polls: int) -> None:
    if polls == 1:
        warn(
            "The Dask cluster has no workers. The study waits for one, for up to "
            f"{_POLL_SECONDS * _MOST_POLLS_WITHOUT_WORKERS // 60} minutes."
        )
    if polls > _MOST_POLLS_WITHOUT_WORKERS:
        raise InputError(
            "The Dask cluster still has no workers. Start some and rerun the study; with a "
            "checkpoint, it resumes."
        )


def workers_of(executor: Workers | None) -> tuple[Machine, Crew]:
    """Where the chunks will run. A Dask cluster's first worker is asked.

    That is a task, since an adaptive cluster starts no worker until it has one.
    """
    if not _is_dask(executor):
        return this_machine(), Crew(capacity(executor), capacity(executor))
    capacity(executor)  # refuses a client that is closed
    asked = executor.get_executor(pure=False).submit(this_machine)
    try:
        machine = _result(_next_done([asked], executor)[0], executor)
    finally:
        asked.cancel()
    threads = _threads_by_worker(executor).values()
    slots = max(sum(threads), _EXPECTED_THREADS if machine.device_bytes is None else 1)
    return machine, Crew(slots, max(threads, default=1))


def _unpickled(work: bytes, *arguments: object) -> Any:
    return pickle.loads(work)(*arguments)


def _sendable(work: Worker, pool: Executor) -> Worker:
    """A process pool's own pickle takes no lambda, and sends a function by its name alone."""
    if not isinstance(pool, ProcessPoolExecutor):
        return work
    try:
        return partial(_unpickled, cloudpickle.dumps(work))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A function of yours cannot be sent to other processes: {error}. Make what it needs "
            "inside it, or leave out executor."
        ) from None


@contextmanager
def _pool(executor: Workers | None, threads: int) -> Iterator[Executor]:
    own: Executor
    if executor is None:
        own = ThreadPoolExecutor(threads)
    elif _is_dask(executor):
        yield executor.get_executor(pure=False)
        return
    elif not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client; got {executor!r}."
        )
    elif (
        isinstance(executor, ProcessPoolExecutor)
        and executor._mp_context.get_start_method() == "fork"  # type: ignore[union-attr]
    ):
        warn(
            "JAX hangs in forked processes, so a pool of spawned ones is used in place of this "
            'executor. Create it with mp_context=multiprocessing.get_context("spawn") to use your '
            "own."
        )
        own = ProcessPoolExecutor(capacity(executor), multiprocessing.get_context("spawn"))
    else:
        yield cast(Executor, executor)
        return
    with own:
        yield own


def _next_done(
    pending: Collection[Future[Result]], executor: Workers | None
) -> list[Future[Result]]:
    """Some finished futures, successes first, so that a failure loses no finished work."""
    idle = 0
    while not (
        done := {future for future in pending if future.done()}
        or wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done
    ):
        _note_idle(idle := idle + 1 if _is_dask(executor) and not capacity(executor) else 0)
    return sorted(done, key=lambda future: future.cancelled() or future.exception() is not None)


def _result(future: Future[Result], executor: Workers | None) -> Result:
    try:
        return future.result()
    except (CancelledError, OSError) as error:
        # This raises if the scheduler is lost; otherwise the error is the chunk's own.
        capacity(executor)
        if isinstance(error, CancelledError) and _is_dask(executor):
            raise InputError(
                "Dask cancelled a chunk, as it does when the cluster restarts. Rerun the study; "
                "with a checkpoint, it resumes where it stopped."
            ) from error
        raise


def completed(
    tasks: Sequence[Task],
    *,
    threads: int,
    executor: Workers | None = None,
    progress: bool | None = None,
) -> Iterator[tuple[Task, Any]]:
    """Each task with its result, as they finish. `progress=None` shows a bar only on a terminal."""
    waiting = iter(enumerate(tasks))
    pending: dict[Future[Any], Task] = {}
    window = 2 * threads if executor is None else _MOST_PENDING
    with (
        _pool(executor, threads) as pool,
        progress_bar(progress, "rep", total=sum(len(task.numbers) for task in tasks)) as advance,
    ):
        try:
            while True:
                for position, task in islice(waiting, window - len(pending)):
                    work = _sendable(task.work, pool) if executor else on_default_device(task.work)
                    pending[pool.submit(work, task.numbers, position)] = task
                if not pending:
                    return
                for future in _next_done(pending, executor):
                    task = pending.pop(future)
                    yield task, _result(future, executor)
                    advance(len(task.numbers))
        finally:
            for future in pending:
                future.cancel()


class Collector:
    """Gathers chunks of a pytree into arrays with one row a replication."""

    def __init__(self, count: int) -> None:
        self.done = np.zeros(count, bool)
        self.arrays: Any = None

    def add(self, numbers: np.ndarray, chunk: object) -> None:
        count = len(self.done)
        if self.arrays is None:
            self.arrays = jax.tree.map(
                lambda part: np.zeros((count, *part.shape[1:]), part.dtype), chunk
            )
        wanted = numbers < count
        for whole, part in zip(jax.tree.leaves(self.arrays), jax.tree.leaves(chunk), strict=True):
            whole[numbers[wanted]] = part[: len(numbers)][wanted]
        self.done[numbers[wanted]] = True


def gather(
    work: Worker, chunks: Sequence[np.ndarray], *, threads: int, progress: bool | None
) -> Any:
    collector = Collector(sum(map(len, chunks)))
    for task, result in completed(
        [Task(work, chunk) for chunk in chunks], threads=threads, progress=progress
    ):
        collector.add(task.numbers, result)
    return collector.arrays
