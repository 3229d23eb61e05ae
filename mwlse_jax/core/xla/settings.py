"""The JAX settings, devices and threads that the package runs under, whatever the user's are."""

import importlib
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

import jax
from threadpoolctl import threadpool_limits

from mwlse_jax.core.startup import require_unforked

Result = TypeVar("Result")


@contextmanager
def own_settings() -> Iterator[None]:
    """Run under float64 and the released random stream, and without JAX's optional checks.

    The engine's use of NaN and of broadcasting would trip those checks.

    All are local to the thread. The highest matmul precision keeps float32 from meaning TF32 on
    recent GPUs.
    """
    require_unforked()
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
        jax.default_prng_impl("threefry2x32"),
        jax.legacy_prng_key("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def without_mesh() -> AbstractContextManager[object]:
    """For a trace that is kept, which would otherwise work only under the user's present mesh."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def devices_in_use() -> list[jax.Device]:
    """The user's default device if there is one, else all local ones."""
    with own_settings():
        chosen = _default_device()
        if chosen is None or isinstance(chosen, str):
            return jax.local_devices(backend=chosen)
        return [chosen]


def _default_device() -> jax.Device | str | None:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def on_a_cpu() -> bool:
    if _default_device() is None:
        return jax.default_backend() == "cpu"
    return devices_in_use()[0].platform == "cpu"


def on_default_device(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, for another thread, under the default device of this one."""
    chosen = _default_device()

    def inheriting(*arguments: object) -> Result:
        with jax.default_device(chosen):
            return function(*arguments)

    return inheriting


_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, for work that fills the cores itself.

    Its threads spin between calls, and would take a third of the cores.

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


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
