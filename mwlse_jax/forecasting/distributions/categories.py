"""The predictive distribution of binary and categorical series."""

from dataclasses import dataclass

import numpy as np

from mwlse_jax.forecasting.distributions.base import Discrete
from mwlse_jax.forecasting.distributions.compiled import TINY, Categories, RowDraw


@dataclass(eq=False)
class CategoryDistribution(Discrete):
    """Binary and categorical outcomes, whose margins the mean fixes.

    Earlier categories take the higher u.
    """

    y: np.ndarray
    mean: np.ndarray
    groups: int

    def _split(self, cells: np.ndarray) -> np.ndarray:
        return cells.reshape(*cells.shape[:-1], self.groups, -1)

    def quantile(self, u: np.ndarray, mean: np.ndarray) -> np.ndarray:
        reached = 1 - u[..., None, :] < np.cumsum(self._split(np.maximum(mean, 0)), axis=-2)
        return np.diff(reached.astype(float), axis=-2, prepend=0).reshape(mean.shape)

    def compiled(self) -> RowDraw:
        return Categories()

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        y, mean = self._split(self.y), self._split(self.mean)
        reached = np.cumsum(y, axis=1)
        above = (mean * (1 - reached)).sum(1)
        chance = (mean * y).sum(1) + (1 - reached[:, -1]) * (1 - above)
        return 1 - above - chance, 1 - above

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        y, mean = self._split(y), self._split(mean)
        return np.log(np.maximum((y * mean).sum(-2) + (1 - y.sum(-2)) * (1 - mean.sum(-2)), TINY))

    def score(self, y: np.ndarray) -> np.ndarray:
        return np.arange(self.groups, 0, -1) @ self._split(y)

    def residuals(self) -> np.ndarray:
        variance = (
            np.arange(self.groups, 0, -1) ** 2 @ self._split(self.mean) - self.score(self.mean) ** 2
        )
        return self.score(self.y - self.mean) / np.sqrt(np.maximum(variance, TINY))
