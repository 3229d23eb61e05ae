"""Writing a file so that it is either whole or untouched."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PARTIAL: set[Path] = set()


@contextmanager
def written_atomically(path: Path) -> Iterator[Path]:
    """A temporary path with the same suffix, which replaces `path` if the block succeeds.

    A file that is replaced keeps its permissions, and a link still leads to it.
    """
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    _PARTIAL.add(partial)
    mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    try:
        if mode is not None:
            partial.touch(0o600)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if mode is not None:
            with suppress(OSError, AttributeError):  # only the group's members may
                shutil.chown(partial, group=path.stat().st_gid)
            partial.chmod(mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
        _PARTIAL.discard(partial)


def remove_partial_files() -> None:
    """For a process that is about to end without unwinding."""
    for partial in list(_PARTIAL):
        with suppress(OSError):
            partial.unlink()
