"""A regression plus each series' ARMA filter of its own past residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Cells, Size, Theta
from mwlse_jax.recursions.jacobian import Slots
from mwlse_jax.recursions.lagged import History, pushed
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.recursion import Limits, Prepared, Recursion, Regression, State
from mwlse_jax.recursions.sample import Row, Sample, lagged

# Further starts spread this much over a series' lags. More makes score residuals diverge.
_WIDEST_START = 0.4


class Past(NamedTuple):
    """(largest lag, n) each, newest first."""

    filtered: Array  # Z
    residuals: Array  # e


@dataclass(frozen=True)
class GlarmaRecursion(Recursion):
    """θ is the regression's, and then all series' φ and θ lag by lag."""

    regression: LinearRecursion  # without lags
    ar: tuple[int, ...]
    ma: tuple[int, ...]
    score: bool  # whether the residuals are scaled scores, as opposed to Pearson's

    takes_exposure = reads_past_covariates = True

    def __post_init__(self) -> None:
        vars(self).update(
            {name: getattr(self.regression, name) for name in ("family", "link", "n")}
        )

    @cached_property
    def _slots(self) -> Slots:
        own = np.arange(self.regression.size, self.size).reshape(-1, self.n).T
        return Slots(np.hstack([self.regression.slots.index, own]))

    def _extended(self, values: np.ndarray, filters: np.ndarray | bool) -> np.ndarray:
        return np.concatenate([values, np.resize(filters, self.size - len(values))])

    @property
    def size(self) -> int:
        return self.regression.size + self.n * len(self.ar + self.ma)

    @property
    def lags(self) -> int:
        return 0

    @property
    def memory(self) -> int:
        return max(self.ar + self.ma)

    def prepare(self, theta: Theta) -> Prepared:
        return self.unstack(self._slots.fill(theta))

    def unstack(self, filled: Array) -> Prepared:
        count = len(self.ar + self.ma)
        return [*self.regression.unstack(filled[:, :-count]), filled[:, -count:]]

    def _regressed(self, prepared: Prepared, exog: Array | None) -> Array:
        return self.regression.advance(prepared[:-1], cast(History, None), exog)

    def _filtered(self, prepared: Prepared, past: Past) -> Array:
        terms = [past.filtered[lag - 1] + past.residuals[lag - 1] for lag in self.ar]
        terms += [past.residuals[lag - 1] for lag in self.ma]
        return sum(prepared[-1][:, k] * term for k, term in enumerate(terms))  # type: ignore[return-value]

    def _residuals(self, predictor: Array, y: Array, size: Size) -> Array:
        """The score over its information is (y − μ)/(dμ/dν): (y − μ)/v under a canonical link."""
        mean, slope = jax.jvp(
            lambda at: self.link.mean(at) * size, (predictor,), (jnp.ones_like(predictor),)
        )
        scale = slope if self.score else jnp.sqrt(self.family.given(size).variance(mean))
        return (y - mean) / scale

    def resting_state(self, prepared: Prepared, level: Array, size: Array | float = 1.0) -> State:
        return Past(*[jnp.zeros((self.memory, self.n), prepared[-1].dtype)] * 2)

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        return self._regressed(prepared, row.exog) + self._filtered(prepared, state)

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        newest = Past(self._filtered(prepared, state), self._residuals(predictor, y, row.size))
        return jax.tree.map(pushed, state, newest)

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return tuple(sorted({*self.ar, *self.ma}))

    def row_slots(self, gaps: bool) -> Slots:
        return self._slots

    def separable(self, gaps: bool) -> bool:
        return not self._slots.shared

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        regressed = jax.vmap(lambda row: self._regressed(prepared, row.exog))(sample.rows())
        before = Past({}, {})  # type: ignore[arg-type]
        for lag, earlier in zip(self.carried_lags(False), past, strict=True):
            rows = jax.tree.map(lambda part, lag=lag: lagged(part, lag), sample.by_row())
            exists = jnp.arange(len(regressed))[:, None] >= lag
            residuals = self._residuals(earlier, self.filled(earlier, rows), rows.size)
            before.filtered[lag - 1] = jnp.where(exists, earlier - lagged(regressed, lag), 0)
            before.residuals[lag - 1] = jnp.where(exists, residuals, 0)
        return regressed + self._filtered(prepared, before)

    def limits(self, sample: Sample) -> Limits:
        upper = jnp.full(self.size, jnp.inf, sample.y.dtype)
        return Limits(-upper, upper, jnp.zeros((0, self.size), upper.dtype), upper[:0])

    def starts(self, sample: Sample, count: int) -> Array:
        """The default has no feedback, which cannot diverge."""
        shares = np.random.default_rng(0).random((count, len(self.ar + self.ma))).repeat(self.n, 1)
        shares *= (np.arange(count)[:, None] > 0) * _WIDEST_START / len(self.ar + self.ma)
        level = jnp.tile(self.regression.starts(sample, 1), (count, 1))
        return jnp.concatenate([level, shares], axis=1, dtype=level.dtype)

    def names(self, labels: Labels) -> list[str]:
        kinds = [f"ar{lag}" for lag in self.ar] + [f"ma{lag}" for lag in self.ma]
        own = [f"{kind}[{series}]" for kind in kinds for series in labels.series]
        return self.regression.names(labels) + own

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        return self.regression.resting_mean(theta[: self.regression.size], exog)

    def persistence(self, theta: np.ndarray, exog: np.ndarray | None = None) -> float:
        """The largest root of a series' autoregressive polynomial."""
        if not np.isfinite(theta).all():
            return float("nan")
        companions = np.tile(np.eye(max(self.ar, default=1), k=-1), (self.n, 1, 1))
        for lag, row in zip(
            self.ar, theta[self.regression.size :].reshape(-1, self.n), strict=False
        ):
            companions[:, 0, lag - 1] = row
        return float(np.abs(np.linalg.eigvals(companions)).max())

    def regressions(self) -> tuple[Regression, ...]:
        return self.regression.regressions()

    def owners(self) -> np.ndarray:
        return self._slots.owners

    def intercepts(self) -> np.ndarray:
        return self._extended(self.regression.intercepts(), False)

    def dynamic(self) -> np.ndarray:
        return self._extended(self.regression.dynamic(), True)
