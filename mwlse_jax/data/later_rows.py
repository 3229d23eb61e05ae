"""The rows that follow a fit's data: new observations, or the empty rows of a forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.base.arrays import positions
from mwlse_jax.base.errors import InputError, warn
from mwlse_jax.base.labels import WEEKDAY
from mwlse_jax.base.types import TableLike
from mwlse_jax.data import alignment
from mwlse_jax.data.alignment import HARMONIC, as_comparable_times, dates_ahead
from mwlse_jax.data.intake import calendar_for, clock_of, series_as_components, with_design
from mwlse_jax.data.reshaping.in_memory import as_series
from mwlse_jax.data.reshaping.totals import require_no_totals, totals_among
from mwlse_jax.data.tables import as_frame, is_labelled
from mwlse_jax.data.times.calendar import Calendar, are_dates
from mwlse_jax.data.times.order import require_time_order, whole_periods, with_gaps
from mwlse_jax.data.times.recognition import calendar_of, continued
from mwlse_jax.fitting import checks
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.models.model import Model
from mwlse_jax.models.seasons import weekdays_of

_RECENT_ROWS = 50  # enough to show the rhythm


class Regressors(NamedTuple):
    """The covariates and the exposure of later rows, as the user gave them."""

    exog: TableLike | None
    exposure: TableLike | None
    rows: np.ndarray | None = None  # those of the new observations, if gaps were added


def _later(
    fit: FittedModel, data: Dataset, y: np.ndarray, index: pd.Index, given: Regressors
) -> Dataset:
    exog, exposure, rows = given
    word = "trials" if isinstance(exposure, alignment.Trials) else "exposure"
    if data.exposure is not None and (exposure is None or word != data.labels.size_word):
        raise InputError(
            f"The model was fitted with {'trials' if data.labels.trials else 'an exposure'}. Pass "
            f"{data.labels.size_word} for the {len(index)} new rows."
        )
    if data.exposure is None and exposure is not None:
        raise InputError(
            f"The model was fitted without {'an exposure' if word == 'exposure' else word}. Leave "
            "it out."
        )
    shared = data.exog is None or data.exog.shape[1] == 1
    with alignment.across_gaps(index, rows):
        values = alignment.future_covariates(exog, index, data.labels, data.levels or {}, shared)
    if values is not None and data.exog is not None:
        values = in_phase(data.labels.exog, data.exog, values)
    sizes = alignment.exposures(exposure, index, data.labels, rows, strict=False)
    later = replace(data, y=y, index=index, exog=values).after(data)
    later = later.with_exposure(sizes, None if data.exposure is None else data.exposure[-1])
    checks.check_exposure(fit.recursion, later.labels, later.exposure)
    return later if data.design is None else _with_later_design(fit.model, data, later)


def _clock_after(data: Dataset, later: Dataset) -> np.ndarray:
    """Later rows on the clock of the earlier ones.

    Events without times go on at the recent pace, in the same hours.
    """
    assert data.times is not None
    times, ahead = data.times, np.arange(1, len(later.index) + 1)
    if are_dates(calendar_for(later).times):
        if (earlier := clock_of(data)) is None:
            return calendar_for(later).clock()
        return times[-1] + (calendar_for(data).clock(calendar_for(later).times) - earlier[-1])
    days = times.astype("datetime64[D]")
    waits, clock = np.diff(times)[days[1:] == days[:-1]], times - days
    pace = (waits if len(waits) else np.diff(times))[-_RECENT_ROWS:].mean()
    if not len(waits):
        return times[-1] + pace * ahead
    passed, within = np.divmod(
        clock[-1] - clock.min() + pace * ahead, np.ptp(clock) + np.timedelta64(1, "us")
    )
    return days[-1] + passed.astype("timedelta64[D]") + clock.min() + within


def _with_later_design(model: Model, data: Dataset, later: Dataset) -> Dataset:
    """The model's own columns go on from the rows before."""
    times = None
    if data.times is not None:
        times = _clock_after(data, later)
        if (
            WEEKDAY in model.calendar
            and not np.isin(weekdays_of(times), data.labels.weekdays).all()
        ):
            warn(
                "Some new rows fall on a weekday that the fit has not seen. They are treated like "
                "its first weekday."
            )
    whole = with_design(data.followed_by(replace(later, design=None, times=times)), model)
    return replace(
        later,
        design=whole.rows(slice(len(data.index), None)).design,
        times=times,
        events=whole.events,
    )


