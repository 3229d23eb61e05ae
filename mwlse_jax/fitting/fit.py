"""`fit`."""

from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mwlse_jax.core.errors import ConvergenceWarning, InputError, MWLSEWarning, warn
from mwlse_jax.core.status import Status
from mwlse_jax.core.types import TableLike
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.options import Covariance, Options, WorkingCorrelation
from mwlse_jax.engine.recursion import Coefficients
from mwlse_jax.engine.shrinkage import Shrinkage
from mwlse_jax.engine.solvers import Solver
from mwlse_jax.engine.traced import exposure_or_trials
from mwlse_jax.engine.weights.variances import Variance
from mwlse_jax.fitting.checks import check_observed, prepare
from mwlse_jax.fitting.intake import dataset_of
from mwlse_jax.fitting.record import chosen_style, fit_model
from mwlse_jax.fitting.result import Fit

_NO_WEIGHTS = Status.INVALID_WEIGHTS, Status.CORRELATION_OUT_OF_RANGE
_NO_ESTIMATE = (Status.NOT_FINITE, Status.UNUSABLE_DATA, *_NO_WEIGHTS)


def fit(
    model: Model,
    y: TableLike,
    *,
    estimator: str = "adaptive",
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    trials: TableLike | None = None,
    signs: TableLike | None = None,
    variance: Variance | None = None,
    correlation: WorkingCorrelation | None = None,
    covariance: Covariance | None = None,
    first_stage_weights: ArrayLike | None = None,
    iterations: int | str | None = None,
    first_stage: str | None = None,
    fixed: Coefficients | None = None,
    nonnegative: bool | None = None,
    missing: str = "raise",
    init: str | int | ArrayLike = "mean",
    start: Coefficients | None = None,
    n_starts: int | None = None,
    cov_type: str = "corrected",
    solver: Solver = "newton",
    tol: float | None = None,
    maxiter: int | None = None,
    dtype: DTypeLike = "float64",
    margins: str = "moments",
    shrinkage: Shrinkage | None = None,
    sparse: str | float | None = None,
    bootstrap: int | None = None,
) -> Fit:
    r"""Estimate the conditional mean λ of one or several series.

    The MWLSE fits the model once, builds a working covariance V from the residuals, and then
    minimises

    $$\sum_t (Y_t - λ_t(θ))' V_t^{-1} (Y_t - λ_t(θ)).$$

    Only the mean has to be right: a wrong V costs precision, and the default standard errors allow
    for it.

    Args:
        model: the form of the mean, such as `INGARCH()`.
        y: a (T, d) array or table with time down the rows. A plain long table is reshaped.
        estimator: "adaptive" starts from the QMLE, and reweights twice with the variance and the
            correlation that "auto" chooses. "mwlse" is the paper's: it starts from least squares,
            and reweights once with the family's variance and an equicorrelation. Any of `variance`,
            `correlation`, `iterations` and `first_stage` replaces that part of either. "qmle" and
            "lse" have one stage.
        exog: covariates: a (T, k) table, a (T, d, k) array, or a dict of (T,) and (T, d) values.
        exposure: sizes that multiply the mean: (T,), (d,) or (T, d). A cell without any is a gap.
        trials: how many trials each value counts the successes of, in the shapes of `exposure`. The
            mean is then trials × probability, and a cell without any is a gap.
        signs: for `ACD(asymmetric=True)`, numbers such as the returns, whose signs are those of
            the same rows of y: (T,) or (T, d). A NaN counts as the share of negative ones so far.
        variance: the working variance: "family", "quasi", "nbinom", "betabinomial",
            "squared", "constant", "quasi-squared", "quasi-constant", "auto", or a function of a row
            of means.
        correlation: "independence", "equicorrelation", "ar1", "unstructured", "dynamic", "auto", a
            matrix, `Equicorrelation(...)` or `DynamicCorrelation(...)`.
        covariance: in place of those two, a function V(mean) or V(mean, previous_y) that returns
            (d, d).
        first_stage_weights: W_t for the first stage or the LSE: (d,), (T, d), (d, d) or (T, d, d).
        iterations: how often to rebuild the weights and refit, or "converge". `Fit.iterations`
            counts solver steps.
        first_stage: "lse" or "qmle": the fit that the first weights are built from.
        fixed: values to hold parameters at, as {name: value}; or all of θ, as a `Coefs` or a
            vector.
        nonnegative: overrides the model's; False frees the signs of A and B.
        missing: "raise", or "skip" to leave out NaN cells and the periods that the dates skip.
        init: λ in the first rows, which have no past: the sample "mean", k for that of the first k
            rows, or a vector.
        start: a `Coefs` or a flat θ; given, it starts both stages.
        n_starts: how many starts to try in each stage; the lowest minimum is kept. By default the
            adaptive estimator and the QMLE try three, and leave the first only for a clearly
            better minimum that is not degenerate. A batch tries one.
        cov_type: "corrected" is the sandwich, corrected where a few rows decide a parameter. "hac"
            also allows for a mean that is only an approximation. The others are the plain
            "sandwich", "hessian" and "model".
        solver: "newton", "lbfgsb" or an optax transformation.
        tol: the relative decrease of the loss below which the solver stops.
        maxiter: the most solver iterations in a stage.
        dtype: "float64" or "float32".
        margins: the distribution of counts in this fit's forecasts, bootstraps and PIT; see
            `Fit.forecast`.
        shrinkage: pulls the coefficients that each series has separately towards a common value.
            "auto" estimates how far each kind spreads over the series. A number states that
            standard deviation: 0 shares the coefficient, and infinity leaves it separate. A dict
            gives either for some of the kinds that `Fit.shrinkage` lists, and leaves the rest to
            "auto".
        sparse: sets the cross effects in A and B that do not matter to 0, by an adaptive lasso, and
            refits the others. "auto" chooses its penalty by a BIC. A number states it: an effect
            needs about that z² to stay. Such a fit has no p-values or intervals.
        bootstrap: the default of this fit's tests and intervals; see `Fit.wald_test`. With 0 they,
            and `pvalues`, use the normal or χ² distribution at the estimate.

    Returns:
        The fit. Whatever is doubtful about it is issued as an `MWLSEWarning` and kept in its
        `warnings`.

    Raises:
        InputError: if the data or the options cannot be used.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.fit(mw.INGARCH(), mw.datasets.meningococcal())
        >>> fit.converged, fit.nobs, len(fit.params)
        (True, 155, 24)
    """
    arguments = locals()
    options = Options.of(
        {one.name: arguments[one.name] for one in fields(Options) if one.name in arguments}
    )
    data = dataset_of(model, y, exog, exposure_or_trials(exposure, trials), options.missing, signs)
    setup = prepare(model, data, options)
    check_observed(data)
    record = fit_model(model, data, options, setup)
    style = chosen_style(record.style, record.recursion.family, margins)
    return with_warnings_issued(Fit(replace(record, style=style)))


def with_warnings_issued(result: Fit) -> Fit:
    """Raises if there is no estimate, and warns of whatever is doubtful."""
    if result.status in _NO_ESTIMATE:
        working = result.record.estimate.working
        out_of_range = result.status == Status.CORRELATION_OUT_OF_RANGE
        found = f" It is {working.correlation:.3f}." if working and out_of_range else ""
        if result.status == Status.NOT_FINITE and np.isfinite(result.objective):
            found = (
                " Here the loss is finite, so it is the derivative, as that of sqrt(b * y) is at "
                "y = 0. Write such a term as sqrt(b) * sqrt(y)."
            )
        raise InputError(f"No estimate: {result.status.message}.{found}")
    for place, message in enumerate(result.warnings):
        warn(message, ConvergenceWarning if place == 0 and not result.converged else MWLSEWarning)
    return result
