"""The endemic-epidemic recursion: a sum of parts whose rates are log-linear.

λ_it = exp(offset_it + η¹_it) + exp(η²_it)·Σ_k u_k Y_i,t-k + exp(η³_it)·Σ_k u_k Σ_j w_ij Y_j,t-k +
Σ_l A_l λ_i,t-l
"""

from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.arrays import Frozen
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Cells, Theta
from mwlse_jax.engine.derivatives.jacobian import Slots
from mwlse_jax.engine.facets import Decomposed, Persistent, Shrinkable, SlotKinds, persistence_of
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.links import Link
from mwlse_jax.engine.recursion import Limits, Parameters, Prepared, Regression
from mwlse_jax.engine.sample import Row, Sample, lagged
from mwlse_jax.models.lagged import History, LaggedRecursion
from mwlse_jax.models.terms import combine

ENDEMIC, OWN, NEIGHBOURS, FEEDBACK = "endemic", "own", "neighbours", "feedback"
# A part that the data do not need has its log rate at −∞. These bounds stop it where it no longer
# matters:
_LEAST_SHARE = 1e-6  # of the series' average, for the part's typical size
_WIDEST_SWING = 20.0  # of the log rate, over the range of one covariate
_STEEPEST_DECAY = 20.0  # by when only direct neighbours count
# In `comparable`, more of an epidemic part is set off against less of the endemic one, at the ratio
# of their shares. That is a linear approximation, which fails for large ratios, so it is capped.
_STEEPEST_EXCHANGE = 3.0
# Starting values: an inverse-square law, and later lags that matter less than the first.
_FIRST_DECAY, _FIRST_LAG_WEIGHT = 2.0, 0.3


