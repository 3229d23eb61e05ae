"""Arrays that may be traced, as the engine's inputs. Only their shapes can be checked."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Pytree, TableLike
from mwlse_jax.core.xla.settings import is_traced, own_settings
from mwlse_jax.engine.derivatives.jacobian import Values
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.model import Model, Moments
from mwlse_jax.engine.plan import Inputs


class Trials(NamedTuple):
    """Numbers of trials, on their way through an argument for the exposure."""

    values: Any


def exposure_or_trials(exposure: TableLike | None, trials: TableLike | None) -> Any:
    if trials is not None and exposure is not None:
        raise InputError("trials are the exposure of successes. Pass only one of the two.")
    return exposure if trials is None else Trials(trials)


def unwrapped(exposure: Any) -> Any:
    return exposure.values if isinstance(exposure, Trials) else exposure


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
        labels, y = replace(labels, categories=categories), as_indicators(y, len(categories) - 1)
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
    design = model.design(labels, Moments(np.arange(rows)), exog, inputs.exposure)
    if design is not None:
        sizes = None if model.has_offset else inputs.exposure
        inputs = inputs._replace(exog=jnp.asarray(design, y.dtype), exposure=sizes)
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


def without_tracers(given: Pytree, fill: float = 0.0) -> Pytree:
    """Stand-ins of the same shapes, for the checks that need no values."""
    if not is_traced(given):
        return given
    if isinstance(given, Mapping):
        return {key: without_tracers(value, fill) for key, value in given.items()}
    return jax.tree.map(lambda leaf: np.full(np.shape(leaf), fill), given)


def with_last_category(cells: Values, labels: Labels, total: float = 1.0) -> Values:
    """For categorical data, (..., n) cells with the last category added, by series."""
    if not labels.categories:
        return cells
    parts = cells.reshape(*cells.shape[:-1], -1, len(labels.series))
    last = total - parts.sum(-2, keepdims=True)
    whole = cells.__array_namespace__().concatenate([parts, last], axis=-2)
    return whole.swapaxes(-1, -2).reshape(*cells.shape[:-1], -1)


def as_indicators(codes: Values, groups: int) -> Values:
    """(..., d) codes as (..., groups·d) indicators. An unknown code becomes infinite."""
    xp = codes.__array_namespace__()
    known = xp.isin(codes, xp.arange(groups + 1))
    faults = xp.where(xp.isnan(codes), xp.nan, xp.where(known, 0, xp.inf)).astype(codes.dtype)
    return xp.concatenate([(codes == code) + faults for code in range(groups)], axis=-1)


def as_category_codes(indicators: Values, family: Family) -> Values:
    """The inverse. Data that are not categorical stay as they are."""
    if family.cellwise:
        return indicators
    return np.arange(family.groups + 1) @ family.edge_distances(cast(Array, indicators))  # type: ignore[return-value]
