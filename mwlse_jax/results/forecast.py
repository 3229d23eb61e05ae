"""Forecasts, and filtering new rows with fitted coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from mwlse_jax.arrays import positions
from mwlse_jax.data import alignment, checks
from mwlse_jax.data.calendar import continued, is_calendar, row_name
from mwlse_jax.data.dataset import Dataset, encoded
from mwlse_jax.data.tables import as_frame, is_labelled, require_time_order
from mwlse_jax.errors import InputError, listing, require_count, require_level, warn
from mwlse_jax.estimation.inputs import Init
from mwlse_jax.models.base import Recursion
from mwlse_jax.models.linear import LinearRecursion
from mwlse_jax.results import plots
from mwlse_jax.results.paths import State, run_filter, run_paths
from mwlse_jax.results.predictive import Predictive
from mwlse_jax.results.stored import FORMAT, Stored

if TYPE_CHECKING:
    from mwlse_jax.results.fit import Fit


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
        "_format",
    ]

    lower: pd.DataFrame
    upper: pd.DataFrame
    probability: pd.DataFrame
    paths: np.ndarray
    level: float
    _observed: pd.DataFrame
    _discrete: bool

    def table(self) -> pd.DataFrame:
        """Means and intervals in long form: a row for each step and series."""
        parts = {"mean": self, "lower": self.lower, "upper": self.upper, "probability": self.probability}
        return long_table({name: part.to_numpy() for name, part in parts.items()}, self.index, self.columns)

    def plot_fan(self, *, series: Any = None, history: int = 60) -> Any:
        """The last `history` observations, then the forecast with its 50% band and its band at `level`."""
        bands = {level: intervals(self.paths, level, self._discrete)[:2] for level in (self.level, 0.5)}
        return plots.fan(self._observed.iloc[-history:], pd.DataFrame(self), bands, series)


def long_table(parts: dict[str, np.ndarray], rows: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """(rows, columns) arrays as the columns of one table."""
    times = rows.to_frame(index=False).set_axis([name or "time" for name in rows.names], axis=1)
    series = columns.to_frame(index=False).set_axis(["series", "category"][: columns.nlevels], axis=1)
    index = pd.MultiIndex.from_frame(times.merge(series, how="cross"))
    return pd.DataFrame({name: part.ravel() for name, part in parts.items()}, index=index)


def intervals(paths: np.ndarray, level: float, discrete: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower and upper limits, and the share of paths between them.

    Equal tails of a discrete distribution hold more than the level, so either end may move in by one where
    that brings the share nearer.
    """
    lower, upper = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    shifts = [(0, 0), (1, 0), (0, 1), (1, 1)] if discrete else [(0, 0)]
    options = np.array(
        [(lower + a, upper - b, ((paths >= lower + a) & (paths <= upper - b)).mean(0)) for a, b in shifts]
    )
    best = np.where(options[:, 0] <= options[:, 1], np.abs(options[:, 2] - level), np.inf).argmin(0)
    lower, upper, share = np.take_along_axis(options, best[None, None], axis=0)[0]
    return lower, upper, share


