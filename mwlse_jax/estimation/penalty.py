"""The ridge penalty that pulls each series' coefficients towards the others'.

It is ½ Σ λ(z − μ)², where z is a coefficient in a form that compares across series, and μ the λ-weighted mean of its
kind. With μ worked out in this way the parameters stay the series' own, and so their bounds stay as they are.
Where the kinds are anchored, ½κμ² is added, as if one more series had the value 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.base.types import Scalar, Theta
from mwlse_jax.estimation.basis import Basis
from mwlse_jax.estimation.kinds import Kinds
from mwlse_jax.recursions.bordered import Bordered, LowRank
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import Sample

_HALF_AN_EVENT = 0.5  # what a series without any counts as having had, as under Jeffreys' prior
_LEAST_FADING = 0.01  # a sample of a few hundred rows cannot tell a slower decay from none


def levels(recursion: Recursion, sample: Sample) -> Array:
    """(n,): each series' average, kept off the edge of the range. One that was never observed has the median."""
    family, (lowest, highest) = recursion.family, sample.extremes
    level, seen = sample.level, sample.used.any(0)
    total = jnp.where(sample.used, sample.size, 0).sum(0).astype(level.dtype)
    if family.name == "poisson":
        level = jnp.where(highest <= 0, _HALF_AN_EVENT / total, level)
    elif family.name == "bernoulli":
        level = jnp.where(lowest == highest, (highest * total + _HALF_AN_EVENT) / (total + 1), level)
    if sample.observed is None:
        return level
    usual = jnp.nanmedian(jnp.where(seen, level, jnp.nan).reshape(recursion.groups, -1), axis=1)
    return jnp.where(seen, level, jnp.repeat(usual, recursion.d))


class Comparison(NamedTuple):
    """z = maps·(a series' row of φ) + offset."""

    kinds: Kinds
    maps: Array  # (n, w, w)
    offset: Array  # (n, w)
    echoes: Array  # (n, w): at the point where this is the tangent

    @classmethod
    def around(
        cls, theta: Theta, recursion: Recursion, kinds: Kinds, sample: Sample, basis: Basis, spreads: Array
    ) -> "Comparison":
        """The tangent at `theta`. `sample` has the covariates as they were stated.

        More feedback lets smaller deviations do the same work, so a plain ridge would push A towards 1. Near `theta`,
        a deviation therefore counts by its lasting effect, which stands in for a marginal likelihood's determinant.
        """
        slots, level = kinds.slots, levels(recursion, sample)
        shared = (kinds.members & (spreads == 0)).any(2)

        def comparable(phi: Theta) -> Array:
            filled = slots.spread(basis.stated(phi))
            values, echoes = recursion.comparable(filled, sample, level, shared), recursion.echoes(filled, sample)
            deviations = jnp.where(shared, 0, values - (kinds.members * kinds.averages(values)).sum(2))
            growth = lax.stop_gradient(deviations / jnp.maximum(1 - echoes, _LEAST_FADING))
            return values + growth * (echoes - lax.stop_gradient(echoes))

        phi, width = basis.orthogonal(theta), slots.index.shape[1]
        values, along = jax.linearize(comparable, phi)
        # A series' z depends on its own row alone, so one direction serves a slot of all rows.
        directions = (jnp.arange(width)[:, None] == slots.first % width).astype(phi.dtype)
        maps = jax.vmap(along, out_axes=2)(directions)
        return cls(kinds, maps, values - along(phi), recursion.echoes(slots.spread(theta), sample))

    def values(self, phi: Theta) -> Array:
        """(n, w)."""
        return (self.maps * self.kinds.slots.spread(phi)[:, None]).sum(2) + self.offset


class Penalty(NamedTuple):
    comparison: Comparison
    strength: Array  # (n, w): λ
    # λ, but no more than a typical series' information. Scaled by the whole of a large λ, the common value would seem
    # to have no curvature at all.
    moderate: Array
    anchors: Array  # (K,): κ

    def _by_kind(self) -> Array:
        """(n, w, K): λ in each kind's column."""
        return self.strength[..., None] * self.comparison.kinds.members

    def _totals(self) -> Array:
        totals = self._by_kind().sum((0, 1)) + self.anchors
        return jnp.where(totals > 0, totals, 1)

    def common(self, phi: Theta) -> Array:
        """(K,): μ."""
        return (self._by_kind() * self.comparison.values(phi)[..., None]).sum((0, 1)) / self._totals()

    def _deviations(self, phi: Theta) -> Array:
        return self.comparison.values(phi) - (self.comparison.kinds.members * self.common(phi)).sum(2)

    def value(self, phi: Theta) -> Scalar:
        return 0.5 * ((self.strength * self._deviations(phi) ** 2).sum() + self.anchors @ self.common(phi) ** 2)

    def gradient(self, phi: Theta) -> Theta:
        kinds, maps, *_ = self.comparison
        return kinds.slots.collect((maps * (self.strength * self._deviations(phi))[..., None]).sum(1))

    def hessian(self) -> Bordered:
        kinds, maps, *_ = self.comparison
        means = kinds.slots.collect(maps.swapaxes(1, 2) @ self._by_kind()) / jnp.sqrt(self._totals())
        return Bordered(kinds.slots, maps.swapaxes(1, 2) @ (self.strength[..., None] * maps), (LowRank(means.T),))

    def metric(self) -> Theta:
        kinds, maps, *_ = self.comparison
        return kinds.slots.collect((self.moderate[..., None] * maps**2).sum(1))
