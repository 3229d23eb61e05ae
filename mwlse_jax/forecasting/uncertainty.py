"""Draws of the coefficients from their estimated distribution."""

import numpy as np

from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.filtering import filter_with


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
    owners = fit.recursion.owners()
    return np.sum(
        [
            rng.standard_normal((count, fit.recursion.n))[:, owners] * row
            for row in fit.estimate.shrunk.bias
        ],
        0,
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


def parameter_draws(fit: FittedModel, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, m) from the estimates' normal distribution, within the bounds.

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
        return np.clip(theta + np.where(varies, moves, 0), *fit.recursion.stated_bounds())
    scale = fit.estimate.bse[varies].astype(float)
    correlation, moves = _correlation(fit), standard_draws(fit, count, rng)[:, varies]
    lower, upper = ((bound - theta)[varies] / scale for bound in fit.recursion.stated_bounds())
    draws = np.tile(theta, (count, 1))
    draws[:, varies] += scale * np.array(
        [_inside(move, correlation, lower, upper) for move in moves]
    )
    return np.clip(draws, *fit.recursion.stated_bounds())


# A move this small shows its first-order effect. After so many halvings it is dropped.
_SMALL_SHARE, _MOST_HALVINGS = 1e-6, 12
# A move may change the means twice as much as its first-order effect says. This is the square of
# that.
_MOST_NONLINEARITY = 4


def shortened_move(fit: FittedModel, move: np.ndarray) -> np.ndarray:
    """A move from the estimate, halved until its effect on the means is about linear.

    A rate near 0 has a vast standard error on the log scale, and a normal draw of it would make the
    means explode.
    """
    theta = fit.estimate.params.astype(float)

    def means(share: float) -> np.ndarray:
        return filter_with(fit, fit.data, theta + share * move).means

    with np.errstate(all="ignore"):
        fitted = means(0)
        size = np.abs(fitted) + np.abs(fitted).mean(0)
        expected = np.nansum((means(_SMALL_SHARE) - fitted) ** 2 / size) / _SMALL_SHARE**2
        for share in 0.5 ** np.arange(_MOST_HALVINGS):
            moved = means(share)
            if (
                np.isfinite(moved).all()
                and np.nansum((moved - fitted) ** 2 / size) <= _MOST_NONLINEARITY * expected
            ):
                return share * move
    return 0 * move
