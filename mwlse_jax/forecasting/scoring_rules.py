"""Quantiles and proper scores of forecasts that are given as samples."""

import numpy as np
from numpy.typing import ArrayLike

# The 23 levels that the forecast hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99)
_LEVEL_DIGITS = 12
_MOST_PAIRED = 1000  # paths; all pairs of more cost much and add little


def crps(paths: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """E|X − y| − E|X − X'|/2 from samples along the first axis, without finite-sample bias."""
    count = len(paths)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(paths - actual).mean(0) - np.tensordot(weights, np.sort(paths, axis=0), 1)


def quantiles_of(paths: np.ndarray, levels: ArrayLike) -> np.ndarray:
    """Values that occur in the paths, so counts stay whole."""
    # Rounded, or (1 − 0.7)/2 would pick another path than 0.15 does.
    levels = np.asarray(levels, float).round(_LEVEL_DIGITS)
    return np.quantile(paths, levels, axis=0, method="inverted_cdf")


def intervals(paths: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The quantiles that leave equal tails, and the share of paths from the one to the other."""
    lower, upper = quantiles_of(paths, [(1 - level) / 2, (1 + level) / 2])
    return lower, upper, ((lower <= paths) & (paths <= upper)).mean(0)


def dawid_sebastiani(paths: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """(y − μ)²/σ² + log σ². If all paths agree, σ² is taken as 1 over their number."""
    variance = paths.var(0, ddof=1)
    variance = np.where(variance > 0, variance, 1 / len(paths))
    return (actual - paths.mean(0)) ** 2 / variance + np.log(variance)


def weighted_interval(quantiles: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """From the quantiles at `HUB_LEVELS`, along the first axis: twice their mean pinball loss."""
    levels = np.reshape(HUB_LEVELS, (-1,) + (1,) * np.ndim(actual))
    return 2 * (((actual < quantiles) - levels) * (quantiles - actual)).mean(0)


def energy(paths: np.ndarray, actual: np.ndarray) -> float:
    """The CRPS of a whole row, (paths, d), with Euclidean distances. Missing cells are left out."""
    # Slow to import, and only backtests need it.
    from scipy.spatial.distance import pdist  # noqa: PLC0415

    present = ~np.isnan(actual)
    if not present.any():
        return float("nan")
    paths, actual = paths[:, present], actual[present]
    return float(
        np.linalg.norm(paths - actual, axis=1).mean() - pdist(paths[:_MOST_PAIRED]).mean() / 2
    )
