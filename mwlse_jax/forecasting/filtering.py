"""Running a fitted recursion over data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.backend import compilation
from mwlse_jax.backend.fusing import as_one_kernel_if_small
from mwlse_jax.backend.user_functions import CHANGED_FUNCTION
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.types import Cells, Pytree, Scalar, Theta
from mwlse_jax.estimation.plan import Init, Inputs, plain_sample
from mwlse_jax.execution.padding import bucketed
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.recursions.recursion import Recursion, State
from mwlse_jax.recursions.sample import StandIn
from mwlse_jax.weights.gaps import GapsFilled, predict_gaps, predicts_gaps, stand_in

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
        lambda at: recursion.run(recursion.prepare(at), sample, skipped=skipped), theta
    )
    means = recursion.mean(predictors, sample)
    if not gaps:
        return Filtering(predictors, y, means, None, None, state)
    lines = stand_in(recursion, GapsFilled(predictors, y, correlation), sample)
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

    @cached_property
    def _inputs(self) -> Inputs:
        return bucketed(self.recursion, self.data.inputs(), self.data.gaps, "float64")

    def _run(self, function: Callable[..., Filtering], theta: np.ndarray, row: int) -> Filtering:
        known = np.int32(self.known or len(self.data.index))
        return compilation.run(
            function,
            (self.recursion, self.data.gaps),
            theta.astype(float),
            self._inputs,
            Init(np.minimum(self.init.rows, known), self.init.values.astype(float)),
            known,
            np.int32(row),
        )

    def _until(self, row: int) -> Filtering:
        return self._run(filter_inputs, self.theta, row)

    def at(self, thetas: np.ndarray) -> Iterator["FilterRun"]:
        """The runs of other coefficients."""
        for first in range(0, len(thetas), _THETAS_A_CALL):
            some, runs = thetas[first : first + _THETAS_A_CALL], None
            if self._inputs.y.size <= _FEW_CELLS:
                lanes = np.resize(some, (_THETAS_A_CALL, len(self.theta)))
                runs = self._run(_filter_each, lanes, len(self.data.index))
            for lane, theta in enumerate(some):
                other = replace(self, theta=theta)
                vars(other)["_inputs"] = self._inputs
                if runs is not None:
                    vars(other)["whole"] = jax.tree.map(itemgetter(lane), runs)
                yield other

    @cached_property
    def whole(self) -> Filtering:
        """Its arrays end in rows of padding."""
        return self._until(len(self.data.index))

    @property
    def means(self) -> np.ndarray:
        return np.asarray(self.whole.means[: len(self.data.index)])

    @property
    def y(self) -> np.ndarray:
        """With its gaps predicted."""
        return np.asarray(self.whole.y[: len(self.data.index)])

    def state_before(self, row: int) -> State:
        return (self.whole if row == len(self.data.index) else self._until(row)).state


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
    if fit.compiled is None and fit.recursion.functions():
        complete = ~np.logical_or.accumulate(np.isnan(fit.data.y).any(1))
        now, then = filter_with(fit, fit.data, fit.estimate.params).means, fit.estimate.fitted
        if not (np.abs(now - then) <= _SAME_MEANS * np.abs(then).max(0))[complete].all():
            raise InputError(CHANGED_FUNCTION)
