"""`estimate`: the engine as a pure function of arrays."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from numpy.typing import ArrayLike

from mwlse_jax.backend.compilation import PROGRAMS
from mwlse_jax.backend.settings import own_settings
from mwlse_jax.base.errors import InputError, warn
from mwlse_jax.base.labels import Labels
from mwlse_jax.estimation.covariance import covariance_of
from mwlse_jax.estimation.estimate import Estimate
from mwlse_jax.estimation.options import Options
from mwlse_jax.estimation.plan import Inputs, require_memory
from mwlse_jax.estimation.stages import run_stages
from mwlse_jax.models.model import Model
from mwlse_jax.models.seasons import Moments


def estimate(
    model: Model,
    y: ArrayLike,
    *,
    exog: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    **options: Any,
) -> Estimate:
    """Fit arrays inside your own JAX code.

    It works under `jit` and `vmap`, but cannot be differentiated.

    Only shapes are checked: bad values and every other failure show in `status` and `converged`.
    The work is in float64 whatever the caller's setting, but without x64 JAX rounds traced inputs
    to float32 before they arrive.

    Args:
        model: as in `fit`.
        y: (T, d). Categorical data are the codes 0, 1, ... of the model's `categories`.
        exog: (T, k) or (T, d, k).
        exposure: (T, d).
        **options: those of `fit`. `first_stage_weights` is (T, d) or (T, d, d).

    Returns:
        An `Estimate`, which is a pytree of JAX arrays.
    """
    settings = Options.of(options)
    traced: dict[str, Any] = {
        name: value
        for name, value in options.items()
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    }
    with own_settings():
        arrays = [None if value is None else jnp.asarray(value) for value in (y, exog, exposure)]
        return _with_x64(lambda data, given: _estimate(model, replace(settings, **given), *data))(
            arrays, traced
        )


def _with_x64(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with a batching rule that turns float64 on again.

    A vmap around a jit traces it anew, after our own scope has ended.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: Sequence[object], *arguments: object) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        with own_settings():
            result = _with_x64(jax.vmap(function, in_axes=axes))(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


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


def _estimate(
    model: Model, options: Options, y: Array, exog: Array | None, exposure: Array | None
) -> Estimate:
    y = jnp.asarray(y, options.dtype)
    if y.ndim not in (1, 2):
        raise InputError(
            f"y must have shape (T, d); got {y.shape}. Use jax.vmap or fit_batch for many samples."
        )
    y = y.reshape(len(y), -1)
    (rows, d), labels = y.shape, Labels.numbered(y.shape[1])
    if model.categorical:
        categories = getattr(model, "categories", None)
        if categories is None:
            raise InputError(
                "estimate cannot read the categories from traced data. Use "
                "CategoricalAR(categories=...)."
            )
        labels = replace(labels, categories=categories)
        unknown = jnp.where(
            jnp.isnan(y), jnp.nan, jnp.where(jnp.isin(y, jnp.arange(len(categories))), 0, jnp.inf)
        )
        y = jnp.concatenate(
            [(y == j) + unknown for j in range(len(categories) - 1)], axis=1, dtype=y.dtype
        )
    n = y.shape[1]

    def shaped(name: str, value: Any, *shapes: tuple[int, ...]) -> Any:
        if value is not None and jnp.shape(value) not in shapes:
            raise InputError(
                f"{name} has shape {jnp.shape(value)}; it must be {' or '.join(map(str, shapes))}."
            )
        return None if value is None else jnp.asarray(value, options.dtype)

    if exog is not None:
        k = jnp.shape(exog)[-1] if jnp.ndim(exog) > 1 else 1
        exog = shaped("exog", exog, (rows,), (rows, k), (rows, d, k)).reshape(rows, -1, k)
        exog = jnp.tile(exog, (1, n // d, 1)) if exog.shape[1] > 1 else exog
        labels = replace(labels, exog=tuple(f"x{i + 1}" for i in range(k)))
    if model.calendar:
        raise InputError(
            f"estimate has no dates for the season {model.calendar[0]!r}. State the period in rows."
        )
    recursion = model.bind(labels, options.nonnegative)
    for note in options.fallbacks(recursion):
        warn(note)
    if (
        options.fixed is None
        and options.shrinkage is None
        and (rows - recursion.lags) * n <= recursion.size
    ):
        raise InputError(
            f"Too few rows: {rows} rows of {d} series cannot identify {recursion.size} parameters."
        )
    plan = options.plan(recursion, labels, gaps=options.missing == "skip")
    require_memory(plan, rows, options.dtype)
    weights = shaped("first_stage_weights", options.first_stage_weights, (rows, n), (rows, n, n))
    inputs = Inputs(y, rows, exog, shaped("exposure", exposure, (rows, n)), weights)
    exposed = jnp.ones((), y.dtype)
    if plan.gaps and exposure is not None:
        inputs, exposed = _without_unexposed(inputs), jnp.sign(inputs.exposure)
    if (
        design := model.design(labels, Moments(np.arange(rows)), exog, inputs.exposure)
    ) is not None:
        inputs = inputs._replace(
            exog=jnp.asarray(design, y.dtype),
            exposure=None if model.has_offset else inputs.exposure,
        )
    shapes = tuple(map(jnp.shape, jax.tree.leaves(inputs)))
    result = PROGRAMS.get((plan, shapes), lambda: jax.jit(partial(run_stages, plan)))(
        inputs, options.controls(recursion, labels)
    )

    def whole(stage: Estimate) -> Estimate:
        return stage._replace(fitted=stage.fitted * exposed, cov=covariance_of(stage, recursion))

    result = whole(result)._replace(first_stage=whole(result.first_stage))
    return result if options.two_stage else result._replace(first_stage=None, working=None)
