"""What every model is."""

from abc import ABC, abstractmethod

from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.recursions.recursion import Recursion


class Model(ABC):
    """A model as the user states it, before the data fix its dimensions."""

    categorical = False

    @abstractmethod
    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion: ...


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a model, such as INGARCH(); got {type(model).__name__}.")
