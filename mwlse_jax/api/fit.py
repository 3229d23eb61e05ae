"""`fit`, `auto_fit` and `fit_batch`."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from mwlse_jax.base.errors import ConvergenceWarning, InputError, MWLSEWarning, warn
from mwlse_jax.base.status import Status
from mwlse_jax.base.types import TableLike
from mwlse_jax.data.alignment import exposure_or_trials
from mwlse_jax.data.intake import (
    calendar_for,
    dataset_of,
    on_the_clock,
    series_of,
    table_of,
    with_regressors,
)
from mwlse_jax.data.tables import as_array, is_labelled
from mwlse_jax.estimation.options import Covariance, Options, WorkingCorrelation
from mwlse_jax.estimation.plan import Inputs
from mwlse_jax.estimation.shrinkage import Shrinkage
from mwlse_jax.execution.chunking import Chunking
from mwlse_jax.execution.runs import fit_many
from mwlse_jax.fitting.checks import prepare
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import fit_model
from mwlse_jax.forecasting.predictive import chosen_style
from mwlse_jax.models.linear import INGARCH
from mwlse_jax.models.model import Model
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import SeasonsLike
from mwlse_jax.pool.members import Maximum, PoolOptions, checked_model, fit_pool
from mwlse_jax.pool.pool import Pool
from mwlse_jax.recursions.recursion import Coefficients
from mwlse_jax.results.batch import BatchFit
from mwlse_jax.results.fit import Fit
from mwlse_jax.solvers import Solver
from mwlse_jax.weights.variances import Variance

_NO_ESTIMATE = (
    Status.NOT_FINITE,
    Status.INVALID_WEIGHTS,
    Status.CORRELATION_OUT_OF_RANGE,
    Status.UNUSABLE_DATA,
)


def fit(
    model: Model,
    y: TableLike,
    *,
    estimator: str = "adaptive",
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    trials: TableLike | None = None,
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
        cov_type: "corrected" is the sandwich, corrected where a few rows decide a parameter; or
            the plain "sandwich", "hessian" or "model".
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
    data = dataset_of(model, y, exog, exposure_or_trials(exposure, trials), options.missing)
    record = fit_model(model, data, options)
    style = chosen_style(record.style, record.recursion.family, margins)
    return _with_warnings_issued(Fit(replace(record, style=style)))


def auto_fit(
    y: TableLike,
    *,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    network: Network | None = None,
    seasons: SeasonsLike | None = None,
    family: str | None = None,
    missing: str = "skip",
    maximum: Maximum | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a pool of models that forecasts well without any choice of yours.

    Its members are four regressions on EWMAs of the past, `HoltWinters` smoothers, the mean and the
    seasonal naive. They are stacked by their errors from earlier origins, several steps ahead, and
    the intervals come from the errors of that mix. Binary series have the regressions alone.

    A long run of zeros before a series begins is taken as not yet observed, and a clear level shift
    as lasting, each with a warning. A series that is the sum of others is forecast as that sum.

    Args:
        y: counts, positive or binary series, in any form that `fit` takes.
        exog: covariates, as in `fit`. Every member but the naive has them all.
        exposure: as in `fit`.
        network: which series affect each other. Without one, cross effects come from the mean of
            all the others.
        seasons: each with its most harmonics, as in `INGARCH`; `()` for none. By default they come
            from the dates, or without dates from the periodogram.
        family: "counts", "positive" or "binary"; by default, what the values look like.
        missing: "skip" leaves NaN cells out; "raise" refuses them.
        maximum: the highest value possible, such as 100 for percentages; or a dict of them by
            series. No path passes it.
        progress: whether to show a bar; by default, on a terminal.

    Returns:
        The fit of the leading regression, whose `forecast` and `filter` use the whole pool. Its
        `candidates` has the members and their weights, and `call` the call that reproduces it.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.auto_fit(mw.datasets.meningococcal())
        >>> fit.forecast(12).quantiles([0.05, 0.5, 0.95]).shape
        (48, 3)
    """
    options = PoolOptions(
        network=network, seasons=seasons, family=family, missing=missing, maximum=maximum
    )
    # Any model that makes no columns of its own reads the table alike.
    data = dataset_of(INGARCH(), y, exog, exposure, missing)
    return _with_warnings_issued(Fit(pool_for(data, options, progress)))


