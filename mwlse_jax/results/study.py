"""The result of a Monte Carlo study."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mwlse_jax.base.errors import InputError, require_choice, require_level
from mwlse_jax.reporting.batch_notes import adjustments, study_failures, study_legend, unidentified_in_study
from mwlse_jax.reporting.report import Summarized, Summary
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1


@stored
class Efficiency(float):
    """A ratio of mean squared errors, with its Monte Carlo standard error `se`."""

    se: float

    def to_stored(self) -> dict[str, float]:
        return {"ratio": float(self), "se": self.se}

    @classmethod
    def from_stored(cls, state: Mapping[str, float]) -> "Efficiency":
        efficiency = cls(state["ratio"])
        efficiency.se = state["se"]
        return efficiency


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Study(Summarized, OpensVersion1):
    """What `monte_carlo` returns.

    `params`, `bse` and `status` map each estimator to arrays with one row a replication.
    """

    truth: pd.Series
    params: dict[str, np.ndarray]
    bse: dict[str, np.ndarray]
    status: dict[str, np.ndarray]
    description: dict[str, str]
    flags: dict[str, tuple[np.ndarray, np.ndarray]] | None = None  # where weights were adjusted; where the floor acted
    fixed: dict[str, np.ndarray] | None = None  # (m,): the parameters that an estimator did not estimate
    fallbacks: tuple[str, ...] = ()

    @property
    def estimators(self) -> list[str]:
        return list(self.params)

    @property
    def replications(self) -> int:
        return len(next(iter(self.status.values())))

    @property
    def converged(self) -> dict[str, np.ndarray]:
        return {name: status == 0 for name, status in self.status.items()}

    @property
    def failures(self) -> pd.Series:
        """How many replications each estimator failed in. They are left out of its figures."""
        return pd.Series({name: int((~kept).sum()) for name, kept in self.converged.items()}, name="failed")

    @property
    def adjusted(self) -> pd.Series:
        """In how many replications each estimator had to move a mean or the correlation into range for its weights."""
        return pd.Series({name: int(flags[0].sum()) for name, flags in (self.flags or {}).items()}, name="adjusted")

    @property
    def concerns(self) -> list[str]:
        """What is doubtful about the replications that converged."""
        notes = list(self.fallbacks)
        for name, kept in self.converged.items():
            notes += unidentified_in_study(name, np.isnan(self.bse[name][kept]) & self._free(name))
            notes += adjustments(len(kept), *self.flags[name], f"replications of {name}") if self.flags else ()
        return notes

    def _free(self, name: str) -> np.ndarray:
        return np.ones(len(self.truth), bool) if self.fixed is None else ~self.fixed[name]

    def _errors(self, name: str, kept: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self.params[name][kept] - self.truth.to_numpy(), columns=self.truth.index)

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Bias, RMSE and interval coverage by estimator and parameter. A NaN standard error counts as not covering."""
        require_level("level", level)
        parts = {}
        for name, kept in self.converged.items():
            errors = self._errors(name, kept)
            covered = errors.abs() <= ndtri((1 + level) / 2) * self.bse[name][kept]
            figures = {
                "bias": errors.mean(),
                "RMSE": (errors**2).mean() ** 0.5,
                "coverage": covered.mean().where(self._free(name)),
            }
            parts[name] = pd.DataFrame({"truth": self.truth, **figures})
        return pd.concat(parts, names=["estimator", "parameter"])

    def relative_efficiency(self, baseline: str = "qmle", other: str = "mwlse", *, by_parameter: bool = False) -> Any:
        """MSE(baseline) / MSE(other) over the replications where both converged; above 1, `other` is better.

        Returns a float with the attribute `se`, or with `by_parameter` a table of both.
        """
        for name in (baseline, other):
            require_choice("estimator", name, self.estimators)
        kept = self.converged[baseline] & self.converged[other]
        if kept.sum() < 2:
            raise InputError(
                f"{baseline} and {other} both converged in only {kept.sum()} replications, too few to compare them."
            )
        top, bottom = (self._errors(name, kept).to_numpy() ** 2 for name in (baseline, other))
        if not by_parameter:
            top, bottom = top.sum(1), bottom.sum(1)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = top.mean(0) / bottom.mean(0)
            # The delta method for a ratio of paired means.
            se = (top - ratio * bottom).std(0, ddof=1) / bottom.mean(0) / np.sqrt(len(top))
        if by_parameter:
            return pd.DataFrame({"efficiency": ratio, "se": se}, index=self.truth.index)
        return Efficiency.from_stored({"ratio": ratio, "se": float(se)})

    def overview(self) -> pd.DataFrame:
        """A row an estimator: total MSE, mean coverage, failures, and efficiency relative to the first estimator."""
        table, first, rows = self.table(), self.estimators[0], {}
        for name, failed in zip(self.estimators, self.failures, strict=True):
            comparable = (self.converged[first] & self.converged[name]).sum() > 1
            efficiency = self.relative_efficiency(first, name) if comparable else None
            rows[name] = {
                "MSE": (table.loc[name, "RMSE"] ** 2).sum(skipna=False),
                "coverage": table.loc[name, "coverage"].mean(),
                "efficiency": np.nan if efficiency is None else float(efficiency),
                "se": np.nan if efficiency is None else efficiency.se,
                "failed": failed,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")

    def summary(self) -> Summary:
        first, table, overview = self.estimators[0], self.table(), self.overview()
        compared = overview.index[overview["efficiency"].notna()]
        if len(self.estimators) > 1 and len(compared):
            table = table.join(
                pd.concat(
                    {name: self.relative_efficiency(first, name, by_parameter=True) for name in compared},
                    names=table.index.names,
                )
            )
        notes = [study_legend(first), *study_failures(self.status), *self.concerns]
        tables = {"Overall": overview, "By parameter": table}
        facts = self.description | {"Replications": str(self.replications)}
        return Summary("Monte Carlo study", facts, tables, notes)

    def __repr__(self) -> str:
        return f"<Study of {', '.join(self.params)}: {self.replications} replications, {self.failures.sum()} failed>"
