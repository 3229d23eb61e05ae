"""The recursion of a user's own step function."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.backend.user_functions import call_traced
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.recursions.families import Family
from mwlse_jax.recursions.links import Link
from mwlse_jax.recursions.recursion import History, Limits, Prepared, Recursion
from mwlse_jax.recursions.sample import Sample

# (θ, past means, past observations, covariates or None) to the next mean
StepFunction = Callable[[Array, Array, Array, Array | None], Array]


@dataclass(frozen=True)
class CustomRecursion(Recursion):
    family: Family
    link: Link
    n: int
    step: StepFunction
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

    def advance(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        means, observations = (
            history[:2] if self.past_rows else (history.means[0], history.observations[0])
        )
        covariates = exog[0] if exog is not None and len(exog) == 1 else exog
        mean = call_traced(
            "step(theta, mean, y, x)", self.step, prepared[0], means, observations, covariates
        )
        if mean.size != self.n:
            raise InputError(
                f"The step function returned shape {mean.shape}; it must return ({self.n},), a "
                "mean a series."
            )
        return mean.reshape(self.n)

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
        return np.full(self.n, {"gaussian": 0.0, "bernoulli": 0.5}.get(self.family.name, 1.0))
