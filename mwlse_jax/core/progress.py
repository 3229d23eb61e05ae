"""One line that shows what a long wait is for."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Seconds before the line appears, and between its updates. A shorter wait is hardly noticed.
_PATIENCE, _TICK = 1.0, 0.25
_WITHOUT_TOTAL = "{desc} [{elapsed}]"


def _is_watched() -> bool:
    in_a_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    on_a_terminal = sys.stderr is not None and not sys.stderr.closed and sys.stderr.isatty()
    return (in_a_notebook or on_a_terminal) and os.environ.get("MWLSE_PROGRESS") != "0"


class _Line:
    """A tqdm bar that leaves no trace.

    A thread of its own draws it, since the work may be inside XLA.
    """

    def __init__(self, unit: str, total: int | None) -> None:
        self.unit, self.total, self.done = unit, total, 0
        self.tasks: list[str] = []
        self.over = threading.Event()

    def advance(self, count: int) -> None:
        self.done += count

    def draw(self, delay: float) -> None:
        began = time.time()
        if delay and self.over.wait(delay):
            return
        from tqdm import tqdm  # noqa: PLC0415 (a quick call should not wait for the import)

        # On a terminal that reports no size, tqdm would draw nothing.
        columns, rows = shutil.get_terminal_size()
        layout: Any = {
            "bar_format": None if self.total else _WITHOUT_TOTAL,
            "ncols": columns - 1,
            "nrows": rows,
        }
        with tqdm(
            desc=self._task(), total=self.total, unit=self.unit, leave=False, **layout
        ) as bar:
            bar.start_t = began
            while not self.over.wait(_TICK):
                bar.n = self.done
                bar.set_description_str(self._task())

    def _task(self) -> str:
        return "".join(self.tasks[-1:])


_lines: list[_Line] = []


@contextmanager
def progress_bar(
    shown: bool | None, unit: str = "", *, total: int | None = None
) -> Iterator[Callable[[int], None]]:
    """Yields a function that counts what is done.

    The outermost of all, in any thread, is the one that may show.

    With `shown=None` it does so on a terminal or in a notebook, once a second has passed.
    """
    line, thread = _Line(unit, total), None
    if not _lines and (_is_watched() if shown is None else shown):
        thread = threading.Thread(target=line.draw, args=(0 if shown else _PATIENCE,), daemon=True)
        thread.start()
    _lines.append(line)
    try:
        yield line.advance
    finally:
        _lines.remove(line)
        line.over.set()
        if thread is not None:
            thread.join()


@contextmanager
def waiting_for(task: str) -> Iterator[None]:
    """Names the task on the line that is there, or on one of its own."""
    with progress_bar(None):
        tasks = _lines[0].tasks
        tasks.append(task)
        try:
            yield
        finally:
            tasks.remove(task)
