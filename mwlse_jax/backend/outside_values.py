"""The numbers and arrays that a user's function reads from outside, which a pickle of it lacks."""

import copy
import dis
import hashlib
import pickle
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import TypeAlias, TypeVar, cast

import jax
import numpy as np

from mwlse_jax.backend.settings import own_settings

# By name: a pickled value, or the outside values of a function of that name.
Outside: TypeAlias = dict[str, "bytes | Outside"]
Holder = TypeVar("Holder")


def _is_plain(value: object) -> bool:
    return isinstance(value, int | float | complex | str) or hasattr(type(value), "__array__")


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (one.argval for one in dis.get_instructions(code) if one.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _global_names(inner)


def _cells(function: FunctionType) -> dict[str, CellType]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _read_by(function: FunctionType) -> dict[str, object]:
    known = function.__globals__
    values = {name: known[name] for name in _global_names(function.__code__) if name in known}
    for name, cell in _cells(function).items():
        with suppress(ValueError):  # an empty cell
            values[name] = cell.cell_contents
    return values


def _of_function(function: object, callers: tuple[FunctionType, ...] = ()) -> Outside:
    """Helpers are followed within the function's own module."""
    function = function.func if isinstance(function, partial) else function
    if not isinstance(function, FunctionType) or function in callers:
        return {}
    if callers and function.__globals__ is not callers[0].__globals__:
        return {}
    found: Outside = {}
    for name, value in _read_by(function).items():
        with suppress(Exception):  # what cannot be kept is still checked, by the digest
            if all(_is_plain(leaf) for leaf in jax.tree.leaves(value)):
                found[name] = pickle.dumps(value)
            elif inner := _of_function(value, (*callers, function)):
                found[name] = inner
    return found


def _reading(function: object, outside: Outside) -> object:
    """A copy of the function that reads these values in place of today's."""
    if isinstance(function, partial):
        inner = _reading(function.func, outside)
        return partial(inner, *function.args, **function.keywords) if callable(inner) else function
    if not isinstance(function, FunctionType):
        return function
    values, today = {}, _read_by(function)
    for name, kept in outside.items():
        with suppress(Exception), own_settings():
            is_value = isinstance(kept, bytes)
            values[name] = pickle.loads(kept) if is_value else _reading(today[name], kept)  # type: ignore[arg-type]
    cells = _cells(function).items()
    closure = tuple(CellType(values[name]) if name in values else cell for name, cell in cells)
    again = FunctionType(
        function.__code__, function.__globals__ | values, None, function.__defaults__, closure
    )
    again.__kwdefaults__ = function.__kwdefaults__
    return again


def outside_values(*holders: object) -> Outside:
    """For each function among the fields of a model, or of options."""
    named = (field for one in holders for field in getattr(one, "__dict__", {}).items())
    return {name: found for name, value in named if (found := _of_function(value))}


def with_outside_values(holder: Holder, outside: Outside) -> Holder:
    """A copy of a model or of options whose functions read what they read then."""
    for name, values in outside.items():
        if isinstance(values, dict) and hasattr(holder, name):
            holder = copy.copy(holder)
            vars(holder)[name] = _reading(getattr(holder, name), values)
    return holder


def _is_library(module: str) -> bool:
    top = module.partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    return top == "mwlse_jax" or top in sys.stdlib_module_names or "site-packages" in file


def _contents(value: object, seen: set[int]) -> Iterator[bytes | None]:
    """None stands for a part that cannot be read."""
    parts: Iterable[object]
    if isinstance(value, ModuleType):
        yield value.__name__.encode() if _is_library(value.__name__) else None
        return
    if value is None or value is ... or isinstance(value, bytes | int | float | complex | str):
        yield repr(value).encode()
        return
    if _is_plain(value):
        key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        )
        array = np.asarray(jax.random.key_data(cast(jax.Array, value)) if key else value)
        yield (
            None
            if array.dtype.hasobject
            else f"{array.dtype}{array.shape}".encode() + array.tobytes()
        )
        return
    if id(value) in seen:
        return
    if isinstance(value, partial):
        parts = value.func, value.args, value.keywords
    elif hasattr(value, "__qualname__") and _is_library(str(value.__module__)):
        parts = [None if "<" in value.__qualname__ else value.__module__, value.__qualname__]
        yield from [None] * (parts[0] is None or hasattr(value, "__self__"))
    elif isinstance(value, FunctionType):
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, _read_by(value)
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_names, value.co_consts
    elif isinstance(value, tuple | list | dict):
        parts = value.items() if isinstance(value, dict) else value
    elif is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in fields(value)]
        yield from [None] * (not _is_library(type(value).__module__))
    else:
        yield None
        parts = [getattr(value, "__wrapped__", None)]
    yield type(value).__name__.encode()
    for part in parts:
        yield from _contents(part, seen | {id(value)})


def source_of(function: object) -> tuple[str, bool]:
    """A digest of its bytecode and of all that it reads; and whether all of that could be read."""
    parts = list(_contents(function, set()))
    return hashlib.sha256(b"\0".join(filter(None, parts))).hexdigest(), None not in parts
