"""The tail of Student's t, as a polynomial fitted for its degrees of freedom.

The continued fraction is far slower.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc
from scipy import special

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
