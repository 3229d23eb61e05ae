"""The pool of counts and amounts: its regressions, Holt-Winters smoothers and the seasonal naive.

Each forecasts several steps from many past origins. Their errors give the members' weights, and the
errors of the weighted mean give the distribution around it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.auto.errors import ErrorModel, PastForecasts, error_model
from mwlse_jax.auto.origins import means_from
from mwlse_jax.auto.seasons import Cycles
from mwlse_jax.auto.stacking import (
    combined,
    optimism,
    past_origins,
    pilot_forecasts,
    scaled_errors,
    stacking_weights,
)
from mwlse_jax.core.arrays import column_means
from mwlse_jax.engine.facets import unrounded
from mwlse_jax.engine.model import Model, Moments
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.scheduling import in_threads
from mwlse_jax.models.holt_winters.statement import HoltWinters
from mwlse_jax.models.seasons import cycles_in
from mwlse_jax.storage import stored

MEAN, NAIVE = "mean", "seasonal naive"
# The smoothers' grid, tuned by benchmarks/forecasts.py. The pairs (trend rate, damping) give no
# trend, a long drift, a recent drift, and a damped local slope.
_LEVEL_RATES, _TRENDS = (0.02, 0.15, 0.5, 0.95), ((0, 0), (0.003, 1), (0.04, 1), (0.3, 0.85))
_SEASON_RATES = {"Holt-Winters": [0.0], "Holt-Winters, changing": [0.4]}
_PRIORS = np.array([0.5, 0.44, 0.06])  # of all regressions, all smoothers, and the two benchmarks
# The one-step (infinitesimal) jackknife understates how far an estimate moves without a block of
# rows, so it is inflated, the more so the fewer cycles of the season have been seen.
_CYCLES_THAT_DOUBLE, _LONGEST_STEP = 3, 2.2
_BLOCK_SHARE, _LEAST_BLOCK = 3, 8  # it leaves out a third of the steps, and at least so many rows
_CELLS_FOR_REGRESSIONS = 40  # with fewer, their estimates are wild, and their prior falls
ROWS_A_STEP = 4  # with fewer rows for each step ahead, too few errors are independent
_EXPLODED = 10  # times the record; it keeps a member's squared errors finite


@stored
class Smoother(NamedTuple):
    name: str
    model: Model
    params: np.ndarray
    variants: np.ndarray  # (k, 3): the rates of the level and the trend, and the damping


@stored
@dataclass(frozen=True, eq=False)
class Stack:
    smoothers: tuple[Smoother, ...]
    period: int  # of the seasonal naive
    steps: int  # at which the members are judged, if there are enough rows
    # (members, steps, n), in the order of `_each`. Later steps have the weights of the last.
    weights: np.ndarray
    errors: ErrorModel

    def means(
        self, fits: Sequence[FittedModel], data: Dataset, origins: np.ndarray, steps: int
    ) -> np.ndarray:
        """(origins, steps, n)."""
        thetas = [fit.estimate.params for fit in fits]
        each = _each(fits, thetas, self.smoothers, (self.period, self.steps), data, origins, steps)
        ahead = np.minimum(np.arange(steps), self.weights.shape[1] - 1)
        return combined(each, self.weights[:, None, ahead], self.errors.scale)


def _benchmarks(data: Dataset, period: int, origins: np.ndarray, steps: int) -> np.ndarray:
    """The mean so far, and the slot's last value or else the series', a unit of exposure."""
    sizes = data.size * np.ones_like(data.y)
    rates = pd.DataFrame(data.y / sizes)
    by_slot = rates.groupby(np.arange(len(rates)) % period).ffill().to_numpy()
    rows = origins[:, None] - period + np.arange(steps) % period
    found = np.where(rows[..., None] < 0, np.nan, by_slot[np.maximum(rows, 0)])
    found = np.where(np.isnan(found), rates.ffill().fillna(0).to_numpy()[origins - 1, None], found)
    mean = rates.expanding().mean().fillna(0).to_numpy()[origins - 1, None] + 0 * found
    ahead = np.minimum(origins[:, None] + np.arange(steps), len(rates) - 1)
    return np.array([mean, found]) * sizes[ahead]


def smoother_for(cycles: Cycles, family: str) -> HoltWinters:
    return HoltWinters(seasons=cycles.slots, holidays=cycles.holidays, family=family)


class _Run(NamedTuple):
    model: Model
    thetas: np.ndarray
    variants: np.ndarray | None = None

    def means(
        self, data: Dataset, known: int, origins: np.ndarray, steps: int, usual: int
    ) -> np.ndarray:
        # A smoother is not fitted, so its kinks do no harm.
        recursion, own = unrounded(self.model.bind(data.labels)), data.with_design(self.model)
        return means_from(recursion, self.thetas, own, known, origins, steps, self.variants, usual)


def _each(
    fits: Sequence[FittedModel],
    thetas: Sequence[np.ndarray],
    smoothers: Sequence[Smoother],
    cycle: tuple[int, int],
    data: Dataset,
    origins: np.ndarray,
    steps: int,
) -> np.ndarray:
    """(members, origins, steps, n). `cycle` is the naive's period and the judged steps."""
    runs = [_Run(fit.model, theta) for fit, theta in zip(fits, thetas, strict=True)]
    runs += [_Run(*one[1:]) for one in smoothers]
    rest = data, len(fits[0].data.index), origins, steps, cycle[1]
    parts = in_threads(lambda run: run.means(*rest), runs)
    return np.concatenate([*parts, _benchmarks(data, cycle[0], origins, steps)])


