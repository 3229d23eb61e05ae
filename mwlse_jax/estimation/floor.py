"""A soft floor under the means, for links that put a mean of 0 at ν = −∞.

If a season or a covariate marks rows that are always 0, the loss keeps falling as their means go to
0, and the coefficients run off to infinity. There are two floors against that:

1. Every fit has a very low one, which only detects the problem. It adds exactly 0 to any other
   fit's loss.
2. A fit that reaches it is run again, "restrained". The floor is then higher, so that the loss is
   well curved. The feedback is also held below 1, or the steep rise out of a dead season would look
   like explosive dynamics.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.base.types import Cells, Scalar, Theta
from mwlse_jax.recursions.bordered import Bordered, Matrix
from mwlse_jax.recursions.jacobian import Jacobian, Slots
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import Sample

# The two floors' heights, as shares of the series' average or, for counts, of one event if that is
# less. No ordinary mean is as low as the first, and the second still forecasts a zero 99 times in
# 100.
_DETECTING, _RESTRAINING = 1e-7, 1e-2
# The penalty's curvature in ν, in units of a typical row's loss: the rows with events hardly feel
# it.
_STIFFNESS = 2e-4
# The limit for each series' sum of A and B. Past it, the penalty is as curved as the whole loss.
_MOST_FEEDBACK = 0.98


class Floor(NamedTuple):
    """A quadratic penalty on ν below `height`, and one on `sums`·θ above its limit."""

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
        stiffness = row_loss * jnp.where(quasi & (family.of_amounts), 1, _STIFFNESS).astype(dtype)
        terms = recursion.feedback_sums()
        if slots is None:
            terms = terms
        else:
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
