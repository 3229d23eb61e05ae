"""Time and peak memory at 1x and 10x.

Each case runs in its own process; the time leaves compilation out.

With a folder that holds chicago_burglaries.csv and chicago_edges.csv as its argument, it adds that
network.
"""

import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measuring import machine, seconds

import mwlse_jax as mw
from mwlse_jax.cli.study_design import default_coefs

FULL, DIAGONAL, COPULA = mw.INGARCH(A="full"), mw.INGARCH(B="diagonal"), mw.GaussianCopula(0.6)


def one_fit(model: Any, y: Any) -> float:
    assert mw.fit(model, y, estimator="mwlse").converged
    return seconds(partial(mw.fit, model, y, estimator="mwlse"))


def rows(nobs: int) -> float:
    return one_fit(FULL, mw.simulate(FULL, default_coefs(2, FULL), nobs, copula=COPULA, seed=0))


def series(d: int) -> float:
    return one_fit(
        DIAGONAL, mw.simulate(DIAGONAL, default_coefs(d, DIAGONAL), 400, copula=COPULA, seed=0)
    )


def replications(count: int) -> float:
    study = partial(
        mw.monte_carlo,
        FULL,
        default_coefs(2, FULL),
        100,
        copula=COPULA,
        estimators=["mwlse"],
        progress=False,
    )
    study(replications=2)
    return seconds(lambda: print(f"  failed fits: {study(replications=count).failures.to_dict()}"))


def count_mean(mean: int) -> float:
    draw = partial(
        mw.simulate,
        DIAGONAL,
        mw.Coefs([mean / 2] * 2, 0.2 * np.eye(2), 0.3 * np.eye(2)),
        200,
        copula=COPULA,
    )
    draw()
    return seconds(draw, 3)


def endemic_epidemic(d: int) -> float:
    """Eight years of weeks, with intercepts by series in all three parts and a power law."""
    ring = np.roll(np.eye(d), 1, 1)
    parts = {name: {"intercept": "separate", "seasons": 52} for name in ("own", "neighbours")}
    model = mw.EndemicEpidemic(
        seasons={52: 2}, network=mw.Network(ring + ring.T), weights="power law", **parts
    )
    theta = np.r_[
        np.zeros(d), 0.8, 0.4, 0, 0, np.full(d, -0.9), 0.2, 0.1, np.full(d, -1.6), 0.2, 0, 2
    ]
    return one_fit(model, mw.simulate(model, theta, 416, seed=0))


def hourly_pool(nobs: int, d: int = 20) -> float:
    hours, rng = pd.date_range("2024", periods=nobs, freq="h"), np.random.default_rng(0)
    rate = np.exp(2 + np.sin(hours.hour * np.pi / 12) - 0.5 * (hours.weekday > 4)).to_numpy()
    y = pd.DataFrame(rng.poisson(rate[:, None] * rng.gamma(4, 0.25, d)), hours)
    mw.auto_fit(y).forecast(48, paths=1000)
    return seconds(lambda: mw.auto_fit(y).forecast(48, paths=1000))


def wide_pool(d: int) -> float:
    return hourly_pool(876, d)


def chicago(folder: Path) -> float:
    model = mw.INGARCH(
        mean_lags=0, B=mw.Network(pd.read_csv(folder / "chicago_edges.csv")), intercept="common"
    )
    return one_fit(model, pd.read_csv(folder / "chicago_burglaries.csv"))


def measure(case: Callable[[Any], float], size: Any) -> str:
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    time = case(size)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return f"{case.__name__} {size}: {time:.2f} s, {peak / 1e9:.2f} GB"


if __name__ == "__main__":
    print(machine())
    tenfold = {
        rows: 100_000,
        series: 14,
        replications: 10_000,
        count_mean: 1000,
        endemic_epidemic: 14,
        hourly_pool: 876,
        wide_pool: 20,
    }
    cases = [(case, size * factor) for case, size in tenfold.items() for factor in (1, 10)]
    for case, size in cases + [(chicago, Path(folder)) for folder in sys.argv[1:]]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(measure, case, size).result(), flush=True)
