"""Any recursion, with further terms γ·z added to its predictor.

Score tests and interventions rest on it.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.base.arrays import Frozen
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Theta
from mwlse_jax.recursions.jacobian import Slots
from mwlse_jax.recursions.memory import Memory
from mwlse_jax.recursions.recursion import History, Limits, Prepared, Recursion, Regression
from mwlse_jax.recursions.sample import Sample


@dataclass(frozen=True)
class Augmented(Recursion):
    """θ is the base's followed by γ, and the design is the base's followed by the k columns z."""

    base: Recursion
    index: Frozen  # (n, k): which entry of γ multiplies each column in each component
    # How many rows of a period's design the base reads: n, 1 if it must see them as shared, or 0.
    base_rows: int

    def __post_init__(self) -> None:
        vars(self).update(
            family=self.base.family, link=self.base.link, n=self.base.n, fading=self.base.fading
        )

    @cached_property
    def _added(self) -> Slots:
        return Slots(self.index.array)

    def _extended(self, values: np.ndarray, fill: float) -> np.ndarray:
        return np.pad(
            values, [(0, 0)] * (values.ndim - 1) + [(0, self._added.size)], constant_values=fill
        )

    def _own(self, exog: Array | None) -> Array | None:
        assert exog is not None
        return exog[..., : self.base_rows, : -self.index.shape[1]] if self.base_rows else None

    @property
    def size(self) -> int:
        return self.base.size + self._added.size

    @property
    def lags(self) -> int:
        return self.base.lags

    @property
    def nonnegative(self) -> bool:
        return self.base.nonnegative

    @property
    def free_signs(self) -> bool:
        return self.base.free_signs

    @property
    def linear(self) -> bool:
        return self.base.linear

    def added_effect(
        self, prepared: Prepared, exog: Array | None, predictor: Array, amount: Array
    ) -> Array:
        return self.base.added_effect(prepared[:-1], self._own(exog), predictor, amount)

    def design_row(self, memory: Memory | None, exog: Array | None) -> Array | None:
        return self.base.design_row(memory, exog)

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return self.base.carried_lags(gaps)

    def row_slots(self, gaps: bool) -> Slots | None:
        slots = self.base.row_slots(gaps)
        if slots is None:
            return None
        return Slots(np.hstack([slots.index, self._added.index + self.base.size]))

    def prepare(self, theta: Theta) -> Prepared:
        return [
            *self.base.prepare(theta[: self.base.size]),
            self._added.fill(theta[self.base.size :]),
        ]

    def unstack(self, filled: Array) -> Prepared:
        width = self.index.shape[1]
        return [*self.base.unstack(filled[:, :-width]), filled[:, -width:]]

    def advance(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        assert exog is not None
        own, amount = self._own(exog), (exog[:, -self.index.shape[1] :] * prepared[-1]).sum(1)
        predictor = self.base.advance(prepared[:-1], history, own)
        return predictor + self.base.added_effect(prepared[:-1], own, predictor, amount)

    def regressions(self) -> tuple[Regression, ...]:
        return self.base.regressions()

    def owners(self) -> np.ndarray:
        return self._extended(self.base.owners(), -1)

    def intercepts(self) -> np.ndarray:
        return self._extended(self.base.intercepts(), False)

    def feedback_sums(self) -> np.ndarray:
        return self._extended(self.base.feedback_sums(), 0)

    def stated_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.base.stated_bounds()
        return self._extended(lower.astype(float), -np.inf), self._extended(upper, np.inf)

    def limits(self, sample: Sample) -> Limits:
        space = self.base.limits(sample._replace(exog=self._own(sample.exog)))
        more = (0, self._added.size)
        lower = jnp.pad(space.lower, more, constant_values=-jnp.inf)
        upper = jnp.pad(space.upper, more, constant_values=jnp.inf)
        return Limits(lower, upper, jnp.pad(space.rows, ((0, 0), more)), space.ceilings)

    def starts(self, sample: Sample, count: int) -> Array:
        return jnp.pad(
            self.base.starts(sample._replace(exog=self._own(sample.exog)), count),
            ((0, 0), (0, self._added.size)),
        )

    def names(self, labels: Labels) -> list[str]:
        return [*self.base.names(labels), *(f"added {place}" for place in range(self._added.size))]

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        return self.base.resting_mean(theta[: self.base.size], exog if self.base_rows else None)
