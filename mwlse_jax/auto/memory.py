"""Exponentially weighted moving averages (EWMAs) of the past, for a mean to read in place of lags.

They depend on no parameter. So they are worked out once for a whole fit, and a gap simply leaves
them as they were.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.xla.lanes import pick
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.sample import Row, Sample, masked_mean
from mwlse_jax.models.terms import Term
from mwlse_jax.storage import stored

# The EWMAs' decay a row. They span the last row alone, about three rows, and about twenty.
SPANS = {"last": 0.0, "recent": 0.6, "slow": 0.95}
_KEPT = np.array(list(SPANS.values()))[:, None]


@stored
@dataclass(frozen=True)
class Smoothing:
    """The rules of the averages. A fit keeps the values that it was made with.

    They are tuning, judged by benchmarks/forecasts.py and tests/auto/shocks.py.
    """

    decays: tuple[float, ...] = field(default_factory=lambda: tuple(_KEPT.ravel().tolist()))
    winsorized_at: float = 3.0  # standard deviations of the log change, for a lone cell
    rows_to_judge: int = 8  # before a series has had so many, nothing is winsorised
    least_half_life: int = 100  # rows, of a cell's weight in the fit; short samples need all
    # A simulated row feeds back at most the series' record times 1 + headroom. The headroom decays
    # along the path, so an outbreak can break the record, but a regression cannot run away. Lasting
    # growth is left to a pool's smoothers, which have a trend.
    headroom: float = 1.35
    headroom_decay: float = 0.9
    # The "event" is added to a value before its logarithm is taken. For counts it is 1. For
    # positive data it is this share of their average, and for a probability it keeps the odds
    # between 1/5 and 5.
    share_of_average: float = 0.01
    probability_event: float = 0.25


class Memory(NamedTuple):
    """The state after the rows so far.

    Values are per unit of exposure, and all but the first are (n,).
    """

    averages: Array  # (spans, n)
    last: Array  # the last value before winsorising
    seen: Array  # how many values there have been
    noise: Array  # the EWMA of the squared log changes
    size: Array  # the last exposure
    event: Array
    record: Array
    headroom: Array

    @property
    def ceiling(self) -> Array:
        return self.record * (1 + self.headroom)


@dataclass(frozen=True)
class Ewmas:
    """The winsorised EWMAs of each series: their update, and the regressors made of them."""

    family: Family
    n: int
    network: Term | None  # without one, a series' neighbours are the whole panel
    rules: Smoothing

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(f"{whose} {span}" for whose in ("own", "others")[: self.n] for span in SPANS)

    def at_rest(self, level: Array, size: Array | float = 1.0) -> Memory:
        ones = jnp.ones_like(level)
        if self.family.of_counts:
            event = ones / size
        elif self.family.of_amounts:
            event = self.rules.share_of_average * level
        else:
            event = self.rules.probability_event * ones
        averages, unlimited = ones * jnp.tile(level, (len(SPANS), 1)), jnp.inf * ones
        headroom = self.rules.headroom * ones
        return Memory(averages, level, unlimited, ones, size * ones, event, unlimited, headroom)

    def _winsorized(
        self, rate: Array, low: Array, high: Array, event: Array, noise: Array
    ) -> Array:
        """`rate`, moved to where chance could have taken it from between `low` and `high`."""
        if self.family.of_probabilities:
            return rate
        counting = event / (low + event) if self.family.of_counts else 0
        reach = jnp.exp(self.rules.winsorized_at * jnp.sqrt(noise + counting))
        return jnp.clip(rate, (low + event) / reach - event, (high + event) * reach - event)

    def updated(self, memory: Memory, y: Array, row: Row) -> Memory:
        """The memory after one more row.

        A spike or a drop is winsorised at first, and counts in full if the next row confirms it.
        """
        averages, size = memory.averages, row.size * jnp.ones_like(y)
        event = 1 / size if self.family.of_counts else memory.event
        rate = jnp.minimum(y / size, memory.ceiling)
        low = jnp.minimum(averages.min(0), memory.last)
        high = jnp.maximum(averages.max(0), memory.last)
        bounded = self._winsorized(rate, low, high, event, memory.noise)
        fed = jnp.where(memory.seen < self.rules.rows_to_judge, rate, bounded)
        change = jnp.log((fed + event) / (averages[1] + event))
        # Until a span is full, its average is the plain one of the rows so far.
        gains = jnp.maximum(
            1 - np.array(self.rules.decays, y.dtype)[:, None], 1 / (memory.seen + 1)
        )
        noise = memory.noise + jnp.maximum(gains[-1], 1 / jnp.maximum(memory.seen, 1)) * (
            change**2 - memory.noise
        )
        new = (averages + gains * (fed - averages), rate, memory.seen + 1, noise)
        headroom = memory.headroom
        if row.observed is None:
            headroom *= self.rules.headroom_decay
        else:
            new = pick(row.observed, new, (averages, memory.last, memory.seen, memory.noise))
        return Memory(*new, size, event, memory.record, headroom)

    def before(self, sample: Sample) -> Memory:
        """The memory before the sample's first row."""
        sizes = sample.size * jnp.ones_like(sample.y)
        first = self.at_rest(sample.init, sizes[0])
        record = (sample.y / sizes).max(0) + (
            1 / sizes.min(0) if self.family.of_counts else first.event
        )
        return first._replace(seen=jnp.zeros_like(record), record=record)

    def over(self, sample: Sample) -> Memory:
        """The memory before each row, with a first axis of rows."""

        def step(memory: Memory, row: Row) -> tuple[Memory, Memory]:
            return self.updated(memory, row.given.y, row), memory

        return lax.scan(step, self.before(sample), sample.rows())[1]

    def _of_neighbours(self, values: Array) -> Array:
        """The mean over each series' neighbours, of (k, n) values."""
        if self.network is None:
            return values.mean(1, keepdims=True) + jnp.zeros_like(values)
        return self.network.regressors(values)[..., 0]

    def _others(self, memory: Memory) -> tuple[Array, Array]:
        """The neighbours' averages and event.

        Counts are added up; other data may differ in their units.
        """
        if self.family.of_amounts:
            return jnp.exp(
                self._of_neighbours(jnp.log(memory.averages + memory.event))
            ), 0 * memory.event
        size = self._of_neighbours(memory.size[None])[0]
        size = jnp.where(size > 0, size, 1)
        averages = self._of_neighbours(memory.averages * memory.size) / size
        if self.family.of_probabilities:
            return averages, memory.event
        edges = None if self.network is None else self.network.edges
        count = np.array(self.n) if edges is None else np.bincount(edges[0].array, minlength=self.n)
        return averages, 1 / (size * np.maximum(count, 1).astype(size.dtype))

    def regressors(self, memory: Memory) -> tuple[Array, Array]:
        """The regressors of the additive and of the multiplicative form, (n, sources) each.

        The first are the averages themselves. The second are contrasts on the link's scale: each
        average less the next slower one. A series' own slowest average has none slower and enters
        alone, and the neighbours' slowest is taken relative to it. Its coefficient is therefore the
        power to which a lasting change of all the averages moves the mean.
        """

        def linked(values: Array, event: Array) -> Array:
            return jnp.log(
                (values + event) / (1 - values + event if self.family.of_probabilities else 1)
            )

        def contrasts(averages: Array, event: Array) -> Array:
            # One event is little over the slowest span, so there a series that has ended can come
            # near to 0.
            slowest = linked(averages[-1:], event * (1 - self.rules.decays[-1]))
            return jnp.concatenate([-jnp.diff(linked(averages, event), axis=0), slowest])

        parts = [(memory.averages, memory.event), *([self._others(memory)] if self.n > 1 else [])]
        own, *others = (contrasts(*one) for one in parts)
        others = [jnp.concatenate([one[:-1], one[-1:] - own[-1:]]) for one in others]
        return jnp.concatenate([one[0] for one in parts]).T, jnp.concatenate([own, *others]).T

    def weights(self, sample: Sample, before: Memory) -> Array:
        """(T, n): how much each cell counts in a fit. `before` is the result of `over`.

        The weights halve over half the sample, or the least half-life. Counts also get those of a
        negative binomial around the recent average, and no cell pulls harder than one at the bound
        of what chance explains.
        """
        rows = jnp.cumsum(sample.active.astype(sample.y.dtype))
        recency = (
            0.5
            ** ((rows[-1] - rows) / jnp.maximum(rows[-1] / 2, self.rules.least_half_life))[:, None]
        )
        weights = recency / masked_mean(recency, sample.active[:, None]) + jnp.zeros_like(sample.y)
        rate, recent, event = sample.y / sample.size, before.averages[:, 1], before.event
        known = sample.used & (before.seen > 0)
        noise = masked_mean(jnp.log((rate + event) / (recent + event)) ** 2, known)
        bounded = self._winsorized(rate, recent, recent, event, noise)
        weights *= jnp.where(known & (bounded != rate), (bounded - recent) / (rate - recent), 1)
        if not self.family.of_counts:
            return weights
        # On the log scale, counting alone gives a variance of about 1/(1 + λ). Cells near 0 say
        # little about the rest.
        share = jnp.where(known, (recent / (recent + event)) ** 2, 0)
        excess = jnp.log((bounded + event) / (recent + event)) ** 2 - event / (recent + event)
        inverse_size = jnp.maximum((share * excess).sum(0) / (share.sum(0) + 1), 0)
        return weights / (1 + inverse_size * recent * sample.size)
