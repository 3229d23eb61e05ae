"""Coefficients as a user writes them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from mwlse_jax.storage import stored


@stored
class Coefs(NamedTuple):
    """The coefficients of a linear model, as matrices.

    A and B have one matrix for each lag in the model, in rising order. As input, (d, d) stands for a single lag, and
    None for a term that the model lacks.

    Args:
        c: (d,) intercepts.
        A: (lags, d, d) effects of past means.
        B: (lags, d, d) effects of past observations. Entry (i, j) is that of series j on series i.
        D: (d, k) effects of the covariates, followed by those of the seasons and the trend.
    """

    c: Any
    A: Any = None
    B: Any = None
    D: Any = None


# Matrices, a flat θ, or values by parameter name.
Coefficients = Coefs | ArrayLike | Mapping[str, float]
