"""Pickles that outlive the package's layout and pandas' version; see docs/formats.md.

A pickle names `mwlse_jax.storage.restore`, so that name must stay.
"""

import copyreg
from collections.abc import Callable
from typing import TypeVar

from mwlse_jax.base.errors import InputError
from mwlse_jax.storage import codec, version3, version4
from mwlse_jax.storage.codec import CLASSES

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
    upgrades = {2: version3.upgraded, 3: version3.upgraded, 4: version4.upgraded}
    return codec.decode(plain, upgrades.get(version, codec.built))


def require_known(version: int) -> None:
    if version > FORMAT:
        raise InputError(
            f"This result was saved in format {version}. Upgrade mwlse-jax to open it."
        )
