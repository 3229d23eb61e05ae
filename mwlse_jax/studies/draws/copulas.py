"""Copulas.

Each binds to a dimension as a pytree, so that its parameters change without recompiling.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, erfc
from numpy.typing import ArrayLike
from scipy import special

from mwlse_jax.core.arrays import as_floats, require_correlation
from mwlse_jax.core.errors import InputError, require_choice
from mwlse_jax.core.xla.settings import on_a_cpu
from mwlse_jax.core.xla.small_matrices import WRITTEN_OUT
from mwlse_jax.storage import stored
from mwlse_jax.studies.draws import stream
from mwlse_jax.studies.draws.stream import Key

Degrees = TypeVar("Degrees", float, Array)

_TERMS = 32  # of the polynomial; `tail_polynomial` checks that they are enough
_ACCURACY = 1e-12  # relative
_SMALLEST_POWER = 1e-250  # below it a quotient would underflow


def _stretch(df: Degrees) -> Degrees:
    """Spreads the sines at which the tail bends over the polynomial's range."""
    return (1 + df) ** 0.5 / 4


def _smooth_part(df: float, x: np.ndarray) -> np.ndarray:
    """The tail over cos^df, where sin = |t|/√(df + t²) is a rational function of x in [−1, 1]."""
    stretch, a = _stretch(df), df / 2
    sine = (1 + x) / (2 + stretch * (1 - x))
    square = (1 - sine) * (1 + sine)
    with np.errstate(all="ignore"):
        far = sine * special.hyp2f1(a + 0.5, 1, a + 1, square) / (df * special.beta(a, 0.5))
        near = special.stdtr(df, -sine * np.sqrt(df / square)) / np.exp(a * np.log1p(-(sine**2)))
    return np.where(square**a > _SMALLEST_POWER, near, far)


def tail_polynomial(df: float) -> np.ndarray | None:
    """Its Chebyshev coefficients; None if they are not accurate enough."""
    fitted = np.polynomial.Chebyshev.interpolate(lambda x: _smooth_part(df, x), _TERMS - 1)
    between = np.cos(np.pi * np.arange(1, _TERMS) / _TERMS)
    if np.allclose(fitted(between), _smooth_part(df, between), _ACCURACY, 0):
        return fitted.coef
    return None


def student_tail(normals: Array, chi_square: Array, df: Array, polynomial: Array | None) -> Array:
    """P(T < −|t|) for t = normals / √(chi_square / df)."""
    total = chi_square + normals**2
    if polynomial is None:
        return 0.5 * betainc(df / 2, 0.5, chi_square / total)
    sine, stretch = jnp.abs(normals) / jnp.sqrt(total), _stretch(df)
    x = ((2 + stretch) * sine - 1) / (1 + stretch * sine)
    last = before = jnp.zeros_like(x)
    for order in range(_TERMS - 1, 0, -1):  # Clenshaw's recurrence
        last, before = polynomial[order] + 2 * x * last - before, last
    return (polynomial[0] + x * last - before) * jnp.exp(df / 2 * jnp.log(chi_square / total))


def _cells(places: Array, d: int) -> Array:
    return places[..., None] * d + jnp.arange(d, dtype=places.dtype)


def _along_one_axis(function: Callable[..., Array], *arrays: Array) -> Array:
    """An elementwise function, as a loop over two halves on a CPU.

    Left to itself XLA loops over the few series innermost, fills no vector register, and repeats
    work for each.
    """
    if not on_a_cpu() or arrays[0].size % 2:
        return function(*arrays)
    halves = [array.reshape(2, -1) for array in jnp.broadcast_arrays(*arrays)]
    return lax.map(lambda half: function(*half), halves).reshape(arrays[0].shape)


def _correlated_normals(key: Key, places: Array, factor: Array) -> Array:
    cells = _cells(places, len(factor))
    normals = _along_one_axis(partial(stream.normal, key), cells)
    if len(factor) > WRITTEN_OUT:
        return normals @ factor.T
    return sum(
        (normals[..., j, None] * factor[:, j] for j in range(1, len(factor))),
        normals[..., :1] * factor[:, 0],
    )


