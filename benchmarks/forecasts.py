"""The accuracy of `auto_fit`'s forecasts from rolling origins.

python benchmarks/forecasts.py JOB [FOLDER]

ranges     the bundled daily ranges, beside a HAR regression on the logs
panels     ten panels of counts, beside hhh4 and ARIMA
everyday   18 panels, hourly to quarterly, beside the seasonal naive, ETS and Chronos-2
flusight   three seasons of the CDC's competition
hubs       two more competitions
short      short windows and the Weser-Ems measles, beside a NumPy forecaster

All but `ranges` need FOLDER, with the panels, the peers' scores and the scripts that score them. It
is not part of the repository; m3.py is the benchmark that anyone can run.
"""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import mwlse_jax as mw

STEPS, PATHS, ORIGINS = 4, 1000, 20
HAR_SPANS = (1, 5, 22)  # a day, a week and a month of trading
WINDOWS = {"berlin_rotavirus": 130, "nrw_infections": 130, "enteric": 130, "europe_deaths": 130}
WINDOWS |= {"seatbelts": 36, "meningococcal": 36}
SUMMED_BY_MONTH = ("berlin_rotavirus", "nrw_infections", "police_shootings")

Forecaster = Callable[[pd.DataFrame], np.ndarray]
Origins = list[tuple[pd.DataFrame, np.ndarray]]


def ours(y: pd.DataFrame) -> np.ndarray:
    return mw.auto_fit(y).forecast(STEPS, paths=PATHS).paths


def har(y: pd.DataFrame) -> np.ndarray:
    """Corsi's (2009) regression for each series, on the logs.

    The paths draw whole rows of its residuals.
    """
    logs, longest, rng = np.log(y.to_numpy()), max(HAR_SPANS), np.random.default_rng(0)

    def design(windows: np.ndarray) -> np.ndarray:
        return np.stack(
            [np.ones(windows.shape[:-1]), *(windows[..., -span:].mean(-1) for span in HAR_SPANS)],
            -1,
        )

    windows = np.lib.stride_tricks.sliding_window_view(logs, longest, axis=0)
    x, later = design(windows[:-1]), logs[longest:]
    slopes = np.array(
        [np.linalg.lstsq(x[:, i], later[:, i], rcond=None)[0] for i in range(y.shape[1])]
    )
    residuals, past = later - (x * slopes).sum(-1), np.repeat(windows[-1:], PATHS, 0)
    for _ in range(STEPS):
        row = (design(past) * slopes).sum(-1) + rng.choice(residuals, PATHS)
        past = np.concatenate([past, row[..., None]], -1)
    return np.exp(past[..., -STEPS:]).swapaxes(1, 2)


def crps(paths: np.ndarray, actual: np.ndarray) -> np.ndarray:
    n = len(paths)
    spread = np.tensordot(2 * np.arange(n) - n + 1, np.sort(paths, 0), 1) / (n * (n - 1))
    return np.abs(paths - actual).mean(0) - spread


def compared(origins: Origins, rival: Forecaster) -> dict[str, float]:
    """The CRPS ratio is a geometric mean over the series that have any case."""
    actual = np.concatenate([later for _, later in origins])
    mine, theirs = (
        np.concatenate([forecast(y) for y, _ in origins], 1) for forecast in (ours, rival)
    )
    ratios = (crps(mine, actual).mean(0) / crps(theirs, actual).mean(0))[actual.any(0)]
    low, high = np.quantile(mine, [0.05, 0.95], axis=0)
    return {
        "relative CRPS": np.exp(np.log(ratios).mean()),
        "90% coverage": ((low <= actual) & (actual <= high)).mean(),
    }


def windows_of(y: pd.DataFrame, rows: int, count: int = ORIGINS) -> Origins:
    ends = np.linspace(rows, len(y) - STEPS, count).astype(int)
    return [(y.iloc[end - rows : end], y.iloc[end : end + STEPS].to_numpy()) for end in ends]


def short_cases(folder: Path) -> Iterator[tuple[str, Origins]]:
    def panel(name: str) -> pd.DataFrame:
        return pd.read_csv(folder / "panels" / f"{name}.csv", index_col=0, parse_dates=True)

    for name, rows in WINDOWS.items():
        yield f"{name}, {rows} rows", windows_of(panel(name), rows)
    for name in SUMMED_BY_MONTH:
        yield f"{name}, 36 months", windows_of(panel(name).resample("MS").sum().iloc[1:-1], 36)
    measles = pd.read_csv(
        folder.parent / "data" / "weser_measles.csv", index_col=0, parse_dates=True
    )
    yield (
        "measles",
        [
            (measles.iloc[:end], measles.iloc[end : end + STEPS].to_numpy())
            for end in range(60, 100, 2)
        ],
    )


def table_of(job: str, folder: Path) -> pd.DataFrame:
    if job == "ranges":
        y = mw.datasets.index_ranges()
        return pd.DataFrame(
            {f"{rows} rows": compared(windows_of(y, rows, 150), har) for rows in (250, 1000, 4000)}
        ).T
    sys.path.insert(0, str(folder))
    if job == "panels":
        return importlib.import_module("score").score(folder / "panels", mw.auto_fit)
    if job == "flusight":
        score = importlib.import_module("flusight").score
        return pd.concat([score(one, ours) for one in sorted(folder.glob("flusight*/"))])
    if job == "hubs":
        score = importlib.import_module("hubs").score
        return pd.DataFrame({one.name: score(one, ours) for one in sorted(folder.glob("hubs/*/"))})
    if job == "everyday":
        everyday = importlib.import_module("everyday")
        return everyday.score(folder / "everyday", everyday.auto_fit)
    rival = importlib.import_module("pooled").forecast
    table = pd.DataFrame(
        {name: compared(one, lambda y: rival(y, STEPS)) for name, one in short_cases(folder)}
    ).T
    table.loc["overall"] = np.exp(np.log(table).mean())
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(table_of(sys.argv[1], Path(sys.argv[-1]).resolve()).round(3).to_string())