def _following(
    past: pd.Index, frame: pd.DataFrame, missing: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """The new rows under their own labels if these are times like the earlier ones, with gaps for
    skipped periods. And which rows there were.
    """
    given, every = frame.index, np.ones(len(frame), bool)
    before, later = calendar_of(past), require_time_order("y", given)
    if before is None or later is None or are_dates(before.times) != are_dates(later.times):
        frame, rows = with_gaps("y", frame, missing)
        return frame.set_axis(continued(past, len(frame))), rows
    new, old = as_comparable_times(given, past)
    if not are_dates(new) and (both := calendar_of(past.append(given))) is not None:
        # Weeks that are numbered count from their table's first.
        old, new = both.times[: len(past)], both.times[len(past) :]
    if new[0] <= old[-1]:
        raise InputError(
            f"y starts at {given[0]}, but the rows so far end at {past[-1]}. Pass only the later "
            "rows."
        )
    # If the earlier rows were taken as they are, so are these.
    regular = before.grid is not None and before.times.is_unique and not before.skipped.any()
    whole, calendar = None, Calendar(old.append(new))
    if regular and calendar.grid is not None and "periods" not in frame.attrs.get("settled", ()):
        fill = 'missing="skip" to the fit' * (missing != "skip")
        whole = whole_periods(calendar, "y", lambda row: f"row {row - len(old)}", fill)
    if whole is not None:
        frame, every = frame.set_axis(new).reindex(whole[len(old) :]), whole[len(old) :].isin(new)
    if type(given[0]) is not type(past[0]) or not (
        every.all() or isinstance(past, pd.DatetimeIndex)
    ):
        return frame.set_axis(continued(past, len(frame))), every
    return frame.set_axis(new) if every.all() and isinstance(
        given, pd.DatetimeIndex
    ) else frame, every


def observed_rows(fit: FittedModel, data: Dataset, y: TableLike, given: Regressors) -> Dataset:
    """`y` as the rows after `data`."""
    frame = as_frame("y", y)
    frame = as_series(frame, labels=fit.model.categorical)[0] if is_labelled(y) else frame
    if is_labelled(y) and data.labels.named:
        names = [str(column) for column in frame.columns]
        frame = frame.iloc[:, positions("y", names, data.labels.series)]
    if frame.shape[1] != len(data.columns):
        raise InputError(
            f"y has {frame.shape[1]} columns, but the fit has {len(data.columns)} series. Give it "
            "shape (rows, series)."
        )
    frame, rows = _following(data.index, frame, fit.options.missing)
    values = series_as_components(fit.model, frame, data.labels.categories)[0]
    if not (fit.model.categorical or "cumulative" in frame.attrs.get("settled", ())):
        accepted = totals_among(pd.DataFrame(data.y, columns=data.labels.series))
        require_no_totals(pd.DataFrame(values, columns=data.labels.series).drop(columns=accepted))
    later = _later(fit, data, values, frame.index, given._replace(rows=rows))
    checks.check_values(fit.recursion, later, fit.options.missing)
    return later


def future_rows(fit: FittedModel, data: Dataset, steps: int, given: Regressors) -> Dataset:
    index = dates_ahead(data.index, calendar_for(data), steps, alignment.offered_dates(*given[:2]))
    future = _later(fit, data, np.full((steps, data.y.shape[1]), np.nan), index, given)
    checks.check_exposed(future, "a forecast", zero_allowed=True)
    return future


_EXACT = 1e-7  # of a wave's size: what rounding leaves
_FEWEST_ROWS = 8  # twice the parameters of a sinusoid, so that an exact fit is no accident


def _wave(past: np.ndarray, rows: int) -> np.ndarray | None:
    """The first `rows` values of the sinusoid that `past` follows exactly, if it does."""
    steps = np.diff(past)
    if len(past) < _FEWEST_ROWS or not steps[1:-1].any():
        return None
    # A sinusoid's differences obey x[t + 1] + x[t - 1] = 2 cos(ω) x[t].
    cosine = (steps[2:] + steps[:-2]) @ steps[1:-1] / (2 * steps[1:-1] @ steps[1:-1])
    angles = np.arccos(np.clip(cosine, -1, 1)) * np.arange(rows)
    basis = np.stack([np.ones(rows), np.sin(angles), np.cos(angles)], axis=1)
    wave = basis @ np.linalg.lstsq(basis[: len(past)], past, rcond=_EXACT)[0]
    return wave if np.abs(wave[: len(past)] - past).max() <= _EXACT * np.ptp(past) else None


def in_phase(names: Sequence[str], past: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The (rows, 1 or n, k) `later` covariates, with each fitted season kept in phase.

    `harmonics` counts rows from 0, so when it is called on later dates alone its waves start anew.
    Those are replaced by the continuation of the fitted waves. Columns with its names always
    continue, unless all are 0, which asks for a forecast without the season.
    """
    found = {
        k: _wave(past[:, 0, k], len(past) + len(later))
        for k in range(len(names))
        if (past[..., k] == past[:, :1, k]).all()
    }
    waves = {k: wave for k, wave in found.items() if wave is not None}

    def equals(k: int, values: np.ndarray) -> bool:
        return bool(
            np.abs(later[..., k] - values[:, None]).max() <= 100 * _EXACT * np.ptp(waves[k])
        )

    off = [k for k, wave in waves.items() if not equals(k, wave[len(past) :])]
    # Two values that alternate may be a user's indicator, which is theirs to set.
    smooth = [k for k in off if len(np.unique(past[:, 0, k].round(6))) > 2]
    anew = bool(smooth) and all(equals(k, waves[k][: len(later)]) for k in smooth)
    named = (
        [k for k in off if HARMONIC.fullmatch(names[k])] if later[..., list(waves)].any() else []
    )
    result = later.copy()
    for k in {*named, *(smooth if anew else ())}:
        result[..., k] = waves[k][len(past) :, None]
    return result
