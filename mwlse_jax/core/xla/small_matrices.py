"""Linear algebra for small matrices as single native loops.

On a CPU, XLA hands each matrix product to a thread pool and each factorisation to LAPACK. At the
sizes of a typical fit the hand-over costs more than the arithmetic. Large problems and other
platforms take the usual route.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from mwlse_jax.core.errors import setting
from mwlse_jax.core.xla.fusing import as_one_kernel, fusing
from mwlse_jax.core.xla.settings import on_a_cpu

# Up to this many terms, a sum or a product is written out term by term. XLA fuses that into one
# pass, where a reduction or a library call is slow. More terms make the program long to compile.
WRITTEN_OUT = 8
# These sizes are about where a library call starts to win on a CPU. They change only the speed;
# time any change with benchmarks/throughput.py.
_LARGEST_PRODUCT = 2500  # entries of the result
# So few multiplications are quicker done than handed over, whatever the result's size.
_QUICK_PRODUCT = 500_000
_LARGEST_SYSTEM = 48  # equations
# Rows that one step of a product's loop takes. A result with few columns stays in registers over
# more.
_ROWS_A_STEP, _NARROW_ROWS_A_STEP, _NARROW = 4, 8, 16
Tree = TypeVar("Tree")


def _summed_outer_products(left: Array, right: Array, weights: Array | None) -> Array:
    def step(total: Array, rows: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
        columns = rows[0] if rows[2] is None else rows[0] * rows[2]
        terms = [columns[row][:, None] * rows[1][row] for row in range(len(columns))]
        return total + sum(terms[1:], terms[0]), None

    return lax.scan(
        step, jnp.zeros((left.shape[2], right.shape[2]), left.dtype), (left, right, weights)
    )[0]


def inner(left: Array, right: Array, weights: Array | None = None) -> Array:
    """left' diag(weights) right, with all axes but the last taken as rows."""
    left, right = left.reshape(-1, left.shape[-1]), right.reshape(-1, right.shape[-1])
    weights = None if weights is None else weights.reshape(-1, 1)
    entries = left.shape[1] * right.shape[1]
    if not fusing() or (entries > _LARGEST_PRODUCT and entries * len(left) > _QUICK_PRODUCT):
        return (left if weights is None else left * weights).T @ right
    most = _NARROW_ROWS_A_STEP if right.shape[1] <= _NARROW else _ROWS_A_STEP
    block = next(size for size in range(most, 0, -1) if len(left) % size == 0)
    blocks = jax.tree.map(lambda one: one.reshape(-1, block, one.shape[1]), (left, right, weights))
    # XLA would remove a loop of one step and share out its work, which it cannot do in a kernel.
    run = as_one_kernel(_summed_outer_products) if len(left) > block else _summed_outer_products
    return run(*blocks)


def column_sums(left: Array, right: Array) -> Array:
    """Σ_t left_t·right_t. XLA's own sum goes down each column in turn, without vectors."""
    if not fusing() or len(left) <= _ROWS_A_STEP:
        return (left * right).sum(0)

    def loop(*rows: Array) -> Array:
        first = jnp.zeros(jnp.broadcast_shapes(left.shape, right.shape)[1:], left.dtype)
        return lax.scan(lambda total, row: (total + row[0] * row[1], None), first, rows)[0]

    return as_one_kernel(loop)(left, right)


def product(matrix: Array, values: Array) -> Array:
    """matrix @ values, where a vector or a single column stands for a diagonal matrix."""
    column = (-1,) + (1,) * (values.ndim - 1)
    if matrix.ndim == 1 or matrix.shape[1] == 1:
        return matrix.reshape(column) * values
    if len(matrix) > WRITTEN_OUT:
        return matrix @ values
    terms = [matrix[:, j].reshape(column) * values[j] for j in range(len(matrix))]
    return sum(terms[1:], terms[0])


def _sweep(table: Array, before: Array, after: Array) -> Array:
    size, columns = len(table), jnp.arange(table.shape[1], dtype=jnp.int32)
    # Rows that leave go first, so that the others meet only the final matrix.
    turns = jnp.where(before == after, 2 * size, columns[:size] + size * after.astype(jnp.int32))

    def factors(table: Array, done: Array) -> tuple[Array, ...]:
        turn = jnp.where(turns > done, turns, 2 * size).min()
        k, sign = jnp.where(turn < size, turn, turn - size), jnp.where(turn < size, 1, -1)
        row = lax.dynamic_index_in_dim(table, k, keepdims=False)
        pivot, own = lax.dynamic_index_in_dim(row, k, keepdims=False), columns == k
        row = jnp.where(own, sign, row)
        return (
            turn,
            row,
            row * jnp.where(sign * pivot < 0, 1 / pivot, jnp.nan),
            (~own).astype(row.dtype),
        )

    # With its factors made beforehand, the table is updated in place, which is twice as quick.
    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, turn, row, scaled, kept = state
        table = table * kept * kept[:size, None] - row[:size, None] * scaled
        return table, *factors(table, turn)

    first = (table, *factors(table, jnp.int32(-1)))
    return lax.while_loop(lambda state: state[1] < 2 * size, step, first)[0]


