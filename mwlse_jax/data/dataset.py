"""A user's series with their labels, covariates and exposure."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing, warn
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import TableLike
from mwlse_jax.data import alignment
from mwlse_jax.data.alignment import Levels
from mwlse_jax.data.reshaping.in_memory import as_series
from mwlse_jax.data.tables import as_codes, as_frame, as_numbers, indicators, is_labelled
from mwlse_jax.data.times.calendar import Calendar, are_dates, row_name
from mwlse_jax.data.times.recognition import calendar_of, require_time_order
from mwlse_jax.estimation.plan import EVERY_ROW, Init, Inputs, plain_sample
from mwlse_jax.models.model import Model, require_model
from mwlse_jax.models.seasons import Moments, weekdays_of
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import Sample
from mwlse_jax.storage import stored

_MOST_CATEGORIES = 50  # more labels than this usually mean that the wrong column was taken
_BY_ROW = ("y", "exog", "exposure", "design", "times", "shifts")


@stored
@dataclass(frozen=True, eq=False)
class Dataset:
    """A checked table of series, with all that goes along its rows."""

    y: np.ndarray  # (T, n), NaN in a gap; (S, T, n) for a batch
    index: pd.Index
    columns: pd.Index  # the series, as the user labelled them
    labels: Labels
    exog: np.ndarray | None = None
    # (T, d), positive: a cell that has none holds the nearest earlier one.
    exposure: np.ndarray | None = None
    # (T, d): 1, but 0 or NaN where the user's exposure is; None if it never is.
    exposed: np.ndarray | None = None
    levels: Levels | None = None  # of the categorical covariates
    notes: tuple[str, ...] = ()  # how the user's table was reshaped
    # (T, 1 or n, k): what the recursion reads, if the model makes columns of its own.
    design: np.ndarray | None = None
    times: np.ndarray | None = None  # (T,): on the clock, if a season needs them
    offset: bool = False  # whether the exposure is in the design
    # (T, d): a series' level before a lasting shift, over the one after it.
    shifts: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        y: TableLike,
        exog: TableLike | None = None,
        exposure: TableLike | None = None,
        *,
        designed: bool = True,
    ) -> "Dataset":
        require_model(model)
        frame, notes = as_frame("y", y), list[str]()
        if is_labelled(y):
            frame, notes = as_series(frame, labels=model.categorical)
        for note in notes:
            warn(note)
        require_time_order("y", frame.index)
        named = is_labelled(y) and list(frame.columns) != list(range(frame.shape[1]))
        values, categories = series_as_components(model, frame)
        labels = Labels(tuple(map(str, frame.columns)), categories=categories, named=named)
        data = cls(values, frame.index, frame.columns, labels, notes=tuple(notes))
        return data.with_regressors(model, exog, exposure) if designed else data

    def with_regressors(
        self, model: Model, exog: TableLike | None, exposure: TableLike | None
    ) -> "Dataset":
        values, names, levels = alignment.covariates(
            alignment.named_covariates(exog), self.index, self.labels
        )
        sizes = alignment.exposures(exposure, self.index, self.labels)
        return (
            replace(self, labels=replace(self.labels, exog=names), exog=values, levels=levels)
            .with_exposure(sizes)
            .with_design(model)
        )

    def with_design(self, model: Model) -> "Dataset":
        """With the columns that `model` makes for these rows."""
        times, labels = None, self.labels
        if model.calendar:
            times = self.clock if self.times is None else self.times
            if times is None:
                raise InputError(
                    f"The season {model.calendar[0]!r} needs dates, and the rows have none. Give "
                    "them a date index, or state the period in rows, as in seasons={7: 3}."
                )
            labels = replace(
                labels, weekdays=labels.weekdays or tuple(np.unique(weekdays_of(times)).tolist())
            )
        starts = None if times is None else _when_rows_start(times)
        design = model.design(
            labels, Moments(np.arange(len(self.index)), starts), self.exog, self.exposure
        )
        return replace(self, labels=labels, design=design, times=times, offset=model.has_offset)

    @cached_property
    def calendar(self) -> Calendar:
        return calendar_of(self.index) or Calendar(self.index)

    @property
    def clock(self) -> np.ndarray | None:
        """The rows' local dates and times, if they have any."""
        return self.calendar.clock() if are_dates(self.calendar.times) else None

    @property
    def regressors(self) -> np.ndarray | None:
        """The columns that the recursion reads."""
        return self.exog if self.design is None else self.design

    @property
    def sizes(self) -> np.ndarray | None:
        """The factor on the whole mean: any exposure that is no offset, and any shift."""
        exposure = None if self.offset else self.exposure
        if self.shifts is None:
            return exposure
        return self.shifts * (1 if exposure is None else exposure)

    def with_exposure(
        self, sizes: np.ndarray | None, before: np.ndarray | None = None
    ) -> "Dataset":
        """A cell without exposure can hold no event, and becomes a gap.

        `before` is the exposure of the row before.
        """
        if sizes is None or (sizes > 0).all() or sizes.shape != self.y.shape[-2:]:
            return replace(self, exposure=sizes, exposed=None)
        none = ~(sizes > 0)
        for *replication, row, column in np.argwhere(none & (np.nan_to_num(self.y) != 0))[:1]:
            raise InputError(
                f"The exposure of series '{self.labels.series[column]}' is {sizes[row, column]:g} "
                f"at {row_name(self.index, row)}, where its value is "
                f"{self.y[(*replication, row, column)]:g}. Give the exposure, or make the value 0 "
                "or NaN."
            )
        carried = pd.DataFrame(np.where(none, np.nan, sizes)).ffill()
        if before is None:
            carried = carried.bfill().fillna(1.0)
        else:
            carried = carried.fillna(dict(enumerate(before)))
        return replace(
            self,
            y=np.where(none, np.nan, self.y),
            exposure=carried.to_numpy(),
            exposed=np.where(none, sizes, 1),
        )

    def where_exposed(self, cells: np.ndarray) -> np.ndarray:
        """Means or samples, made 0 where the exposure is."""
        return cells if self.exposed is None else cells * self.exposed

    @property
    def gaps(self) -> bool:
        return bool(np.isnan(self.y).any())

    def inputs(self, first_weights: np.ndarray | None = None) -> Inputs:
        return Inputs(self.y, len(self.index), self.regressors, self.sizes, first_weights)

    def sample(self, recursion: Recursion) -> Sample:
        """As compiled code sees the data, in NumPy."""
        return plain_sample(
            recursion, self.inputs(), Init(EVERY_ROW, np.full(recursion.n, np.nan)), gaps=self.gaps
        )

    def rows(self, chosen: slice) -> "Dataset":
        parts = {name: getattr(self, name) for name in (*_BY_ROW, "index", "exposed")}
        return replace(
            self, **{name: part[chosen] for name, part in parts.items() if part is not None}
        )

    def after(self, past: "Dataset") -> "Dataset":
        """These rows, marked as following `past`.

        All level shifts lie in the past, so they get none.
        """
        return replace(self, shifts=None if past.shifts is None else np.ones_like(self.y))

    def followed_by(self, later: "Dataset") -> "Dataset":
        parts = {name: (getattr(self, name), getattr(later, name)) for name in _BY_ROW}
        joined: dict[str, Any] = {
            name: np.concatenate(pair)
            for name, pair in parts.items()
            if pair[0] is not None and pair[1] is not None
        }
        if self.exposed is not None or later.exposed is not None:
            joined["exposed"] = np.concatenate(
                [part.where_exposed(np.ones_like(part.y)) for part in (self, later)]
            )
        return replace(self, index=self.index.append(later.index), **joined)

    def with_last_category(self, cells: np.ndarray, total: float = 1.0) -> np.ndarray:
        """For categorical data, (..., n) cells with the last category added, by series."""
        if not self.labels.categories:
            return cells
        parts = cells.reshape(*cells.shape[:-1], -1, len(self.columns))
        parts = np.concatenate([parts, total - parts.sum(-2, keepdims=True)], axis=-2)
        return np.swapaxes(parts, -1, -2).reshape(*cells.shape[:-1], -1)

    @property
    def table_columns(self) -> pd.Index:
        """The columns that `with_last_category` gives."""
        if not self.labels.categories:
            return self.columns
        return pd.MultiIndex.from_product(
            [self.columns, self.labels.categories], names=["series", "category"]
        )

    @property
    def component_columns(self) -> pd.Index:
        """The columns of (T, n) cells."""
        return pd.Index(self.labels.components) if self.labels.categories else self.columns

    def table(self, cells: np.ndarray, total: float = 1.0) -> pd.DataFrame:
        return pd.DataFrame(
            self.with_last_category(cells, total),
            index=self.index,
            columns=self.table_columns,
            copy=True,
        )


def _when_rows_start(times: np.ndarray) -> np.ndarray:
    """The times at which the rows' seasons are taken.

    An event's time is not known until its duration is, so its row takes the time of the day's
    previous event.
    """
    before = np.concatenate([times[:1], times[:-1]])
    same_day = before.astype("datetime64[D]") == times.astype("datetime64[D]")
    if Calendar(pd.DatetimeIndex(times)).has_rhythm:
        return times
    return np.where(same_day, before, times)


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
    return indicators(codes, len(categories) - 1), categories
