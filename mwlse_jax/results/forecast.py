"""Forecasts, and filtering new rows with fitted coefficients."""

import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.base.arrays import as_floats, positions
from mwlse_jax.base.errors import InputError, require_choice, require_count, require_level, warn
from mwlse_jax.base.limits import MOST_STEPS
from mwlse_jax.base.types import SeriesChoice, TableLike
from mwlse_jax.data.alignment import exposure_or_trials
from mwlse_jax.data.hubs.model_output import ModelOutput
from mwlse_jax.data.hubs.rounds import chosen_target, find_round
from mwlse_jax.data.hubs.rules import Hub, read_rules
from mwlse_jax.data.hubs.submission import submission
from mwlse_jax.data.later_rows import Regressors, future_rows, observed_rows
from mwlse_jax.fitting.checks import require_in_range
from mwlse_jax.fitting.dataset import Dataset, long_table
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.paths import require_path_room
from mwlse_jax.forecasting.predictive import chosen_style
from mwlse_jax.forecasting.runaway import extrapolations, refusal
from mwlse_jax.forecasting.scoring_rules import HUB_LEVELS, intervals, quantiles_of
from mwlse_jax.pool.pool import Pool
from mwlse_jax.reporting import plots
from mwlse_jax.reporting.forecast_tables import hubverse_table, nixtla_table, series_names
from mwlse_jax.reporting.pool_summary import untried_horizon
from mwlse_jax.storage import stored
from mwlse_jax.storage.codec import State
from mwlse_jax.storage.version1 import OpensVersion1

