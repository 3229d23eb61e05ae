"""Three weekly series of three years, the first of which meets a shock; and what a forecast of it
may then say.
"""

import numpy as np
import pandas as pd

import mwlse_jax as mw
from tests.support import quietly

WEEKS = pd.date_range("2021-01-04", periods=156, freq="7D")
_BUMP = np.exp(-0.5 * ((np.arange(156) - 120) / 4) ** 2)


def _last(rows, level, before=20):
    return np.r_[np.full(156 - rows, before), np.full(rows, level)]


# The first series' mean in each row, and the range that the mean of its forecast must keep to for a
# year.
SHOCKS = {
    "none": (_last(0, 0), (15, 25)),
    "step up": (_last(20, 120), (20, 160)),
    "late step up": (_last(4, 120), (10, 220)),  # it may be an outbreak, so the range is wide
    "small step up": (_last(20, 32), (17, 45)),
    "old step up": (_last(70, 120), (60, 160)),
    "step down": (_last(20, 20, before=120), (10, 120)),
    "growth": (20 * 1.01 ** np.arange(156), (70, 200)),
    "launch": (_last(36, 20, before=0), (15, 27)),
    "late launch": (_last(3, 20, before=0), (10, 35)),
    "discontinued": (_last(30, 0), (0, 10)),
    "spike in the last row": (_last(1, 2000), (15, 60)),
    "earlier spike": (np.where(np.arange(156) == 110, 2000, 20), (15, 30)),
    "faded outbreak": (0.5 + 300 * _BUMP, (0, 150)),
}


def panel(shock, seed, noise=0.0):
    """`noise` is the standard deviation of a factor that makes the counts overdispersed."""
    factors = np.random.default_rng([seed, 1]).lognormal(-(noise**2) / 2, noise, (156, 3))
    means = np.column_stack([SHOCKS[shock][0], np.full(156, 30), np.full(156, 40)])
    return pd.DataFrame(np.random.default_rng(seed).poisson(means * factors), WEEKS, list("abc"))


def year_ahead(shock, seed, noise=0.0):
    with quietly():
        fit = mw.auto_fit(panel(shock, seed, noise))
        return fit, fit.forecast(52, paths=400)
