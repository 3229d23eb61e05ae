"""The joint distribution around a point forecast, learnt from its errors at earlier origins.

A cell with the mean λ, h steps ahead, is negative binomial in multiples of a unit q:

    Var = qλ + α_h·λ·(λ + c)

For counts q is 1. For amounts it is so small that this is a gamma, unless they have zeros. The
gamma factor is then shaped like the past errors, by quantile mapping of their randomised PITs, and
a Gaussian copula joins the series and the steps. Underdispersed counts have no q, and are binomial.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mwlse_jax.core.types import Size
from mwlse_jax.forecasting.distributions.base import (
    copula_correlation,
    residual_correlation,
    symmetric_root,
)
from mwlse_jax.forecasting.distributions.calibrated import past_scores
from mwlse_jax.forecasting.distributions.compiled import TINY, whole_ratio
from mwlse_jax.forecasting.distributions.counts import (
    LARGEST_MEAN,
    count_cdf,
    count_log_chance,
    count_quantile,
)
from mwlse_jax.storage import stored

# The gamma factor is tabled at these normal scores.
NODES = np.linspace(-4, 4, 33)
NODE_MASSES = np.diff(special.ndtr(np.r_[-np.inf, (NODES[1:] + NODES[:-1]) / 2, np.inf]))
# The copula is tuned at these quantiles of each series' means, on a grid that suits wide panels.
_TYPICAL_MEANS, _COPULA_NODES, _COPULA_ORDERS = (1 / 6, 1 / 2, 5 / 6), 81, 8
# The other constants are tuning, judged by benchmarks/forecasts.py.
_OFFSETS = np.array([0.02, 0.3, 2, 30])  # the c to try, relative to the series' mean
_LOG_RATIOS = np.arange(-4.2, 2.2, 0.7)  # the log α to try, around an estimate by moments
_NORMAL_ROOT = 0.676  # (E√|z|)², for a standard normal z
_WORST_LOG_CHANCE = -6  # of a cell, below its best: so no outlier rules α
_TEMPERED_CELLS = 15  # a horizon's likelihood counts as so many, which smooths over that grid
_SMOOTHING_WIDTH, _OWN_SLOPE = 0.3, 0.4  # over log h; and a series' share in its own growth of α
_TREND_POWER = 2  # a wrong slope gives errors whose variance grows as h²
_INFLATION = 1.2  # of α, since the members' weights have seen these errors
_OWN_SHAPE, _PRIOR_ROWS = 0.5, 100  # a series' most share in its own mapping, and where it has half
_LEAST_VARIANCE = 0.05  # added to that of the normal scores, which may all be alike
_MAPPED_SCORES = np.abs(NODES) <= 2.5  # beyond these there are too few errors
_LEAST_MEAN, _FINEST_UNIT, _COARSEST_UNIT = 1e-3, 1e-7, 0.1  # relative to the series' mean
_CLEARLY_BELOW = 3  # standard errors, for a Pearson dispersion to count as below 1
_FEWEST_STEADY = 15  # origins, before that standard error holds
_HAIR = 1e-3  # of a count
_GAMMA_FROM = 60  # units: from there a gamma's distribution function will do
_WINSORIZED_AT = 4  # Pearson residuals, so that no outlier rules a correlation
# The correlation of steps h < k is a·(h/k)^κ·ρ^(k − h). A random walk has κ = 1/2 and ρ = 1.
_POWERS, _DECAYS = (0, 0.25, 0.5, 1), (1, 0.98, 0.95, 0.9, 0.8, 0.6, 0.3)
# From this rate on, a Cornish-Fisher quantile is off by less than 3e-4 in probability (Giles 2016).
_EXPANDED_RATE = 10


def poisson_at(normals: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Poisson quantiles at these normal scores; NaN where the rate has exploded."""
    rates = np.where(rates < LARGEST_MEAN, rates, np.nan)
    root, squares = np.sqrt(np.maximum(rates, _EXPANDED_RATE)), normals**2 + 2
    counts = np.maximum(np.floor(rates + root * normals + squares * (12 - normals / root) / 72), 0)
    small = rates < _EXPANDED_RATE
    rates = rates[small]
    chance, found = np.exp(-rates), np.zeros(len(rates))
    live, left, k = np.arange(len(rates)), np.minimum(special.ndtr(normals[small]), 1 - TINY), 0
    while len(live):
        left, k = left - chance, k + 1
        going = np.flatnonzero(left > 0)
        live, left, rates = live[going], left[going], rates[going]
        chance, found[live] = chance[going] * rates / k, k
    counts[small] = found
    return counts


