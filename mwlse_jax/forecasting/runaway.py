"""Forecasts that the data cannot support: those that are refused, and long extrapolations."""

from collections.abc import Iterator

import numpy as np

from mwlse_jax.core.errors import listing
from mwlse_jax.core.labels import row_name
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.fitting.checks import outside_the_range
from mwlse_jax.fitting.dataset import Dataset

# In multiples of a series' record. Cases that double weekly may be followed for the four weeks that
# the hubs ask for, and no further.
FAR_PAST_THE_RECORD, _RUNAWAY_MEAN, _RUNAWAY_PATH = 3, 30, 1000
_FAR_PAST_THE_RANGE = 3  # of a covariate, in widths of its fitted range; a rule of thumb


def records(recursion: Recursion, past: Dataset, future: Dataset) -> np.ndarray:
    """(steps, n): each series' largest value, raised with the exposure; of counts, at least 1."""
    sizes = np.abs(np.nan_to_num(past.y))
    record = np.maximum(sizes.max(0), recursion.family.discrete) + np.zeros(future.y.shape)
    if past.exposure is not None and future.exposure is not None:
        record = np.fmax(record, (sizes / past.exposure).max(0) * future.exposure)
    return np.where(record > 0, record, np.inf)


def _out_of_range(recursion: Recursion, future: Dataset, means: np.ndarray) -> str | None:
    if not (outside := outside_the_range(recursion, future, means).any(0)).any():
        return None
    names = listing(future.component_columns[outside])
    return f"The forecast mean of {names} leaves the range of the data."


def refusal(
    recursion: Recursion, past: Dataset, future: Dataset, means: np.ndarray, paths: np.ndarray
) -> str | None:
    """Why these (steps, n) means and their paths are no forecast; None if they are one."""
    record = records(recursion, past, future)
    sane = (np.abs(means) < _RUNAWAY_MEAN * record) & (
        np.abs(paths).max(0) < _RUNAWAY_PATH * record
    )
    shifted_logs = recursion.link.name == "log" and not recursion.family.of_counts
    for row, column in np.argwhere(~sane)[:1]:
        reached = np.abs(paths[:, row, column]).max()
        how = f"paths reach {reached:.3g}" if np.isfinite(reached) else "paths explode"
        shorter = f"Forecast at most {row} steps. " * bool(row)
        return (
            f"The forecast of '{future.component_columns[column]}' runs away at "
            f"{row_name(future.index, row)}: its {how}, and its largest value was "
            f"{np.nanmax(np.abs(past.y[:, column]), initial=0):.4g}. {shorter}Check any trend or "
            "covariate, and `persistence`, which must be below 1 for a long forecast. auto_fit "
            "(--auto) has members that damp growth."
        ) + ' For amounts, try link="logacd".' * shifted_logs
    if recursion.params.nonnegative and (message := _out_of_range(recursion, future, means)):
        link = "logit" if recursion.family.of_probabilities else "log"
        return f'{message} A covariate takes it there; check its values, or fit with link="{link}".'
    return None


def extrapolations(
    recursion: Recursion, past: Dataset, future: Dataset, means: np.ndarray
) -> Iterator[str]:
    """What to warn of in a forecast that is not refused."""
    if past.exog is not None and future.exog is not None:
        low, high = past.exog.min((0, 1)), past.exog.max((0, 1))
        outside = np.maximum(low - future.exog, future.exog - high)
        for row, column, k in np.argwhere(outside > _FAR_PAST_THE_RANGE * (high - low))[:1]:
            yield (
                f"Covariate '{past.labels.exog[k]}' is {future.exog[row, column, k]:g} at "
                f"{row_name(future.index, row)}, far outside the fitted {low[k]:g} to {high[k]:g}, "
                "so the forecast is a long extrapolation. Check its units."
            )
    if message := _out_of_range(recursion, future, means):
        yield f"{message} The simulated paths stay inside it."
    far = np.abs(means) > FAR_PAST_THE_RECORD * records(recursion, past, future)
    for row, column in np.argwhere(far)[:1]:
        yield (
            f"The forecast of {listing(past.columns[far.any(0)])} grows far past the record: at "
            f"{row_name(future.index, row)} the mean of '{past.columns[column]}' is "
            f"{means[row, column]:.4g}, and its largest value was "
            f"{np.nanmax(np.abs(past.y[:, column]), initial=0):.4g}. That holds only if the growth "
            "goes on. Check the last rows and any trend or covariate."
        )
