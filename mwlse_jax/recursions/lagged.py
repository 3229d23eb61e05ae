"""Recursions whose state is their last L means and observations."""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.types import Cells
from mwlse_jax.recursions.recursion import Prepared, Recursion, State
from mwlse_jax.recursions.sample import Row, Sample, lagged


class History(NamedTuple):
    """(L, n) each: the last rows, newest first, in the form that the link feeds back."""

    means: Array
    observations: Array


def pushed(past: Array, newest: Array) -> Array:
    return newest[None] if len(past) == 1 else jnp.concatenate([newest[None], past])[:-1]


class LaggedRecursion(Recursion):
    """A subclass gives `advance`. All rows' states can be read from the predictors at once."""

    @abstractmethod
    def advance(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        """The next predictor."""

    def _fed_back(self, predictor: Array, y: Array, size: Array | float) -> History:
        return History(self.link.feedback(predictor), self.link.transform(y, size))

    def resting_state(self, prepared: Prepared, level: Array, size: Array | float = 1.0) -> State:
        row = self._fed_back(self.link.predictor(level), level * size, size)
        return jax.tree.map(lambda part: jnp.tile(part, (self.lags, 1)), row)

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        return self.advance(prepared, state, row.exog)

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        return jax.tree.map(pushed, state, self._fed_back(predictor, y, row.size))

    def carried_lags(self, gaps: bool) -> tuple[int, ...] | None:
        return tuple(range(1, self.lags + 1))

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        lags = self.carried_lags(sample.observed is not None) or ()
        carried = dict(zip(lags, past, strict=True))

        def at(lag: int) -> History:
            rows = jax.tree.map(lambda values: lagged(values, lag), sample.by_row())
            before = carried[lag] if lag in carried else lagged(predictors, lag)
            return self._fed_back(before, self.filled(before, rows), rows.size)

        histories = jax.tree.map(
            lambda *rows: jnp.stack(rows, 1), *(at(k + 1) for k in range(max(self.lags, 1)))
        )
        return jax.vmap(partial(self.advance, prepared))(histories, sample.exog)