_OBSERVED_ROWS = 1000  # kept for the fan chart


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
        "lower",
        "upper",
        "probability",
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
        return {
            "means": pd.DataFrame(self),
            **{name: getattr(self, name) for name in self._metadata},
        }

    @classmethod
    def from_stored(cls, state: Mapping[str, object]) -> "Forecast":
        forecast = cls(state["means"])
        for name in state.keys() - {"means"}:
            setattr(forecast, name, state[name])
        return forecast

    @classmethod
    def of(
        cls,
        pool: Pool,
        past: Dataset,
        steps: int,
        given: Regressors,
        level: float,
        paths: int,
        seed: int | None,
        uncertainty: bool,
        margins: str | None,
    ) -> "Forecast":
        """From the end of `past`, which starts with the fit's own rows."""
        require_level("level", level)
        fit = pool.leader
        margins = chosen_style(fit.style, fit.recursion.family, margins).margins
        steps, paths = require_count("steps", steps, most=MOST_STEPS), require_count("paths", paths)
        require_path_room(fit.recursion, steps, paths)
        future = future_rows(fit, past, steps, given)
        # Users add up the paths of different forecasts, so those must not share their draws.
        own = zlib.crc32(np.nan_to_num(past.y, nan=-1).astype(float).tobytes())
        rng = np.random.default_rng(own if seed is None else require_count("seed", seed, 0))
        projection = pool.project(
            past, future, paths, rng, margins=margins, uncertainty=uncertainty
        )
        if reason := refusal(fit.recursion, past, future, *projection[:2]):
            raise InputError(reason)
        if not fit.converged:
            warn(f"This forecast rests on a fit that did not converge: {fit.status.message}.")
        doubts = extrapolations(fit.recursion, past, future, projection.means)
        for message in (*untried_horizon(pool, steps), *doubts):
            warn(message)
        return cls._around(
            future.table(projection.means),
            future.with_last_category(projection.values),
            level,
            past.table(past.y).iloc[-_OBSERVED_ROWS:],
            discrete=projection.discrete,
            totals=tuple(total for total, _ in pool.sums),
        )

    @classmethod
    def _around(
        cls,
        means: pd.DataFrame,
        paths: np.ndarray,
        level: float,
        observed: pd.DataFrame,
        *,
        discrete: bool,
        totals: tuple[int, ...] = (),
    ) -> "Forecast":
        limits = (
            pd.DataFrame(part, means.index, means.columns) for part in intervals(paths, level)
        )
        state = dict(zip(("lower", "upper", "probability"), limits, strict=True))
        state |= {"_observed": observed, "_discrete": discrete, "_totals": totals}
        return cls.from_stored(state | {"means": means, "paths": paths, "level": level})

    def table(self) -> pd.DataFrame:
        """Means and intervals in long form: a row for each step and series."""
        parts = {
            "mean": self,
            "lower": self.lower,
            "upper": self.upper,
            "probability": self.probability,
        }
        return long_table(
            {name: part.to_numpy() for name, part in parts.items()}, self.index, self.columns
        )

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
        listed = (
            every if series is None else series if isinstance(series, list | pd.Index) else [series]
        )
        chosen = positions("The forecast", names, [str(name) for name in listed])
        means = pd.DataFrame(self).iloc[:, chosen]
        paths = self.paths[..., chosen]
        observed = self._observed.iloc[:, chosen]
        if over != "steps":
            means, observed = (
                table.sum(axis=1, skipna=False).to_frame("total") for table in (means, observed)
            )
            paths = paths.sum(2, keepdims=True)
        if over != "series":
            means, paths, observed = (
                means.cumsum().iloc[-1:],
                paths.sum(1, keepdims=True),
                observed.rolling(len(means)).sum(),
            )
        return self._around(
            means,
            paths,
            self.level,
            observed,
            discrete=self._discrete,
            totals=self._totals if series is None and over == "steps" else (),
        )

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
        table = self.quantiles(list(ends.values())).set_axis(list(ends), axis=1)
        return nixtla_table(pd.DataFrame(self), table, name)

    def to_hubverse(
        self,
        *,
        target: str = "value",
        levels: ArrayLike = HUB_LEVELS,
        reference_date: Hashable | None = None,
        hub: Hub | None = None,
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
        if hub is not None:
            if not np.array_equal(levels, HUB_LEVELS):
                raise InputError("The hub decides the levels. Leave them out.")
            (tasks, types), means = read_rules(hub), pd.DataFrame(self)
            target = chosen_target(tasks, None if target == "value" else target)
            round_ = find_round(tasks, self._observed.index, target, reference_date, horizon_zero)
            means = means.set_axis(list(map(str, series_names(means))), axis=1)
            table = submission(round_, means, self.paths, discrete=self._discrete, partial=partial)
            return ModelOutput.of(table, types)
        if horizon_zero is not None:
            raise InputError("horizon_zero is for a hub. Without one, pass reference_date.")
        quantiles = self.quantiles(levels).astype(np.int64 if self._discrete else float)
        return hubverse_table(
            pd.DataFrame(self), quantiles, self._observed.index, reference_date, target
        )

    def plot_fan(self, *, series: SeriesChoice = None, history: int = 60) -> plots.Figure:
        """Draw the latest observations, and the forecast with bands at 50% and at `level`.

        Args:
            series: a name or a list of names, which chooses the panels.
            history: how many observations to show.

        Returns:
            A matplotlib figure.
        """
        bands = {level: intervals(self.paths, level)[:2] for level in (self.level, 0.5)}
        return plots.fan(self._observed.iloc[-history:], pd.DataFrame(self), bands, series)


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Filtered(OpensVersion1):
    """What `Fit.filter` returns: a fit's coefficients, run on over later rows."""

    _source: FittedModel | Pool
    _data: Dataset
    _new_rows: int

    @classmethod
    def upgraded(cls, fields: State) -> State:
        return {
            "_source": fields["fit"].record,
            "_data": fields["_data"],
            "_new_rows": fields["_new_rows"],
        }

    @cached_property
    def _means(self) -> np.ndarray:
        pool = Pool.of(self._source)
        means = pool.means(self._data, len(self._data.index) - self._new_rows)
        require_in_range(pool.leader.recursion, self._new, means)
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
    ) -> "Filtered":
        """Go on over more rows.

        Args:
            y: the rows that follow those filtered so far.
            exog: their covariates, if the fit has any.
            exposure: their exposure, if the fit has one.
            trials: their numbers of trials, if the fit has them.

        Returns:
            The one-step-ahead means of these rows.
        """
        later = observed_rows(
            Pool.of(self._source).leader,
            self._data,
            y,
            Regressors(exog, exposure_or_trials(exposure, trials)),
        )
        return Filtered(self._source, self._data.followed_by(later), len(later.index))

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
        return Forecast.of(
            Pool.of(self._source),
            self._data,
            steps,
            Regressors(exog, exposure_or_trials(exposure, trials)),
            level,
            paths,
            seed,
            uncertainty,
            margins,
        )
