"""How often the default forecast's 90% intervals hold the future, under a right model.

python benchmarks/forecast_coverage.py [ROWS [SAMPLES [SEED]]]

Each sample is fitted and forecast once, and judged on 200 futures of the true model. The ends of
an interval of counts are whole numbers, so the counts here are large enough for that to add little.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import mwlse_jax as mw

STEPS, FUTURES, BURN_IN = 100, 200, 100
CORRELATION = 0.5  # of the series' shocks, on the normal scale


class Design(NamedTuple):
    """λ = c + a·λ + b·y with the same coefficients for every series, or that on the log scale."""

    model: mw.INGARCH | mw.ACD
    series: int
    a: float
    b: float
    level: float = 30
    log: bool = False


DESIGNS = {
    "counts, b = 0.3": Design(mw.INGARCH(mean_lags=0), 1, 0, 0.3),
    "counts, b = 0.8": Design(mw.INGARCH(mean_lags=0), 1, 0, 0.8),
    "2 counts, a = 0.4, b = 0.3": Design(mw.INGARCH(), 2, 0.4, 0.3),
    "4 counts, a = 0.3, b = 0.3": Design(mw.INGARCH(), 4, 0.3, 0.3),
    "2 counts, log link": Design(mw.INGARCH(link="log"), 2, 0.3, 0.4, log=True),
    "durations, b = 0.3": Design(mw.ACD(mean_lags=0), 1, 0, 0.3),
    "2 durations, a = 0.6, b = 0.2": Design(mw.ACD(), 2, 0.6, 0.2),
}


def run(design: Design, state: np.ndarray, rows: int, rng: np.random.Generator) -> np.ndarray:
    """(paths, rows, series) from the (paths, series) predictors, which are moved on in place."""

    rest = np.log(design.level) if design.log else design.level
    y = np.empty((len(state), rows, design.series))
    for row in range(rows):
        common, own = rng.normal(size=(len(state), 1)), rng.normal(size=state.shape)
        chances = special.ndtr(CORRELATION**0.5 * common + (1 - CORRELATION) ** 0.5 * own)
        mean = np.exp(state) if design.log else state
        if isinstance(design.model, mw.ACD):
            y[:, row] = mean * (-np.log(chances)) ** (1 / 1.5) / special.gamma(1 + 1 / 1.5)
        else:  # Poisson around a lognormal factor, so the variance is λ + 0.05λ²
            y[:, row] = rng.poisson(mean * np.exp(0.22 * special.ndtri(chances) - 0.22**2 / 2))
        fed = np.log1p(y[:, row]) if design.log else y[:, row]
        state[:] = rest + design.a * (state - rest) + design.b * (fed - rest)
    return y


def coverage(design: Design, rows: int, samples: int, seed: int = 0, **options: bool) -> pd.Series:
    rng = np.random.default_rng(seed)
    states = np.full((samples, design.series), np.log(design.level) if design.log else design.level)
    states = states.astype(float)
    shares = []
    for y, state in zip(run(design, states, BURN_IN + rows, rng)[:, BURN_IN:], states, strict=True):
        futures = run(design, np.tile(state, (FUTURES, 1)), STEPS, rng)
        try:
            fit = mw.fit(design.model, y)
            short, long = (fit.forecast(steps, paths=500, **options) for steps in (12, STEPS))
        except mw.InputError:
            continue
        pairs = {
            "step 1": (short, futures[:, :12], 0),
            "step 12": (short, futures[:, :12], 11),
            "12 steps": (short.total("both"), futures[:, :12].sum((1, 2), keepdims=True), 0),
            "100 steps": (long.total("both"), futures.sum((1, 2), keepdims=True), 0),
        }
        shares.append(
            {
                name: ((one.lower.to_numpy() <= y) & (y <= one.upper.to_numpy()))[:, step].mean()
                for name, (one, y, step) in pairs.items()
            }
        )
    return pd.concat(
        [100 * pd.DataFrame(shares).mean(), pd.Series({"refused": samples - len(shares)})]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows, samples, seed = [*map(int, sys.argv[1:]), *(50, 300, 0)[len(sys.argv) - 1 :]]
    table = pd.DataFrame(
        {name: coverage(one, rows, samples, seed) for name, one in DESIGNS.items()}
    )
    print(table.T.round(1).to_string())
