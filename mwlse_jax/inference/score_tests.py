"""Score tests of omitted covariates and of linearity."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from mwlse_jax.core.arrays import as_floats
from mwlse_jax.core.errors import InputError, listing, require_choice, require_count
from mwlse_jax.core.limits import MOST_DRAWS, require_room
from mwlse_jax.core.summary import TestResult
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.engine.sample import lagged
from mwlse_jax.fitting.alignment import covariates, named_covariates
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference.added_terms import efficient_scores, shares_coefficients
from mwlse_jax.inference.bootstrap import require_right_mean
from mwlse_jax.inference.hypotheses import (
    are_equations,
    require_converged,
    restrictions_on,
    unshrunk,
)
from mwlse_jax.inference.pvalues import named, restrictions
from mwlse_jax.models.linear.blocks import Matrices

# The quantiles of the transition variable to try. Trimming 15% is customary (Andrews 1993), since
# beyond it a threshold's regime is too rare. A smooth transition has no regimes.
_GRIDS = {"threshold": np.linspace(0.15, 0.85, 10), "smooth": np.linspace(0.15, 0.99, 10)}


def _nothing_to_test(what: str) -> InputError:
    return InputError(f"The model can already express {what}, so there is nothing to test.")


def score_test(
    given: FittedModel, exog: Any, common: bool | None, draws: int | None, seed: int
) -> TestResult:
    """Of restrictions, or of omitted covariates."""
    if common is not None if are_equations(exog) else draws:
        raise InputError("common is for covariates, and bootstrap for restrictions. Drop it.")
    if are_equations(exog):
        return restrictions(given, restrictions_on(given, exog), draws, seed, by_score=True)
    require_right_mean(given)
    columns, names, _ = covariates(named_covariates(exog), given.data.index, given.data.labels)
    if columns is None:
        raise InputError("score_test needs the covariates to test. Pass them as exog.")
    fit = unshrunk(given)
    require_converged(fit)
    common = shares_coefficients(fit, "D") if common is None else common
    scores = efficient_scores(fit, columns, common=common, corrected=True)
    if not scores.size:
        raise _nothing_to_test(listing(names))
    statistic = float((scores.sum(0) ** 2).sum())
    test = TestResult(
        f"no effect of {listing(names)}", statistic, scores.shape[1], method="score test"
    )
    return named(test, given)


def _transition(fit: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    """(T, n): what the regime depends on; (T, n, k): the terms that change with it."""
    recursion, data = fit.recursion, fit.data
    own, y = recursion.facet(Matrices), np.where(np.isnan(data.y), fit.estimate.fitted, data.y)
    blocks = [block for block in own.among("B") if not block.kind] if own else []
    with own_settings():
        fed = recursion.link.transform(jnp.asarray(y), data.size)
        past = [lagged(fed, lag) for lag in [block.lag for block in blocks] or [1]]
        networked = blocks and blocks[0].term.edges is not None
        terms = [
            np.asarray(blocks[0].term.regressors(one) if networked else one[..., None])
            for one in past
        ]
    return terms[0][..., 0], np.concatenate([np.ones((*data.y.shape, 1)), *terms], axis=2)


def _origin(fit: FittedModel, logs: np.ndarray) -> np.ndarray | float:
    """Where a logarithm counts as 0.

    A change of units, of positive data or of the exposure, moves it along.
    """
    if fit.recursion.link.logs_the_data:
        return logs[fit.recursion.lags :].mean(0)
    return 0.0 if fit.data.sizes is None else -np.log(fit.data.sizes).mean()


def linearity(
    given: FittedModel, alternative: str, at: ArrayLike | None, draws: int, seed: int
) -> TestResult:
    """The test at the best of the transition's values.

    If there are several, random signs give its p-value.
    """
    fit = unshrunk(given)
    require_choice("alternative", alternative, ("threshold", "smooth"))
    require_converged(fit)
    if fit.recursion.memory == 0:
        raise InputError(
            "The model has no lags, so it has no dynamics whose linearity could be tested."
        )
    (level, terms), common = _transition(fit), shares_coefficients(fit, "B")
    if alternative == "smooth" and fit.recursion.link.curved:
        level = level - _origin(fit, level)
    if at is not None:
        grid = as_floats("at", at).reshape(-1, 1)
    else:
        used = level[fit.recursion.lags :]
        used = used.reshape(-1, 1) if common else used
        # A smooth transition is half way at the quantile, of the values that are not 0.
        smooth = alternative == "smooth"
        used = np.where(used != 0, np.abs(used), np.nan) if smooth else used
        grid = np.nanquantile(used, _GRIDS[alternative], axis=0)
        grid = np.unique(np.log(2) / np.nan_to_num(grid, nan=1) ** 2 if smooth else grid, axis=0)

    def added(value: np.ndarray) -> np.ndarray:
        if alternative == "threshold":
            return terms * (level <= value)[..., None]
        return (level * np.exp(-value * level**2))[..., None]

    candidates = [
        scores
        for value in grid
        if (scores := efficient_scores(fit, added(value), common=common)).size
    ]
    if not candidates:
        raise _nothing_to_test(f"a {alternative} transition")
    # Row 0 leaves the scores as they are. Random signs keep each row's size, and the dependence
    # between the tests.
    needed = 16.0 * require_count("draws", draws, most=MOST_DRAWS) * len(level)
    require_room(f"A search with {draws:,} draws", needed, "Ask for fewer.")
    signs = np.random.default_rng(require_count("seed", seed, 0)).choice(
        [-1.0, 1.0], (1 + draws, len(level))
    )
    # Estimating the mean took some of the residuals' variance.
    cells = np.count_nonzero(~np.isnan(fit.data.y[fit.recursion.lags :]))
    signs *= np.sqrt(cells / max(cells - fit.free.sum(), 1))
    signs[0] = 1
    statistics = np.array([((signs @ scores) ** 2).sum(1) for scores in candidates])
    tails = chdtrc(np.array([[scores.shape[1]] for scores in candidates]), statistics)
    best = int(np.lexsort((-statistics[:, 0], tails[:, 0]))[0])
    null = f"a linear mean, against a {alternative} transition"
    test = TestResult(
        null, float(statistics[best, 0]), candidates[best].shape[1], method="score test"
    )
    if len(candidates) > 1:
        pvalue, how = (
            float((tails.min(0) <= tails[best, 0]).mean()),
            "score tests, with a multiplier bootstrap",
        )
        test = replace(test, own_pvalue=pvalue, name="largest chi2", method=how)
    return named(test, given)