def compile_members(regression: Model, smoother: HoltWinters, data: Dataset, steps: int) -> None:
    """For another thread, while the regressions compile theirs."""
    effects = np.zeros(len(data.columns) * len(data.labels.exog))
    runs = [_Run(regression, np.zeros(regression.bind(data.labels).size))]
    for run in runs + [_Run(*one[1:]) for one in _smoothers(smoother, effects)][-2:]:
        run.means(data, len(data.index), np.ones(1, int), 1, steps)


def _without_the_rows_ahead(fit: FittedModel, origins: np.ndarray, steps: int) -> np.ndarray:
    """(origins, m): θ without the rows that each origin forecasts, by the block jackknife.

    It is approximated from the rows' influence, so that nothing is fitted again.
    """
    rows = len(fit.data.index)
    moments = Moments(np.arange(rows), fit.data.times)
    cycles = min(
        (cycles_in(one, moments) for one, _ in getattr(fit.model, "seasons", ())), default=np.inf
    )
    sums = np.pad(np.nan_to_num(fit.estimate.influence[:rows]).cumsum(0), ((1, 0), (0, 0)))
    moves = (
        sums[np.minimum(origins + max(steps // _BLOCK_SHARE, _LEAST_BLOCK), rows)] - sums[origins]
    )
    return (
        fit.estimate.params - min(1 + _CYCLES_THAT_DOUBLE / max(cycles, 1), _LONGEST_STEP) * moves
    )


def _smoothers(model: HoltWinters, effects: np.ndarray) -> tuple[Smoother, ...]:
    """`effects` are the covariates'."""
    variants = np.array([(level, *trend) for level, trend in product(_LEVEL_RATES, _TRENDS)], float)
    rates = _SEASON_RATES if model.seasons else {"Holt-Winters": []} if model.holidays else {}
    forms = {name: (model, rate) for name, rate in rates.items()}
    forms["Holt"] = (HoltWinters(family=model.family), [])
    return tuple(
        Smoother(name, form, np.r_[variants[0], rate, effects], variants)
        for name, (form, rate) in forms.items()
    )


def fit_stack(
    fits: dict[str, FittedModel], family: str, cycles: Cycles, *, discrete: bool
) -> tuple[Stack, pd.DataFrame]:
    """Also each member's mean weight, and its error relative to the seasonal naive's.

    The best fit comes first.
    """
    members, period, steps = list(fits.values()), cycles.period, cycles.steps
    data, best, cycle = members[0].data, members[0], (period, steps)
    effects = best.estimate.params[best.names.str.startswith("D[")]
    smoothers = _smoothers(smoother_for(cycles, family), effects)
    origins, recency = past_origins(rows := len(data.index), period)
    steps = max(min(steps, rows // ROWS_A_STEP), 1)
    thetas = [_without_the_rows_ahead(fit, origins, steps) for fit in members]
    each = _each(members, thetas, smoothers, cycle, data, origins, steps)
    scale = column_means(
        np.where(data.y > 0, data.y, np.nan), 1 if discrete else np.finfo(float).eps
    )
    highest = _EXPLODED * np.maximum(np.nanmax(data.y, 0), scale)
    each = np.fmin(each, highest)

    actual = np.pad(data.y, ((0, steps), (0, 0)), constant_values=np.nan)
    actual = actual[targets := origins[:, None] + np.arange(steps)]
    scored = ~np.isnan(actual) & np.logical_or.accumulate(~np.isnan(data.y))[origins - 1, None]
    past = PastForecasts(np.where(scored, actual, 0), actual, recency[:, None, None] * scored)
    pilot = pilot_forecasts(each, past, len(fits))
    past = past._replace(actual=np.where(scored, actual, pilot), means=pilot)
    errors = scaled_errors(each, past)
    smoothed = np.median(each[len(fits) : -2 : 3], 0)
    of_all, of_regressions = optimism(past._replace(means=smoothed), scale, rows)
    errors[: len(fits)] *= of_regressions
    counts = [len(fits), len(each) - len(fits) - 2, 2]
    prior = np.repeat(_PRIORS / counts, counts)
    prior[: len(fits)] *= min((~np.isnan(data.y)).sum() / _CELLS_FOR_REGRESSIONS, 1) ** 2
    seen = np.where(scored, actual, np.nan)
    varies = np.fmax.reduce(seen, (0, 1)) > np.fmin.reduce(seen, (0, 1))
    weights = stacking_weights(errors, prior, rows, varies)
    means = np.einsum("mohi,mhi->ohi", each, weights)
    past = past._replace(actual=np.where(scored, actual, means), means=means)
    of_the_mix = of_all * (1 + weights[: len(fits)].sum(0) * (of_regressions - 1))
    around = error_model(past, scale, targets, of_the_mix, discrete=discrete)
    stack = Stack(smoothers, *cycle, weights, around)

    names = np.array([*fits, *(one.name for one in smoothers for _ in one.variants), MEAN, NAIVE])

    def error_of(name: str) -> np.ndarray:
        own = weights[names == name] + np.finfo(float).tiny
        mean = np.einsum("mohi,mhi->ohi", each[names == name], own / own.sum(0))
        return past.overall(np.abs(past.actual - mean)) + 1e-6 * scale

    table = (
        pd.Series(weights.mean((1, 2)), names).groupby(level=0, sort=False).sum().to_frame("weight")
    )
    naive = error_of(NAIVE)
    table["error"] = [np.exp(np.log(error_of(name) / naive).mean()) for name in table.index]
    return stack, table
