"""Compiled programs on disk.

Any failure to keep or to load one only means that it is compiled again.

The package keeps a CPU's programs by itself. `enable_cache` adds JAX's own cache, for all others.
"""

import hashlib
import importlib
import json
import os
import pickle
import re
import stat
import threading
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType

import jax
import numpy as np

from mwlse_jax.core.atomic import written_atomically

PROGRAM_NAME = "mwlse_program"  # JAX's own cache names its entries after the function
# The folder may hold other people's files, so only these are ever removed.
_OUR_PROGRAM = re.compile(r"[0-9a-f]{64}(-draft)?\.program")
_OUR_ENTRY = re.compile(rf"jit_{PROGRAM_NAME}-[0-9a-f]{{64}}-cache")
# A limit that suits a home folder's quota. The programs that were used longest ago make room.
_MOST_BYTES = 500e6
_DIGEST_BYTES = 32  # of SHA-256


def _is_remote(location: str) -> bool:
    """JAX's own cache may be in a bucket. Ours is always on a disk."""
    return "://" in location


def _location(folder: str | os.PathLike[str] | None = None) -> str:
    return str(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or "")


def _local_folder(location: str) -> Path:
    if location and not _is_remote(location):
        return Path(location).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mwlse-jax"


def _is_private(status: os.stat_result) -> bool:
    """Loading runs code, so nobody else may have been able to write it."""
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it.

    Before that, a loaded program that has one would crash.
    """
    jax.jit(jax.lax.linalg.cholesky, static_argnames="symmetrize_input").lower(
        np.eye(2), symmetrize_input=False
    )


@cache
def _serializer() -> ModuleType | None:
    """It is experimental, so a version of JAX may lack it."""
    with suppress(ImportError):
        return importlib.import_module("jax.experimental.serialize_executable")
    return None


@cache
def _hits() -> Counter[int]:
    """How often JAX's own cache has had a program, for each thread."""
    hits = Counter[int]()

    def heard(event: str, **_: object) -> None:
        hits[threading.get_ident()] += event == "/jax/compilation_cache/cache_hits"

    jax.monitoring.register_event_listener(heard)
    return hits


def watch_compilation() -> Callable[[], bool]:
    """Returns a function that tells whether this thread has taken nothing from JAX's cache since.

    A program that came from there is serialised without its code, so it must not be kept.
    """
    hits, thread = _hits(), threading.get_ident()
    before = hits[thread]
    return lambda: hits[thread] == before


class Executables:
    """A file for each program, named by its fingerprint: a digest, and then JAX's pickle of it."""

    def __init__(self) -> None:
        self.folder: Path | None = None  # None for the default
        self._off = False

    @contextmanager
    def turned_off(self) -> Iterator[None]:
        before, self._off = self._off, True
        try:
            yield
        finally:
            self._off = before

    @property
    def on(self) -> bool:
        return not self._off and os.environ.get("MWLSE_CACHE") != "0" and hasattr(os, "getuid")

    def _path(self, name: str) -> Path:
        folder = self.folder or _local_folder(_location())
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not _is_private(folder.stat()):
            raise PermissionError(folder)
        return folder / f"{name}.program"

    def load(self, name: str | None, device: jax.Device) -> jax.stages.Compiled | None:
        if name is None or (serializer := _serializer()) is None:
            return None
        with suppress(Exception), (path := self._path(name)).open("rb") as file:
            digest, content = file.read(_DIGEST_BYTES), file.read()
            if _is_private(os.fstat(file.fileno())) and digest == _digest(name, content):
                if b"lapack_" in content:
                    _link_lapack()
                with suppress(OSError):
                    os.utime(path)
                code, arguments, results = pickle.loads(content)
                return serializer.deserialize_and_load(
                    code, arguments, results, device.client, [device]
                )
        return None

    def keep(self, name: str, program: jax.stages.Compiled) -> None:
        if (serializer := _serializer()) is None:
            return
        with suppress(Exception):
            path, content = self._path(name), pickle.dumps(serializer.serialize(program))
            _make_room(path.parent, len(content))
            with written_atomically(path) as partial:
                partial.touch(0o600)
                partial.write_bytes(_digest(name, content) + content)


def _files(folder: Path, names: re.Pattern[str]) -> list[Path]:
    return [path for path in folder.glob("*") if names.fullmatch(path.name)]


def _make_room(folder: Path, needed: int) -> None:
    files = []
    for path in _files(folder, _OUR_PROGRAM):
        with suppress(OSError):  # another process may be tidying too
            files.append((path.stat().st_mtime, path.stat().st_size, path))
    for _, size, path in sorted(files, reverse=True):
        needed += size
        if needed > _MOST_BYTES:
            path.unlink(missing_ok=True)


EXECUTABLES = Executables()
# The sizes of the entries that were found whole, so that each is read only once.
_WHOLE = "mwlse-whole.json"


def _is_whole(content: bytes) -> bool:
    """JAX compresses with zlib, or with Zstandard where that is installed."""
    try:
        zlib.decompress(content)
    except zlib.error:
        for module in ("compression.zstd", "zstandard"):
            with suppress(Exception):
                return bool(importlib.import_module(module).decompress(content))
        return False
    return True


def _remove_damaged_entries(folder: Path) -> None:
    """JAX warns of a damaged entry and compiles anew, but never replaces it."""
    known = {}
    with suppress(OSError, ValueError, TypeError):
        known = dict(json.loads((folder / _WHOLE).read_text()))
    whole = {}
    for path in _files(folder, _OUR_ENTRY):
        with suppress(OSError):
            stamp = [path.stat().st_size, path.stat().st_mtime_ns]
            if known.get(path.name) == stamp or _is_whole(path.read_bytes()):
                whole[path.name] = stamp
            else:
                path.unlink()
    if whole != known:
        with suppress(OSError), written_atomically(folder / _WHOLE) as partial:
            partial.write_text(json.dumps(whole))


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Choose where compiled code is kept, and keep more of it than by default.

    This turns on JAX's persistent cache for the whole process, which also serves GPUs and optax
    solvers. Call it before the first fit. Entries of this package that were damaged are removed,
    and no other file is touched. Share the folder only with people you trust: it holds code.

    Args:
        folder: by default JAX_COMPILATION_CACHE_DIR if that is set, else mwlse-jax in the user's
            cache folder.

    Returns:
        The folder.
    """
    location = _location(folder)
    remote = _is_remote(location)
    path = Path(location) if remote else _local_folder(location)
    if not remote:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        _remove_damaged_entries(path)
        EXECUTABLES.folder = path.resolve()
    jax.config.update("jax_compilation_cache_dir", location if remote else str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX decides once whether it has a cache, at its first compilation.
    importlib.import_module("jax.experimental.compilation_cache.compilation_cache").reset_cache()
    return path