@dataclass(frozen=True)
class EndemicRecursion(LaggedRecursion, Persistent, Shrinkable, Decomposed):
    """Its slots: each part's intercept and slopes, the lags' weights u, A, and the decay.

    The design holds the log offset, then each part's own columns.
    """

    family: Family
    link: Link
    n: int
    parts: tuple[tuple[str, int], ...]  # each part's name and number of slopes
    obs_lags: tuple[int, ...]
    mean_lags: tuple[int, ...]
    kinds: tuple[tuple[str, bool], ...]  # each slot's name, and whether the series share it
    # (n, n): w, or under a power law the path lengths, with 0 where there is no path.
    weights: Frozen | None
    power_law: bool

    @cached_property
    def slots(self) -> Slots:
        counts = np.array([1 if shared else self.n for _, shared in self.kinds])
        return Slots(counts.cumsum() - counts + np.arange(self.n)[:, None] % counts)

    @cached_property
    def _cuts(self) -> list[int]:
        """Where the slots of each part, of u and of A end."""
        widths = [1 + slopes for _, slopes in self.parts] + [
            max(len(self.obs_lags) - 1, 0),
            len(self.mean_lags),
        ]
        return np.cumsum(widths).tolist()

    @cached_property
    def _places(self) -> list[np.ndarray]:
        return np.split(self.slots.index, self._cuts, axis=1)

    @property
    def lags(self) -> int:
        return max((*self.obs_lags, *self.mean_lags, 0))

    @cached_property
    def _regressions(self) -> list[Regression]:
        ends = np.cumsum([1] + [slopes for _, slopes in self.parts]).tolist()
        return [
            Regression(self._places[p], slice(ends[p], ends[p + 1])) for p in range(len(self.parts))
        ]

    @cached_property
    def params(self) -> Parameters:
        def among(*places: np.ndarray) -> np.ndarray:
            return np.isin(np.arange(self.slots.size), np.concatenate(places, axis=None))

        def names(labels: Labels) -> list[str]:
            cells = [
                [one] if same else [f"{one}[{s}]" for s in labels.series]
                for one, same in self.kinds
            ]
            return list(chain(*cells))

        endemic, *epidemic, later, feedback, decay = self._places
        return Parameters(
            names=names,
            starts=self._starts,
            lower=np.where(among(later, feedback, decay), 0, -np.inf),
            upper=np.where(among(feedback), 1, np.inf),
            owners=self.slots.owners,
            intercepts=among(endemic[:, 0]),
            dynamic=among(*(places[:, 0] for places in epidemic), later, feedback, decay),
            prepare=lambda theta: self.unstack(self.slots.fill(theta)),
            limits=self._limits,
            regressions=tuple(one for one in self._regressions if one.parameters.shape[1] > 1),
        )

    def is_linear(self) -> bool:
        return True

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return tuple(sorted({*self.mean_lags, *(self.obs_lags if gaps else ())}))

    def row_slots(self, gaps: bool) -> Slots | None:
        return None if gaps and self.weights is not None else self.slots

    def unstack(self, filled: Array) -> Prepared:
        """The parts' coefficients, u, A, and w in place of the decay."""
        *others, decay = jnp.split(filled, self._cuts, axis=1)
        if self.weights is None:
            return [*others, decay]
        given = self.weights.array
        if not self.power_law:
            return [*others, jnp.asarray(given, filled.dtype)]
        # Each receiver's row uses its own slot of the decay, also in the senders' totals.
        lengths = np.unique(given[given > 0])
        at_length = (given[..., None] == lengths).sum(0).astype(filled.dtype)  # (senders, lengths)
        totals = jnp.exp(-decay * np.log(lengths).astype(filled.dtype)) @ at_length.T
        powers = jnp.exp(-decay * np.log(np.maximum(given, 1)).astype(filled.dtype))
        return [*others, jnp.where(given > 0, powers / jnp.where(given > 0, totals, 1), 0)]

    def _rates(self, prepared: Prepared, row: Row) -> dict[str, Array]:
        """(n,) for each part."""
        rates, exog = OrderedDict[str, Array](), row.exog
        for (name, _), (_, columns), values in zip(
            self.parts, self._regressions, prepared, strict=False
        ):
            log_rate = values[:, 0] + (
                combine(exog[None, :, columns], values[:, 1:])[0] if values.shape[1] > 1 else 0
            )
            rates[name] = jnp.exp(
                row.shifted(log_rate + exog[:, 0]) if name == ENDEMIC else log_rate
            )
        return rates

    def _split(self, prepared: Prepared, history: History, row: Row) -> dict[str, Array]:
        """The parts of the next mean."""
        parts, (later, feedback, weights) = self._rates(prepared, row), prepared[-3:]
        past = [history.observations[lag - 1] for lag in self.obs_lags]
        for name in [name for name in (OWN, NEIGHBOURS) if name in parts]:
            cases = past if name == OWN else [weights @ one for one in past]
            parts[name] *= sum((later[:, k] * one for k, one in enumerate(cases[1:])), cases[0])
        if self.mean_lags:
            terms = [
                feedback[:, k] * history.means[lag - 1] for k, lag in enumerate(self.mean_lags)
            ]
            parts[FEEDBACK] = sum(terms[1:], terms[0])
        return parts

    def advance(self, prepared: Prepared, history: History, row: Row) -> Array:
        first, *others = self._split(prepared, history, row).values()
        return sum(others, first)

    def parts_of(self, theta: Theta, means: Cells, y: Cells, design: Array) -> dict[str, Cells]:
        lags = range(1, max(self.lags, 1) + 1)
        past = History(*(jnp.stack([lagged(one, lag) for lag in lags], 1) for one in (means, y)))
        return jax.vmap(partial(self._split, self.params.prepare(theta)))(past, Row(design))

    def growth_factors(self, theta: np.ndarray, design: np.ndarray) -> np.ndarray:
        # The endemic part has no share in them, so most rows are alike.
        epidemic = design[..., 1 + self.parts[0][1] :].reshape(len(design), -1).round(10)
        rows = np.c_[np.zeros(len(design)), epidemic]
        _, first, alike = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return np.array([persistence_of(self, theta, design[t, None]) for t in first])[
            alike.ravel()
        ]

    def slot_kinds(self, labels: Labels) -> SlotKinds:
        columns = np.full(self.slots.index.shape[1], -1)
        for start, (_, part) in zip([0, *self._cuts], self._regressions, strict=False):
            columns[start + 1 : start + 1 + part.stop - part.start] = np.arange(
                part.start, part.stop
            )
        names = [name for name, _ in self.kinds]
        return SlotKinds(self.slots, np.tile(names, (self.n, 1)), columns)

    def comparable(self, filled: Array, sample: Sample, level: Array, shared: Array) -> Array:
        """A part's intercept becomes the log of its share of the level, at usual covariates.

        The shares add up to about 1, so a series that has more of one part has less of the endemic
        one. That much is no deviation, or it would be penalised twice.
        """
        assert sample.exog is not None
        usual, blocks = sample.usual(sample.exog), jnp.split(filled, self._cuts, axis=1)
        starts, shares = [0, *self._cuts], []
        for p, full in enumerate(self._full_rates(sample._replace(level=level))):
            log_rate = blocks[p][:, 0] + (
                blocks[p][:, 1:] * usual[:, self._regressions[p].columns]
            ).sum(1)
            shares.append(jnp.where(shared[:, starts[p]] & (p > 0), log_rate, log_rate - full))
        typical = [lax.stop_gradient(share.mean()) for share in shares]
        rivals = [
            (shares[p], jnp.exp(typical[p]))
            for p in range(1, len(shares))
            if self.slots.own[0, starts[p]]
        ]
        rivals += [
            (values, jnp.ones((), filled.dtype))
            for values in blocks[-2].T
            if self.slots.own[0, starts[-3]]
        ]
        for values, worth in rivals:
            exchange = jnp.minimum(worth / jnp.exp(typical[0]), _STEEPEST_EXCHANGE)
            shares[0] += exchange * (values - lax.stop_gradient(values.mean()))
        return filled.at[:, starts[: len(shares)]].set(jnp.stack(shares, axis=1))

    def _full_rates(self, sample: Sample) -> list[Array]:
        """(n,) for each part: the log rate at which it alone would give the series' average."""
        assert sample.exog is not None
        prepared = self.unstack(jnp.full(self.slots.index.shape, _FIRST_DECAY, sample.y.dtype))
        inflow = sample.level if self.weights is None else prepared[-1] @ sample.level
        bases = {
            ENDEMIC: sample.average(jnp.broadcast_to(jnp.exp(sample.exog[..., 0]), sample.y.shape)),
            OWN: sample.level,
            NEIGHBOURS: jnp.where(inflow > 0, inflow, sample.level),
        }
        shared = [places[0, 0] == places[-1, 0] for places in self._places[: len(self.parts)]]
        ratios = [
            sample.level.sum() / bases[name].sum() if pooled else sample.level / bases[name]
            for (name, _), pooled in zip(self.parts, shared, strict=True)
        ]
        return [jnp.broadcast_to(jnp.log(ratio), (self.n,)) for ratio in ratios]

    def _limits(self, sample: Sample) -> Limits:
        assert sample.exog is not None
        lower, upper = (jnp.asarray(bound, sample.y.dtype) for bound in self.params.bounds)
        spans = sum(
            jnp.where(sample.active[:, None, None], sign * sample.exog, -jnp.inf).max((0, 1))
            for sign in (1, -1)
        )
        for (places, columns), full in zip(
            self._regressions, self._full_rates(sample), strict=True
        ):
            lower = lower.at[places[:, 0]].set(full + float(np.log(_LEAST_SHARE)))
            most = jnp.broadcast_to(
                _WIDEST_SWING / jnp.asarray(spans)[columns], places[:, 1:].shape
            )
            lower, upper = lower.at[places[:, 1:]].set(-most), upper.at[places[:, 1:]].set(most)
        upper = upper.at[self._places[-1]].set(_STEEPEST_DECAY)
        return Limits.box(lower, upper, sample)

    def _starts(self, sample: Sample, count: int) -> Array:
        """Each start gives the parts other shares of the mean."""
        usual = {ENDEMIC: 0.35, OWN: 0.45, NEIGHBOURS: 0.1, FEEDBACK: 0.2}
        names = [name for name, _ in self.parts] + [FEEDBACK] * bool(self.mean_lags)
        first = np.array([usual[name] for name in names])
        others = np.random.default_rng(0).dirichlet(np.ones(len(names)), count - 1)
        shares = np.vstack([first / first.sum(), others])
        starts = jnp.zeros((count, self.size), sample.y.dtype)
        (later, feedback, decay) = self._places[-3:]
        for p, full in enumerate(self._full_rates(sample)):
            share = shares[:, p, None] / (1 + _FIRST_LAG_WEIGHT * later.shape[1] * (p > 0))
            starts = starts.at[:, self._places[p][:, 0]].set(
                full + np.log(share).astype(starts.dtype)
            )
        starts = starts.at[:, feedback].set(
            (shares[:, -1, None, None] / max(len(self.mean_lags), 1)).astype(starts.dtype)
        )
        return starts.at[:, later].set(_FIRST_LAG_WEIGHT).at[:, decay].set(_FIRST_DECAY)

    def _by_lag(self, theta: np.ndarray, exog: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In one row of the design: the endemic mean, and the (L, n, n) effects of the past."""
        filled = theta[self.slots.index]
        *coefficients, later, feedback, decay = np.split(filled, self._cuts, axis=1)
        rates = {
            name: np.exp(own[:, 0] + (own[:, 1:] * exog[:, part.columns]).sum(1))
            for (name, _), own, part in zip(
                self.parts, coefficients, self._regressions, strict=True
            )
        }
        spread = np.diag(rates.get(OWN, np.zeros(self.n)))
        if self.weights is not None:
            weights = self.weights.array
            if self.power_law:
                powers = np.where(weights > 0, np.maximum(weights, 1) ** -decay, 0)
                weights = powers / np.maximum(powers.sum(0), np.finfo(float).tiny)
            spread = spread + rates[NEIGHBOURS][:, None] * weights
        effects = np.zeros((max(self.lags, 1), self.n, self.n))
        for k, lag in enumerate(self.obs_lags):
            effects[lag - 1] += spread * (later[:, k - 1, None] if k else 1)
        for k, lag in enumerate(self.mean_lags):
            effects[lag - 1] += np.diag(feedback[:, k])
        return rates[ENDEMIC] * np.exp(exog[:, 0]), effects

    def persistence(self, theta: np.ndarray, exog: np.ndarray | None) -> float:
        """The dominant eigenvalue at the rates' geometric means over the rows of `exog`."""
        if exog is None:
            return float("nan")
        effects = self._by_lag(theta, exog.mean(0))[1]
        companion = np.eye(effects.size // self.n, k=-self.n)
        companion[: self.n] = np.hstack(list(effects))
        return float(np.abs(np.linalg.eigvals(companion)).max())

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        assert exog is not None
        endemic, effects = self._by_lag(theta, exog)
        level = np.linalg.lstsq(np.eye(self.n) - effects.sum(0), endemic)[0]
        return level if (level > 0).all() else endemic
