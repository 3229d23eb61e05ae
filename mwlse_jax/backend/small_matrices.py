"""Linear algebra for small matrices as single native loops.

On a CPU, XLA hands each matrix product to a thread pool and each factorisation to LAPACK. At the sizes
of a typical fit the hand-over costs more than the arithmetic. Large problems and other platforms take the
usual route.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.scipy.linalg import cho_solve

from mwlse_jax.backend.settings import on_a_cpu

# XLA aborts the process on some programs with the loop mark, so only a version that CI has run may see it.
VERSIONS_FOR_THE_MARK = ("0.10.2", "0.12.1")
_LARGEST_PRODUCT = 2500  # entries of the result
_QUICK_PRODUCT = 500_000  # multiplications; so few are quicker done than handed over, whatever the result's size
_LARGEST_SYSTEM = 48
# A narrow result stays in registers over more rows.
_ROWS_A_STEP, _NARROW_ROWS_A_STEP, _NARROW = 4, 8, 16
_MOST_ENTRIES, _MOST_MULTIPLICATIONS = 100_000, 20_000
# Operations that XLA can emit inside a loop of its own. Factorisations, sorts and scatters are not among them.
_PLAIN_NAMES = """
    abs add add_any and broadcast_in_dim concatenate cond convert_element_type custom_jvp_call div dot_general
    dynamic_slice eq exp expm1 gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg
    not or pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_sum reshape scan select_n slice
    split sqrt square squeeze stack sub tile transpose while xla_metadata_value
    dynamic_update_slice erf_inv erfc optimization_barrier rem shift_left shift_right_logical unstack xor
"""
_PLAIN = frozenset(_PLAIN_NAMES.split())
Argument = TypeVar("Argument")
Tree = TypeVar("Tree")


_fusing_allowed = ContextVar("fusing allowed", default=True)


@contextmanager
def without_fusing() -> Iterator[None]:
    token = _fusing_allowed.set(False)
    try:
        yield
    finally:
        _fusing_allowed.reset(token)


def fusing() -> bool:
    tested = jax.__version__ in VERSIONS_FOR_THE_MARK and jaxlib.__version__ in VERSIONS_FOR_THE_MARK
    return tested and on_a_cpu() and _fusing_allowed.get() and os.environ.get("MWLSE_FUSE_LOOPS") != "0"


def as_one_kernel(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Ask XLA's CPU backend for one native loop, where it would dispatch each operation of each step.

    XLA does this unasked for tiny loops only. The hint changes no result and suits elementwise work alone.
    It is not a documented interface, so MWLSE_FUSE_LOOPS=0 turns it off.
    """
    if not fusing():
        return function
    from jax.experimental.xla_metadata import set_xla_metadata  # noqa: PLC0415 (another JAX may not have it)

    return lambda *args: set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")


def _is_small_and_plain(program: ClosedJaxpr | Jaxpr) -> bool:
    for equation in program.eqns:
        name, sizes = (
            equation.primitive.name,
            [getattr(one.aval, "size", 1) for one in (*equation.invars, *equation.outvars)],
        )
        in_a_library = name == "dot_general" and math.prod(sizes) ** 0.5 > _MOST_MULTIPLICATIONS
        if name not in _PLAIN or in_a_library or max(sizes, default=0) > _MOST_ENTRIES:
            return False
    return all(_is_small_and_plain(inner) for one in program.eqns for inner in jaxprs_in_params(one.params))


