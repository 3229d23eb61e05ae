"""Shrinkage: a ridge penalty that treats the series' coefficients as Gaussian random effects.

The penalty is ½ Σ λ(z − μ)². z is a coefficient in a form that compares across series, λ its ridge
weight, and μ the λ-weighted mean of its kind, such as all own effects. μ is profiled out, so θ and
its bounds are those of a fit without shrinkage.

If the kinds are "anchored", ½κμ² is added, which is a normal prior for μ around 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.arrays import Frozen, by_name
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Numeric, Scalar, Theta
from mwlse_jax.engine.basis import Basis
from mwlse_jax.engine.derivatives.bordered import Bordered, LowRank
from mwlse_jax.engine.derivatives.jacobian import Slots
from mwlse_jax.engine.facets import Shrinkable
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.sample import Sample

_HALF_AN_EVENT = 0.5  # what a series without any counts as having had, as under Jeffreys' prior
_LEAST_DECAY = 0.01  # a sample of a few hundred rows cannot tell a slower decay from none


# "auto", a spread, or either by kind.
Shrinkage = str | float | Mapping[str, str | float]


@dataclass(frozen=True)
class Kinds:
    """Which of the K kinds each of a recursion's slots belongs to."""

    parameters: Frozen  # (n, w): the recursion's slots
    index: Frozen  # (n, w): the kind; -1 for a slot that is shared or empty
    columns: tuple[int, ...]  # (K,): the column of the design that a kind multiplies; -1 if none
    anchored: bool  # whether the common values μ have a normal prior around 0

    @cached_property
    def slots(self) -> Slots:
        return Slots(self.parameters.array)

    @cached_property
    def members(self) -> np.ndarray:
        """(n, w, K) of True and False."""
        return self.index.array[..., None] == np.arange(len(self.columns))

    @cached_property
    def of_parameters(self) -> np.ndarray:
        """(m,): each parameter's kind, or -1."""
        return self.slots.first_of(self.index.array).astype(np.int32)

    @property
    def intercepts(self) -> np.ndarray:
        """(K,): the kinds that set a series' level."""
        return np.asarray(self.members[:, 0].any(0))

    def averages(self, values: Array) -> Array:
        """(n, w) to (K,)."""
        return (values[..., None] * self.members).sum((0, 1)) / self.members.sum((0, 1)).astype(
            values.dtype
        )

    def borrowing(self, spreads: Numeric) -> Numeric:
        """(m,): the parameters that the other series say something about."""
        return (self.of_parameters >= 0) & (spreads[self.of_parameters] != np.inf)


@lru_cache(maxsize=64)
def kinds_of(recursion: Recursion, labels: Labels) -> tuple[Kinds, tuple[str, ...]]:
    """With their names, in the order of θ."""
    if (own := recursion.facet(Shrinkable)) is None:
        raise InputError(
            "shrinkage needs coefficients that each series has separately, of a kind that it can "
            "compare. This model has none, so leave it out."
        )
    slots, cells, columns, anchored = own.slot_kinds(labels)
    found, first, counts = np.unique(cells.T[slots.own.T], return_index=True, return_counts=True)
    pulled = ((counts > 1) & (recursion.d > 1)) | anchored
    names = found[pulled][np.argsort(first[pulled])].tolist()
    if not names:
        raise InputError(
            "shrinkage pulls together coefficients that several series have separately, and this "
            "model has none for these data. Leave it out, or give each series its own, as with "
            'B="diagonal".'
        )
    index = np.full(cells.shape, -1)
    for kind, name in enumerate(names):
        index[slots.own & (cells == name)] = kind
    read = tuple(int(columns[np.nonzero(index == kind)[1][0]]) for kind in range(len(names)))
    return Kinds(Frozen.of(slots.index, int), Frozen.of(index, int), read, anchored), tuple(names)


def _spread(value: object) -> float:
    if isinstance(value, str) and value == "auto":
        return np.nan
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(
            'A spread is "auto", or a number from 0 (all series share the coefficient) to infinity '
            f"(each has its own); shrinkage has {value!r}."
        )
    return float(value)


def stated_spreads(given: Shrinkage, names: tuple[str, ...]) -> np.ndarray:
    """(K,): NaN for those to estimate.

    A key that is no kind stands for all whose names begin with it, as "S" does.
    """
    if (named := by_name(given)) is None:
        return np.full(len(names), _spread(given))
    spreads = np.full(len(names), np.nan)
    for key in sorted(named, key=lambda key: key in names):
        chosen = [
            name == key if key in names else name.startswith((f"{key}[", f"{key}:"))
            for name in names
        ]
        if not any(chosen):
            raise InputError(
                f"shrinkage names {key!r}, but this model's kinds are {listing(names, len(names))}."
            )
        spreads[chosen] = _spread(named[key])
    return spreads


