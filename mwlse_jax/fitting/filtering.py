"""Running coefficients over data: for a fit, and as the pure function `conditional_mean`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.types import Cells, Pytree, Scalar, TableLike, Theta
from mwlse_jax.core.xla import compilation
from mwlse_jax.core.xla.fusing import as_one_kernel_if_small, without_fusing
from mwlse_jax.core.xla.sealed import sealed_call
from mwlse_jax.core.xla.settings import is_traced, own_settings
from mwlse_jax.core.xla.small_matrices import differentiably
from mwlse_jax.core.xla.user_functions import CHANGED_FUNCTION
from mwlse_jax.engine.model import Model, require_model
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import Init, Inputs, plain_sample
from mwlse_jax.engine.recursion import Coefficients, Recursion, State, functions_of
from mwlse_jax.engine.rollout import mean_of, run_over
from mwlse_jax.engine.sample import StandIn
from mwlse_jax.engine.traced import (
    as_arrays,
    as_inputs,
    as_key,
    exposure_or_trials,
    in_callers_precision,
    labels_of,
    with_last_category,
)
from mwlse_jax.engine.weights.gaps import GapsFilled, predict_gaps, predicts_gaps, stand_in_lines
from mwlse_jax.fitting.checks import check_exposure, check_init, check_values
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.intake import dataset_of
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import bucketed

# Several θ go into one call while the cells are so few that the call costs more than the filter.
_THETAS_A_CALL, _FEW_CELLS = 20, 50_000


class Filtering(NamedTuple):
    predictors: Cells
    y: Cells  # with its gaps predicted
    means: Cells
    stand_in: StandIn | None  # how those predictions follow the means; None without gaps
    correlation: Array | None  # (n, n): of the residuals, as the predictions assumed it
    state: State


def filter_inputs(
    recursion: Recursion,
    gaps: bool,
    theta: Theta,
    inputs: Inputs,
    init: Init,
    known: Scalar | None = None,
    until: Scalar | None = None,
) -> Filtering:
    """Gaps are predicted as the first `known` rows suggest. The state stops before row `until`."""
    sample, correlation = plain_sample(recursion, inputs, init, gaps=gaps), jnp.eye(recursion.n)
    if gaps and predicts_gaps(recursion):
        _, y, correlation = predict_gaps(recursion, theta, sample, known)
        sample = sample._replace(stand_in=StandIn(y, jnp.zeros_like(y)))
    skipped = None if until is None else jnp.arange(len(sample.y)) >= until
    state, predictors, y = as_one_kernel_if_small(
        lambda at: run_over(recursion, at, sample, skipped=skipped), theta
    )
    means = mean_of(recursion, predictors, sample)
    if not gaps:
        return Filtering(predictors, y, means, None, None, state)
    lines = stand_in_lines(recursion, GapsFilled(predictors, y, correlation), sample)
    return Filtering(predictors, y, means, lines, correlation, state)


def _filter_each(recursion: Recursion, gaps: bool, thetas: Array, *rest: Pytree) -> Filtering:
    return lax.map(lambda theta: filter_inputs(recursion, gaps, theta, *rest), thetas)


@dataclass(frozen=True, eq=False)
class FilterRun:
    """Coefficients run over a data set. Only its first `known` rows set the start."""

    recursion: Recursion
    theta: np.ndarray
    data: Dataset
    init: Init
    known: int | None = None
    done: Filtering | None = None  # the whole run, if it is already made

    @cached_property
    def _inputs(self) -> Inputs:
        return bucketed(self.recursion, self.data.inputs(), self.data.gaps, "float64")

    def _run(self, function: Callable[..., Filtering], theta: np.ndarray, row: int) -> Filtering:
        known = np.int32(self.known or len(self.data.index))
        init = Init(np.minimum(self.init.rows, known), self.init.values.astype(float))
        given = theta.astype(float), self._inputs, init, known, np.int32(row)
        return compilation.run(function, (self.recursion, self.data.gaps), *given)

    def at(self, thetas: np.ndarray) -> Iterator["FilterRun"]:
        """The runs of other coefficients."""
        for first in range(0, len(thetas), _THETAS_A_CALL):
            some, runs = thetas[first : first + _THETAS_A_CALL], None
            if self._inputs.y.size <= _FEW_CELLS:
                lanes = np.resize(some, (_THETAS_A_CALL, len(self.theta)))
                runs = self._run(_filter_each, lanes, len(self.data.index))
            for lane, theta in enumerate(some):
                yield replace(self, theta=theta, done=runs and jax.tree.map(itemgetter(lane), runs))

    @cached_property
    def whole(self) -> Filtering:
        """Its arrays end in rows of padding."""
        return self.done or self._run(filter_inputs, self.theta, len(self.data.index))

    @property
    def means(self) -> np.ndarray:
        return np.asarray(self.whole.means[: len(self.data.index)])

    @property
    def y(self) -> np.ndarray:
        """With its gaps predicted."""
        return np.asarray(self.whole.y[: len(self.data.index)])

    def state_before(self, row: int) -> State:
        ends = row == len(self.data.index)
        return (self.whole if ends else self._run(filter_inputs, self.theta, row)).state


def filter_with(fit: FittedModel, data: Dataset, theta: np.ndarray | None = None) -> FilterRun:
    """The fit's coefficients, or `theta`, run over `data`, which starts with the fit's own rows."""
    if theta is None:
        require_unchanged(fit)
        theta = fit.estimate.params
    return FilterRun(fit.recursion, theta, data, fit.controls.init, len(fit.data.index))


_SAME_MEANS = 1e-4  # of a series' largest mean: what a fit in float32 may differ by


def require_unchanged(fit: FittedModel) -> None:
    """Refuse an unpickled fit whose step no longer gives its means, up to the first gap.

    That is the only check on a pickle whose digests are missing, or are of another JAX.
    """
    if fit.compiled is None and functions_of(fit.recursion):
        complete = ~np.logical_or.accumulate(np.isnan(fit.data.y).any(1))
        now, then = filter_with(fit, fit.data, fit.estimate.params).means, fit.estimate.fitted
        if not (np.abs(now - then) <= _SAME_MEANS * np.abs(then).max(0))[complete].all():
            raise InputError(CHANGED_FUNCTION)


def conditional_mean(
    model: Model,
    params: Coefficients,
    y: TableLike,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    init: str | int | ArrayLike = "mean",
    *,
    trials: TableLike | None = None,
    gaps: bool = False,
) -> Array:
    """The means λ of all rows under given coefficients, as in `Fit.fittedvalues`.

    It works under `jit`, `vmap`, `grad` and `shard_map`, so your own likelihood is short. Traced
    arguments are arrays as in `estimate`, of which only the shapes are checked, and the result is
    then in JAX's precision: float32 unless x64 is on. Other arguments are read and checked as in
    `fit`, and give float64.

    Args:
        model: the form of the mean.
        params: a flat θ, values by name, or a `Coefs`.
        y: the (T, d) series.
        exog: covariates.
        exposure: sizes that multiply the mean.
        trials: as in `fit`.
        init: λ in the first rows, as in `fit`.
        gaps: whether traced data may have NaN cells, which takes a slower recursion. Otherwise a
            NaN spreads to the means. Data that are not traced show their gaps themselves.

    Returns:
        A (T, d) array. For categorical data it has a column for each series and category.

    Example:
        >>> import mwlse_jax as mw
        >>> mw.conditional_mean(mw.INGARCH(), [1, 0.5, 0.25], [4, 8, 0], init=[2]).tolist()
        [[2.0], [3.0], [4.5]]
    """
    require_model(model)
    traced: Any = None
    exposure = exposure_or_trials(exposure, trials)
    if is_traced((y, exog, exposure)):
        traced, inputs, exposed = as_arrays(y, exog, exposure), None, None
        recursion = model.bind(labels := labels_of(model, *traced))
        check_exposure(recursion, labels, exposure)
    else:
        data = dataset_of(model, y, exog, exposure, "skip")
        labels, gaps, recursion = data.labels, data.gaps, model.bind(data.labels)
        inputs, exposed = data.inputs(), data.where_exposed(np.ones(1))
        check_values(recursion, data, "skip")
    with own_settings():
        start = Options(init=init).controls(recursion, labels).init
    if traced is None and not is_traced(init):
        check_init(recursion, data, *start)

    def means(theta: Array, start: Init, inputs: Inputs, exposed: Array, traced: Pytree) -> Array:
        if traced is not None:
            y, exog, exposure = traced
            _, inputs, exposed = as_inputs(model, y, exog, exposure, "float64", gaps=gaps)
        with without_fusing(), differentiably():
            found = filter_inputs(recursion, gaps, theta.astype(float), inputs, start).means
        return with_last_category(found * exposed, labels)

    arguments = (recursion.params.flatten(params, "params", labels), start, inputs, exposed, traced)
    result = sealed_call(
        ("means", as_key(model), recursion, labels, gaps), means, arguments, in_turn=gaps
    )
    return in_callers_precision(result)
