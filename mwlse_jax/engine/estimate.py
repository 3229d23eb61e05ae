"""`estimate`: the engine as a pure function of arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import InputError, is_word, warn
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Pytree
from mwlse_jax.core.xla.sealed import sealed_call
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.engine.covariance import covariance_of
from mwlse_jax.engine.implicit import replayed, run_with_trail
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import Controls, Inputs, Plan, require_memory
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.traced import (
    as_arrays,
    as_inputs,
    as_key,
    exposure_or_trials,
    labels_of,
    shaped,
)


def estimate(
    model: Model,
    y: ArrayLike,
    *,
    exog: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    **options: Any,
) -> Estimate:
    """Fit arrays inside your own JAX code.

    It works under `jit`, `vmap` and `shard_map`. It has first derivatives, forwards and backwards,
    in the data, the weights, and any traced number that a function of yours reads. They come from
    the implicit function theorem at each stage's solution, with the parameters on a bound held
    there, and are NaN if the fit did not converge.

    Only shapes are checked: bad values and every other failure show in `status` and `converged`.
    The work is in float64 whatever the caller's setting, but without x64 JAX rounds traced inputs
    to float32 before they arrive.

    Args:
        model: as in `fit`.
        y: (T, d). Categorical data are the codes 0, 1, ... of the model's `categories`.
        exog: (T, k) or (T, d, k).
        exposure: (T, d).
        trials: (T, d).
        **options: those of `fit`. `first_stage_weights` is (T, d) or (T, d, d).

    Returns:
        An `Estimate`, which is a pytree of JAX arrays.
    """
    settings = Options.of(options)
    if settings.sparse is not None:
        raise InputError("estimate takes no sparse. Use fit, fit_batch or a study.")
    arrays = as_arrays(y, exog, exposure_or_trials(exposure, trials), settings.first_stage_weights)
    labels = labels_of(model, *arrays[:3])
    plan = _checked_plan(model, settings, labels, jnp.shape(arrays[0])[0])  # type: ignore[arg-type]
    with own_settings():
        controls = settings.controls(plan.recursion, labels)
    settles = is_word(settings.iterations, "converge")
    stages = 0 if not settings.two_stage else 1 if settles else int(settings.iterations)
    task = _Task(as_key(model), model, plan, settings.dtype, stages, settles)
    refusal = "An estimate with shrinkage cannot be differentiated." if plan.kinds else None
    result = sealed_call(task, task.solved, (arrays, controls), smooth=task.smooth, refusal=refusal)
    return result[0] if settings.two_stage else result[0]._replace(first_stage=None, working=None)


def _checked_plan(model: Model, options: Options, labels: Labels, rows: int) -> Plan:
    recursion = model.bind(labels, options.nonnegative)
    for note in options.fallbacks(recursion):
        warn(note)
    cells = (rows - recursion.lags) * recursion.n
    if options.fixed is None and options.shrinkage is None and cells <= recursion.size:
        raise InputError(
            f"Too few rows: {rows} rows of {recursion.d} series cannot identify {recursion.size} "
            "parameters."
        )
    plan = options.plan(recursion, labels, rows, gaps=options.missing == "skip")
    require_memory(plan, rows, options.dtype)
    return plan


Solved = tuple[Estimate, Array]  # and each stage's θ


@dataclass(frozen=True)
class _Task:
    """All of a call that is not an array."""

    key: Hashable
    model: Model = field(compare=False)
    plan: Plan
    dtype: str
    reweightings: int
    settles: bool

    def _inputs(self, arrays: Pytree) -> tuple[Inputs, Array]:
        y, exog, exposure, weights = arrays
        _, inputs, exposed = as_inputs(
            self.model, y, exog, exposure, self.dtype, gaps=self.plan.gaps
        )
        rows, n = inputs.y.shape
        weights = shaped("first_stage_weights", weights, self.dtype, (rows, n), (rows, n, n))
        return inputs._replace(first_weights=weights), exposed

    def _whole(self, result: Estimate, exposed: Array) -> Estimate:
        first = result.first_stage and self._whole(result.first_stage, exposed)
        cov = covariance_of(result, self.plan.recursion)
        return result._replace(fitted=result.fitted * exposed, cov=cov, first_stage=first)

    def solved(self, arrays: Pytree, controls: Controls) -> Solved:
        inputs, exposed = self._inputs(arrays)
        result, trail = run_with_trail(self.plan, self.reweightings, inputs, controls)
        return self._whole(result, exposed), trail

    def smooth(self, solved: Solved, arrays: Pytree, controls: Controls) -> Solved:
        inputs, exposed = self._inputs(arrays)
        result = replayed(self.plan, inputs, controls, *solved, settled=self.settles)
        return self._whole(result, exposed), solved[1]
