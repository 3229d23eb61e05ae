"""Draws of the coefficients from their estimated distribution."""

import numpy as np

from mwlse_jax.engine.facets import persistence_of
from mwlse_jax.fitting.filtering import FilterRun
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.paths import Start


def _inside(theta: np.ndarray, cov: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The draw within its bounds. Others move as in a fit that is held on those bounds."""
    held, moved = np.zeros(len(theta), bool), theta
    while (outside := ~held & ((moved < lower) | (moved > upper))).any():
        held |= outside
        targets = np.clip(moved, lower, upper)[held]
        moved = (
            theta
            + cov[:, held] @ np.linalg.lstsq(cov[np.ix_(held, held)], targets - theta[held])[0]
        )
    return np.clip(moved, lower, upper)


def shrinking_errors(fit: FittedModel, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, m): draws of the bias that shrinkage causes."""
    assert fit.estimate.shrunk is not None
    owners = fit.recursion.params.owners
    rows = fit.estimate.shrunk.bias
    return np.sum(
        [rng.standard_normal((count, fit.recursion.n))[:, owners] * row for row in rows], 0
    )


def _correlation(fit: FittedModel) -> np.ndarray:
    """Of the estimates that have a standard error."""
    varies = fit.estimate.bse > 0
    scale = fit.estimate.bse[varies].astype(float)
    return fit.cov[np.ix_(varies, varies)] / scale / scale[:, None]


def standard_draws(fit: FittedModel, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, m) standard normals, correlated as the estimates are; 0 for those without errors."""
    values, vectors = np.linalg.eigh(_correlation(fit))
    moves = rng.standard_normal((count, len(values))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    # The draws come in opposite pairs, so that few of them do not shift the mean.
    moves[1::2] = -moves[: count - 1 : 2]
    draws = np.zeros((count, len(fit.names)))
    draws[:, fit.estimate.bse > 0] = moves
    return draws


def parameter_draws(
    fit: FittedModel, count: int, rng: np.random.Generator, width: float = 1.0
) -> np.ndarray:
    """(count, m) from the estimates' normal distribution, `width` times as wide, within the bounds.

    Those without a standard error stay.
    """
    theta, varies = fit.estimate.params.astype(float), fit.estimate.bse > 0
    if fit.estimate.shrunk is not None and fit.estimate.cov is None:
        # From the factors, since the matrix of a wide panel would take minutes to decompose.
        influence = fit.estimate.influence
        moves = rng.standard_normal((count, len(influence))) @ influence + shrinking_errors(
            fit, count, rng
        )
        moves[1::2] = -moves[: count - 1 : 2]
        return np.clip(theta + np.where(varies, width * moves, 0), *fit.recursion.params.bounds)
    scale = fit.estimate.bse[varies].astype(float)
    correlation, moves = _correlation(fit), standard_draws(fit, count, rng)[:, varies]
    lower, upper = ((bound - theta)[varies] / scale for bound in fit.recursion.params.bounds)
    draws = np.tile(theta, (count, 1))
    draws[:, varies] += scale * np.array(
        [_inside(width * move, correlation, lower, upper) for move in moves]
    )
    return np.clip(draws, *fit.recursion.params.bounds)


# A move this small shows its first-order effect, and a smaller share of one counts as none.
_SMALL_SHARE = 1e-6
_LINEARISED_DRAWS = 20  # whose first-order effects give the standard errors of the means
# These three were tuned for coverage, on other samples than benchmarks/forecast_coverage.py's.
_MOST_ERRORS = 5  # of those: how far a draw may move a series' fitted means, on average
_LEAST_GAP = 0.1  # of the estimate's distance from a unit root: what a draw must leave of it
# In a short sample the sandwich is too small and the persistence too low, so the draws are widened
# by 1 + this/T.
_ROWS_THAT_DOUBLE = 10


class CoefficientDraws:
    """Draws of θ for a forecast, each with the state in which it leaves the past.

    The normal approximation fails where the means depend on θ far from linearly: a rate near 0 has
    a vast standard error on the log scale, and a persistence near 1 is drawn above it. Such a
    draw's move from the estimate is shortened, in the coefficients of the series concerned.
    """

    def __init__(
        self, fit: FittedModel, filtered: FilterRun, count: int, rng: np.random.Generator
    ) -> None:
        self._filtered, self._owners = filtered, fit.recursion.params.owners
        width = 1 + _ROWS_THAT_DOUBLE / fit.nobs
        self._moves = parameter_draws(fit, count, rng, width) - filtered.theta
        self._most = max(fit.persistence, 1 - _LEAST_GAP * (1 - fit.persistence))
        self._feedback, self._regressors = (
            fit.recursion.params.feedback_sums(fit.recursion.n),
            fit.data.regressors,
        )
        self._shares = np.ones_like(self._moves)
        self._fitted = filtered.means
        self._size = np.abs(self._fitted) + np.abs(self._fitted).mean(0) + np.finfo(float).tiny
        # Every second draw is the opposite of the one before.
        small = _SMALL_SHARE * self._moves[:_LINEARISED_DRAWS:2]
        effects = [self._effect(run) for run in filtered.at(filtered.theta + small)]
        self._limit = np.mean(effects, 0) * (_MOST_ERRORS / _SMALL_SHARE) ** 2
        self.starts = [Start.of(filtered)] * count
        self._filter(list(range(count)))

    def _effect(self, run: FilterRun) -> np.ndarray:
        """(n,): the squared distance of its means from the fitted ones."""
        with np.errstate(all="ignore"):
            return ((run.means - self._fitted) ** 2 / self._size).sum(0)

    def _too_persistent(self, draw: int) -> np.ndarray:
        """(n,): the series to blame, or all if none stands out."""
        theta = self._thetas([draw])[0]
        if not persistence_of(self._filtered.recursion, theta, self._regressors) > self._most:
            return np.zeros(len(self._feedback), bool)
        blamed = self._feedback @ theta > np.fmax(self._feedback @ self._filtered.theta, self._most)
        return blamed | ~blamed.any()

    def _thetas(self, draws: list[int]) -> np.ndarray:
        return self._filtered.theta + self._shares[draws] * self._moves[draws]

    def _shortened(self, draw: int, series: np.ndarray) -> bool:
        """The shares go 1, 1/2, 1/4, 1/16 and so on. False if nothing is left to shorten."""
        shares = self._shares[draw]
        own = (self._owners >= 0) & series[self._owners]
        blamed = own if series.mean() <= 0.5 and shares[own].any() else shares > 0
        if not series.any() or not blamed.any():
            return False
        shares[blamed] = np.minimum(shares[blamed] ** 2, 0.5)
        shares[shares < _SMALL_SHARE] = 0
        return True

    def _filter(self, draws: list[int]) -> None:
        """Set these draws' starts, shortening each until it is within the limits."""
        while draws:
            for draw in draws:
                while self._shortened(draw, self._too_persistent(draw)):
                    pass
            runs, draws = zip(draws, self._filtered.at(self._thetas(draws)), strict=True), []
            for draw, run in runs:
                if self._shortened(draw, ~(self._effect(run) <= self._limit)):
                    draws.append(draw)
                else:
                    self.starts[draw] = Start.of(run)

    def shorten_for(self, series: np.ndarray) -> bool:
        """Shorten the draws for the (paths, n) series that ran away. False if none changed."""
        count = len(self.starts)
        changed = [k for k in range(count) if self._shortened(k, series[k::count].max(0))]
        self._filter(changed)
        return bool(changed)
