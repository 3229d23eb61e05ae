"""A smooth distribution for past innovations, whose tails go on beyond the sample."""

import numpy as np
from scipy import special

_QUANTILES = 200_000  # enough to reach far past the largest of a few thousand rows
_FEWEST_VALUES = 10


def parametric_quantiles(values: np.ndarray, *, positive: bool) -> np.ndarray:
    """Evenly spaced quantiles of the likeliest family. Positive data keep their share of zeros."""
    from scipy import stats  # noqa: PLC0415 (slow to import, and seldom needed)

    sample = values[values > 0] if positive else values
    if len(np.unique(sample)) < _FEWEST_VALUES:
        return values
    families = (stats.gamma, stats.weibull_min, stats.lognorm) if positive else (stats.norm, stats.t)
    with np.errstate(all="ignore"):
        fits = [family(*family.fit(sample, floc=0)) for family in families]
    best, zeros = max(fits, key=lambda fitted: fitted.logpdf(sample).sum()), 1 - len(sample) / len(values)
    levels = ((np.arange(_QUANTILES) + 0.5) / _QUANTILES - zeros) / (1 - zeros)
    # The quantile functions are slow, and smooth on the normal scale.
    knots = np.linspace(-5, 5, 400)
    smooth = np.interp(special.ndtri(np.maximum(levels, 0)), knots, best.ppf(special.ndtr(knots)))
    return np.where(levels > 0, smooth, 0)
