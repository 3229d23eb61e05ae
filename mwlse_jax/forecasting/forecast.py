"""Forecasts, and filtering new rows with fitted coefficients."""

import os
import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax import io
from mwlse_jax.core.arrays import as_floats, as_list, positions, quantiles_of
from mwlse_jax.core.errors import (
    InputError,
    require_choice,
    require_count,
    require_level,
    warn,
    warn_of,
)
from mwlse_jax.core.figures import BLUE, DOTTED_LINE, GREY, Figure, finish, series_panels, time_axis
from mwlse_jax.core.limits import MOST_STEPS
from mwlse_jax.core.tables import series_names
from mwlse_jax.core.types import SeriesChoice, TableLike
from mwlse_jax.engine.traced import exposure_or_trials
from mwlse_jax.fitting.checks import require_in_range
from mwlse_jax.fitting.dataset import Dataset, long_table
from mwlse_jax.fitting.filtering import filter_with
from mwlse_jax.fitting.record import FittedModel, chosen_style
from mwlse_jax.forecasting.later_rows import Regressors, future_rows, observed_rows
from mwlse_jax.forecasting.paths import require_path_room
from mwlse_jax.forecasting.projection import Projection, project
from mwlse_jax.forecasting.runaway import extrapolations, refusal
from mwlse_jax.forecasting.scores import HUB_LEVELS, intervals
from mwlse_jax.storage import stored
from mwlse_jax.storage.codec import State
from mwlse_jax.storage.version1 import OpensVersion1

_OBSERVED_ROWS = 1000  # kept for the fan chart
_LIMITS = ("lower", "upper", "probability")