def is_swept(matrix: Array) -> bool:
    return fusing() and len(matrix) <= _LARGEST_SYSTEM


def tableau(matrix: Array, right: Array) -> Array:
    """Side by side, in rows that fill whole vector registers, which run three times as fast."""
    padding = jnp.zeros((len(matrix), -(len(matrix) + right.shape[1]) % 8), matrix.dtype)
    return jnp.concatenate([matrix, right, padding], axis=1)


def swept(table: Array, before: Array, after: Array) -> Array:
    """The sweep operator (Goodnight 1979) on a `tableau` [H, R] with a symmetric H.

    Swept on the rows F, and with G the others, it is

        in F:   −H_FF⁻¹,  K = H_FF⁻¹H_FG,  H_FF⁻¹R_F
        in G:   K',  H_GG − H_GF K,  R_G − K'R_F

    or NaN unless H_FF is positive definite. Changing F from `before` to `after` costs one pass over
    the table for each row that leaves or joins.
    """
    return as_one_kernel(_sweep)(table, before, after)


_differentiating = ContextVar("differentiating", default=False)


def differentiably() -> AbstractContextManager[object]:
    """JAX cannot transpose the guard of `one_at_a_time`, so here the caller must not use vmap."""
    return setting(_differentiating, True)


def one_at_a_time(factorization: Callable[..., Tree], *matrices: Array) -> Tree:
    """Call LAPACK for one matrix at a time, even for a stack or under vmap. Always use this.

    On a CPU, JAX shares a stack of matrices out to the thread pool and waits in one of its threads.
    When all of them wait so, the process hangs for good. A single matrix is not shared out.
    """
    if _differentiating.get() and on_a_cpu():
        if matrices[0].ndim == 2:
            return factorization(*matrices)
        return lax.map(lambda one: factorization(*one), matrices)
    single = sequential_vmap(lambda *given: factorization(*given)) if on_a_cpu() else factorization
    return (jax.vmap(single) if matrices[0].ndim > 2 else single)(*matrices)


def by_cholesky(matrix: Array, right: Array) -> tuple[Array, Array]:
    """matrix⁻¹ right, and the log determinant; NaN unless the matrix is positive definite.

    Both may be stacks.
    """

    def solved(one: Array, sides: Array) -> tuple[Array, Array]:
        factor = lax.linalg.cholesky(one, symmetrize_input=False)
        return cho_solve((factor, True), sides), 2 * jnp.log(jnp.diag(factor)).sum()

    return one_at_a_time(solved, matrix, right)


def solve_definite(matrix: Array, right: Array | None = None) -> Array:
    """matrix⁻¹ right for an (m, k) right side, or the inverse; NaN unless positive definite."""
    size, every = len(matrix), jnp.ones(len(matrix), bool)
    if not is_swept(matrix):
        return by_cholesky(matrix, jnp.eye(size, dtype=matrix.dtype) if right is None else right)[0]
    table = swept(tableau(matrix, matrix[:, :0] if right is None else right), ~every, every)
    return -table[:, :size] if right is None else table[:, size : size + right.shape[1]]


Inverse = tuple[Array, Array]  # of a matrix, and the matrix's log determinant


@jax.custom_jvp
def inverse_among(matrix: Array, whole: Inverse, kept: Array) -> Inverse:
    """The inverse and the log determinant of the `kept` rows and columns; 0 in the others.

    `whole` has both for the whole positive definite `matrix`. Dropping index j is the Schur
    complement P − P_j P_j'/P_jj of the inverse, so k gaps cost k·n², and a factorisation n³.
    """
    places = jnp.arange(len(kept), dtype=jnp.int32)

    def drop(left: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        inverse, log_det, waiting = left
        j = jnp.where(waiting, places, 0).max()
        row = inverse[j]
        return (
            inverse - row[:, None] * (row / row[j]),
            log_det + jnp.log(row[j]),
            waiting & (places != j),
        )

    inverse, log_det, _ = lax.while_loop(
        lambda left: left[2].any(), drop, (*whole, ~kept & kept.any())
    )
    return jnp.where(kept[:, None] & kept, inverse, 0), jnp.where(kept.any(), log_det, 0)


@inverse_among.defjvp
def _moved_inverse(
    at: tuple[Array, Inverse, Array], moves: tuple[Array, Inverse, Array]
) -> tuple[Inverse, Inverse]:
    """JAX cannot transpose a loop of varying length."""
    inverse, log_det = inverse_among(*at)
    return (inverse, log_det), (-inverse @ moves[0] @ inverse, (inverse * moves[0]).sum())


def first_lowest(values: Array) -> Array:
    """argmin of a vector without NaN.

    JAX's own fails to compile on float64 inside a caller's jit without x64.
    """
    return jnp.where(
        values == values.min(), jnp.arange(len(values), dtype=jnp.int32), len(values) - 1
    ).min()
