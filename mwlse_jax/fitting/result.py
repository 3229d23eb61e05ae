"""`Fit`, the front of every capability: each member is a line that calls one.

It is the only file that imports from later folders.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import require_choice
from mwlse_jax.core.figures import Figure
from mwlse_jax.core.status import Status
from mwlse_jax.core.summary import Summarized, Summary, TestResult
from mwlse_jax.core.types import SeriesChoice, TableLike
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.recursion import Coefs
from mwlse_jax.engine.traced import exposure_or_trials
from mwlse_jax.fitting import notes, plots, residuals, tables
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.forecasting.forecast import Filtered, Forecast
from mwlse_jax.forecasting.later_rows import Regressors
from mwlse_jax.inference import (
    criteria,
    derived,
    hypotheses,
    interventions,
    pvalues,
    quantities,
    score_tests,
)
from mwlse_jax.inference.bootstrap import Bootstrap
from mwlse_jax.inference.interventions import Interventions
from mwlse_jax.inference.long_run import long_run
from mwlse_jax.inference.responses import ImpulseResponse, impulse_responses
from mwlse_jax.inference.stability import stability
from mwlse_jax.inference.summary import confidence_intervals, summarize, table_of_estimates
from mwlse_jax.models.linear.blocks import Matrices
from mwlse_jax.storage import stored
from mwlse_jax.storage.codec import State
from mwlse_jax.storage.version1 import OpensVersion1


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarized, OpensVersion1):
    """A fitted model, as `fit` and `auto_fit` return it.

    Vectors are in the order of θ and labelled with the parameters' names. Tables over time have y's
    index and columns. Plots need the extra `plots`.
    """

    _source: Any

    @property
    def record(self) -> FittedModel:
        """Internal: all that is known of the fit."""
        return self._source

    @property
    def _end(self) -> Filtered:
        return Filtered(self._source, self.record.data, 0)

    def _chances(self) -> tuple[np.ndarray, np.ndarray]:
        return distribution_of(self.record).cdf()

    @classmethod
    def upgraded(cls, fields: State) -> State:
        parts = (fields[name] for name in ("model", "_data", "_options", "_estimate"))
        return {"_source": FittedModel(*parts)}

    # The estimates

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.record.model

    @property
    def estimator(self) -> str:
        """The estimator's name: "adaptive", "mwlse", "qmle" or "lse"."""
        return self.record.options.estimator

    @property
    def params(self) -> pd.Series:
        """The estimates θ. `B[a,b]` is the effect of series b on series a."""
        return self.record.by_parameter(self.record.estimate.params, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is fixed, dropped or not identified."""
        return self.record.by_parameter(self.record.errors, "std err")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates divided by their standard errors."""
        return (self.params / self.bse).rename("z")

    @property
    def pvalues(self) -> pd.Series:
        """The p-values for each parameter being 0, from the test that `conf_int` inverts.

        The test is one-sided where 0 is the parameter's bound. A parameter that is fixed, shrunk or
        not identified has NaN, as have all of a sparse fit and of one that did not converge.
        """
        return table_of_estimates(self.record)["p"]

    @property
    def on_bound(self) -> pd.Series:
        """Whether each estimate lies on a bound. Its p-value and interval allow for that."""
        return self.record.by_parameter(self.record.estimate.on_bound, "on bound")

    @property
    def coefs(self) -> Coefs | dict[str, float]:
        """The estimates as matrices, in a `Coefs`.

        For a model that has no such matrices, a dict by name.
        """
        own = self.record.recursion.facet(Matrices)
        return own.coefficients(self.record.estimate.params) if own else self.params.to_dict()

    @property
    def persistence(self) -> float:
        """The recursion's spectral radius: below 1, a shock dies out.

        NaN for a model that has none.
        """
        return self.record.persistence

    def cov_params(self) -> pd.DataFrame:
        """The estimates' covariance matrix, of the kind that `cov_type` names, as a table."""
        return pd.DataFrame(
            self.record.cov, index=self.record.names, columns=self.record.names, copy=True
        )

    def conf_int(
        self, alpha: float = 0.05, *, bootstrap: int | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Confidence intervals, which hold in short samples and stay inside the bounds.

        Each holds the values that a score test at the null's fit does not reject, or in a long
        sample a Wald test. The summary says which.

        Args:
            alpha: one minus the intervals' level.
            bootstrap: 0 gives estimate ± z·se. A number, such as 499, inverts a bootstrap test
                instead, with so many refits for all intervals together.
            seed: of that bootstrap.

        Returns:
            A row for each parameter, with its lower and upper limit. A limit is infinite if the
            data rule out no value on that side.
        """
        return confidence_intervals(self.record, alpha, bootstrap, seed)

    def summary(self, *, alpha: float = 0.05, bootstrap: int | None = None) -> Summary:
        """The estimates with their tests and intervals, the weights, and notes.

        Its z is the statistic that p belongs to, which for a score test is not `tvalues`.

        Args:
            alpha: one minus the level of the intervals.
            bootstrap: as in `conf_int`; 0 also makes the p-values normal ones.

        Returns:
            A `Summary`, which prints as text and converts to LaTeX, HTML and CSV.
        """
        return summarize(self.record, alpha, bootstrap)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<{self.record.options.title} fit of {self.model!r}: {len(self.record.names)} "
            f"parameters, {state}>"
        )

    # How the fit went

    @property
    def converged(self) -> bool:
        """Whether the first and the last stage reached a minimum. If not, `status` says why."""
        return self.record.converged

    @property
    def status(self) -> Status:
        """How the fit ended; its `message` has the remedy."""
        return self.record.status

    @cached_property
    def warnings(self) -> list[str]:
        """Everything that `fit` warned of about this result."""
        return notes.concerns(self.record)

    @property
    def objective(self) -> float:
        """The last stage's loss at the estimates, summed over the rows.

        It does not compare across estimators.
        """
        return float(self.record.estimate.objective)

    @property
    def iterations(self) -> int:
        """The solver's iterations in the last stage; Newton's method has one for each Hessian.

        The option `iterations=` of `fit` counts reweightings instead.
        """
        return int(self.record.estimate.iterations)

    @property
    def nobs(self) -> int:
        """The number of rows in the loss: all but the first L, where L is the largest lag."""
        return self.record.nobs

    @cached_property
    def first_stage(self) -> "Fit | None":
        """The fit that the weights came from; None for a one-stage estimator."""
        first = self.record.first_stage
        return None if first is None else Fit(first)

    # Weights, shrinkage and the pool

    @property
    def working_correlation(self) -> pd.DataFrame:
        """The (d, d) correlation that the weights assumed.

        One that varies is averaged over the rows.
        """
        return tables.working_correlation(self.record)

    @property
    def working_variance(self) -> pd.DataFrame:
        """The variance that each cell's weight assumed."""
        data, values = self.record.data, tables.working_variance(self.record)
        return pd.DataFrame(values, data.index, data.component_columns, copy=True)

    @property
    def variance_params(self) -> pd.Series | None:
        """Each series' scale for the quasi variances, 1/γ for "nbinom", or ρ for "betabinomial"."""
        return tables.variance_parameters(self.record)

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidate working covariances by penalised QLIK, the chosen one first.

        None for the QMLE and the LSE.
        """
        return tables.ranking(self.record) if self.record.options.weighted else None

    @property
    def shrinkage(self) -> pd.DataFrame | None:
        """A row for each kind of coefficient that was shrunk; None for a fit without `shrinkage`.

        `common` is the value that the series are pulled towards, and `spread` the standard
        deviation of their true values around it. `effective parameters` runs from 1, if they share
        it, to their number; the criteria count that. Intercepts, and other effects in the data's
        units, are relative to each series' level.
        """
        return tables.table_of_kinds(self.record)

    @property
    def candidates(self) -> pd.DataFrame | None:
        """The members of `auto_fit`'s pool, the leading regression first; None for any other fit.

        `weight` is averaged over the series and horizons, and `error` is the mean absolute error
        from past origins, relative to the seasonal naive's. For a regression, `parameters` is the
        effective number, `criterion` Akaike's, above the lowest, and `score` half of that a cell.
        `outcome` says which were left out, and which failed.
        """
        return None

    @property
    def call(self) -> str | None:
        """The call that gives this result of `auto_fit` again; None for any other fit."""
        return None

    # Forecasts

    def forecast(
        self,
        steps: int,
        *,
        exog: TableLike | None = None,
        exposure: TableLike | None = None,
        trials: TableLike | None = None,
        level: float = 0.9,
        paths: int = 2000,
        seed: int | None = None,
        uncertainty: bool = True,
        margins: str | None = None,
    ) -> Forecast:
        """Forecast the next rows, with intervals from simulated paths.

        Args:
            steps: how many rows.
            exog: their covariates, if the fit has any. A dated table may hold more rows, and gives
                the forecast its dates.
            exposure: their exposure, if the fit has one.
            trials: their numbers of trials, if the fit has them.
            level: of the intervals.
            paths: how many to simulate.
            seed: of those paths; by default one that follows from the data.
            uncertainty: whether the paths also draw the coefficients from their estimated
                distribution. The means are those at the estimates either way. Where nothing was
                estimated, as with all parameters `fixed`, there is nothing to draw. Nor does
                `auto_fit`'s pool of counts or amounts, which relies on its earlier errors.
            margins: the distribution of counts: a negative binomial from "moments", or one that is
                "calibrated" to the shape and the recent size of the past errors. By default the
                fit's. A pool of `auto_fit` has its own, from its errors several steps ahead.

        Returns:
            A table of means, which also holds the intervals and the paths.

        Raises:
            InputError: if a mean runs away to 30 times its series' record, or a path to 1,000.

        Example:
            >>> import mwlse_jax as mw
            >>> fit = mw.fit(mw.INGARCH(), mw.datasets.meningococcal())
            >>> forecast = fit.forecast(3)
            >>> str(forecast.index[0].date()), forecast.paths.shape
            ('1998-01-01', (2000, 3, 4))
        """
        given = Regressors(exog, exposure_or_trials(exposure, trials))
        return self._end.ahead(steps, given, level, paths, seed, uncertainty, margins)

    def filter(
        self,
        y: TableLike,
        *,
        exog: TableLike | None = None,
        exposure: TableLike | None = None,
        trials: TableLike | None = None,
        signs: TableLike | None = None,
    ) -> Filtered:
        """Run the fitted coefficients over rows that follow the sample, without refitting.

        Args:
            y: the new rows alone.
            exog: their covariates, if the fit has any.
            exposure: their exposure, if the fit has one.
            trials: their numbers of trials, if the fit has them.
            signs: likewise.

        Returns:
            The new rows' one-step-ahead means, from which one can forecast or filter on.
        """
        return self._end.filter(y, exog=exog, exposure=exposure, trials=trials, signs=signs)

    # Tests and further analyses

    def derive(self, function: quantities.Function, *, alpha: float = 0.05) -> pd.DataFrame:
        """Any function of the parameters, with its standard error by the delta method.

        Its interval is that of the function's linear part, found as in `conf_int`, and carried
        through the function. So it need not be symmetric, and stays in the function's range.

        Args:
            function: takes the parameters by name, and returns a number, a list, or a dict of
                those. It must use `jax.numpy`, since it is differentiated.
            alpha: one minus the intervals' level.

        Returns:
            A row for each number, with its `estimate`, `se`, `lower` and `upper` limit, and the
            p-value `p` of its being 0. A limit is infinite if the data rule out no value there.

        Example:
            >>> import mwlse_jax as mw
            >>> fit = mw.fit(mw.ACD(), mw.datasets.index_ranges()["sp500"])
            >>> table = fit.derive(lambda p: {"carried": p["A[sp500]"] + p["B[sp500]"]})
            >>> round(float(table.loc["carried", "estimate"]), 2)
            0.98
        """
        return derived.table_of(self.record, quantities.of_function(self.record, function), alpha)

    def long_run(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The stationary means, the covariates' long-run effects, and the half-life of a shock.

        It is for the linear models, under the identity link or a logarithm. The means are per unit
        of exposure, at the covariates' averages and over the seasons; a trend leaves none. An
        effect is that of a lasting rise by 1, on the mean or under a logarithm on the log mean.
        The half-life, in rows, is that of the slowest part of a shock. Series without cross effects
        each have their own.

        Args:
            alpha: one minus the intervals' level.

        Returns:
            A table like that of `derive`, with p-values for the effects.
        """
        return long_run(self.record, alpha)

    def stability_test(self, *, draws: int = 999, seed: int = 0) -> TestResult:
        """Test that the parameters are constant, against a break at an unknown time.

        Args:
            draws: the random multipliers that give the p-value.
            seed: of those multipliers.

        Returns:
            The largest score statistic for a break in the middle 70% of the rows. Its `date` is the
            first row after the likeliest one.
        """
        return stability(self.record, draws, seed)

    def wald_test(
        self,
        restrictions: hypotheses.Restrictions | quantities.Function,
        values: ArrayLike | None = None,
        *,
        bootstrap: int | None = None,
        seed: int = 0,
    ) -> TestResult:
        """Test restrictions Rθ = r, by a method that holds its level in this sample.

        In a long sample that is Wald's test, with Σ the estimates' covariance:

        $$(Rθ - r)' (R Σ R')^{-1} (Rθ - r)$$

        Otherwise it is the score test, and for several restrictions the bootstrapped gradient test.

        Args:
            restrictions: equations in the parameters' names, such as "A[x] = A[y]", in a list or
                separated by commas; a bare name means "= 0". Or the matrix R. Or a function as in
                `derive`, which is replaced by its tangent at the nearest θ that obeys it.
            values: r, for a matrix or a function. By default zeros.
            bootstrap: 0 gives Wald's χ² test whatever the sample. A number bootstraps the
                test with so many samples from the null's fit.
            seed: of a bootstrap's samples.

        Returns:
            A test with one degree of freedom for each restriction. Its `method` says which.
        """
        if callable(restrictions):
            return quantities.nonlinear_test(self.record, restrictions, values, bootstrap, seed)
        linear = hypotheses.restrictions_on(self.record, restrictions, values)
        return pvalues.restrictions(self.record, linear, bootstrap, seed)

    def granger_test(
        self,
        cause: SeriesChoice,
        effect: SeriesChoice = None,
        *,
        bootstrap: int | None = None,
        seed: int = 0,
    ) -> TestResult:
        """Test that the past of some series is absent from the equations of others.

        Args:
            cause: the name of a series, or a list of names.
            effect: likewise; by default all other series.
            bootstrap: as in `wald_test`.
            seed: of its samples.

        Returns:
            `wald_test` of the entries of A and B that lead directly from cause to effect.
        """
        linear = hypotheses.granger(self.record, cause, effect)
        return pvalues.restrictions(self.record, linear, bootstrap, seed)

    def hausman_test(
        self, other: "Fit | None" = None, *, bootstrap: int | None = None, seed: int = 0
    ) -> TestResult:
        """Test that two estimators agree, as they do if the model of the mean is right.

        Args:
            other: a fit of the same model and data by another estimator; by default the QMLE,
                or the LSE if this fit is all but the QMLE.
            bootstrap: how many samples to simulate from this fit and refit, or 0 for the χ² of the
                plain estimates. By default a short sample is bootstrapped.
            seed: of its samples.

        Returns:
            A chi-squared test of the difference between the estimates.
        """
        return pvalues.hausman(self.record, other.record if other else None, bootstrap, seed)

    def portmanteau_test(
        self, lags: int = 12, *, bootstrap: int | None = None, seed: int = 0
    ) -> TestResult:
        """Test that the Pearson residuals have no auto- or cross-correlation.

        It is Hosking's test, made robust to a wrong variance.

        Args:
            lags: the largest lag.
            bootstrap: 0 gives Hosking's own statistic. A number takes the p-value from so many
                samples of this fit.
            seed: of its samples.

        Returns:
            A chi-squared test, with one degree of freedom less for each parameter of A and B.
        """
        return pvalues.portmanteau(self.record, lags, bootstrap, seed)

    def score_test(
        self,
        exog: TableLike | str | Sequence[str],
        *,
        common: bool | None = None,
        bootstrap: int | None = None,
        seed: int = 0,
    ) -> TestResult:
        """Test further covariates, or restrictions, from the smaller model's fit alone.

        The statistic is S'V⁻¹S, where S is the sum of the tested coefficients' scores, net of the
        estimated ones'. V follows the fit's `cov_type`.

        Args:
            exog: covariates or known interventions, in any form that `fit` takes; they enter as the
                fit's own do. Or restrictions, as equations like those of `wald_test`.
            common: whether the series share each covariate's coefficient. By default, as the
                model's covariates do.
            bootstrap: for restrictions, how many samples to simulate from the null's fit, or 0 for
                the χ². By default several restrictions in a short sample are bootstrapped.
            seed: of those samples.

        Returns:
            A test with one degree of freedom for each added coefficient or restriction.
        """
        return score_tests.score_test(self.record, exog, common, bootstrap, seed)

    def linearity_test(
        self,
        alternative: str = "threshold",
        *,
        at: ArrayLike | None = None,
        draws: int = 999,
        seed: int = 0,
    ) -> TestResult:
        """Test that the past acts in the same way at low and at high levels.

        The level X is a series' last value as it is fed back, or under a `Network` its neighbours'
        mean of those. For "smooth", a logarithm is taken relative to the usual size: the series'
        under logacd, else the exposure's.

        Args:
            alternative: "threshold" adds another intercept and other own effects where X ≤ γ (under
                a network, other neighbours' effects too). "smooth" adds X·exp(−γX²).
            at: γ, or several values to search. By default ten, spread over the quantiles of X.
            draws: the random multipliers that give the p-value of a search.
            seed: of those multipliers.

        Returns:
            The score test at the most significant γ. Its p-value allows for the search.
        """
        return score_tests.linearity(self.record, alternative, at, draws, seed)

    def detect_interventions(
        self,
        *,
        kinds: str | Sequence[str] = interventions.KINDS,
        decay: float = 0.8,
        alpha: float = 0.05,
        most: int = 5,
        draws: int = 500,
        seed: int = 0,
    ) -> Interventions:
        """Search for pulses, decays and steps at unknown times, in one series or in all.

        The strongest is added to the model, which is refitted and searched again.

        Args:
            kinds: any of "pulse" (one row), "decay" (fading) and "step" (lasting).
            decay: the share of a fading effect that is left a row later.
            alpha: the search ends at the first p-value above this.
            most: the most interventions to find.
            draws: samples from the predictive distribution, for p-values that allow for the search.
            seed: of those samples.

        Returns:
            What was found, with `table()` and `plot()`.
        """
        return interventions.detect(self.record, kinds, decay, alpha, most, draws, seed)

    def bootstrap(
        self, replications: int = 500, *, seed: int = 0, null: str | Sequence[str] | None = None
    ) -> Bootstrap:
        """Simulate samples from this fit's predictive distribution, and refit them as one batch.

        Args:
            replications: how many samples.
            seed: of those samples.
            null: names of parameters to test against 0. The samples then come from the fit that
                holds them at 0.

        Returns:
            The refits, with bias-corrected estimates and percentile intervals, or under a `null`
            with its p-value. For tests and intervals, `wald_test` and `conf_int` do better.
        """
        return Bootstrap.of(self.record, replications, seed, null)

    def impulse_response(
        self,
        steps: int = 12,
        *,
        impulse: SeriesChoice = None,
        level: float = 0.9,
        draws: int = 1000,
        seed: int = 0,
    ) -> ImpulseResponse:
        """How one more case in a series changes the means of all series in the following steps.

        Under the identity link this is exact. Otherwise it holds for a past at the series'
        averages, with later rows at their means. Covariates and seasons are at their averages. For
        binary series it compares a 1 with a 0. For positive and real series it is the effect of a
        small rise, per unit of that rise.

        Args:
            steps: how far to follow the effect.
            impulse: the series that get the extra case; by default each in turn.
            level: of the intervals.
            draws: of the coefficients, each spread as in `conf_int`, which give the intervals.
            seed: of those draws.

        Returns:
            The responses, with `table()` and `plot()`.
        """
        return impulse_responses(self.record, steps, impulse, level, draws, seed)

    def components(self) -> pd.DataFrame:
        """An endemic-epidemic fit's means in their parts, which add up to `fittedvalues`.

        The columns are (part, series), with the parts "endemic", "own", "neighbours" and "feedback"
        that the model has.
        """
        return tables.components(self.record)

    @property
    def dominant_eigenvalue(self) -> pd.Series:
        """An endemic-epidemic fit's growth factor at each row's rates.

        Above 1 cases multiply; see `persistence`.
        """
        return tables.growth_factors(self.record)

    # Diagnostics

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Conditional means for all T rows; for categorical data, all the probabilities."""
        return self.record.fitted

    @property
    def resid(self) -> pd.DataFrame:
        """The data minus `fittedvalues`."""
        return self.record.residuals

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Residuals over the square root of the family's variance."""
        return residuals.pearson_residuals(self.record)

    @property
    def dispersion(self) -> pd.Series:
        """Each series' mean squared Pearson residual; 1 when the family's variance is right."""
        return residuals.dispersions(self.record)

    def mae(self) -> pd.Series:
        """The mean absolute error over all T rows, for each series and "overall"."""
        return residuals.mean_absolute_errors(self.record)

    def acf(self, lags: int = 12) -> pd.DataFrame:
        """The Pearson residuals' autocorrelations: near 0 if the model has the dynamics.

        Args:
            lags: the largest lag.

        Returns:
            A row for each lag from 1, and a column for each series.
        """
        return residuals.autocorrelations(self.record, lags)

    def ccf(self, lags: int = 12) -> pd.DataFrame:
        """The cross-correlations of the Pearson residuals.

        Args:
            lags: the largest lag.

        Returns:
            A table whose row (k, i) and column j is the correlation of series i with series j, k
            rows earlier.
        """
        return residuals.cross_correlations(self.record, lags)

    def pit(self, *, bins: int = 10, distribution: str = "fitted") -> pd.DataFrame:
        """The histogram of the non-randomised probability integral transform (PIT).

        It is flat at 1 if the predictive distribution is right, U-shaped if that is too narrow, and
        humped if too wide.

        Args:
            bins: how many.
            distribution: "fitted" is the one that forecasts use one step ahead: the fit's
                `margins`, or the whole pool's. "family" leaves out the fitted dispersion.

        Returns:
            The heights, with a row for each bin.
        """
        require_choice("distribution", distribution, ("fitted", "family"))
        plain = distribution == "family"
        chances = distribution_of(self.record, "family").cdf() if plain else self._chances()
        return residuals.pit(*chances, bins).set_axis(self.record.data.columns, axis=1)

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the likelihood that a QMLE maximises.

        Where the data contradict that likelihood, as overdispersed counts do, the parameters count
        as in `qic` (Takeuchi 1976). For other estimators an error; use `qic`.
        """
        return criteria.criterion_or_error(self.record, "AIC")

    @property
    def bic(self) -> float:
        """Schwarz's criterion. Like `aic`, it exists for a QMLE only."""
        return criteria.criterion_or_error(self.record, "BIC")

    @property
    def qic(self) -> float:
        """Pan's quasi-likelihood information criterion.

        Lower is better, and it suits every estimator.
        """
        return criteria.criterion_or_error(self.record, "QIC")

    # Plots

    def plot(self, *, series: SeriesChoice = None) -> Figure:
        """Draw the data with their fitted means.

        Args:
            series: a name or a list of names, which chooses the panels.

        Returns:
            A matplotlib figure.
        """
        return plots.with_means(self.record.observed, self.fittedvalues, series)[0]

    def plot_acf(self, lags: int = 12, *, series: SeriesChoice = None) -> Figure:
        """Draw `acf`, with the band that chance explains.

        Args:
            lags: the largest lag.
            series: a name or a list of names, which chooses the panels.

        Returns:
            A matplotlib figure.
        """
        return plots.autocorrelations(self.acf(lags), self.nobs, series)

    def plot_coefs(self) -> Figure:
        """Draw the coefficient matrices as heat maps, and return the matplotlib figure.

        Under `shrinkage` it has a panel for each kind instead: the series' values in order, with
        95% intervals. Under `sparse` a further panel has the network of the effects that were kept.
        """
        if (kinds := self.shrinkage) is not None:
            return plots.shrunk_values(tables.members_by_kind(self.record), kinds)
        return plots.coefficients(self.record)

    def plot_components(self, *, series: SeriesChoice = None) -> Figure:
        """Draw the `components` stacked, with the data.

        Args:
            series: a name or a list of names, which chooses the panels.

        Returns:
            A matplotlib figure.
        """
        return plots.stacked_parts(self.record.observed, self.components(), series)
