"""The result of a rolling-origin backtest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, require_choice
from mwlse_jax.forecasting.backtests import diebold_mariano
from mwlse_jax.inference.hypotheses import TestResult
from mwlse_jax.reporting.batch_notes import exploded_paths
from mwlse_jax.reporting.summary import Summarized, Summary
from mwlse_jax.results.batch import BatchFit
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1

_SCORES = ("CRPS", "log", "DSS", "WIS", "energy")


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
        require_choice(
            "score",
            score,
            [
                name
                for name in mine
                if name != "coverage"
                and name in theirs
                and theirs[name].notna().any()
                and mine[name].notna().any()
            ],
        )
        actual = (
            self.forecasts["actual"]
            .dropna()
            .align(other.forecasts["actual"].dropna(), join="inner")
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
