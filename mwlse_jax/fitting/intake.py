"""The door for data: from what a user passes to a `Dataset`. An array never goes through `io`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from mwlse_jax import io
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.tables import (
    are_dates,
    as_codes,
    as_frame,
    as_numbers,
    is_labelled,
    is_numbered,
)
from mwlse_jax.core.totals import require_no_totals
from mwlse_jax.core.types import TableLike
from mwlse_jax.engine.model import Model, require_model
from mwlse_jax.engine.traced import Trials, as_indicators
from mwlse_jax.fitting.alignment import (
    across_gaps,
    covariates,
    exposures,
    named_covariates,
    negatives,
)
from mwlse_jax.fitting.dataset import Dataset

_MOST_CATEGORIES = 50  # more labels than this usually mean that the wrong column was taken
_CALENDARS: "WeakKeyDictionary[Dataset, io.Calendar]" = WeakKeyDictionary()


def dataset_of(
    model: Model,
    y: TableLike,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    missing: str = "raise",
    signs: TableLike | None = None,
) -> Dataset:
    table = table_of(model, y, missing)
    data = series_of(model, table)
    if not model.categorical and "cumulative" not in table.frame.attrs.get("settled", ()):
        require_no_totals(pd.DataFrame(data.y, columns=data.columns))
    return with_regressors(data, model, exog, exposure, table.given, signs)


class Table(NamedTuple):
    frame: pd.DataFrame  # a column a series, and a row for every period
    given: np.ndarray  # the rows that the user's table has
    labelled: bool
    notes: list[str]


def table_of(model: Model, y: TableLike, missing: str) -> Table:
    require_model(model)
    if is_labelled(y) and io.has_vintages(y):
        raise InputError('Only backtest takes as_of="all" (--as-of all). Read one vintage.')
    frame = as_frame("y", y)
    if not is_labelled(y):
        return Table(frame, np.ones(len(frame), bool), False, [])
    frame, notes = io.as_series(frame, labels=model.categorical)
    frame, given = io.with_gaps("y", frame, missing)
    notes += [f"{(~given).sum()} skipped periods are gaps."] * (not given.all())
    return Table(frame, given, True, notes)


def series_of(model: Model, table: Table) -> Dataset:
    """Without regressors, and without the model's own columns."""
    frame = table.frame
    named = table.labelled and list(frame.columns) != list(range(frame.shape[1]))
    values, categories = series_as_components(model, frame)
    labels = Labels(tuple(map(str, frame.columns)), categories=categories, named=named)
    return Dataset(values, frame.index, frame.columns, labels, notes=tuple(table.notes))


def with_regressors(
    data: Dataset,
    model: Model,
    exog: TableLike | None,
    exposure: TableLike | None,
    given: np.ndarray | None = None,
    signs: TableLike | None = None,
) -> Dataset:
    with across_gaps(data.index, given):
        values, names, levels = covariates(named_covariates(exog), data.index, data.labels)
    labels = replace(data.labels, exog=names, trials=isinstance(exposure, Trials))
    sizes = exposures(exposure, data.index, labels, given)
    negative = negatives(model, signs, data.index, labels, given)
    data = replace(data, labels=labels, exog=values, levels=levels, negative=negative)
    return with_design(data.with_exposure(sizes), model)


def with_design(data: Dataset, model: Model) -> Dataset:
    return (on_the_clock(data) if model.calendar else data).with_design(model)


def on_the_clock(data: Dataset) -> Dataset:
    """With the rows' times, if they have any."""
    times = clock_of(data) if data.times is None else data.times
    if times is None:
        return data
    return replace(data, times=times, events=not io.Calendar(pd.DatetimeIndex(times)).has_rhythm)


def calendar_for(data: Dataset) -> "io.Calendar":
    """Kept while the data set lives, because finding a rhythm costs more than a forecast."""
    if data not in _CALENDARS:
        _CALENDARS[data] = io.calendar_of(data.index) or io.Calendar(data.index)
    return _CALENDARS[data]


def clock_of(data: Dataset) -> np.ndarray | None:
    """The rows' local dates and times, if they have any."""
    dated = not is_numbered(data.index) and are_dates(calendar_for(data).times)
    return calendar_for(data).clock() if dated else None


def likely_seasons(data: Dataset) -> list[float | str]:
    """Those that the rows' dates suggest."""
    return [] if clock_of(data) is None else calendar_for(data).seasons()


def series_as_components(
    model: Model, frame: pd.DataFrame, categories: tuple[Hashable, ...] | None = None
) -> tuple[np.ndarray, tuple[Any, ...]]:
    """The (T, n) components of the series, and the categories if there are any."""
    if not model.categorical:
        return as_numbers("Series", frame), ()
    codes, categories = as_codes(frame, categories or getattr(model, "categories", None))
    if not 2 <= len(categories) <= _MOST_CATEGORIES:
        raise InputError(
            f"The series {listing(frame.columns)} have {len(categories)} distinct labels "
            f"({listing(categories)}); CategoricalAR takes 2 to {_MOST_CATEGORIES}. Check the "
            "columns, or merge rare labels."
        )
    return as_indicators(codes, len(categories) - 1), categories
