"""Searching for pulses, decays and steps at unknown times, one after another.

The p-value comes from a parametric bootstrap that refits every sample and repeats the whole search.
Multipliers would be quicker, but they miss how an outlier feeds back into the regressors, and
reject nearly twice too often.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from scipy.special import expit

from mwlse_jax.core.errors import (
    ConvergenceWarning,
    require_choice,
    require_count,
    require_level,
    warn,
)
from mwlse_jax.core.figures import Figure
from mwlse_jax.core.labels import row_label
from mwlse_jax.core.summary import Summarized, Summary
from mwlse_jax.core.types import Cells, SeriesChoice
from mwlse_jax.core.xla.lanes import over_lanes
from mwlse_jax.engine.covariance import weights_at
from mwlse_jax.engine.derivatives.jacobian import with_slope
from mwlse_jax.engine.model import side_by_side
from mwlse_jax.engine.plan import Controls, Inputs, Plan
from mwlse_jax.engine.recursion import State
from mwlse_jax.engine.rollout import mean_of, run_over
from mwlse_jax.engine.stages import run_stages
from mwlse_jax.fitting.chunking import Chunking
from mwlse_jax.fitting.plots import with_interventions
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import fit_many
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.inference.added_terms import LastStage, last_stage_loss, with_added
from mwlse_jax.inference.bootstrap import inputs_of_draws, simulated_samples
from mwlse_jax.inference.hypotheses import require_converged, unshrunk
from mwlse_jax.storage import stored

KINDS = ("pulse", "decay", "step")
# A step within this many rows of either end cannot be told from a pulse or from the intercept.
_SHORTEST_STEP = 5
# The mean square of a pulse's score is averaged over this many rows, because its draws are heavy-
# tailed. tests/statistical/test_score_tests.py checks the size that results.
_SMOOTHED_ROWS = 21
# A fall in the weighted squares below this is noise. Such falls count as equal, or their logarithms
# would set the scale.
_LEAST_GAIN = 1.0
_LEAST_UNFOLLOWED = 0.05  # bounds the factor by which `_unfollowed` can raise a step's score
# If a score's mean square is below this share of the typical one, the model has that term already.
_EXPRESSED = 1e-4


class Pulses(NamedTuple):
    """A fit, and what a pulse in each cell would do to it."""

    status: Any
    params: Any
    fitted: Any  # (T, n)
    scores: Any  # (T, n)
    gains: Any  # (T, n): about how much a cell's own residual counts in its score
    memory: Any  # (n,): about what share of a pulse the past means carry into the next row


def fit_with_pulses(plan: Plan, inputs: Inputs, controls: Controls) -> Pulses:
    """Fit, and give the score of a pulse in every cell.

    The design's last column is a probe: its values are 0, and its coefficient is held at 1. The
    derivative of the loss in those values, which one pass backwards gives, is then each cell's
    score.
    """
    fit = run_stages(plan, inputs, controls)
    working = fit.working
    assert working is not None
    weighted = (controls.reweightings > 0) & ~controls.quasi_later
    variance = jnp.where(weighted, working.variance, 1)
    weights_of = variance, working.variance_parameters, working.correlation
    finished = LastStage(fit.params, weighted, *weights_of, fit.floored > 0)
    loss, phi = last_stage_loss(plan, inputs, controls, finished)
    recursion, sample = loss.recursion, loss.sample
    assert sample.exog is not None
    design = sample.exog

    def means(probe: Cells, update: Callable[..., State] | None = None) -> Cells:
        probed = sample._replace(exog=design.at[..., -1].set(probe))
        return mean_of(
            recursion, run_over(recursion, phi, probed, update=update).predictors, sample
        )

    nothing = jnp.zeros_like(sample.y)
    mean, backwards = jax.vjp(means, nothing)
    # With no derivative through the state, what is left is the effect on the row's own mean.
    alone = partial(means, update=lambda *given: lax.stop_gradient(recursion.update(*given)))
    direct, lasting = (with_slope(function, nothing)[1] for function in (alone, means))
    weights = weights_at(loss, mean)
    memory = jnp.where(
        recursion.family.groups > 1, 0, 1 - sample.average(direct) / sample.average(lasting)
    )
    gains = jnp.where(recursion.family.groups > 1, sample.used, weights.scale**2 * direct)
    scores = backwards(weights.apply(sample.y - mean))[0]
    return Pulses(fit.status, fit.params, fit.fitted, scores, gains, memory)


def pulse_chunk(plan: Plan, width: int, inputs: Inputs, controls: Controls) -> Pulses:
    return over_lanes(lambda lane: fit_with_pulses(plan, lane, controls), inputs, width)


class Found(NamedTuple):
    row: int
    kind: str
    series: int | None  # None for all
    statistic: float
    pvalue: float


class _CellScores(NamedTuple):
    """What the search needs of each bootstrap sample. The data themselves are sample 0."""

    scores: np.ndarray  # (samples, T, d): of a pulse in each cell
    # Likewise, the variance of the part that the cell's own residual gives.
    variances: np.ndarray
    memory: np.ndarray  # (samples, d)
    samples: np.ndarray  # (samples, T, n), as are the rest
    means: np.ndarray
    precisions: np.ndarray  # of the residuals; 0 in cells that are not used


def shape_of(kind: str, decay: float) -> float:
    """The share of the effect that is left a row later."""
    return {"pulse": 0.0, "decay": decay, "step": 1.0}[kind]


def _refits(
    fit: FittedModel, samples: np.ndarray, design: Callable[[int], np.ndarray] | None = None
) -> Pulses:
    """`design` gives a sample's own regressors, by its number."""
    inputs, rows = inputs_of_draws(fit), len(fit.data.y)

    def lane(number: int) -> Inputs:
        return inputs._replace(
            y=samples[number], exog=inputs.exog if design is None else design(number)
        )

    pulses = fit_many(
        fit.plan, fit.controls, lane, len(samples), rows, Chunking(), None, pulse_chunk
    )
    return pulses._replace(
        **{name: getattr(pulses, name)[:, :rows] for name in ("fitted", "scores", "gains")}
    )


