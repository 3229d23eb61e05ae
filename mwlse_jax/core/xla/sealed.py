"""The engine inside a user's own JAX code, as one operation that no transformation looks into.

A `vmap`, `grad` or `shard_map` around it would otherwise trace it again under the user's settings:
without float64, and with checks of sharding that its loops do not pass. So it is a primitive whose
rules seal the transformed function in turn.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.xla.compilation import PROGRAMS, jitted
from mwlse_jax.core.xla.fusing import without_fusing
from mwlse_jax.core.xla.settings import is_traced, on_a_cpu, own_settings
from mwlse_jax.core.xla.small_matrices import differentiably

Tree = TypeVar("Tree")
Flat = Callable[..., Sequence[Array]]
Shape = jax.ShapeDtypeStruct


@dataclass(frozen=True)
class _Sealed:
    """A function of arrays. Two with equal keys compute the same."""

    key: Hashable
    run: Flat = field(compare=False)
    results: tuple[Shape, ...]
    # Of the arguments and then the results: a function that has the derivatives of `run` there.
    smooth: Flat | None = field(default=None, compare=False)
    refusal: str | None = None  # why it cannot be differentiated
    in_turn: bool = False  # whether a CPU must take a batch one by one; see `one_at_a_time`

    def __call__(self, *arguments: Array) -> Sequence[Array]:
        with _tracing():
            return self.run(*arguments)


@contextmanager
def _tracing() -> Iterator[None]:
    # XLA cannot share out a program that has the mark for native loops.
    with own_settings(), without_fusing() if jax.device_count() > 1 else nullcontext():
        yield


def _surroundings() -> Hashable:
    """What a trace depends on besides its function, and so what it must be kept under."""
    return jax.sharding.get_abstract_mesh(), on_a_cpu()


def _shape(value: Array | ShapedArray) -> Shape:
    return Shape(value.shape, value.dtype)


def _varying(value: Array) -> frozenset[Hashable]:
    """The axes of a `shard_map` along which it differs."""
    kind = jax.typeof(value)
    return kind.mat.varying if hasattr(kind, "mat") else getattr(kind, "vma", frozenset())


def _bind(sealed: _Sealed, *arguments: Array) -> list[Array]:
    """Call the primitive. Under `shard_map`, JAX needs all arguments to vary along the same axes.

    So they are cast to the union of theirs. A dummy first argument carries that union to
    `_result_types`, even if there is no other.
    """
    with own_settings():
        given = [jnp.zeros((), bool), *map(jnp.asarray, arguments)]
        axes = frozenset().union(*map(_varying, given))
        given = [
            lax.pcast(one, tuple(more), to="varying") if (more := axes - _varying(one)) else one
            for one in given
        ]
        return _SEALED.bind(*given, sealed=sealed)


def _run(_: Array, *arguments: Array, sealed: _Sealed) -> Sequence[Array]:
    with own_settings():
        key = (sealed, tuple(map(_shape, arguments)))
        return PROGRAMS.get(key, partial(jitted, sealed, ()))(*arguments)


def _result_types(first: ShapedArray, *others: ShapedArray, sealed: _Sealed) -> list[ShapedArray]:
    """Under explicit sharding they are on the arguments' mesh."""
    placed = next((one for one in (first, *others) if not one.sharding.mesh.empty), first)
    sharding = placed.sharding.update(spec=PartitionSpec())
    return [
        first.update(shape=one.shape, dtype=one.dtype, sharding=sharding) for one in sealed.results
    ]


def _lowered(context: Any, _: object, *arguments: object, sealed: _Sealed) -> Any:
    def plain(values: Sequence[Array]) -> list[ShapedArray]:
        return [ShapedArray(one.shape, one.dtype) for one in values]

    with own_settings():
        context = context.replace(
            avals_in=plain(context.avals_in[1:]), avals_out=plain(context.avals_out)
        )
        # The barrier keeps XLA from constant-folding work on data that the caller closed over.
        opaque = mlir.lower_fun(lambda *given: sealed(*lax.optimization_barrier(given)))
        return opaque(context, *arguments)


def _batched(
    given: Sequence[Array], axes: Sequence[int | None], *, sealed: _Sealed
) -> tuple[list[Array], list[int]]:
    mapped = tuple(axis is not None for axis in axes[1:])
    with own_settings():
        arguments = [
            one if axis is None else jnp.moveaxis(one, axis, 0)
            for one, axis in zip(given[1:], axes[1:], strict=True)
        ]
    size = next(len(one) for one in compress(arguments, mapped))

    def over_batch(function: Flat, *values: Array, in_turn: bool) -> Sequence[Array]:
        chosen = mapped + (True,) * (len(values) - len(mapped))  # results are always batched
        lane = partial(_with_others, function, values, chosen)
        own = list(compress(values, chosen))
        return lax.map(lane, own) if in_turn and on_a_cpu() else jax.vmap(lane)(own)

    batch = replace(
        sealed,
        key=(sealed.key, mapped),
        run=partial(over_batch, sealed.run, in_turn=sealed.in_turn),
        results=tuple(Shape((size, *one.shape), one.dtype) for one in sealed.results),
        smooth=sealed.smooth and partial(over_batch, sealed.smooth, in_turn=True),
    )
    return _bind(batch, *arguments), [0] * len(sealed.results)


def _with_others(
    function: Flat, values: Sequence[Array], chosen: Sequence[bool], new: Sequence[Array]
) -> Sequence[Array]:
    """function(*values), with the `new` ones in the chosen places."""
    fresh = iter(new)
    return function(*(next(fresh) if own else one for one, own in zip(values, chosen, strict=True)))


