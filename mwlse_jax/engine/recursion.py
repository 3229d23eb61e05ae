"""What a model gives the engine: a `Recursion`, with its `Parameters`.

That is enough for every estimator and forecast. `facets.py` has what only some models offer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mwlse_jax.core.arrays import as_floats, by_name
from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Numeric, Theta
from mwlse_jax.core.xla.settings import is_traced
from mwlse_jax.core.xla.user_functions import Snapshot
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.links import Link
from mwlse_jax.engine.sample import Row, Sample
from mwlse_jax.storage import stored


@stored
class Coefs(NamedTuple):
    """The coefficients of a linear model, as matrices.

    A and B have one matrix for each lag in the model, in rising order; B then has one for
    each of `obs_windows`, and last that of `asymmetric`. As input, (d, d) stands for a single lag,
    and None for a term that the model lacks.

    Args:
        c: (d,) intercepts.
        A: (lags, d, d) effects of past means.
        B: (lags, d, d) effects of past observations. Entry (i, j) is that of series j on series i.
        D: (d, k) effects of the covariates, followed by those of the seasons and the trend.
    """

    c: Any
    A: Any = None
    B: Any = None
    D: Any = None


# Matrices, a flat θ, or values by parameter name.
Coefficients = Coefs | ArrayLike | Mapping[str, float]


# θ cut into the arrays that a step reads.
Prepared = list[Array]
# All that a recursion keeps of the past: any pytree, which nobody else looks into.
State: TypeAlias = Any
Facet = TypeVar("Facet")


class Limits(NamedTuple):
    """lower ≤ θ ≤ upper and rows·θ ≤ ceilings."""

    lower: Array
    upper: Array
    rows: Array
    ceilings: Array

    @classmethod
    def box(cls, lower: Numeric, upper: Numeric, sample: Sample) -> "Limits":
        low, high = (jnp.asarray(bound, sample.y.dtype) for bound in (lower, upper))
        return cls(low, high, jnp.zeros((0, len(low)), low.dtype), jnp.zeros(0, low.dtype))


class Regression(NamedTuple):
    """A part of the mean that depends on θ through intercept + slopes·x alone."""

    # (n, 1 + k): each series' intercept and slopes as places in θ; -1 where it has none.
    parameters: np.ndarray
    columns: slice  # of the covariates


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameters:
    """What θ is. The arrays are (m,)."""

    names: Callable[[Labels], list[str]]
    starts: Callable[[Sample, int], Array]  # so many feasible values; the first is the default
    lower: np.ndarray  # with `upper`, the range in which a user may fix a parameter
    upper: np.ndarray
    owners: np.ndarray  # the component whose equation holds each; -1 if shared or unknown
    intercepts: np.ndarray
    dynamic: np.ndarray  # those that carry the past
    prepare: Callable[[Theta], Prepared]  # what a step needs of θ, worked out before the loop
    limits: Callable[[Sample], Limits] | None = None  # the solver's, if they are not that range
    regressions: tuple[Regression, ...] = ()  # whose covariates may be recombined
    feedback: np.ndarray | None = None  # (n, w): each component's A and B in θ; -1 for none
    from_matrices: Callable[[Coefs, str, Labels], Numeric] | None = None
    # Under the identity link, the signs keep the mean positive, or else nothing does.
    nonnegative: bool = False
    free_signs: bool = False

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower, self.upper

    def space(self, sample: Sample) -> Limits:
        return self.limits(sample) if self.limits else Limits.box(self.lower, self.upper, sample)

    def feedback_sums(self, n: int) -> np.ndarray:
        """(n, m): times θ, each component's total feedback from past means and observations."""
        sums = np.zeros((n, len(self.lower) + 1))
        if self.feedback is not None:
            sums[np.arange(n)[:, None], self.feedback] = 1
        return sums[:, :-1]

    def flatten(self, given: Coefficients, name: str, labels: Labels) -> Any:
        """θ from matrices, a flat vector, or values by name. Any of them may be traced."""
        if isinstance(given, Coefs) and self.from_matrices:
            return self.from_matrices(given, name, labels)
        values: Any = given
        if (named := by_name(given)) is not None:
            names = self.names(labels)
            symbols = [[label.partition("[")[0] for label in own] for own in (named, names)]
            moved = any(a != b and a in names for a, b in zip(named, names, strict=False))
            shuffled = symbols[0] != symbols[1] and sorted(symbols[0]) == sorted(symbols[1])
            if set(names) == set(named):
                values = [named[key] for key in names]
            elif isinstance(given, dict) or moved or shuffled:  # else a Series goes by position
                raise InputError(f"{name} must have exactly the keys {names}; got {list(named)}.")
        theta = 1.0 * jnp.asarray(values) if is_traced(values) else as_floats(name, values)
        if theta.shape != self.lower.shape:
            raise InputError(
                f"{name} has shape {theta.shape}, but the model has {len(self.lower)} parameters."
            )
        return theta


class Recursion(ABC):
    """A model fixed to its dimensions: a frozen dataclass whose methods are pure functions.

    ν_t = predictor(s_{t-1}),    λ_t = link.mean(ν_t)·exposure,    s_t = update(s_{t-1}, ν_t, y_t)
    """

    family: Family
    link: Link
    n: int  # components of the mean: the series, or for categorical data their indicators

    @property
    @abstractmethod
    def params(self) -> Parameters: ...

    @abstractmethod
    def initial_state(self, prepared: Prepared, sample: Sample) -> State:
        """Before the sample's first row."""

    @abstractmethod
    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        """(n,): the row's ν. Its `offset` enters as a covariate's effect does."""

    @abstractmethod
    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        """The state after the row."""

    @property
    def lags(self) -> int:
        """How many first rows only condition."""
        return 0

    @property
    def memory(self) -> int:
        """The largest lag at which an observation acts directly."""
        return self.lags

    @property
    def size(self) -> int:
        return len(self.params.lower)

    @property
    def d(self) -> int:
        return self.n // self.family.groups

    def facet(self, kind: Callable[..., Facet]) -> Facet | None:
        """The recursion as one of this kind, if it is one."""
        return cast(Facet, self) if isinstance(self, cast(type, kind)) else None

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "params"}


def functions_of(recursion: Recursion) -> list[Snapshot]:
    """The user's, which it calls."""
    return [value for value in vars(recursion).values() if isinstance(value, Snapshot)]
