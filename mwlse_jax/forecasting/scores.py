"""A backtest's scores, and the test that compares two sets of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, special

from mwlse_jax.core.arrays import quantiles_of
from mwlse_jax.core.errors import InputError, require_choice
from mwlse_jax.core.summary import Summarized, Summary, TestResult
from mwlse_jax.fitting.batches import BatchFit
from mwlse_jax.fitting.dataset import Dataset, long_table
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1

# The 23 levels that the forecast hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99)
_MOST_PAIRED = 1000  # paths; all pairs of more cost much and add little


def crps(paths: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """E|X − y| − E|X − X'|/2 from samples along the first axis, without finite-sample bias."""
    count = len(paths)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(paths - actual).mean(0) - np.tensordot(weights, np.sort(paths, axis=0), 1)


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


_COLUMNS = ("mean", "lower", "upper", "CRPS", "log", "DSS", "WIS", "energy")


class OriginForecast(NamedTuple):
    """One origin's forecast, over the n components."""

    means: np.ndarray  # (steps, n)
    values: np.ndarray  # (paths, steps, n)
    log_score: np.ndarray | None  # (steps, d), if the forecast has a density
    series: np.ndarray | None = None  # (d,): those that it is for, if not all


def _scored(attempt: OriginForecast, future: Dataset, level: float) -> list[np.ndarray]:
    """The `_COLUMNS` and then the quantiles, each (steps, columns)."""
    actual = future.with_last_category(future.y)
    means, paths = (
        future.with_last_category(future.where_exposed(part))
        for part in (attempt.means, attempt.values)
    )
    quantiles = quantiles_of(paths, HUB_LEVELS)
    logs = np.full_like(actual, np.nan)
    if attempt.log_score is not None:
        logs = np.repeat(attempt.log_score, actual.shape[1] // len(future.columns), axis=1)
    energies = np.array([[energy(paths[:, step], row)] for step, row in enumerate(actual)])
    return [
        means,
        *intervals(paths, level)[:2],
        crps(paths, actual),
        logs,
        dawid_sebastiani(paths, actual),
        weighted_interval(quantiles, actual),
        np.broadcast_to(energies, actual.shape),
        *quantiles,
    ]


def scored_forecasts(
    data: Dataset,
    ends: Sequence[int],
    attempts: Iterable[OriginForecast | None],
    steps: int,
    level: float,
) -> tuple[pd.DataFrame, pd.DataFrame, int]:
    """The tables of scores and of quantiles, and at how many origins the paths exploded.

    The attempt for each of the `ends` forecasts from that row on. It is None if its fit failed.
    """
    blocks, rows, exploded = [], [], 0
    for end, attempt in zip(ends, attempts, strict=True):
        future = data.rows(slice(end, end + steps))
        actual = future.with_last_category(future.y)
        scored = np.full((len(_COLUMNS) + len(HUB_LEVELS), *actual.shape), np.nan)
        if attempt is not None and np.isfinite(attempt.values).all():
            if attempt.series is None:
                scored[:] = _scored(attempt, future, level)
            else:
                scored[..., attempt.series] = _scored(attempt, future.only(attempt.series), level)
        else:
            exploded += attempt is not None
        blocks.append([actual, *scored])
        rows += [(data.index[end - 1], step + 1) for step in range(len(actual))]
    names = ["actual", *_COLUMNS, *map(str, HUB_LEVELS)]
    index = pd.MultiIndex.from_tuples(rows, names=["origin", "step"])
    table = long_table(
        dict(zip(names, np.concatenate(blocks, axis=1), strict=True)), index, data.table_columns
    )
    quantiles = table.iloc[:, 1 + len(_COLUMNS) :].set_axis(
        pd.Index(HUB_LEVELS, name="level"), axis=1
    )
    return table.iloc[:, : 1 + len(_COLUMNS)], quantiles, exploded


_FEWEST_ORIGINS = 5  # that do not overlap; with fewer, the variance is mostly noise
_COSINES, _FEWEST_COSINES = 0.4, 2  # times n^(2/3), the rule of Lazarus, Lewis, Stock and Watson
_PERSISTENT_SHARES, _PERSISTENCES = np.array([1, 0.7, 0.4, 0.2, 0.1]), 12  # the grid of spectra


def _spectrum(periodogram: np.ndarray) -> np.ndarray:
    """Of an AR(1) plus noise, from frequency 0: the best on a grid, by Whittle's likelihood."""
    count = len(periodogram) + 1
    rho = 1 - np.geomspace(1, 2 / count, _PERSISTENCES)[:, None, None]
    persistent = (1 - rho**2) / (1 + rho**2 - 2 * rho * np.cos(np.pi * np.arange(count) / count))
    spectra = (1 + _PERSISTENT_SHARES[:, None] * (persistent - 1)).reshape(-1, count)
    losses = np.log((periodogram / spectra[:, 1:]).sum(1)) + np.log(spectra[:, 1:]).mean(1)
    return spectra[losses.argmin()]


def diebold_mariano(differences: pd.Series, overlap: int) -> tuple[float, int, float]:
    """The t statistic, degrees of freedom and p-value of a backtest's score differences.

    The series of a row share their shocks, so the differences are first averaged within each
    origin. Those averages are autocorrelated, since origins up to `overlap` apart forecast the same
    rows, and since a model's faults last. Their long-run variance is the mean square of the ν
    slowest cosine transforms, which gives a t with ν degrees of freedom (Lazarus, Lewis, Stock and
    Watson 2018). Each is first prewhitened: scaled by the spectrum at 0 over that at its frequency.
    """
    means = differences.groupby(level="origin", sort=False).mean().dropna().to_numpy()
    if (count := len(means)) < _FEWEST_ORIGINS * (overlap + 1):
        raise InputError(
            f"The backtests share {count} scored origins, too few to test. Use more origins, or "
            "fewer steps."
        )
    if not np.isfinite(means).all():
        raise InputError("A score is infinite, so its mean has no test. Choose another score.")
    if np.ptp(means) == 0:
        raise InputError("The two backtests have the same scores, so there is nothing to test.")
    periodogram = fft.dct(means, norm="ortho")[1:] ** 2
    spectrum = _spectrum(periodogram)
    df = max(min(int(_COSINES * count ** (2 / 3)), count // (2 * overlap + 2)), _FEWEST_COSINES)
    variance = (periodogram * spectrum[0] / spectrum[1:])[:df].mean()
    statistic = means.mean() * np.sqrt(count / variance)
    return float(statistic), df, float(2 * special.stdtr(df, -abs(statistic)))


_SCORES = ("CRPS", "log", "DSS", "WIS", "energy")


def exploded_paths(count: int) -> list[str]:
    return [
        f"The forecast ran away, or a mean left its range, at {count} origins, "
        "which are left out of the scores."
    ] * bool(count)


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Summarized, OpensVersion1):
    """What `backtest` returns.

    Attributes:
        forecasts: for each origin (the last row fitted), step and series: the `actual` value, the
            `mean`, the interval and the scores. The energy score belongs to a whole row, and is
            repeated for its series.
        fits: a row an origin. Where the model was chosen anew, a parameter that it lacks is NaN.
            None for the baseline.
        level: of the intervals.
        quantiles: the same rows as `forecasts`, at the 23 levels of the forecast hubs.
        models: the leading member of `auto_fit`'s pool at each origin; otherwise None.
        exploded: at how many origins the simulated paths exploded. They have no part in the scores.
    """

    forecasts: pd.DataFrame
    fits: BatchFit | None
    level: float
    quantiles: pd.DataFrame | None = None
    models: pd.Series | None = None
    exploded: int = 0
    _overlap: int | None = None  # how many later origins forecast some of the same rows

    @property
    def failed(self) -> int:
        """Origins whose fit did not converge; they have no forecasts and no part in the scores."""
        return 0 if self.fits is None else int((~self.fits.converged).sum())

    def losses(self) -> pd.DataFrame:
        """Each forecast's absolute ("MAE") and squared ("RMSE") error, scores and coverage."""
        table = self.forecasts.dropna(subset=["actual", "mean"])
        errors = table["actual"] - table["mean"]
        covered = table["actual"].between(table["lower"], table["upper"])
        cells = pd.DataFrame(
            {"MAE": errors.abs(), "RMSE": errors**2, "CRPS": table["CRPS"], "coverage": covered}
        )
        cells = cells.assign(**{name: table[name] for name in _SCORES if name in table})
        if not (table[["actual", "mean"]] > 0).all(axis=None):
            return cells
        ratios = table["actual"] / table["mean"]
        return cells.assign(QLIKE=ratios - np.log(ratios) - 1)

    def scores(self, by: str | list[str] = "step") -> pd.DataFrame:
        """Mean scores, of which lower is better, and the intervals' coverage.

        They are the MAE, the RMSE, the CRPS, and the logarithmic, Dawid-Sebastiani (DSS), weighted
        interval (WIS) and energy scores. If all values and means are positive, there is also
        Patton's QLIKE, y/λ − log(y/λ) − 1.

        Args:
            by: any of "origin", "step" and "series". By series there is no energy score.

        Returns:
            A row for each group, with the number of forecasts in it.
        """
        cells = self.losses().drop(columns=["energy"] * ("series" in by), errors="ignore")
        groups = cells.groupby(level=by, sort=False)
        return groups.mean().assign(
            RMSE=lambda means: means["RMSE"] ** 0.5, forecasts=groups.size()
        )

    def compare(
        self, other: "Backtest", *, score: str = "CRPS", step: int | None = None
    ) -> TestResult:
        """Diebold and Mariano's test that two backtests of the same data are equally accurate.

        The unit is an origin's mean over its series and steps, because the series of a row are not
        independent. The variance allows for differences that persist from origin to origin.

        Args:
            other: a backtest such as that of "seasonal naive". The origins that both have count.
            score: "CRPS", "log", "DSS", "WIS", "energy", "QLIKE", "MAE" or "RMSE".
            step: compare this step alone.

        Returns:
            A two-sided t test. Its statistic is negative when this backtest is the better one.
        """
        mine, theirs = self.losses(), other.losses()
        both = [one for one in mine if one in theirs and mine[one].count() and theirs[one].count()]
        require_choice("score", score, [name for name in both if name != "coverage"])
        actual = (
            self.forecasts["actual"].dropna().align(other.forecasts["actual"].dropna(), "inner")
        )
        if not len(actual[0]) or not np.array_equal(*actual):
            raise InputError("The backtests must forecast the same data, and share origins.")
        differences = (mine[score] - theirs[score].reindex(mine.index)).dropna()
        steps = differences.index.get_level_values("step")
        overlap = int(steps.max()) - 1 if self._overlap is None else self._overlap
        statistic, df, pvalue = diebold_mariano(
            differences if step is None else differences[steps == step], overlap
        )
        return TestResult(
            f"both backtests have the same expected {score} score", statistic, df, pvalue, "t"
        )

    def summary(self) -> Summary:
        """The scores by step and by series, with notes on what failed."""
        origins = len(self.forecasts.index.unique("origin"))
        facts = {
            "Origins": str(origins),
            "Failed": str(self.failed),
            "Interval level": f"{self.level:g}",
        }
        tables = {"By step": self.scores("step"), "By series": self.scores("series")}
        notes = [] if self.fits is None else self.fits.summary().notes
        return Summary(
            "Rolling-origin backtest", facts, tables, notes + exploded_paths(self.exploded)
        )
