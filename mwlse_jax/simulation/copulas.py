"""Copulas. Each binds to a dimension as a pytree, so that its parameters change without recompiling."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc, erfc
from numpy.typing import ArrayLike

from mwlse_jax.base.arrays import as_floats, require_correlation
from mwlse_jax.base.errors import InputError, require_choice
from mwlse_jax.storage import stored


def _correlated_normals(key: Array, factor: Array, shape: tuple[int, ...]) -> Array:
    normals, d = jax.random.normal(key, shape, factor.dtype), shape[-1]
    if d > 8:
        return normals @ factor.T
    return sum((normals[..., j, None] * factor[:, j] for j in range(1, d)), normals[..., :1] * factor[:, 0])


class GaussianDraws(NamedTuple):
    factor: Any

    def log_uniforms(self, key: Array, shape: tuple[int, ...]) -> Array:
        """log u, with the series along the last axis."""
        return jnp.log(0.5 * erfc(_correlated_normals(key, self.factor, shape) * -(0.5**0.5)))


class StudentDraws(NamedTuple):
    factor: Any
    df: Any

    def log_uniforms(self, key: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        normals = _correlated_normals(first, self.factor, shape)
        chi_square = 2 * jax.random.gamma(second, self.df / 2, (*shape[:-1], 1), normals.dtype)
        tail = 0.5 * betainc(self.df / 2, 0.5, chi_square / (chi_square + normals**2))
        return jnp.where(normals < 0, jnp.log(tail), jnp.log1p(-tail))


class ClaytonDraws(NamedTuple):
    theta: Any

    def log_uniforms(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Marshall and Olkin's construction: u = (1 + E/V)^(−1/θ), with one gamma frailty V for all series."""
        first, second = jax.random.split(key)
        frailty = jax.random.loggamma(first, 1 / self.theta, (*shape[:-1], 1), self.theta.dtype)
        return -jax.nn.softplus(jnp.log(jax.random.exponential(second, shape, frailty.dtype)) - frailty) / self.theta


Draws = GaussianDraws | StudentDraws | ClaytonDraws


class Copula(ABC):
    @abstractmethod
    def bind(self, d: int) -> Draws: ...


def positive(name: str, value: ArrayLike) -> np.ndarray:
    array = as_floats(name, value)
    if (array <= 0).any():
        raise InputError(f"{name} must be positive; got {value!r}.")
    return array


def _factor(rho: ArrayLike, structure: str, d: int) -> np.ndarray:
    require_choice("structure", structure, ("equicorrelation", "toeplitz"))
    matrix = as_floats("The copula's correlation", rho)
    if matrix.ndim == 0:
        if abs(matrix) >= 1:
            raise InputError(f"The copula's correlation must lie strictly between -1 and 1; got {rho!r}.")
        distance = np.abs(np.arange(d)[:, None] - np.arange(d))
        matrix = matrix ** (distance if structure == "toeplitz" else np.minimum(distance, 1))
    if matrix.shape != (d, d):
        raise InputError(f"The copula's correlation has shape {matrix.shape}, but {d} series need ({d}, {d}).")
    require_correlation(f"The copula's correlation for {d} series", matrix)
    return np.linalg.cholesky(matrix)


@stored
@dataclass(frozen=True)
class GaussianCopula(Copula):
    """`rho` is a correlation matrix, or one number: for all pairs, or with structure="toeplitz" as rho^|i−j|."""

    rho: ArrayLike
    _: KW_ONLY
    structure: str = "equicorrelation"

    def bind(self, d: int) -> Draws:
        return GaussianDraws(_factor(self.rho, self.structure, d))


@stored
@dataclass(frozen=True)
class StudentCopula(Copula):
    """The t copula with `df` degrees of freedom; `rho` and `structure` are as in `GaussianCopula`."""

    rho: ArrayLike
    df: float
    _: KW_ONLY
    structure: str = "equicorrelation"

    def bind(self, d: int) -> Draws:
        return StudentDraws(_factor(self.rho, self.structure, d), positive("df", self.df))


@stored
@dataclass(frozen=True)
class ClaytonCopula(Copula):
    """Dependence in the lower tail; Kendall's tau is theta / (theta + 2)."""

    theta: float

    def bind(self, d: int) -> Draws:
        return ClaytonDraws(positive("theta", self.theta))
