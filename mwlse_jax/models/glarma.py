"""`GLARMA`: a regression with residual feedback."""

from dataclasses import dataclass, fields, replace
from typing import Any

from mwlse_jax.base.errors import InputError, require_choice
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Numeric
from mwlse_jax.models.linear import ACD, INGARCH, BinaryAR, LinearModel, lag_set
from mwlse_jax.models.model import Model
from mwlse_jax.models.seasons import Moments, shown_seasons
from mwlse_jax.recursions.glarma import GlarmaRecursion
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.links import LogOfRates
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.storage import stored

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
