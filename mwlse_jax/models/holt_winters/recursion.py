"""Multiplicative Holt-Winters smoothing, made robust, for a panel that shares its rates.

    λ = level · exp(φ·trend) · Π_cycles factor[slot] · exp(D x)

A slot's raw factor is an EWMA of the ratios to a slow baseline, and not to the level: a quick level
would absorb the season before the factors had learnt it. The factors start from nothing and read
only the past, so an error is always out of sample.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Size, Theta
from mwlse_jax.core.xla.lanes import pick
from mwlse_jax.engine.derivatives.steps import LongStep
from mwlse_jax.engine.facets import Rounded, SkipsGaps
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.links import LogOfRates
from mwlse_jax.engine.recursion import Parameters, Prepared, Recursion, State
from mwlse_jax.engine.sample import Row, Sample, masked_mean

# The constants are tuning, judged by benchmarks/forecasts.py. Stored fits depend on them, so a
# change needs a new pickle format.
_STARTS = {"level": 0.3, "trend": 0.05, "damping": 0.8, "season": 0.1}
_LEVEL_WINSORIZED_AT, _FACTOR_WINSORIZED_AT = 2.5, 3.0  # standard deviations
_ASTRAY_AT, _LEAST_SHARE = 2.0, 0.02  # robust weights: halved at so many deviations; their floor
_HOLIDAY_THRESHOLD = 2.0  # standard errors, at which half of a day's effect is kept
_HIGHEST_HOLIDAY = 3.0  # factor
_ROWS_OF_NO_TREND = 10  # the prior's weight in the trend's running mean
_NOISE_RATE, _FIRST_NOISE = 0.05, 0.25  # of the EWMA of the relative errors, and its start
_QUICKEST_BASELINE, _BASELINE_SPANS = 0.1, 3  # its rate; and in how many spans it sees a cycle
_CYCLES_REMEMBERED, _FEWEST_REMEMBERED_ROWS = 3, 50  # by the regression that shrinks the factors
_NOISE_ROWS = 48  # the fewest that the ratios' noise is averaged over
_CLOSED_SLOT = 0.1  # the variance of a ratio whose factor is 0, relative to one at 1
_LONGEST_REACH = 5  # of the baseline's logarithm in a row; it keeps the exponential finite
_PANEL_WEIGHT = 0.5  # in that regression, relative to the series' own
_FLOOR = 0.01  # of a series' mean: the least baseline, and what keeps the log of an amount finite
_LEAST_FACTOR, _LEAST_NOISE, _TINY = 1e-3, 1e-4, 1e-12
# Winsorising gives the loss kinks, at which Newton's method stalls. So each is rounded off, over
# this share of the noise's standard deviation; or for a factor or a weight, of the second number.
_ROUNDING, _FACTOR_UNIT = 0.1, 0.1
# A slope through one point jumps as that point passes 0. A ridge of this many rows prevents that.
_SLOPE_RIDGE = 1.0


class Cycle(NamedTuple):
    slots: int
    rows: int  # about how many it lasts
    sparse: bool = False  # whether most slots have no effect, as with holidays


class Level(NamedTuple):
    """(n,) each, of the series without their seasons, exposure and covariates."""

    value: Array
    trend: Array  # of the logarithm, a row
    last: Array  # the last value, before winsorising
    noise: Array  # the variance of the log errors
    seen: Array


class Seasonal(NamedTuple):
    # For each cycle (slots, 3, n): the raw factor, the weight of its ratios, and the last of them.
    tables: tuple[Array, ...]
    products: Array  # (2, 2, cycles, n): Σxy and Σx², for the panel's factor and a series' own
    noise: Array  # (cycles, n): the ratios' standard deviation
    baseline: Array
    last: Array
    seen: Array


class Smoothed(NamedTuple):
    level: Level
    seasonal: Seasonal | None
    scale: Array  # (n,): the series' mean


class _Factors(NamedTuple):
    """A row's; each is (cycles, n), after any axis of the panel's part and the series' own."""

    raw: Array
    weight: Array
    last: Array
    parts: Array
    slopes: Array
    shrunk: Array


