"""Running a fitted recursion over data."""

from typing import Any, NamedTuple

import numpy as np

from mwlse_jax.backend import compilation
from mwlse_jax.base.types import Cells, Scalar, Theta
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.inputs import Init, Inputs, assemble
from mwlse_jax.execution.padding import bucketed
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.weights.gaps import complete, predicts_gaps


class State(NamedTuple):
    """The last L rows, newest first. A gap in `y` holds its prediction."""

    predictors: Any
    y: Any
    exposure: Any


def _filter_kernel(
    recursion: Recursion, has_gaps: bool, theta: Theta, inputs: Inputs, init: Init, known: Scalar
) -> tuple[Cells, Cells, Cells]:
    sample = assemble(recursion, inputs, init, gaps=has_gaps)
    if has_gaps and predicts_gaps(recursion):
        predictors, y = complete(recursion, theta, sample, known)
    else:
        predictors = recursion.predictors(theta, sample)
        y = recursion.filled(predictors, sample)
    return predictors, y, recursion.mean(predictors, sample)


def filtered_rows(
    recursion: Recursion, theta: np.ndarray, data: Dataset, init: Init, known: int | None = None
) -> list[np.ndarray]:
    """The predictors, y with its gaps predicted, and the means.

    Rows past the first `known` have no part in the starting mean, nor in the covariance that predicts gaps.
    """
    rows, known_rows = len(data.index), np.int32(known or len(data.index))
    inputs = bucketed(recursion, data.inputs(), data.gaps, "float64")
    init = Init(np.minimum(init.rows, known_rows), init.values.astype(float))
    filtered = compilation.run(_filter_kernel, (recursion, data.gaps), theta.astype(float), inputs, init, known_rows)
    return [part[:rows] for part in filtered]


def run_filter(
    recursion: Recursion,
    theta: np.ndarray,
    data: Dataset,
    init: Init,
    *,
    known: int | None = None,
    upto: int | None = None,
) -> tuple[np.ndarray, State]:
    """The means of all rows, and the state after the last, or after the first `upto`."""
    predictors, y, means = filtered_rows(recursion, theta, data, init, known)
    exposure = np.ones_like(means) if data.sizes is None else data.sizes
    return means, State(*(part[:upto][::-1][: recursion.lags] for part in (predictors, y, exposure)))


def filter_with(fit: FittedModel, data: Dataset) -> tuple[np.ndarray, State]:
    """The fit's coefficients run over `data`, which starts with its own rows."""
    return run_filter(fit.recursion, fit.estimate.params, data, fit.controls.init, known=len(fit.data.index))
