"""`auto_fit`, its result, and its backtest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.auto.members import Maximum, PoolOptions, checked_model, fit_pool
from mwlse_jax.auto.pool import Pool
from mwlse_jax.auto.stack import ROWS_A_STEP
from mwlse_jax.core.errors import InputError, listing, warn, warn_of
from mwlse_jax.core.labels import row_name
from mwlse_jax.core.progress import progress_bar
from mwlse_jax.core.status import Status
from mwlse_jax.core.summary import Summary
from mwlse_jax.core.types import TableLike
from mwlse_jax.engine.model import Model
from mwlse_jax.fitting.batches import BatchFit, batch_failures
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fit import with_warnings_issued
from mwlse_jax.fitting.intake import dataset_of, likely_seasons, on_the_clock, with_design
from mwlse_jax.fitting.notes import concerns
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.residuals import dispersions
from mwlse_jax.fitting.result import Fit
from mwlse_jax.forecasting.backtest import CHOOSERS, Attempts, Origins, begun_in, to_score
from mwlse_jax.forecasting.forecast import Filtered
from mwlse_jax.forecasting.projection import Projection
from mwlse_jax.forecasting.scores import OriginForecast
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import SeasonsLike
from mwlse_jax.storage import stored

_IGNORED = "Its coefficients were chosen to forecast; to test any, fit a model of your own."


@stored
class PoolFiltered(Filtered):
    """A pool, run on over later rows."""

    @property
    def _record(self) -> FittedModel:
        return self._source.leader

    def _one_step(self, first: int) -> np.ndarray:
        return self._source.means(self._data, first)

    def _projected(
        self, future: Dataset, paths: int, rng: np.random.Generator, **how: Any
    ) -> Projection:
        rows, steps = len(self._record.data.index), len(future.index)
        if self._source.stack is not None and steps * ROWS_A_STEP > rows:
            warn(
                f"{rows} rows show too little of the errors {steps} steps ahead. If the series "
                f"trend or wander, the intervals after step {rows // ROWS_A_STEP} are probably "
                "too narrow. Give more rows, or forecast fewer steps."
            )
        return self._source.project(self._data, future, paths, rng, **how)


@stored
class PoolFit(Fit):
    """The fit of a pool's leading regression, whose forecasts are those of the whole pool."""

    @property
    def record(self) -> FittedModel:
        return self._source.leader

    @property
    def _end(self) -> Filtered:
        return PoolFiltered(self._source, self.record.data, 0)

    def _chances(self) -> tuple[np.ndarray, np.ndarray]:
        return self._source.cdf()

    @property
    def candidates(self) -> pd.DataFrame:
        return self._source.candidates.copy()

    @property
    def call(self) -> str:
        return self._source.call

    @property
    def _failures(self) -> list[str]:
        count, tried = self._source.dropped, len(self._source.candidates)
        return [f"{count} of the {tried} candidates failed, and are left out."] * bool(count)

    @cached_property
    def warnings(self) -> list[str]:
        return concerns(self.record) + self._failures

    def summary(self, *, alpha: float = 0.05, bootstrap: int | None = None) -> Summary:
        summary, pool = super().summary(alpha=alpha, bootstrap=bootstrap), self._source
        notes = self._failures
        facts, tables = summary.facts | {"Same as": str(pool.call)}, dict(summary.tables)
        if "member" in pool.candidates:
            members = pool.candidates.set_index("member")
            tables["Pool"] = members.filter(["weight", "error", "parameters", "score", "outcome"])
            del facts["Persistence"]
            notes.append(
                f"This is the summary of the leading member, '{members.index[0]}', the regression "
                "with the most weight. Forecasts, filters and backtests use the whole pool. "
                + _IGNORED
            )
        else:  # release 0.2.0 kept a single model
            notes.append(
                f"The model was chosen among {len(pool.candidates)} candidates. {_IGNORED}"
            )
        columns = pool.leader.data.columns
        notes += [
            f"Series '{columns[total]}' is the sum of {listing(columns[list(parts)])}"
            + f" and a remainder of {share:.2%}" * bool(share)
            + ", and is forecast from their paths."
            for (total, parts), share in zip(pool.sums, pool.totals.shares.mean(0), strict=True)
        ]
        return replace(summary, facts=facts, tables=tables, notes=[*summary.notes, *notes])


