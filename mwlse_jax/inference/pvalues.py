"""The tests of restrictions, Hausman's and the portmanteau, each with a p-value that holds.

`draws` is the user's `bootstrap=`. With 0 a test is the textbook's, with a number it is
bootstrapped, and with None the sample decides.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from mwlse_jax.base.errors import InputError, require_count, warn
from mwlse_jax.estimation.estimate import Estimate
from mwlse_jax.estimation.plan import Controls, Inputs
from mwlse_jax.execution.runs import fit_one
from mwlse_jax.execution.scheduling import in_threads
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.filtering import require_unchanged
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.inference import diagnostics, hypotheses, short_samples
from mwlse_jax.inference.bootstrap import (
    count_failures,
    parameter_ranges,
    require_unshrunk,
    simulated_samples,
)
from mwlse_jax.inference.hypotheses import Linear, TestResult, unbounded, unshrunk
from mwlse_jax.inference.intervals import evidence
from mwlse_jax.inference.null_fits import has_a_statistic, score_statistic, under_null

# Unasked, a bootstrap ends once so many draws are as extreme as the data, since the p-value is then
# plainly large (Besag and Clifford 1991). That takes about 80 draws under the null.
_MOST_DRAWS, _ENOUGH_EXTREME = 399, 20
_DRAWN_AT_ONCE, _FITTED_AT_ONCE, _MOST_CELLS = 176, 22, 1e7
_MOST_FAILED = 0.5  # of the draws; with more, those that remain are not the null's
_TIE = 1e-9  # statistics that are equal but for rounding count as at least as extreme

# A sample's statistic and its degrees of freedom; NaN if it has none.
Statistic = Callable[[Inputs], tuple[float, int]]


def _normal_score(statistic: float, df: int) -> float:
    """Wilson and Hilferty's. It ranks statistics whose degrees of freedom differ."""
    if not df:
        return -np.inf
    variance = 2 / (9 * df)
    return float((np.cbrt(statistic / df) - 1 + variance) / np.sqrt(variance))