def _as_kernel_that_uses_all(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """XLA aborts the process if it finds that a kernel does not need an argument, so this one hands them all back.

    The barriers keep JAX from seeing that nobody wants them.
    """
    echoing = as_one_kernel(lambda *args: lax.optimization_barrier((function(*args), args)))
    return lambda *args: lax.optimization_barrier(echoing(*args))[0]


def as_one_kernel_if_small(function: Callable[[Argument], Tree], argument: Argument) -> Tree:
    """function(argument). Where handing each operation over would take longer than doing it, they become one."""
    if not fusing():
        return function(argument)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def run(consts: list[Array], *leaves: Array) -> list[Array]:
        return jaxpr_as_fun(traced.replace(consts=consts))(*leaves)

    outputs = (_as_kernel_that_uses_all(run) if _is_small_and_plain(traced) else run)(
        traced.consts, *jax.tree.leaves(argument)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _summed_outer_products(left: Array, right: Array, weights: Array | None) -> Array:
    def step(total: Array, rows: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
        columns = rows[0] if rows[2] is None else rows[0] * rows[2]
        terms = [columns[row][:, None] * rows[1][row] for row in range(len(columns))]
        return total + sum(terms[1:], terms[0]), None

    return lax.scan(step, jnp.zeros((left.shape[2], right.shape[2]), left.dtype), (left, right, weights))[0]


def inner(left: Array, right: Array, weights: Array | None = None) -> Array:
    """left' diag(weights) right, with all axes but the last taken as rows."""
    left, right = left.reshape(-1, left.shape[-1]), right.reshape(-1, right.shape[-1])
    weights = None if weights is None else weights.reshape(-1, 1)
    entries = left.shape[1] * right.shape[1]
    if not fusing() or (entries > _LARGEST_PRODUCT and entries * len(left) > _QUICK_PRODUCT):
        return (left if weights is None else left * weights).T @ right
    most = _NARROW_ROWS_A_STEP if right.shape[1] <= _NARROW else _ROWS_A_STEP
    block = next(size for size in range(most, 0, -1) if len(left) % size == 0)
    blocks = jax.tree.map(lambda side: side.reshape(-1, block, side.shape[1]), (left, right, weights))
    # XLA would remove a loop of one step and share out its work, which it cannot do inside one kernel.
    return (as_one_kernel(_summed_outer_products) if len(left) > block else _summed_outer_products)(*blocks)


def _eliminate(augmented: Array, free: Array) -> Array:
    """Gauss-Jordan elimination, with the `free` rows as pivots."""
    order = jnp.arange(len(augmented), dtype=jnp.int32)

    def step(k: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, k, axis, keepdims=False) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        row = row * jnp.where(pivot > 0, 1 / pivot, jnp.nan)
        return jnp.where((order == k)[:, None], row, table - column[:, None] * row)

    # The free rows' places, by counting: a sort could not be part of one native loop.
    free_so_far = (free & (order <= order[:, None])).sum(1, dtype=jnp.int32)
    pivots = (free_so_far <= order[:, None]).sum(1, dtype=jnp.int32)
    return lax.fori_loop(jnp.int32(0), free_so_far[-1], lambda k, table: step(pivots[k], table), augmented)


def one_at_a_time(factorization: Callable[..., Tree], *matrices: Array) -> Tree:
    """For every call of LAPACK. The matrices may have a first axis to map over, and may be under vmap.

    On a CPU, JAX shares a stack of matrices out to the thread pool and waits in one of its threads. When all of them
    wait so, the process hangs for good. A single matrix is not shared out.
    """
    single = sequential_vmap(lambda *given: factorization(*given)) if on_a_cpu() else factorization
    return (jax.vmap(single) if matrices[0].ndim > 2 else single)(*matrices)


def by_cholesky(matrix: Array, right: Array) -> tuple[Array, Array]:
    """matrix⁻¹ right, and the log determinant; NaN unless the matrix is positive definite. Both may be stacks."""

    def solved(one: Array, sides: Array) -> tuple[Array, Array]:
        factor = lax.linalg.cholesky(one, symmetrize_input=False)
        return cho_solve((factor, True), sides), 2 * jnp.log(jnp.diag(factor)).sum()

    return one_at_a_time(solved, matrix, right)


def solve_definite(matrix: Array, right: Array, free: Array | None = None) -> Array:
    """matrix⁻¹ right for an (m, k) right side; NaN unless the matrix is positive definite.

    With `free`, the caller promises that the other rows and columns are the identity's, which spares their work.
    """
    if not fusing() or len(matrix) > _LARGEST_SYSTEM:
        return by_cholesky(matrix, right)[0]
    # Rows that fill whole vector registers run about three times as fast.
    end = len(matrix) + right.shape[1]
    augmented = jnp.concatenate([matrix, right, jnp.zeros((len(matrix), -end % 8), matrix.dtype)], axis=1)
    free = jnp.ones(len(matrix), bool) if free is None else free
    return as_one_kernel(_eliminate)(augmented, free)[:, len(matrix) : end]


def first_lowest(values: Array) -> Array:
    """argmin of a vector without NaN. JAX's own fails to compile on float64 inside a caller's jit without x64."""
    return jnp.where(values == values.min(), jnp.arange(len(values), dtype=jnp.int32), len(values) - 1).min()
