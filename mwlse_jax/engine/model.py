"""`Model`: what a user states, before the data fix its dimensions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Numeric
from mwlse_jax.engine.recursion import Recursion

NO_EXPOSURE = (
    "exposure applies to counts and positive data under the package's own models. Pass it as a "
    "covariate instead, or for successes as trials."
)


class Moments(NamedTuple):
    """When each row is."""

    rows: np.ndarray  # numbered from the first row of the fitted data
    times: np.ndarray | None = None  # as the clock on the wall shows them
    negative: np.ndarray | None = None  # (T, 1 or d): 1 where its sign is; NaN if it has none


class Model:
    categorical = False
    # Whether the exposure is an offset that `design` takes, as opposed to a factor of the whole
    # mean.
    has_offset = False
    asymmetric = False  # whether it reads the rows' signs

    @property
    def longest_lag(self) -> int:
        return max((0, *getattr(self, "obs_lags", ()), *getattr(self, "mean_lags", ())))

    @property
    def calendar(self) -> list[str]:
        """Its seasons and other options that need the rows' dates."""
        return []

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        """(T, 1 or n, k): the columns that the recursion reads; None for the covariates."""
        return None

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        raise NotImplementedError


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"The first argument must be a model, such as INGARCH(); got {type(model).__name__}."
        )


def side_by_side(parts: Sequence[Numeric | None]) -> Any:
    """(T, 1 or n, k) arrays, JAX's or NumPy's, as one; None if there is none."""
    present = [part for part in parts if part is not None and part.shape[2]]
    if not present:
        return None
    xp = jnp if any(isinstance(part, Array) for part in present) else np
    rows = max(part.shape[1] for part in present)
    return xp.concatenate(
        [xp.broadcast_to(part, (len(part), rows, part.shape[2])) for part in present], axis=2
    )