def project(
    recursion: Recursion,
    theta: np.ndarray,
    state: State,
    future: Dataset,
    predictive: Predictive,
    paths: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Forecast means and sample paths. A linear mean is exact; otherwise it is the paths' average conditional mean."""
    means, drawn = run_paths(recursion, theta, state, future, paths, lambda mean: predictive.draw(rng, mean))
    if isinstance(recursion, LinearRecursion) and recursion.link.name == "identity":
        means = run_paths(recursion, theta, state, future, 1, lambda mean: mean)[0]
    return means, drawn


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Stored):
    """A fit's coefficients run over its sample and the rows that followed."""

    fit: "Fit"
    _data: Dataset
    _new_rows: int

    @cached_property
    def _filtered(self) -> tuple[np.ndarray, State]:
        fit, init = self.fit, self.fit._controls.init
        # The starting mean is the fit's own: later rows have no part in it.
        own = Init(np.minimum(init.rows, np.int32(len(fit._data.index))), init.values)
        return run_filter(fit._recursion, fit.params.to_numpy(), self._data, own)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The new rows' one-step-ahead means."""
        return self._data.table(self._filtered[0]).iloc[len(self._data.index) - self._new_rows :]

    @property
    def resid(self) -> pd.DataFrame:
        return self._data.table(self._data.y - self._filtered[0], total=0).iloc[
            len(self._data.index) - self._new_rows :
        ]

    def __repr__(self) -> str:
        return f"One-step-ahead means\n{self.fittedvalues!r}"

    def _later(self, y: np.ndarray, index: pd.Index, exog: Any, exposure: Any) -> Dataset:
        data = self._data
        if (exposure is None) != (data.exposure is None):
            raise InputError(
                f"The model was fitted with an exposure. Pass exposure for the {len(index)} new rows."
                if exposure is None
                else "The model was fitted without an exposure. Leave it out."
            )
        values = alignment.future_covariates(
            exog, index, data.labels, shared=data.exog is None or data.exog.shape[1] == 1
        )
        later = replace(
            data,
            y=y,
            index=index,
            exog=values,
            exposure=alignment.exposures(exposure, index, data.labels, strict=False),
        )
        checks.check_regressors(self.fit._recursion, later)
        return later

    def filter(self, y: Any, *, exog: Any = None, exposure: Any = None) -> "Filtered":
        """Go on over more rows. `y` holds only the new ones."""
        data, frame = self._data, as_frame("y", y)
        if is_labelled(y) and data.labels.named:
            frame = frame.iloc[:, positions("y", [str(column) for column in frame.columns], data.labels.series)]
        if frame.shape[1] != len(data.columns):
            raise InputError(
                f"y has {frame.shape[1]} columns, but the fit has {len(data.columns)} series. Give it shape (rows, "
                "series)."
            )
        index = (
            frame.index
            if is_calendar(frame.index) and type(frame.index) is type(data.index)
            else continued(data.index, len(frame))
        )
        if is_calendar(index):
            if index[0] <= data.index[-1]:
                raise InputError(
                    f"y starts at {index[0]}, but the rows so far end at {data.index[-1]}. Pass only the later rows."
                )
            require_time_order("y", data.index[-50:].append(index))
        later = self._later(encoded(self.fit.model, frame, data.labels.categories)[0], index, exog, exposure)
        checks.check_values(self.fit._recursion, later, self.fit._options.missing)
        return Filtered(self.fit, data.followed_by(later), len(index))

    def forecast(
        self,
        steps: int,
        *,
        exog: Any = None,
        exposure: Any = None,
        level: float = 0.9,
        paths: int = 2000,
        seed: int = 0,
    ) -> Forecast:
        """As `Fit.forecast`, from the last filtered row."""
        require_level("level", level)
        fit, data, rng = self.fit, self._data, np.random.default_rng(require_count("seed", seed, 0))
        index = continued(data.index, require_count("steps", steps))
        future = self._later(np.full((steps, data.y.shape[1]), np.nan), index, exog, exposure)
        if not fit.converged:
            warn(f"This forecast rests on a fit that did not converge: {fit.status.message}.")
        means, drawn = project(
            fit._recursion,
            fit.params.to_numpy(),
            self._filtered[1],
            future,
            fit._predictive,
            require_count("paths", paths),
            rng,
        )
        result = Forecast(future.table(means))
        _check_range(fit._recursion, result)
        drawn = data.completed(drawn)
        limits = (
            pd.DataFrame(part, index, result.columns) for part in intervals(drawn, level, fit._predictive.discrete)
        )
        extras = (*limits, drawn, level, data.table(data.y).iloc[-1000:], fit._predictive.discrete, FORMAT)
        for name, value in zip(Forecast._metadata, extras, strict=True):
            setattr(result, name, value)
        return result


def _check_range(recursion: Recursion, means: pd.DataFrame) -> None:
    for row, column in np.argwhere(~np.isfinite(means.to_numpy()))[:1]:
        raise InputError(
            f"The simulated paths of {means.columns[column]!r} explode at {row_name(means.index, row)}: the fit is not "
            "stationary. Forecast fewer steps, or model the trend with a covariate."
        )
    outside = ((means < recursion.family.lowest) | (means > recursion.family.highest)).any()
    message = f"The forecast mean of {listing(means.columns[outside])} leaves the range of the data."
    if outside.any() and recursion.nonnegative:
        raise InputError(f'{message} A covariate exceeds its values in the sample; fit with link="logit".')
    if outside.any():
        warn(f"{message} The simulated paths stay inside it.")
