"""Categorical series."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mwlse_jax.base.errors import InputError, require_count
from mwlse_jax.base.labels import Labels
from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.recursions.families import Family, Multinomial
from mwlse_jax.recursions.links import LINKS, Link, MultinomialLogit
from mwlse_jax.storage import stored


@stored
@dataclass(frozen=True, kw_only=True, repr=False)
class CategoricalAR(LinearModel):
    r"""Series of labels. Y holds the indicators of all categories but the last, and each has its own c, A and B.

    $$ν_t = c + \sum_j A_j ν_{t-j} + \sum_k B_k Y_{t-k} + D x_t$$

    The family is multinomial. Fitted values and forecasts hold the probabilities of all categories.

    Args:
        link: under "identity" ν holds the probabilities, and under "logit" their log odds against the last category.
        categories: the labels in order, or their number if they are 0, 1, ... By default they come from the data.
    """

    categories: Any = field(default=None)

    categorical = True
    links = ("identity", "logit")

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.categories
        if given is not None:
            listed = tuple(given if isinstance(given, Iterable) else range(require_count("categories", given, 2)))
            if len(set(listed)) < max(len(listed), 2):
                raise InputError(f"categories must list at least two labels, each once; got {list(listed)}.")
            object.__setattr__(self, "categories", listed)

    def __repr__(self) -> str:
        """Codes from 0 up are the order that the data give too."""
        text = super().__repr__()
        if self.categories is None or self.categories == tuple(range(len(self.categories))):
            return text
        labels = [one.item() if isinstance(one, np.generic) else one for one in self.categories]
        return f"{text[:-1]}, categories={labels})"

    def family_and_link(self, labels: Labels) -> tuple[Family, Link]:
        family = Multinomial(len(labels.categories) - 1)
        return family, MultinomialLogit(family) if self.link == "logit" else LINKS["identity"]