class PastForecasts(NamedTuple):
    """(origins, steps, n) each. A cell that was not observed has the weight 0, and is its mean."""

    actual: np.ndarray
    means: np.ndarray
    weights: np.ndarray

    def average(self, cells: np.ndarray) -> np.ndarray:
        """(steps, n), over the origins."""
        return (self.weights * cells).sum(-3) / (self.weights.sum(0) + TINY)

    def overall(self, cells: np.ndarray) -> np.ndarray:
        """(n,)."""
        return (self.weights * cells).sum((-3, -2)) / (self.weights.sum((0, 1)) + TINY)

    @property
    def counts(self) -> np.ndarray:
        """(n,): how many origins each series has."""
        return (self.weights > 0).any(1).sum(0)


@stored
@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Arrays have a last axis of series."""

    discrete: bool
    scale: np.ndarray  # the series' mean
    unit: np.ndarray  # q
    offset: np.ndarray  # c
    log_excess: np.ndarray  # (steps, n): log α
    mapping: np.ndarray  # (nodes, n): what is added to each of the normal scores
    root: np.ndarray  # (n, n): of the copula's correlation of the series
    lasting: np.ndarray  # a
    power: float  # κ
    decay: float  # ρ

    @property
    def steady(self) -> np.ndarray:
        """The series of counts that vary less than Poisson ones."""
        return self.discrete & (self.unit < 1)

    def around(self, means: np.ndarray, steps: np.ndarray | None = None) -> "Margins":
        """For (rows, n) means at these steps; by default at 1, 2 and so on.

        Past the errors' last step, α grows by the power of h that it last had, to at most 2.
        """
        steps = np.arange(1, len(means) + 1) if steps is None else steps
        last, half = len(self.log_excess), (len(self.log_excess) + 1) // 2
        slope = (self.log_excess[-1] - self.log_excess[half - 1]) / max(np.log(last / half), TINY)
        beyond = np.minimum(slope, _TREND_POWER) * np.log(np.maximum(steps / last, 1))[:, None]
        means = np.maximum(means, _LEAST_MEAN * self.scale)
        known = np.exp(self.log_excess[np.minimum(steps, last) - 1]) * (1 + self.offset / means)
        return Margins(self, means, np.minimum(known * np.exp(beyond), np.maximum(known, 1)))

    def scores(self, steps: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, steps, n) draws of the copula."""
        lasting, passing = rng.standard_normal((2, count, steps, len(self.root))) @ self.root
        for step in range(1, steps):
            kept = (step / (step + 1)) ** self.power * self.decay
            lasting[:, step] = kept * lasting[:, step - 1] + np.sqrt(1 - kept**2) * lasting[:, step]
        return np.sqrt(self.lasting) * lasting + np.sqrt(1 - self.lasting) * passing


