"""Arrays that may be traced, as the engine's inputs. Only their shapes can be checked."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from mwlse_jax.backend.sealed import is_traced
from mwlse_jax.backend.settings import own_settings
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Pytree
from mwlse_jax.data.alignment import Trials, unwrapped
from mwlse_jax.estimation.plan import Inputs
from mwlse_jax.models.model import Model
from mwlse_jax.models.seasons import Moments
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.recursion import Coefficients, Coefs, Recursion


def shaped(name: str, value: ArrayLike | None, dtype: str, *shapes: tuple[int, ...]) -> Any:
    if value is not None and np.shape(value) not in shapes:
        raise InputError(
            f"{name} has shape {np.shape(value)}; it must be {' or '.join(map(str, shapes))}."
        )
    return None if value is None else jnp.asarray(value, dtype)


def _without_unexposed(inputs: Inputs) -> Inputs:
    """As `Dataset.with_exposure`, on traced values.

    A cell without exposure becomes a gap. If it holds an event, the data become unusable.
    """
    has, rows = inputs.exposure > 0, jnp.arange(len(inputs.y), dtype=jnp.int32)[:, None]
    source = jnp.maximum(
        lax.cummax(jnp.where(has, rows, 0)), jnp.where(has, rows, len(rows) - 1).min(0)
    )
    y = jnp.where(
        has, inputs.y, jnp.where((inputs.y > 0) | (inputs.exposure < 0), jnp.inf, jnp.nan)
    )
    return inputs._replace(y=y, exposure=jnp.take_along_axis(inputs.exposure, source, 0))


def as_inputs(
    model: Model, y: Array, exog: Array | None, exposure: Array | None, dtype: str, *, gaps: bool
) -> tuple[Labels, Inputs, Array]:
    """The labels, the inputs, and a factor on the means that is 0 where the exposure is."""
    y = jnp.asarray(y, dtype)
    if y.ndim not in (1, 2):
        raise InputError(
            f"y must have shape (T, d); got {y.shape}. Use jax.vmap or fit_batch for many samples."
        )
    y = y.reshape(len(y), -1)
    (rows, d), labels = y.shape, Labels.numbered(y.shape[1])
    labels, exposure = replace(labels, trials=isinstance(exposure, Trials)), unwrapped(exposure)
    if model.categorical:
        categories = getattr(model, "categories", None)
        if categories is None:
            raise InputError(
                "The categories cannot be read from traced data. Use CategoricalAR(categories=...)."
            )
        labels = replace(labels, categories=categories)
        unknown = jnp.where(
            jnp.isnan(y), jnp.nan, jnp.where(jnp.isin(y, jnp.arange(len(categories))), 0, jnp.inf)
        )
        y = jnp.concatenate(
            [(y == j) + unknown for j in range(len(categories) - 1)], axis=1, dtype=y.dtype
        )
    n = y.shape[1]

    if exog is not None:
        k = jnp.shape(exog)[-1] if jnp.ndim(exog) > 1 else 1
        exog = shaped("exog", exog, dtype, (rows,), (rows, k), (rows, d, k)).reshape(rows, -1, k)
        exog = jnp.tile(exog, (1, n // d, 1)) if exog.shape[1] > 1 else exog
        labels = replace(labels, exog=tuple(f"x{i + 1}" for i in range(k)))
    if model.calendar:
        raise InputError(
            f"An array has no dates for {model.calendar[0]!r}. Use fit, or state a season's period "
            "in rows."
        )
    inputs = Inputs(y, rows, exog, shaped(labels.size_word, exposure, dtype, (rows, n)))
    exposed = jnp.ones((), y.dtype)
    if gaps and exposure is not None:
        inputs, exposed = _without_unexposed(inputs), jnp.sign(inputs.exposure)
    if (
        design := model.design(labels, Moments(np.arange(rows)), exog, inputs.exposure)
    ) is not None:
        inputs = inputs._replace(
            exog=jnp.asarray(design, y.dtype),
            exposure=None if model.has_offset else inputs.exposure,
        )
    return labels, inputs, exposed


def labels_of(model: Model, *arrays: Array | None) -> Labels:
    """Those of `as_inputs`, from the shapes of y, the covariates and the exposure."""
    found: list[Labels] = []
    read = partial(as_inputs, model, dtype="float64", gaps=False)
    shapes = jax.tree.map(lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype), arrays)
    with own_settings():
        jax.eval_shape(lambda *given: found.append(read(*given)[0]), *shapes)
    return found[0]


def as_arrays(*values: object) -> list[Array | None]:
    def converted(value: object) -> Any:
        if isinstance(value, Trials):
            return Trials(converted(value.values))
        return None if value is None else jnp.asarray(value)

    with own_settings():
        return list(map(converted, values))


def as_key(model: Model) -> Hashable:
    """What stands for the model's own columns among compiled programs."""
    return model if isinstance(model, Hashable) else object()


def in_callers_precision(values: Array) -> Array:
    """Without x64, a user's own traced code cannot go on with float64."""
    return values.astype(jnp.result_type(float)) if is_traced(values) else values


def as_theta(recursion: Recursion, given: Coefficients, name: str, labels: Labels) -> Any:
    """As `Recursion.flatten`, also for traced values."""
    if not is_traced(given):
        return recursion.flatten(given, name, labels)
    if isinstance(given, Coefs):
        recursion.flatten(without_tracers(given), name, labels)  # which checks the shapes
        assert isinstance(recursion, LinearRecursion)
        return _from_matrices(recursion, given)
    if isinstance(given, Mapping):
        places = recursion.flatten({key: place for place, key in enumerate(given)}, name, labels)
        return jnp.asarray(list(given.values()))[places.astype(np.int32)]
    theta = jnp.asarray(given)
    return shaped(name, theta, jnp.result_type(theta, float).name, (recursion.size,))


def without_tracers(given: Pytree, fill: float = 0.0) -> Pytree:
    """Stand-ins of the same shapes, for the checks that need no values."""
    if not is_traced(given):
        return given
    if isinstance(given, Mapping):
        return {key: without_tracers(value, fill) for key, value in given.items()}
    return jax.tree.map(lambda leaf: np.full(np.shape(leaf), fill), given)


def _from_matrices(recursion: LinearRecursion, coefs: Coefs) -> Array:
    """NaN if they do not have the model's structure, which cannot be raised on traced values."""
    parts = []
    for symbols, stated in zip(("c", "A", "B", "DS"), coefs, strict=True):
        blocks = [block for block in recursion.blocks if block.symbol in symbols]
        if not blocks:
            continue
        values = 1.0 * jnp.asarray(stated)
        if symbols in "AB":
            matrices = list(values.reshape(len(blocks), recursion.n, recursion.n))
        else:
            values = jnp.resize(values, (recursion.n,)) if symbols == "c" else values
            first = blocks[0].term.index.shape[1]
            matrices = jnp.split(values.reshape(recursion.n, -1), [first], axis=1)
        for block, matrix in zip(blocks, matrices, strict=False):
            rows, columns, places, multipliers = block.term.entries()
            owners, entries = block.term.slots.index.ravel()[places], matrix[rows, columns]
            own = (entries / multipliers)[np.unique(owners, return_index=True)[1]]
            rebuilt = jnp.zeros_like(matrix).at[rows, columns].set(own[owners] * multipliers)
            parts.append(
                (block.place.start, jnp.where(jnp.allclose(rebuilt, matrix), own, jnp.nan))
            )
    return jnp.concatenate([part for _, part in sorted(parts, key=lambda pair: pair[0])])
