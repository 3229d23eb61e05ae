"""The tests of restrictions, Hausman's and the portmanteau, each with a p-value that holds.

`draws` is the user's `bootstrap=`. With 0 a test is the textbook's, with a number it is
bootstrapped, and with None the sample decides.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, fdtrc, fdtri, ndtr

from mwlse_jax.core.errors import InputError, require_count, warn
from mwlse_jax.core.summary import TestResult
from mwlse_jax.engine.facets import Resting
from mwlse_jax.engine.plan import Controls, Inputs
from mwlse_jax.engine.result import Estimate
from mwlse_jax.fitting.filtering import require_unchanged
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import fit_one
from mwlse_jax.fitting.scheduling import in_threads
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.inference import hypotheses, short_samples
from mwlse_jax.inference.bootstrap import (
    count_failures,
    inputs_of_draws,
    require_right_mean,
    require_unshrunk,
    simulated_samples,
)
from mwlse_jax.inference.hypotheses import Linear, unbounded, unshrunk
from mwlse_jax.inference.intervals import parameter_tests
from mwlse_jax.inference.null_fits import (
    FAR,
    cautious_roots,
    has_a_statistic,
    misses_of,
    require_inside,
    roughly,
    score_statistic,
    separated,
    under_null,
)
from mwlse_jax.inference.one_restriction import Restriction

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
    rng, inputs = np.random.default_rng(require_count("seed", seed, 0)), inputs_of_draws(source)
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
    return replace(
        test, name="statistic", own_pvalue=pvalue, draws=len(scores), failed=failed, method=method
    )


def _prepared(fit: FittedModel, draws: int | None) -> tuple[FittedModel, int | None]:
    require_unchanged(fit)
    return unshrunk(fit), fit.draws(draws)


def _is_bootstrapped(fit: FittedModel, draws: int | None, needed: bool) -> bool:
    """A fixed design misses the bias of a short sample, so it is not worth its time unasked."""
    return bool(draws) or (draws is None and needed and fit.recursion.facet(Resting) is not None)


def named(test: TestResult, fit: FittedModel) -> TestResult:
    """Says so if the test is of a refit."""
    without = ", without shrinkage" * (fit.plan.kinds is not None)
    return replace(test, method=test.method + without + ", without selection" * fit.plan.sparse)


def _at_fixed_b(test: TestResult, fit: FittedModel) -> TestResult:
    """A joint Wald test under a HAC covariance, by Sun's (2014) F approximation.

    The covariance is widened for one restriction, and several need more.
    """
    share = float(fit.estimate.bandwidth) / fit.nobs

    def denominator_df(df: int) -> float:
        return max(1.5 / share, df)

    def bias(df: int) -> float:
        first_order = share * (1 + (df - 1) / 1.5)
        return (np.exp(first_order) + 1 + first_order) / 2

    widening = bias(1) * fdtri(1, denominator_df(1), 0.95) / chdtri(1, 0.05)
    ratio = test.statistic * widening / bias(test.df) / test.df
    pvalue = fdtrc(test.df, denominator_df(test.df), ratio)
    return replace(test, own_pvalue=float(pvalue), method=f"{test.method}, at fixed b")


def _of_one_value(
    test: TestResult, fit: FittedModel, fixed: np.ndarray, by_score: bool
) -> TestResult:
    """The test behind `pvalues` and `conf_int`, of the one more parameter that is `fixed`."""
    require_inside(fit, fixed)
    tests, places = parameter_tests(fit, plain=False), np.flatnonzero(fit.free & ~np.isnan(fixed))
    z, found = (float(part[0]) for part in tests.tested(places, fixed[places], by_score=by_score))
    method = "score test" if by_score or tests.by_score[places[0]] else test.method
    method += ", allowing for the bound" * (not np.isclose(abs(z), found, atol=1e-3))
    return replace(test, statistic=z**2, own_pvalue=float(2 * ndtr(-found)), method=method)


def _of_one_restriction(test: TestResult, fit: FittedModel, linear: Linear) -> TestResult:
    """The test behind `derive`."""
    row = linear.matrix[0]
    error = np.sqrt(row @ np.nan_to_num(fit.cov) @ row)
    distance = (linear.targets[0] - row @ fit.estimate.params) / error
    z = Restriction(fit, row / error).evidence(distance, linear)
    return replace(test, statistic=z**2, method="score test")


def _by_loss(test: TestResult, fit: FittedModel, linear: Linear, null: Estimate) -> TestResult:
    """Each series that the null involves counts once."""
    involved = np.flatnonzero(linear.matrix.any(0) & fit.free)
    firsts = np.unique(fit.recursion.params.owners[involved], return_index=True)[1]
    roots = cautious_roots(fit, null, involved[firsts]) * fit.controls.quasi_first
    return replace(test, statistic=float(roots @ roots), method="cautious likelihood ratio test")


def _by_score(
    test: TestResult, fit: FittedModel, linear: Linear, draws: int | None, seed: int
) -> TestResult:
    plan, controls, null = under_null(fit, linear)
    if not has_a_statistic(null):  # the data cannot occur under the null
        return replace(test, statistic=np.inf, method="score test")
    df, short = test.df, not short_samples.is_long_for(fit, linear)
    drawn = _is_bootstrapped(fit, draws, df > 1 and short)
    near, gradient = roughly(controls)._replace(start=null.params), drawn and df > 1
    freed = near._replace(
        fixed=np.where(near.tested, np.nan, near.fixed).astype(near.fixed.dtype),
        tested=np.zeros_like(near.tested),
        restrictions=None,
    )

    def score(held: Estimate, inputs: Inputs, tested: Linear = linear) -> float:
        if not (gradient and has_a_statistic(held)):
            return score_statistic(fit, tested, held)
        return score_statistic(
            fit, tested, held, fit_one(fit.plan, inputs, freed._replace(start=held.params))
        )

    def of_sample(inputs: Inputs) -> tuple[float, int]:
        return score(fit_one(plan, inputs, near), inputs), df

    centred = linear._replace(targets=linear.targets + misses_of(fit, linear))
    statistic, by_loss = score(null, fit.inputs, centred), _by_loss(test, fit, linear, null)
    if np.isnan(statistic) and by_loss.statistic > FAR**2:
        return by_loss
    if np.isnan(statistic):
        raise InputError(
            "Under these restrictions the tested parameters are not identified. Test others."
        )
    test = replace(test, statistic=statistic, method="gradient test" if gradient else "score test")
    least = 0.0
    if drawn:
        source = replace(fit, estimate=null, compiled=fit.plan)
        test = bootstrapped(test, source, of_sample, draws, seed)
        least = 1 / (1 + test.draws - test.failed)
    return by_loss if test.pvalue > max(by_loss.pvalue, least) else test


def restrictions(
    given: FittedModel, linear: Linear, draws: int | None, seed: int, *, by_score: bool = False
) -> TestResult:
    """Wald's test in a long sample, and else the score test, bootstrapped if it is a joint one."""
    if by_score or given.draws(draws):
        require_right_mean(given)
    if given.draws(draws) == 0 and not by_score:
        fit = unshrunk(given) if given.plan.sparse else given
        test = hypotheses.wald(fit, linear, fit.estimate.params)
        return named(test, given) if given.plan.sparse else test
    fit, draws = _prepared(given, draws)
    test, involved = (
        hypotheses.wald(fit, linear, fit.estimate.params),
        linear.matrix.any(0) & fit.free,
    )
    if test.statistic < _TIE:  # no test rejects the estimate itself
        return named(replace(test, statistic=0.0), given)
    if involved.sum() == 1 and not draws:
        test = _of_one_value(test, fit, separated(linear, fit.controls.fixed)[0], by_score)
    elif fit.plan.cov_type == "hac":
        test = hypotheses.wald(fit, linear, unbounded(fit.estimate))
        test = _at_fixed_b(test, fit) if test.df > 1 else test
    elif not (by_score or draws) and short_samples.is_normal(fit, linear):
        test = hypotheses.wald(fit, linear, unbounded(fit.estimate))
    elif test.df == 1 and not draws:
        test = _of_one_restriction(test, fit, linear)
    else:
        test = _by_score(test, fit, linear, draws, seed)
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
        unknown = np.isnan(first.bse + second.bse)[fit.free].any()
        if unknown or not (first.converged and second.converged):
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
    test = hypotheses.hosking(fit, lags, robust=draws != 0)

    def of_sample(inputs: Inputs) -> tuple[float, int]:
        if (estimate := fit_one(fit.plan, inputs, fit.controls)).converged:
            data = replace(fit.data, y=inputs.y)
            with suppress(InputError):
                refit = replace(fit, data=data, estimate=estimate, compiled=fit.plan)
                found = hypotheses.hosking(refit, lags, robust=True)
                return found.statistic, found.df
        return np.nan, test.df

    if draws:
        require_unshrunk(fit)
        return bootstrapped(test, fit, of_sample, draws, seed)
    if draws == 0 or short_samples.is_long(fit):
        return test
    if _is_bootstrapped(fit, draws, fit.plan.kinds is None):
        with suppress(InputError):  # too many samples of this fit explode
            return bootstrapped(test, fit, of_sample, draws, seed)
    # A short sample's fit takes less than a degree of freedom for each parameter, so this is safe.
    return replace(test, df=test.df + hypotheses.fitted_dynamics(fit))