@dataclass(frozen=True, eq=False)
class Margins:
    """The distributions of (rows, n) cells: Poisson multiples of the unit, around a random rate."""

    errors: ErrorModel
    means: np.ndarray
    excess: np.ndarray  # the variance of the rate over its squared mean

    @property
    def discrete(self) -> bool:
        return self.errors.discrete

    @cached_property
    def _share(self) -> np.ndarray:
        """The rate's, of the variance."""
        return 1 - 1 / (1 + self.excess * self.means / self.errors.unit)

    @cached_property
    def _log_factors(self) -> np.ndarray:
        """(nodes, rows, n): the rate over its mean, at each of the normal scores."""
        scores = NODES[:, None, None] + self.errors.mapping[:, None] * np.sqrt(self._share)
        chances = special.ndtr(np.clip(scores, -6, 6))
        factors = np.maximum(special.gammaincinv(1 / self.excess, chances) * self.excess, TINY)
        return np.log(factors / np.tensordot(NODE_MASSES, factors, 1))

    def at_scores(self, normals: np.ndarray, others: np.ndarray | float = 0.0) -> np.ndarray:
        """(k, rows, n) draws of the gamma-Poisson mixture, which rise with the `normals`.

        Its quantile function is slow, so the rate and the count are drawn in turn, each at a normal
        score of its own. With s the rate's share of the variance, and w the independent `others`,

            z_rate = √s·z + √(1 − s)·w,    z_count = √(1 − s)·z − √s·w.

        These are independent, so the margins are exact. And to first order the value is linear in
        z alone, so it keeps the copula's correlation.
        """
        of_rate, of_count = np.sqrt(self._share), np.sqrt(1 - self._share)
        places = (of_rate * normals + of_count * others - NODES[0]) / (NODES[1] - NODES[0])
        places = np.clip(places, 0, len(NODES) - 1)
        below = np.minimum(places.astype(int), len(NODES) - 2)
        cells = below * self.means.size + np.arange(self.means.size).reshape(self.means.shape)
        low, high = (self._log_factors.take(cells + k) for k in (0, self.means.size))
        rates = self.means / self.errors.unit * np.exp(low + (places - below) * (high - low))
        values = self.errors.unit * poisson_at(of_count * normals - of_rate * others, rates)
        if (steady := self.errors.steady).any():
            chances = special.ndtr(normals[..., steady]).clip(TINY, 1 - TINY)
            values[..., steady] = count_quantile(*np.broadcast_arrays(chances, *self._binomials))
        return values

    @property
    def _binomials(self) -> tuple[np.ndarray, np.ndarray]:
        """The steady series' means, and their variances over those."""
        means, excess = (one[..., self.errors.steady] for one in (self.means, self.excess))
        # A hair above a whole number would take another trial, and give a constant a spread.
        whole = np.floor(means)
        means = np.where((whole > 0) & (means - whole < _HAIR), whole - _HAIR**2, means)
        # Rounding the trials up would add much to the variance of a small count.
        return means, whole_ratio(excess * means / (1 + (_INFLATION - 1) / (1 + means)), means)

    def paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, rows, n), where the rows are the steps of one forecast."""
        return self.at_scores(*(self.errors.scores(len(self.means), count, rng) for _ in range(2)))

    def samples(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, rows, n), where each row is a forecast of its own."""
        normals = rng.standard_normal((2, count, *self.means.shape)) @ self.errors.root
        return self.at_scores(*normals)

    def given(self, size: Size) -> Self:
        return self

    def log_density(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """(1, rows, n), with a narrow gamma at each node. The means are its own."""
        unit, widths = self.errors.unit, np.gradient(self._log_factors, axis=0) ** 2 / 4
        rates = self.means / unit * np.exp(self._log_factors)
        ratios = 1 + np.maximum(np.minimum(widths, 1) * rates, 1e-9)
        each = count_log_chance(np.round(y / unit), rates, ratios)
        chance = special.logsumexp(each, axis=0, b=NODE_MASSES[:, None, None], keepdims=True)
        chance, steady = chance - np.log(unit), self.errors.steady
        chance[..., steady] = count_log_chance(y[..., steady].round(), *self._binomials)
        return chance


def _units(past: PastForecasts, scale: np.ndarray, rows: int, *, discrete: bool) -> np.ndarray:
    """Counts that clearly vary less than Poisson ones get a unit near 0."""
    if discrete:
        # The origins of a long series lie rows apart, so two steps hold about twice the errors.
        dispersion = past.average((past.actual - past.means) ** 2 / past.means)[:2].mean(0)
        cells = np.clip(2 * past.counts, 1, rows)
        error = np.sqrt(past.average(2 + 1 / past.means)[0] / cells)
        steady = (dispersion < np.exp(-_CLEARLY_BELOW * error)) & (past.counts >= _FEWEST_STEADY)
        return np.where(steady, _FINEST_UNIT, 1)
    least = np.where(past.actual > 0, past.actual, np.inf).min((0, 1))
    unit = (past.actual == 0).any((0, 1)) * np.minimum(least, _COARSEST_UNIT * scale)
    return np.maximum(unit, _FINEST_UNIT * scale)


def _offsets(past: PastForecasts, scale: np.ndarray) -> np.ndarray:
    """The likeliest for the series and the panel, under errors with the tails exp(−√|e|)."""
    spreads = np.sqrt(past.means * (past.means + _OFFSETS[:, None, None, None] * scale)) / scale
    sizes = past.overall(np.sqrt(np.abs(past.actual - past.means) / scale / spreads)) ** 2
    losses = np.log(sizes + TINY) * (past.counts > 0) + past.overall(np.log(spreads))
    return _OFFSETS[(losses + losses.mean(1, keepdims=True)).argmin(0)] * scale


def _log_excess(
    past: PastForecasts, unit: np.ndarray, offset: np.ndarray, steady: np.ndarray
) -> np.ndarray:
    """(steps, n): each horizon's posterior mean, and then smoothed over the series and log h."""
    shape, y, means = 1 + offset / past.means, past.actual / unit, past.means / unit
    errors = past.average(np.sqrt(np.abs(y / means - 1) / np.sqrt(shape))) ** 2 / _NORMAL_ROOT
    guess = np.log(errors**2 + TINY)
    sizes = 1 / (np.exp(guess + _LOG_RATIOS[:, None, None, None]) * shape)
    chances = special.gammaln(y + sizes) - special.gammaln(sizes)
    chances -= sizes * np.log1p(means / sizes) + y * np.log1p(sizes / means)
    chances = past.average(np.logaddexp(chances - chances.max(0), _WORST_LOG_CHANCE))
    found = guess + np.tensordot(_LOG_RATIOS, special.softmax(_TEMPERED_CELLS * chances, 0), 1)
    found = np.where(steady, np.log(past.average((y / means - 1) ** 2 / shape) + TINY), found)

    # A series that lacks the later horizons, or all, follows the panel.
    known = past.weights.sum(0) > 0
    moving = known & (errors > np.sqrt(TINY))
    logs = np.log(np.arange(1, len(found) + 1))[:, None]
    steps = np.diff(found, axis=0) * moving[1:]
    common = np.r_[0, np.cumsum(steps.sum(1) / np.maximum(moving[1:].sum(1), 1))][:, None]
    centred = known * (logs - (known * logs).sum(0) / np.maximum(known.sum(0), 1))
    slopes = (centred * (found - common)).sum(0) / ((centred**2).sum(0) + TINY)
    line = np.polyval(np.polyfit(logs[:, 0], common[:, 0], min(len(logs) - 1, 1)), logs)
    kernel = special.softmax(-0.5 * ((logs - logs.T) / _SMOOTHING_WIDTH) ** 2, 1)
    curve = line + kernel @ (common - line) + _OWN_SLOPE * slopes * logs
    levels = (known * (found - curve)).sum(0) / np.maximum(known.sum(0), 1)
    levels = np.where(known[0], levels, np.median(levels[known[0]]) if known.any() else 0)
    return np.maximum.accumulate(levels + curve)


def _normal_scores(past: PastForecasts, unit: np.ndarray, excess: np.ndarray) -> np.ndarray:
    y, means = np.round(past.actual / unit), past.means / unit
    ratio, large = 1 + np.maximum(excess * means, 1e-9), y > _GAMMA_FROM
    ends = np.empty((2, *y.shape))
    ends[:, large] = special.gammainc((means / ratio)[large], (y / ratio)[large])
    ends[:, ~large] = [count_cdf(y[~large] - k, means[~large], ratio[~large]) for k in (1, 0)]
    return past_scores(*(one.reshape(-1, 1) for one in (y, *ends))).reshape(y.shape)


def _mapping(past: PastForecasts, scores: np.ndarray) -> np.ndarray:
    """The errors' quantiles less the normal ones: the series' own, shrunk to the panel's."""

    def shifts(own: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not weights.any():
            return np.zeros(len(NODES))
        inner = NODES[_MAPPED_SCORES]
        order = np.argsort(own := own[weights > 0])
        totals = np.cumsum(masses := weights[weights > 0][order])
        quantiles = np.interp(special.ndtr(inner), (totals - masses / 2) / totals[-1], own[order])
        # The forecast stays the mean, so a bias of the past errors has to count as spread.
        bias = np.average(own, weights=masses)
        variance = np.average((own - bias) ** 2, weights=masses) + _LEAST_VARIANCE
        return np.interp(NODES, inner, (quantiles - bias) * np.sqrt(1 + bias**2 / variance) - inner)

    weights = past.weights / (past.weights.sum((0, 1)) + TINY)
    own = np.transpose([shifts(*one) for one in zip(scores.T, weights.T, strict=True)])
    share = 2 * _OWN_SHAPE * past.counts / (past.counts + _PRIOR_ROWS)
    mapping = share * own + (1 - share) * shifts(scores, weights)[:, None]
    return (
        (mapping - NODE_MASSES @ mapping)
        * past.counts.sum()
        / (past.counts.sum() + _PRIOR_ROWS / 4)
    )


def _memory(past: PastForecasts, residuals: np.ndarray) -> tuple[np.ndarray, float, float]:
    """a, κ and ρ, by least squares on the correlations of the steps."""
    known = (past.weights > 0).T.astype(float)
    sums = (residuals.T * known) @ (residuals.T * known).swapaxes(1, 2)
    covariance = sums / np.maximum(known @ known.swapaxes(1, 2), 1)
    spread = np.sqrt(np.einsum("ihh->ih", covariance)) + TINY
    early, late = np.triu_indices(residuals.shape[1], 1)
    found = covariance[:, early, late] / (spread[:, early] * spread[:, late])
    panel, pairs = found.mean(0), list(product(_POWERS, _DECAYS))
    forms = np.array([((early + 1) / (late + 1)) ** k * rho ** (late - early) for k, rho in pairs])

    def lasting(correlations: np.ndarray, form: np.ndarray) -> np.ndarray:
        return np.clip((correlations * form).sum(-1) / ((form**2).sum(-1) + TINY), 0, 1)

    best = ((lasting(panel, forms)[:, None] * forms - panel) ** 2).sum(1).argmin()
    power, decay = pairs[best]
    return lasting((found + panel) / 2, forms[best]), power, decay


def _copula(
    errors: ErrorModel, past: PastForecasts, residuals: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The root of the correlation under which draws have that of the Pearson residuals.

    Theirs is first shrunk towards its average over the pairs, with the weight of n rows.
    """
    steps, n = past.means.shape[1:]
    # Each row counts once, with its mean residual from all the origins that forecast it.
    sums, counts = np.zeros((2, targets.max() + 1, n))
    np.add.at(sums, targets, residuals * (past.weights > 0))
    np.add.at(counts, targets, past.weights > 0)
    found = residual_correlation(sums / np.where(counts > 0, counts, np.nan))
    rows = np.sign(counts).T @ np.sign(counts) * (1 - np.eye(n))
    target = (rows * found + n * (rows * found).sum() / max(rows.sum(), 1)) / (rows + n)
    typical = np.quantile(past.means, _TYPICAL_MEANS, axis=(0, 1))
    margins = errors.around(typical, np.full(len(typical), (steps + 1) // 2))

    def drawn(normals: np.ndarray, _: np.ndarray) -> np.ndarray:
        values = margins.at_scores(normals.swapaxes(0, 1))
        return _pearson(values, margins.means, errors.unit, margins.excess).swapaxes(0, 1)

    return symmetric_root(copula_correlation(target, drawn, typical, _COPULA_NODES, _COPULA_ORDERS))


def _pearson(y: np.ndarray, means: np.ndarray, unit: np.ndarray, excess: np.ndarray) -> np.ndarray:
    residuals = (y / means - 1) / np.sqrt(unit / means + excess)
    return np.clip(residuals, -_WINSORIZED_AT, _WINSORIZED_AT)


def error_model(
    past: PastForecasts,
    scale: np.ndarray,
    targets: np.ndarray,
    optimism: np.ndarray,
    *,
    discrete: bool,
) -> ErrorModel:
    """`scale` is each series' mean, for those without an error. `targets` are the cells' rows.

    `optimism`, (steps, n), is the factor by which the past errors understate the size of new ones.
    """
    scale = np.maximum(past.overall(past.means), _LEAST_MEAN * scale)
    means = np.maximum(past.means, _LEAST_MEAN * scale)
    # Scores are in the data's units, so a cell with a large mean matters more.
    past = PastForecasts(past.actual, means, past.weights * np.sqrt(means / scale))
    unit, offset = (
        _units(past, scale, len(np.unique(targets)), discrete=discrete),
        _offsets(past, scale),
    )
    log_excess = _log_excess(past, unit, offset, steady := discrete & (unit < 1))
    excess = np.exp(log_excess) * (1 + offset / means)
    mapping = _mapping(
        past._replace(weights=past.weights * ~steady), _normal_scores(past, unit, excess)
    )
    residuals = _pearson(past.actual, means, unit, excess)
    # 1 + 2/k is about the variance of Student's t: a new error, scaled by k earlier ones.
    inflation = _INFLATION * (1 + 2 / np.maximum(past.counts, 1)) * optimism**2
    log_excess = np.maximum.accumulate(log_excess + np.log(inflation))
    margins = ErrorModel(
        discrete, scale, unit, offset, log_excess, mapping, np.eye(0), *_memory(past, residuals)
    )
    return replace(margins, root=_copula(margins, past, residuals, targets))
