"""A mean from fading averages a of its own and its neighbours' past, in one of two forms.

    multiplicative   ν = c + b·(contrasts of log a) + D x
    additive         ν = c + log(1 + Σ_k exp(b_k)·a_k) + D x

The design's first column says which, so that both share their compiled code.
"""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Cells, Theta
from mwlse_jax.recursions.jacobian import Jacobian, Linearization, Slots
from mwlse_jax.recursions.links import LINKS, Log
from mwlse_jax.recursions.memory import SPANS, Fading, Memory
from mwlse_jax.recursions.recursion import (
    History,
    Limits,
    Prepared,
    Recursion,
    Regression,
    SlotKinds,
)
from mwlse_jax.recursions.sample import Sample

_STEPS_TO_REST = 100  # five times the slowest average's span
_LEAST_SOURCE = 0.01  # of the series' level, for neighbours that never have a case
_HIGHEST_POWER = 0.95  # below 1, so that a trend is damped
# Starting values for the own contrasts. With them, half of the level comes from the past.
_FIRST_SLOPES = (0.3, 0.5, 0.5)


class _LogOfRates(Log):
    """The log link, but values are fed back as they are: the log is taken after averaging."""

    curved = False

    def transform(self, y: Array, exposure: Array | float) -> Array:
        return y / exposure

    def untransform(self, fed: Array, exposure: Array | float) -> Array:
        return fed * exposure


