"""Whether two backtests differ in accuracy."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from mwlse_jax.base.errors import InputError

_FEWEST_ORIGINS = 5


def diebold_mariano(differences: pd.Series, overlap: int) -> tuple[float, int, float]:
    """The t statistic, its degrees of freedom and its p-value, from score differences by origin, step and series.

    The series of a row share their shocks, so the differences are first averaged within each origin. The variance
    allows for origins up to `overlap` apart, which forecast the same rows, with the small-sample factor of Harvey,
    Leybourne and Newbold (1997).
    """
    means = differences.groupby(level="origin", sort=False).mean().dropna().to_numpy()
    count, centred = len(means), means - means.mean() if len(means) else means
    if count < _FEWEST_ORIGINS * (overlap + 1):
        raise InputError(
            f"The backtests share {count} scored origins, too few to test. Use more origins, or fewer steps."
        )
    plain = centred @ centred / count
    if plain == 0:
        raise InputError("The two backtests have the same scores, so there is nothing to test.")
    variance = max(plain + 2 * sum(centred[lag:] @ centred[:-lag] for lag in range(1, overlap + 1)) / count, plain)
    factor = (count - 1 - 2 * overlap + overlap * (overlap + 1) / count) / count
    statistic = means.mean() * np.sqrt(count * factor / variance)
    return float(statistic), count - 1, float(2 * stdtr(count - 1, -abs(statistic)))
