"""The p-values of the Wald, Hausman and portmanteau tests: chi-squared, or from a bootstrap."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from mwlse_jax.base.errors import InputError, collecting_warnings, listing, require_count, warn
from mwlse_jax.base.limits import MOST_DRAWS
from mwlse_jax.execution.runs import MOST_WITH_COVARIANCE, fit_chunk_whole, without_padding
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.inference import diagnostics, hypotheses, short_samples
from mwlse_jax.inference.bootstrap import (
    count_failures,
    generator_for,
    refits,
    require_unshrunk,
    simulated_samples,
)
from mwlse_jax.inference.hypotheses import Linear, TestResult
from mwlse_jax.inference.null_fits import under_null

_MOST_NUMBERS = 1e7  # in the largest arrays of the refits that are held at once
_TIE = 1e-9  # statistics that are equal but for rounding count as at least as extreme

# The `_normal_score` of each sample's statistic; NaN if it has none.
Scores = Callable[[np.ndarray], np.ndarray]


def _normal_score(statistic: ArrayLike, df: int) -> np.ndarray:
    """Wilson and Hilferty's. It ranks statistics whose degrees of freedom differ."""
    if not df:
        return np.array(-np.inf)
    variance = 2 / (9 * df)
    return (np.cbrt(np.divide(statistic, df)) - 1 + variance) / np.sqrt(variance)


def _bootstrapped(
    test: TestResult, source: FittedModel, scores: Scores, draws: int, seed: int
) -> TestResult:
    """The test with its rank among samples from `source`, which obeys the null, as the p-value."""
    count, rng = require_count("bootstrap", draws, most=MOST_DRAWS), generator_for(seed, source)
    samples = simulated_samples(source, distribution_of(source), count, rng)
    size = source.recursion.size
    parts = min(int(count * size * (size + len(source.data.y)) // _MOST_NUMBERS) + 1, count)
    drawn = np.concatenate([scores(part) for part in np.array_split(samples, parts)])
    failed = count_failures(~np.isnan(drawn))
    extreme = (drawn >= _normal_score(test.statistic, test.df) - _TIE).sum()
    pvalue = float((1 + extreme) / (1 + count - failed))
    return replace(test, own_pvalue=pvalue, draws=count, failed=failed)


def _of_whole_fits(
    test: Callable[..., TestResult], fits: Sequence[FittedModel], samples: np.ndarray
) -> np.ndarray:
    """The `Scores` of any test, which gets each sample's refits in place of the `fits`."""
    batches = [refits(fit, samples, fit_chunk_whole)[1] for fit in fits]

    def score(lane: int) -> ArrayLike:
        own = []
        for fit, batch in zip(fits, batches, strict=True):
            estimate = jax.tree.map(lambda part: part[lane, ...], batch)
            data, estimate = (
                replace(fit.data, y=samples[lane]),
                without_padding(estimate, len(fit.data.y)),
            )
            own.append(replace(fit, data=data, estimate=estimate, compiled=fit.plan))
        if not all(fit.converged for fit in own):
            return np.nan
        try:
            result = test(*own)
        except (InputError, np.linalg.LinAlgError):
            return np.nan
        return _normal_score(result.statistic, result.df)

    with collecting_warnings():
        return np.array([score(lane) for lane in range(len(samples))])


def _wald_scores(fit: FittedModel, linear: Linear, samples: np.ndarray) -> np.ndarray:
    if fit.recursion.size > MOST_WITH_COVARIANCE:
        return _of_whole_fits(partial(hypotheses.wald, linear=linear), [fit], samples)
    outcomes = refits(fit, samples, covs=True)
    statistics = linear.statistics(outcomes.final.params, outcomes.covs[0], fit.free)
    return np.where(
        outcomes.final.status == 0, _normal_score(statistics, len(linear.targets)), np.nan
    )


def wald(fit: FittedModel, linear: Linear, draws: int | None, seed: int) -> TestResult:
    test = hypotheses.wald(fit, linear)
    if draws is not None:
        require_unshrunk(fit)
        generator_for(seed, fit)
        return _bootstrapped(
            test, under_null(fit, linear), partial(_wald_scores, fit, linear), draws, seed
        )
    if short_samples.too_short_for(fit, linear):
        warn(short_samples.TEST_WARNING)
    if linear.is_on_a_bound(fit.free, fit.estimate.on_bound, fit.recursion.nonnegative):
        warn(
            "The null or the estimate lies on a bound, so the chi-squared p-value is only "
            "approximate. Pass bootstrap=499, or fit with nonnegative=False."
        )
    return test


def hausman(
    fit: FittedModel, other: FittedModel | None, draws: int | None, seed: int
) -> TestResult:
    fit, other = pair = hypotheses.hausman_pair(fit, other)
    test = hypotheses.hausman(fit, other)
    if not test.df:
        warn(
            "The two estimators are nearly the same for this model, so the test has no degrees of "
            'freedom and no power. Compare with the LSE: pass a fit with estimator="lse".'
        )
    if draws is not None:
        return _bootstrapped(
            test, fit, partial(_of_whole_fits, _checked_hausman, pair), draws, seed
        )
    if test.df and short_samples.too_short(fit):
        warn(short_samples.TEST_WARNING)
    if (bound := fit.estimate.on_bound | other.estimate.on_bound).any():
        warn(
            f"{listing(fit.names[bound])} lie on a bound, so the Hausman test's chi-squared "
            "p-value is only approximate. Pass bootstrap=499."
        )
    return test


def _checked_hausman(fit: FittedModel, other: FittedModel) -> TestResult:
    return hypotheses.hausman(*hypotheses.hausman_pair(fit, other))


def portmanteau(fit: FittedModel, lags: int, draws: int | None, seed: int) -> TestResult:
    test = diagnostics.portmanteau(fit, lags)
    if draws is not None:
        require_unshrunk(fit)
        scores = partial(_of_whole_fits, partial(diagnostics.portmanteau, lags=lags), [fit])
        return _bootstrapped(test, fit, scores, draws, seed)
    if short_samples.too_short(fit):
        warn(short_samples.TEST_WARNING)
    elif short_samples.residuals_cluster(fit, lags, test.df):
        warn(short_samples.CLUSTERING_WARNING)
    return test
