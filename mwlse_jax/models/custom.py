"""A model from the user's own step function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.arrays import as_floats
from mwlse_jax.errors import InputError, listing, require_choice, require_count
from mwlse_jax.models.base import History, Labels, Limits, Model, Recursion
from mwlse_jax.models.families import FAMILIES, Family
from mwlse_jax.models.links import Link
from mwlse_jax.models.sample import Sample
from mwlse_jax.tracing import call_traced

Step = Callable[[Array, Array, Array, Any], Array]
Bound = tuple[float | None, float | None]


@dataclass(frozen=True, init=False, repr=False)
class CustomModel(Model):
    """λ_t = step(θ, λ_{t-1}, Y_{t-1}, x_t), for any `step` written with `jax.numpy`.

    θ is a vector in the order of `names`. The past mean and observation are (d,); with `lags=L` they are
    (L, d), newest first. x_t is (k,) for shared covariates, (d, k) with one value a series, or None.
    `bounds` is a (lower, upper) pair for each parameter, or a mapping from names to pairs; None is unbounded.
    `family` sets the range of the data, the QMLE and the default working variance: "gaussian" (any real
    data), "poisson", "exponential" or "bernoulli".
    """

    step: Step
    names: tuple[str, ...]
    start: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    family: str
    lags: int | None

    def __init__(
        self,
        step: Step,
        *,
        names: Sequence[str],
        start: Sequence[float],
        bounds: Sequence[Bound] | Mapping[str, Bound] | None = None,
        family: str = "gaussian",
        lags: int | None = None,
    ) -> None:
        require_choice("family", family, FAMILIES)
        names, values = tuple(map(str, names)), as_floats("start", start)
        if not names or len(set(names)) < len(names) or values.shape != (len(names),):
            raise InputError(f"Give distinct names and one start for each; got {list(names)} and shape {values.shape}.")
        lower, upper = _bounds(names, {} if bounds is None else bounds)
        outside = [name for name, *row in zip(names, lower, values, upper, strict=True) if row != sorted(row)]
        if outside:
            raise InputError(f"The start of {listing(outside)} lies outside its bounds. Move it inside.")
        lags = None if lags is None else require_count("lags", lags)
        fields = (step, names, tuple(values.tolist()), lower, upper, family, lags)
        for name, value in zip(self.__dataclass_fields__, fields, strict=True):
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"CustomModel({getattr(self.step, '__name__', 'step')}, family={self.family!r})"

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        if nonnegative is not None:
            raise InputError("nonnegative does not apply to a CustomModel. Set its bounds instead.")
        return CustomRecursion(FAMILIES[self.family], Link(), len(labels.series), self)


def _bounds(names: Sequence[str], bounds: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if isinstance(bounds, Mapping):
        if unknown := set(bounds) - set(names):
            raise InputError(f"bounds names {listing(unknown)}, but the parameters are {listing(names)}.")
        bounds = [bounds.get(name, (None, None)) for name in names]
    if np.shape(np.array(bounds, dtype=object)) != (len(names), 2):
        raise InputError(f"bounds must have a (lower, upper) pair for each of the {len(names)} parameters.")
    lower = tuple(-np.inf if low is None else float(low) for low, _ in bounds)
    return lower, tuple(np.inf if high is None else float(high) for _, high in bounds)


@dataclass(frozen=True)
class CustomRecursion(Recursion):
    family: Family
    link: Link
    n: int
    model: CustomModel

    @property
    def size(self) -> int:
        return len(self.model.names)

    @property
    def lags(self) -> int:
        return self.model.lags or 1

    def advance(self, prepared: Array, history: History, exog: Array | None) -> Array:
        means, observations = history if self.model.lags else (history.means[0], history.observations[0])
        covariates = exog[0] if exog is not None and len(exog) == 1 else exog
        mean = call_traced("step(theta, mean, y, x)", self.model.step, prepared, means, observations, covariates)
        if mean.size != self.n:
            raise InputError(
                f"The step function returned shape {mean.shape}; it must return ({self.n},), a mean a series."
            )
        return mean.reshape(self.n)

    def limits(self, sample: Sample) -> Limits:
        lower, upper = (jnp.asarray(bound, sample.y.dtype) for bound in (self.model.lower, self.model.upper))
        return Limits(lower, upper, jnp.zeros((0, self.size), lower.dtype), jnp.zeros(0, lower.dtype))

    def starts(self, sample: Sample, count: int) -> Array:
        start = np.array(self.model.start)
        reach = np.where(start == 0, 0.1, 0.8 * np.abs(start))
        low, high = np.maximum(start - reach, self.model.lower), np.minimum(start + reach, self.model.upper)
        others = np.random.default_rng(0).uniform(low, high, (count - 1, self.size))
        return jnp.asarray(np.vstack([start, others]), sample.y.dtype)

    def names(self, labels: Labels) -> list[str]:
        return list(self.model.names)

    def coefficients(self, theta: np.ndarray) -> dict[str, float]:
        return dict(zip(self.model.names, theta.tolist(), strict=True))

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        return np.full(self.n, {"gaussian": 0.0, "bernoulli": 0.5}.get(self.family.name, 1.0))