def bootstrapped(
    test: TestResult, source: FittedModel, statistic: Statistic, draws: int | None, seed: int
) -> TestResult:
    """The test with its rank among samples from `source`, which obeys the null, as the p-value."""
    rng, inputs = np.random.default_rng(require_count("seed", seed, 0)), source.inputs
    count, enough = (_MOST_DRAWS, _ENOUGH_EXTREME) if draws is None else (draws, draws + 1)
    block = int(np.clip(_MOST_CELLS // inputs.y.size, 1, _DRAWN_AT_ONCE))
    observed, scores = _normal_score(test.statistic, test.df) - _TIE, np.zeros(0)

    def score(y: np.ndarray) -> float:
        return _normal_score(*statistic(inputs._replace(y=y)))

    waiting = np.zeros(0)
    while len(scores) < count and (scores >= observed).sum() < enough:
        if not len(waiting):
            size = min(block, count - len(scores))
            waiting = simulated_samples(source, distribution_of(source), size, rng)
        scores = np.append(scores, in_threads(score, list(waiting[:_FITTED_AT_ONCE])))
        waiting = waiting[_FITTED_AT_ONCE:]
    scores = scores[: np.searchsorted(np.cumsum(scores >= observed), enough) + 1]
    failed = count_failures(~np.isnan(scores), int(np.ceil((1 - _MOST_FAILED) * len(scores))))
    extreme, usable = int((scores >= observed).sum()), len(scores) - failed
    pvalue = extreme / usable if extreme == enough else (1 + extreme) / (1 + usable)
    method = f"{test.method}, bootstrapped"
    return replace(test, own_pvalue=pvalue, draws=len(scores), failed=failed, method=method)


def _prepared(fit: FittedModel, draws: int | None) -> tuple[FittedModel, int | None]:
    require_unchanged(fit)
    return unshrunk(fit), fit.draws(draws)


def _is_bootstrapped(fit: FittedModel, draws: int | None, needed: bool) -> bool:
    """The samples of a model without a stationary level would not resemble the data."""
    return bool(draws) or (draws is None and needed and not fit.recursion.wanders)


def named(test: TestResult, fit: FittedModel) -> TestResult:
    """Says so if the test is of a refit."""
    return replace(test, method=test.method + ", without shrinkage" * (fit.plan.kinds is not None))


def _within_bounds(test: TestResult, fit: FittedModel, linear: Linear, gap: float) -> TestResult:
    """A test of one parameter's value allows for its bounds, as `pvalues` does."""
    (places,) = np.nonzero(linear.matrix.any(0) & fit.free)
    if len(places) > 1 or not 0 < test.statistic < np.inf:
        return test
    place, factor = places[0], linear.matrix[0, places[0]]
    away = (linear.matrix[0] @ fit.estimate.params - linear.targets[0]) / factor
    z = np.sign(gap / factor) * np.sqrt(test.statistic) * (away != 0)
    value, error = fit.estimate.params[place] - away, abs(gap / factor) / np.sqrt(test.statistic)
    lower, upper = ((bound[place] - value) / error for bound in parameter_ranges(fit))
    return replace(test, own_pvalue=float(2 * ndtr(-np.abs(evidence(z, -lower, upper)))))


def restrictions(
    given: FittedModel, linear: Linear, draws: int | None, seed: int, *, by_score: bool = False
) -> TestResult:
    """Wald's test in a long sample, and else the score test, bootstrapped if it is a joint one."""
    if given.draws(draws) == 0 and not by_score:
        return hypotheses.wald(given, linear, given.estimate.params)
    fit, draws = _prepared(given, draws)
    centre, involved = unbounded(fit.estimate), linear.matrix.any(0) & fit.free
    test, long = hypotheses.wald(fit, linear, centre), short_samples.is_long_for(fit, linear)
    if by_score or draws or not (long and short_samples.nearly_normal(fit)[involved].all()):
        plan, controls, null = under_null(fit, linear)
        drawn = _is_bootstrapped(fit, draws, test.df > 1 and not long)
        score = partial(score_statistic, fit, linear, pooled=drawn)
        statistic = score(null) if has_a_statistic(null) else np.inf  # the data cannot occur
        if np.isnan(statistic):
            raise InputError(
                "Under these restrictions some of the tested parameters are not identified, as A "
                "is not where B is 0. Test the others alone."
            )
        test, centre = replace(test, statistic=statistic, method="score test"), unbounded(null)
        if drawn and np.isfinite(statistic):
            near, df = controls._replace(start=null.params), test.df

            def of_sample(inputs: Inputs) -> tuple[float, int]:
                return score(fit_one(plan, inputs, near)), df

            source = replace(fit, estimate=null, compiled=fit.plan)
            return named(bootstrapped(test, source, of_sample, draws, seed), given)
    if test.df == 1:
        test = _within_bounds(test, fit, linear, linear.matrix[0] @ centre - linear.targets[0])
    return named(test, given)


def _untempered(fit: FittedModel) -> Controls:
    """A wrong mean moves the adaptive estimator towards the QMLE, which would hide it here."""
    return fit.controls._replace(trust=np.ones((), fit.options.dtype))


def _one_stage(fit: FittedModel, *, qmle: bool) -> tuple[FittedModel, Controls]:
    """The QMLE or the LSE, in the fit's own program."""
    quasi = np.bool_(qmle)
    controls = fit.controls._replace(
        quasi_first=quasi, quasi_later=quasi, reweightings=np.int32(0), must_settle=np.False_
    )
    first = fit.estimate.first_stage
    if first is None or bool(fit.controls.quasi_first) != qmle:
        first = fit_one(fit.plan, fit.inputs._replace(first_weights=None), controls)
    options = fit.options.one_stage(qmle=qmle)
    return replace(fit, options=options, estimate=first, compiled=fit.plan), controls


def _hausman_of(
    fit: FittedModel, other: FittedModel, own: Controls, draws: int | None, seed: int
) -> TestResult:
    """`own` are the controls that give the `other` fit."""
    hypotheses.require_comparable(fit, other)

    def compared(first: Estimate, second: Estimate) -> tuple[float, int]:
        if (
            not (first.converged and second.converged)
            or np.isnan(first.bse + second.bse)[fit.free].any()
        ):
            return np.nan, 1
        gap = first.params - second.params if draws == 0 else unbounded(first) - unbounded(second)
        return hypotheses.hausman(first, second, fit.free, gap)

    def of_sample(inputs: Inputs) -> tuple[float, int]:
        theirs = inputs._replace(first_weights=other.inputs.first_weights)
        return compared(
            fit_one(fit.plan, inputs, _untempered(fit)), fit_one(other.plan, theirs, own)
        )

    null = f"the {fit.options.title} and the {other.options.title} estimate the same parameters"
    test = TestResult(null, *compared(fit.estimate, other.estimate), method="Hausman test")
    short = not (short_samples.is_long(fit) and short_samples.is_long(other))
    if test.df and _is_bootstrapped(fit, draws, short):
        return bootstrapped(test, fit, of_sample, draws, seed)
    return test


def hausman(
    given: FittedModel, other: FittedModel | None, draws: int | None, seed: int
) -> TestResult:
    def untempered(fit: FittedModel) -> FittedModel:
        if not fit.options.weighted or fit.working.trust == 1:
            return fit
        assert fit.estimate.first_stage is not None
        controls = _untempered(fit)._replace(start=fit.estimate.first_stage.params)
        return replace(fit, estimate=fit_one(fit.plan, fit.inputs, controls), compiled=fit.plan)

    fit, draws = _prepared(given, draws)
    fit = untempered(fit)
    if other is not None:
        other = untempered(_prepared(other, draws)[0])
        test = _hausman_of(fit, other, _untempered(other), draws, seed)
    elif fit.options.estimator == "qmle":
        raise InputError("Call hausman_test on an MWLSE or LSE fit, or pass that fit as `other`.")
    else:
        test = _hausman_of(fit, *_one_stage(fit, qmle=True), draws, seed)
        if not test.df and fit.options.weighted:  # the weights are all but the QMLE's
            test = _hausman_of(fit, *_one_stage(fit, qmle=False), draws, seed)
    if not test.df:
        warn(
            "The two estimators are nearly the same for this model, so the test has no degrees of "
            "freedom and no power. Try portmanteau_test."
        )
    return named(test, given)


def portmanteau(fit: FittedModel, lags: int, draws: int | None, seed: int) -> TestResult:
    hypotheses.require_converged(fit)
    draws = fit.draws(draws)
    test = diagnostics.portmanteau(fit, lags, robust=draws != 0)
    if draws:
        require_unshrunk(fit)
    short = draws is None and not short_samples.is_long(fit)
    if not _is_bootstrapped(
        fit, draws, short and fit.plan.kinds is None and not fit.model.automatic
    ):
        # In a short sample the fit takes less from the statistic than a degree of freedom each.
        return replace(test, df=test.df + diagnostics.fitted_dynamics(fit) * short)

    def of_sample(inputs: Inputs) -> tuple[float, int]:
        if not (estimate := fit_one(fit.plan, inputs, fit.controls)).converged:
            return np.nan, test.df
        refit = replace(
            fit, data=replace(fit.data, y=inputs.y), estimate=estimate, compiled=fit.plan
        )
        try:
            found = diagnostics.portmanteau(refit, lags, robust=True)
        except InputError:
            return np.nan, test.df
        return found.statistic, found.df

    return bootstrapped(test, fit, of_sample, draws, seed)
