"""Opening pickles of format 4.

Its fits hold the whole objects that their functions read from outside. Those are by name: a pickled
value, or the outside values of a helper function of that name.
"""

import copy
import pickle
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType
from typing import Any, TypeVar

from mwlse_jax.storage.codec import State, built

Holder = TypeVar("Holder")


def upgraded(name: str, state: State) -> object:
    """Today's object for a class's name and fields of then."""
    if name == "ForecastStyle":
        state.pop("uncertainty", None)
        if state["margins"] == "mixed":  # a Poisson mixture, which a pool's regressions drew from
            state["margins"] = "calibrated"
    return built(name, state)


def _reading(function: object, outside: State) -> Any:
    """A copy of the function that reads these values in place of today's."""
    if isinstance(function, partial):
        return partial(_reading(function.func, outside), *function.args, **function.keywords)
    if not isinstance(function, FunctionType):
        return function
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    values = {}
    for name, kept in outside.items():
        with suppress(Exception):  # the digest then shows whether today's value will do
            if isinstance(kept, bytes):
                values[name] = pickle.loads(kept)
            else:
                today = cells[name].cell_contents if name in cells else function.__globals__[name]
                values[name] = _reading(today, kept)
    closure = tuple(CellType(values[name]) if name in values else cells[name] for name in cells)
    again = FunctionType(
        function.__code__, function.__globals__ | values, None, function.__defaults__, closure
    )
    again.__kwdefaults__ = function.__kwdefaults__
    return again


def with_outside_values(holder: Holder, outside: State) -> Holder:
    """A copy of a model or of options whose functions read what they read then."""
    for name, values in outside.items():
        if hasattr(holder, name):
            holder = copy.copy(holder)
            vars(holder)[name] = _reading(getattr(holder, name), values)
    return holder
