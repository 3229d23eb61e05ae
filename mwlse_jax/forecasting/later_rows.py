"""The rows that follow a fit's data: new observations, or the empty rows of a forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax import io
from mwlse_jax.core.arrays import positions
from mwlse_jax.core.errors import InputError, listing, warn
from mwlse_jax.core.labels import WEEKDAY, Labels
from mwlse_jax.core.tables import are_dates, as_frame, is_labelled, is_numbered
from mwlse_jax.core.totals import require_no_totals, totals_among
from mwlse_jax.core.types import TableLike
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.traced import Trials, unwrapped
from mwlse_jax.fitting.alignment import (
    across_gaps,
    covariates,
    exposures,
    named_covariates,
    negatives,
)
from mwlse_jax.fitting.checks import check_exposed, check_values
from mwlse_jax.fitting.covariates import HARMONIC, labels_after
from mwlse_jax.fitting.dataset import Dataset, Levels
from mwlse_jax.fitting.intake import calendar_for, clock_of, series_as_components, with_design
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.models.seasons import weekdays_of

_RECENT_ROWS = 50  # enough to show the rhythm


class Regressors(NamedTuple):
    """The covariates and the exposure of later rows, as the user gave them."""

    exog: TableLike | None
    exposure: TableLike | None
    rows: np.ndarray | None = None  # those of the new observations, if gaps were added
    signs: TableLike | None = None


def offered_dates(*regressors: TableLike | None) -> pd.Index | None:
    """The labels of the first covariate or exposure that has times."""
    tables = [
        part
        for given in map(unwrapped, regressors)
        if is_labelled(given)
        for part in named_covariates(given).values()
    ]
    indexes = (as_frame("exog", table).index for table in tables if is_labelled(table))
    return next((index for index in indexes if io.calendar_of(index) is not None), None)


def future_covariates(
    exog: TableLike | None, index: pd.Index, labels: Labels, levels: Levels, shared: bool
) -> np.ndarray | None:
    """The covariates of later rows, in the order that the fit had them."""
    given = named_covariates(exog)
    indicators = {f"{name}={level}": name for name in levels for level in levels[name]}
    wanted = list(dict.fromkeys(indicators.get(name, name) for name in labels.exog))
    if not given and wanted:
        raise InputError(
            f"The model has covariates ({listing(wanted)}), so it needs their values for the "
            f"{len(index)} new rows. Pass them as exog."
        )
    if not given:
        return None
    if not wanted:
        raise InputError("The model was fitted without covariates. Leave out exog.")
    if is_labelled(exog) and list(given) != ["x1"]:
        positions("exog", list(given), wanted)
        given = {name: given[name] for name in wanted}
    renamed = dict(zip(wanted, given.values(), strict=False))
    values = covariates(renamed, index, labels, levels)[0] if len(given) == len(wanted) else None
    if values is None or (shared and values.shape[1] > 1):
        raise InputError(
            f"exog must have the covariates of the fit ({listing(wanted)}) in the same layout."
        )
    if shared:
        return values
    return np.broadcast_to(values, (len(index), len(labels.components), values.shape[2]))


def _later(
    fit: FittedModel, data: Dataset, y: np.ndarray, index: pd.Index, given: Regressors
) -> Dataset:
    exog, exposure, rows, signs = given
    word = "trials" if isinstance(exposure, Trials) else "exposure"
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
    with across_gaps(index, rows):
        values = future_covariates(exog, index, data.labels, data.levels or {}, shared)
    if values is not None and data.exog is not None:
        values = in_phase(data.labels.exog, data.exog, values)
    sizes = exposures(exposure, index, data.labels, rows, strict=False)
    negative = negatives(fit.model, signs, index, data.labels, rows, strict=False)
    if data.negative is not None:
        if negative is not None and negative.shape[1] > data.negative.shape[1]:
            raise InputError("The fit had one sign for all series. Give signs one column.")
        shape = len(index), data.negative.shape[1]
        negative = np.broadcast_to(np.nan if negative is None else negative, shape)
    later = replace(data, y=y, index=index, exog=values, negative=negative).after(data)
    later = later.with_exposure(sizes, None if data.exposure is None else data.exposure[-1])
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
        if WEEKDAY in model.calendar and not {*weekdays_of(times)} <= {*data.labels.weekdays}:
            warn(
                "Some new rows fall on a weekday that the fit has not seen. They are treated like "
                "its first weekday."
            )
    whole = with_design(data.followed_by(replace(later, design=None, times=times)), model)
    design = whole.rows(slice(len(data.index), None)).design
    return replace(later, design=design, times=times, events=whole.events)


def observed_rows(fit: FittedModel, data: Dataset, y: TableLike, given: Regressors) -> Dataset:
    """`y` as the rows after `data`."""
    if data.negative is not None and given.signs is None:
        raise InputError("The model is asymmetric. Pass signs for the new rows.")
    frame = as_frame("y", y)
    frame = io.as_series(frame, labels=fit.model.categorical)[0] if is_labelled(y) else frame
    if is_labelled(y) and data.labels.named:
        names = [str(column) for column in frame.columns]
        frame = frame.iloc[:, positions("y", names, data.labels.series)]
    if frame.shape[1] != len(data.columns):
        raise InputError(
            f"y has {frame.shape[1]} columns, but the fit has {len(data.columns)} series. Give it "
            "shape (rows, series)."
        )
    if is_numbered(data.index) and is_numbered(frame.index):
        frame, rows = frame.set_axis(labels_after(data.index, len(frame))), None
    else:
        frame, rows = io.following_rows(data.index, frame, fit.options.missing)
    values = series_as_components(fit.model, frame, data.labels.categories)[0]
    if not (fit.model.categorical or "cumulative" in frame.attrs.get("settled", ())):
        accepted = totals_among(pd.DataFrame(data.y, columns=data.labels.series))
        require_no_totals(pd.DataFrame(values, columns=data.labels.series).drop(columns=accepted))
    later = _later(fit, data, values, frame.index, given._replace(rows=rows))
    check_values(fit.recursion, later, fit.options.missing)
    return later


def future_rows(fit: FittedModel, data: Dataset, steps: int, given: Regressors) -> Dataset:
    if is_numbered(data.index):
        index = labels_after(data.index, steps)
    else:
        index = io.dates_ahead(data.index, calendar_for(data), steps, offered_dates(*given[:2]))
    future = _later(fit, data, np.full((steps, data.y.shape[1]), np.nan), index, given)
    check_exposed(future, "a forecast", zero_allowed=True)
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
