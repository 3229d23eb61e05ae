"""The problems that the properties are tried on.

Hypothesis varies the data; the shapes stay, so little is compiled.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy import special, stats

import mwlse_jax as mw
from tests.support import quietly, two_components

SERIES, ROWS, LATER = ["north", "east", "south"], 200, 8
# No reordering of the series maps it onto itself.
NETWORK = mw.Network(
    [("north", "east", 1), ("east", "north", 1), ("east", "south", 3), ("south", "north", 1)],
    directed=True,
)
FIRST_ORDER = [{"estimator": name} for name in ("qmle", "lse", "mwlse")]  # these share one program
ADAPTIVE = [{"estimator": "adaptive"}]


def shrunk(estimators):
    return [options | {"shrinkage": "auto"} for options in estimators]


@dataclass(frozen=True)
class Design:
    values: str  # counts, positive, binary, successes or categories
    model: object
    estimators: list
    parts: str = ""  # any of exog, exposure, trials, gaps, network, hours and own (a CustomModel)


DESIGNS = {
    "counts": Design("counts", mw.INGARCH(), FIRST_ORDER),
    "log counts": Design(
        "counts",
        mw.INGARCH(link="log", mean_lags=0, B="diagonal"),
        FIRST_ORDER,
        "exog exposure gaps",
    ),
    "signed covariates": Design("counts", mw.INGARCH(B="diagonal"), ADAPTIVE, "exog exposure"),
    "log durations": Design("positive", mw.ACD(link="logacd"), ADAPTIVE, "exog"),
    "binary network": Design(
        "binary", mw.BinaryAR(link="logit", mean_lags=0, B=NETWORK), FIRST_ORDER, "exog network"
    ),
    "epidemic": Design(
        "counts",
        mw.EndemicEpidemic(seasons=12, network=NETWORK),
        FIRST_ORDER,
        "exog exposure network",
    ),
    "durations": Design("positive", mw.ACD(B="diagonal", seasons=12), FIRST_ORDER, "gaps"),
    "windows": Design(
        "positive", mw.ACD(mean_lags=0, obs_windows=[4], B="diagonal"), ADAPTIVE, "exog gaps"
    ),
    "softplus": Design(
        "counts",
        mw.INGARCH(link="softplus", A="scalar", obs_lags=2, B="diagonal"),
        ADAPTIVE,
        "exog",
    ),
    "rates network": Design(
        "counts", mw.INGARCH(mean_lags=0, B=NETWORK), ADAPTIVE, "exposure gaps network"
    ),
    "seasonal odds": Design(
        "binary", mw.BinaryAR(mean_lags=0, B="diagonal", seasons=12), FIRST_ORDER
    ),
    "categories": Design(
        "categories", mw.CategoricalAR(link="logit", mean_lags=0, B="diagonal"), FIRST_ORDER, "gaps"
    ),
    "residual feedback": Design(
        "counts", mw.GLARMA(ar=1, ma=[2]), FIRST_ORDER, "exog exposure gaps"
    ),
    "successes": Design(
        "successes", mw.BinaryAR(link="logit", mean_lags=0), ADAPTIVE, "exog trials gaps"
    ),
    "score-driven successes": Design(
        "successes", mw.GLARMA(ar=1, residuals="score", family="binomial"), FIRST_ORDER, "trials"
    ),
    "smoothing": Design(
        "counts", mw.HoltWinters(seasons=12, trend=False), FIRST_ORDER, "exog exposure gaps"
    ),
    "restarts": Design("positive", mw.ACD(B="diagonal", daily_restart=True), FIRST_ORDER, "hours"),
    "two components": Design("positive", two_components(), FIRST_ORDER, "gaps own"),
    "shrunk": Design(
        "counts", mw.INGARCH(link="log", B="diagonal"), shrunk(FIRST_ORDER), "exog exposure"
    ),
    "shrunk durations": Design("positive", mw.ACD(mean_lags=0), shrunk(ADAPTIVE), "gaps"),
    "shrunk epidemic": Design(
        "counts",
        mw.EndemicEpidemic(
            own={"intercept": "separate"}, endemic={"effects": "separate"}, network=NETWORK
        ),
        shrunk(FIRST_ORDER),
        "exog exposure network",
    ),
}
QUICK = ("shrunk", "counts", "log counts", "log durations", "signed covariates")


def across(wanted=lambda design: True, quick=QUICK):
    """Runs a test on the wanted designs.

    By default that is "counts" alone. CI adds the `quick` ones.
    """
    names = [name for name, design in DESIGNS.items() if wanted(design)]
    marks = dict.fromkeys(quick, pytest.mark.thorough) | {"counts": ()}
    cases = [
        pytest.param(DESIGNS[name], id=name, marks=marks.get(name, pytest.mark.slow))
        for name in names
    ]
    return pytest.mark.parametrize("design", cases)


@dataclass(frozen=True)
class Problem:
    """The tables have `LATER` rows past those that are fitted."""

    model: object
    options: dict
    y: pd.DataFrame = field(repr=False)
    exog: pd.DataFrame | None = field(repr=False)
    exposure: pd.DataFrame | None = field(repr=False)
    omitted: pd.DataFrame = field(repr=False)  # covariates for a score test
    seed: int
    trials: pd.DataFrame | None = field(default=None, repr=False)

    def regressors(self, rows=slice(None)):
        return {
            name: table[rows]
            for name in ("exog", "exposure", "trials")
            if (table := getattr(self, name)) is not None
        }

    def fit(self, rows=ROWS, **options):
        with quietly():
            return mw.fit(
                self.model, self.y[:rows], **self.regressors(slice(rows)), **self.options | options
            )

    def changed(self, **parts):
        return replace(self, **parts)


def _drawn(values, means, chances, size):
    if values == "successes":
        return stats.binom.ppf(chances, size, means / size / 12)
    if values == "counts":
        return stats.nbinom.ppf(chances, 12, 12 / (12 + means))
    if values == "positive":
        return means * special.gammaincinv(6, chances) / 6
    cuts = np.array([0.5] if values == "binary" else [0.33, 0.67]) + 0.3 * (1 - means[:, None] / 5)
    return (chances[:, None] > cuts).sum(1)


def problem_of(design, options, seed):
    """Correlated series with feedback, from NumPy alone.

    No property needs the model to be the true one.
    """
    rng = np.random.default_rng(seed)
    index = pd.date_range(
        "2000-01", periods=ROWS + LATER, freq="h" if "hours" in design.parts else "MS"
    )
    x = rng.random((len(index), 4))
    sizes = rng.uniform(1, 2, (len(index), 3)) if "exposure" in design.parts else None
    if "trials" in design.parts:
        sizes = rng.integers(5, 30, (len(index), 3))
    chances = special.ndtr(
        0.8 * rng.standard_normal((len(index), 3)) + 0.6 * rng.standard_normal((len(index), 1))
    )
    y = np.zeros((len(index), 3))
    mean = np.full(3, 5.0)
    unit = {"binary": 10, "categories": 5, "successes": 8}.get(design.values, 1)
    for t in range(len(index)):
        size = 1 if sizes is None else sizes[t]
        y[t] = _drawn(design.values, mean * size, chances[t], size)
        past = unit * y[t] / size
        mean = (
            0.7
            + 0.4 * x[min(t + 1, ROWS), 0]
            + 0.25 * mean
            + 0.42 * past
            + 0.15 * np.roll(past, -1)
        )
    if "gaps" in design.parts:
        holes = rng.random(y.shape) < 0.05
        # A forecast from a gap is exact only for a linear mean.
        holes[ROWS - 5 : ROWS], holes[50, 0] = False, True
        holes[ROWS] = [False, True, False]
        y[holes], options = np.nan, options | {"missing": "skip"}
    covariates = pd.DataFrame(x, index, ["rain", "price", "wind", "noise"])
    exog = covariates[["rain", "price"]] if "exog" in design.parts else None
    exposure = None if sizes is None else pd.DataFrame(sizes, index, SERIES)
    return Problem(
        design.model,
        options,
        pd.DataFrame(y, index, SERIES),
        exog,
        None if "trials" in design.parts else exposure,
        covariates[["wind", "noise"]],
        seed,
        exposure if "trials" in design.parts else None,
    )


def problems(design):
    """A list with a problem for each estimator, so that every example tries them all."""
    return st.integers(0, 2**32).map(
        lambda seed: [problem_of(design, one, seed) for one in design.estimators]
    )


def powers_of_ten(most):
    return st.integers(-10 * most, 10 * most).filter(bool).map(lambda tenths: 10 ** (tenths / 10))
