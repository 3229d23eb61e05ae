"""The predictive distribution of successes out of trials: a beta-binomial."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from jax import Array
from scipy import special

from mwlse_jax.backend import compilation
from mwlse_jax.base.types import Size
from mwlse_jax.distributions.binomial import MOST_CORRELATION, binomial_cdf, binomial_quantile
from mwlse_jax.distributions.predictive.base import TINY, Discrete
from mwlse_jax.distributions.predictive.compiled import RowDraw, Successes

_BLOCK = 2048  # cells in a call, so that one program serves all shapes
_LEAST_EXCESS = 1e-4  # of the variance; less is taken as none, where the beta function is inexact


def _in_blocks(function: Callable[..., Array], *cells: Size) -> np.ndarray:
    shaped = np.broadcast_arrays(*cells)
    count = shaped[0].size
    blocks = [np.resize(part.astype(float), (-(-count // _BLOCK), _BLOCK)) for part in shaped]
    values = [compilation.run(function, (), *block) for block in zip(*blocks, strict=True)]
    return np.concatenate(values)[:count].reshape(shaped[0].shape)


@dataclass(eq=False)
class BinomialDistribution(Discrete):
    """Each series' ρ in n·p(1 − p)(1 + (n − 1)ρ) is the moment estimate of Williams (1982)."""

    y: np.ndarray
    mean: np.ndarray
    trials: Size
    plain: bool

    def __post_init__(self) -> None:
        excess = (self.y - self.mean) ** 2 / (self.mean * (1 - self.mean / self.trials)) - 1
        others = np.where(np.isnan(excess), 0, self.trials - 1)
        rho = np.nansum(excess * (others > 0), axis=0) / np.maximum(others.sum(0), 1)
        matters = (rho * others.max(0) > _LEAST_EXCESS) & (not self.plain)
        self.rho = np.where(matters, np.minimum(rho, MOST_CORRELATION), 0)

    def _out_of(self, trials: Size) -> Self:
        other = copy(self)
        other.trials = trials
        return other

    def given(self, size: Size) -> Self:
        _ = self._factor  # the copula is tuned once, on the fitted rows
        return self._out_of(size)

    def in_rows(self, rows: np.ndarray) -> Discrete:
        return self._out_of(np.broadcast_to(self.trials, self.y.shape)[rows, None])

    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return _in_blocks(binomial_quantile, u, mean, self.trials, self.rho)

    def compiled(self) -> RowDraw:
        return Successes(self.rho)

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        below, through = (
            _in_blocks(binomial_cdf, k, self.mean, self.trials, self.rho) + 0 * self.y
            for k in (self.y - 1, self.y)
        )
        return below, through

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean / self.trials) * (1 + (self.trials - 1) * self.rho)

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        n, chance = self.trials, np.clip(mean / self.trials, TINY, 1 - TINY)
        a, b = (part * (1 / np.maximum(self.rho, TINY) - 1) for part in (chance, 1 - chance))
        mixed = special.betaln(y + a, n - y + b) - special.betaln(a, b)
        plain = special.xlogy(y, chance) + special.xlog1py(n - y, -chance)
        return np.where(self.rho > 0, mixed, plain) - np.log1p(n) - special.betaln(y + 1, n - y + 1)

    def score(self, y: np.ndarray) -> np.ndarray:
        return y

    def residuals(self) -> np.ndarray:
        return (self.y - self.mean) / np.sqrt(self.variance(self.mean))
