"""The seasons that a data set may have: from its dates, or failing those from its periodogram."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.core.arrays import round_up
from mwlse_jax.core.labels import TIME_OF_DAY, TIME_OF_YEAR, WEEKDAY
from mwlse_jax.engine.model import Moments
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.hints import season_tail, strongest_period
from mwlse_jax.models.holt_winters.statement import MOST_SLOTS, TIME_OF_WEEK
from mwlse_jax.models.seasons import FEWEST_CYCLES, Seasons, cycles_in, waves

# Two harmonics give a season an uneven shape, and six give each month a value of its own.
_FEWEST_HARMONICS, _MOST_HARMONICS = 2, 6
_ABOUT_TWICE = 1.95  # cycles: 104 weeks are a little under two years
_FEWEST_STEPS, _USUAL_STEPS, _SUB_DAILY_STEPS = 8, 24, 48  # a short season gives whole cycles
_LEVEL = 1e-3  # of the test for a season; strict, because its period was searched for


def _found_in(y: np.ndarray) -> list[float | str]:
    """The clearest peak that persistence does not explain, or its fundamental if it has one."""
    logs, rows = (
        np.log1p(y / np.maximum(np.nanmean(y, axis=0), np.finfo(float).tiny)),
        np.arange(len(y)),
    )
    values = pd.DataFrame(logs).interpolate(limit_direction="both").to_numpy()
    values = values - np.polynomial.polynomial.polyval(rows, np.polyfit(rows, values, 1)[::-1]).T
    spread = np.where(values.std(0) > 1e-9, values.std(0), np.inf)
    period = strongest_period(values / spread)[0]
    changes = np.diff(values, axis=0)
    sharp = strongest_period(
        changes / np.where(np.isfinite(spread), np.maximum(changes.std(0), 1e-9), np.inf)
    )[0]
    memory = (values[1:] * values[:-1]).sum(0) / np.maximum(
        (values[:-1] ** 2).sum(0), np.finfo(float).tiny
    )
    errors = values[1:] - memory * values[:-1]
    errors = errors / np.where(np.isfinite(spread), np.maximum(errors.std(0), 1e-9), np.inf)
    found: list[float | str] = []
    for peak in (period, sharp):
        whole = [round(k * peak) for k in (1, 2, 3) if abs(k * peak - round(k * peak)) < 0.02 * k]
        peak = whole[0] if whole else peak
        tail = (
            season_tail(errors, waves(np.arange(1, len(y)) / peak, 1, "", period=peak)).min()
            * y.shape[1]
        )
        if tail < _LEVEL and not any(
            abs(float(known) / peak - round(float(known) / peak)) < 0.05 for known in found
        ):
            found.append(peak)
    return found


def _harmonics(period: float | str, cycles: float) -> int:
    """One for each cycle seen. More would learn the timing of single outbreaks."""
    possible = (
        1 if period == WEEKDAY else _MOST_HARMONICS if isinstance(period, str) else int(period // 2)
    )
    return min(max(int(cycles), _FEWEST_HARMONICS), _MOST_HARMONICS, possible)


def possible_seasons(data: Dataset, by_dates: Sequence[float | str]) -> Seasons:
    """Each with its harmonics. `by_dates` are those that the rows' spacing suggests.

    One series must have shown a season twice, and several together nearly so.
    """
    times = data.times
    moments = Moments(np.arange(len(data.index)), times)
    needed = _ABOUT_TWICE if len(data.columns) == 1 else FEWEST_CYCLES
    periods = _found_in(data.y) if times is None else by_dates
    seen = {period: cycles_in(period, moments) for period in periods}
    return tuple(
        (period, _harmonics(period, cycles)) for period, cycles in seen.items() if cycles >= needed
    )


class Cycles(NamedTuple):
    """What a pool's seasons mean for its other members."""

    slots: dict[float | str, int]  # as the smoothers take them
    holidays: bool
    period: int  # of the seasonal naive, in rows
    steps: int  # how far ahead the members are judged: about as far as users of such data look


def cycles_of(data: Dataset, seasons: Seasons) -> Cycles:
    periods = [period for period, _ in seasons]
    slots = {one: min(round(one), MOST_SLOTS) for one in periods if not isinstance(one, str)}
    rows, holidays = [round(one) for one in slots], False
    found = dict[float | str, int](slots.items())
    if (times := data.times) is not None and not data.events:
        step = np.median(np.diff(times)) / np.timedelta64(1, "D")
        holidays = bool(step == 1) and TIME_OF_YEAR in periods
        # Each season's word and its length in days. Weeks follow the calendar, for its holidays.
        words: dict[float | str, tuple[str, int]] = {TIME_OF_DAY: (TIME_OF_DAY, 1)}
        words[WEEKDAY] = (TIME_OF_WEEK if step < 1 else WEEKDAY, 7)
        if step > 1:
            words[TIME_OF_YEAR] = (TIME_OF_YEAR, 364)
            words |= {one: (TIME_OF_YEAR, 364) for one in slots if step == 7 and round(one) == 52}
        for period, (word, days) in words.items():
            if period in periods and 2 <= (count := round(days / step)) <= MOST_SLOTS:
                found = {one: found[one] for one in found if one != period} | {word: count}
                # Nights and weekends may have no rows.
                rows.append(int((times > times[-1] - np.timedelta64(days, "D")).sum()))
    steps = _SUB_DAILY_STEPS if TIME_OF_DAY in found else _USUAL_STEPS
    if rows and min(rows) <= _USUAL_STEPS and TIME_OF_DAY not in found:
        steps = round_up(_FEWEST_STEPS, min(rows))
    return Cycles(found, holidays, max(rows, default=1), steps)