def _discounted(cells: np.ndarray, rate: float) -> np.ndarray:
    """Along axis 1: each row plus `rate` times the same sum from the next row on."""
    sums = cells.copy()
    for row in range(cells.shape[1] - 2, -1, -1) if rate else ():
        sums[:, row] += rate * sums[:, row + 1]
    return sums


def _variances(cells: np.ndarray, memory: np.ndarray, rate: float) -> np.ndarray:
    """The variance of the score of an intervention that starts in each row: Σ_k g(k)²·cells[t + k].

    g is the intervention's effect on the mean. It fades by `rate`, and the past means carry the
    share `memory` of it on. Leaving that out would scale each sample's statistics by its own
    estimate of the memory, and make the bootstrap too wide.
    """
    squares, mixed, total = cells[:, -1], cells[:, -1], cells.copy()
    for row in range(cells.shape[1] - 2, -1, -1):
        squares = cells[:, row] + rate**2 * squares
        total[:, row] = squares + memory**2 * total[:, row + 1] + 2 * memory * rate * mixed
        mixed = squares + memory * rate * mixed
    return total


def _unfollowed(means: np.ndarray) -> np.ndarray:
    """(samples, T, d): the share of a step from each row on that the means do not explain."""
    rows, centred = means.shape[1], means - means.mean(1, keepdims=True)
    after = rows - np.arange(rows)[:, None]
    spread = (centred**2).sum(1, keepdims=True) * after * (1 - after / rows)
    explained = _discounted(centred, 1) ** 2 / np.where(spread > 0, spread, np.inf)
    return np.maximum(1 - explained, _LEAST_UNFOLLOWED)