def levels(recursion: Recursion, sample: Sample) -> Array:
    """(n,): each series' average, kept off the edge of the range.

    A series that was never observed gets the median.
    """
    family, (lowest, highest) = recursion.family, sample.extremes(recursion.family)
    level, seen = sample.level, sample.used.any(0)
    total = jnp.where(sample.used, sample.size, 0).sum(0).astype(level.dtype)
    if family.of_counts:
        level = jnp.where(highest <= 0, _HALF_AN_EVENT / total, level)
    elif family.of_probabilities and family.cellwise:
        level = jnp.where(
            lowest == highest, (highest * total + _HALF_AN_EVENT) / (total + 1), level
        )
    if sample.observed is None:
        return level
    usual = jnp.nanmedian(
        jnp.where(seen, level, jnp.nan).reshape(recursion.family.groups, -1), axis=1
    )
    return jnp.where(seen, level, jnp.repeat(usual, recursion.d))


class Comparison(NamedTuple):
    """The values that are compared across series: z = maps·(a series' row of φ) + offset."""

    kinds: Kinds
    maps: Array  # (n, w, w)
    offset: Array  # (n, w)
    carryover: Array  # (n, w): at the point where this is the tangent

    @classmethod
    def around(
        cls,
        theta: Theta,
        recursion: Shrinkable,
        kinds: Kinds,
        sample: Sample,
        basis: Basis,
        spreads: Array,
    ) -> "Comparison":
        """The map's tangent at `theta`. `sample` has the covariates as they were stated.

        A deviation δ has the lasting effect δ/(1 − a), where a is its carryover through the past
        means. A ridge on δ alone could thus be evaded by raising A towards 1. So z grows with a as
        that lasting effect does: dz = δ/(1 − a)·da, with δ and the denominator held at `theta`.
        """
        slots, level = kinds.slots, levels(recursion, sample)
        shared = (kinds.members & (spreads == 0)).any(2)

        def comparable(phi: Theta) -> Array:
            filled = slots.fill(basis.stated(phi))
            values = recursion.comparable(filled, sample, level, shared)
            carryover = recursion.carryover(filled, sample)
            deviations = jnp.where(
                shared, 0, values - (kinds.members * kinds.averages(values)).sum(2)
            )
            growth = lax.stop_gradient(deviations / jnp.maximum(1 - carryover, _LEAST_DECAY))
            return values + growth * (carryover - lax.stop_gradient(carryover))

        phi, width = basis.orthogonal(theta), slots.index.shape[1]
        values, along = jax.linearize(comparable, phi)
        # A series' z depends on its own row alone, so one direction serves a slot of all rows.
        directions = (jnp.arange(width)[:, None] == slots.first % width).astype(phi.dtype)
        maps = jax.vmap(along, out_axes=2)(directions)
        return cls(kinds, maps, values - along(phi), recursion.carryover(slots.fill(theta), sample))

    def values(self, phi: Theta) -> Array:
        """(n, w)."""
        return (self.maps * self.kinds.slots.fill(phi)[:, None]).sum(2) + self.offset


class Penalty(NamedTuple):
    """The penalty at given strengths, with its derivatives in φ."""

    comparison: Comparison
    strength: Array  # (n, w): λ
    # λ, but no more than a typical series' information. Scaled by the whole of a large λ, the
    # common value would seem to have no curvature at all.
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
        return (self._by_kind() * self.comparison.values(phi)[..., None]).sum(
            (0, 1)
        ) / self._totals()

    def _deviations(self, phi: Theta) -> Array:
        return self.comparison.values(phi) - (self.comparison.kinds.members * self.common(phi)).sum(
            2
        )

    def value(self, phi: Theta) -> Scalar:
        return 0.5 * (
            (self.strength * self._deviations(phi) ** 2).sum()
            + self.anchors @ self.common(phi) ** 2
        )

    def gradient(self, phi: Theta) -> Theta:
        kinds, maps, *_ = self.comparison
        return kinds.slots.collect(
            (maps * (self.strength * self._deviations(phi))[..., None]).sum(1)
        )

    def hessian(self) -> Bordered:
        kinds, maps, *_ = self.comparison
        means = kinds.slots.collect(maps.swapaxes(1, 2) @ self._by_kind()) / jnp.sqrt(
            self._totals()
        )
        blocks = maps.swapaxes(1, 2) @ (self.strength[..., None] * maps)
        return Bordered(kinds.slots, blocks, (LowRank(means.T),))

    def metric(self) -> Theta:
        kinds, maps, *_ = self.comparison
        return kinds.slots.collect((self.moderate[..., None] * maps**2).sum(1))
