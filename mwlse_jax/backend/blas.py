"""The threads of the linear algebra library, which JAX's factorisations use on a CPU."""

import importlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """For work that fills the cores itself: the library's threads spin between calls, and would take a third of them.

    The limit holds for the whole process, so it is lifted when the last of its users is done.
    """
    global _users
    importlib.import_module("scipy.linalg")  # only a library that is loaded can be limited
    with _lock:
        if not _users:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
