"""The Jacobian of the predictors, stored no wider than its structure needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.xla.small_matrices import WRITTEN_OUT, column_sums, inner, product

Values = TypeVar("Values", Array, np.ndarray)
# Parameters. On a CPU a gather is quicker than a scatter, but XLA fuses the sums over the rows into
# it and repeats them for each entry of the matrix. At 450 parameters that took 25 ms an iteration.
_MOST_GATHERED = 36


@dataclass(frozen=True, eq=False)
class Slots:
    """Where each series' parameters are in θ.

    A series' equation has w slots, one for each of its coefficients. `index` gives the parameter in
    each, or −1 if it is empty. Series that share a coefficient have the same parameter in that
    slot.
    """

    index: np.ndarray  # (n, w)

    @cached_property
    def size(self) -> int:
        return int(self.index.max(initial=-1)) + 1

    @cached_property
    def shared(self) -> bool:
        return int((self.index >= 0).sum()) > self.size

    @cached_property
    def in_order(self) -> bool:
        return np.array_equal(self.index.ravel(), np.arange(self.index.size))

    @cached_property
    def first(self) -> np.ndarray:
        """(size,): the first flat slot of each parameter."""
        parameters, first = np.unique(self.index, return_index=True)
        return first[parameters >= 0]

    @cached_property
    def owners(self) -> np.ndarray:
        """(size,): the only row that has each parameter; -1 if several do."""
        return np.where(
            np.bincount(self.index[self.index >= 0]) == 1, self.first // self.index.shape[1], -1
        )

    @cached_property
    def targets(self) -> np.ndarray:
        """`index`, with empty slots pointing one past the last parameter."""
        return np.where(self.index < 0, self.size, self.index).astype(np.int32)

    @cached_property
    def own(self) -> np.ndarray:
        """(n, w): the slots whose parameter no other row has."""
        return (self.index >= 0) & (self.owners[self.index] >= 0)

    def fill(self, theta: Array) -> Array:
        """The slots' values from θ: (size, ...) to (n, w, ...)."""
        if self.in_order:
            return theta.reshape(*self.index.shape, *theta.shape[1:])
        return jnp.concatenate([theta, jnp.zeros((1, *theta.shape[1:]), theta.dtype)])[self.targets]

    def first_of(self, values: Values) -> Values:
        """(n, w, ...) to (size, ...), from the first slot of each parameter."""
        flat = values.reshape(self.index.size, *values.shape[2:])
        return flat if self.in_order else flat[self.first.astype(np.int32)]

    def collect(self, values: Array) -> Array:
        """(n, w, ...) to (size, ...), summing over the slots of each parameter."""
        if not self.shared:
            return self.first_of(values)
        flat = values.reshape(self.index.size, *values.shape[2:])
        return jax.ops.segment_sum(flat, self.targets.ravel(), self.size + 1)[:-1]

    def collect_blocks(self, blocks: Array) -> Array:
        """One (w, w) block a row to (size, size)."""
        if self.shared or self.size > _MOST_GATHERED:
            total = jnp.zeros((self.size + 1,) * 2, blocks.dtype)
            total = total.at[self.targets[:, :, None], self.targets[:, None, :]].add(blocks)
            return total[:-1, :-1]
        rows, places = np.divmod(self.first.astype(np.int32), self.index.shape[1])
        return jnp.where(jnp.asarray(rows)[:, None] == rows, blocks[rows, places][:, places], 0)

    def widen(self, values: Array) -> Array:
        """(T, n, w) to (T, n, size)."""
        rows = np.arange(len(self.index), dtype=np.int32)[:, None]
        wide = jnp.zeros((*values.shape[:2], self.size + 1), values.dtype)
        return wide.at[:, rows, self.targets].add(values)[..., :-1]


@dataclass(frozen=True)
class Jacobian:
    """J[t, i, :] over all m parameters, or, with `slots`, over the w that series i depends on."""

    values: Array
    slots: Slots | None = None
    # A quicker way from (T, n, n) M_t to Σ J_t' M_t J_t.
    backward_gram: Callable[[Array], Array] | None = None

    def scaled(self, cells: Array) -> "Jacobian":
        return Jacobian(self.values * cells[..., None], self.slots)

    def dense(self) -> Array:
        return self.values if self.slots is None else self.slots.widen(self.values)

    def by_row(self, cells: Array) -> Array:
        """(T, m): J_t' v_t."""
        terms = self.values * cells[..., None]
        if self.slots is None:
            return _sum_series(terms)
        return jax.vmap(self.slots.collect)(terms)

    def total(self, cells: Array) -> Array:
        """(m,): Σ J_t' v_t."""
        if self.slots is None:
            return inner(cells[..., None], self.values)[0]
        return self.slots.collect(column_sums(self.values, cells[..., None]))

    def blocks(self, cells: Array) -> Array:
        """(n, w, w): each series' part of `gram`, in its slots."""
        return jnp.einsum("tia,tib->iab", self.values, self.values * cells[..., None])

    def gram(self, cells: Array) -> Array:
        """(m, m): Σ J_t' diag(v_t) J_t."""
        if self.slots is None:
            return inner(self.values, self.values, cells)
        return self.slots.collect_blocks(self.blocks(cells))

    def coupled_gram(self, matrix: Array) -> Array:
        """(m, m): Σ J_t' P_t J_t, for one (n, n) matrix or one a row."""
        values = self.values
        if self.slots is None:
            return inner(
                values, jax.vmap(product, (0 if matrix.ndim == 3 else None, 0))(matrix, values)
            )

        by_slot = values.swapaxes(1, 2)  # with the series last, a product fills the vector units

        def of_series(i: Array) -> Array:
            reached = (matrix[:, i, None] * by_slot).reshape(len(values), -1)
            return inner(values[:, i], reached).reshape(-1, *by_slot.shape[1:]).swapaxes(1, 2)

        if matrix.ndim == 3:
            products = lax.map(of_series, jnp.arange(values.shape[1], dtype=jnp.int32))
        else:
            products = jnp.einsum("tia,tjb->iajb", values, values) * matrix[:, None, :, None]
        return self.slots.collect(jnp.moveaxis(self.slots.collect(products), 0, -1))


def _sum_series(terms: Array) -> Array:
    # A written-out sum fuses into one pass; XLA's reduction over a short middle axis is much
    # slower.
    n = terms.shape[1]
    if n <= WRITTEN_OUT:
        return sum((terms[:, i] for i in range(1, n)), terms[:, 0])
    return terms.sum(1)


class Linearization(NamedTuple):
    jacobian: Jacobian
    # v to Σ v[t, i] ∇²ν[t, i]: (m, m), or if the Jacobian has slots, each series' (w, w) block
    curvature: Callable[[Array], Array]


def with_slope(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """An elementwise function's value and derivative."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def along_columns(function: Callable[[Array], Array], at: Array, jacobian: Jacobian) -> Array:
    """The derivative of `function` applied to each column of the Jacobian."""
    return jax.vmap(lambda column: jax.jvp(function, (at,), (column,))[1], in_axes=2, out_axes=2)(
        jacobian.dense()
    )
