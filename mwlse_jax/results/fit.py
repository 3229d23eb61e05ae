"""The labelled result of one fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mwlse_jax.data.alignment import first_stage_weights
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.errors import require_level
from mwlse_jax.estimation.inputs import Controls, Inputs, Plan
from mwlse_jax.estimation.options import Options
from mwlse_jax.estimation.stages import Estimate
from mwlse_jax.models.base import Model, Recursion
from mwlse_jax.results import criteria, diagnostics, hypotheses, notes, plots, summary
from mwlse_jax.results.bootstrap import Bootstrap, parametric
from mwlse_jax.results.forecast import Filtered, Forecast
from mwlse_jax.results.predictive import Predictive, fitted_distribution
from mwlse_jax.results.report import Summary
from mwlse_jax.results.stored import Stored
from mwlse_jax.status import Status
from mwlse_jax.study.runs import fit_one


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Stored):
    """What `fit` returns. Vectors are in the order of θ; tables have y's index and columns."""

    model: Model
    _data: Dataset
    _options: Options
    _estimate: Estimate

    @cached_property
    def _recursion(self) -> Recursion:
        return self.model.bind(self._data.labels, self._options.nonnegative)

    @cached_property
    def _plan(self) -> Plan:
        return self._options.plan(self._recursion, self._data.labels, gaps=self._data.gaps)

    @property
    def _controls(self) -> Controls:
        return self._options.controls(self._recursion, self._data.labels)

    @property
    def _inputs(self) -> Inputs:
        return self._data.inputs(first_stage_weights(self._options.first_stage_weights, *self._data.y.shape))

    @cached_property
    def _predictive(self) -> Predictive:
        return fitted_distribution(self._recursion, self._data.y, self._estimate.fitted)

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self._recursion.names(self._data.labels), name="parameter")

    def _vector(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, index=self._names, name=name, copy=True)

    def _refit(self, options: Options, held: np.ndarray | None = None) -> "Fit":
        """The same data and model under other options, or with the `held` parameters at 0."""
        other = replace(self, _options=options)
        controls = other._controls if held is None else other._controls._replace(held=held)
        return replace(other, _estimate=fit_one(other._plan, other._inputs, controls))

    @property
    def estimator(self) -> str:
        return self._options.estimator

    @property
    def params(self) -> pd.Series:
        return self._vector(self._estimate.params, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is not identified."""
        return self._vector(self._estimate.bse, "std err")

    @property
    def tvalues(self) -> pd.Series:
        return (self.params / self.bse).rename("z")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution."""
        return self._vector(2 * ndtr(-np.abs(self.tvalues.to_numpy())), "p")

    @property
    def on_bound(self) -> pd.Series:
        return self._vector(self._estimate.on_bound, "on bound")

    @property
    def coefs(self) -> Any:
        """A `Coefs`; for a `CustomModel`, a dict."""
        return self._recursion.coefficients(self._estimate.params)

    @property
    def objective(self) -> float:
        return float(self._estimate.objective)

    @property
    def converged(self) -> bool:
        return bool(self._estimate.converged)

    @property
    def status(self) -> Status:
        return Status(int(self._estimate.status))

    @property
    def iterations(self) -> int:
        """Solver iterations in the last stage."""
        return int(self._estimate.iterations)

    @property
    def nobs(self) -> int:
        """The rows in the loss: all but the conditioning ones."""
        return len(self._data.index) - self._recursion.lags

    @cached_property
    def persistence(self) -> float:
        """The spectral radius of the recursion; NaN for a `CustomModel`."""
        return self._recursion.persistence(self._estimate.params)

    @cached_property
    def first_stage(self) -> "Fit | None":
        """The fit that the weights came from; None for a one-stage estimator."""
        if not self._options.two_stage:
            return None
        return Fit(self.model, self._data, self._options.first_stage(), self._estimate.first_stage)

    @property
    def dispersion(self) -> pd.Series:
        """Each series' mean squared Pearson residual; 1 when the family's variance is right."""
        return pd.Series(self._estimate.dispersion, index=self._data.columns, name="dispersion", copy=True)

    @property
    def working_correlation(self) -> pd.DataFrame:
        """(d, d); a time-varying one is averaged over the rows."""
        return summary.working_correlation(self)

    @property
    def working_variance(self) -> pd.DataFrame:
        """The variance that each cell's weight assumed."""
        return pd.DataFrame(summary.working_variance(self), self._data.index, self._component_columns, copy=True)

    @property
    def variance_params(self) -> pd.Series | None:
        """Each series' scale for the quasi variances, or 1/γ for "nbinom"."""
        working = self._estimate.working
        if not self._options.two_stage or working is None or np.isnan(working.variance_parameters).all():
            return None
        return pd.Series(working.variance_parameters, index=self._data.columns, copy=True)

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidate working covariances by penalised QLIK, the chosen one first."""
        return summary.ranking(self) if self.estimator == "mwlse" else None

    @cached_property
    def warnings(self) -> list[str]:
        """Everything that `fit` warned of about this result."""
        return notes.concerns(self)

    @property
    def _component_columns(self) -> pd.Index:
        return pd.Index(self._data.labels.components) if self._data.labels.categories else self._data.columns

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Conditional means for all T rows; for categorical data, the probability of every category."""
        return self._data.table(self._estimate.fitted)

    @property
    def resid(self) -> pd.DataFrame:
        return self._data.table(self._data.y - self._estimate.fitted, total=0)

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Residuals over the square root of the family's variance."""
        return self.resid / np.sqrt(diagnostics.family_variance(self))

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimate.cov, index=self._names, columns=self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        require_level("alpha", alpha)
        half = ndtri(1 - alpha / 2) * self.bse
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Prints as text; also has `as_latex()`, `as_html()` and `as_csv()`."""
        return summary.summarize(self, alpha)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<{self.estimator.upper()} fit of {self.model!r}: {len(self._names)} parameters, {state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def wald_test(self, restrictions: Any, values: Any = None) -> hypotheses.TestResult:
        """Test Rθ = values. `restrictions` is R, or equations such as "A[x] = A[y]"; a bare name means "= 0"."""
        return hypotheses.wald(self, restrictions, values)

    def granger_test(self, cause: Any, effect: Any = None) -> hypotheses.TestResult:
        """Test that the past of `cause` is absent from the equations of `effect` (by default all other series)."""
        return hypotheses.granger(self, cause, effect)

    def hausman_test(self, other: "Fit | None" = None) -> hypotheses.TestResult:
        """Test that this fit and `other` (by default the QMLE) agree, as they do if the mean model is right."""
        return hypotheses.hausman(self, other)

    def bootstrap(
        self, replications: int = 500, *, seed: int = 0, null: str | Sequence[str] | None = None
    ) -> Bootstrap:
        """Refit samples simulated from this fit; with `null`, from the fit that holds those parameters at 0."""
        return parametric(self, replications, seed, null)

    def forecast(
        self,
        steps: int,
        *,
        exog: Any = None,
        exposure: Any = None,
        level: float = 0.9,
        paths: int = 2000,
        seed: int = 0,
    ) -> Forecast:
        """A table of means for the next `steps` rows, with `lower`, `upper` and the simulated `paths`."""
        return Filtered(self, self._data, 0).forecast(
            steps, exog=exog, exposure=exposure, level=level, paths=paths, seed=seed
        )

    def filter(self, y: Any, *, exog: Any = None, exposure: Any = None) -> Filtered:
        """Run the fitted coefficients over rows that follow the sample."""
        return Filtered(self, self._data, 0).filter(y, exog=exog, exposure=exposure)

    def mae(self) -> pd.Series:
        """Mean absolute error over all T rows, by series and "overall"."""
        return diagnostics.by_series_and_overall(self.resid.abs()).rename("MAE")

    def acf(self, lags: int = 12) -> pd.DataFrame:
        """The Pearson residuals' autocorrelations at lags 1 to `lags`."""
        return diagnostics.autocorrelations(self, lags)

    def ccf(self, lags: int = 12) -> pd.DataFrame:
        """Row (k, i), column j is the correlation of series i's Pearson residual with series j's, k rows earlier."""
        return diagnostics.cross_correlations(self, lags)

    def portmanteau_test(self, lags: int = 12) -> hypotheses.TestResult:
        """Hosking's test that the Pearson residuals have no auto- or cross-correlation up to `lags`."""
        return diagnostics.portmanteau(self, lags)

    def pit(self, *, bins: int = 10, distribution: str = "fitted") -> pd.DataFrame:
        """The non-randomised PIT histogram, flat at 1 if calibrated; "family" ignores the fitted dispersion."""
        return diagnostics.pit(self, bins, distribution)

    @property
    def aic(self) -> float:
        """From the likelihood that a QMLE maximises; an error for the other estimators."""
        return criteria.required(self, "AIC")

    @property
    def bic(self) -> float:
        return criteria.required(self, "BIC")

    @property
    def qic(self) -> float:
        """Pan's criterion, which suits every estimator."""
        return criteria.required(self, "QIC")

    def plot(self, *, series: Any = None) -> Any:
        """The data with their fitted means. Like the other plots, it returns a matplotlib figure."""
        return plots.fitted(self._data.table(self._data.y), self.fittedvalues, series)

    def plot_acf(self, lags: int = 12, *, series: Any = None) -> Any:
        return plots.autocorrelations(self.acf(lags), self.nobs, series)

    def plot_coefs(self) -> Any:
        return plots.coefficients(self._recursion, self._data.labels, self._estimate.params)
