"""Top-level compilation: scoped float64, and XLA options that suit many small operations."""

import threading
from collections.abc import Callable, Hashable
from functools import cache, lru_cache, partial
from typing import Any

import jax
import numpy as np

# Each is used only if the installed XLA knows it.
_CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,  # compiles in about half the time, and runs as fast
    "xla_backend_optimization_level": 1,  # likewise, by another sixth
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cost more than they save on small arrays
}
_LOCKS: dict[int, threading.Lock] = {}


def _accepted(options: dict[str, object]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _compiler_options() -> dict[str, object]:
    if jax.default_backend() != "cpu":
        return {}
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


@lru_cache(maxsize=128)
def _executable(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    tree: jax.tree_util.PyTreeDef,
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...],
    device: jax.Device,
) -> jax.stages.Compiled:
    arguments = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    with jax.default_device(device):
        return jax.jit(partial(function, *static), compiler_options=_compiler_options()).lower(*arguments).compile()


def run(
    function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: object, device: jax.Device | None = None
) -> Any:
    """function(*static, *arguments) on NumPy arrays, compiled once for each `static`, shape and device."""
    arguments = jax.tree.map(np.asarray, arguments)
    leaves, tree = jax.tree.flatten(arguments)
    key = (function, static, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), device or jax.local_devices()[0])
    with jax.enable_x64(True):
        with _LOCKS.setdefault(hash(key), threading.Lock()):  # threads that need the same code wait for one compilation
            executable = _executable(*key)
        return jax.device_get(executable(*arguments))
