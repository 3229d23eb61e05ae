"""Starting the command. This file imports nothing slow, so that Ctrl-C works at once."""

import gc
import os
import sys
import threading
from collections.abc import Sequence

from mwlse_jax.core.atomic import remove_partial_files

INTERRUPTED = 130  # the shell's status for Ctrl-C
_POLL_SECONDS = 0.1  # so that Ctrl-C feels immediate
_ALLOCATIONS_A_COLLECTION = 100_000  # imports and tracing make many objects that all stay
_STACK_BYTES = 64 << 20  # tracing nests deeply, and some systems give threads little


def _run(argv: Sequence[str] | None) -> int:
    from mwlse_jax.cli.parser import run  # noqa: PLC0415

    return run(argv)


def _as_a_process() -> int:
    """Run the command in a thread, and end the process at once on Ctrl-C.

    A signal cannot reach Python while it is inside XLA, and an orderly shutdown would then crash.
    """
    statuses = []
    gc.set_threshold(_ALLOCATIONS_A_COLLECTION)

    def work() -> None:
        try:
            statuses.append(_run(None))
        except SystemExit as error:
            statuses.append(error.code if isinstance(error.code, int) else 0)

    try:
        threading.stack_size(_STACK_BYTES)
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        threading.stack_size(0)
        while thread.is_alive():
            thread.join(_POLL_SECONDS)
    except KeyboardInterrupt:
        remove_partial_files()
        os.write(sys.stderr.fileno(), b"interrupted\n")
        os._exit(INTERRUPTED)
    gc.freeze()  # or the exit would search all of JAX for garbage
    return statuses[0] if statuses else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these words, or the process's own, and return its exit status."""
    if argv is None:
        return _as_a_process()
    try:
        return _run(argv)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
