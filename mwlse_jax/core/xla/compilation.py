"""Compiling programs with XLA options that suit small operations, and keeping them."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mwlse_jax.core.errors import setting
from mwlse_jax.core.limits import cores
from mwlse_jax.core.progress import waiting_for
from mwlse_jax.core.startup import source_digest, without_collections
from mwlse_jax.core.xla.disk_cache import EXECUTABLES, PROGRAM_NAME, watch_compilation
from mwlse_jax.core.xla.fingerprint import fingerprint
from mwlse_jax.core.xla.fusing import without_fusing
from mwlse_jax.core.xla.settings import devices_in_use, own_settings, without_mesh
from mwlse_jax.core.xla.user_functions import UNSEEN_CALLS

# Each is used only if the installed XLA knows it.
_CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,  # compiles in about half the time, and runs as fast
    "xla_backend_optimization_level": 1,  # likewise, by another sixth
    "xla_cpu_prefer_vector_width": 512,
    # Library calls cost more than they save on small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Each part has a fixed cost; XLA's default is 32.
    "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32),
    "xla_disable_hlo_passes": "",
}
# XLA splits each sum into a tree of kernels, which takes a third of the compilation. Only float32
# and very long columns need the accuracy that this buys.
_SUMS_AS_TREES, _LONGEST_PLAIN_SUM = "tree_reduction_rewriter", 10_000
# These passes copy each loop many times: they take a third of the compilation, and gain nothing.
_LOOP_ANALYSES = ("while-loop-invariant-code-motion", "simplify-while-loops")
# Tracing holds the GIL and compiling does not, so threads trace in turn while the others compile.
# The wait is limited, since a user's traced function may itself start threads that trace.
_TRACING, _MOST_SECONDS_IN_LINE = threading.RLock(), 10
# Each program holds hundreds of memory maps, and a process that reaches the system's limit aborts.
# This many stay under Linux's default of 65,530; see benchmarks/programs.py.
_MOST_KEPT = 100
_SHARE_OF_MAPS = 0.6  # of that limit; the rest is room for programs that are being compiled


def _accepted(options: dict[str, object]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _known_options() -> list[str]:
    if _accepted(_CPU_OPTIONS):
        return list(_CPU_OPTIONS)
    return [name for name, value in _CPU_OPTIONS.items() if _accepted({name: value})]


class _Key(NamedTuple):
    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]
    device: jax.Device
    optimised: bool


_most_unoptimised = ContextVar("most numbers unoptimised", default=0)


def unoptimised_up_to(numbers: int) -> AbstractContextManager[object]:
    """Skip LLVM's optimiser for this thread's programs whose arguments hold so few numbers.

    They compile in under half the time, and run three to six times as long.
    """
    return setting(_most_unoptimised, numbers)


def _cpu_options(key: _Key) -> dict[str, object]:
    trees = any(
        dtype == np.float32 or max(shape, default=0) > _LONGEST_PLAIN_SUM
        for shape, dtype in key.shapes
    )
    skipped = [*([] if trees else [_SUMS_AS_TREES]), *_LOOP_ANALYSES]
    wanted = _CPU_OPTIONS | {"xla_disable_hlo_passes": ",".join(skipped)}
    wanted["xla_backend_optimization_level"] = int(key.optimised)
    return {name: wanted[name] for name in _known_options()}


@contextmanager
def _turn_to_trace() -> Iterator[None]:
    held = _TRACING.acquire(timeout=_MOST_SECONDS_IN_LINE)
    try:
        with without_collections():
            yield
    finally:
        if held:
            _TRACING.release()


def jitted(
    function: Callable[..., Any], static: tuple[Hashable, ...], **options: object
) -> jax.stages.Wrapped:
    """function(*static, ...), under the name by which we know our entries in JAX's cache."""

    def program(*arguments: object) -> Any:
        return function(*static, *arguments)

    program.__name__ = PROGRAM_NAME
    return jax.jit(program, compiler_options=options or None)


def _compiled(key: _Key, options: dict[str, object]) -> jax.stages.Compiled:
    arguments = jax.tree.unflatten(key.tree, [jax.ShapeDtypeStruct(*shape) for shape in key.shapes])
    with jax.default_device(key.device), _turn_to_trace():
        lowered = jitted(key.function, key.static, **options).lower(*arguments)
    return lowered.compile()


def compile_program(key: _Key) -> jax.stages.Compiled:
    """Load the program from the disk, or else compile it and keep it there."""
    name = fingerprint(key._replace(device=None), key.device) if EXECUTABLES.on else None
    if (stored := EXECUTABLES.load(name, key.device)) is not None:
        return stored
    options = _cpu_options(key) if key.device.platform == "cpu" else {}
    unseen, afresh = UNSEEN_CALLS.count, watch_compilation()
    try:
        program = _compiled(key, options)
    except jax.errors.JaxRuntimeError:  # the hint for native loops is not a supported interface
        with without_fusing():
            program = _compiled(key, options)
    # Tracing imports modules, so the source must still be the one that the name stands for.
    if name and UNSEEN_CALLS.count == unseen and afresh() and source_digest() is not None:
        EXECUTABLES.keep(name, program)
    return program


def _maps_run_short() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        maps = Path("/proc/self/maps").read_bytes()
    except (OSError, ValueError):
        return False
    return maps.count(b"\n") > _SHARE_OF_MAPS * limit


class Programs:
    """The most recently used programs.

    Different ones are made at the same time; threads that need one wait for it.
    """

    def __init__(self) -> None:
        self.made = 0
        self._kept: OrderedDict[Hashable, Future[Any]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], object]) -> Any:
        fresh: Future[Any] = Future()
        with self._lock:
            program = self._kept.setdefault(key, fresh)
            self._kept.move_to_end(key)
        if program is fresh:
            try:
                self._make_room()
                with waiting_for("compiling"):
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
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    *arguments: object,
    device: jax.Device | None = None,
) -> Any:
    """function(*static, *arguments), compiled once for each `static`, shape and device."""
    with own_settings(), without_mesh(), waiting_for("computing"):
        arguments = jax.tree.map(np.asarray, arguments)
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        device = device or devices_in_use()[0]
        optimised = sum(leaf.size for leaf in leaves) > _most_unoptimised.get()
        key = _Key(function, static, tree, shapes, device, optimised)
        program = PROGRAMS.get(key, partial(compile_program, key))
        return jax.device_get(program(*arguments))
