"""`Pool`: fits of the same data, whose forecasts are mixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from mwlse_jax.distributions.predictive.base import ForecastStyle
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.filtering import filter_with
from mwlse_jax.forecasting.projection import Projection, project_fit
from mwlse_jax.pool.stack import Stack
from mwlse_jax.storage import stored

Sums = tuple[tuple[int, tuple[int, ...]], ...]  # each total's column, and those of its parts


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
    def from_stored(cls, state: Mapping[str, Any]) -> Self:
        """0.3.0 knew one `total`, of all the other series."""
        fields = dict(state)
        if (total := fields.pop("total", None)) is not None:
            others = range(len(fields["members"][0].data.columns))
            fields["sums"] = ((total, tuple(i for i in others if i != total)),)
        return cls(**fields)

    @classmethod
    def of(cls, source: "Pool | FittedModel") -> "Pool":
        """A single fit forecasts as a pool of one does."""
        return source if isinstance(source, Pool) else cls((source,))

    @property
    def leader(self) -> FittedModel:
        return self.members[0]

    def _as_reported(self, rows: Dataset, cells: np.ndarray) -> np.ndarray:
        """(..., n) means or samples: 0 without exposure, within the maximum, and adding up."""
        cells = rows.where_exposed(cells if self.maximum is None else cells.clip(max=self.maximum))
        cells = cells.copy() if self.sums else cells
        for total, parts in self.sums:
            cells[..., total] = cells[..., parts].sum(-1)
        return cells

    def means(self, data: Dataset, first: int) -> np.ndarray:
        """One step ahead from row `first` on. `data` start with the leader's own rows."""
        if self.stack is not None:
            means = self.stack.means(self.members, data, np.arange(first, len(data.index)), 1)[:, 0]
        else:
            designs = [data, *(data.with_design(one.model) for one in self.members[1:])]
            each = [filter_with(*pair).means for pair in zip(self.members, designs, strict=True)]
            means = np.average(each, 0, self.weights)[first:]
        return self._as_reported(data.rows(slice(first, None)), means)

    def project(
        self,
        past: Dataset,
        future: Dataset,
        style: ForecastStyle,
        count: int,
        rng: np.random.Generator,
    ) -> Projection:
        if self.stack is None:
            means, values, sources = self._mixed(past, future, style, count, rng)
        else:
            origin, steps = np.array([len(past.index)]), len(future.index)
            means = self.stack.means(self.members, past.followed_by(future), origin, steps)[0]
            margins = self.stack.errors.around(means)
            values, sources = margins.paths(count, rng), [(margins, means[None])]
        if self.maximum is not None:  # what the cap takes from the paths, it takes from their mean
            capped = (values > self.maximum).any(0)
            means = np.where(capped, values.clip(max=self.maximum).mean(0), means)
        return Projection(
            self._as_reported(future, means),
            self._as_reported(future, values),
            [(one, self._as_reported(future, at)) for one, at in sources],
        )

    def _mixed(
        self,
        past: Dataset,
        future: Dataset,
        style: ForecastStyle,
        count: int,
        rng: np.random.Generator,
    ) -> Projection:
        each = []
        for member, weight in zip(self.members, self.weights, strict=True):
            rows = (past, future)
            if member.model != self.leader.model:
                whole = past.followed_by(future).with_design(member.model)
                rows = whole.rows(slice(len(past.index))), whole.rows(slice(len(past.index), None))
            share = int(np.ceil(round(count * weight, 6)))
            each.append(project_fit(member, *rows, style, share, rng))
        values = each[0].values
        if len(each) > 1:
            # The members take turns, so that any run of paths is a fair sample.
            turns = [(np.arange(len(one.values)) + 0.5) / len(one.values) for one in each]
            order = np.argsort(np.concatenate(turns), kind="stable")[:count]
            values = np.concatenate([one.values for one in each])[order]
        means = np.average([one.means for one in each], 0, self.weights)
        return Projection(means, values, [source for one in each for source in one.sources])
