"""Symmetric (m, m) matrices that cost time and memory linear in the number of series.

Where each series has its own row of θ, a Hessian has a block for each, bordered by the parameters
that they share. An equicorrelation, and a penalty around a common value, each take away a matrix of
low rank. The functions at the end take such a matrix or a dense one, so that the solver need not
know which it has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.xla import lanes
from mwlse_jax.core.xla.small_matrices import by_cholesky, solve_definite
from mwlse_jax.engine.derivatives.jacobian import Slots

# Woodbury's identity takes about 4r²m operations, and a dense factorisation m³/3.
SIZE_A_RANK = 3


def is_low_rank(factor: Array) -> bool:
    return SIZE_A_RANK * len(factor) <= factor.shape[1]


class LowRank(NamedTuple):
    """sign·factor'·factor. A traced sign may be 0, and the term then costs nothing."""

    factor: Array  # (r, m)
    sign: Array | float = 1.0
    product: Array | None = None  # factor'·factor, if the rank is not low after all


@dataclass(frozen=True)
class Bordered:
    """S(Σ_i blocks_i − Σ less)S + diag(added), with S = diag(scale).

    Block i stands at the places of row i's slots.
    """

    slots: Slots
    blocks: Array  # (n, w, w)
    less: tuple[LowRank, ...] = ()
    scale: Array | float = 1.0
    added: Array | float = 0.0

    def __matmul__(self, vector: Array) -> Array:
        scaled = self.scale * vector
        product = self.slots.collect((self.blocks * self.slots.fill(scaled)[:, None]).sum(2))
        product -= sum(sign * (factor @ scaled) @ factor for factor, sign, _ in self.less)
        return self.scale * product + self.added * vector

    def sum(self) -> Array:
        return (self @ jnp.ones(self.slots.size, self.blocks.dtype)).sum()

    def diagonal(self) -> Array:
        own = self.slots.collect(jnp.diagonal(self.blocks, axis1=1, axis2=2))
        return (
            self.scale**2 * (own - sum(sign * (factor**2).sum(0) for factor, sign, _ in self.less))
            + self.added
        )

    def dense(self) -> Array:
        matrix = self.slots.collect_blocks(self.blocks) - sum(
            sign * (factor.T @ factor if product is None else product)
            for factor, sign, product in self.less
        )
        if isinstance(self.scale, float) and isinstance(self.added, float):
            return matrix
        ones = jnp.ones(len(matrix), matrix.dtype)
        return matrix * jnp.outer(self.scale * ones, self.scale * ones) + jnp.diag(
            self.added * ones
        )

    def solve(self, right: Array) -> Array:
        """For an (m, k) right side; NaN unless the matrix is positive definite."""
        if not self.less:
            return self._solve_blocks(right)
        (factor, sign, _), rest = self.less[-1], replace(self, less=self.less[:-1])

        def whole(sides: Array) -> Array:
            if not is_low_rank(factor):
                return solve_definite(self.dense(), sides)
            return _woodbury(rest.solve, factor * self.scale, sign, sides)

        if isinstance(sign, float):
            return whole(right)
        return lanes.cond(sign != 0, whole, rest.solve, right)

    def _solve_blocks(self, right: Array) -> Array:
        """Solve by eliminating each series' own parameters, which leaves the shared ones."""
        slots, ones = self.slots, jnp.ones(self.slots.size, right.dtype)
        scale, added = slots.fill(self.scale * ones), self.added * ones
        blocks = self.blocks * scale[:, :, None] * scale[:, None]
        own = slots.own
        identity = np.eye(slots.own.shape[1])
        inside = jnp.where(own[:, :, None] & own[:, None], blocks, 0)
        inside += identity.astype(right.dtype) * jnp.where(own, slots.fill(added), 1)[:, None]
        right_sides = jnp.where(own[..., None], slots.fill(right), 0)
        shared = np.flatnonzero(slots.owners < 0).astype(np.int32)
        if not len(shared):
            return slots.collect(by_cholesky(inside, right_sides)[0])
        # (n, w, shared): which shared parameter each slot holds.
        places = (jnp.asarray(slots.targets)[..., None] == shared).astype(right.dtype)
        border = jnp.where(own[..., None], blocks @ places, 0)
        moves, solved = jnp.split(
            by_cholesky(inside, jnp.concatenate([border, right_sides], 2))[0], [len(shared)], 2
        )
        schur = jnp.einsum("iap,iaq->pq", places, blocks @ places) - jnp.einsum(
            "iap,iaq->pq", border, moves
        )
        common = solve_definite(
            schur + jnp.diag(added[shared]),
            right[shared] - jnp.einsum("iap,iak->pk", border, solved),
        )
        return slots.first_of(solved + (places - moves) @ common)


