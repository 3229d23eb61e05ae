"""A barrier that keeps the means in range where the coefficients' signs do not.

Under the identity link a covariate, or any coefficient with a free sign, can take a mean below 0
or a probability above 1. With r a mean's distance from the edge, the loss gains κ(h/r − 1)² for
r < h, and is infinite past the edge. It adds exactly 0 to a fit whose means stay further in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.base.types import Cells, Scalar, Theta
from mwlse_jax.distributions.families import Family
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import Sample

# h is this share of the series' level, since Newton's steps crawl along a narrower barrier. Counts
# can truly have so small a mean between outbreaks, so theirs is lower, towards this many events.
_HEIGHT, _LEAST_HEIGHT, _EVENTS = 1e-3, 1e-4, 0.05
_KEPT_SHARE = 0.3
# A lifted start clears 0 by this share of the level, with this factor to spare for a season's.
_CLEARANCE, _LIFT = 0.05, 1.5


def needs_barrier(recursion: Recursion) -> bool:
    return recursion.free_signs or (recursion.nonnegative and bool(recursion.regressions()))


def lifted(recursion: Recursion, sample: Sample, theta: Theta, free: Array) -> Theta:
    """A start whose fixed covariate effects take a mean below 0, with that intercept raised."""
    if not (recursion.nonnegative and recursion.regressions()):
        return theta
    rates = recursion.mean(recursion.predictors(theta, sample), sample) / sample.size
    lowest = jnp.where(sample.active[:, None], rates, jnp.inf).min(0)
    lifts = jnp.where(lowest > 0, 0, _LIFT * (_CLEARANCE * sample.level - lowest))
    intercepts = recursion.regressions()[0].parameters[:, 0].astype(np.int32)
    return theta + jnp.zeros_like(theta).at[intercepts].max(lifts) * free


def _height(family: Family, sample: Sample) -> Array:
    """(edges, d), per unit of exposure."""
    levels = family.edge_distances(sample.level)
    if not family.of_counts:
        return _HEIGHT * levels
    events = _EVENTS / sample.average(sample.size * jnp.ones_like(sample.y))
    return jnp.clip(events, _LEAST_HEIGHT * levels, _HEIGHT * levels)


def at_the_edge(family: Family, sample: Sample, mean: Cells) -> Cells:
    """The means, with 0 for those that the barrier holds up, which must not get its vast weight."""
    lowest = _height(family, sample)[: family.groups].ravel()
    return jnp.where(mean / sample.size < lowest, 0, mean)


class Barrier(NamedTuple):
    family: Family
    size: Array | float
    guarded: Array  # (T, 1, d): the cells whose means are kept in range
    height: Array  # h, by edge and series, and perhaps by row
    stiffness: Array  # κ, at which a typical row's pull moves r to about 0.7 h

    @classmethod
    def around(
        cls, family: Family, sample: Sample, row_loss: Array, on: Array, before: Cells | None
    ) -> "Barrier":
        """`row_loss` is (n,): each series' typical loss in a row.

        Weights that were built from the means `before` hold only near those. A large count has a
        small one, and a pulse could give up that row at little cost. So a mean is also kept above
        a share of the lesser of its observation and its value before.
        """
        height, levels = _height(family, sample), family.edge_distances(sample.level)
        if before is not None and not family.of_probabilities:
            kept = jnp.where(sample.used & (before > 0), jnp.minimum(before, sample.y), 0)
            height = jnp.maximum(height, family.edge_distances(_KEPT_SHARE * kept / sample.size))
        # At a zero the exponential quasi-likelihood pulls ever harder as the mean falls.
        share = jnp.maximum(height / levels, 1 if family.of_amounts else _HEIGHT)
        stiffness = share * row_loss.reshape(family.groups, -1).mean(0)
        return cls(family, sample.size, sample.active[:, None, None] & on, height, stiffness)

    def value(self, mean: Cells) -> Scalar:
        distances = self.family.edge_distances(mean / self.size)
        near = jnp.where(self.guarded & (distances < self.height), distances, self.height)
        return jnp.where(near > 0, self.stiffness * (self.height / near - 1) ** 2, jnp.inf).sum()

    def in_means(self, mean: Cells) -> tuple[Cells, Cells]:
        """The first and second derivatives, for a family whose cells are apart."""
        return jax.jvp(jax.grad(self.value), (mean,), (jnp.ones_like(mean),))
