"""Seasons under the identity link: a factor, with the recursion on the adjusted series.

λ_t = s_t·(c + Σ A_j λ_{t-j}/s_{t-j} + Σ B_k Y_{t-k}/s_{t-k} + D x_t) with s_t = exp(S z_t), which
is positive whatever S is. For probabilities s_t multiplies the odds, and the past outcomes enter as
they are.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.distributions.families import Multinomial
from mwlse_jax.recursions.lagged import History
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.links import MultinomialLogit
from mwlse_jax.recursions.recursion import Prepared, Regression
from mwlse_jax.recursions.terms import combine


class AdjustedRecursion(LinearRecursion):
    """Its design holds the covariates, the seasons z_t, and z again at each lag of A or B."""

    @property
    def linear(self) -> bool:
        return not self.family.of_probabilities

    def _is_filter(self, gaps: bool) -> bool:
        return False

    def regressions(self) -> tuple[Regression, ...]:
        return self._regression("D")

    def _log_factor(self, prepared: Prepared, exog: Array | None, lag: int) -> Array:
        assert exog is not None
        first = self.covariates + len(self.seasonal) * sorted(
            {block.lag for block in self.blocks}
        ).index(lag)
        return (exog[:, first : first + len(self.seasonal)] * prepared[-1]).sum(1)

    def _scaled(self, values: Array, log_factor: Array) -> Array:
        if self.linear:
            return values * jnp.exp(log_factor)
        odds = MultinomialLogit(Multinomial(self.groups))
        return odds.mean(odds.predictor(values) + log_factor)

    def advance(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        total = prepared[0][:, 0]
        for block, filled in zip(self.blocks[1:-1], prepared[1:-1], strict=True):
            if block.symbol == "D":
                assert exog is not None
                regressors = exog[None, :, self.columns(block)]
            else:
                rows = history.means if block.symbol == "A" else history.observations
                past = rows[block.lag - 1]
                if self.linear or block.symbol == "A":
                    past = self._scaled(past, -self._log_factor(prepared, exog, block.lag))
                regressors = block.term.regressors(past[None])
            total = total + combine(regressors, filled)[0]
        return self._scaled(total, self._log_factor(prepared, exog, 0))

    def added_effect(
        self, prepared: Prepared, exog: Array | None, predictor: Array, amount: Array
    ) -> Array:
        log_factor = self._log_factor(prepared, exog, 0)
        if self.linear:
            return self._scaled(amount, log_factor)
        return self._scaled(self._scaled(predictor, -log_factor) + amount, log_factor) - predictor

    def _by_row(self, gaps: bool) -> bool:
        # Another series' lag is adjusted by that series' season.
        own_past = all(block.term.diagonal for block in self.blocks if block.symbol in "AB")
        return super()._by_row(gaps) and (own_past or not self.linear)

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        assert exog is not None
        level = super().resting_mean(theta, exog * (np.arange(exog.shape[1]) < self.covariates))
        return np.asarray(
            self._scaled(
                jnp.asarray(level),
                self._log_factor(self.prepare(jnp.asarray(theta)), jnp.asarray(exog), 0),
            )
        )
