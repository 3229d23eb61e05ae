"""Any recursion, with further terms γ·z added to its predictor.

Score tests and interventions rest on it.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.base.arrays import Frozen
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Cells, Theta
from mwlse_jax.recursions.jacobian import Slots
from mwlse_jax.recursions.recursion import Limits, Prepared, Recursion, Regression, State
from mwlse_jax.recursions.sample import Row, Sample

Rows = TypeVar("Rows", Row, Sample)


@dataclass(frozen=True)
class Augmented(Recursion):
    """θ is the base's followed by γ, and the design is the base's followed by the k columns z."""

    base: Recursion
    index: Frozen  # (n, k): which entry of γ multiplies each column in each component
    # How many rows of a period's design the base reads: n, 1 if it must see them as shared, or 0.
    base_rows: int

    def __post_init__(self) -> None:
        alike = ("family", "link", "n", "skips_gaps", "divides_by_effects", "kinked", "wanders")
        vars(self).update({name: getattr(self.base, name) for name in alike})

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

    def _narrowed(self, rows: Rows) -> Rows:
        return rows._replace(exog=self._own(rows.exog))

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

    def with_features(self, sample: Sample) -> Sample:
        return self.base.with_features(self._narrowed(sample))._replace(exog=sample.exog)

    def carried_lags(self, gaps: bool) -> tuple[int, ...] | None:
        return None if self.base.reads_past_covariates else self.base.carried_lags(gaps)

    def row_slots(self, gaps: bool) -> Slots | None:
        slots = self.base.row_slots(gaps)
        if slots is None or self.base.reads_past_covariates:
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

    def _amount(self, prepared: Prepared, exog: Array | None) -> Array:
        assert exog is not None
        return (exog[..., -self.index.shape[1] :] * prepared[-1]).sum(-1)

    def _with_terms(self, prepared: Prepared, predictor: Array, exog: Array) -> Array:
        amount = self._amount(prepared, exog)
        return predictor + self.added_effect(prepared, exog, predictor, amount)

    def resting_state(self, prepared: Prepared, level: Array, size: Array | float = 1.0) -> State:
        return self.base.resting_state(prepared[:-1], level, size)

    def initial_state(self, prepared: Prepared, sample: Sample) -> State:
        if self.divides_by_effects:
            factors = jnp.exp(self._amount(prepared, sample.exog))
            sample = sample._replace(exposure=sample.size * factors, init=sample.init / factors[0])
        return self.base.initial_state(prepared[:-1], self._narrowed(sample))

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        own = self.base.predictor(prepared[:-1], state, self._narrowed(row))
        return self._with_terms(prepared, own, row.exog)

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        if self.divides_by_effects:
            row = row._replace(exposure=row.size * jnp.exp(self._amount(prepared, row.exog)))
        return self.base.update(prepared[:-1], state, predictor, y, self._narrowed(row))

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        assert sample.exog is not None
        own = self.base.all_steps(prepared[:-1], past, predictors, self._narrowed(sample))
        return jax.vmap(partial(self._with_terms, prepared))(own, sample.exog)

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
        space = self.base.limits(self._narrowed(sample))
        more = (0, self._added.size)
        lower = jnp.pad(space.lower, more, constant_values=-jnp.inf)
        upper = jnp.pad(space.upper, more, constant_values=jnp.inf)
        return Limits(lower, upper, jnp.pad(space.rows, ((0, 0), more)), space.ceilings)

    def starts(self, sample: Sample, count: int) -> Array:
        return jnp.pad(
            self.base.starts(self._narrowed(sample), count), ((0, 0), (0, self._added.size))
        )

    def names(self, labels: Labels) -> list[str]:
        return [*self.base.names(labels), *(f"added {place}" for place in range(self._added.size))]

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        return self.base.resting_mean(theta[: self.base.size], exog if self.base_rows else None)