def pool_for(data: Dataset, options: PoolOptions, progress: bool | None) -> Pool:
    model, seasons = checked_model(data, options), calendar_for(data).seasons()
    return fit_pool(on_the_clock(data), model, options, seasons, progress=progress)


def _with_warnings_issued(result: Fit) -> Fit:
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


def _samples(model: Model, samples: Any, missing: str) -> Dataset:
    """A data set whose y is (S, T, n)."""
    if isinstance(samples, list | tuple) and samples and is_labelled(samples[0]):
        first = samples[0]
    else:
        first = None
    if first is not None:
        if len({tuple(getattr(sample, "columns", ())) for sample in samples}) > 1:
            raise InputError(
                "The samples have different columns. Give them all the same, in the same order."
            )
        sets = [series_of(model, table_of(model, sample, missing)) for sample in samples]
        if len({(data.y.shape, data.labels) for data in sets}) > 1:
            raise InputError(
                "The samples differ in their number of rows or their categories. Make them all "
                "alike."
            )
        return replace(sets[0], y=np.stack([data.y for data in sets]))
    array = as_array("Y", samples)
    if array.ndim != 3 or not array.size:
        raise InputError(
            f"Y must have shape (S, T, d): samples, time, series; got shape {array.shape}. For one "
            "sample use fit."
        )
    flat = series_of(model, table_of(model, array.reshape(-1, array.shape[2]), missing))
    return replace(
        flat, y=flat.y.reshape(*array.shape[:2], -1), index=pd.RangeIndex(array.shape[1])
    )


def _own_regressors(
    model: Model, data: Dataset, exog: np.ndarray, exposure: TableLike | None, number: int
) -> np.ndarray | None:
    try:
        own = with_regressors(replace(data, y=data.y[number]), model, exog, exposure)
    except InputError as error:
        raise InputError(f"In replication {number}: {error}") from None
    return own.regressors


def fit_batch(
    model: Model,
    Y: ArrayLike | Sequence[TableLike],
    *,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    trials: TableLike | None = None,
    chunk_size: int | None = None,
    width: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> BatchFit:
    """Fit one model to many samples, in parallel and with one compilation.

    Args:
        model: as in `fit`.
        Y: an (S, T, d) array, or a list of S tables of one shape.
        exog: covariates that all samples share, as in `fit`; or each sample's own, (S, T, 1, k) or
            (S, T, d, k).
        exposure: as in `fit`, shared by the samples.
        trials: likewise.
        chunk_size: how many samples a worker takes at a time.
        width: how many of those are computed side by side. By default 1 on a CPU, and on a GPU what
            its memory holds.
        workers: threads; by default one a core, or one a device.
        progress: whether to show a bar; by default, on a terminal.
        **options: those of `fit`.

    Returns:
        Arrays with a row a sample. A fit that fails is counted in a warning and marked in
        `converged`.

    Example:
        >>> import mwlse_jax as mw
        >>> Y = mw.simulate(mw.INGARCH(), mw.Coefs([2], [[0.3]], [[0.4]]), 200, replications=20)
        >>> mw.fit_batch(mw.INGARCH(), Y).params.shape
        (20, 3)
    """
    settings = Options.of(options)
    data = _samples(model, Y, settings.missing)
    count, own_exog, exposure = len(data.y), None, exposure_or_trials(exposure, trials)
    if not is_labelled(exog) and (stack := as_array("exog", exog)).ndim == 4:
        if len(stack) != count:
            raise InputError(f"exog has {len(stack)} samples but Y has {count}.")
        own_exog = [
            _own_regressors(model, data, one, exposure, number) for number, one in enumerate(stack)
        ]
        exog = stack[0]
    data = with_regressors(data, model, exog, exposure)
    plan, controls, weights = prepare(model, data, settings)

    def lane(number: int) -> Inputs:
        return data.inputs(weights)._replace(
            y=data.y[number], exog=data.regressors if own_exog is None else own_exog[number]
        )

    outcomes = fit_many(
        plan, controls, lane, count, len(data.index), Chunking(chunk_size, width, workers), progress
    )
    return BatchFit.of(outcomes, model, plan, settings, data)
