"""Progress bars."""

from collections.abc import Iterable
from typing import Any


def progress_bar(
    shown: bool | None, unit: str, items: Iterable[object] | None = None, *, total: int | None = None
) -> Any:
    """A tqdm bar that leaves no trace. `shown=None` shows it only on a terminal."""
    from tqdm import tqdm  # noqa: PLC0415 (a single fit should not wait for the import)

    return tqdm(items, total=total, unit=unit, disable=None if shown is None else not shown, leave=False)
