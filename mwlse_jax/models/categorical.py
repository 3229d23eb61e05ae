"""Categorical series."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from mwlse_jax.base.errors import InputError, require_count
from mwlse_jax.base.labels import Labels
from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.recursions.families import Family, Multinomial
from mwlse_jax.recursions.links import LINKS, Link, MultinomialLogit
from mwlse_jax.storage import stored


@stored
@dataclass(frozen=True, kw_only=True, repr=False)
class CategoricalAR(LinearModel):
    """Series of labels. Each category but the last has its own c, A and B; the link is "identity" or "logit".

    `categories` gives the labels and their order, or their number when they are 0, 1, ...; a fit takes
    them from the data by default.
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

    def family_and_link(self, labels: Labels) -> tuple[Family, Link]:
        family = Multinomial(len(labels.categories) - 1)
        return family, MultinomialLogit(family) if self.link == "logit" else LINKS["identity"]