@stored
class Forecast(pd.DataFrame):
    """What `Fit.forecast` returns: a DataFrame of means, which also holds intervals and paths.

    Attributes:
        lower: the intervals' lower ends, in a table of the same shape.
        upper: their upper ends. Both are `quantiles`, and belong to the interval.
        probability: the share of paths inside each interval. For small counts it is well above the
            level, since the ends are whole numbers.
        paths: the joint samples, as a (paths, steps, series) array.
        level: of the intervals.
    """

    _metadata: ClassVar[list[str]] = [
        *_LIMITS,
        "paths",
        "level",
        "_observed",
        "_discrete",
        "_totals",
    ]

    lower: pd.DataFrame
    upper: pd.DataFrame
    probability: pd.DataFrame
    paths: np.ndarray
    level: float
    _observed: pd.DataFrame
    _discrete: bool
    _totals: tuple[int, ...] = ()  # the columns that are sums of others

    def to_stored(self) -> dict[str, object]:
        return {"means": pd.DataFrame(self)} | {one: getattr(self, one) for one in self._metadata}

    @classmethod
    def from_stored(cls, state: Mapping[str, object]) -> "Forecast":
        forecast = cls(state["means"])
        for name in state.keys() - {"means"}:
            setattr(forecast, name, state[name])
        return forecast

    @classmethod
    def around(
        cls, means: pd.DataFrame, paths: np.ndarray, level: float, **kept: object
    ) -> "Forecast":
        """Internal: `kept` has the private fields."""
        parts = zip(_LIMITS, intervals(paths, level), strict=True)
        limits = {name: pd.DataFrame(part, means.index, means.columns) for name, part in parts}
        return cls.from_stored({"means": means, "paths": paths, "level": level} | limits | kept)

    def table(self) -> pd.DataFrame:
        """Means and intervals in long form: a row for each step and series."""
        parts = {"mean": self.to_numpy()} | {one: getattr(self, one).to_numpy() for one in _LIMITS}
        return long_table(parts, self.index, self.columns)

    def quantiles(self, levels: ArrayLike = HUB_LEVELS) -> pd.DataFrame:
        """A row for each step and series, and a column for each level.

        Quantiles of counts are whole numbers.

        Args:
            levels: between 0 and 1; by default the 23 that the forecast hubs ask for.

        Returns:
            The quantiles of the paths.
        """
        listed = as_floats("levels", levels).ravel().tolist()
        for level in listed:
            require_level("Each level", level)
        parts = dict(enumerate(quantiles_of(self.paths, listed)))
        return long_table(parts, self.index, self.columns).set_axis(
            pd.Index(listed, name="level"), axis=1
        )

    def total(self, over: str = "series", *, series: SeriesChoice = None) -> "Forecast":
        """The forecast of a sum, with intervals from the joint paths.

        Args:
            over: "series" sums each step; "steps" sums each series, labelled with the last step;
                "both" sums all.
            series: the series to take; by default all. A sum over them leaves out those that
                `auto_fit` found to be totals of others.

        Returns:
            A `Forecast` of the sums.
        """
        require_choice("over", over, ("series", "steps", "both"))
        names = [str(name) for name in self.columns]
        every = [
            name for place, name in enumerate(names) if over == "steps" or place not in self._totals
        ]
        chosen = positions(
            "The forecast", names, every if series is None else [*map(str, as_list(series))]
        )
        means = pd.DataFrame(self).iloc[:, chosen]
        paths = self.paths[..., chosen]
        observed = self._observed.iloc[:, chosen]
        if over != "steps":
            means, observed = (
                table.sum(axis=1, skipna=False).to_frame("total") for table in (means, observed)
            )
            paths = paths.sum(2, keepdims=True)
        if over != "series":
            observed = observed.rolling(len(means)).sum()
            means, paths = means.cumsum().iloc[-1:], paths.sum(1, keepdims=True)
        totals = self._totals if series is None and over == "steps" else ()
        kept = {"_observed": observed, "_discrete": self._discrete, "_totals": totals}
        return self.around(means, paths, self.level, **kept)

    def to_nixtla(self, *, levels: Sequence[float] = (80, 95), name: str = "mwlse") -> pd.DataFrame:
        """The forecast in the long form of Nixtla's packages.

        Args:
            levels: of the intervals, in percent.
            name: of the model.

        Returns:
            A table with the columns unique_id, ds, mwlse (the mean), mwlse-lo-80, mwlse-hi-80 and
            so on.
        """
        ends = {
            f"{name}-{end}-{level:g}": 0.5 + sign * level / 200
            for level in levels
            for end, sign in (("lo", -1), ("hi", 1))
        }
        limits = self.quantiles(list(ends.values())).set_axis(list(ends), axis=1)
        periods, (steps, d) = isinstance(self.index, pd.PeriodIndex), self.shape
        times = self.index.to_timestamp() if periods else self.index.to_flat_index()
        cells = {
            "unique_id": np.tile(np.array(series_names(self), object), steps),
            "ds": times.repeat(d),
        }
        table = pd.DataFrame(cells | {name: self.to_numpy().ravel()}).join(
            limits.reset_index(drop=True)
        )
        return table.iloc[np.arange(self.size).reshape(self.shape).T.ravel()].reset_index(drop=True)

    def to_hubverse(
        self,
        *,
        target: str = "value",
        levels: ArrayLike = HUB_LEVELS,
        reference_date: Hashable | None = None,
        hub: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        horizon_zero: Hashable | None = None,
        partial: bool = False,
    ) -> pd.DataFrame:
        """The forecast as a hubverse model-output table.

        A period, such as a week, is named by its last day.

        Args:
            target: the hub's name for what is forecast. A `hub` with only one needs none.
            levels: of the quantiles, if no `hub` says.
            reference_date: the date of the row at horizon 0, which may be observed or forecast.
                FluSight's is the Saturday after the last reported week. By default it is the last
                observed row's, but weeks dated by Sundays or Mondays need one. With a `hub` it is
                the round's date or name, and by default the round that follows the last row.
            hub: a hub's tasks.json, as a path or a dict. It decides the columns, horizons,
                locations, output types and samples. Series that it does not list are left out,
                with a warning.
            horizon_zero: for a `hub` whose rounds fall within a week, the last day of the week at
                horizon 0. A warning says what is taken by default.
            partial: whether to give these rows though the `hub` requires others, of another target
                or a pmf, which you will join to them.

        Returns:
            A row for each series, step and level, and for a `hub` each sample, mean and median
            that it takes. Quantiles of counts are integers. The table's `to_parquet` writes the
            column types that the hub checks.

        Raises:
            InputError: if the hub would reject the table.
        """
        means, seen = pd.DataFrame(self), self._observed.index
        if hub is not None:
            if not np.array_equal(levels, HUB_LEVELS):
                raise InputError("The hub decides the levels. Leave them out.")
            named, how = (
                None if target == "value" else target,
                {"discrete": self._discrete, "partial": partial},
            )
            return io.for_a_hub(
                hub, means, self.paths, seen, named, reference_date, horizon_zero, **how
            )
        if horizon_zero is not None:
            raise InputError("horizon_zero is for a hub. Without one, pass reference_date.")
        quantiles = self.quantiles(levels).astype(np.int64 if self._discrete else float)
        return io.hubverse_table(means, quantiles, seen, reference_date, target)

    def plot_fan(self, *, series: SeriesChoice = None, history: int = 60) -> Figure:
        """Draw the latest observations, and the forecast with bands at 50% and at `level`.

        Args:
            series: a name or a list of names, which chooses the panels.
            history: how many observations to show.

        Returns:
            A matplotlib figure.
        """
        bands = {level: intervals(self.paths, level)[:2] for level in (self.level, 0.5)}
        return fan(self._observed.iloc[-history:], pd.DataFrame(self), bands, series)


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Filtered(OpensVersion1):
    """What `Fit.filter` returns: a fit's coefficients, run on over later rows."""

    _source: Any
    _data: Dataset
    _new_rows: int

    @classmethod
    def upgraded(cls, fields: State) -> State:
        return {"_source": fields.pop("fit").record} | fields

    @property
    def _record(self) -> FittedModel:
        return self._source

    def _one_step(self, first: int) -> np.ndarray:
        return self._new.where_exposed(filter_with(self._record, self._data).means[first:])

    def _projected(
        self, future: Dataset, paths: int, rng: np.random.Generator, **how: Any
    ) -> Projection:
        made = project(self._record, self._data, future, paths, rng, **how)
        return made._replace(
            means=future.where_exposed(made.means), values=future.where_exposed(made.values)
        )

    @cached_property
    def _means(self) -> np.ndarray:
        means = self._one_step(len(self._data.index) - self._new_rows)
        require_in_range(self._record.recursion, self._new, means)
        return means

    @property
    def _new(self) -> Dataset:
        return self._data.rows(slice(len(self._data.index) - self._new_rows, None))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The new rows' one-step-ahead means."""
        return self._new.table(self._means)

    @property
    def resid(self) -> pd.DataFrame:
        """The new rows minus their one-step-ahead means."""
        return self._new.table(self._new.y - self._means, total=0)

    def __repr__(self) -> str:
        return f"One-step-ahead means\n{self.fittedvalues!r}"

    def filter(
        self,
        y: TableLike,
        *,
        exog: TableLike | None = None,
        exposure: TableLike | None = None,
        trials: TableLike | None = None,
        signs: TableLike | None = None,
    ) -> "Filtered":
        """Go on over more rows.

        Args:
            y: the rows that follow those filtered so far.
            exog: their covariates, if the fit has any.
            exposure: their exposure, if the fit has one.
            trials: their numbers of trials, if the fit has them.
            signs: likewise.

        Returns:
            The one-step-ahead means of these rows.
        """
        given = Regressors(exog, exposure_or_trials(exposure, trials), signs=signs)
        later = observed_rows(self._record, self._data, y, given)
        return replace(self, _data=self._data.followed_by(later), _new_rows=len(later.index))

    def forecast(
        self,
        steps: int,
        *,
        exog: TableLike | None = None,
        exposure: TableLike | None = None,
        trials: TableLike | None = None,
        level: float = 0.9,
        paths: int = 2000,
        seed: int | None = None,
        uncertainty: bool = True,
        margins: str | None = None,
    ) -> Forecast:
        """Forecast from the last filtered row. `Fit.forecast` says more on each argument.

        Args:
            steps: how many rows.
            exog: their covariates.
            exposure: their exposure.
            trials: their numbers of trials, if the fit has them.
            level: of the intervals.
            paths: how many to simulate.
            seed: of those paths; by default one that follows from the data.
            uncertainty: whether the paths also draw the coefficients.
            margins: "moments" or "calibrated".

        Returns:
            A table of means, which also holds the intervals and the paths.
        """
        given = Regressors(exog, exposure_or_trials(exposure, trials))
        return self.ahead(steps, given, level, paths, seed, uncertainty, margins)

    def ahead(
        self,
        steps: int,
        given: Regressors,
        level: float,
        paths: int,
        seed: int | None,
        uncertainty: bool,
        margins: str | None,
    ) -> Forecast:
        """Internal: the forecast."""
        require_level("level", level)
        fit, past = self._record, self._data
        margins = chosen_style(fit.style, fit.recursion.family, margins).margins
        steps, paths = require_count("steps", steps, most=MOST_STEPS), require_count("paths", paths)
        require_path_room(fit.recursion, steps, paths)
        future = future_rows(fit, past, steps, given)
        # Users add up the paths of different forecasts, so those must not share their draws.
        own = zlib.crc32(np.nan_to_num(past.y, nan=-1).astype(float).tobytes())
        rng = np.random.default_rng(own if seed is None else require_count("seed", seed, 0))
        made = self._projected(future, paths, rng, margins=margins, uncertainty=uncertainty)
        if reason := refusal(fit.recursion, past, future, made.means, made.values):
            raise InputError(reason)
        if not fit.converged:
            warn(f"This forecast rests on a fit that did not converge: {fit.status.message}.")
        warn_of([], extrapolations(fit.recursion, past, future, made.means))
        observed = past.table(past.y).iloc[-_OBSERVED_ROWS:]
        kept = {"_observed": observed, "_discrete": made.discrete, "_totals": made.totals}
        values = future.with_last_category(made.values)
        return Forecast.around(future.table(made.means), values, level, **kept)


def fan(
    observed: pd.DataFrame,
    means: pd.DataFrame,
    bands: Mapping[float, tuple[np.ndarray, ...]],
    series: SeriesChoice,
) -> Figure:
    figure, panels = series_panels(means.columns, series)
    past, ahead = time_axis(observed.index), time_axis(means.index)
    if past.dtype.kind != ahead.dtype.kind or ahead[0] <= past[-1]:
        past, ahead = np.arange(1 - len(past), 1), np.arange(1, len(ahead) + 1)
    for panel, position in panels:
        panel.plot(past, observed.iloc[:, position], color=GREY, linewidth=1, label="observed")
        for shade, (level, (lower, upper)) in zip((0.15, 0.3), bands.items(), strict=False):
            style = {"color": BLUE, "alpha": shade, "label": f"{level:.0%} interval"}
            if len(ahead) > 1:
                panel.fill_between(
                    ahead, lower[:, position], upper[:, position], linewidth=0, **style
                )
            else:
                panel.vlines(ahead, lower[:, position], upper[:, position], linewidth=6, **style)
        panel.plot(ahead, means.iloc[:, position], label="forecast mean", **DOTTED_LINE)
    finish(figure, panels[0][0])
    return figure
