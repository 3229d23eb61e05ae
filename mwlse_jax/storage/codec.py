"""Our objects as nested built-in values and NumPy arrays, and back.

A tuple is always a tagged value: (kind, contents...). What the codec does not know, such as a
user's function, is left to pickle.
"""

import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import partial
from types import ModuleType
from typing import Any, TypeAlias, cast

from mwlse_jax.core.errors import InputError

Plain: TypeAlias = object
State: TypeAlias = dict[str, Any]  # a stored object's fields, by name


CLASSES: dict[str, Any] = {}


def stored_class(name: str) -> Any:
    """None if there is none of that name.

    A class registers on import, which using the public names brings about.
    """
    package = sys.modules[__name__.partition(".")[0]]
    for public in package.__all__:
        if name in CLASSES:
            break
        getattr(package, public)
    return CLASSES.get(name)


def _pandas_parts() -> ModuleType:
    # Importing the package must not import pandas.
    from mwlse_jax.storage import pandas_parts  # noqa: PLC0415

    return pandas_parts


def encode(value: object) -> Plain:
    import numpy as np  # noqa: PLC0415 (nor NumPy)

    name = type(value).__name__
    if CLASSES.get(name) is type(value):
        return "object", name, encode(_state(value))
    if "pandas" in sys.modules and (parts := _pandas_parts().taken_apart(value)) is not None:
        return "pandas", parts[0], encode(parts[1])
    if type(value) is dict:
        return "dict", [encode(key) for key in value], [encode(part) for part in value.values()]
    if type(value) is list:
        return [encode(part) for part in value]
    if isinstance(value, tuple):
        return ("tuple", encode(list(value))) if type(value) is tuple else ("foreign", value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return "objects", list(value.shape), encode(list(value.ravel()))
    # JAX would round float64 arrays when it unpickles them without x64.
    if "jax" in sys.modules and isinstance(value, sys.modules["jax"].Array):
        return np.asarray(value)
    return value


def _state(value: Any) -> dict[str, object]:
    if hasattr(value, "to_stored"):
        return value.to_stored()
    if isinstance(value, Enum):
        return {"value": value.value}
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return value._asdict()


def built(name: str, state: State) -> object:
    """A field that was added since the value was stored takes its default."""
    if (cls := stored_class(name)) is None:
        raise InputError(
            f"This pickle holds a {name}, which this release lacks. Upgrade mwlse-jax to open it."
        )
    if hasattr(cls, "from_stored"):
        return cls.from_stored(state)
    if not is_dataclass(cls):
        return cls(**state)
    value = cast(Any, object).__new__(cls)
    vars(value).update(state)
    return value


def decode(plain: Plain, build: Callable[[str, State], object] = built) -> Any:
    import numpy as np  # noqa: PLC0415

    inner = partial(decode, build=build)
    match plain:
        case np.ndarray():  # from NumPy 2.5 on, an array would be matched as a sequence
            return plain
        case list():
            return [inner(part) for part in plain]
        case ("object", str(name), state):
            return build(name, inner(state))
        case ("pandas", str(kind), parts):
            return _pandas_parts().put_together(kind, inner(parts))
        case ("dict", keys, parts):
            return dict(zip(inner(keys), inner(parts), strict=True))
        case ("tuple", parts):
            return tuple(inner(parts))
        case ("objects", list(shape), list(parts)):
            return np.fromiter(inner(parts), np.dtype(object)).reshape(shape)
        case ("foreign", value):
            return value
    return plain
