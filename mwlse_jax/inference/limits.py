"""An estimator's limit, or pseudo-true value, from its estimates on ever longer samples."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import listing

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


def limit_of(short: pd.DataFrame, middle: pd.DataFrame, long: pd.DataFrame, tried: int) -> Limit:
    """From the converged estimates at the three lengths. Of the longest, `tried` were drawn."""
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