@dataclass(frozen=True)
class HoltWintersRecursion(SkipsGaps, Rounded, LongStep):
    """θ is the rates, then D. The design is each cycle's slot, then the covariates."""

    family: Family = field()
    n: int = field()
    cycles: tuple[Cycle, ...]  # dense ones first, from the shortest
    trend: bool
    covariates: int
    smooth: bool = True

    link = LogOfRates()
    memory = 1

    @property
    def _rates(self) -> list[str]:
        return ["level", *["trend", "damping"] * self.trend, *["season"] * bool(self.lags)]

    @property
    def lags(self) -> int:
        return min((one.rows for one in self.cycles if not one.sparse), default=0)

    @property
    def _longest(self) -> int:
        return max((one.rows for one in self.cycles if not one.sparse), default=1)

    @cached_property
    def params(self) -> Parameters:
        owners = np.r_[np.full(len(self._rates), -1), np.arange(self.n).repeat(self.covariates)]
        is_rate = owners < 0

        def names(labels: Labels) -> list[str]:
            own = labels.quoted()
            return self._rates + [f"D[{one},{name}]" for one in own.series for name in own.exog]

        def starts(sample: Sample, count: int) -> Array:
            values = np.random.default_rng(0).random((count, len(owners))) * is_rate
            values[0, is_rate] = [_STARTS[name] for name in self._rates]
            return jnp.asarray(values, sample.y.dtype)

        def prepare(theta: Theta) -> Prepared:
            """The rates of the level and the trend; that of the factors; and D."""
            rates = dict(zip(self._rates, theta[: len(self._rates)], strict=True))
            *of_level, season = (rates.get(name, 0 * theta[0]) for name in _STARTS)
            return [
                jnp.stack(of_level),
                season,
                theta[len(rates) :].reshape(self.n, self.covariates),
            ]

        return Parameters(
            names=names,
            starts=starts,
            lower=np.where(is_rate, 0, -np.inf),
            upper=np.where(is_rate, 1, np.inf),
            owners=owners,
            intercepts=np.zeros_like(is_rate),
            dynamic=is_rate,
            prepare=prepare,
        )

    def with_kinks(self) -> Recursion:
        return replace(self, smooth=False)

    def _min(self, a: Size, b: Size, unit: Size = _FACTOR_UNIT) -> Array:
        """min(a, b), with its corner rounded as in Huber's loss. `unit` is a notable difference."""
        low, width = jnp.minimum(a, b), _ROUNDING * unit
        return (
            low - jnp.maximum(width - (a + b - 2 * low), 0) ** 2 / (4 * width)
            if self.smooth
            else low
        )

    def _max(self, a: Size, b: Size, unit: Size = _FACTOR_UNIT) -> Array:
        return -self._min(-a, -b, unit) if self.smooth else jnp.maximum(a, b)

    def initial_state(self, prepared: Prepared, sample: Sample) -> State:
        """At the mean of each series' first cycle."""
        rows = sample.rows()
        early = rows.observed & (rows.observed.cumsum(0) <= max(self._longest, _ROWS_OF_NO_TREND))
        effects = jnp.exp(self._effects(prepared, rows)) + jnp.zeros_like(sample.y)
        start, scale = (
            masked_mean(sample.y / sample.size / effects, early),
            sample.init / effects[0],
        )
        scale = jnp.where(scale > 0, scale, _FLOOR)
        start, zeros = jnp.maximum(start, _FLOOR * scale), jnp.zeros_like(start)
        level, count = Level(start, zeros, start, zeros + _FIRST_NOISE**2, zeros), len(self.cycles)
        if not count:
            return Smoothed(level, None, scale)
        blank = jnp.stack([zeros + 1, zeros, zeros + 1])
        tables = tuple(jnp.tile(blank, (one.slots, 1, 1)) for one in self.cycles)
        noise = jnp.tile(zeros + _FIRST_NOISE, (count, 1))
        seasonal = Seasonal(tables, jnp.tile(zeros, (2, 2, count, 1)), noise, start, start, zeros)
        return Smoothed(level, seasonal, scale)

    def _effects(self, prepared: Prepared, row: Row) -> Size:
        if not self.covariates:
            return row.shifted(0.0)
        return row.shifted((row.exog[..., len(self.cycles) :] * prepared[2]).sum(-1))

    def _slots(self, row: Row) -> list[Array]:
        return [row.exog[0, k].astype(jnp.int32) for k in range(len(self.cycles))]

    def _by_cycle(self, name: str) -> np.ndarray:
        return np.array([[getattr(one, name)] for one in self.cycles])

    def _factors(self, seasonal: Seasonal, row: Row) -> _Factors:
        """A raw factor less 1 is split into the panel's mean and the series' own rest.

        Each part is shrunk by its slope in a running regression of the ratios on both, which is
        near 0 if it has been noise. A holiday's is first thresholded by its z statistic.
        """
        pairs = zip(seasonal.tables, self._slots(row), strict=True)
        raw, weight, last = jnp.stack(
            [lax.dynamic_index_in_dim(*one, 0, False) for one in pairs], 1
        )
        known = weight > 0
        common = masked_mean((raw - 1).T, known.T)[:, None]
        parts = jnp.stack(jnp.broadcast_arrays(common, known * (raw - 1 - common)))
        if self.cycles[-1].sparse:
            precision = weight / seasonal.noise**2
            pooled = common**2 * precision.mean(1, keepdims=True) + 0 * raw
            fourth = jnp.stack([pooled, (raw - 1) ** 2 * precision]) ** 2
            parts *= jnp.where(
                self._by_cycle("sparse"), fourth / (fourth + _HOLIDAY_THRESHOLD**4), 1
            )
        sums = seasonal.products + _PANEL_WEIGHT * seasonal.products.mean(-1, keepdims=True)
        ridge = _SLOPE_RIDGE * seasonal.noise**2 if self.smooth else _TINY
        slopes = self._min(self._max((sums[0] + ridge / 2) / (sums[1] + ridge), 0.0, 1.0), 1.0, 1.0)
        shrunk = self._max(1 + (slopes * parts).sum(0), _LEAST_FACTOR)
        return _Factors(raw, weight, last, parts, slopes, shrunk)

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        value = state.level.value
        if state.seasonal is not None:
            value *= self._factors(state.seasonal, row).shrunk.prod(0)
        return jnp.log(value) + prepared[0][2] * state.level.trend + self._effects(prepared, row)

    def coasted(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        trend = prepared[0][2] * state.level.trend
        level = state.level._replace(value=state.level.value * jnp.exp(trend), trend=trend)
        return state._replace(level=level)

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        size = row.size * jnp.exp(self._effects(prepared, row))
        observed = jnp.ones(self.n, bool) if row.observed is None else row.observed
        level, seasonal, scale = self.coasted(prepared, state, predictor, y, row)
        factor = jnp.ones_like(y)
        if seasonal is not None:
            factors = self._factors(seasonal, row)
            # A slot's first ratio only sets its factor.
            learnt = observed & ((factors.weight[0] > 0) | self.cycles[0].sparse)
            seasonal = self._new_seasons(
                prepared[1], state, factors, y / size, observed, learnt, row
            )
            observed, factor = learnt, factors.shrunk.prod(0)
        event = 0.5 / size if self.family.of_counts else _FLOOR * scale
        moved = self._new_level(prepared[0], level, y / size / factor, factor, event)
        return Smoothed(pick(observed, moved, level), seasonal, scale)

    def _new_level(
        self, rates: Array, level: Level, y: Array, factor: Array, event: Array
    ) -> Level:
        """Holt's update of the level and the trend, from y without its season.

        y is first winsorised: it is held within some standard deviations of the range between
        the level and the last value. So a lone outlier moves little, and a second one counts.
        The gain falls with the `factor`, since a slot with a small mean is noisy.
        """
        old, seen, offset = level.value, level.seen + 1, event / factor
        counting = offset / (old + offset) if self.family.of_counts else _TINY
        deviation = jnp.sqrt(level.noise + counting)
        reach, unit = jnp.exp(_LEVEL_WINSORIZED_AT * deviation), deviation * (old + offset) / 2
        low, high = (edge(old, level.last, unit) + offset for edge in (self._min, self._max))
        fed = self._min(self._max(y + offset, low / reach, unit / reach), high * reach, unit)
        noise_gain = self._min(factor, 1.0) * jnp.maximum(_NOISE_RATE, 1 / (seen + 1))
        noise = level.noise + noise_gain * (
            jnp.log((y + offset) / (old + offset)) ** 2 - level.noise
        )
        gain = _gain(rates[0] + (1 - rates[0]) / (seen + 2), factor)
        new = self._max(
            old + gain * (fed - offset - old), _LEAST_FACTOR * event, _FACTOR_UNIT * event
        )
        growth = jnp.log((new + 2 * event) / (old + 2 * event))
        trend = level.trend + (rates[1] + (1 - rates[1]) / (seen + _ROWS_OF_NO_TREND)) * growth
        return Level(new, trend, y, noise, seen)

    def _new_seasons(
        self,
        rate: Array,
        state: Smoothed,
        factors: _Factors,
        y: Array,
        observed: Array,
        learnt: Array,
        row: Row,
    ) -> Seasonal:
        """Each cycle learns what the shorter ones and the holidays leave."""
        assert state.seasonal is not None
        tables, products, noise, baseline, last, seen = state.seasonal
        raw, weight, last_ratio, parts, slopes, shrunk = factors
        sparse, rows = self._by_cycle("sparse"), self._by_cycle("rows").astype(y.dtype)
        order = np.arange(len(self.cycles))[:, None]
        left_by = (order != order.T) & ((order > order.T) | sparse.T)
        others = jnp.where(left_by[..., None], shrunk, 1).prod(1)
        ratio, share = y / (baseline * others), self._min(others, 1.0)
        used = jnp.where(order == 0, observed, learnt)

        # The ratio is winsorised unless the slot's last one confirms it.
        low, high = (edge(raw, last_ratio, noise / (1 + noise)) for edge in (self._min, self._max))
        low_unit, unit, high_unit = (
            jnp.sqrt((one + _CLOSED_SLOT) / share) for one in (low, raw, high)
        )
        reach = _FACTOR_WINSORIZED_AT * noise
        fed = self._max(ratio, low - reach * low_unit, noise)
        fed = self._min(fed, high + reach * high_unit, noise)
        fed = jnp.where(weight > 0, fed, jnp.minimum(ratio, rows / share))
        if sparse.any():
            fed = jnp.where(sparse, self._min(ratio, self._max(_HIGHEST_HOLIDAY, 1 + reach)), fed)

        # While the level is far off its baseline, as in a closure, a ratio says little of its slot.
        astray = jnp.log((last / baseline + _FLOOR) / (1 + _FLOOR)) / (_ASTRAY_AT * noise[0])
        calm = jnp.where(sparse | (weight == 0), 1, 1 / (1 + astray**2))
        share *= self._max(calm, _LEAST_SHARE)

        compared = used & (sparse | (weight > 0))
        miss = jnp.where(sparse, fed - 1, (ratio - raw) / unit)
        error = (np.pi / 2) ** 0.5 * self._max(miss, -miss, noise)
        since = jnp.maximum(seen - ~sparse * rows, 0)
        noise_gain = (
            compared * share * jnp.maximum(1 / max(2 * self._longest, _NOISE_ROWS), 1 / (since + 2))
        )
        noise += noise_gain * (
            self._min(error, jnp.where(sparse, reach, _FACTOR_WINSORIZED_AT * reach), noise) - noise
        )
        noise = jnp.maximum(noise, _LEAST_NOISE)

        decay = 1 - 1 / np.maximum(_CYCLES_REMEMBERED * rows, _FEWEST_REMEMBERED_ROWS)
        targets = fed - 1 - (slopes * parts)[::-1]
        trust = share * self._min(noise.mean(1, keepdims=True) / noise, 1.0) ** 2
        products = jnp.where(
            used, decay * products + trust * parts * jnp.stack([targets, parts]), products
        )

        # Without a rate, the nth ratio has a weight in proportion to n.
        gain = 2 * share / (weight + 2 * share)
        gain += ~sparse * rate * share * (1 - gain)
        new = jnp.where(
            used,
            jnp.stack([raw + gain * (fed - raw), weight + share, ratio]),
            jnp.stack([raw, weight, last_ratio]),
        )
        tables = tuple(
            lax.dynamic_update_index_in_dim(table, new[:, k], slot, 0)
            for k, (table, slot) in enumerate(zip(tables, self._slots(row), strict=True))
        )

        baseline, last = pick(
            learnt, self._new_baseline(state, y, shrunk.prod(0), reach[0]), (baseline, last)
        )
        return Seasonal(tables, products, noise, baseline, last, seen + observed)

    def _new_baseline(
        self, state: Smoothed, y: Array, factor: Array, reach: Array
    ) -> tuple[Array, Array]:
        """A slow EWMA of y without its season, which is winsorised from above; and that y."""
        assert state.seasonal is not None
        old, last = state.seasonal.baseline, state.seasonal.last
        reach = self._min(reach / jnp.sqrt(self._min(factor, 1.0)), _LONGEST_REACH)
        unit = old * reach / _FACTOR_WINSORIZED_AT
        fed = self._min(y / factor, self._max(old, last, unit) * jnp.exp(reach), unit)
        gain = _gain(min(_QUICKEST_BASELINE, _BASELINE_SPANS / self._longest), factor)
        return self._max(
            old + gain * (fed - old), _FLOOR * state.scale, _FLOOR * state.scale
        ), y / factor


def _gain(rate: Array | float, factor: Array) -> Array:
    """A level's, in a slot with this factor: the information of a count is its mean."""
    return rate * factor / (rate * factor + 1 - rate)
