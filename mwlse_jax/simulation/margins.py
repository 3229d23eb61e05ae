"""The marginal distributions that a simulation can use. Parameters are one number, or one a series."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mwlse_jax.base.errors import InputError
from mwlse_jax.recursions.families import Family
from mwlse_jax.simulation.copulas import positive
from mwlse_jax.simulation.samplers import Counts, Indicators, Products, Quantiles, Sampler, Sums
from mwlse_jax.storage import stored


@stored
@dataclass(frozen=True)
class NegativeBinomial:
    """Overdispersed counts, with the variance λ + λ²/size.

    Args:
        size: one positive number, or one a series. Large values give Poisson counts.
    """

    size: ArrayLike


@stored
@dataclass(frozen=True, kw_only=True)
class QuantileCounts:
    """Counts as quantiles of the copula's uniforms, at a cost that does not grow with their mean.

    The margins are Poisson, as by default, but the dependence is another: these counts are about as correlated as the
    copula, and counts of arrivals are less so.

    Args:
        size: makes them negative binomial, with variance λ + λ²/size: one number, or one a series.
    """

    size: ArrayLike | None = None


@stored
@dataclass(frozen=True)
class Gamma:
    """Positive data: the mean times a gamma variable with mean 1 and variance 1/shape.

    Args:
        shape: one positive number, or one a series. 1 is the exponential distribution.
    """

    shape: ArrayLike


@stored
@dataclass(frozen=True)
class Weibull:
    """Positive data: the mean times a Weibull variable that is scaled to mean 1.

    Args:
        shape: one positive number, or one a series. Below 1 the tail is heavier than the exponential's.
    """

    shape: ArrayLike


@stored
@dataclass(frozen=True)
class Normal:
    """The mean plus normal noise, for a `CustomModel` of real-valued data.

    Args:
        sd: the noise's standard deviation: one number, or one a series.
    """

    sd: ArrayLike


Margin = NegativeBinomial | QuantileCounts | Gamma | Weibull | Normal


def sampler_for(margin: Margin | None, family: Family, d: int) -> Sampler:
    def each(name: str, value: ArrayLike) -> np.ndarray:
        array = positive(name, value)
        if array.shape not in ((), (d,)):
            raise InputError(f"{name} must be one number or one for each of the {d} series; got shape {array.shape}.")
        return np.broadcast_to(array, (d,))

    match family.name, margin:
        case "poisson", None:
            return Counts()
        case "poisson", NegativeBinomial(size):
            return Counts(each("size", size))
        case "poisson", QuantileCounts(size=stated):
            return Quantiles(None if stated is None else each("size", stated))
        case "exponential", None:
            return Products()
        case "exponential", Gamma(shape):
            return Products(gamma_shape=each("shape", shape))
        case "exponential", Weibull(shape):
            return Products(weibull_shape=each("shape", shape))
        case "gaussian", None | Normal():
            return Sums(each("sd", margin.sd if isinstance(margin, Normal) else 1))
        case "bernoulli" | "multinomial", None:
            return Indicators()
    raise InputError(
        f"margin={margin!r} does not suit the {family.name} family. Counts take NegativeBinomial or QuantileCounts, "
        "positive data "
        "Gamma or Weibull, and real-valued data Normal."
    )
