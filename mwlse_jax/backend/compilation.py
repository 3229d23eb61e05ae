"""Top-level compilation, with XLA options that suit many small operations, and the programs that are kept."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mwlse_jax.backend.settings import devices_in_use, own_settings
from mwlse_jax.backend.small_matrices import without_fusing

# Each is used only if the installed XLA knows it.
_CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,  # compiles in about half the time, and runs as fast
    "xla_backend_optimization_level": 1,  # likewise, by another sixth
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # library calls cost more than they save on small arrays
}
# Each program holds hundreds of memory maps, and a process that reaches the system's limit aborts.
_MOST_KEPT = 100
_SHARE_OF_MAPS = 0.6


def _accepted(options: dict[str, object]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _cpu_options() -> dict[str, object]:
    if _accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if _accepted({name: value})}


class _Key(NamedTuple):
    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    device: jax.Device


def _compiled(key: _Key) -> jax.stages.Compiled:
    arguments = jax.tree.unflatten(key.tree, [jax.ShapeDtypeStruct(*shape) for shape in key.shapes])
    with jax.default_device(key.device):
        options = _cpu_options() if key.device.platform == "cpu" else {}
        return jax.jit(partial(key.function, *key.static), compiler_options=options).lower(*arguments).compile()


def compile_program(key: _Key) -> jax.stages.Compiled:
    """The hint for native loops is not a supported interface, so a program that XLA refuses is tried without it."""
    try:
        return _compiled(key)
    except jax.errors.JaxRuntimeError:
        with without_fusing():
            return _compiled(key)


def _maps_run_short() -> bool:
    try:
        limit, maps = int(Path("/proc/sys/vm/max_map_count").read_text()), Path("/proc/self/maps").read_bytes()
    except (OSError, ValueError):
        return False
    return maps.count(b"\n") > _SHARE_OF_MAPS * limit


class Programs:
    """The most recently used programs. Different ones are made at the same time; threads that need one wait for it."""

    def __init__(self) -> None:
        self.made = 0
        self._kept: OrderedDict[Hashable, Future[Any]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        fresh: Future[Any] = Future()
        with self._lock:
            program = self._kept.setdefault(key, fresh)
            self._kept.move_to_end(key)
        if program is fresh:
            try:
                self._make_room()
                fresh.set_result(make())
            except BaseException as error:
                with self._lock:
                    self._kept.pop(key, None)
                fresh.set_exception(error)
        return program.result()

    def _make_room(self) -> None:
        short = _maps_run_short()
        with self._lock:
            self.made += 1
            keep = min(_MOST_KEPT, max(len(self._kept) // 2, 1) if short else _MOST_KEPT)
            while len(self._kept) > keep:
                self._kept.popitem(last=False)
        if short:
            gc.collect()


PROGRAMS = Programs()


def run(
    function: Callable[..., Any], static: tuple[Hashable, ...], *arguments: object, device: jax.Device | None = None
) -> Any:
    """function(*static, *arguments) on NumPy arrays, compiled once for each `static`, shape and device."""
    with own_settings():
        arguments = jax.tree.map(np.asarray, arguments)
        leaves, tree = jax.tree.flatten(arguments)
        key = _Key(
            function, static, tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves), device or devices_in_use()[0]
        )
        return jax.device_get(PROGRAMS.get(key, partial(compile_program, key))(*arguments))
