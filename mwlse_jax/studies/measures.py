"""How estimators performed over replications, and their limits as the samples grow.

The measures and their Monte Carlo errors are those of Morris, White and Crowther (2019).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import listing


def mean_with_error(name: str, values: pd.DataFrame) -> dict[str, pd.Series]:
    """Over the values that are not NaN."""
    return {name: values.mean(), f"{name} se": values.sem()}


def _root(name: str, squares: pd.DataFrame) -> dict[str, pd.Series]:
    """The root of a mean, with its error by the delta method."""
    root = squares.mean() ** 0.5
    return {name: root, f"{name} se": squares.sem() / (2 * root)}


def share_with_error(name: str, events: pd.DataFrame | pd.Series) -> dict[str, pd.Series]:
    share, count = events.mean(), np.maximum(events.count(), 1)
    return {name: share, f"{name} se": (share * (1 - share) / count) ** 0.5}


class Judged(NamedTuple):
    """An estimator's replications that converged."""

    params: pd.DataFrame
    bse: pd.DataFrame
    lower: pd.DataFrame  # the limits of its intervals
    upper: pd.DataFrame
    truth: pd.Series
    free: np.ndarray  # the parameters that should have an interval

    def covering(self, values: pd.Series) -> pd.DataFrame:
        """1 or 0; NaN for a parameter that is fixed or has no value. A NaN limit gives 0."""
        inside = (self.lower <= values) & (self.upper >= values)
        return inside.astype(float) * np.where(self.free & values.notna(), 1, np.nan)


def performance(judged: Judged) -> pd.DataFrame:
    """A row a parameter."""
    params, bse, lower, upper, truth, _ = judged
    errors, spread = params - truth, params.std()
    figures = mean_with_error("bias", errors) | _root("RMSE", errors**2)
    figures |= share_with_error("coverage", judged.covering(truth))
    figures |= mean_with_error("mean", params)
    figures |= {
        "empirical SE": spread,
        "empirical SE se": spread / np.sqrt(2 * max(len(params) - 1, 1)),
    }
    figures |= _root("model SE", bse**2) | mean_with_error("length", upper - lower)
    rejected = 1 - judged.covering(0 * truth.fillna(0))
    figures |= share_with_error("rejection", rejected.where(lower.notna()))
    return pd.DataFrame({"truth": truth, **figures})


def efficiency(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of the means of paired squared errors, and each replication's share of its error.

    That is the delta method: the shares' standard error is the ratio's.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = top.mean(0) / bottom.mean(0)
        return ratio, (top - ratio * bottom) / bottom.mean(0)


def as_matrices(triangles: np.ndarray, m: int) -> np.ndarray:
    """(S, m, m) from their upper triangles."""
    rows, columns = np.triu_indices(m)
    matrices = np.empty((len(triangles), m, m))
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


# The lengths, in the study's own. A bias of order 1/T is then a fiftieth of the study's.
LENGTHS = (10, 50)
# The longest samples have this many times the study's rows in all, so that the limit's Monte Carlo
# error is about a quarter of that of the study's bias.
ROWS_FOR_THE_LIMIT = 16
FEWEST_SAMPLES = 30  # of each length, which tell a spread to 13%
# At the usual rate the spread falls to a seventh. A limit that is random leaves it as it was.
_MOST_SPREAD_LEFT = 0.6
_SURE = 4  # standard errors


class Limit(NamedTuple):
    values: pd.Series
    errors: pd.Series
    doubt: str | None  # why there is none, for the values that are NaN


def limit_of(estimates: Sequence[pd.DataFrame], tried: int) -> Limit:
    """From the converged estimates at the three lengths. Of the longest, `tried` were drawn."""
    short, middle, long = estimates
    if len(long) < tried / 2 or min(len(short), len(middle)) < 2:
        nothing = pd.Series(np.nan, long.columns)
        return Limit(nothing, nothing, "most of its fits to long samples fail")
    rounding = 1e-6 * (short.abs().mean() + short.std())
    spreads = [part.quantile(0.9) - part.quantile(0.1) for part in (short, long)]
    random = spreads[1] > _MOST_SPREAD_LEFT * spreads[0] + rounding
    # A bias of order 1/√T or less makes the second move under 0.26 of the first.
    moves = (middle.mean() - short.mean()).abs(), (long.mean() - middle.mean()).abs()
    noise = np.hypot(middle.sem(), long.sem())
    drifting = moves[1] > _SURE * noise + 0.3 * moves[0] + 0.1 * short.std() + rounding
    doubts = [
        f"the estimates of {listing(long.columns[which])} {what} as the sample grows"
        for which, what in ((random, "do not draw together"), (drifting & ~random, "keep moving"))
        if which.any()
    ]
    lost = random | drifting
    # What bias remains is at most the last move, again for an order of 1/√T or less.
    errors = np.hypot(long.sem(), (moves[1] - _SURE * noise).clip(lower=0))
    return Limit(long.mean().mask(lost), errors.mask(lost), ", and ".join(doubts) or None)
