"""Sets of lags, and recursions whose state is their last L means and observations."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.core.errors import InputError, require_count
from mwlse_jax.core.limits import MOST_LAGS
from mwlse_jax.core.types import Cells
from mwlse_jax.engine.derivatives.steps import Steps
from mwlse_jax.engine.facets import Resting
from mwlse_jax.engine.recursion import Prepared, State
from mwlse_jax.engine.rollout import with_stand_ins
from mwlse_jax.engine.sample import Row, Sample, lagged


class History(NamedTuple):
    """(L, n) each: the last rows, newest first, in the form that the link feeds back."""

    means: Array
    observations: Array


def pushed(past: Array, newest: Array) -> Array:
    return newest[None] if len(past) == 1 else jnp.concatenate([newest[None], past])[:-1]


class LaggedRecursion(Steps, Resting):
    """A subclass gives `advance`. All rows' states can be read from the predictors at once."""

    @abstractmethod
    def advance(self, prepared: Prepared, history: History, row: Row) -> Array:
        """The next predictor."""

    def _fed_back(self, predictor: Array, y: Array, size: Array | float) -> History:
        return History(self.link.feedback(predictor), self.link.transform(y, size))

    def resting_state(self, prepared: Prepared, level: Array, size: Array | float = 1.0) -> State:
        row = self._fed_back(self.link.predictor(level), level * size, size)
        return jax.tree.map(lambda part: jnp.tile(part, (self.lags, 1)), row)

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        return self.advance(prepared, state, row)

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        return jax.tree.map(pushed, state, self._fed_back(predictor, y, row.size))

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return tuple(range(1, self.lags + 1))

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        lags = self.carried_lags(sample.observed is not None)
        carried = dict(zip(lags, past, strict=True))

        def at(lag: int) -> History:
            rows = jax.tree.map(lambda values: lagged(values, lag), sample.by_row())
            before = carried[lag] if lag in carried else lagged(predictors, lag)
            return self._fed_back(before, with_stand_ins(self, before, rows), rows.size)

        histories = jax.tree.map(
            lambda *rows: jnp.stack(rows, 1), *(at(k + 1) for k in range(max(self.lags, 1)))
        )
        return jax.vmap(partial(self.advance, prepared))(
            histories, Row(sample.exog, offset=sample.offset)
        )


def lag_set(name: str, lags: int | Iterable[int]) -> tuple[int, ...]:
    if not isinstance(lags, Iterable) or isinstance(lags, str):
        return tuple(range(1, require_count(name, lags, 0, most=MOST_LAGS) + 1))
    chosen = sorted(require_count(f"Each of {name}", lag, most=MOST_LAGS) for lag in lags)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{name}={chosen} repeats a lag. List each once.")
    return tuple(chosen)
