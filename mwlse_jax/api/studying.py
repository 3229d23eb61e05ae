"""`monte_carlo`."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mwlse_jax.api.experiments import Estimators, Statistics, point_of, run_points
from mwlse_jax.base.types import TableLike
from mwlse_jax.execution.scheduling import Workers
from mwlse_jax.models.model import Model
from mwlse_jax.recursions.coefs import Coefficients
from mwlse_jax.reporting.batch_notes import study_failures, warn_of
from mwlse_jax.results.study import Study
from mwlse_jax.simulation.copulas import Copula
from mwlse_jax.simulation.margins import Margin


def monte_carlo(
    model: Model,
    coefs: Coefficients,
    nobs: int | pd.Index,
    *,
    copula: Copula | None = None,
    margin: Margin | None = None,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    series: int | Sequence[str] | None = None,
    replications: int = 500,
    burn: int = 200,
    seed: int = 0,
    estimators: Estimators = ("qmle", "lse", "mwlse"),
    fitted_model: Model | None = None,
    statistics: Statistics | None = None,
    executor: Workers | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    width: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Fit every estimator to the samples that `simulate` gives for the same arguments.

    Args:
        model: what is simulated, and by default what is fitted.
        coefs: its true coefficients. This and the arguments up to `seed` are those of `simulate`.
        nobs: rows a sample, or their dates.
        copula: joins the series.
        margin: their distribution.
        exog: covariates, the same in every sample.
        exposure: likewise.
        series: their number or names, where `coefs` does not show it.
        replications: how many samples.
        burn: rows dropped before each sample.
        seed: with a replication's number, it fixes that sample.
        estimators: names, or a mapping from your own names to options of `fit`. The first is the baseline.
        fitted_model: another model to fit, to study misspecification. Each of its parameters is compared with the
            same entry of the simulated matrices, which is 0 if absent, and has no truth if there is no such entry.
        statistics: functions of a fit, by name. For one that returns a test the study gives its rejection rate, and
            for one that returns a number its mean.
        executor: a `concurrent.futures.Executor` or a Dask client to run on; by default, local threads.
        checkpoint: a folder for finished chunks. A stopped study resumes, and one with more replications extends it.
        chunk_size: replications in a unit of work.
        width: replications that are vmapped together.
        workers: local threads.
        progress: whether to show a bar; by default, on a terminal.
        **options: those of `fit`, for all estimators that can use them.

    Returns:
        Every replication's estimates, with tables of their performance.

    Example:
        >>> import mwlse_jax as mw
        >>> study = mw.monte_carlo(mw.INGARCH(), mw.Coefs([2], [[0.3]], [[0.4]]), 200, replications=20)
        >>> study.params["mwlse"].shape
        (20, 3)
    """
    point = point_of(
        model,
        coefs,
        nobs,
        copula=copula,
        margin=margin,
        exog=exog,
        exposure=exposure,
        series=series,
        burn=burn,
        seed=seed,
        estimators=estimators,
        fitted_model=fitted_model,
        statistics=statistics,
        chunk_size=chunk_size,
        width=width,
        workers=workers,
        **options,
    )
    (study,) = run_points({point: checkpoint}, replications, executor, progress)
    warn_of(study_failures(study.status), study.concerns)
    return study
