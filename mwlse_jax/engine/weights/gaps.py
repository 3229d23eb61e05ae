"""What the recursion is fed for a missing cell: its linear prediction from the rest of its row.

Fed its mean alone, the recursion lets the other series' lags stand in for the missing value, which
inflates their coefficients. The prediction is made for h(y), the form in which observations are fed
back. It has a working covariance of its own, the family's variance with a scale for each series and
an unstructured correlation, because every estimator needs one, and most assume independence or a
simpler structure.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.core.types import Cells, Scalar, Theta
from mwlse_jax.core.xla.small_matrices import by_cholesky, inverse_among
from mwlse_jax.engine.derivatives.jacobian import with_slope
from mwlse_jax.engine.facets import SkipsGaps
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.rollout import mean_of, run_over
from mwlse_jax.engine.sample import Sample, StandIn, masked_mean
from mwlse_jax.engine.weights.boundaries import informative_cells, least_distances, moved_inside
from mwlse_jax.engine.weights.correlations import Unstructured

_RIDGE = 1e-6  # keeps the correlation of series that sum to another invertible


class GapsFilled(NamedTuple):
    predictors: Cells
    y: Cells  # with the predictions in its gaps
    correlation: Array  # (n, n): of the residuals, as the predictions assumed it


class _Residuals(NamedTuple):
    """The moments of the errors h(y) − h(λ), in units of their rough standard deviation s."""

    jensen: Array  # (n,): their mean is the Jensen gap jensen·s², which is 0 unless h is curved
    scale: Array  # (n,)
    correlation: Array  # (n, n)
    least: Array  # how near to an edge a mean may come in s


def predicts_gaps(recursion: Recursion) -> bool:
    """Whether a gap needs a prediction, and has a better one than its mean."""
    return not recursion.facet(SkipsGaps) and (recursion.d > 1 or recursion.link.curved)


def _spread(recursion: Recursion, mean: Array, size: Array | float, least: Array | float) -> Array:
    inside = moved_inside(recursion.family, mean, size, least)
    slope = with_slope(lambda y: recursion.link.transform(y, size), inside)[1]
    return slope * jnp.sqrt(recursion.family.given(size).variance(inside))


def _moments(recursion: Recursion, sample: Sample, mean: Cells) -> _Residuals:
    link, least = recursion.link, least_distances(recursion.family, mean, sample)
    spread = _spread(recursion, mean, sample.size, least)
    used = jnp.tile(
        informative_cells(recursion.family, mean, sample).cells, recursion.family.groups
    )
    errors = jnp.where(
        used, link.transform(sample.y, sample.size) - link.transform(mean, sample.size), 0
    )
    jensen = jnp.nan_to_num(errors.sum(0) / jnp.where(used, spread**2, 0).sum(0)) * link.curved
    errors = jnp.where(used, errors / spread - jensen * spread, 0)
    correlation = Unstructured().estimate(errors[:, None], used).value
    return _Residuals(jensen, jnp.sqrt(masked_mean(errors**2, used)), correlation, least)


def _predicted(
    recursion: Recursion,
    moments: _Residuals,
    inverse_of: Callable[[Array], tuple[Array, Array]],
    predictor: Array,
    row: Sample,
) -> Array:
    assert row.observed is not None
    link = recursion.link
    mean = mean_of(recursion, predictor, row)
    observed = row.observed & (moments.scale > 0)
    own = _spread(recursion, mean, row.size, 0.0)
    expected = link.transform(mean, row.size) + moments.jensen * own**2
    errors = (link.transform(row.y, row.size) - expected) / _spread(
        recursion, mean, row.size, moments.least
    )
    standardized = jnp.where(observed, errors, 0) / jnp.where(observed, moments.scale, 1)
    shares = (inverse_of(observed)[0] * standardized).sum(1)
    predicted = link.untransform(
        expected + own * moments.scale * (moments.correlation * shares).sum(1), row.size
    )
    return jnp.where(row.observed, row.y, moved_inside(recursion.family, predicted, row.size, 0.0))


def predict_gaps(
    recursion: Recursion, theta: Theta, sample: Sample, known: Scalar | None = None
) -> GapsFilled:
    """Run the recursion with predictions in its gaps.

    The covariance comes from the first `known` rows, or all.
    """
    n, dtype = recursion.n, sample.y.dtype
    early = True if known is None else jnp.arange(len(sample.y)) < known
    past = sample._replace(active=sample.active & early)

    def run(_: int, state: tuple[_Residuals, GapsFilled]) -> tuple[_Residuals, GapsFilled]:
        identity = jnp.eye(n, dtype=dtype)
        ridged = state[0].correlation + _RIDGE * identity
        inverse_of = partial(inverse_among, ridged, by_cholesky(ridged, identity))

        def fill(predictor: Array, row: Sample) -> Array:
            return lax.cond(
                jnp.asarray(row.observed).all(),
                lambda: row.y,
                lambda: _predicted(recursion, state[0], inverse_of, predictor, row),
            )

        _, predictors, y = run_over(recursion, theta, sample._replace(stand_in=None), fill)
        completed = GapsFilled(predictors, y, state[0].correlation)
        return _moments(
            recursion, past, mean_of(recursion, completed.predictors, sample)
        ), completed

    # The first pass feeds the means, and gives the residuals for the second. The loop compiles the
    # scan once.
    nothing, least = jnp.zeros(n, dtype), least_distances(recursion.family, sample.y, sample)
    first = _Residuals(nothing, nothing, jnp.eye(n, dtype=dtype), least)
    return lax.fori_loop(0, 2, run, (first, GapsFilled(sample.y, sample.y, first.correlation)))[1]


def stand_in_lines(recursion: Recursion, completed: GapsFilled, sample: Sample) -> StandIn:
    """The predictions as straight lines in λ, which a solver can differentiate.

    Each line passes through the present prediction. Its slope is 1, or less where that keeps it
    inside the range while θ moves.
    """
    family, mean = (
        recursion.family.given(sample.size),
        mean_of(recursion, completed.predictors, sample),
    )
    slope = jnp.ones_like(mean)
    if family.has_edge:
        before, after = (family.edge_distances(cells) for cells in (mean, completed.y))
        slope = jnp.tile(
            jnp.where(before > after, after / before, 1).min(1), recursion.family.groups
        )
    return StandIn(completed.y - slope * mean, slope)
