"""Running chunks on local threads or a user's executor, with a progress bar on a terminal."""

import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, Protocol

import jax
import numpy as np

from mwlse_jax.base.errors import InputError, warn
from mwlse_jax.base.progress import progress_bar

# (the chunk's replication numbers, its position among the chunks) to its result
Work = Callable[[np.ndarray, int], Any]
_MOST_PENDING = 2048


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


Workers = Executor | DaskClient


def device_for(position: int) -> jax.Device:
    devices = jax.local_devices()
    return devices[position % len(devices)]


@contextmanager
def _pool(executor: Workers | None, threads: int) -> Iterator[Executor]:
    if executor is not None and hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    own: Executor
    if executor is None:
        own = ThreadPoolExecutor(threads)
    elif not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client; got {executor!r}.")
    elif isinstance(executor, ProcessPoolExecutor) and executor._mp_context.get_start_method() == "fork":  # type: ignore[union-attr]
        warn(
            "JAX hangs in forked processes, so a pool of spawned ones is used in place of this executor. "
            'Create it with mp_context=multiprocessing.get_context("spawn") to use your own.'
        )
        own = ProcessPoolExecutor(executor._max_workers, multiprocessing.get_context("spawn"))  # type: ignore[attr-defined]
    else:
        yield executor
        return
    with own:
        yield own


def completed(
    work: Work,
    chunks: Sequence[np.ndarray],
    *,
    threads: int,
    executor: Workers | None = None,
    progress: bool | None = None,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Each chunk with its result, as they finish. `progress=None` shows a bar only on a terminal."""
    waiting = iter(enumerate(chunks))
    pending: dict[Future[Any], np.ndarray] = {}
    window = 2 * threads if executor is None else _MOST_PENDING
    with (
        _pool(executor, threads) as pool,
        progress_bar(progress, "rep", total=sum(map(len, chunks))) as bar,
    ):
        try:
            while True:
                for position, chunk in islice(waiting, window - len(pending)):
                    pending[pool.submit(work, chunk, position)] = chunk
                if not pending:
                    return
                # Successes first, so that a failure loses no finished work.
                done = wait(pending, return_when=FIRST_COMPLETED).done
                for future in sorted(done, key=lambda future: future.exception() is not None):
                    chunk = pending.pop(future)
                    yield chunk, future.result()
                    bar.update(len(chunk))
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
            self.arrays = jax.tree.map(lambda part: np.zeros((count, *part.shape[1:]), part.dtype), chunk)
        wanted = numbers < count
        for whole, part in zip(jax.tree.leaves(self.arrays), jax.tree.leaves(chunk), strict=True):
            whole[numbers[wanted]] = part[: len(numbers)][wanted]
        self.done[numbers[wanted]] = True


def gather(work: Work, chunks: Sequence[np.ndarray], *, threads: int, progress: bool | None) -> Any:
    collector = Collector(sum(map(len, chunks)))
    for numbers, result in completed(work, chunks, threads=threads, progress=progress):
        collector.add(numbers, result)
    return collector.arrays
