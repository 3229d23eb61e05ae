"""The candidate means: a few forms, each one large model whose restrictions are the candidates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mwlse_jax.data.dataset import Dataset
from mwlse_jax.models.acd import ACD
from mwlse_jax.models.binary import BinaryAR
from mwlse_jax.models.endemic_epidemic import EndemicEpidemic
from mwlse_jax.models.ingarch import INGARCH
from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.models.model import Model
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import Seasons
from mwlse_jax.recursions.endemic import EndemicRecursion
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.selection.seasons import possible_seasons, seasonal_lag

_MOST_POOLED = 60  # series; beyond, the complete graph that stands in for a network is too large


class Choice(NamedTuple):
    """One candidate of a form."""

    harmonics: tuple[int, ...]  # of each possible season
    shared_seasons: bool = False  # and the trend's and the covariates' effects
    shared_dynamics: bool = False
    mean_lag: bool = True
    second_lag: bool = False
    seasonal_lag: bool = False
    trend: bool = False
    cross: bool = False
    seasonal_spread: bool = False  # whether the own rate of an endemic-epidemic model has the first season


@dataclass(frozen=True)
class Form(ABC):
    seasons: Seasons  # with the most harmonics
    lag: int | None  # the seasonal one
    network: Network | None
    several: bool  # whether there is more than one series
    covariates: bool

    @property
    @abstractmethod
    def switches(self) -> tuple[str, ...]:
        """The fields of `Choice` that can change, besides the harmonics."""

    @property
    @abstractmethod
    def first(self) -> Choice:
        """Where the search starts."""

    @abstractmethod
    def model(self, choice: Choice) -> Model: ...

    @abstractmethod
    def slot_names(self, recursion: Recursion) -> list[str]:
        """What each of a series' slots is for, in words that are the same for all the form's models."""

    @property
    def largest(self) -> Choice:
        switched = {name: not name.startswith("shared") for name in self.switches}
        return self.first._replace(harmonics=tuple(order for _, order in self.seasons), **switched)

    def _seasons(self, choice: Choice) -> Seasons:
        return tuple(
            (period, order) for (period, _), order in zip(self.seasons, choice.harmonics, strict=True) if order
        )

    def _lags(self, choice: Choice) -> list[int]:
        return [1] + [2] * choice.second_lag + ([self.lag] if self.lag and choice.seasonal_lag else [])

    def neighbours_of(self, choice: Choice) -> list[Choice]:
        """The candidates that differ in one respect."""
        others = [choice._replace(**{name: not getattr(choice, name)}) for name in self.switches]  # type: ignore[arg-type]
        for place, (_, most) in enumerate(self.seasons):
            orders = [order for order in range(most + 1) if order != choice.harmonics[place]]
            others += [
                choice._replace(harmonics=(*choice.harmonics[:place], order, *choice.harmonics[place + 1 :]))
                for order in orders
            ]
        return others


@dataclass(frozen=True)
class Linear(Form):
    """With a network the dynamics are shared, and there are cross effects to try."""

    kind: type[LinearModel]
    link: str

    @property
    def switches(self) -> tuple[str, ...]:
        sharing = ("shared_seasons", "cross" if self.network else "shared_dynamics") if self.several else ()
        return ("mean_lag", "second_lag", "trend", *sharing, *(("seasonal_lag",) if self.lag else ()))

    @property
    def first(self) -> Choice:
        networked = self.network is not None
        return Choice(tuple(min(order, 2) for _, order in self.seasons), shared_dynamics=networked, cross=networked)

    def model(self, choice: Choice) -> Model:
        own, effects = "scalar" if choice.shared_dynamics else "diagonal", "common" if choice.shared_seasons else "full"
        B = self.network if choice.cross else own
        return self.kind(
            link=self.link,
            A=own,
            B=B,
            D=effects if self.covariates else "full",
            S=effects if choice.trend or any(choice.harmonics) else "full",
            seasons=self._seasons(choice),
            trend=choice.trend,
            obs_lags=self._lags(choice),
            mean_lags=int(choice.mean_lag),
        )

    def slot_names(self, recursion: Recursion) -> list[str]:
        assert isinstance(recursion, LinearRecursion)
        names = []
        for block in recursion.blocks:
            columns = {"D": range(recursion.covariates), "S": recursion.seasonal}.get(
                block.symbol, ["neighbours", ""] if block.term.edges else [""]
            )
            names += [f"{block.symbol}{block.lag}{column}" for column in columns]
        return names


@dataclass(frozen=True)
class Epidemic(Form):
    @property
    def switches(self) -> tuple[str, ...]:
        sharing = ("shared_seasons", "shared_dynamics", "cross") if self.several else ()
        return ("mean_lag", "second_lag", "trend", *sharing, *(("seasonal_spread",) if self.seasons else ()))

    @property
    def first(self) -> Choice:
        return Choice(tuple(1 for _ in self.seasons), shared_seasons=self.several, shared_dynamics=self.several)

    def model(self, choice: Choice) -> Model:
        effects, sharing = (
            "common" if shared else "separate" for shared in (choice.shared_seasons, choice.shared_dynamics)
        )
        spread = [(period, 1) for period, _ in self.seasons[:1] if choice.seasonal_spread]
        return EndemicEpidemic(
            endemic={"seasons": self._seasons(choice), "trend": choice.trend, "effects": effects},
            own={"seasons": spread, "intercept": sharing, "effects": effects},
            neighbours=choice.cross and {"intercept": sharing},
            network=self.network if choice.cross else None,
            weights="by receiver" if choice.cross else "as given",
            obs_lags=self._lags(choice),
            mean_lags=int(choice.mean_lag),
        )

    def slot_names(self, recursion: Recursion) -> list[str]:
        assert isinstance(recursion, EndemicRecursion)
        return [recursion.parameters[place].partition("[")[0] for place in recursion.slots.index[0]]


def forms_for(family: str, data: Dataset, network: Network | None, seasons: Seasons | None = None) -> list[Form]:
    seasons, d, covariates = (
        possible_seasons(data) if seasons is None else seasons,
        len(data.columns),
        data.exog is not None,
    )
    common = (seasons, seasonal_lag(data, seasons))
    kind, link = {
        "poisson": (INGARCH, "log"),
        "bernoulli": (BinaryAR, "logit"),
        "exponential": (ACD, "logacd" if np.nanmin(data.y) > 0 else "log"),
    }[family]
    forms: list[Form] = [Linear(*common, None, d > 1, covariates, kind, link)]
    if network is not None or 1 < d <= _MOST_POOLED:
        forms.append(Linear(*common, network or Network(1 - np.eye(d)), True, covariates, kind, link))
    if family == "poisson":
        forms.append(Epidemic(*common, network, d > 1, covariates))
    if family == "exponential" and (data.exog is None or data.exog.min() >= 0):
        forms.append(Linear(*common, None, d > 1, covariates, ACD, "identity"))
    return forms
