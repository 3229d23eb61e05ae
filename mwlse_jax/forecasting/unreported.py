"""The state that paths start from when the latest cells are missing.

The filter feeds a gap its prediction, which is right for the mean. Paths that all start there would claim to know the
cell, so each draws its own value.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from mwlse_jax.backend import compilation
from mwlse_jax.forecasting.filtering import Filtering, State
from mwlse_jax.forecasting.paths import moved_on, next_row, repeated
from mwlse_jax.recursions.links import Link

# At a persistence of 0.99, the rows before these would add 2% to the variance that the gap causes.
_MOST_ROWS = 200


def _first_unknown_row(missing: np.ndarray, lags: int) -> int:
    """Where the earliest gap begins that reaches into the last `lags` rows, which the next mean reads."""
    rows = len(missing)
    cells = missing[max(lags, rows - _MOST_ROWS - lags) :][::-1]
    reaching = cells & np.logical_and.accumulate(cells | (np.arange(len(cells)) < lags - 1)[:, None])
    return rows - 1 - np.flatnonzero(reaching.any(1)).max(initial=-1) if lags else rows


def _unexplained(correlation: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """(n,): the share of each cell's standard deviation that the observed cells of its row leave."""
    known = correlation[~missing]
    explained = (known * np.linalg.lstsq(known[:, ~missing], known)[0]).sum(0)
    return np.sqrt(np.clip(1 - explained, 0, 1))


def _narrowed(link: Link, means: Array, drawn: Array, shares: Array, size: Array) -> Array:
    """Draws brought nearer to their means, in the form that is fed back.

    Under a curved link they are centred too, because the filter's prediction already allows for the curve.
    """
    centre = link.transform(means, size)
    errors = link.transform(drawn, size) - centre
    return link.untransform(centre + shares * (errors - link.curved * errors.mean(0)), size)


def starting_states(filtered: Filtering, count: int, draw: Callable[[np.ndarray], np.ndarray]) -> State:
    """`count` states after the last row, in which the latest gaps vary around the filter's predictions."""
    recursion, data, missing = filtered.recursion, filtered.data, np.isnan(filtered.data.y)
    first = _first_unknown_row(missing, recursion.lags)
    state = repeated(filtered.state(first), count)
    for row in range(first, len(missing)):
        assert filtered.stand_in is not None and filtered.correlation is not None
        size = np.ones(recursion.n) if data.sizes is None else data.sizes[row]
        exog = None if data.regressors is None else data.regressors[row]
        ahead = next_row(recursion, filtered.theta, state, exog)
        means = ahead.rates * size
        shares = _unexplained(filtered.correlation, missing[row])
        values = compilation.run(_narrowed, (recursion.link,), means, draw(means), shares, size)
        values = filtered.stand_in.offset[row] + filtered.stand_in.slope[row] * values
        state = moved_on(state, ahead, np.where(missing[row], values, data.y[row]), size)
    return state
