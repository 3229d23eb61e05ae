"""The recursion of a user's own step function."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.backend.user_functions import Snapshot, call_traced
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.distributions.families import Family
from mwlse_jax.recursions.lagged import History, LaggedRecursion
from mwlse_jax.recursions.links import Link
from mwlse_jax.recursions.recursion import Limits, Prepared, State
from mwlse_jax.recursions.sample import Row, Sample

STEP_USAGE, STATE_USAGE = "step(theta, mean, y, x{})", "state(theta, mean)"


def as_means(returned: Array, n: int) -> Array:
    if returned.size != n:
        raise InputError(
            f"The step function returned shape {returned.shape}; it must return ({n},), a mean a "
            "series."
        )
    return returned.reshape(n)


@dataclass(frozen=True)
class CustomRecursion(LaggedRecursion):
    family: Family
    link: Link
    n: int
    step: Snapshot
    parameters: tuple[str, ...]
    start: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    past_rows: int | None  # None: the step sees the last row as a vector

    @property
    def size(self) -> int:
        return len(self.parameters)

    @property
    def lags(self) -> int:
        return self.past_rows or 1

    def functions(self) -> tuple[Snapshot, ...]:
        return (self.step,)

    def _stepped(self, theta: Array, history: History, exog: Array | None, *state: Array) -> Array:
        past = history if self.past_rows else (history.means[0], history.observations[0])
        covariates = exog[0] if exog is not None and len(exog) == 1 else exog
        usage = STEP_USAGE.format(", state" * len(state))
        return call_traced(usage, self.step, theta, *past, covariates, *state)

    def advance(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        return as_means(self._stepped(prepared[0], history, exog), self.n)

    def stated_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.lower), np.array(self.upper)

    def limits(self, sample: Sample) -> Limits:
        lower, upper = (jnp.asarray(bound, sample.y.dtype) for bound in (self.lower, self.upper))
        return Limits(
            lower, upper, jnp.zeros((0, self.size), lower.dtype), jnp.zeros(0, lower.dtype)
        )

    def starts(self, sample: Sample, count: int) -> Array:
        start = np.array(self.start)
        reach = np.where(start == 0, 0.1, 0.8 * np.abs(start))
        low, high = np.maximum(start - reach, self.lower), np.minimum(start + reach, self.upper)
        others = np.random.default_rng(0).uniform(low, high, (count - 1, self.size))
        return jnp.asarray(np.vstack([start, others]), sample.y.dtype)

    def names(self, labels: Labels) -> list[str]:
        return list(self.parameters)

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        return np.full(self.n, self.family.usual_mean)


@dataclass(frozen=True)
class StatefulRecursion(CustomRecursion):
    """Its state is the history and the user's own, which is one vector here.

    The step returns the means followed by that vector.
    """

    first_state: Snapshot

    def functions(self) -> tuple[Snapshot, ...]:
        return self.step, self.first_state

    def carried_lags(self, gaps: bool) -> None:
        return None

    def resting_state(self, prepared: Prepared, level: Array, size: Array | float = 1.0) -> State:
        own = call_traced(STATE_USAGE, self.first_state, prepared[0], level)
        return super().resting_state(prepared, level, size), own

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        return self._stepped(prepared[0], state[0], row.exog, state[1])[: self.n]

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        history, own = state
        stepped = self._stepped(prepared[0], history, row.exog, own)[self.n :]
        # The rows that only condition take no step.
        own = stepped if row.active is None else jnp.where(row.active, stepped, own)
        return super().update(prepared, history, predictor, y, row), own
