"""`Pool`: fits of the same data, whose forecasts are mixed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mwlse_jax.auto.stack import Stack
from mwlse_jax.auto.stacking import past_origins
from mwlse_jax.auto.totals import Sums, Totals
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.filtering import filter_with
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.forecasting.projection import Projection, project
from mwlse_jax.storage import stored

_PIT_SAMPLES, _PIT_CELLS = 199, 4000  # of each cell; and the cells that are drawn at a time


@stored
@dataclass(frozen=True, eq=False)
class Pool:
    """Its paths come from its members' recursions, from a `stack`'s errors, or from both."""

    members: tuple[FittedModel, ...]  # the leading one first
    weights: tuple[float, ...] = (1.0,)
    sums: Sums = ()
    # What `auto_fit` tried, how many of those failed, and the call that repeats it.
    candidates: pd.DataFrame | None = None
    dropped: int = 0
    call: str | None = None
    stack: Stack | None = None
    maximum: np.ndarray | None = None  # (n,)
    simulated: float = 0.0  # beside a stack, the share of the paths that the members give

    @property
    def leader(self) -> FittedModel:
        return self.members[0]

    @cached_property
    def totals(self) -> Totals:
        return Totals.of(self.sums, self.leader.data.y, self.maximum)

    @property
    def _shares(self) -> list[tuple[FittedModel | Stack, float]]:
        """Each source of paths, with its share of them."""
        if self.stack is None:
            return list(zip(self.members, self.weights, strict=True))
        members = self.members if self.simulated else ()
        return [
            (self.stack, 1 - self.simulated),
            *((one, self.simulated / len(members)) for one in members),
        ]

    def _for(self, member: FittedModel, data: Dataset) -> Dataset:
        return data if member.model == self.leader.model else data.with_design(member.model)

    def _reported_means(self, rows: Dataset, means: np.ndarray) -> np.ndarray:
        return self.totals.means(rows.where_exposed(means))

    def _one_step(self, source: FittedModel | Stack, data: Dataset, first: int) -> np.ndarray:
        if isinstance(source, Stack):
            return source.means(self.members, data, np.arange(first, len(data.index)), 1)[:, 0]
        return filter_with(source, self._for(source, data)).means[first:]

    def means(self, data: Dataset, first: int) -> np.ndarray:
        """One step ahead from row `first` on. `data` start with the leader's own rows."""
        means = np.sum([share * self._one_step(one, data, first) for one, share in self._shares], 0)
        return self._reported_means(data.rows(slice(first, None)), means)

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows, d): P(Y < y) and P(Y ≤ y) at the data, as forecast one step ahead.

        A mixture with totals and maxima has no closed form, so y is ranked among samples. That rank
        is uniform for any number of them.
        """
        if len(self._shares) == 1 and self.stack is None:
            return distribution_of(self.leader).cdf()
        data, rng, ranks = self.leader.data, np.random.default_rng(0), []
        first = past_origins(len(data.index), 1)[0][0]
        each = [(one, share, self._one_step(one, data, first)) for one, share in self._shares]
        rows = max(_PIT_CELLS // data.y.shape[1], 1)
        for start in range(0, len(data.index) - first, rows):
            block, parts = data.rows(slice(first + start, first + start + rows)), []
            for source, share, every in each:
                means, count = every[start : start + rows], _share_of(_PIT_SAMPLES, share)
                if isinstance(source, Stack):
                    margins = source.errors.around(means, np.ones(len(means), int))
                    parts.append(margins.samples(count, rng))
                else:
                    drawn = distribution_of(source).draw(rng, np.tile(means, (count, 1)))
                    parts.append(drawn.reshape(count, *means.shape))
            samples = block.where_exposed(np.concatenate(parts))
            samples = self.totals.paths(samples, rng, whole=not (samples % 1).any())[0]
            counts = np.array([(samples < block.y).sum(0), (samples <= block.y).sum(0) + 1])
            ranks.append(counts / (len(samples) + 1) + 0 * block.y)
        below, through = np.concatenate(ranks, 1)
        return below, through

    def project(
        self,
        past: Dataset,
        future: Dataset,
        count: int,
        rng: np.random.Generator,
        *,
        margins: str | None = None,
        uncertainty: bool,
    ) -> Projection:
        known, steps = len(past.index), len(future.index)
        # A stack's errors hold those of the estimates. Drawing them for its members scored worse.
        drawn = uncertainty and self.stack is None

        def part(source: FittedModel | Stack, paths: int) -> Projection:
            if isinstance(source, Stack):
                whole = past.followed_by(future)
                means = source.means(self.members, whole, np.array([known]), steps)[0]
                around = source.errors.around(means)
                return Projection(means, around.paths(paths, rng), [(around, means[None], 1.0)])
            rows = past, future
            if source.model != self.leader.model:
                whole = self._for(source, past.followed_by(future))
                rows = whole.rows(slice(known)), whole.rows(slice(known, None))
            return project(source, *rows, paths, rng, margins=margins, uncertainty=drawn)

        each = [part(source, _share_of(count, share)) for source, share in self._shares]
        # The sources take turns, so that any run of the paths is a fair sample.
        turns = [(np.arange(len(one.values)) + 0.5) / len(one.values) for one in each]
        order = np.argsort(np.concatenate(turns), kind="stable")[:count]
        values = future.where_exposed(np.concatenate([one.values for one in each])[order])
        shares = [share for _, share in self._shares]
        means = np.average([one.means for one in each], 0, shares)
        values, capped = self.totals.paths(values, rng, whole=each[0].discrete)
        # What a maximum takes from the paths, it takes from their mean.
        means = np.where(capped, values.mean(0), means) if capped.any() else means
        sources = [
            (source, self._reported_means(future, at), share)
            for one, share in zip(each, shares, strict=True)
            for source, at, _ in one.sources
        ]
        totals = tuple(total for total, _ in self.sums)
        return Projection(self._reported_means(future, means), values, sources, totals)


def _share_of(count: int, share: float) -> int:
    return int(np.ceil(round(count * share, 6)))