@dataclass(frozen=True)
class FadingRecursion(Recursion):
    """Each series has a row of θ: c, b for each source, and D for the covariates and the seasons.

    `advance` reads the columns of `design_row`: the averages, the form, the contrasts, and x.
    """

    columns: tuple[str, ...]  # of x, as the kinds are named
    fading: Fading = field()

    lags = 1
    takes_exposure = True

    def __post_init__(self) -> None:
        family = self.fading.family
        vars(self).update(
            family=family,
            link=LINKS["logit"] if family.highest == 1 else _LogOfRates(),
            n=self.fading.n,
        )

    @cached_property
    def _kinds(self) -> tuple[str, ...]:
        return ("c", *self.fading.sources, *self.columns)

    @cached_property
    def slots(self) -> Slots:
        return Slots(np.arange(self.size).reshape(self.n, -1))

    @property
    def _sources(self) -> int:
        return len(self.fading.sources)

    @property
    def size(self) -> int:
        return self.n * len(self._kinds)

    def names(self, labels: Labels) -> list[str]:
        parts = [kind.removesuffix("]").partition("[")[::2] for kind in self._kinds]
        series = labels.quoted().series
        return [
            f"{symbol}[{name}{',' * bool(column)}{column}]"
            for name in series
            for symbol, column in parts
        ]

    def regressions(self) -> tuple[Regression, ...]:
        """Without the sources, whose bounds need them as they are."""
        k, places = self._sources, self.slots.index
        return (
            Regression(
                np.delete(places, slice(1, k + 1), 1), slice(2 * k + 1, k + len(self._kinds))
            ),
        )

    def owners(self) -> np.ndarray:
        return self.slots.owners

    def intercepts(self) -> np.ndarray:
        return np.tile(np.arange(len(self._kinds)) == 0, self.n)

    def dynamic(self) -> np.ndarray:
        return np.tile(np.isin(self._kinds, self.fading.sources), self.n)

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return ()

    def row_slots(self, gaps: bool) -> Slots:
        return self.slots

    def separable(self, gaps: bool) -> bool:
        return True

    def prepare(self, theta: Theta) -> Prepared:
        return [self.slots.fill(theta)]

    def unstack(self, filled: Array) -> Prepared:
        return [filled]

    def design_row(self, memory: Memory | None, exog: Array | None) -> Array:
        assert memory is not None and exog is not None
        (averages, contrasts) = self.fading.regressors(memory)
        exog = jnp.broadcast_to(exog, (self.n, exog.shape[1]))
        form = exog[:, :1]
        return jnp.concatenate([form * averages, form, (1 - form) * contrasts, exog[:, 1:]], axis=1)

    def _terms(self, filled: Array, exog: Array | None) -> tuple[Array, Array]:
        """ν, and each source's share of the additive sum, for any number of rows."""
        assert exog is not None
        k = self._sources
        parts = exog[..., :k] * jnp.exp(filled[:, 1 : k + 1])
        total = 1 + parts.sum(-1)
        return filled[:, 0] + (exog[..., k + 1 :] * filled[:, 1:]).sum(-1) + jnp.log(
            total
        ), parts / total[..., None]

    def advance(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        return self._terms(prepared[0], exog)[0]

    def next_on_path(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        """The mean is capped at the memory's ceiling, unless there are covariates."""
        predictor = super().next_on_path(prepared, history, exog)
        if (
            history.memory is None
            or self.family.highest == 1
            or any(kind[0] == "D" for kind in self.columns)
        ):
            return predictor
        return jnp.minimum(predictor, jnp.log(history.memory.ceiling))

    def predictors(self, theta: Theta, sample: Sample) -> Cells:
        values = self._terms(self.slots.fill(theta), sample.exog)[0]
        return jnp.where(sample.active[:, None], values, self.link.predictor(sample.init))

    def linearize(self, theta: Theta, predictors: Cells, sample: Sample) -> Linearization:
        assert sample.exog is not None
        k, later = self._sources, len(self.columns)
        shares = jnp.where(
            sample.active[:, None, None], self._terms(self.slots.fill(theta), sample.exog)[1], 0
        )
        ones = jnp.ones_like(sample.y)[..., None]
        design = jnp.where(
            sample.active[:, None, None], jnp.concatenate([ones, sample.exog[..., k + 1 :]], 2), 0
        )

        def curvature(cells: Cells) -> Array:
            weighted = shares * cells[..., None]
            diagonal = weighted.sum(0)[..., None] * jnp.eye(k, dtype=cells.dtype)
            sources = diagonal - jnp.einsum("tia,tib->iab", shares, weighted)
            return jnp.pad(sources, ((0, 0), (1, later), (1, later)))

        jacobian = Jacobian(design + jnp.pad(shares, ((0, 0), (0, 0), (1, later))), self.slots)
        return Linearization(jacobian, curvature)

    def limits(self, sample: Sample) -> Limits:
        """A high power of a series' own past would make its paths explode. A probability cannot."""
        far = jnp.full(self.size, jnp.inf, sample.y.dtype)
        powers = np.isin(self._kinds, self.fading.sources[: len(SPANS)]) & (self.family.highest > 1)
        bounded = (powers & ~self._usual(sample, sample.level)[0][:, None]).ravel()
        return Limits(
            -far,
            jnp.where(bounded, _HIGHEST_POWER, far),
            jnp.zeros((0, self.size), far.dtype),
            jnp.zeros(0, far.dtype),
        )

    def _usual(self, sample: Sample, level: Array) -> tuple[Array, Array, Array]:
        """Whether the form is additive, the sources' log averages, and the regressors'."""
        usual, k = sample.usual_covariates(), self._sources
        assert usual is not None
        sources = jnp.where(np.arange(k) < len(SPANS), level[:, None], usual[:, :k])
        return (
            usual[:, k] > 0,
            jnp.log(jnp.where(sources > 0, sources, _LEAST_SOURCE * level[:, None])),
            usual[:, k + 1 :],
        )

    def starts(self, sample: Sample, count: int) -> Array:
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
        columns = np.r_[np.full(k + 1, -1), 2 * k + 1 + np.arange(len(self.columns))]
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
        prepared = self.prepare(jnp.asarray(theta))

        def moved(_: int, level: Array) -> Array:
            return self.link.mean(
                self.next_on_path(prepared, self.history(level), jax.tree.map(jnp.asarray, exog))
            )

        return np.asarray(
            lax.fori_loop(0, _STEPS_TO_REST, moved, jnp.full(self.n, 0.5, prepared[0].dtype))
        )
