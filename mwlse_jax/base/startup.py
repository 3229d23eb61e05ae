"""What must be noted when the package is imported: the time, and from then on any fork.

The time tells whether the source on disk is still the code that runs. A fork after JAX has started
would hang.
"""

import gc
import hashlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from mwlse_jax.base.errors import InputError

_PACKAGE, _IMPORTED = Path(__file__).parents[1], time.time()


@cache
def _digest(files: tuple[Path, ...]) -> str:
    return hashlib.sha256(
        b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)
    ).hexdigest()


@cache
def _files() -> tuple[Path, ...]:
    return tuple(sorted(_PACKAGE.rglob("*.py"), key=str))


def source_digest() -> str | None:
    """None if the files may not be the code that runs, as after an upgrade in the meantime."""
    try:
        digest = _digest(_files())
        if _files() and all(file.stat().st_ctime < _IMPORTED for file in _files()):
            return digest
        return None
    except OSError:
        return None


@contextmanager
def without_collections() -> Iterator[None]:
    """Pause garbage collection, which the many objects of an import or a trace keep setting off."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


_forked_after_start = False


def _note_fork() -> None:
    global _forked_after_start
    # JAX has no public way to ask this without starting itself.
    _forked_after_start = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def require_unforked() -> None:
    if _forked_after_start:
        raise InputError(
            "JAX was already running when this process was forked, and would hang here. Start the "
            'workers with multiprocessing.get_context("spawn").Pool(), or use fit_batch or '
            "monte_carlo, which use all cores."
        )