class GaussianDraws(NamedTuple):
    factor: Any

    def uniforms(self, key: Key, places: Array, d: int) -> Array:
        """The key's draws at these places, with the series along a last axis."""
        return _along_one_axis(
            lambda z: 0.5 * erfc(z * -(0.5**0.5)), _correlated_normals(key, places, self.factor)
        )

    def log_uniforms(self, key: Key, places: Array, d: int) -> Array:
        return jnp.log(self.uniforms(key, places, d))


class StudentDraws(NamedTuple):
    factor: Any
    df: Any
    derived: Any = None  # the polynomial of the tail

    def _tails(self, key: Key, places: Array) -> tuple[Array, Array]:
        """Whether each draw is negative, and the probability beyond it."""
        first, second = stream.children(key, 2)
        normals = _correlated_normals(first, places, self.factor)
        gamma, power = stream.gamma_parts(second, places, self.df / 2)
        return normals < 0, _along_one_axis(
            partial(student_tail, df=self.df, polynomial=self.derived),
            normals,
            (2 * gamma * jnp.exp(power))[..., None],
        )

    def uniforms(self, key: Key, places: Array, d: int) -> Array:
        negative, tail = self._tails(key, places)
        return jnp.where(negative, tail, 1 - tail)

    def log_uniforms(self, key: Key, places: Array, d: int) -> Array:
        negative, tail = self._tails(key, places)
        return jnp.where(negative, jnp.log(tail), jnp.log1p(-tail))


class ClaytonDraws(NamedTuple):
    theta: Any

    def uniforms(self, key: Key, places: Array, d: int) -> Array:
        return jnp.exp(self.log_uniforms(key, places, d))

    def log_uniforms(self, key: Key, places: Array, d: int) -> Array:
        """Marshall and Olkin's u = (1 + E/V)^(−1/θ), with one gamma frailty V a row."""
        first, second = stream.children(key, 2)
        gamma, power = stream.gamma_parts(first, places, 1 / self.theta)
        exponentials = -jnp.log1p(-stream.uniform(second, _cells(places, d)))
        return (
            -jax.nn.softplus(jnp.log(exponentials / gamma[..., None]) - power[..., None])
            / self.theta
        )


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
            raise InputError(
                f"The copula's correlation must lie strictly between -1 and 1; got {rho!r}."
            )
        distance = np.abs(np.arange(d)[:, None] - np.arange(d))
        matrix = matrix ** (distance if structure == "toeplitz" else np.minimum(distance, 1))
    if matrix.shape != (d, d):
        raise InputError(
            f"The copula's correlation has shape {matrix.shape}, but {d} series need ({d}, {d})."
        )
    require_correlation(f"The copula's correlation for {d} series", matrix)
    return np.linalg.cholesky(matrix)


@stored
@dataclass(frozen=True)
class GaussianCopula(Copula):
    """Joins simulated series as correlated normal variables are joined.

    Args:
        rho: a correlation matrix, or one number.
        structure: for one number, "equicorrelation" gives it to all pairs, and "toeplitz" gives
            series i and j that number to the power of their distance.
    """

    rho: ArrayLike
    _: KW_ONLY
    structure: str = "equicorrelation"

    def bind(self, d: int) -> Draws:
        return GaussianDraws(_factor(self.rho, self.structure, d))


@stored
@dataclass(frozen=True)
class StudentCopula(Copula):
    """The t copula, in which extremes come together more often than in the Gaussian one.

    Args:
        rho: a correlation matrix, or one number.
        df: the degrees of freedom; fewer give more joint extremes.
        structure: for one number, "equicorrelation" gives it to all pairs, and "toeplitz" gives
            series i and j that number to the power of their distance.
    """

    rho: ArrayLike
    df: float
    _: KW_ONLY
    structure: str = "equicorrelation"

    def bind(self, d: int) -> Draws:
        df = positive("df", self.df)
        if df.ndim:
            raise InputError(f"df must be one number; got {self.df!r}.")
        return StudentDraws(_factor(self.rho, self.structure, d), df, tail_polynomial(float(df)))


@stored
@dataclass(frozen=True)
class ClaytonCopula(Copula):
    """A copula with dependence in the lower tail.

    Args:
        theta: its positive strength. Kendall's tau is theta / (theta + 2).
    """

    theta: float

    def bind(self, d: int) -> Draws:
        return ClaytonDraws(positive("theta", self.theta))
