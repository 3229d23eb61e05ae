"""The endemic-epidemic model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mwlse_jax.core.arrays import Frozen, positions
from mwlse_jax.core.errors import InputError, require_choice
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Numeric
from mwlse_jax.engine.families import FAMILIES
from mwlse_jax.engine.links import Link
from mwlse_jax.engine.model import Model, Moments, side_by_side
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.models.endemic_epidemic.recursion import ENDEMIC, NEIGHBOURS, OWN, EndemicRecursion
from mwlse_jax.models.lagged import lag_set
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import (
    SeasonsLike,
    as_seasons,
    needs_dates,
    season_design,
    season_names,
    shown_seasons,
)
from mwlse_jax.storage import stored

WEIGHTS = ("as given", "by sender", "by receiver", "power law")
_SHARING = ("common", "separate")


@stored
@dataclass(frozen=True, kw_only=True)
class Part:
    """What one log rate depends on. Users give these fields as a dict."""

    seasons: Any = ()
    trend: bool = False
    exog: Any = None
    intercept: str = "common"
    effects: str = "common"

    def __post_init__(self) -> None:
        require_choice("intercept", self.intercept, _SHARING)
        require_choice("effects", self.effects, _SHARING)
        vars(self)["seasons"] = as_seasons(self.seasons)
        if self.exog is not None:
            names = [self.exog] if isinstance(self.exog, str) else self.exog
            vars(self)["exog"] = tuple(map(str, names))

    def shown(self, usual: "Part") -> dict[str, object]:
        values = vars(self) | {
            "seasons": shown_seasons(self.seasons),
            "exog": self.exog and list(self.exog),
        }
        return {
            name: value
            for name, value in values.items()
            if getattr(self, name) != getattr(usual, name)
        }


def _part(name: str, given: object, **usual: Any) -> Part | None:
    if isinstance(given, Part) or given is None or given is False:
        return given or None
    known = [field.name for field in fields(Part)]
    if given is not True and (not isinstance(given, Mapping) or set(given) - set(known)):
        raise InputError(
            f"{name} must be True, False, or a dict with any of the keys {', '.join(known)}; got "
            f"{given!r}."
        )
    return Part(**usual | (dict(given) if isinstance(given, Mapping) else {}))


def _endemic_part(given: object, **short: Any) -> Part:
    """`short` has the arguments that stand for three of the dict's keys."""
    part = _part("endemic", True if given is None else given, **short)
    if part is None:
        raise InputError(
            "The endemic part cannot be left out: without it no case could follow a row of zeros."
        )
    for name in Part(**short).shown(Part(intercept="separate")):
        if getattr(part, name) != getattr(Part(**short), name):
            raise InputError(f"{name} is given twice, by itself and in endemic. Keep one.")
    return part


