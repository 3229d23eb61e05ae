"""Penalties that keep the means in range. Each adds exactly 0 to a fit whose means stay inside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.types import Cells, Scalar, Theta
from mwlse_jax.engine.derivatives.bordered import Bordered, Matrix
from mwlse_jax.engine.derivatives.jacobian import Jacobian, Slots
from mwlse_jax.engine.derivatives.steps import predictors_of
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.rollout import mean_of
from mwlse_jax.engine.sample import Sample

# h is this share of the series' level, since Newton's steps crawl along a narrower barrier. Counts
# can truly have so small a mean between outbreaks, so theirs is lower, towards this many events.
_HEIGHT, _LEAST_HEIGHT, _EVENTS = 1e-3, 1e-4, 0.05
_KEPT_SHARE = 0.3
# A lifted start clears 0 by this share of the level, with this factor to spare for a season's.
_CLEARANCE, _LIFT = 0.05, 1.5


def needs_barrier(recursion: Recursion) -> bool:
    return recursion.params.free_signs or (
        recursion.params.nonnegative and bool(recursion.params.regressions)
    )


def lifted(recursion: Recursion, sample: Sample, theta: Theta, free: Array) -> Theta:
    """A start whose fixed covariate effects take a mean below 0, with that intercept raised."""
    if not (recursion.params.nonnegative and recursion.params.regressions):
        return theta
    rates = mean_of(recursion, predictors_of(recursion, theta, sample), sample) / sample.size
    lowest = jnp.where(sample.active[:, None], rates, jnp.inf).min(0)
    lifts = jnp.where(lowest > 0, 0, _LIFT * (_CLEARANCE * sample.level - lowest))
    intercepts = recursion.params.regressions[0].parameters[:, 0].astype(np.int32)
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
    """Under the identity link a covariate, or a free sign, can take a mean out of its range.

    With r a mean's distance from the edge, the loss gains κ(h/r − 1)² for r < h, and is infinite
    past the edge.
    """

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


# The two floors' heights, as shares of the series' average or, for counts, of one event if that is
# less. No ordinary mean is as low as the first, and the second still forecasts a zero 99 times in
# 100.
_DETECTING, _RESTRAINING = 1e-7, 1e-2
# The penalty's curvature in ν, in units of a typical row's loss: the rows with events hardly feel
# it.
_FLOOR_STIFFNESS = 2e-4
# The limit for each series' sum of A and B. Past it, the penalty is as curved as the whole loss.
_MOST_FEEDBACK = 0.98


class Floor(NamedTuple):
    """A quadratic penalty on ν below `height`, and one on `sums`·θ above its limit.

    Where a link puts a mean of 0 at ν = −∞, and a season or a covariate marks rows that are always
    0, the coefficients would run off to infinity. So every fit has a very low floor, which only
    detects that. A fit that reaches it is run again, "restrained": the floor is then higher, so
    that the loss is well curved. The feedback is also held below 1, or the steep rise out of a dead
    season would look like explosive dynamics.
    """

    height: Cells  # as ν; −∞ where the observation is not 0
    stiffness: Cells
    sums: Jacobian  # of the n sums, as one row; zero unless restrained
    sum_stiffness: Scalar

    @classmethod
    def under(
        cls,
        recursion: Recursion,
        sample: Sample,
        row_loss: Array,
        quasi: Scalar,
        restrained: Scalar,
        slots: Slots | None,
    ) -> "Floor":
        """`row_loss` is (n,): each series' typical loss in a row.

        With `slots`, the sums are kept in those.
        """
        family, dtype = recursion.family, sample.y.dtype
        rate = jnp.minimum(sample.level, 1 / sample.size) if family.of_counts else sample.level
        height = recursion.link.predictor(
            rate * jnp.where(restrained, _RESTRAINING, _DETECTING).astype(dtype)
        )
        # At a zero the exponential quasi-likelihood is linear in ν, and keeps its whole pull
        # however low ν is.
        stiffness = row_loss * jnp.where(quasi & (family.of_amounts), 1, _FLOOR_STIFFNESS).astype(
            dtype
        )
        terms = recursion.params.feedback_sums(recursion.n)
        if slots is not None:
            terms = np.take_along_axis(terms, slots.index, 1) * (slots.index >= 0)
        sums = Jacobian(jnp.asarray(terms[None], dtype) * restrained, slots)
        whole_loss = row_loss.mean() * sample.active.sum().astype(dtype)
        return cls(
            jnp.where(sample.used & (sample.y == 0), height, -jnp.inf), stiffness, sums, whole_loss
        )

    def _depth(self, predictors: Cells) -> Cells:
        return jnp.maximum(self.height - predictors, 0)

    def _excess(self, theta: Theta) -> Array:
        filled = theta if self.sums.slots is None else self.sums.slots.fill(theta)
        return jnp.maximum((self.sums.values * filled).sum(2) - _MOST_FEEDBACK, 0)

    def value(self, theta: Theta, predictors: Cells) -> Scalar:
        below = (self.stiffness * self._depth(predictors) ** 2).sum()
        return 0.5 * (below + self.sum_stiffness * (self._excess(theta) ** 2).sum())

    def in_predictors(self, predictors: Cells) -> tuple[Cells, Cells]:
        """The first and second derivatives in ν."""
        return -self.stiffness * self._depth(predictors), self.stiffness * (
            predictors < self.height
        )

    def in_parameters(self, theta: Theta) -> tuple[Theta, Matrix]:
        """The gradient and the Hessian of the penalty on the feedback."""
        sums, excess = self.sums, self._excess(theta)
        stiffness = self.sum_stiffness * (excess > 0)
        gradient = sums.total(self.sum_stiffness * excess)
        if sums.slots is None:
            return gradient, sums.gram(stiffness)
        return gradient, Bordered(sums.slots, sums.blocks(stiffness))
