"""What happens on import: names are exported lazily, and the time and any later fork are noted.

The time tells whether the source on disk is still the code that runs. A fork after JAX has started
would hang.
"""

import gc
import hashlib
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path

from mwlse_jax.core.errors import InputError

_PACKAGE, _IMPORTED = Path(__file__).parents[1], time.time()


@cache
def _source() -> tuple[list[Path], str]:
    files = sorted(_PACKAGE.rglob("*.py"), key=str)
    digests = b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)
    return files, hashlib.sha256(digests).hexdigest()


def source_digest() -> str | None:
    """None if the files may not be the code that runs, as after an upgrade in the meantime."""
    with suppress(OSError):
        files, digest = _source()
        if files and all(file.stat().st_ctime < _IMPORTED for file in files):
            return digest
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


def lazy_exports(package: str) -> tuple[Callable[[str], object], list[str]]:
    """A package's `__getattr__` and `__all__`, for the names that its `__init__.pyi` lists.

    Each is imported on its first use, so a call loads only the code that it needs.
    """
    module = sys.modules[package]
    stub = Path(str(module.__file__)).with_suffix(".pyi").read_text(encoding="utf-8")
    homes = {name: home for home, name in re.findall(r"^from (\S+) import (\w+)", stub, re.M)}

    def exported(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        with without_collections():
            if homes[name] == package:
                return import_module(f"{package}.{name}")
            return vars(module).setdefault(name, getattr(import_module(homes[name]), name))

    return exported, sorted(homes)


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
