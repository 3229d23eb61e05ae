"""A user's series with their labels, covariates and exposure."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import TIME_OF_DAY, TIME_OF_YEAR, WEEKDAY, Labels, row_name
from mwlse_jax.core.types import Size
from mwlse_jax.engine.model import Model, Moments
from mwlse_jax.engine.plan import EVERY_ROW, Init, Inputs, plain_sample
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.sample import Sample
from mwlse_jax.engine.traced import with_last_category
from mwlse_jax.models.seasons import weekdays_of
from mwlse_jax.storage import stored

Levels = dict[str, list[Hashable]]
_BY_ROW = ("y", "exog", "exposure", "design", "times", "shifts", "negative")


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
    events: bool = False  # whether the `times` are those of events, without a rhythm
    negative: np.ndarray | None = None  # as in `Moments`

    def with_design(self, model: Model) -> "Dataset":
        """With the columns that `model` makes for these rows."""
        times, labels = None, self.labels
        if model.calendar:
            times = self.times
            if times is None:
                seasonal = model.calendar[0] in (WEEKDAY, TIME_OF_DAY, TIME_OF_YEAR)
                raise InputError(
                    f"{'The season ' * seasonal}{model.calendar[0]!r} needs dates, and the rows "
                    "have none. Give them a date index"
                    + (", or state the period in rows, as in seasons={7: 3}." if seasonal else ".")
                )
            labels = replace(
                labels, weekdays=labels.weekdays or tuple(np.unique(weekdays_of(times)).tolist())
            )
        starts = times
        if times is not None and self.events:
            # An event's time is not known until its duration is, so its row takes the time of the
            # day's previous event.
            before = np.concatenate([times[:1], times[:-1]])
            starts = np.where(before.astype("M8[D]") == times.astype("M8[D]"), before, times)
        moments = Moments(np.arange(len(self.index)), starts, self.negative)
        design = model.design(labels, moments, self.exog, self.exposure)
        return replace(self, labels=labels, design=design, times=times, offset=model.has_offset)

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

    @property
    def size(self) -> Size:
        """The `sizes`, or 1."""
        return 1.0 if (sizes := self.sizes) is None else sizes

    @property
    def shares(self) -> np.ndarray:
        """y, but for successes their share of the trials."""
        return self.y / self.size if self.labels.trials else self.y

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
            word, value = self.labels.size_noun, self.y[(*replication, row, column)]
            raise InputError(
                f"The {word} of series '{self.labels.series[column]}' is {sizes[row, column]:g} at "
                f"{row_name(self.index, row)}, where its value is {value:g}. Give the {word}, or "
                "make the value 0 or NaN."
            )
        carried = pd.DataFrame(np.where(none, np.nan, sizes)).ffill()
        if before is None:
            carried = carried.bfill().fillna(1.0)
        else:
            carried = carried.fillna(dict(enumerate(before)))
        y, exposed = np.where(none, np.nan, self.y), np.where(none, sizes, 1)
        return replace(self, y=y, exposure=carried.to_numpy(), exposed=exposed)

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

    def only(self, chosen: np.ndarray) -> "Dataset":
        """The series where `chosen` is True. They must not be categorical."""
        parts = {name: getattr(self, name) for name in (*_BY_ROW, "exposed")}
        by_series = {
            name: part[:, chosen]
            for name, part in parts.items()
            if np.shape(part)[1:2] == chosen.shape
        }
        labels = replace(self.labels, series=tuple(compress(self.labels.series, chosen)))
        return replace(self, columns=self.columns[chosen], labels=labels, **by_series)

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
        return replace(self, index=self.index.append(later.index), events=later.events, **joined)

    def with_last_category(self, cells: np.ndarray, total: float = 1.0) -> np.ndarray:
        return with_last_category(cells, self.labels, total)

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
        cells = self.with_last_category(cells, total)
        return pd.DataFrame(cells, self.index, self.table_columns, copy=True)


def long_table(parts: Mapping[Any, np.ndarray], rows: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """(rows, columns) arrays as the columns of one table."""
    unnamed = rows.nlevels > 1 and rows.names[0] == rows.names[1]
    names = [
        f"time{level}" if unnamed else name or "time" for level, name in enumerate(rows.names, 1)
    ]
    times = rows.to_frame(index=False).set_axis(names, axis=1)
    series = columns.to_frame(index=False).set_axis(
        ["series", "category"][: columns.nlevels], axis=1
    )
    index = pd.MultiIndex.from_frame(times.merge(series, how="cross"))
    return pd.DataFrame({name: part.ravel() for name, part in parts.items()}, index=index)
