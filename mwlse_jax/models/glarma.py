"""`GLARMA`: a regression with residual feedback."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.errors import InputError, require_choice
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Cells, Numeric, Size
from mwlse_jax.engine.derivatives.jacobian import Slots, with_slope
from mwlse_jax.engine.derivatives.steps import Steps
from mwlse_jax.engine.facets import Persistent, Resting
from mwlse_jax.engine.links import LogOfRates
from mwlse_jax.engine.model import Model, Moments
from mwlse_jax.engine.recursion import Parameters, Prepared, Recursion, State
from mwlse_jax.engine.rollout import with_stand_ins
from mwlse_jax.engine.sample import Row, Sample, lagged
from mwlse_jax.models.lagged import History, lag_set, pushed
from mwlse_jax.models.linear.recursion import LinearRecursion
from mwlse_jax.models.linear.statements import ACD, INGARCH, BinaryAR, LinearModel
from mwlse_jax.models.seasons import shown_seasons
from mwlse_jax.storage import stored

# Further starts spread this much over a series' lags. More makes score residuals diverge.
_WIDEST_START = 0.4


class Past(NamedTuple):
    """(largest lag, n) each, newest first."""

    filtered: Array  # Z
    residuals: Array  # e


@dataclass(frozen=True)
class GlarmaRecursion(Steps, Resting, Persistent):
    """θ is the regression's, and then all series' φ and θ lag by lag."""

    regression: LinearRecursion  # without lags
    ar: tuple[int, ...]
    ma: tuple[int, ...]
    score: bool  # whether the residuals are scaled scores, as opposed to Pearson's

    def __post_init__(self) -> None:
        vars(self).update(
            {name: getattr(self.regression, name) for name in ("family", "link", "n")}
        )

    @cached_property
    def _slots(self) -> Slots:
        own = self.regression.size + np.arange(self.n * len(self.ar + self.ma))
        return Slots(np.hstack([self.regression.slots.index, own.reshape(-1, self.n).T]))

    @cached_property
    def params(self) -> Parameters:
        base, far = self.regression.params, np.full(self._slots.size, np.inf)
        kinds = [f"ar{lag}" for lag in self.ar] + [f"ma{lag}" for lag in self.ma]
        return Parameters(
            names=lambda own: (
                base.names(own) + [f"{k}[{one}]" for k in kinds for one in own.series]
            ),
            starts=self._starts,
            lower=-far,
            upper=far,
            owners=self._slots.owners,
            intercepts=np.pad(base.intercepts, (0, self.n * len(kinds))),
            dynamic=np.arange(len(far)) >= self.regression.size,
            prepare=lambda theta: self.unstack(self._slots.fill(theta)),
            regressions=base.regressions,
        )

    @property
    def memory(self) -> int:
        return max(self.ar + self.ma)

    def unstack(self, filled: Array) -> Prepared:
        count = len(self.ar + self.ma)
        return [*self.regression.unstack(filled[:, :-count]), filled[:, -count:]]

    def _regressed(self, prepared: Prepared, row: Row) -> Array:
        return self.regression.advance(prepared[:-1], cast(History, None), row)

    def _filtered(self, prepared: Prepared, past: Past) -> Array:
        terms = [past.filtered[lag - 1] + past.residuals[lag - 1] for lag in self.ar]
        terms += [past.residuals[lag - 1] for lag in self.ma]
        return sum(prepared[-1][:, k] * term for k, term in enumerate(terms))  # type: ignore[return-value]

    def _residuals(self, predictor: Array, y: Array, size: Size) -> Array:
        """The score over its information is (y − μ)/(dμ/dν): (y − μ)/v under a canonical link."""
        mean, slope = with_slope(lambda at: self.link.mean(at) * size, predictor)
        scale = slope if self.score else jnp.sqrt(self.family.given(size).variance(mean))
        return (y - mean) / scale

    def resting_state(self, prepared: Prepared, level: Array, size: Size = 1.0) -> State:
        return Past(*[jnp.zeros((self.memory, self.n), prepared[-1].dtype)] * 2)

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        return self._regressed(prepared, row) + self._filtered(prepared, state)

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        newest = Past(self._filtered(prepared, state), self._residuals(predictor, y, row.size))
        return jax.tree.map(pushed, state, newest)

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        return tuple(sorted({*self.ar, *self.ma}))

    def row_slots(self, gaps: bool) -> Slots:
        return self._slots

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        regressed = jax.vmap(partial(self._regressed, prepared))(sample.rows())
        before = Past({}, {})  # type: ignore[arg-type]
        for lag, earlier in zip(self.carried_lags(False), past, strict=True):
            rows = jax.tree.map(lambda part, lag=lag: lagged(part, lag), sample.by_row())
            exists = jnp.arange(len(regressed))[:, None] >= lag
            residuals = self._residuals(earlier, with_stand_ins(self, earlier, rows), rows.size)
            before.filtered[lag - 1] = jnp.where(exists, earlier - lagged(regressed, lag), 0)
            before.residuals[lag - 1] = jnp.where(exists, residuals, 0)
        return regressed + self._filtered(prepared, before)

    def _starts(self, sample: Sample, count: int) -> Array:
        """The default has no feedback, which cannot diverge."""
        shares = np.random.default_rng(0).random((count, len(self.ar + self.ma))).repeat(self.n, 1)
        shares *= (np.arange(count)[:, None] > 0) * _WIDEST_START / len(self.ar + self.ma)
        level = jnp.tile(self.regression.params.starts(sample, 1), (count, 1))
        return jnp.concatenate([level, shares], axis=1, dtype=level.dtype)

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        return self.regression.resting_mean(theta[: self.regression.size], exog)

    def persistence(self, theta: np.ndarray, exog: np.ndarray | None) -> float:
        """The largest root of a series' autoregressive polynomial."""
        companions = np.tile(np.eye(max(self.ar, default=1), k=-1), (self.n, 1, 1))
        for lag, row in zip(
            self.ar, theta[self.regression.size :].reshape(-1, self.n), strict=False
        ):
            companions[:, 0, lag - 1] = row
        return float(np.abs(np.linalg.eigvals(companions)).max())