def _standardized(scores: np.ndarray, kind: str) -> np.ndarray:
    """(samples, T, columns) scores, divided by their root mean square over the samples."""
    squares = (scores**2).mean(0)
    possible = squares > _EXPRESSED * np.median(squares, axis=0)
    if kind != "step":
        windows = pd.DataFrame(np.where(possible, squares, np.nan)).rolling(_SMOOTHED_ROWS, 1, True)
        squares = windows.mean().to_numpy()
    return scores / np.sqrt(np.where(possible, squares, np.inf))


def _statistics(fit: FittedModel, cells: _CellScores, kind: str, decay: float) -> list[np.ndarray]:
    """Squared z: (samples, T, d) for each series, and (samples, T, 1) for all together."""
    rate, rows = shape_of(kind, decay), np.arange(cells.scores.shape[1])[:, None]
    margin = {"pulse": 0, "decay": 1, "step": _SHORTEST_STEP}[kind]
    possible = (rows >= fit.recursion.lags + margin * (kind == "step")) & (
        rows < len(rows) - margin
    )
    rough = _discounted(cells.scores, rate) / np.sqrt(
        np.maximum(_variances(cells.variances, cells.memory, rate), np.finfo(float).tiny)
    )
    if kind == "step":
        rough /= np.sqrt(_unfollowed(cells.means[..., : fit.recursion.d]))
    z = _standardized(rough * possible, kind)
    return [z**2] if z.shape[2] == 1 else [z**2, _standardized(z.sum(2, keepdims=True), kind) ** 2]


def _bootstrapped(fit: FittedModel, draws: int, rng: np.random.Generator) -> _CellScores:
    predictive = distribution_of(fit).with_tails()
    samples = np.concatenate([fit.data.y[None], simulated_samples(fit, predictive, draws, rng)])
    pulses = _refits(fit, samples)
    kept = (pulses.status == 0) | (np.arange(len(samples)) == 0)
    if not kept.all():
        warn(
            f"{(~kept).sum()} of {draws} bootstrap fits did not converge, and are left out of the "
            "p-value.",
            ConvergenceWarning,
        )
    means, used = pulses.fitted[kept], np.asarray(fit.data.sample(fit.recursion).used)
    usual = fit.safe_means
    family = fit.recursion.family.given(fit.data.size)
    inside = (means > family.lowest) & (means < family.highest)
    variances = predictive.given(fit.data.size).variance(np.where(inside, means, usual))
    dispersions = np.where(used, (samples[kept] - means) ** 2 / variances, 0).mean(1, keepdims=True)
    by_series = (len(means), len(usual), -1, fit.recursion.d)
    scores, spreads = (
        part.reshape(by_series).sum(2)
        for part in (pulses.scores[kept], pulses.gains[kept] ** 2 * variances * dispersions)
    )
    memory = np.clip(np.nan_to_num(pulses.memory[kept, : fit.recursion.d]), -1, 1)
    precisions = used / np.where(dispersions > 0, variances * dispersions, np.inf)
    return _CellScores(scores, spreads, memory, samples[kept], means, precisions)


def _strongest(statistics: Sequence[np.ndarray], kind: str, sample: int) -> Found:
    """One sample's strongest candidate.

    `statistics` has those for single series, and then those for all together.
    """
    in_all, own = max(
        enumerate(part[sample] for part in statistics), key=lambda pair: pair[1].max()
    )
    row, series = np.unravel_index(own.argmax(), own.shape)
    return Found(int(row), kind, None if in_all else int(series), float(own.max()), np.nan)


