"""Linear recursions that start anew each day."""

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.base.types import Cells
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.linear_seasonal import AdjustedRecursion
from mwlse_jax.recursions.recursion import Prepared, State
from mwlse_jax.recursions.sample import Row, Sample


def _opens(exog: Array | None) -> Array:
    assert exog is not None
    return exog[:, -1] > 0.5  # it may be an average over the rows


class RestartingRecursion(LinearRecursion):
    """The design's last column is 1 in a day's first L rows, whose mean is the starting one.

    No later row then reads the day before. The state is the history and that mean.
    """

    def _is_filter(self, gaps: bool) -> bool:
        return False

    def _restarted(
        self, prepared: Prepared, level: Array, exog: Array | None, predictor: Array
    ) -> Array:
        # As an added effect, the level gets the row's season if that is a factor.
        opening = super().added_effect(prepared, exog, predictor, self.link.predictor(level))
        return jnp.where(_opens(exog), opening, predictor)

    def added_effect(
        self, prepared: Prepared, exog: Array | None, predictor: Array, amount: Array
    ) -> Array:
        return jnp.where(_opens(exog), 0, super().added_effect(prepared, exog, predictor, amount))

    def resting_state(self, prepared: Prepared, level: Array, size: Array | float = 1.0) -> State:
        return super().resting_state(prepared, level, size), level

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        history, level = state
        return self._restarted(prepared, level, row.exog, super().predictor(prepared, history, row))

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        return super().update(prepared, state[0], predictor, y, row), state[1]

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        steps = super().all_steps(prepared, past, predictors, sample)
        return jax.vmap(self._restarted, (None, None, 0, 0))(
            prepared, sample.init, sample.exog, steps
        )


class AdjustedRestartingRecursion(RestartingRecursion, AdjustedRecursion):
    """With seasons under the identity link."""
