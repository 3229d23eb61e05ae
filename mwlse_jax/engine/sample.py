"""One data set, in the form that the compiled code takes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mwlse_jax.engine.families import Family


class StandIn(NamedTuple):
    """What the recursion is fed for a missing cell whose mean is λ: offset + slope·λ.

    Both are (T, n).
    """

    offset: Array
    slope: Array


class Row(NamedTuple):
    """What a recursion is told of a row, apart from its observation.

    In a `rollout`, each array has a first axis of rows.
    """

    exog: Any = None  # (1 or n, k)
    exposure: Any = None  # (n,)
    # False if the row only conditions, or is padding. Its mean is then given, and not predicted.
    active: Any = None
    observed: Any = None  # (n,): False in a gap. None if the row is simulated
    skipped: Any = None  # whether the state passes it unchanged
    given: Any = None  # for `observe` alone: the data, or random noise
    offset: Any = None  # (n,): the effect of terms that a test adds to the model

    def shifted(self, value: Array | float) -> Any:
        return value if self.offset is None else value + self.offset

    @property
    def size(self) -> Any:
        """The exposure, or 1."""
        return 1.0 if self.exposure is None else self.exposure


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
    features: Array | None = None  # (T, n, ·): see `Featured`
    offset: Array | None = None  # (T, n), as in `Row`
    fed: Array | None = None  # as in `Inputs`

    @property
    def used(self) -> Array:
        """(T, n): the cells that enter the loss."""
        rows = self.y.__array_namespace__().broadcast_to(self.active[:, None], self.y.shape)
        return rows if self.observed is None else rows & self.observed

    @property
    def size(self) -> Array | float:
        """The exposure, or 1."""
        return 1.0 if self.exposure is None else self.exposure

    def extremes(self, family: Family) -> tuple[Array, Array]:
        """(n,) each: the lowest and the highest value in use; of successes, their share."""
        xp, y = self.y.__array_namespace__(), self.y
        y = y / self.exposure if family.of_probabilities and self.exposure is not None else y
        return xp.where(self.used, y, xp.inf).min(0), xp.where(self.used, y, -xp.inf).max(0)

    def by_row(self) -> "Sample":
        """Only the fields that have a value for each row."""
        return self._replace(init=None, level=None)  # type: ignore[arg-type]

    def rows(self) -> Row:
        observed = jnp.ones(self.y.shape, bool) if self.observed is None else self.observed
        return Row(
            self.exog, self.exposure, self.active, observed, None, self.by_row(), self.offset
        )

    def usual(self, columns: Array) -> Array:
        """(n, k): averages over each series' observed rows, or failing any over all."""
        return masked_mean(
            columns, jnp.where(self.used.any(0), self.used, self.active[:, None])[..., None]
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