_REGRESSIONS = {
    "poisson": (INGARCH, "log"),
    "binomial": (BinaryAR, "logit"),
    "exponential": (ACD, "log"),
}
_OF_THE_REGRESSION = ("D", "intercept", "seasons", "trend", "S")


@stored
@dataclass(frozen=True, kw_only=True, repr=False)
class GLARMA(Model):
    r"""A regression on the log or logit scale, plus an ARMA filter of each series' past residuals.

    $$ν_t = c + D x_t + Z_t, \quad Z_t = \sum_i φ_i (Z_{t-i} + e_{t-i}) + \sum_j θ_j e_{t-j}$$

    This is the model of Davis, Dunsmuir and Streett (2003). Z and e are 0 before the first row, so
    every row is modelled. φ and θ at lag 1 are named `ar1[series]` and `ma1[series]`.

    Args:
        ar: the lags of φ: p for 1 to p, or a list such as [1, 12].
        ma: likewise, the lags of θ. At least one of the two needs a lag.
        residuals: "pearson" has e = (y − λ)/√v, with v the family's variance. "score" has
            e = (y − λ)/v, which gives the score-driven (GAS) model. For the exponential family the
            score is the Pearson residual, y/λ − 1.
        family: "poisson" for counts and "exponential" for positive data, both with a log link; or
            "binomial", with a logit link, for binary series or successes out of `trials`.
        D: the covariates' effects, as in `INGARCH`.
        intercept: as in `INGARCH`.
        seasons: as in `INGARCH`.
        trend: as in `INGARCH`.
        S: as in `INGARCH`.

    Example:
        >>> import mwlse_jax as mw
        >>> model = mw.GLARMA(ar=1, seasons=12)
        >>> fit = mw.fit(model, mw.datasets.meningococcal(), estimator="adaptive")
        >>> fit.converged, fit.nobs, fit.params.index[-1]
        (True, 156, 'ar1[over20]')
    """

    ar: Any = ()
    ma: Any = ()
    residuals: str = "pearson"
    family: str = "poisson"
    D: Any = "full"
    intercept: str = "separate"
    seasons: Any = ()
    trend: bool = False
    S: str = "full"

    def __post_init__(self) -> None:
        require_choice("residuals", self.residuals, ("pearson", "score"))
        require_choice("family", self.family, _REGRESSIONS)
        regression = self._regression
        vars(self).update({name: getattr(regression, name) for name in _OF_THE_REGRESSION})
        vars(self).update(ar=lag_set("ar", self.ar), ma=lag_set("ma", self.ma))
        if not (self.ar or self.ma):
            raise InputError(
                "A GLARMA needs a lag, as in ar=1 or ma=[1, 12]. A plain regression is "
                'INGARCH(obs_lags=0, mean_lags=0, link="log"), or the same of BinaryAR or ACD.'
            )

    @property
    def _regression(self) -> LinearModel:
        kind, link = _REGRESSIONS[self.family]
        stated = {name: getattr(self, name) for name in _OF_THE_REGRESSION}
        return kind(obs_lags=0, mean_lags=0, link=link, **stated)

    def __repr__(self) -> str:
        shown = {"ar": list(self.ar), "ma": list(self.ma), "seasons": shown_seasons(self.seasons)}
        shown |= {} if isinstance(self.D, str) else {"D": self.D.array.tolist()}
        changed = [one.name for one in fields(self) if getattr(self, one.name) != one.default]
        words = [f"{name}={shown.get(name, getattr(self, name))!r}" for name in changed]
        return f"GLARMA({', '.join(words)})"

    @property
    def longest_lag(self) -> int:
        return max(self.ar + self.ma)

    @property
    def calendar(self) -> list[str]:
        return self._regression.calendar

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        return self._regression.design(labels, moments, exog, exposure)

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        regression = self._regression.bind(labels)
        assert isinstance(regression, LinearRecursion)
        if regression.link.curved:  # no log y is fed back, so a gap is predicted as it is
            regression = replace(regression, link=LogOfRates())
        return GlarmaRecursion(regression, self.ar, self.ma, self.residuals == "score")
