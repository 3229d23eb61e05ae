"""Forecasts, and filtering new rows with fitted coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import require_level
from mwlse_jax.base.types import SeriesChoice, TableLike
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.data.tables import long_table
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.forecasting.continuation import Regressors, future_rows, observed_rows
from mwlse_jax.forecasting.filtering import State, filter_with
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.forecasting.projection import forecast_paths, intervals
from mwlse_jax.reporting import plots
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1

_OBSERVED_ROWS = 1000  # kept for the fan chart


@stored
class Forecast(pd.DataFrame):
    """A table of forecast means, which also holds what was simulated around them.

    `lower` and `upper` bound the intervals at `level`, and `probability` is the share of paths inside each:
    whole-number intervals cannot hit the level exactly. `paths` is (paths, steps, columns).
    """

    _metadata: ClassVar[list[str]] = [
        "lower",
        "upper",
        "probability",
        "paths",
        "level",
        "_observed",
        "_discrete",
    ]

    lower: pd.DataFrame
    upper: pd.DataFrame
    probability: pd.DataFrame
    paths: np.ndarray
    level: float
    _observed: pd.DataFrame
    _discrete: bool

    def to_stored(self) -> dict[str, object]:
        return {"means": pd.DataFrame(self), **{name: getattr(self, name) for name in self._metadata}}

    @classmethod
    def from_stored(cls, state: Mapping[str, object]) -> "Forecast":
        forecast = cls(state["means"])
        for name in state.keys() - {"means"}:
            setattr(forecast, name, state[name])
        return forecast

    @classmethod
    def around(
        cls, means: pd.DataFrame, paths: np.ndarray, level: float, past: Dataset, *, discrete: bool
    ) -> "Forecast":
        limits = (pd.DataFrame(part, means.index, means.columns) for part in intervals(paths, level, discrete))
        state = dict(zip(("lower", "upper", "probability"), limits, strict=True))
        state |= {"_observed": past.table(past.y).iloc[-_OBSERVED_ROWS:], "_discrete": discrete}
        return cls.from_stored(state | {"means": means, "paths": paths, "level": level})

    def table(self) -> pd.DataFrame:
        """Means and intervals in long form: a row for each step and series."""
        parts = {"mean": self, "lower": self.lower, "upper": self.upper, "probability": self.probability}
        return long_table({name: part.to_numpy() for name, part in parts.items()}, self.index, self.columns)

    def plot_fan(self, *, series: SeriesChoice = None, history: int = 60) -> plots.Figure:
        """The last `history` observations, then the forecast with its 50% band and its band at `level`."""
        bands = {level: intervals(self.paths, level, self._discrete)[:2] for level in (self.level, 0.5)}
        return plots.fan(self._observed.iloc[-history:], pd.DataFrame(self), bands, series)


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Filtered(OpensVersion1):
    """A fit's coefficients run over its sample and the rows that followed."""

    _record: FittedModel
    _data: Dataset
    _new_rows: int

    @classmethod
    def upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return {"_record": fields["fit"].record, "_data": fields["_data"], "_new_rows": fields["_new_rows"]}

    @cached_property
    def _filtered(self) -> tuple[np.ndarray, State]:
        return filter_with(self._record, self._data)

    def _of_new_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.iloc[len(table) - self._new_rows :]

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The new rows' one-step-ahead means."""
        return self._of_new_rows(self._data.table(self._data.where_exposed(self._filtered[0])))

    @property
    def resid(self) -> pd.DataFrame:
        return self._of_new_rows(self._data.table(self._data.y - self._filtered[0], total=0))

    def __repr__(self) -> str:
        return f"One-step-ahead means\n{self.fittedvalues!r}"

    def filter(self, y: TableLike, *, exog: TableLike | None = None, exposure: TableLike | None = None) -> "Filtered":
        """Go on over more rows. `y` holds only the new ones."""
        later = observed_rows(self._record, self._data, y, Regressors(exog, exposure))
        return Filtered(self._record, self._data.followed_by(later), len(later.index))

    def forecast(
        self,
        steps: int,
        *,
        exog: TableLike | None = None,
        exposure: TableLike | None = None,
        level: float = 0.9,
        paths: int = 2000,
        seed: int = 0,
    ) -> Forecast:
        """As `Fit.forecast`, from the last filtered row."""
        require_level("level", level)
        future = future_rows(self._record, self._data, steps, Regressors(exog, exposure))
        means, drawn = forecast_paths(self._record, self._filtered[1], future, paths, seed)
        return Forecast.around(means, drawn, level, self._data, discrete=distribution_of(self._record).discrete)
