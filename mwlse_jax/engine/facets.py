"""What only some recursions offer. Code asks for one with `recursion.facet(Kind)`.

`Steps` and `LongStep`, which give quicker derivatives, are in derivatives/steps.py.
"""

from abc import abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Cells, Size, Theta
from mwlse_jax.engine.derivatives.jacobian import Slots
from mwlse_jax.engine.recursion import Prepared, Recursion, State
from mwlse_jax.engine.sample import Row, Sample


class Resting(Recursion):
    """It has a state of rest, for simulations and impulse responses to start from."""

    @abstractmethod
    def resting_state(self, prepared: Prepared, level: Array, size: Size = 1.0) -> State:
        """After a past in which all means and observations were `level` times the exposure."""

    @abstractmethod
    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        """(n,): where a simulation's burn-in starts."""

    def initial_state(self, prepared: Prepared, sample: Sample) -> State:
        return self.resting_state(prepared, sample.init)


def at_rest(recursion: Recursion) -> Resting:
    if (resting := recursion.facet(Resting)) is None:
        raise InputError(
            "This model has no state of rest for a simulation or an impulse response to start "
            "from. Take the paths of a forecast from a fit, or compare the forecasts after "
            "fit.filter of two versions of a new row."
        )
    return resting


class Persistent(Recursion):
    @abstractmethod
    def persistence(self, theta: np.ndarray, exog: np.ndarray | None) -> float:
        """The spectral radius, for a finite θ."""


def persistence_of(recursion: Recursion, theta: np.ndarray, exog: np.ndarray | None) -> float:
    own = recursion.facet(Persistent)
    return own.persistence(theta, exog) if own and np.isfinite(theta).all() else float("nan")


class Crossed(Recursion):
    @property
    @abstractmethod
    def cross_effects(self) -> np.ndarray:
        """(m,): the parameters that `sparse` may set to 0."""


class SkipsGaps(Recursion):
    """Its `update` passes over the cells that were not observed, so a gap needs no prediction."""

    def coasted(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        """The state after a row of a point forecast, whose y is its mean."""
        return self.update(prepared, state, predictor, y, row)


class Rounded(Recursion):
    """Its means have kinks in θ, which are rounded off so that a solver can pass them."""

    @abstractmethod
    def with_kinks(self) -> Recursion: ...


def unrounded(recursion: Recursion) -> Recursion:
    return own.with_kinks() if (own := recursion.facet(Rounded)) else recursion


class Featured(Recursion):
    @abstractmethod
    def with_features(self, sample: Sample) -> Sample:
        """The sample with whatever a fit needs that does not depend on θ, worked out once."""


class Decomposed(Recursion):
    """Its mean is a sum of named parts."""

    @abstractmethod
    def parts_of(self, theta: Theta, means: Cells, y: Cells, design: Array) -> dict[str, Cells]:
        """An `OrderedDict`, whose order JAX keeps."""

    @abstractmethod
    def growth_factors(self, theta: np.ndarray, design: np.ndarray) -> np.ndarray:
        """(T,): the persistence at each row's rates."""


class SlotKinds(NamedTuple):
    """What each series' parameters are for, in words that are the same for all series."""

    slots: Slots
    names: np.ndarray  # (n, w)
    columns: np.ndarray  # (w,): the column of the design that a slot multiplies; -1 if none
    anchored: bool = False  # whether the kinds' common values have a normal prior around 0


class Shrinkable(Recursion):
    """Its series have coefficients of the same kinds, which shrinkage can pull together."""

    @abstractmethod
    def slot_kinds(self, labels: Labels) -> SlotKinds: ...

    @abstractmethod
    def comparable(self, filled: Array, sample: Sample, level: Array, shared: Array) -> Array:
        """The (n, w) slot values in a form that does not depend on `level`.

        A slot that all series are to have in common (`shared`) stays as it is, except for the
        first, which sets the level.
        """

    def carryover(self, filled: Array, sample: Sample) -> Array:
        """(n, w): about what share of a slot's effect returns through the past means."""
        return jnp.zeros_like(filled)
