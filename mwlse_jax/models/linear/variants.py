"""Linear recursions that are no filter: with seasons as a factor, and with a daily restart."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.types import Cells, Numeric, Size
from mwlse_jax.engine.derivatives.jacobian import Slots
from mwlse_jax.engine.families import Multinomial
from mwlse_jax.engine.links import MultinomialLogit
from mwlse_jax.engine.recursion import Prepared, State
from mwlse_jax.engine.sample import Row, Sample
from mwlse_jax.models.lagged import History
from mwlse_jax.models.linear.recursion import LinearRecursion
from mwlse_jax.models.terms import combine


class AdjustedRecursion(LinearRecursion):
    """Seasons under the identity link: the recursion runs on the adjusted series.

        λ_t = s_t·(c + Σ A_j λ_{t-j}/s_{t-j} + Σ B_k Y_{t-k}/s_{t-k} + D x_t),    s_t = exp(S z_t)

    For probabilities s_t multiplies the odds, and the past outcomes enter as they are. The design
    holds the covariates, the seasons z_t, and z again at each lag of A or B.
    """

    regressed = "D"

    def is_linear(self) -> bool:
        return not self.family.of_probabilities

    def row_slots(self, gaps: bool) -> Slots | None:
        # Another series' lag is adjusted by that series' season.
        own_past = all(block.term.diagonal for block in self.among("AB"))
        return super().row_slots(gaps) if own_past or not self.is_linear() else None

    def _is_filter(self, gaps: bool) -> bool:
        return False

    def _log_factor(self, prepared: Prepared, exog: Numeric, lag: int) -> Array:
        place = sorted({lag for block in self.blocks for lag in block.reach}).index(lag)
        first = self.covariates + len(self.seasonal) * place
        return (prepared[-1] * exog[:, first : first + len(self.seasonal)]).sum(1)

    def _scaled(self, values: Array, log_factor: Array) -> Array:
        if self.is_linear():
            return values * jnp.exp(log_factor)
        odds = MultinomialLogit(Multinomial(self.family.groups))
        return odds.mean(odds.predictor(values) + log_factor)

    def advance(self, prepared: Prepared, history: History, row: Row) -> Array:
        total, exog = prepared[0][:, 0], row.exog
        for block, filled in zip(self.blocks[1:-1], prepared[1:-1], strict=True):
            if block.symbol == "D":
                regressors = exog[None, :, self.columns(block)]
            else:
                rows = history.means if block.symbol == "A" else history.observations
                pasts = [rows[lag - 1] for lag in block.reach]
                if self.is_linear() or block.symbol == "A":
                    factors = (self._log_factor(prepared, exog, lag) for lag in block.reach)
                    pasts = [
                        self._scaled(one, -log) for one, log in zip(pasts, factors, strict=True)
                    ]
                past = self._if_signed(block, sum(pasts[1:], pasts[0]) / len(pasts), exog)
                regressors = block.term.regressors(past[None])
            total = total + combine(regressors, filled)[0]
        return self._scaled(row.shifted(total), self._log_factor(prepared, exog, 0))

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        assert exog is not None
        unseasonal = np.array(exog)
        unseasonal[:, self.columns(self.blocks[-1])] = 0
        level = super().resting_mean(theta, unseasonal)
        log_factor = self._log_factor(self.params.prepare(jnp.asarray(theta)), exog, 0)
        return np.asarray(self._scaled(jnp.asarray(level), log_factor))


class RestartingRecursion(LinearRecursion):
    """The design's last column is 1 in a day's first L rows, whose mean is the starting one.

    No later row then reads the day before. The state is the history and that mean.
    """

    sign_column = -2

    def _is_filter(self, gaps: bool) -> bool:
        return False

    def _opening(self, prepared: Prepared, level: Array, exog: Array) -> Array:
        return self.link.predictor(level)

    def _restarted(self, prepared: Prepared, level: Array, exog: Any, predictor: Array) -> Array:
        opens = exog[:, -1] > 0.5  # it may be an average over the rows
        return jnp.where(opens, self._opening(prepared, level, exog), predictor)

    def resting_state(self, prepared: Prepared, level: Array, size: Size = 1.0) -> State:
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
    def _opening(self, prepared: Prepared, level: Array, exog: Array) -> Array:
        return self._scaled(level, self._log_factor(prepared, exog, 0))
