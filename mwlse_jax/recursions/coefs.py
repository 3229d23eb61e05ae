"""Coefficients as a user writes them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from mwlse_jax.storage import stored


@stored
class Coefs(NamedTuple):
    """c is (d,), A and B are (lags, d, d), and D is (d, covariates).

    A and B have one matrix for each lag in the model, in rising order. As input, (d, d) stands for a
    single lag and None for an absent term.
    """

    c: Any
    A: Any = None
    B: Any = None
    D: Any = None


# Matrices, a flat θ, or values by parameter name.
Coefficients = Coefs | ArrayLike | Mapping[str, float]
