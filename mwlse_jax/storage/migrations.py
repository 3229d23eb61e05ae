"""Opening pickles of formats 2 to 4. Each function gives today's object for a class of then.

Fits of format 4 hold the whole objects that their functions read from outside. Those are by name: a
pickled value, or the outside values of a helper function of that name. In formats 2 and 3 a fit
held its pool, and no tuning was stored.
"""

import copy
import pickle
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType
from typing import Any, TypeVar

from mwlse_jax.storage.codec import State, built

Holder = TypeVar("Holder")


def from_format_4(name: str, state: State) -> object:
    if name == "ForecastStyle":
        state.pop("uncertainty", None)
        if state["margins"] == "mixed":  # a Poisson mixture, which a pool's regressions drew from
            state["margins"] = "calibrated"
    elif name in ("Fit", "Filtered") and type(state["_source"]).__name__ == "Pool":
        name = f"Pool{name}"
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


# What the code of release 0.3.0 held. These must never follow a later tuning.
_SMOOTHING = {
    "decays": (0.0, 0.6, 0.95),
    "winsorized_at": 3.0,
    "rows_to_judge": 8,
    "least_half_life": 100,
    "headroom": 1.35,
    "headroom_decay": 0.9,
    "share_of_average": 0.01,
    "probability_event": 0.25,
}
_CALIBRATION = {"half_life": 20, "prior_rows": 30, "coarse_count": 5}
_FIELD_OF_THE_FIT = {"Fit": "record", "Filtered": "_record"}


def from_format_3(name: str, state: State) -> object:
    if name == "Selection":
        return state
    if name == "FadingMean":
        state["smoothing"] = built("Smoothing", _SMOOTHING)
    elif name == "ForecastStyle":
        state["calibration"] = built("Calibration", _CALIBRATION)
    elif name in _FIELD_OF_THE_FIT:
        state["_source"] = state.pop(_FIELD_OF_THE_FIT[name])
    elif name == "Forecast" and isinstance(total := state.pop("_total", None), int):
        state["_totals"] = (total,)
    elif name == "FittedModel" and (selection := state.pop("selection", None)):
        members = (built(name, state), *(selection.pop("others", None) or ()))
        weights = (1 / len(members),) * len(members)
        return from_format_3("Pool", selection | {"members": members, "weights": weights})
    elif name == "Pool" and (total := state.pop("total", None)) is not None:
        others = range(len(state["members"][0].data.columns))
        state["sums"] = ((total, tuple(i for i in others if i != total)),)
    return from_format_4(name, state)
