"""The library's exception and warnings."""

import inspect
import os
import warnings
from collections.abc import Collection
from numbers import Integral

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputError(ValueError):
    """Data or options that cannot be used. The message gives the cause and a remedy."""


class MWLSEWarning(UserWarning):
    """A result that needs a second look."""


class ConvergenceWarning(MWLSEWarning):
    """A fit, or some fits of a batch, did not reach a minimum."""


def warn(message: str, category: type[Warning] = MWLSEWarning) -> None:
    """Warn at the first frame outside the package, which is the line the user wrote."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Collection[object], most: int = 6) -> str:
    """The first few items, for a message."""
    shown = ", ".join(str(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known. Choose from: {', '.join(choices)}.")


def require_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def require_level(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1; got {value!r}.")
