"""Writing a file so that it is either whole or untouched."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PARTIAL: set[Path] = set()


@contextmanager
def written_atomically(path: Path) -> Iterator[Path]:
    """A temporary path with the same suffix, which replaces `path` if the block succeeds."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    _PARTIAL.add(partial)
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
        _PARTIAL.discard(partial)


def remove_partial_files() -> None:
    """For a process that is about to end without unwinding."""
    for partial in list(_PARTIAL):
        with suppress(OSError):
            partial.unlink()