def _differentiated(
    given: Sequence[Array], tangents: Sequence[Array], *, sealed: _Sealed
) -> tuple[list[Array], list[object]]:
    if sealed.refusal:
        raise InputError(sealed.refusal)
    results, implicit = _bind(sealed, *given[1:]), sealed.smooth is not None
    at = [*given[1:], *results * implicit]
    moved = tuple(not isinstance(one, ad.Zero) for one in tangents[1:])
    moved += (False,) * (count := len(at))
    real = [jnp.issubdtype(one.dtype, jnp.floating) for one in sealed.results]

    def slopes(*values: Array) -> Sequence[Array]:
        point, chosen = values[:count], moved[:count]
        function = partial(_with_others, sealed.smooth or sealed.run, point, chosen)
        with without_fusing(), differentiably():
            found = jax.jvp(function, [list(compress(point, chosen))], [list(values[count:])])[1]
        return list(compress(found, real))

    refusal = "An estimate has first derivatives only. Take differences of those." * implicit
    shapes = tuple(compress(sealed.results, real))
    linear = _Sealed(
        (sealed.key, "jvp", moved), slopes, shapes, None, refusal, implicit or sealed.in_turn
    )
    found = iter(_bind(linear, *at, *compress(tangents[1:], moved)))
    return results, [
        next(found) if own else ad.Zero(jax.typeof(one).to_tangent_aval())
        for one, own in zip(results, real, strict=True)
    ]


def _transposed(cotangents: Sequence[Array], *given: Any, sealed: _Sealed) -> list[Array | None]:
    """A result that nobody uses is left out, or its NaN would spread."""
    unknown = tuple(map(ad.is_undefined_primal, given[1:]))
    used = tuple(not isinstance(one, ad.Zero) for one in cotangents)
    known = [one for one, own in zip(given[1:], unknown, strict=True) if not own]
    shapes = tuple(_shape(one.aval) for one in compress(given[1:], unknown))

    def pulled_back(*values: Array) -> Sequence[Array]:
        def linear(tangents: list[Array]) -> list[Array]:
            parts = iter(values), iter(tangents)
            return list(compress(sealed.run(*(next(parts[own]) for own in unknown)), used))

        zeros = [jnp.zeros(one.shape, one.dtype) for one in shapes]
        return jax.linear_transpose(linear, zeros)(list(values[len(known) :]))[0]

    back = replace(sealed, key=(sealed.key, "vjp", unknown, used), run=pulled_back, results=shapes)
    found = iter(_bind(back, *known, *compress(cotangents, used)))
    return [None, *(next(found) if own else None for own in unknown)]


_SEALED = Primitive("mwlse")
_SEALED.multiple_results = True
_SEALED.def_impl(_run)
_SEALED.def_abstract_eval(_result_types)
mlir.register_lowering(_SEALED, _lowered)
batching.primitive_batchers[_SEALED] = _batched
ad.primitive_jvps[_SEALED] = _differentiated
ad.primitive_transposes[_SEALED] = _transposed


def _with_constants(program: ClosedJaxpr, start: int, count: int, *values: Array) -> list[Array]:
    """The first `count` values are constants, and the program's own begin at `start`."""
    # Without x64 a vmap traces a NumPy float64 as float32, but hands it over as it is.
    pairs = zip(values[start:], program.jaxpr.constvars, strict=False)
    constants = [lax.convert_element_type(one, own.aval.dtype) for one, own in pairs]
    return jaxpr_as_fun(program.replace(consts=constants))(*values[count:])


def sealed_call(
    key: Hashable,
    function: Callable[..., Tree],
    arguments: tuple[object, ...],
    *,
    smooth: Callable[..., Tree] | None = None,
    refusal: str | None = None,
    in_turn: bool = False,
) -> Tree:
    """function(*arguments), in float64 and under our settings, whatever is around it.

    Calls with equal keys must compute the same. The derivatives are those of the function, or of
    smooth(result, *arguments), unless there is a `refusal`. A function that factorises
    matrices `differentiably` must be taken `in_turn`.
    """
    with _tracing():
        leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
        shapes, key = list(map(_shape, leaves)), (key, tree, _surroundings())

        def run(*values: Array) -> Tree:
            return function(*jax.tree.unflatten(tree, values))

        trace = partial(jax.make_jaxpr(run, return_shape=True), *shapes)
        program, result = PROGRAMS.get((key, *shapes), trace)
        results, out = jax.tree.flatten(jax.tree.map(_shape, result))

        def replay(*values: Array) -> list[Array]:
            assert smooth is not None
            given, found = values[: len(shapes)], values[len(shapes) :]
            return jax.tree.leaves(
                smooth(jax.tree.unflatten(out, found), *jax.tree.unflatten(tree, given))
            )

        sealed = _Sealed(
            key, jaxpr_as_fun(program), tuple(results), smooth and replay, refusal, in_turn
        )
        if not is_traced(program.consts):
            return jax.tree.unflatten(out, _bind(sealed, *leaves))
        # A user's function reads traced values, which must become arguments.
        programs = [program]
        if smooth is not None and not refusal:
            with without_fusing(), differentiably():
                programs.append(jax.make_jaxpr(replay)(*shapes, *results))
        constants = [one for each in programs for one in each.consts]
        first, last = (
            partial(_with_constants, one, start, len(constants))
            for one, start in ((program, 0), (programs[-1], len(program.consts)))
        )
        sealed = replace(sealed, key=object(), run=first, smooth=smooth and last)
        return jax.tree.unflatten(out, _bind(sealed, *constants, *leaves))