Matrix = Array | Bordered


def _woodbury(
    solve: Callable[[Array], Array], factor: Array, sign: Array | float, right: Array
) -> Array:
    """(M − sign·factor'·factor)⁻¹ right, where `solve` applies M⁻¹."""
    rank = len(factor)
    solved = solve(jnp.concatenate([factor.T, right], axis=1))
    seen = sign * (factor @ solved)
    inner = jnp.eye(rank, dtype=right.dtype) - seen[:, :rank]
    return solved[:, rank:] + solved[:, :rank] @ solve_definite(inner, seen[:, rank:])


def as_dense(matrix: Matrix) -> Array:
    return matrix.dense() if isinstance(matrix, Bordered) else matrix


def solve(matrix: Matrix, right: Array) -> Array:
    return matrix.solve(right) if isinstance(matrix, Bordered) else solve_definite(matrix, right)


def plus(matrix: Matrix, other: Matrix) -> Matrix:
    """Of two that are not yet scaled. It is dense if either is."""
    if isinstance(matrix, Bordered) and isinstance(other, Bordered):
        less = sorted(matrix.less + other.less, key=lambda term: len(term.factor))
        return Bordered(matrix.slots, matrix.blocks + other.blocks, tuple(less))
    return as_dense(matrix) + as_dense(other)


def scaled(matrix: Matrix, scale: Array) -> Matrix:
    """diag(scale)·matrix·diag(scale)."""
    if isinstance(matrix, Bordered):
        return replace(matrix, scale=matrix.scale * scale, added=matrix.added * scale**2)
    return matrix * scale[:, None] * scale


def plus_diagonal(matrix: Matrix, values: Array | float) -> Matrix:
    if isinstance(matrix, Bordered):
        return replace(matrix, added=matrix.added + values)
    return matrix + values * jnp.eye(len(matrix), dtype=matrix.dtype)


def restricted(matrix: Matrix, free: Array, otherwise: float) -> Matrix:
    """The rows and columns that are not `free` are 0, but for `otherwise` on the diagonal."""
    if isinstance(matrix, Bordered):
        scale, added = (
            jnp.asarray(part, matrix.blocks.dtype) for part in (matrix.scale, matrix.added)
        )
        return replace(
            matrix, scale=jnp.where(free, scale, 0), added=jnp.where(free, added, otherwise)
        )
    others = otherwise * jnp.eye(len(matrix), dtype=matrix.dtype) if otherwise else 0
    return jnp.where(free[:, None] & free, matrix, others)


def row_blocks(matrix: Matrix, slots: Slots) -> Array:
    """(n, w, w): the entries among each series' own parameters, of an unscaled matrix."""
    if isinstance(matrix, Bordered):
        factors = [(slots.fill(factor.T), sign) for factor, sign, _ in matrix.less]
        blocks = matrix.blocks - sum(sign * (rows @ rows.swapaxes(1, 2)) for rows, sign in factors)
    else:
        places = np.minimum(slots.targets, slots.size - 1)
        blocks = matrix[places[:, :, None], places[:, None]]
    return jnp.where(slots.own[:, :, None] & slots.own[:, None], blocks, 0)
