"""The result of a Monte Carlo study."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, require_choice, require_level
from mwlse_jax.inference.study_measures import (
    covered,
    mean_with_error,
    performance,
    share_with_error,
)
from mwlse_jax.reporting.batch_notes import (
    adjustments,
    study_failures,
    study_legend,
    unidentified_in_study,
)
from mwlse_jax.reporting.summary import Summarized, Summary
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1

_SUMMARIZED = ["truth", "bias", "bias se", "RMSE", "RMSE se", "coverage", "coverage se"]


@stored
class Efficiency(float):
    """A ratio of mean squared errors, which is a float.

    Attributes:
        se: its Monte Carlo standard error.
    """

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
    """What `monte_carlo` returns: all the estimates, and tables of their performance.

    Attributes:
        truth: the true θ, by name.
        params: for each estimator, its (replications, m) estimates.
        bse: likewise, their standard errors.
        status: for each estimator, the `Status` value of every replication.
        statistics: for each estimator, a table of the study's `statistics` (of a test, its
            p-value); None without any.
    """

    truth: pd.Series
    params: dict[str, np.ndarray]
    bse: dict[str, np.ndarray]
    status: dict[str, np.ndarray]
    description: dict[str, str]
    # Where weights were adjusted; where the floor acted.
    flags: dict[str, tuple[np.ndarray, np.ndarray]] | None = None
    # (m,): the parameters that an estimator did not estimate.
    fixed: dict[str, np.ndarray] | None = None
    fallbacks: tuple[str, ...] = ()
    statistics: dict[str, pd.DataFrame] | None = None
    tests: tuple[str, ...] = ()  # the statistics that are p-values

    @property
    def estimators(self) -> list[str]:
        """The estimators' names. The first is the baseline of the efficiencies."""
        return list(self.params)

    @property
    def replications(self) -> int:
        """How many samples were drawn."""
        return len(next(iter(self.status.values())))

    @property
    def converged(self) -> dict[str, np.ndarray]:
        """For each estimator, whether each replication's fit reached a minimum."""
        return {name: status == 0 for name, status in self.status.items()}

    @property
    def failures(self) -> pd.Series:
        """How many replications each estimator failed in. They are left out of its figures."""
        return pd.Series(
            {name: int((~kept).sum()) for name, kept in self.converged.items()}, name="failed"
        )

    @property
    def adjusted(self) -> pd.Series:
        """In how many replications an estimator's weights had to be moved into range."""
        return pd.Series(
            {name: int(flags[0].sum()) for name, flags in (self.flags or {}).items()},
            name="adjusted",
        )

    @property
    def concerns(self) -> list[str]:
        """What is doubtful about the replications that converged."""
        notes = list(self.fallbacks)
        for name, kept in self.converged.items():
            notes += unidentified_in_study(name, np.isnan(self.bse[name][kept]) & self._free(name))
            notes += (
                adjustments(len(kept), *self.flags[name], f"replications of {name}")
                if self.flags
                else ()
            )
        for name, values in (self.statistics or {}).items():
            missing = values[self.converged[name]].isna().sum()
            notes += [
                f"{own} could not be computed in {count} replications of {name}."
                for own, count in missing.items()
                if count
            ]
        return notes

    def _free(self, name: str) -> np.ndarray:
        return np.ones(len(self.truth), bool) if self.fixed is None else ~self.fixed[name]

    def _errors(self, name: str, kept: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            self.params[name][kept] - self.truth.to_numpy(), columns=self.truth.index
        )

    def _frames(self, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The estimates and standard errors of the replications that converged."""
        kept = self.converged[name]
        return pd.DataFrame(self.params[name][kept], columns=self.truth.index), pd.DataFrame(
            self.bse[name][kept], columns=self.truth.index
        )

    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each estimator and parameter.

        Each figure is followed by its Monte Carlo standard error, "… se".

        The figures are the bias, the RMSE, the intervals' coverage, the mean estimate, the
        estimates' standard deviation ("empirical SE"), the root mean square of their standard
        errors ("model SE"), the intervals' mean length, and how often the test of a zero rejects. A
        NaN standard error counts as not covering.

        Args:
            level: of the intervals; the tests have one minus that.

        Returns:
            A table indexed by estimator and parameter.
        """
        require_level("level", level)
        parts = {
            name: performance(*self._frames(name), self.truth, self._free(name), level)
            for name in self.params
        }
        return pd.concat(parts, names=["estimator", "parameter"])

    def statistics_table(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """For each estimator and statistic, a test's rejection rate or a number's mean.

        "missing" counts the converged replications in which the statistic could not be computed.

        Args:
            alpha: a test rejects if its p-value is at most this.

        Returns:
            A table indexed by estimator and statistic, with Monte Carlo standard errors.
        """
        require_level("alpha", alpha)
        if self.statistics is None:
            raise InputError(
                "This study has no statistics. Pass them to monte_carlo, as statistics={name: "
                "function}."
            )
        parts = {}
        for name, values in self.statistics.items():
            pvalues = values[list(self.tests)]
            figures = share_with_error(
                "rejection", (pvalues <= alpha).astype(float).where(pvalues.notna())
            )
            figures |= mean_with_error("mean", values.drop(columns=list(self.tests)))
            parts[name] = (
                pd.DataFrame(figures, values.columns)
                .dropna(axis=1, how="all")
                .assign(missing=values[self.converged[name]].isna().sum())
            )
        return pd.concat(parts, names=["estimator", "statistic"])

    def relative_efficiency(
        self, baseline: str = "qmle", other: str = "mwlse", *, by_parameter: bool = False
    ) -> Any:
        """MSE(baseline) / MSE(other), over the replications in which both converged.

        Above 1, `other` is better.

        Args:
            baseline: an estimator's name.
            other: another's.
            by_parameter: whether to compare each parameter, as opposed to the sum of their squared
                errors.

        Returns:
            An `Efficiency`: a float with its Monte Carlo standard error `se`. By parameter, a table
            of both.
        """
        for name in (baseline, other):
            require_choice("estimator", name, self.estimators)
        kept = self.converged[baseline] & self.converged[other]
        if kept.sum() < 2:
            raise InputError(
                f"{baseline} and {other} both converged in only {kept.sum()} replications, too few "
                "to compare them."
            )
        top, bottom = (self._errors(name, kept).to_numpy() ** 2 for name in (baseline, other))
        if not by_parameter:
            top, bottom = np.nansum(top, axis=1), np.nansum(bottom, axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = top.mean(0) / bottom.mean(0)
            # The delta method for a ratio of paired means.
            se = (top - ratio * bottom).std(0, ddof=1) / bottom.mean(0) / np.sqrt(len(top))
        if by_parameter:
            return pd.DataFrame({"efficiency": ratio, "se": se}, index=self.truth.index)
        return Efficiency.from_stored({"ratio": ratio, "se": float(se)})

    def overview(self) -> pd.DataFrame:
        """Each estimator's total MSE, mean coverage, efficiency over the first, and failures.

        "se" is the efficiency's Monte Carlo standard error, and the last two columns are those of
        the MSE and the coverage.
        """
        first, rows = self.estimators[0], {}
        for name, failed in zip(self.estimators, self.failures, strict=True):
            comparable = (
                self.converged[first] & self.converged[name]
            ).sum() > 1 and self.truth.notna().any()
            efficiency = self.relative_efficiency(first, name) if comparable else None
            squares = (self._errors(name, self.converged[name]) ** 2).sum(axis=1, min_count=1)
            coverage = covered(*self._frames(name), self.truth, self._free(name), 0.95).mean(axis=1)
            rows[name] = {
                "MSE": squares.mean(),
                "coverage": coverage.mean(),
                "efficiency": np.nan if efficiency is None else float(efficiency),
                "se": np.nan if efficiency is None else efficiency.se,
                "failed": failed,
                "MSE se": squares.sem(),
                "coverage se": coverage.sem(),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")

    def summary(self) -> Summary:
        """A `Summary` of the design, the overview, figures by parameter, and what failed."""
        first, table, overview = self.estimators[0], self.table()[_SUMMARIZED], self.overview()
        compared = overview.index[overview["efficiency"].notna()]
        if len(self.estimators) > 1 and len(compared):
            table = table.join(
                pd.concat(
                    {
                        name: self.relative_efficiency(first, name, by_parameter=True)
                        for name in compared
                    },
                    names=table.index.names,
                )
            )
        notes = [study_legend(first), *study_failures(self.status), *self.concerns]
        tables = {"Overall": overview, "By parameter": table}
        tables |= {} if self.statistics is None else {"Statistics": self.statistics_table()}
        facts = self.description | {"Replications": str(self.replications)}
        return Summary("Monte Carlo study", facts, tables, notes)

    def __repr__(self) -> str:
        return (
            f"<Study of {', '.join(self.params)}: {self.replications} replications, "
            f"{self.failures.sum()} failed>"
        )
