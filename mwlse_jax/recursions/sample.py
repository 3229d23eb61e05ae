"""One data set, in the form that the compiled code takes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class StandIn(NamedTuple):
    """What the recursion is fed for a missing cell whose mean is λ: offset + slope·λ.

    Both are (T, n).
    """

    offset: Array
    slope: Array


class Sample(NamedTuple):
    """n is the number of mean components: the series, or for categorical data their indicators.

    The arrays are JAX's, or NumPy's where a result applies a rule that compiled code has.
    """

    y: Array  # (T, n); any valid value where a cell is missing or a row is padding
    active: Array  # (T,); False for the conditioning rows and the padding, whose mean is `init`
    init: Array  # (n,), per unit of exposure
    level: Array  # (n,): the sample mean per unit of exposure
    observed: Array | None = None  # (T, n); None when there are no gaps
    exog: Array | None = None  # (T, 1, k) when shared by the series, else (T, n, k)
    exposure: Array | None = None  # (T, n)
    stand_in: StandIn | None = None  # None feeds λ itself
    # (T, n): how much each cell counts in an unweighted fit, if the model says.
    weights: Array | None = None

    @property
    def used(self) -> Array:
        """(T, n): the cells that enter the loss."""
        rows = self.y.__array_namespace__().broadcast_to(self.active[:, None], self.y.shape)
        return rows if self.observed is None else rows & self.observed

    @property
    def size(self) -> Array | float:
        """The exposure, or 1."""
        return 1.0 if self.exposure is None else self.exposure

    @property
    def extremes(self) -> tuple[Array, Array]:
        """(n,) each: the lowest and the highest value in use."""
        xp = self.y.__array_namespace__()
        return xp.where(self.used, self.y, xp.inf).min(0), xp.where(self.used, self.y, -xp.inf).max(
            0
        )

    def by_row(self) -> "Sample":
        """Only the fields that have a value for each row."""
        return self._replace(init=None, level=None)  # type: ignore[arg-type]

    def usual_covariates(self) -> Array | None:
        """(n, k): their averages over each series' observed rows, or failing any over all."""
        if self.exog is None:
            return None
        return masked_mean(
            self.exog, jnp.where(self.used.any(0), self.used, self.active[:, None])[..., None]
        )

    def average(self, cells: Array) -> Array:
        """(n,): the mean of each column over the cells in use."""
        return masked_mean(cells, self.used)


def masked_mean(values: Array, mask: Array) -> Array:
    xp = values.__array_namespace__()
    return xp.where(mask, values, 0).sum(0) / xp.maximum(mask.sum(0), 1).astype(values.dtype)


def lagged(values: Array, lag: int) -> Array:
    """Row t holds row t − lag. The first rows, which only condition, repeat row 0."""
    head = jnp.broadcast_to(values[:1], (lag, *values.shape[1:]))
    return jnp.concatenate([head, values[:-lag]])


def led(values: Array, lead: int) -> Array:
    """Row t holds row t + lead, and the last rows are zero."""
    return jnp.concatenate([values[lead:], jnp.zeros_like(values[:lead])])
