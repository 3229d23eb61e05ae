"""A hub's time-series file, which holds several targets, each in several vintages."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing, warn
from mwlse_jax.core.labels import row_label
from mwlse_jax.io.reshaping import long
from mwlse_jax.io.reshaping.row_times import time_columns_of
from mwlse_jax.io.reshaping.source import ReshapeOptions, Source
from mwlse_jax.io.times.clock import plain_date

AS_OF, TARGET, LOCATION, OBSERVATION = "as_of", "target", "location", "observation"
EVERY_VINTAGE = "all"


def _rows(source: Source, chosen: np.ndarray, without: str) -> Source:
    rows = np.flatnonzero(chosen)
    return replace(
        source,
        frame=source.frame.iloc[rows].drop(columns=without).reset_index(drop=True),
        kinds={name: kind for name, kind in source.kinds.items() if name != without},
        lines=None if source.lines is None else np.asarray(source.lines)[rows].tolist(),
        spelled={name: one[rows] for name, one in source.spelled.items()},
        notes=list(source.notes),
    )


def targets_in(source: Source) -> list[str]:
    has_them = source.kinds.get(TARGET) == "text"
    return list(source.frame[TARGET].dropna().unique()) if has_them else []


def _of_the_target(source: Source, request: ReshapeOptions) -> Source:
    targets = targets_in(source)
    if request.target is None or not targets or TARGET in request.named(source.kinds):
        return source
    if request.target not in targets:
        raise InputError(
            f"The data have no target {request.target!r}, only {listing(targets, 12)}. Pass one of "
            "them as target (--target), or if it is the same under another name, drop the column."
        )
    chosen = _rows(source, (source.frame[TARGET] == request.target).to_numpy(bool), TARGET)
    chosen.notes += [f"The target {request.target!r}, of {len(targets)}."] * bool(targets[1:])
    return chosen


def _keys(source: Source, request: ReshapeOptions, dates: list[str]) -> list[str]:
    """The location, and whatever else tells apart the rows that have the same `dates`."""
    if request.by is not None:
        return list(request.by)
    keys = [name for name in (TARGET,) if targets_in(source)[1:]]
    keys += [name for name in (LOCATION,) if name in source.kinds]
    groups = pd.Index(source.frame.groupby([*dates, *keys], dropna=False, observed=True).ngroup())
    taken = {*dates, *keys, OBSERVATION, *request.named(source.kinds)}
    return keys + (long.is_long(groups) and long.find_keys(source, groups, taken) or [])


class TargetData:
    """The rows of one target, and the options that read them as a hub means them."""

    def __init__(self, source: Source, request: ReshapeOptions) -> None:
        self.source, self.request = _of_the_target(source, request), request
        self.vintages: pd.DatetimeIndex | None = None  # each row's
        source, named = self.source, request.named(source.kinds)
        dates = [name for name in source.of_kind("date") if name != AS_OF]
        dates = request.times(source.kinds) or dates
        revised = source.kinds.get(AS_OF) == "date" and AS_OF not in named and bool(dates)
        if request.as_of is not None and not revised:
            raise InputError(
                f"as_of needs a column of dates named '{AS_OF}' beside the time. Leave it out."
            )
        standard = OBSERVATION in source.kinds and (revised or "target_end_date" in dates)
        for_a_hub = standard or request.for_a_hub or request.target is not None
        if not (revised or for_a_hub) or not dates or request.count:
            return
        keys = _keys(source, request, dates + [AS_OF] * revised)
        self._cells = [*dates, *keys]
        if LOCATION in keys and for_a_hub:
            values = request.columns or ([OBSERVATION] if standard else None)
            self.request = replace(request, by=keys, columns=values)
        if revised:
            times = next(time_columns_of(source, {}, replace(request, time=AS_OF)))[0].times
            self.vintages = pd.DatetimeIndex(times.astype(str)).tz_localize(None).normalize()

    def as_of(self, date: object) -> Source:
        """Each cell's latest row by that date, so a vintage may hold all rows or only changes."""
        if self.vintages is None:
            return self.source
        if isinstance(date, str) and not date[:4].isdigit():
            raise InputError(f'as_of must be "all" or a date such as 2025-01-11; got {date!r}.')
        date = self.vintages.max() if date is None else plain_date("as_of", date)
        if date < self.vintages.min():
            raise InputError(
                f"as_of={row_label(date)} is before the first vintage, "
                f"{row_label(self.vintages.min())}. Give a later date."
            )
        known = pd.Series(self.vintages.where(self.vintages <= date))
        cells = [self.source.frame[name] for name in self._cells]
        latest = known.groupby(cells, dropna=False, observed=True).transform("max")
        source = _rows(self.source, (known == latest).to_numpy(), AS_OF)
        source.notes.append(f"The data as of {row_label(known.max())}.")
        return source


def has_vintages(y: object) -> bool:
    return isinstance(y, pd.DataFrame) and y.index.nlevels == 2 and y.index.names[0] == AS_OF


def latest_vintage(vintages: pd.DataFrame) -> pd.DataFrame:
    return vintages.xs(vintages.index.get_level_values(AS_OF).max())


def first_reports(vintages: pd.DataFrame, ends: Sequence[int]) -> list[pd.DataFrame]:
    """For each end, so many first rows as they stood when the last of them was first reported."""
    times, dates = latest_vintage(vintages).index, vintages.dropna(how="all").index.to_frame(False)
    reach = dates.iloc[:, 1].groupby(dates[AS_OF]).max().cummax()
    lasts = times[np.array(ends) - 1]
    chosen = np.minimum(reach.searchsorted(lasts), len(reach) - 1)
    if len(late := lasts[reach.to_numpy()[chosen] > lasts]):
        warn(
            f"No vintage ends at {len(late)} of the {len(ends)} origins, from {row_label(late[0])} "
            f"to {row_label(late[-1])}. They see later revisions. The first vintage has "
            f"{times.searchsorted(reach.iloc[0], 'right')} rows, which suits initial."
        )
    pairs = zip(reach.index[chosen], ends, strict=True)
    return [vintages.xs(date).reindex(times[:end]) for date, end in pairs]
