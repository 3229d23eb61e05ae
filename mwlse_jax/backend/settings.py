"""The JAX settings and devices that the package runs under, whatever the user's are."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import jax

from mwlse_jax.base.errors import InputError

Result = TypeVar("Result")
_forked_after_start = False


@contextmanager
def own_settings() -> Iterator[None]:
    """float64, the released random stream, and none of the checks that the engine's use of NaN and broadcasting trips.

    All are local to the thread. The highest matmul precision keeps float32 from meaning TF32 on recent GPUs.
    """
    if _forked_after_start:
        raise InputError(
            "JAX was already running when this process was forked, and would hang here. Start the workers with "
            'multiprocessing.get_context("spawn").Pool(), or use fit_batch or monte_carlo, which use all cores.'
        )
    with (
        jax.enable_x64(True),
        jax.threefry_partitionable(True),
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


def _note_fork() -> None:
    global _forked_after_start
    # JAX has no public way to ask this without starting itself.
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _forked_after_start = bool(started)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def devices_in_use() -> list[jax.Device]:
    """The user's default device if there is one, else all local ones."""
    with own_settings():
        chosen = _default_device()
        return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def _default_device() -> jax.Device | str | None:
    return cast(jax.Device | str | None, jax.config.jax_default_device)  # type: ignore[attr-defined]


def on_a_cpu() -> bool:
    return jax.default_backend() == "cpu" if _default_device() is None else devices_in_use()[0].platform == "cpu"


def on_default_device(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, for another thread, under the default device of this one."""
    chosen = _default_device()

    def inheriting(*arguments: object) -> Result:
        with jax.default_device(chosen):
            return function(*arguments)

    return inheriting
