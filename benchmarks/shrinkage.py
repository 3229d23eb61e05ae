"""Shrinkage: its cost from 50 to 500 series, and its forecasts beside those of the shared and the
separate model.

`growth` runs each case in its own process. `forecasts FOLDER` needs the Chicago and Weser-Ems files
of docs/validation.md in that folder.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import machine, seconds

import mwlse_jax as mw

# An intercept, A, B and six pairs of harmonics: 15 coefficients for each series.
WIDE = mw.INGARCH(link="log", B="diagonal", seasons={52: 6})
ROWS, PANELS = 300, 5


def panel(d: int, seed: int) -> np.ndarray:
    """Overdispersed counts at levels from about 1 to 100, with common shocks, and dynamics and
    seasons that differ.
    """
    rng = np.random.default_rng(seed)
    level, own = rng.normal(2.3, 1, d), rng.normal(0.35, 0.08, d)
    size, phase = rng.normal(0.3, 0.08, d), rng.normal(0, 0.3, d)
    y, predictor = np.tile(np.exp(level).round(), (ROWS, 1)), level
    for t in range(1, ROWS):
        season = size * np.sin(2 * np.pi * t / 52 + phase)
        predictor = (
            level
            + 0.2 * (predictor - level)
            + own * (np.log1p(y[t - 1]) - np.log1p(np.exp(level)))
            + season
        )
        y[t] = rng.poisson(np.exp(predictor) * rng.gamma(15, 1 / 15, d) * rng.gamma(40, 1 / 40))
    return y


def measure(d: int, estimator: str) -> tuple[float, float, float]:
    """Seconds warm, as a mean over panels, whose iterations differ; further seconds at first; and
    the peak in GB.
    """
    warnings.simplefilter("ignore", mw.MWLSEWarning)

    def fit(y: np.ndarray) -> None:
        assert mw.fit(WIDE, y, estimator=estimator, shrinkage="auto").converged

    first, *warm = (seconds(partial(fit, panel(d, seed))) for seed in (0, *range(PANELS)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return np.mean(warm), first - warm[0], peak / 1e9


def growth() -> None:
    for estimator in ("qmle", "adaptive"):
        rows = []
        for d in (50, 500):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                rows.append(process.submit(measure, d, estimator).result())
        table = pd.DataFrame(
            [*rows, np.divide(*rows[::-1])], ["50", "500", "ratio"], ["warm", "compiling", "GB"]
        )
        print(f"\n{estimator}\n{table.round(2)}", flush=True)


def scores(
    title: str, model: object, y: pd.DataFrame, estimators: list[str], **how: object
) -> None:
    rows = {}
    for estimator in estimators:
        for name, shrinkage in {"shared": 0, "auto": "auto", "separate": np.inf}.items():
            start = time.perf_counter()
            tested = mw.backtest(model, y, estimator=estimator, shrinkage=shrinkage, **how)
            means = tested.forecasts[["CRPS"]].mean()
            squares = (tested.forecasts["actual"] - tested.forecasts["mean"]) ** 2
            rows[estimator, name] = [
                *means,
                squares.mean() ** 0.5,
                tested.failed,
                time.perf_counter() - start,
            ]
    print(
        f"\n{title}\n{pd.DataFrame(rows, ['CRPS', 'RMSE', 'failed', 'seconds']).T.round(4)}",
        flush=True,
    )


def forecasts(folder: Path) -> None:
    """One step ahead, with a refit at each origin."""
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    parts = {name: {"intercept": "separate"} for name in ("own", "neighbours")}
    y = pd.read_csv(folder / "weser_measles.csv", index_col=0)
    edges = pd.read_csv(folder / "weser_edges.csv", dtype=str)
    # The separate model cannot be fitted to a district that has had no case by the first origin.
    seen = y.columns[y[1:52].any()]
    network = mw.Network(edges[edges.isin(seen).all(axis=1)])
    model = mw.EndemicEpidemic(
        endemic={"seasons": 52, "effects": "separate"},
        network=network,
        weights="by sender",
        **parts,
    )
    scores(
        f"Weser-Ems measles, {len(seen)} districts, the second year",
        model,
        y[seen],
        ["qmle", "adaptive"],
        initial=52,
    )
    y = pd.read_csv(folder / "chicago_burglaries.csv")
    network = mw.Network(pd.read_csv(folder / "chicago_edges.csv"))
    model = mw.EndemicEpidemic(
        endemic={"seasons": 12, "effects": "separate"},
        network=network,
        weights="by receiver",
        **parts,
    )
    scores("Chicago burglaries, 552 blocks, the last year", model, y, ["qmle"], initial=60)


if __name__ == "__main__":
    print(machine())
    forecasts(Path(sys.argv[2])) if sys.argv[1:2] == ["forecasts"] else growth()
