"""A barrier that keeps the means in range where the coefficients' signs do not.

Under the identity link a covariate, or any coefficient with a free sign, can take a mean below 0
or a probability above 1. With r a mean's distance from the edge, the loss gains κ(h/r − 1)² for
r < h, and is infinite past the edge. It adds exactly 0 to a fit whose means stay further in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.types import Cells, Scalar
from mwlse_jax.distributions.families import Family
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import Sample
from mwlse_jax.weights.boundaries import EDGE

_ROUNDING_EPSILONS = 1e4  # h is at least this many, so that float32 can tell r from 0


def needs_barrier(recursion: Recursion) -> bool:
    return recursion.free_signs or (recursion.nonnegative and bool(recursion.regressions()))


class Barrier(NamedTuple):
    family: Family
    size: Array | float
    guarded: Array  # (T, 1, d): the cells whose means are kept in range
    height: Array  # (edges, d): h
    stiffness: Array  # (d,): κ, at which a typical row's pull moves r to about 0.7 h

    @classmethod
    def around(cls, family: Family, sample: Sample, row_loss: Array, on: Array) -> "Barrier":
        """`row_loss` is (n,): each series' typical loss in a row."""
        share = max(EDGE, _ROUNDING_EPSILONS * float(jnp.finfo(row_loss.dtype).eps))
        return cls(
            family,
            sample.size,
            sample.active[:, None, None] & on,
            share * family.edge_distances(sample.level),
            share * row_loss.reshape(family.groups, -1).mean(0),
        )

    def value(self, mean: Cells) -> Scalar:
        distances = self.family.edge_distances(mean / self.size)
        near = jnp.where(self.guarded & (distances < self.height), distances, self.height)
        return jnp.where(near > 0, self.stiffness * (self.height / near - 1) ** 2, jnp.inf).sum()

    def in_means(self, mean: Cells) -> tuple[Cells, Cells]:
        """The first and second derivatives, for a family whose cells are apart."""
        return jax.jvp(jax.grad(self.value), (mean,), (jnp.ones_like(mean),))
