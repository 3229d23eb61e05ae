"""A digest of the package's source. The package imports this at once, to note when its code began to be read."""

import hashlib
import time
from functools import cache
from pathlib import Path

_PACKAGE, _IMPORTED = Path(__file__).parents[1], time.time()


@cache
def _digest(files: tuple[Path, ...]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)).hexdigest()


@cache
def _files() -> tuple[Path, ...]:
    return tuple(sorted(_PACKAGE.rglob("*.py"), key=str))


def source_digest() -> str | None:
    """None if the files may not be the code that runs, as after an upgrade under a running process."""
    try:
        digest = _digest(_files())
        return digest if _files() and all(file.stat().st_ctime < _IMPORTED for file in _files()) else None
    except OSError:
        return None
