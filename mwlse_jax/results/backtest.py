"""The result of a rolling-origin backtest."""

from dataclasses import dataclass

import pandas as pd

from mwlse_jax.reporting.report import Summarized, Summary
from mwlse_jax.results.batch import BatchFit
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Summarized, OpensVersion1):
    """`forecasts` has a row for each origin (the last row fitted), step and series. `fits` has a row an origin."""

    forecasts: pd.DataFrame
    fits: BatchFit
    level: float

    @property
    def failed(self) -> int:
        """Origins whose fit did not converge; they have no forecasts and no part in the scores."""
        return int((~self.fits.converged).sum())

    def scores(self, by: str | list[str] = "step") -> pd.DataFrame:
        """MAE, RMSE, CRPS and interval coverage, grouped by any of "origin", "step" and "series"."""
        table = self.forecasts.dropna(subset=["actual", "mean"])
        errors = table["actual"] - table["mean"]
        covered = table["actual"].between(table["lower"], table["upper"])
        cells = pd.DataFrame({"MAE": errors.abs(), "RMSE": errors**2, "CRPS": table["CRPS"], "coverage": covered})
        groups = cells.groupby(level=by, sort=False)
        return groups.mean().assign(RMSE=lambda means: means["RMSE"] ** 0.5, forecasts=groups.size())

    def summary(self) -> Summary:
        facts = {"Origins": str(len(self.fits)), "Failed": str(self.failed), "Interval level": f"{self.level:g}"}
        tables = {"By step": self.scores("step"), "By series": self.scores("series")}
        return Summary("Rolling-origin backtest", facts, tables, self.fits.summary().notes)
