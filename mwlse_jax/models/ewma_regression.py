"""The model of the members of `auto_fit`'s pool."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mwlse_jax.base.labels import TIME_OF_YEAR, Labels
from mwlse_jax.base.types import Numeric
from mwlse_jax.distributions.families import FAMILIES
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
from mwlse_jax.recursions.ewma_regression import EwmaRecursion
from mwlse_jax.recursions.memory import Ewmas, Smoothing
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.storage import stored

# The words of `auto_fit`, and the families that they stand for.
KINDS_OF_DATA = {"counts": "poisson", "positive": "exponential", "binary": "bernoulli"}


@stored
@dataclass(frozen=True, repr=False)
class FadingMean(Model):
    """A mean from EWMAs of the past, times seasons and covariates."""

    data: str
    additive: bool
    seasons: Seasons
    network: Network | None
    smoothing: Smoothing
    dated: bool = False  # whether another member of its pool needs the rows' dates

    obs_lags, automatic = (1,), True

    def __repr__(self) -> str:
        parts = [repr(self.data), "additive" if self.additive else "multiplicative"]
        parts += [f"seasons={shown_seasons(self.seasons)}"] * bool(self.seasons) + [
            "<network>"
        ] * bool(self.network)
        return f"FadingMean({', '.join(parts)})"

    @property
    def calendar(self) -> list[str]:
        return needs_dates(self.seasons) + [TIME_OF_YEAR] * self.dated

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        form = np.full((len(moments.rows), 1, 1), float(self.additive))
        return side_by_side(
            [form, exog, as_shared(season_columns(self.seasons, False, moments, labels.weekdays))]
        )

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        return _bind(self, labels)


@lru_cache(maxsize=64)
def _bind(model: FadingMean, labels: Labels) -> EwmaRecursion:
    n, network, seasons = len(labels.series), model.network, model.seasons
    neighbours = None if network is None else square_term("B", network, labels, np.zeros(n, int))
    columns = [f"D[{name}]" for name in labels.quoted().exog]
    columns += [f"S[{name}]" for name in season_names(seasons, False, labels.weekdays)]
    return EwmaRecursion(
        tuple(columns), Ewmas(FAMILIES[KINDS_OF_DATA[model.data]], n, neighbours, model.smoothing)
    )
