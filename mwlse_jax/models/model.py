"""What every model is."""

from abc import ABC, abstractmethod
from typing import Any

from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Numeric
from mwlse_jax.models.seasons import Moments
from mwlse_jax.recursions.recursion import Recursion


class Model(ABC):
    """A model as the user states it, before the data fix its dimensions."""

    categorical = False
    # Whether the exposure is an offset that `design` takes, as opposed to a factor of the whole
    # mean.
    has_offset = False
    # Whether `auto_fit` made it, so that its lags and its estimator are not the user's to change.
    automatic = False

    @property
    def longest_lag(self) -> int:
        return max((0, *getattr(self, "obs_lags", ()), *getattr(self, "mean_lags", ())))

    @property
    def calendar(self) -> list[str]:
        """Its seasons and other options that need the rows' dates."""
        return []

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        """(T, 1 or n, k): the columns that the recursion reads; None for the covariates."""
        return None

    @abstractmethod
    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion: ...


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"The first argument must be a model, such as INGARCH(); got {type(model).__name__}."
        )