@stored
@dataclass(frozen=True, init=False, repr=False)
class EndemicEpidemic(Model):
    r"""Counts as a sum of endemic cases, cases from within a series, and from its neighbours.

    $$λ_{it} = e_{it} ν_{it} + α_{it} Y_{i,t-1} + φ_{it} \sum_j w_{ij} Y_{j,t-1}$$

    log ν, log α and log φ are each linear in their own seasons and covariates, and e is the
    `exposure` of the fit. This is the mean of hhh4, in the R package surveillance. The family is
    Poisson.

    Args:
        seasons: the endemic part's seasons, as in `INGARCH`.
        trend: whether log ν has a linear trend.
        intercept: the endemic part's: "separate" for each series, or "common".
        endemic: a dict that describes the part, with any of the keys "seasons", "trend", "exog"
            (names of covariates), "intercept" and "effects" (both "common" or "separate"; the
            effects are those of the seasons, the trend and the covariates). Covariates that no part
            names go into this one.
        own: such a dict; True for one constant rate; or False to leave the part out.
        neighbours: likewise. By default it is there if a `network` is.
        network: a `Network`, whose edge (i, j) lets cases in j cause cases in i. Without one, all
            other series are neighbours.
        weights: w is the network's "as given", or divided by their sum "by sender" or "by
            receiver". A "power law" is the length of the shortest path to the power of minus an
            estimated `decay`, normalised by sender.
        obs_lags: p for lags 1 to p, or a list. Each lag after the first has a weight relative to
            the first.
        mean_lags: likewise, for terms A·λ of the series' own past means.

    Example:
        >>> import mwlse_jax as mw
        >>> model = mw.EndemicEpidemic(seasons={12: 1})
        >>> fit = mw.fit(model, mw.datasets.meningococcal(), estimator="qmle")
        >>> list(fit.params.index[-3:])
        ['endemic:sin1_12', 'endemic:cos1_12', 'own']
    """

    endemic: Part
    own: Part | None
    neighbours: Part | None
    network: Network | None
    weights: str
    obs_lags: tuple[int, ...]
    mean_lags: tuple[int, ...]

    has_offset = True

    def __init__(
        self,
        *,
        seasons: SeasonsLike | None = None,
        trend: bool = False,
        intercept: str = "separate",
        endemic: Mapping[str, object] | None = None,
        own: bool | Mapping[str, object] = True,
        neighbours: bool | Mapping[str, object] | None = None,
        network: Network | None = None,
        weights: str = "as given",
        obs_lags: int | Iterable[int] = 1,
        mean_lags: int | Iterable[int] = 0,
    ) -> None:
        require_choice("weights", weights, WEIGHTS)
        if network is not None and not isinstance(network, Network):
            raise InputError(
                f"network must be a Network; got {type(network).__name__}. Wrap it in "
                "mw.Network(...)."
            )
        parts = (
            _endemic_part(endemic, seasons=seasons, trend=trend, intercept=intercept),
            _part("own", own),
            _part("neighbours", network is not None if neighbours is None else neighbours),
        )
        if weights == "power law" and (network is None or parts[2] is None):
            raise InputError("A power law needs a network, and the neighbours' part.")
        if weights != "as given" and parts[2] is None:
            raise InputError(
                f"weights={weights!r} is for the neighbours' part. Pass a network, or "
                "neighbours=True."
            )
        past = lag_set("obs_lags", obs_lags)
        if past not in ((), (1,)) and not any(parts[1:]):
            raise InputError(
                "obs_lags is for the epidemic parts, and there is none. Leave it out, or pass "
                "own=True."
            )
        lags = past if any(parts[1:]) else (), lag_set("mean_lags", mean_lags)
        if (any(parts[1:]) or lags[1]) and not lags[0]:
            raise InputError(
                "The epidemic parts need obs_lags, and mean_lags need an epidemic part. Add them, "
                "or pass own=False."
            )
        vars(self).update(
            zip(self.__dataclass_fields__, (*parts, network, weights, *lags), strict=True)
        )

    def __repr__(self) -> str:
        shown: dict[str, object] = {"endemic": self.endemic.shown(Part(intercept="separate"))}
        shown |= {"own": self.own.shown(Part())} if self.own else {"own": False}
        if self.neighbours or self.network is not None:
            shown["neighbours"] = self.neighbours is not None and (
                self.neighbours.shown(Part()) or True
            )
        shown |= {"weights": self.weights} if self.weights != "as given" and self.neighbours else {}
        shown |= {
            "obs_lags": list(self.obs_lags) if self.obs_lags != (1,) else [],
            "mean_lags": list(self.mean_lags),
        }
        words = [f"{name}={value!r}" for name, value in shown.items() if value or value is False]
        if self.network is not None:
            words.append("network=<network>")
        return f"EndemicEpidemic({', '.join(words)})"

    @property
    def _parts(self) -> dict[str, Part]:
        parts = {ENDEMIC: self.endemic, OWN: self.own, NEIGHBOURS: self.neighbours}
        return {name: part for name, part in parts.items() if part}

    @property
    def calendar(self) -> list[str]:
        return [word for part in self._parts.values() for word in needs_dates(part.seasons)]

    def _covariates(self, labels: Labels) -> dict[str, list[str]]:
        """Each part's. A categorical covariate's name stands for its indicators."""

        def columns(name: str) -> list[str]:
            found = [own for own in labels.exog if own == name] or [
                own for own in labels.exog if own.startswith(f"{name}=")
            ]
            return found or [labels.exog[place] for place in positions("exog", labels.exog, [name])]

        chosen = {
            name: [own for one in part.exog or () for own in columns(one)]
            for name, part in self._parts.items()
        }
        chosen[ENDEMIC] += [
            name for name in labels.exog if not any(name in names for names in chosen.values())
        ]
        return chosen

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        sizes = np.ones((len(moments.rows), 1)) if exposure is None else exposure
        columns: list[Numeric | None] = [sizes.__array_namespace__().log(sizes)[..., None]]
        for name, covariates in self._covariates(labels).items():
            part, places = self._parts[name], positions("exog", labels.exog, covariates)
            columns.append(season_design(part.seasons, part.trend, moments, labels))
            columns.append(None if exog is None else exog[..., np.array(places, int)])
        return side_by_side(columns)

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        if nonnegative is False:
            raise InputError(
                "An endemic-epidemic mean is positive by its form. Leave out nonnegative."
            )
        d, covariates = len(labels.series), self._covariates(labels)
        if self.neighbours and d < 2:
            raise InputError(
                "One series has no neighbours. Leave out the network, or pass neighbours=False."
            )
        slots: list[tuple[str, str]] = []  # each slot's name and sharing
        parts = []
        for name, part in self._parts.items():
            slopes = [*season_names(part.seasons, part.trend, labels.weekdays), *covariates[name]]
            slots += [
                (name, part.intercept),
                *((f"{name}:{slope}", part.effects) for slope in slopes),
            ]
            parts.append((name, len(slopes)))
        sharing = self.own.intercept if self.own else "common"
        slots += [(f"lag{lag}", "common") for lag in self.obs_lags[1:]]
        slots += [(f"A{lag if self.mean_lags != (1,) else ''}", sharing) for lag in self.mean_lags]
        slots += [("decay", "common")] * (self.weights == "power law")
        if len(dict(slots)) < len(slots):
            raise InputError(
                "A covariate has the name of one of the model's own seasons, or is listed twice. "
                "Rename it."
            )
        kinds = tuple((name, shared == "common") for name, shared in slots)
        weights = Frozen.of(self._weights(labels)) if self.neighbours else None
        stated = self.obs_lags, self.mean_lags, kinds, weights, self.weights == "power law"
        return EndemicRecursion(FAMILIES["poisson"], Link(), d, tuple(parts), *stated)

    def _weights(self, labels: Labels) -> np.ndarray:
        """(receivers, senders)."""
        matrix = 1 - np.eye(len(labels.series))
        if self.network is not None:
            rows, columns, weights = self.network.aligned(labels.series, named=labels.named)
            matrix = np.zeros_like(matrix)
            matrix[rows, columns] = weights
        if self.weights == "power law":
            # Only its users should wait for the import.
            from scipy.sparse.csgraph import shortest_path  # noqa: PLC0415

            return np.nan_to_num(shortest_path(matrix, unweighted=True), posinf=0)
        totals = matrix.sum(int(self.weights == "by receiver"), keepdims=True)
        return matrix if self.weights == "as given" else matrix / np.where(totals > 0, totals, 1)