def auto_fit(
    y: TableLike,
    *,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    network: Network | None = None,
    seasons: SeasonsLike | None = None,
    family: str | None = None,
    missing: str = "skip",
    maximum: Maximum | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a pool of models that forecasts well without any choice of yours.

    Its members are four regressions on EWMAs of the past, Holt-Winters smoothers, the mean and the
    seasonal naive. They are stacked by their errors from earlier origins, several steps ahead, and
    the intervals come from the errors of that mix. Binary series have the regressions alone.

    A long run of zeros before a series begins is taken as not yet observed, and a clear level shift
    as lasting, each with a warning. A series that is the sum of others is forecast as that sum.

    Args:
        y: counts, positive or binary series, in any form that `fit` takes.
        exog: covariates, as in `fit`. Every member but the naive has them all.
        exposure: as in `fit`.
        network: which series affect each other. Without one, cross effects come from the mean of
            all the others.
        seasons: each with its most harmonics, as in `INGARCH`; `()` for none. By default they come
            from the dates, or without dates from the periodogram.
        family: "counts", "positive" or "binary"; by default, what the values look like.
        missing: "skip" leaves NaN cells out; "raise" refuses them.
        maximum: the highest value possible, such as 100 for percentages; or a dict of them by
            series. No path passes it.
        progress: whether to show a bar; by default, on a terminal.

    Returns:
        The fit of the leading regression, whose `forecast` and `filter` use the whole pool. Its
        `candidates` has the members and their weights, and `call` the call that reproduces it.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.auto_fit(mw.datasets.meningococcal())
        >>> fit.forecast(12).quantiles([0.05, 0.5, 0.95]).shape
        (48, 3)
    """
    options = PoolOptions(network, seasons, family, missing, maximum)
    data = dataset_of(Model(), y, exog, exposure, missing)
    return with_warnings_issued(PoolFit(pool_for(data, options, progress)))


def pool_for(data: Dataset, options: PoolOptions, progress: bool | None) -> Pool:
    model, seasons = checked_model(data, options), likely_seasons(data)
    return fit_pool(on_the_clock(data), model, options, seasons, progress=progress)


def _of_a_pool(
    data: Dataset, window: slice, origins: Origins, asked: PoolOptions
) -> tuple[FittedModel, OriginForecast | None]:
    begun = begun_in(past := origins.past(data, window))
    if begun.any() and not begun.all():
        asked = replace(asked, network=asked.network and asked.network.among(data.labels, begun))
        if isinstance(asked.maximum, Mapping | pd.Series):
            kept = {
                name: one for name, one in asked.maximum.items() if name not in data.columns[~begun]
            }
            asked = replace(asked, maximum=kept)
        data, past = data.only(begun), past.only(begun)
    pool = pool_for(past, asked, progress=False)
    if not (fit := pool.leader).converged:
        return fit, None
    # The leader's own columns count rows from the start of its window.
    whole = data.rows(slice(window.start, window.stop + origins.steps))
    whole = with_design(replace(whole, labels=fit.data.labels), fit.model)
    future = whole.rows(slice(len(fit.data.index), None)).after(fit.data)
    if future.exposed is not None:  # a cell whose exposure is unknown is not scored either way
        future = replace(future, exposed=np.nan_to_num(future.exposed))
    rng = origins.generator(window)
    projection = pool.project(fit.data, future, origins.paths, rng, uncertainty=origins.uncertainty)
    return fit, to_score(fit, future, projection)._replace(series=begun)


def _of_pools(
    data: Dataset, origins: Origins, options: Mapping[str, Any], progress: bool | None
) -> tuple[BatchFit, Attempts, pd.Series]:
    """An origin whose rows cannot be fitted has no leader. A bad value is an error, as ever."""
    checked_model(data, asked := PoolOptions.of(options))
    outcomes, refusals = list[tuple[FittedModel | None, OriginForecast | None]](), []
    with progress_bar(progress, "origin", total=len(origins.windows)) as advance:
        for window in origins.windows:
            try:
                outcomes.append(_of_a_pool(data, window, origins, asked))
            except InputError as error:
                outcomes.append((None, None))
                refusals.append(f"At the origin {row_name(data.index, window.stop - 1)}: {error}")
            advance(1)
    if len(refusals) == len(outcomes):
        raise InputError(f"No origin could be fitted. {refusals[0]}")
    warn_of([], refusals[:1])
    records, attempts = zip(*outcomes, strict=True)
    fits, ends = _as_batch(records, data.columns), [window.stop - 1 for window in origins.windows]
    warn_of(batch_failures(fits.status, "origins"), [])
    models = pd.Series([one and repr(one.model) for one in records], data.index[ends], name="model")
    return fits, attempts, models


def _as_batch(fits: Sequence[FittedModel | None], series: pd.Index) -> BatchFit:
    """Fits of different models, over all their parameters. None stands for unusable data."""

    def table(values: Callable[[FittedModel], ArrayLike]) -> pd.DataFrame:
        return pd.DataFrame(
            [dict(fit.by_parameter(values(fit), "")) if fit else {} for fit in fits]
        )

    def column(name: str, otherwise: float) -> np.ndarray:
        return np.array([getattr(fit.estimate, name) if fit else otherwise for fit in fits])

    params = table(lambda fit: fit.estimate.params)
    dispersion = pd.DataFrame([dict(dispersions(fit)) if fit else {} for fit in fits])
    return BatchFit(
        list(params),
        params.to_numpy(),
        table(lambda fit: fit.estimate.bse).to_numpy(),
        column("objective", np.nan),
        column("status", Status.UNUSABLE_DATA),
        column("iterations", 0),
        dispersion.reindex(columns=series).to_numpy(),
        on_bound=table(lambda fit: fit.estimate.on_bound).eq(True).to_numpy(),
        starts_disagree=np.zeros(len(fits), bool),
        fixed=table(lambda fit: fit.free).ne(True).to_numpy(),
    )


CHOOSERS[auto_fit] = _of_pools
