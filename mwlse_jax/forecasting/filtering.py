"""Running a fitted recursion over data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.backend import compilation
from mwlse_jax.base.types import Cells, Scalar, Theta
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.plan import Init, Inputs, plain_sample
from mwlse_jax.execution.padding import bucketed
from mwlse_jax.fitted import FittedModel
from mwlse_jax.recursions.memory import Memory
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.sample import StandIn
from mwlse_jax.weights.gaps import GapsFilled, predict_gaps, predicts_gaps, stand_in


class State(NamedTuple):
    """The last L rows, newest first. A gap in `y` holds its prediction."""

    predictors: Any
    y: Any
    exposure: Any
    memory: Memory | None  # from before the last row


class FilterRun(NamedTuple):
    """Coefficients run over a data set."""

    recursion: Recursion
    theta: np.ndarray
    data: Dataset
    predictors: np.ndarray  # (T, n), as are the next two
    y: np.ndarray  # with its gaps predicted
    means: np.ndarray
    stand_in: StandIn | None  # how those predictions follow the means; None without gaps
    correlation: np.ndarray | None  # (n, n): of the residuals, as the predictions assumed it
    memories: Memory | None  # from before each row

    def state(self, rows: int | None = None) -> State:
        """After the last row, or after the first `rows`."""
        exposure = np.ones_like(self.means) if self.data.sizes is None else self.data.sizes
        predictors, y, exposure = (
            part[:rows][::-1][: self.recursion.lags] for part in (self.predictors, self.y, exposure)
        )
        return State(
            predictors, y, exposure, jax.tree.map(lambda part: part[:rows][-1], self.memories)
        )


def _filter_kernel(
    recursion: Recursion, has_gaps: bool, theta: Theta, inputs: Inputs, init: Init, known: Scalar
) -> tuple[tuple[Cells, Cells, Cells, StandIn | None, Memory | None], Array | None]:
    sample, memories = recursion.with_memory(plain_sample(recursion, inputs, init, gaps=has_gaps))
    if has_gaps and predicts_gaps(recursion):
        completed = predict_gaps(recursion, theta, sample, known)
    else:
        predictors = recursion.predictors(theta, sample)
        completed = GapsFilled(
            predictors, recursion.filled(predictors, sample), jnp.eye(recursion.n)
        )
    rows = completed.predictors, completed.y, recursion.mean(completed.predictors, sample)
    lines = stand_in(recursion, completed, sample) if has_gaps else None
    return (*rows, lines, memories), completed.correlation if has_gaps else None


def run_filter(
    recursion: Recursion, theta: np.ndarray, data: Dataset, init: Init, known: int | None = None
) -> FilterRun:
    """Run θ over the data. Only the first `known` rows set the start and predict gaps."""
    rows = len(data.index)
    known_rows = np.int32(known or len(data.index))
    theta = theta.astype(float)
    inputs = bucketed(recursion, data.inputs(), data.gaps, "float64")
    init = Init(np.minimum(init.rows, known_rows), init.values.astype(float))
    padded, correlation = compilation.run(
        _filter_kernel, (recursion, data.gaps), theta, inputs, init, known_rows
    )
    predictors, y, means, lines, memories = jax.tree.map(lambda part: part[:rows], padded)
    return FilterRun(recursion, theta, data, predictors, y, means, lines, correlation, memories)


def filter_with(fit: FittedModel, data: Dataset, theta: np.ndarray | None = None) -> FilterRun:
    """The fit's coefficients, or `theta`, run over `data`, which starts with the fit's own rows."""
    theta = fit.estimate.params if theta is None else theta
    return run_filter(fit.recursion, theta, data, fit.controls.init, known=len(fit.data.index))