def _gains_of(
    steps: Sequence[Found], freed: FittedModel, place: int, cells: _CellScores
) -> np.ndarray:
    """(samples,): the fall in the weighted squares from a refit with each sample's step.

    A fit that lacks a step follows it with a higher persistence, so the step's score stays small
    however large it is.
    """
    shared = np.asarray(freed.inputs.exog)

    def design(number: int) -> np.ndarray:
        own = shared.copy()
        own[..., place] = _column(freed, steps[number], 1)
        return own

    means = _refits(freed, cells.samples, design).fitted
    falls = cells.precisions * ((cells.samples - cells.means) ** 2 - (cells.samples - means) ** 2)
    return np.maximum(np.nansum(falls, axis=(1, 2)), _LEAST_GAIN)


def _search(
    cells: _CellScores,
    fit: FittedModel,
    kinds: Sequence[str],
    decay: float,
    level: float,
    gains_of: Callable[[list[Found]], np.ndarray],
) -> Found:
    """The strongest candidate, with a p-value for the whole search."""
    best, maxima = [], []
    for kind in kinds:
        groups = _statistics(fit, cells, kind, decay)
        if kind == "step":
            steps = [_strongest(groups, kind, sample) for sample in range(len(cells.scores))]
            maxima.append(gains_of(steps))
            best.append(steps[0]._replace(statistic=float(maxima[-1][0])))
            continue
        for in_all, statistics in enumerate(groups):
            one = _strongest([statistics], kind, 0)
            best.append(one._replace(series=None) if in_all else one)
            maxima.append(statistics.max((1, 2)))
    # Pulses have far heavier tails than steps. Ranks keep a group from hiding the others; sizes
    # break ties.
    logs = np.log(np.maximum(maxima, np.finfo(float).tiny)).T
    sizes = (logs - logs.mean(0)) / np.maximum(logs.std(0), np.finfo(float).eps)
    strength = pd.DataFrame(logs).rank(method="min").to_numpy() + expit(sizes)
    pvalues = (strength.max(1)[:, None] >= strength[0]).mean(0)
    significant = [
        one._replace(pvalue=float(p))
        for one, p in zip(best, pvalues, strict=True)
        if p <= max(level, pvalues.min())
    ]
    return max(significant, key=lambda one: one.statistic)


def _column(fit: FittedModel, found: Found, decay: float) -> np.ndarray:
    """(T, n).

    Where ν is in the data's units, an intervention in all series is in proportion to their
    averages.
    """
    recursion, since = fit.recursion, np.arange(len(fit.data.y)) - found.row
    course = np.where(since >= 0, shape_of(found.kind, decay) ** np.maximum(since, 0), 0)
    if found.series is not None:
        return course[:, None] * (np.arange(recursion.n) % recursion.d == found.series)
    level = np.abs(np.asarray(fit.data.sample(recursion).level))
    additive = (
        recursion.link.in_data_units and not fit.model.has_offset and recursion.family.has_edge
    )
    return course[:, None] * (level / level.mean() if additive else np.ones(recursion.n))


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Interventions(Summarized):
    """What `Fit.detect_interventions` found. Its length is their number.

    Attributes:
        pvalue: of the first search, which tests that there is no intervention at all.
        fittedvalues: the means of the fit with all that were found.
    """

    pvalue: float
    fittedvalues: pd.DataFrame
    _table: pd.DataFrame
    _observed: pd.DataFrame
    _marks: list[Any]
    _notes: list[str]

    def __len__(self) -> int:
        return len(self._table)

    def table(self) -> pd.DataFrame:
        """The interventions in the order found: time, kind, series, size, statistic and p.

        The size is what the intervention adds to the predictor ν in its first row.
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The table, with notes on how the search ended."""
        table = self._table.assign(time=[row_label(time) for time in self._table["time"]])
        tables = {"Interventions": table} if len(self) else {}
        return Summary("Search for interventions", {"Found": str(len(self))}, tables, self._notes)

    def plot(self, *, series: SeriesChoice = None) -> Figure:
        """Draw the data and the means with the interventions, each marked where it starts.

        Args:
            series: a name or a list of names, which chooses the panels.

        Returns:
            A matplotlib figure.
        """
        return with_interventions(self._observed, self.fittedvalues, self._marks, series)


