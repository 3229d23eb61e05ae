"""`Pool`: fits of the same data, whose forecasts are mixed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.filtering import filter_with
from mwlse_jax.forecasting.predictive import distribution_of, fitted_distribution
from mwlse_jax.forecasting.projection import Projection, project
from mwlse_jax.pool.stack import Stack
from mwlse_jax.pool.stacking import past_origins
from mwlse_jax.pool.totals import Sums, Totals
from mwlse_jax.storage import stored

_PIT_SAMPLES, _PIT_CELLS = 199, 4000  # of each cell; and the cells that are drawn at a time


@stored
@dataclass(frozen=True, eq=False)
class Pool:
    """With a `stack`, that forecasts. Otherwise each member has its weight's share of the paths."""

    members: tuple[FittedModel, ...]  # the leading one first
    weights: tuple[float, ...] = (1.0,)
    sums: Sums = ()
    # What `auto_fit` tried, how many of those failed, and the call that repeats it.
    candidates: pd.DataFrame | None = None
    dropped: int = 0
    call: str | None = None
    stack: Stack | None = None
    maximum: np.ndarray | None = None  # (n,)

    @classmethod
    def of(cls, source: "Pool | FittedModel") -> "Pool":
        """A single fit forecasts as a pool of one does."""
        return source if isinstance(source, Pool) else cls((source,))

    @property
    def leader(self) -> FittedModel:
        return self.members[0]

    @cached_property
    def totals(self) -> Totals:
        return Totals.of(self.sums, self.leader.data.y, self.maximum)

    def _reported_means(self, rows: Dataset, means: np.ndarray) -> np.ndarray:
        return self.totals.means(rows.where_exposed(means))

    def means(self, data: Dataset, first: int) -> np.ndarray:
        """One step ahead from row `first` on. `data` start with the leader's own rows."""
        if self.stack is not None:
            means = self.stack.means(self.members, data, np.arange(first, len(data.index)), 1)[:, 0]
        else:
            designs = [data, *(data.with_design(one.model) for one in self.members[1:])]
            each = [filter_with(*pair).means for pair in zip(self.members, designs, strict=True)]
            means = np.average(each, 0, self.weights)[first:]
        return self._reported_means(data.rows(slice(first, None)), means)

    def cdf(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows, d): P(Y < y) and P(Y ≤ y) at the data, as forecast one step ahead.

        A stack's totals and maxima have no closed form, so y is ranked among samples. That rank is
        uniform for any number of them.
        """
        fit, data = self.leader, self.leader.data
        if self.stack is None:
            if len(self.members) == 1:
                return distribution_of(fit).cdf()
            return fitted_distribution(fit.recursion, data, self.means(data, 0), fit.style).cdf()
        rows = np.arange(past_origins(len(data.index), self.stack.period)[0][0], len(data.index))
        means, rng = self.stack.means(self.members, data, rows, 1)[:, 0], np.random.default_rng(0)
        ranks = []
        for block in np.array_split(rows, min(len(rows), 1 + means.size // _PIT_CELLS)):
            own = data.rows(slice(block[0], block[-1] + 1))
            margins = self.stack.errors.around(means[block - rows[0]], np.ones_like(block))
            samples = own.where_exposed(margins.samples(_PIT_SAMPLES, rng))
            samples = self.totals.paths(samples, rng, whole=margins.discrete)[0]
            ranks.append(np.array([(samples < own.y).sum(0), (samples <= own.y).sum(0) + 1]))
        below, through = np.concatenate(ranks, 1) / (_PIT_SAMPLES + 1) + 0 * data.y[rows]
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
        if self.stack is None:
            made = self._mixed(past, future, count, rng, margins, uncertainty=uncertainty)
        else:
            origin, steps = np.array([len(past.index)]), len(future.index)
            means = self.stack.means(self.members, past.followed_by(future), origin, steps)[0]
            around = self.stack.errors.around(means)
            made = Projection(means, around.paths(count, rng), [(around, means[None])])
        values = future.where_exposed(made.values)
        values, capped = self.totals.paths(values, rng, whole=made.discrete)
        # What a maximum takes from the paths, it takes from their mean.
        means = np.where(capped, values.mean(0), made.means) if capped.any() else made.means
        return Projection(
            self._reported_means(future, means),
            values,
            [(one, self._reported_means(future, at)) for one, at in made.sources],
        )

    def _mixed(
        self,
        past: Dataset,
        future: Dataset,
        count: int,
        rng: np.random.Generator,
        margins: str | None,
        *,
        uncertainty: bool,
    ) -> Projection:
        each = []
        for member, weight in zip(self.members, self.weights, strict=True):
            rows = (past, future)
            if member.model != self.leader.model:
                whole = past.followed_by(future).with_design(member.model)
                rows = whole.rows(slice(len(past.index))), whole.rows(slice(len(past.index), None))
            share = int(np.ceil(round(count * weight, 6)))
            each.append(
                project(member, *rows, share, rng, margins=margins, uncertainty=uncertainty)
            )
        values = each[0].values
        if len(each) > 1:
            # The members take turns, so that any run of paths is a fair sample.
            turns = [(np.arange(len(one.values)) + 0.5) / len(one.values) for one in each]
            order = np.argsort(np.concatenate(turns), kind="stable")[:count]
            values = np.concatenate([one.values for one in each])[order]
        means = np.average([one.means for one in each], 0, self.weights)
        return Projection(means, values, [source for one in each for source in one.sources])
