"""Asking XLA's CPU backend to compile many small operations as one native loop."""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jaxlib
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params

from mwlse_jax.core.errors import setting
from mwlse_jax.core.xla.settings import on_a_cpu

# XLA aborts the process on some programs with the loop mark, so only a version that CI has run may
# see it.
VERSIONS_FOR_THE_MARK = ("0.10.2", "0.12.1", "0.12.2")
# A function counts as small if no array and no product is larger. Beyond these rough sizes the work
# itself outweighs the hand-overs, and XLA's threads and libraries do it better.
_MOST_ENTRIES, _MOST_MULTIPLICATIONS = 100_000, 20_000
# Operations that XLA can emit inside a loop of its own. Factorisations, sorts and scatters are not
# among them.
_PLAIN_NAMES = """
    abs add add_any and broadcast_in_dim concatenate cond convert_element_type custom_jvp_call div
    dot_general dynamic_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not or pad platform_index pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum reshape scan select_n slice split sqrt square squeeze stack sub
    tile transpose while xla_metadata_value dynamic_update_slice erf_inv erfc optimization_barrier
    rem shift_left shift_right_logical unstack xor
"""
_PLAIN = frozenset(_PLAIN_NAMES.split())
Argument = TypeVar("Argument")
Tree = TypeVar("Tree")
_fusing_allowed = ContextVar("fusing allowed", default=True)


def without_fusing() -> AbstractContextManager[object]:
    return setting(_fusing_allowed, False)


def fusing() -> bool:
    tested = {jax.__version__, jaxlib.__version__} <= set(VERSIONS_FOR_THE_MARK)
    wanted = _fusing_allowed.get() and os.environ.get("MWLSE_FUSE_LOOPS") != "0"
    return tested and wanted and on_a_cpu()


def as_one_kernel(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Ask XLA's CPU backend for one native loop, in place of a call for each operation.

    XLA does this unasked for tiny loops only. The hint changes no result and suits elementwise work
    alone. It is not a documented interface, so MWLSE_FUSE_LOOPS=0 turns it off.
    """
    if not fusing():
        return function
    # Another JAX may not have it.
    from jax.experimental.xla_metadata import set_xla_metadata  # noqa: PLC0415

    return lambda *args: set_xla_metadata(
        jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false"
    )


def _is_small_and_plain(program: ClosedJaxpr | Jaxpr) -> bool:
    for equation in program.eqns:
        name = equation.primitive.name
        sizes = [getattr(one.aval, "size", 1) for one in (*equation.invars, *equation.outvars)]
        in_a_library = name == "dot_general" and math.prod(sizes) ** 0.5 > _MOST_MULTIPLICATIONS
        if name not in _PLAIN or in_a_library or max(sizes, default=0) > _MOST_ENTRIES:
            return False
    return all(
        _is_small_and_plain(inner) for one in program.eqns for inner in jaxprs_in_params(one.params)
    )


def as_one_kernel_if_small(function: Callable[[Argument], Tree], argument: Argument) -> Tree:
    """function(argument).

    Where handing each operation over would take longer than doing it, they become one.
    """
    if not fusing():
        return function(argument)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def run(consts: list[Array], *leaves: Array) -> list[Array]:
        return jaxpr_as_fun(traced.replace(consts=consts))(*leaves)

    # XLA aborts the process if a kernel does not need an argument, so this one hands them all back.
    # The barriers keep JAX from seeing that nobody wants them.
    echoing = as_one_kernel(lambda *args: lax.optimization_barrier((run(*args), args)))
    given = traced.consts, *jax.tree.leaves(argument)
    small = _is_small_and_plain(traced)
    outputs = lax.optimization_barrier(echoing(*given))[0] if small else run(*given)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
