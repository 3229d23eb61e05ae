"""The pool's regressions: a mean from the EWMAs a of its own and its neighbours' past.

    multiplicative   ν = c + b·(contrasts of log a) + D x
    additive         ν = c + log(1 + Σ_k exp(b_k)·a_k) + D x

The design's first column says which form, so that both share their compiled code.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.auto.memory import SPANS, Ewmas, Memory, Smoothing
from mwlse_jax.core.labels import TIME_OF_YEAR, Labels
from mwlse_jax.core.types import Cells, Numeric, Size, Theta
from mwlse_jax.engine.derivatives.jacobian import Jacobian, Linearization, Slots
from mwlse_jax.engine.derivatives.steps import Steps
from mwlse_jax.engine.facets import Featured, Resting, Shrinkable, SkipsGaps, SlotKinds
from mwlse_jax.engine.families import FAMILIES
from mwlse_jax.engine.links import LINKS, LogOfRates
from mwlse_jax.engine.model import Model, Moments, side_by_side
from mwlse_jax.engine.recursion import Limits, Parameters, Prepared, Recursion, Regression, State
from mwlse_jax.engine.sample import Row, Sample
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import (
    Seasons,
    needs_dates,
    season_design,
    season_names,
    shown_seasons,
)
from mwlse_jax.models.terms import square_term
from mwlse_jax.storage import stored

_STEPS_TO_REST = 100  # five times the slowest average's span
_LEAST_SOURCE = 0.01  # of the series' level, for neighbours that never have a case
_HIGHEST_POWER = 0.95  # below 1, so that a trend is damped
# Starting values for the own contrasts. With them, half of the level comes from the past.
_FIRST_SLOPES = (0.3, 0.5, 0.5)


@dataclass(frozen=True)
class EwmaRecursion(Steps, Resting, SkipsGaps, Featured, Shrinkable):
    """Each series has a row of θ: c, b for each source, and D for the covariates and the seasons.

    Its state is a `Memory`. Its features are the averages and then the contrasts, of which the
    form leaves only one set.
    """

    columns: tuple[str, ...]  # of x, as the kinds are named
    ewmas: Ewmas = field()

    lags = 1

    def __post_init__(self) -> None:
        link = LINKS["logit"] if self.ewmas.family.of_probabilities else LogOfRates()
        vars(self).update(family=self.ewmas.family, link=link, n=self.ewmas.n)

    @cached_property
    def _kinds(self) -> tuple[str, ...]:
        return ("c", *self.ewmas.sources, *self.columns)

    @property
    def _sources(self) -> int:
        return len(self.ewmas.sources)

    @cached_property
    def slots(self) -> Slots:
        return Slots(np.arange(self.n * len(self._kinds)).reshape(self.n, -1))

    @cached_property
    def params(self) -> Parameters:
        def names(labels: Labels) -> list[str]:
            parts = [kind.removesuffix("]").partition("[")[::2] for kind in self._kinds]
            series = labels.quoted().series
            return [f"{symbol}[{one}{',' * bool(x)}{x}]" for one in series for symbol, x in parts]

        # The sources are left out of the regression, since their bounds need them as they are.
        slopes = np.delete(self.slots.index, slice(1, self._sources + 1), 1)
        return Parameters(
            names=names,
            starts=self._starts,
            lower=np.full(self.slots.size, -np.inf),
            upper=np.full(self.slots.size, np.inf),
            owners=self.slots.owners,
            intercepts=np.tile(np.arange(len(self._kinds)) == 0, self.n),
            dynamic=np.tile(np.isin(self._kinds, self.ewmas.sources), self.n),
            prepare=lambda theta: [self.slots.fill(theta)],
            limits=self._limits,
            regressions=(Regression(slopes, slice(1, 1 + len(self.columns))),),
        )

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return ()

    def row_slots(self, gaps: bool) -> Slots:
        return self.slots

    def _features(self, memory: Memory, exog: Array) -> Array:
        (averages, contrasts), form = self.ewmas.regressors(memory), exog[:, :1]
        return jnp.concatenate([form * averages, (1 - form) * contrasts], axis=1)

    def with_features(self, sample: Sample) -> Sample:
        assert sample.exog is not None
        before = self.ewmas.over(sample)
        return sample._replace(
            features=jax.vmap(self._features)(before, sample.exog),
            weights=self.ewmas.weights(sample, before),
        )

    def _slopes_design(self, features: Array, exog: Array) -> Array:
        """What the slopes multiply: the contrasts, and x."""
        covariates = jnp.broadcast_to(exog[..., 1:], (*features.shape[:-1], len(self.columns)))
        return jnp.concatenate([features[..., self._sources :], covariates], axis=-1)

    def _terms(
        self, filled: Array, features: Array | None, exog: Array | None
    ) -> tuple[Array, Array]:
        """ν, and each source's share of the additive sum, for any number of rows."""
        assert features is not None and exog is not None
        k = self._sources
        parts = features[..., :k] * jnp.exp(filled[:, 1 : k + 1])
        total = 1 + parts.sum(-1)
        linear = filled[:, 0] + (self._slopes_design(features, exog) * filled[:, 1:]).sum(-1)
        return linear + jnp.log(total), parts / total[..., None]

    def resting_state(self, prepared: Prepared, level: Array, size: Size = 1.0) -> State:
        return self.ewmas.at_rest(level, size)

    def initial_state(self, prepared: Prepared, sample: Sample) -> State:
        return self.ewmas.before(sample)

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        """A simulated mean is capped at the memory's ceiling, unless there are covariates."""
        predictor = row.shifted(
            self._terms(prepared[0], self._features(state, row.exog), row.exog)[0]
        )
        has_covariates = any(kind[0] == "D" for kind in self.columns)
        if row.observed is not None or self.family.of_probabilities or has_covariates:
            return predictor
        return jnp.minimum(predictor, jnp.log(state.ceiling))

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        return self.ewmas.updated(state, y, row)

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        return sample.rows().shifted(self._terms(prepared[0], sample.features, sample.exog)[0])

    def linearize(self, theta: Theta, predictors: Cells, sample: Sample) -> Linearization:
        assert sample.features is not None and sample.exog is not None
        k, later = self._sources, len(self.columns)
        active, ones = sample.active[:, None, None], jnp.ones_like(sample.y)[..., None]
        shares = self._terms(self.slots.fill(theta), sample.features, sample.exog)[1]
        design = jnp.concatenate([ones, self._slopes_design(sample.features, sample.exog)], 2)
        shares, design = jnp.where(active, shares, 0), jnp.where(active, design, 0)

        def curvature(cells: Cells) -> Array:
            weighted = shares * cells[..., None]
            diagonal = weighted.sum(0)[..., None] * jnp.eye(k, dtype=cells.dtype)
            sources = diagonal - jnp.einsum("tia,tib->iab", shares, weighted)
            return jnp.pad(sources, ((0, 0), (1, later), (1, later)))

        jacobian = Jacobian(design + jnp.pad(shares, ((0, 0), (0, 0), (1, later))), self.slots)
        return Linearization(jacobian, curvature)

    def _limits(self, sample: Sample) -> Limits:
        """A high power of a series' own past would make its paths explode. A probability cannot."""
        far = jnp.full(self.size, jnp.inf, sample.y.dtype)
        powers = np.isin(self._kinds, self.ewmas.sources[: len(SPANS)]) & (
            not self.family.of_probabilities
        )
        bounded = (powers & ~self._usual(sample, sample.level)[0][:, None]).ravel()
        return Limits.box(-far, jnp.where(bounded, _HIGHEST_POWER, far), sample)

    def _usual(self, sample: Sample, level: Array) -> tuple[Array, Array, Array]:
        """Whether the form is additive, the sources' log averages, and the regressors'."""
        assert sample.features is not None and sample.exog is not None
        features, exog, k = sample.usual(sample.features), sample.usual(sample.exog), self._sources
        sources = jnp.where(np.arange(k) < len(SPANS), level[:, None], features[:, :k])
        return (
            exog[:, 0] > 0,
            jnp.log(jnp.where(sources > 0, sources, _LEAST_SOURCE * level[:, None])),
            self._slopes_design(features, exog),
        )

    def _starts(self, sample: Sample, count: int) -> Array:
        """The additive form starts with equal shares. There is one start, which is repeated."""
        (additive, sources, usual), k = self._usual(sample, sample.level), self._sources
        first = jnp.asarray(np.pad(_FIRST_SLOPES, (0, k - len(SPANS))), sample.y.dtype)
        slopes = jnp.pad(
            jnp.where(additive[:, None], -sources, first), ((0, 0), (0, len(self.columns)))
        )
        intercepts = (
            self.link.predictor(sample.level)
            - (usual * slopes).sum(1)
            - additive * float(np.log(k + 1))
        )
        return jnp.tile(jnp.concatenate([intercepts[:, None], slopes], axis=1).ravel(), (count, 1))

    def slot_kinds(self, labels: Labels) -> SlotKinds:
        k = self._sources
        columns = np.r_[np.full(k + 1, -1), 1 + np.arange(len(self.columns))]
        return SlotKinds(self.slots, np.tile(self._kinds, (self.n, 1)), columns, anchored=True)

    def comparable(self, filled: Array, sample: Sample, level: Array, shared: Array) -> Array:
        """The coefficients in a form that does not depend on a series' level.

        c becomes the gap between the usual ν and the ν of the level. An additive term becomes the
        log of its share of the level, relative to equal shares.
        """
        (additive, sources, usual), k = self._usual(sample, level), self._sources
        gap = (
            filled[:, 0]
            + (usual * filled[:, 1:]).sum(1)
            - self.link.predictor(level)
            + additive * float(np.log(k + 1))
        )
        slopes = filled[:, 1 : k + 1] + additive[:, None] * (gap[:, None] + sources)
        return jnp.concatenate([gap[:, None], slopes, filled[:, k + 1 :]], axis=1)

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        prepared = self.params.prepare(jnp.asarray(theta))

        def moved(_: int, level: Array) -> Array:
            return self.link.mean(
                self.predictor(prepared, self.ewmas.at_rest(level), Row(jnp.asarray(exog)))
            )

        return np.asarray(
            lax.fori_loop(0, _STEPS_TO_REST, moved, jnp.full(self.n, 0.5, prepared[0].dtype))
        )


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

    obs_lags = (1,)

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
        return side_by_side([form, exog, season_design(self.seasons, False, moments, labels)])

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
