"""The model of the members of `auto_fit`'s pool."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Numeric
from mwlse_jax.models.linear import square_term
from mwlse_jax.models.model import Model
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import (
    Moments,
    Seasons,
    as_shared,
    needs_dates,
    season_columns,
    season_names,
    shown_seasons,
    side_by_side,
)
from mwlse_jax.recursions.fading import FadingRecursion
from mwlse_jax.recursions.families import FAMILIES
from mwlse_jax.recursions.memory import Fading
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.storage import stored

# The words of `auto_fit`, and the families that they stand for.
KINDS_OF_DATA = {"counts": "poisson", "positive": "exponential", "binary": "bernoulli"}


@stored
@dataclass(frozen=True, repr=False)
class FadingMean(Model):
    """A mean from fading averages of the past, times seasons and covariates."""

    data: str
    additive: bool
    seasons: Seasons
    network: Network | None

    obs_lags = (1,)

    def __repr__(self) -> str:
        parts = [repr(self.data), "additive" if self.additive else "multiplicative"]
        parts += [f"seasons={shown_seasons(self.seasons)}"] * bool(self.seasons) + [
            "<network>"
        ] * bool(self.network)
        return f"FadingMean({', '.join(parts)})"

    @property
    def calendar(self) -> list[str]:
        return needs_dates(self.seasons)

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        form = np.full((len(moments.rows), 1, 1), float(self.additive))
        return side_by_side(
            [form, exog, as_shared(season_columns(self.seasons, False, moments, labels.weekdays))]
        )

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        return _bind(self.data, self.seasons, self.network, labels)


@lru_cache(maxsize=64)
def _bind(data: str, seasons: Seasons, network: Network | None, labels: Labels) -> FadingRecursion:
    n = len(labels.series)
    neighbours = None if network is None else square_term("B", network, labels, np.zeros(n, int))
    columns = [f"D[{name}]" for name in labels.quoted().exog]
    columns += [f"S[{name}]" for name in season_names(seasons, False, labels.weekdays)]
    return FadingRecursion(tuple(columns), Fading(FAMILIES[KINDS_OF_DATA[data]], n, neighbours))
