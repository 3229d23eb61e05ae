"""Fading averages of the past, which a mean can read in place of lags and feedback.

They depend on no parameter. So they are worked out once for a whole fit, and a gap simply leaves
them as they were.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.recursions.families import Family
from mwlse_jax.recursions.sample import Sample, masked_mean
from mwlse_jax.recursions.terms import Term

# The values in this file are tuning, judged by benchmarks/forecasts.py and tests/pool/shocks.py.
# First, the share of each average that is left a row later. They span the last row alone, about
# three rows, and about twenty.
SPANS = {"last": 0.0, "recent": 0.6, "slow": 0.95}
_KEPT = np.array(list(SPANS.values()))[:, None]
# A lone cell beyond this many standard deviations of the log change counts as if it were there.
_FARTHEST = 3.0
_ROWS_TO_JUDGE = 8  # before a series has had so many, no cell is unusual
_SHORTEST_HALF_LIFE = 100  # rows, of a cell's weight in the fit; a short sample has none to spare
# A simulated row feeds back at most the series' record times 1 + headroom. The headroom starts at
# the first value and shrinks by the second each row, so an outbreak can break the record, but
# growth cannot go on for ever.
_HEADROOM, _HEADROOM_KEPT = 1.5, 0.9
# The "event" is what is added to a value before its logarithm is taken. For counts it is 1. For
# positive data it is this share of their average. For a probability it is the second value, which
# keeps the odds between 1/5 and 5.
SHARE_OF_AVERAGE, _PROBABILITY_EVENT = 0.01, 0.25


class Memory(NamedTuple):
    """The state after the rows so far.

    Values are per unit of exposure, and all but the first are (n,).
    """

    averages: Array  # (spans, n)
    last: Array  # the last value as it was, before any bounding
    seen: Array  # how many values there have been
    noise: Array  # the fading mean square of the log changes
    size: Array  # the last exposure
    event: Array
    record: Array
    headroom: Array

    @property
    def ceiling(self) -> Array:
        return self.record * (1 + self.headroom)


@dataclass(frozen=True)
class Fading:
    """The rules that keep a `Memory`, and that turn it into regressors."""

    family: Family
    n: int
    network: Term | None  # without one, a series' neighbours are the whole panel

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(f"{whose} {span}" for whose in ("own", "others")[: self.n] for span in SPANS)

    def at_rest(self, level: Array, size: Array | float = 1.0) -> Memory:
        ones = jnp.ones_like(level)
        events = {"poisson": ones / size, "exponential": SHARE_OF_AVERAGE * level}
        event = events.get(self.family.name, _PROBABILITY_EVENT * ones)
        averages, unlimited = ones * jnp.tile(level, (len(SPANS), 1)), jnp.inf * ones
        return Memory(
            averages, level, unlimited, ones, size * ones, event, unlimited, _HEADROOM * ones
        )

    def _bounded(self, rate: Array, low: Array, high: Array, event: Array, noise: Array) -> Array:
        """`rate`, moved to where chance could have taken it from between `low` and `high`."""
        if self.family.highest == 1:
            return rate
        counting = event / (low + event) if self.family.name == "poisson" else 0
        reach = jnp.exp(_FARTHEST * jnp.sqrt(noise + counting))
        return jnp.clip(rate, (low + event) / reach - event, (high + event) * reach - event)

    def updated(
        self, memory: Memory, y: Array, size: Array | float, observed: Array | bool = True
    ) -> Memory:
        """The memory after one more row.

        A spike or a drop is bounded at first, and counts in full if the next row confirms it.
        """
        averages, size = memory.averages, size * jnp.ones_like(y)
        event = 1 / size if self.family.name == "poisson" else memory.event
        rate = jnp.minimum(y / size, memory.ceiling)
        low = jnp.minimum(averages.min(0), memory.last)
        high = jnp.maximum(averages.max(0), memory.last)
        fed = jnp.where(
            memory.seen < _ROWS_TO_JUDGE, rate, self._bounded(rate, low, high, event, memory.noise)
        )
        change = jnp.log((fed + event) / (averages[1] + event))
        # Until a span is full, its average is the plain one of the rows so far.
        gains = jnp.maximum((1 - _KEPT).astype(y.dtype), 1 / (memory.seen + 1))
        noise = memory.noise + jnp.maximum(gains[-1], 1 / jnp.maximum(memory.seen, 1)) * (
            change**2 - memory.noise
        )
        new = (averages + gains * (fed - averages), rate, memory.seen + 1, noise)
        kept = [jnp.where(observed, *pair) for pair in zip(new, memory, strict=False)]
        return Memory(
            kept[0],
            kept[1],
            kept[2],
            kept[3],
            size,
            event,
            memory.record,
            _HEADROOM_KEPT * memory.headroom,
        )

    def over(self, sample: Sample) -> Memory:
        """The memory before each row, with a first axis of rows."""
        sizes, observed = sample.size * jnp.ones_like(sample.y), sample.observed
        first = self.at_rest(sample.init, sizes[0])
        record = (sample.y / sizes).max(0) + (
            1 / sizes.min(0) if self.family.name == "poisson" else first.event
        )

        def step(memory: Memory, row: tuple[Array, Array, Array | None]) -> tuple[Memory, Memory]:
            after = self.updated(memory, row[0], row[1], True if row[2] is None else row[2])
            return after._replace(headroom=memory.headroom), memory

        first = first._replace(seen=jnp.zeros_like(record), record=record)
        return lax.scan(step, first, (sample.y, sizes, observed))[1]

    def _of_neighbours(self, values: Array) -> Array:
        """The mean over each series' neighbours, of (k, n) values."""
        if self.network is None:
            return values.mean(1, keepdims=True) + jnp.zeros_like(values)
        return self.network.regressors(values)[..., 0]

    def _others(self, memory: Memory) -> tuple[Array, Array]:
        """The neighbours' averages and event.

        Counts are added up; other data may differ in their units.
        """
        if self.family.name == "exponential":
            return jnp.exp(
                self._of_neighbours(jnp.log(memory.averages + memory.event))
            ), 0 * memory.event
        size = self._of_neighbours(memory.size[None])[0]
        size = jnp.where(size > 0, size, 1)
        averages = self._of_neighbours(memory.averages * memory.size) / size
        if self.family.highest == 1:
            return averages, memory.event
        edges = None if self.network is None else self.network.edges
        if edges is None:
            count = np.array(self.n)
        else:
            count = np.maximum(np.bincount(edges[0].array, minlength=self.n), 1)
        return averages, 1 / (size * count.astype(size.dtype))

    def regressors(self, memory: Memory) -> tuple[Array, Array]:
        """The regressors of the additive and of the multiplicative form, (n, sources) each.

        The first are the averages themselves. The second are contrasts on the link's scale: each
        average less the next slower one. A series' own slowest average has none slower and enters
        alone, and the neighbours' slowest is taken relative to it. Its coefficient is therefore the
        power to which a lasting change of all the averages moves the mean.
        """

        def linked(values: Array, event: Array) -> Array:
            return jnp.log(
                (values + event) / (1 - values + event if self.family.highest == 1 else 1)
            )

        def contrasts(averages: Array, event: Array) -> Array:
            # One event is little over the slowest span, so there a series that has ended can come
            # near to 0.
            slowest = linked(averages[-1:], event * (1 - SPANS["slow"]))
            return jnp.concatenate([-jnp.diff(linked(averages, event), axis=0), slowest])

        parts = [(memory.averages, memory.event), *([self._others(memory)] if self.n > 1 else [])]
        own, *others = (contrasts(*one) for one in parts)
        others = [jnp.concatenate([one[:-1], one[-1:] - own[-1:]]) for one in others]
        return jnp.concatenate([one[0] for one in parts]).T, jnp.concatenate([own, *others]).T

    def weights(self, sample: Sample, before: Memory) -> Array:
        """(T, n): how much each cell counts in a fit. `before` is the result of `over`.

        The weights halve over half the sample, or `_SHORTEST_HALF_LIFE`. Counts also get those of a
        negative binomial around the recent average, and no cell pulls harder than one at the bound
        of what chance explains.
        """
        rows = jnp.cumsum(sample.active.astype(sample.y.dtype))
        recency = (
            0.5 ** ((rows[-1] - rows) / jnp.maximum(rows[-1] / 2, _SHORTEST_HALF_LIFE))[:, None]
        )
        weights = recency / masked_mean(recency, sample.active[:, None]) + jnp.zeros_like(sample.y)
        rate, recent, event = sample.y / sample.size, before.averages[:, 1], before.event
        known = sample.used & (before.seen > 0)
        noise = masked_mean(jnp.log((rate + event) / (recent + event)) ** 2, known)
        bounded = self._bounded(rate, recent, recent, event, noise)
        weights *= jnp.where(known & (bounded != rate), (bounded - recent) / (rate - recent), 1)
        if self.family.name != "poisson":
            return weights
        # On the log scale, counting alone gives a variance of about 1/(1 + λ). Cells near 0 say
        # little about the rest.
        share = jnp.where(known, (recent / (recent + event)) ** 2, 0)
        excess = jnp.log((bounded + event) / (recent + event)) ** 2 - event / (recent + event)
        inverse_size = jnp.maximum((share * excess).sum(0) / (share.sum(0) + 1), 0)
        return weights / (1 + inverse_size * recent * sample.size)
