"""`enable_cache`: a folder for our programs, and JAX's own cache for those that cannot be kept there."""

import importlib
import json
import os
import zlib
from contextlib import suppress
from pathlib import Path

import jax

from mwlse_jax.backend.executables import EXECUTABLES, default_folder
from mwlse_jax.base.atomic import written_atomically

_WHOLE = "whole.json"  # the sizes of the entries that were found whole, so that each is read only once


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
    for path in folder.glob("*-cache"):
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
    """Choose where compiled code is kept, and keep even that which the package does not keep by itself.

    This turns on JAX's persistent cache for the whole process, which also serves GPUs and optax solvers. Call it before
    the first fit. Entries that were damaged are removed, and the folder is always safe to delete. Share it only with
    people you trust: it holds code.

    Args:
        folder: by default JAX_COMPILATION_CACHE_DIR if that is set, else mwlse-jax in the user's cache folder.

    Returns:
        The folder.
    """
    stated = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    path = Path(stated).expanduser() if stated else default_folder()
    if "://" not in str(stated):
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        _remove_damaged_entries(path)
        EXECUTABLES.folder = path.resolve()
    jax.config.update("jax_compilation_cache_dir", str(stated) if "://" in str(stated) else str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX decides once whether it has a cache, at its first compilation.
    importlib.import_module("jax.experimental.compilation_cache.compilation_cache").reset_cache()
    return path
