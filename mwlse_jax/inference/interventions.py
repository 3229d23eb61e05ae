"""Searching for pulses, decays and steps at unknown times, one after another.

Every candidate's score is linear in the residuals. Residuals drawn from the predictive distribution, at the fitted
means, therefore give the distribution of the largest statistic without a refit.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mwlse_jax.base.errors import warn
from mwlse_jax.estimation.scoring import pulse_scores
from mwlse_jax.fitting.record import FittedModel, run_again
from mwlse_jax.forecasting.predictive import distribution_of, safe_means
from mwlse_jax.inference.adding import run_on_scores, with_added
from mwlse_jax.inference.hypotheses import require_converged
from mwlse_jax.models.seasons import side_by_side

KINDS = ("pulse", "decay", "step")
_DRAWS_AT_ONCE = 125
_MOST_CELLS_AT_ONCE = 4e6
_SCALING_DRAWS = 1000  # normal ones, which give each score's standard deviation to about 2%
_SHORTEST_STEP = 5  # rows; a shorter one at either end cannot be told from a pulse or from the intercept
_EXPRESSED = 1e-4  # a score whose spread is this share of the typical one belongs to a term that is in the model


class Found(NamedTuple):
    row: int
    kind: str
    series: int | None  # None for all
    statistic: float
    pvalue: float


def shape_of(kind: str, decay: float) -> float:
    """The share of the effect that is left a row later."""
    return {"pulse": 0.0, "decay": decay, "step": 1.0}[kind]


def _scores(fit: FittedModel, rates: np.ndarray, draw: Callable[[int], np.ndarray], count: int) -> Iterator[np.ndarray]:
    """Chunks of (draws, kinds, T, d) scores, from `draw`'s (draws, T, n) residuals."""
    rows, d = len(fit.data.y), fit.recursion.d
    size = int(np.clip(_MOST_CELLS_AT_ONCE // fit.data.y.size, 1, _DRAWS_AT_ONCE))
    for done in range(0, count, size):
        wanted = min(size, count - done)
        residuals = np.pad(draw(wanted), ((0, size - wanted), (0, 0), (0, 0)))
        pulses = run_on_scores(pulse_scores, fit, residuals)[:wanted, :rows].reshape(wanted, rows, -1, d).sum(2)
        scores = np.repeat(pulses[:, None], len(rates), axis=1)
        for row in range(rows - 2, -1, -1):
            scores[:, :, row] += rates[:, None] * scores[:, :, row + 1]
        yield scores


def _spreads(
    fit: FittedModel, kinds: Sequence[str], rates: np.ndarray, sd: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(kinds, T, d): each candidate's standard deviation; infinite for one that is no candidate."""
    chunks = _scores(fit, rates, lambda count: sd * rng.standard_normal((count, *sd.shape)), _SCALING_DRAWS)
    spreads = np.sqrt(sum((chunk**2).sum(0) for chunk in chunks) / _SCALING_DRAWS)
    rows, lags = np.arange(len(sd))[:, None], fit.recursion.lags
    margins = np.array([{"pulse": 0, "decay": 1, "step": _SHORTEST_STEP}[kind] for kind in kinds])[:, None, None]
    possible = (rows >= lags + margins * (margins > 1)) & (rows < len(sd) - margins)
    return np.where(possible & (spreads > _EXPRESSED * np.median(spreads, axis=1, keepdims=True)), spreads, np.inf)


def _statistics(scores: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """(draws, kinds, T, d + 1): z² for each series, and for all together."""
    z = scores / spreads
    return np.concatenate([z, z.sum(-1, keepdims=True) / np.sqrt(z.shape[-1])], axis=-1) ** 2


def _largest(statistics: np.ndarray) -> np.ndarray:
    """(draws, kinds, 2): in any one series, and in all."""
    by_series = statistics.max(-2)
    return np.stack([by_series[..., :-1].max(-1), by_series[..., -1]], axis=-1)


def _search(
    fit: FittedModel, kinds: Sequence[str], decay: float, level: float, draws: int, rng: np.random.Generator
) -> Found:
    """The strongest candidate, with a p-value for the whole search."""
    predictive, rates = distribution_of(fit).with_tails(), np.array([shape_of(kind, decay) for kind in kinds])
    mean, used = (
        safe_means(fit.recursion, fit.data, fit.estimate.fitted),
        np.asarray(fit.data.sample(fit.recursion).used),
    )
    sd, observed = np.sqrt(predictive.variance(mean)), np.where(used, fit.data.y - fit.estimate.fitted, 0)
    spreads = _spreads(fit, kinds, rates, sd * used, rng)

    def drawn(count: int) -> np.ndarray:
        residuals = used * (predictive.draw(rng, np.tile(mean, (count, 1))).reshape(count, *mean.shape) - mean)
        # The data's dispersion is the fitted one by construction, so the draws are given it too.
        squares = [((part / sd) ** 2).sum(-2, keepdims=True) for part in (observed, residuals)]
        return residuals * np.sqrt(
            squares[0] / np.maximum(squares[1], np.finfo(float).eps * squares[0] + np.finfo(float).tiny)
        )

    own = _statistics(next(_scores(fit, rates, lambda _: observed[None], 1)), spreads)
    maxima, together = [_largest(own)], np.zeros(len(kinds))
    for statistics in (_statistics(chunk, spreads) for chunk in _scores(fit, rates, drawn, draws)):
        maxima.append(_largest(statistics))
        together += statistics[..., -1].mean(-1).sum(0) / draws
    largest = np.concatenate(maxima)[..., : 1 + (fit.recursion.d > 1)]
    # Pulses have far heavier tails than steps. Each group is put on one scale, so that none hides the others.
    logs = np.log(np.maximum(largest, np.finfo(float).tiny))
    strength = (logs - logs.mean(0)) / np.maximum(logs.std(0), np.finfo(float).eps)
    pvalues = (strength.max((1, 2))[:, None, None] >= strength[0]).mean(0)
    # Of the significant groups, the one that explains most. Correlated series inflate the statistic for all.
    explained = largest[0] / np.stack([np.ones_like(together), np.maximum(together, 1)], axis=-1)[:, : largest.shape[2]]
    kind, in_all = np.unravel_index(
        np.where(pvalues <= max(level, pvalues.min()), explained, -1).argmax(), pvalues.shape
    )
    candidates = own[0, kind, :, -1:] if in_all else own[0, kind, :, :-1]
    row, series = np.unravel_index(candidates.argmax(), candidates.shape)
    return Found(
        int(row),
        kinds[int(kind)],
        None if in_all else int(series),
        float(explained[kind, in_all]),
        float(pvalues[kind, in_all]),
    )


def _column(fit: FittedModel, found: Found, decay: float) -> np.ndarray:
    """(T, n). Where ν is in the data's units, an intervention in all series is in proportion to their averages."""
    recursion, since = fit.recursion, np.arange(len(fit.data.y)) - found.row
    course = np.where(since >= 0, shape_of(found.kind, decay) ** np.maximum(since, 0), 0)
    if found.series is not None:
        return course[:, None] * (np.arange(recursion.n) % recursion.d == found.series)
    level = np.abs(np.asarray(fit.data.sample(recursion).level))
    additive = recursion.link.in_data_units and not fit.model.has_offset and recursion.family.lowest == 0
    return course[:, None] * (level / level.mean() if additive else np.ones(recursion.n))


class Detection(NamedTuple):
    found: list[Found]
    rejected: Found | None  # the strongest candidate of the search that ended the sequence
    sizes: np.ndarray  # of those found, from one fit with all of them
    fitted: np.ndarray  # that fit's means


def detect(
    fit: FittedModel, kinds: Sequence[str], decay: float, level: float, most: int, draws: int, seed: int
) -> Detection:
    require_converged(fit)
    rng, columns, found = np.random.default_rng(seed), np.zeros((*fit.data.y.shape, most + 1)), list[Found]()
    current, base = with_added(fit, columns, common=True), fit.recursion.size
    # One larger model has room for all, so that nothing compiles twice. Its last column is the search's probe.
    column_of = np.arange(current.recursion.size - base) % (most + 1)

    def holding(model: FittedModel) -> FittedModel:
        held = np.r_[fit.controls.fixed, np.where(column_of < len(found), np.nan, column_of == most)]
        theta = np.where(np.isnan(held), model.estimate.params, held)
        options = replace(model.options, start=theta, fixed=model.by_parameter(held, "fixed").dropna())
        data = replace(model.data, design=side_by_side([fit.data.regressors, columns]))
        return replace(model, data=data, options=options, estimate=model.estimate._replace(params=theta))

    rejected = None
    while len(found) < most:
        candidate = _search(holding(current), kinds, decay, level, draws, rng)
        if candidate.pvalue > level:
            rejected = candidate
            break
        columns[..., len(found)] = _column(fit, candidate, decay)
        found.append(candidate)
        current = run_again(holding(current))
        if not current.converged:
            warn(
                f"The fit with {len(found)} interventions did not converge, so the search ends there and their sizes "
                "are rough."
            )
            break
    return Detection(found, rejected, current.estimate.params[base : base + len(found)], current.estimate.fitted)
