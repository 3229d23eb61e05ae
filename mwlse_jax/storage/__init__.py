"""Pickles that outlive the package's layout and pandas' version; see docs/formats.md.

A pickle names `mwlse_jax.storage.restore`, so that name must stay.
"""

import copyreg
from collections.abc import Callable
from typing import TypeVar

from mwlse_jax.core.errors import InputError
from mwlse_jax.storage import codec
from mwlse_jax.storage.codec import CLASSES
from mwlse_jax.storage.migrations import from_format_3, from_format_4

FORMAT = 5
Class = TypeVar("Class", bound=type)


def stored(cls: Class) -> Class:
    """Pickle this class by its bare name and its fields' names. Both become part of the format."""
    CLASSES[cls.__name__] = cls
    copyreg.pickle(cls, _reduced)
    return cls


def _reduced(value: object) -> tuple[Callable[[int, codec.Plain], object], tuple[int, codec.Plain]]:
    return restore, (FORMAT, codec.encode(value))


def restore(version: int, plain: codec.Plain) -> object:
    require_known(version)
    upgrades = {2: from_format_3, 3: from_format_3, 4: from_format_4}
    return codec.decode(plain, upgrades.get(version, codec.built))


def require_known(version: int) -> None:
    if version > FORMAT:
        raise InputError(
            f"This result was saved in format {version}. Upgrade mwlse-jax to open it."
        )
