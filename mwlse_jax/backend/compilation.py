"""Compiling programs with XLA options that suit small operations, and keeping them."""

import gc
import itertools
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from mwlse_jax.backend.disk_cache import EXECUTABLES, PROGRAM_NAME, watch_compilation
from mwlse_jax.backend.fingerprint import fingerprint
from mwlse_jax.backend.fusing import without_fusing
from mwlse_jax.backend.settings import devices_in_use, own_settings
from mwlse_jax.backend.user_functions import UNSEEN_CALLS
from mwlse_jax.base.limits import cores
from mwlse_jax.base.progress import waiting_for
from mwlse_jax.base.startup import source_digest

# Each is used only if the installed XLA knows it.
_CPU_OPTIONS: dict[str, object] = {
    "xla_cpu_use_fusion_emitters": False,  # compiles in about half the time, and runs as fast
    "xla_backend_optimization_level": 1,  # likewise, by another sixth
    "xla_cpu_prefer_vector_width": 512,
    # Library calls cost more than they save on small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Each part has a fixed cost; XLA's default is 32.
    "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32),
    "xla_llvm_disable_expensive_passes": False,
    "xla_disable_hlo_passes": "",
}
# XLA splits each sum into a tree of kernels, which takes a third of the compilation. Only float32
# and very long columns need the accuracy that this buys.
_SUMS_AS_TREES, _LONGEST_PLAIN_SUM = "tree_reduction_rewriter", 10_000
# A draft is a program compiled with little optimisation: in a third of the time, but four times as
# slow.
_DRAFT_OPTIONS = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
# These passes copy each loop many times, so a draft leaves them out.
_LOOP_ANALYSES = ("while-loop-invariant-code-motion", "simplify-while-loops")
# A draft serves a job of up to so many numbers, and so many times. By then its slower runs have
# cost about as much as compiling in full; benchmarks/latency.py shows the effect.
_MOST_DRAFT_WORK, _MOST_DRAFT_USES = 3e5, 24
# Seconds. Under Python's own 5 ms, a fit would wait that long for a tracing thread at each of its
# many calls into NumPy.
_SWITCH_INTERVAL = 1e-4
_ONE_REPLACEMENT = threading.Lock()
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
    draft: bool = False


def _cpu_options(key: _Key) -> dict[str, object]:
    trees = any(
        dtype == np.float32 or max(shape, default=0) > _LONGEST_PLAIN_SUM
        for shape, dtype in key.shapes
    )
    skipped = [*([] if trees else [_SUMS_AS_TREES]), *(_LOOP_ANALYSES if key.draft else ())]
    wanted = (
        _CPU_OPTIONS
        | (_DRAFT_OPTIONS if key.draft else {})
        | {"xla_disable_hlo_passes": ",".join(skipped)}
    )
    return {name: wanted[name] for name in _known_options()}


@contextmanager
def _without_collections() -> Iterator[None]:
    """Pause garbage collection, which tracing's many objects would set off again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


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
    with jax.default_device(key.device), _without_collections():
        lowered = jitted(key.function, key.static, **options).lower(*arguments)
    return lowered.compile()


def _name_on_disk(key: _Key) -> str | None:
    return fingerprint(key._replace(device=None), key.device) if EXECUTABLES.on else None


def compile_program(key: _Key) -> jax.stages.Compiled:
    """Load the program from the disk, or else compile it and keep it there."""
    name = _name_on_disk(key)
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


class _Drafted:
    """A program that starts as a draft, and is compiled in full beside its later calls."""

    def __init__(self, key: _Key) -> None:
        self._key, self._uses = key._replace(draft=False), itertools.count()
        full = EXECUTABLES.load(_name_on_disk(self._key), key.device)
        self._program, self._is_draft = full or compile_program(key), full is None

    def __call__(self, *arguments: object) -> Any:
        if self._is_draft and next(self._uses) == _MOST_DRAFT_USES:
            # No daemon: XLA may crash if the process ends while it compiles.
            threading.Thread(target=self._replace_draft, name=PROGRAM_NAME, daemon=False).start()
        return self._program(*arguments)

    def _replace_draft(self) -> None:
        with _ONE_REPLACEMENT:
            interval = sys.getswitchinterval()
            sys.setswitchinterval(min(interval, _SWITCH_INTERVAL))
            with own_settings(), suppress(Exception):  # the draft gives the same answers
                self._program = compile_program(self._key)
            sys.setswitchinterval(interval)


def wait_for_full_programs() -> None:
    """Return once no draft is being replaced."""
    for thread in threading.enumerate():
        if thread.name == PROGRAM_NAME:
            thread.join()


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

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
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
    work: float = np.inf,
) -> Any:
    """function(*static, *arguments), compiled once for each `static`, shape and device.

    `work` is about how many numbers the call goes over. If it is small, a quickly compiled draft of
    the program is used at first. A draft's results differ in the last digits, so leave `work` out
    where they must not.
    """
    with own_settings(), waiting_for("computing"):
        arguments = jax.tree.map(np.asarray, arguments)
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        device = device or devices_in_use()[0]
        draft = device.platform == "cpu" and work <= _MOST_DRAFT_WORK
        key = _Key(function, static, tree, shapes, device, draft)
        program = PROGRAMS.get(key, partial(_Drafted if draft else compile_program, key))
        return jax.device_get(program(*arguments))
