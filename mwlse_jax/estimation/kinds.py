"""The kinds of coefficient that shrinkage pulls together, and the spreads that the user states for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Real

import numpy as np
from jax import Array

from mwlse_jax.base.arrays import Frozen, by_name
from mwlse_jax.base.errors import InputError, listing
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Numeric
from mwlse_jax.recursions.jacobian import Slots
from mwlse_jax.recursions.recursion import Recursion

# "auto", a spread, or either by kind.
Shrinkage = str | float | Mapping[str, str | float]


@dataclass(frozen=True)
class Kinds:
    """Which of the K kinds each of a recursion's slots belongs to."""

    parameters: Frozen  # (n, w): the recursion's slots
    index: Frozen  # (n, w): the kind; -1 for a slot that is shared or empty
    columns: tuple[int, ...]  # (K,): the column of the design that a kind multiplies; -1 if none
    anchored: bool  # whether the common values are pulled towards 0 in their turn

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
        return (values[..., None] * self.members).sum((0, 1)) / self.members.sum((0, 1)).astype(values.dtype)

    def borrowing(self, spreads: Numeric) -> Numeric:
        """(m,): the parameters that the other series say something about."""
        return (self.of_parameters >= 0) & (spreads[self.of_parameters] != np.inf)


@lru_cache(maxsize=64)
def kinds_of(recursion: Recursion, labels: Labels) -> tuple[Kinds, tuple[str, ...]]:
    """With their names, in the order of θ."""
    layout = recursion.slot_kinds(labels)
    names: list[str] = []
    if layout is not None and (recursion.d > 1 or layout.anchored):
        slots, cells, columns, anchored = layout
        found, first, counts = np.unique(cells.T[slots.own.T], return_index=True, return_counts=True)
        pulled = (counts > 1) | anchored
        names = found[pulled][np.argsort(first[pulled])].tolist()
    if not names:
        raise InputError(
            "shrinkage pulls together coefficients that several series have separately, and this model has none for "
            'these data. Leave it out, or give each series its own, as with B="diagonal".'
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
            f'A spread is "auto", or a number from 0 (all series share the coefficient) to infinity (each has its '
            f"own); shrinkage has {value!r}."
        )
    return float(value)


def stated_spreads(given: Shrinkage, names: tuple[str, ...]) -> np.ndarray:
    """(K,): NaN for those to estimate. A key that is no kind stands for all whose names begin with it, as "S" does."""
    if (named := by_name(given)) is None:
        return np.full(len(names), _spread(given))
    spreads = np.full(len(names), np.nan)
    for key in sorted(named, key=lambda key: key in names):
        chosen = [name == key if key in names else name.startswith((f"{key}[", f"{key}:")) for name in names]
        if not any(chosen):
            raise InputError(f"shrinkage names {key!r}, but this model's kinds are {listing(names, len(names))}.")
        spreads[chosen] = _spread(named[key])
    return spreads
