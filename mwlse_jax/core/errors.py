"""The library's exception and warnings."""

import inspect
import os
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

Value = TypeVar("Value")
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


@contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[Value]:
    """For a block, in this thread."""
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def printable(text: str) -> str:
    """The text with escapes for terminal control characters, which labels may hold."""
    return re.sub(
        "[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]",
        lambda found: found[0].encode("unicode_escape").decode(),
        text,
    )


def collecting_warnings() -> AbstractContextManager[Any]:
    """Our warnings in this thread go into a list. The standard way is not safe in threads."""
    return setting(_COLLECTED, [])


class InputError(ValueError):
    """Data or options that cannot be used. The message gives the cause and a remedy."""

    def __init__(self, message: object = "") -> None:
        super().__init__(printable(str(message)))


class MWLSEWarning(UserWarning):
    """A result that needs a second look."""


class ConvergenceWarning(MWLSEWarning):
    """A fit, or some fits of a batch, did not reach a minimum."""


def warn(message: str, category: type[Warning] = MWLSEWarning) -> None:
    """Warn at the first frame outside the package, which is the line the user wrote."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(printable(message), category, stacklevel=level)


def warn_of(failures: Iterable[str], concerns: Iterable[str]) -> None:
    for note in failures:
        warn(note, ConvergenceWarning)
    for note in concerns:
        warn(note)


def listing(items: Collection[object], most: int = 6) -> str:
    """The first few items, for a message."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known. Choose from: {', '.join(choices)}.")


def require_count(name: str, value: object, least: int = 1, *, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} can be at most {most:,}; got {int(value):,}.")
    return int(value)


def require_level(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1; got {value!r}.")


def is_word(value: object, *words: str) -> bool:
    """Compare with strings safely when `value` may be an array."""
    return isinstance(value, str) and value in words
