"""The score test of one linear restriction g'θ = v, with the guards that a parameter's has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference.hypotheses import Linear, unbounded
from mwlse_jax.inference.null_fits import (
    STEEPEST,
    cautious_roots,
    has_a_statistic,
    misses_of,
    nearer_nulls,
    score_statistic,
    under_null,
)


@dataclass(frozen=True)
class Restriction:
    """A null is given by its distance from the estimate of g'θ, in standard errors."""

    fit: FittedModel
    gradient: np.ndarray  # scaled so that g'θ has a standard error of 1

    def null(self, distance: float) -> Linear:
        value = self.gradient @ self.fit.estimate.params + distance
        return Linear(self.gradient[None], np.array([value]), None)

    @cached_property
    def _miss(self) -> np.ndarray:
        return misses_of(self.fit, self.null(0))

    def _at(self, linear: Linear, distance: float) -> float:
        fit, null = self.fit, under_null(self.fit, linear)[2]
        if not has_a_statistic(null):  # the data cannot occur under this null
            return np.inf
        linear = linear._replace(targets=linear.targets + self._miss)
        by_score = np.sqrt(score_statistic(fit, linear, null))
        by_loss = cautious_roots(fit, null, np.flatnonzero(self.gradient * fit.free)).max()
        z = np.fmax(by_score, by_loss) if fit.controls.quasi_first else by_score
        # No test rejects the values close to the estimate, and least of all those from which a
        # step leads further out.
        outward = (linear.matrix @ unbounded(null) - linear.targets)[0] * distance > 0
        most = abs(distance) * (1 if outward else STEEPEST)
        return float(min(by_loss if np.isnan(z) else z, most))

    def evidence(self, distance: float, exactly: Linear | None = None) -> float:
        """|z|. `exactly` is that null as it was written, which rounding has not put past a bound.

        Raises an InputError if the bounds rule the null out.
        """
        z = self._at(exactly or self.null(distance), distance)
        while not np.isnan(distance := float(nearer_nulls(distance, z))):
            z = max(z, self._at(self.null(distance), distance))
        return z