def detect(
    fit: FittedModel,
    kinds: str | Sequence[str],
    decay: float,
    level: float,
    most: int,
    draws: int,
    seed: int,
) -> Interventions:
    """Search, add the strongest intervention to the model, refit, and search again."""
    kinds = list(dict.fromkeys([kinds] if isinstance(kinds, str) else kinds))
    for kind in kinds or [""]:
        require_choice("kinds", kind, KINDS)
    require_level("decay", decay)
    require_level("alpha", level)
    most = require_count("most", most, most=len(fit.data.index))
    draws = require_count("draws", draws, int(np.ceil(1 / level)) - 1)
    seed = require_count("seed", seed, 0)
    fit = unshrunk(fit)
    require_converged(fit)
    rng = np.random.default_rng(seed)
    columns = np.zeros((*fit.data.y.shape, most + 1))
    found = list[Found]()
    current, base = with_added(fit, columns, common=True), fit.recursion.size
    # One larger model has room for all, so that nothing compiles twice. Its last column is the
    # search's probe.
    column_of = np.arange(current.recursion.size - base) % (most + 1)

    def holding(model: FittedModel, more: int = 0) -> FittedModel:
        added = np.where(column_of < len(found) + more, np.nan, column_of == most)
        held = np.r_[fit.controls.fixed, added]
        theta = np.where(np.isnan(held), model.estimate.params, held)
        options = replace(
            model.options, start=theta, fixed=model.by_parameter(held, "fixed").dropna()
        )
        data = replace(model.data, design=side_by_side([fit.data.regressors, columns]))
        return replace(
            model, data=data, options=options, estimate=model.estimate._replace(params=theta)
        )

    rejected = None
    while len(found) < most:
        cells = _bootstrapped(held := holding(current), draws, rng)
        gains_of = partial(
            _gains_of, freed=holding(current, 1), place=len(found) - most - 1, cells=cells
        )
        candidate = _search(cells, held, kinds, decay, level, gains_of)
        if candidate.pvalue > level:
            rejected = candidate
            break
        columns[..., len(found)] = _column(fit, candidate, decay)
        found.append(candidate)
        status, theta, fitted = (
            part[0] for part in _refits(holding(current), fit.data.y[None])[:3]
        )
        estimate = current.estimate._replace(params=theta, fitted=fitted, converged=status == 0)
        current = replace(current, estimate=estimate)
        if not current.converged:
            warn(
                f"The fit with {len(found)} interventions did not converge, so the search ends "
                "there and their sizes are rough."
            )
            break
    return _reported(current, found, rejected, current.estimate.params[base:], decay)


def _reported(
    fit: FittedModel, found: list[Found], last: Found | None, sizes: np.ndarray, decay: float
) -> Interventions:
    """`last` is the strongest candidate of the search that ended the sequence."""
    times, names = fit.data.index, {None: "all"} | dict(enumerate(fit.data.columns))
    rows = [
        (times[one.row], one.kind, names[one.series], size, one.statistic, one.pvalue)
        for one, size in zip(found, sizes, strict=False)
    ]
    order = pd.RangeIndex(1, len(rows) + 1, name="order")
    table = pd.DataFrame(rows, order, ["time", "kind", "series", "size", "statistic", "p"])
    notes = [
        "Each p-value allows for the search over times, kinds and series. A decay keeps "
        f"{decay:g} of itself from row to row.",
        "The search stopped early, so there may be more. Raise most to go on."
        if last is None
        else f"Not significant: the next best, a {last.kind} in {names[last.series]} at "
        f"{row_label(times[last.row])}, has p = {last.pvalue:.3f}.",
    ]
    first, marks = cast(Found, [*found, last][0]), [tuple(one[:3]) for one in found]
    return Interventions(first.pvalue, fit.fitted, table, fit.observed, marks, notes)
