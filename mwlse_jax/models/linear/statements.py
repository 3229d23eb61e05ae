"""The linear models `INGARCH`, `ACD`, `BinaryAR` and `CategoricalAR`, and their options."""

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mwlse_jax.core.arrays import Frozen, as_floats
from mwlse_jax.core.errors import InputError, require_choice, require_count
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Numeric
from mwlse_jax.engine.families import FAMILIES, Family, Multinomial
from mwlse_jax.engine.links import LINKS, Link, MultinomialLogit
from mwlse_jax.engine.model import Model, Moments, side_by_side
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.models.lagged import lag_set
from mwlse_jax.models.linear.blocks import NEGATIVE, WINDOW
from mwlse_jax.models.linear.recursion import LinearRecursion
from mwlse_jax.models.linear.variants import (
    AdjustedRecursion,
    AdjustedRestartingRecursion,
    RestartingRecursion,
)
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import (
    as_seasons,
    needs_dates,
    season_design,
    season_names,
    shown_seasons,
)
from mwlse_jax.models.terms import Structure, Term, square_term
from mwlse_jax.storage import stored

_SHARED_ARGUMENTS = """
    obs_lags: the lags of the observations: p for 1 to p, 0 for none, or a list such as [1, 12].
    obs_windows: lengths such as [5, 22]. For each, the mean of that many last observations gets a B
        of its own, as in a HAR model.
    mean_lags: the lags of the mean, given as `obs_lags` are.
    A: which effects of past means are estimated. "diagonal" gives each series its own and no cross
        effects, "scalar" one that all share, and "full" every entry. It may also be a (d, d) mask
        of True and False, or a `Network`.
    B: the same for past observations. Entry (i, j) is the effect of series j on series i.
    D: the covariates' effects: "full" for each series' own, "common" for shared ones, or a (d, k)
        mask.
    intercept: "separate" for each series, or "common".
    nonnegative: under the identity link, whether A and B are kept from falling below 0. Covariates
        take any sign either way, while the fitted means stay in range.
    seasons: a period in rows, such as 12; a mapping from periods to their numbers of harmonics,
        such as {52.18: 3}; or, for dated rows, "weekday", {"time of day": 3} or {"time of year":
        2}. They continue in forecasts.
    trend: whether the row number is a further covariate.
    S: the effects of the seasons and the trend: "full" for each series' own, or "common".
"""


def _structure(name: str, value: Structure | ArrayLike, choices: Sequence[str]) -> Structure:
    if isinstance(value, str):
        require_choice(name, value, choices)
        return value
    if isinstance(value, Frozen) or (isinstance(value, Network) and name != "D"):
        return value
    mask = as_floats(f"The mask {name}", value)
    if mask.ndim != 2 or not np.isin(mask, (0, 1)).all():
        raise InputError(
            f"{name} must be one of {', '.join(choices)}, or a matrix of True and False for the "
            "free entries."
        )
    return Frozen.of(value, bool)


def _windows(given: int | Iterable[int]) -> tuple[int, ...]:
    windows = lag_set("obs_windows", given if isinstance(given, Iterable) else [given])
    if 1 in windows:
        raise InputError(
            "A window of one row is the first of obs_lags. Leave it out of obs_windows."
        )
    return windows


@dataclass(frozen=True, kw_only=True, repr=False)
class LinearModel(Model):
    """ν_t = c + Σ_j A_j ν_{t-j} + Σ_k B_k h(Y_{t-k}) + D x_t, with a link from ν_t to the mean."""

    obs_lags: Any = 1
    mean_lags: Any = 1
    A: Any = "diagonal"
    B: Any = "full"
    D: Any = "full"
    link: str = "identity"
    intercept: str = "separate"
    nonnegative: bool = True
    seasons: Any = ()
    trend: bool = False
    S: str = "full"
    obs_windows: Any = ()

    family: ClassVar[Family]
    links: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        """Add the arguments that all these models share to each one's docstring."""
        if cls.__doc__:
            cls.__doc__ = inspect.cleandoc(cls.__doc__).replace(
                "Args:\n", f"Args:{_SHARED_ARGUMENTS}", 1
            )

    def __post_init__(self) -> None:
        require_choice("link", self.link, self.links)
        require_choice("intercept", self.intercept, ("separate", "common"))
        require_choice("S", self.S, ("full", "common"))
        vars(self)["seasons"] = as_seasons(self.seasons)
        for name in ("obs_lags", "mean_lags"):
            vars(self)[name] = lag_set(name, getattr(self, name))
        vars(self)["obs_windows"] = _windows(self.obs_windows)
        for name in "ABD":
            choices = ("full", "common") if name == "D" else ("full", "diagonal", "scalar")
            vars(self)[name] = _structure(name, getattr(self, name), choices)

    def __repr__(self) -> str:
        shown: dict[str, object] = {"obs_lags": [*self.obs_lags], "mean_lags": [*self.mean_lags]}
        shown |= {"A": self.A} if self.mean_lags else {}
        shown |= {"obs_windows": [*self.obs_windows]} if self.obs_windows else {}
        shown |= {"B": self.B} if self.readings else {}
        shown |= {"seasons": shown_seasons(self.seasons)} if self.seasons else {}
        for name in ("D", "link", "intercept", "nonnegative", "trend", "S"):
            if getattr(self, name) != getattr(LinearModel, name):
                shown[name] = getattr(self, name)
        short = {Frozen: "<mask>", Network: "<network>"}
        words = [f"{name}={short.get(type(value), repr(value))}" for name, value in shown.items()]
        return f"{type(self).__name__}({', '.join(words)})"

    @property
    def readings(self) -> list[tuple[int, str]]:
        """The lag and the kind of each B."""
        plain, windows = ((lag, "") for lag in self.obs_lags), self.obs_windows
        return [*plain, *((rows, WINDOW) for rows in windows), *[(1, NEGATIVE)] * self.asymmetric]

    @property
    def longest_lag(self) -> int:
        return max((0, *self.mean_lags, *(lag for lag, _ in self.readings)))

    @property
    def calendar(self) -> list[str]:
        return needs_dates(self.seasons)

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        """The covariates and the seasons; under the identity link, also the lagged seasons."""
        seasonal = season_design(self.seasons, self.trend, moments, labels)
        if seasonal is None:
            return None
        averaged = range(1, max(self.obs_windows, default=self.asymmetric) + 1)
        read = {*self.obs_lags, *self.mean_lags, *averaged}
        lags = sorted(read) if self.link == "identity" else []
        return side_by_side(
            [exog, *(seasonal[np.maximum(np.arange(len(seasonal)) - lag, 0)] for lag in (0, *lags))]
        )

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        bounded = self.nonnegative if nonnegative is None else nonnegative
        return _bind(self, labels, self.link != "identity" or not bounded)

    def family_and_link(self, labels: Labels) -> tuple[Family, Link]:
        return self.family.out_of_trials() if labels.trials else self.family, LINKS[self.link]

    def recursion_type(self, *, adjusted: bool) -> type[LinearRecursion]:
        return AdjustedRecursion if adjusted else LinearRecursion


@lru_cache(maxsize=64)
def _bind(model: LinearModel, labels: Labels, signed: bool) -> LinearRecursion:
    n = len(labels.components)
    group = np.arange(n) // len(labels.series)
    intercept = group if model.intercept == "common" else np.arange(n)
    terms = [("c", 0, "", Term(Frozen.of(intercept[:, None], int)))]
    for symbol, lags in (("A", [(lag, "") for lag in model.mean_lags]), ("B", model.readings)):
        if lags:
            term = square_term(symbol, getattr(model, symbol), labels, group)
            terms += [(symbol, lag, kind, term) for lag, kind in lags]
    if labels.exog:
        terms.append(("D", 0, "", _covariate_term(model.D, labels, group)))
    if seasonal := season_names(model.seasons, model.trend, labels.weekdays):
        terms.append(("S", 0, "", _covariate_term(model.S, replace(labels, exog=seasonal), group)))
    terms = [entry for entry in terms if entry[-1].slots.size]
    level = "cS" if model.link == "identity" else "c"
    if [symbol for symbol, *_ in terms if symbol not in level][-1:] == ["A"]:
        raise InputError(
            "With mean lags but neither observation lags nor covariates, A is not identified. Set "
            "obs_lags=1 or mean_lags=0."
        )
    form = model.recursion_type(adjusted=bool(seasonal) and model.link == "identity")
    return form(*model.family_and_link(labels), n, tuple(terms), signed, len(labels.exog), seasonal)


def _covariate_term(structure: Structure, labels: Labels, group: np.ndarray) -> Term:
    d, k = len(labels.series), len(labels.exog)
    if structure == "common":
        return Term(Frozen.of(k * group[:, None] + np.arange(k), int))
    mask = np.ones((d, k), bool)
    if isinstance(structure, Frozen):
        if structure.shape != (d, k):
            raise InputError(
                f"The mask D has shape {structure.shape}, but {d} series and {k} covariates need "
                f"({d}, {k})."
            )
        names = labels.series, labels.exog
        mask = structure.aligned("The mask D", *names) if labels.named else structure.array
    return Term.from_mask(np.tile(mask, (len(group) // d, 1)), compact=False)


def _last_signs(moments: Moments) -> np.ndarray:
    """(T, 1 or n, 1): 1 after a negative row. After one without a sign, their share so far."""
    if (negative := moments.negative) is None:
        raise InputError(
            "asymmetric=True needs signs=, such as the returns, which fit, fit_batch, backtest, "
            "filter and simulate take."
        )
    known = ~np.isnan(negative)
    counts = known.cumsum(0)
    shares = np.where(counts > 0, np.nancumsum(negative, 0) / np.maximum(counts, 1), 0.5)
    # The first row is in no loss, and a simulation's burn-in repeats it.
    return np.concatenate([shares[-1:], np.where(known, negative, shares)[:-1]])[..., None]


@stored
class INGARCH(LinearModel):
    r"""Counts whose mean follows its own past and the past counts.

    $$ν_t = c + \sum_j A_j ν_{t-j} + \sum_k B_k h(Y_{t-k}) + D x_t$$

    The link turns ν into the mean λ. The family is Poisson, which sets the QMLE and the default
    working variance λ; the counts need not be Poisson.

    Args:
        link: "identity" has λ = ν and h(y) = y. "log" has λ = exp ν and h(y) = log(1 + y), and
            allows negative effects. "softplus" has λ = log(1 + exp ν) and h(y) = y, and A
            multiplies the past λ.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.fit(mw.INGARCH(), mw.datasets.meningococcal(), estimator="adaptive")
        >>> fit.coefs.B.shape  # lags, series, series
        (1, 4, 4)
    """

    family = FAMILIES["poisson"]
    links = ("identity", "log", "softplus")


@stored
@dataclass(frozen=True, kw_only=True, repr=False)
class ACD(LinearModel):
    r"""Durations, volumes and other positive data: the autoregressive conditional duration model.

    $$ν_t = c + \sum_j A_j ν_{t-j} + \sum_k B_k h(Y_{t-k}) + D x_t$$

    The link turns ν into the mean λ. The family is exponential, which sets the QMLE and the default
    working variance λ².

    Args:
        link: "identity" has λ = ν and h(y) = y. "logacd" has λ = exp ν and h(y) = log y. "log"
            takes log(1 + y) instead, which allows zeros but depends on the units.
        daily_restart: whether each day starts as the sample does, with the starting mean in its
            first rows, so that nothing carries over a night. The rows need dates.
        asymmetric: whether the last row has a further B where its sign was negative, as in a
            GJR-GARCH. The signs are those of `signs=` in `fit`.

    Example:
        >>> import mwlse_jax as mw
        >>> fit = mw.fit(mw.ACD(), mw.datasets.index_ranges(), estimator="adaptive")
        >>> round(fit.persistence, 1)
        1.0
    """

    daily_restart: bool = False
    asymmetric: bool = False

    family = FAMILIES["exponential"]
    links = ("identity", "log", "logacd")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.asymmetric, bool):
            raise InputError("asymmetric is True or False. The signs go to fit, as signs=.")
        if self.asymmetric and self.link != "identity":
            raise InputError(
                "asymmetric=True needs the identity link: under a logarithm its term would depend "
                "on the data's unit. Pass the last row's sign as a covariate instead."
            )

    def __repr__(self) -> str:
        flags = (
            f", {name}=True" for name in ("daily_restart", "asymmetric") if getattr(self, name)
        )
        return f"{super().__repr__()[:-1]}{''.join(flags)})"

    @property
    def calendar(self) -> list[str]:
        return super().calendar + ["daily_restart"] * self.daily_restart

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> Any:
        design = super().design(labels, moments, exog, exposure)
        if self.asymmetric:
            design = side_by_side([exog if design is None else design, _last_signs(moments)])
        if not self.daily_restart:
            return design
        assert moments.times is not None
        days, lags = moments.times.astype("datetime64[D]"), self.longest_lag
        opens = days != days[np.maximum(np.arange(len(days)) - lags, 0)]
        if len(days) > lags and opens[lags:].all():
            raise InputError(
                f"With daily_restart, no day has more than the {lags} rows that only start it. "
                "Leave it out: it is for many rows a day."
            )
        return side_by_side([exog if design is None else design, 1.0 * opens[:, None, None]])

    def recursion_type(self, *, adjusted: bool) -> type[LinearRecursion]:
        if not self.daily_restart:
            return super().recursion_type(adjusted=adjusted)
        return AdjustedRestartingRecursion if adjusted else RestartingRecursion


@stored
class BinaryAR(LinearModel):
    r"""Series of 0 and 1, whose mean λ is the probability of a 1.

    $$ν_t = c + \sum_j A_j ν_{t-j} + \sum_k B_k Y_{t-k} + D x_t$$

    The family is Bernoulli, which sets the QMLE and the default working variance λ(1 − λ). With
    `trials=n` the data are successes with the mean nλ, and B multiplies their past shares Y/n.

    Args:
        link: "identity" has λ = ν, and keeps each series' coefficients to a sum below 1. Under
            "logit", ν is the log odds.

    Example:
        >>> import mwlse_jax as mw
        >>> rises = mw.return_directions(mw.datasets.tech_stock_prices())
        >>> mw.fit(mw.BinaryAR(mean_lags=0, link="logit"), rises, estimator="qmle").converged
        True
    """

    family = FAMILIES["bernoulli"]
    links = ("identity", "logit")


@stored
@dataclass(frozen=True, kw_only=True, repr=False)
class CategoricalAR(LinearModel):
    r"""Series of labels.

    Y holds the indicators of all categories but the last, and each has its own c, A and B.

    $$ν_t = c + \sum_j A_j ν_{t-j} + \sum_k B_k Y_{t-k} + D x_t$$

    The family is multinomial. Fitted values and forecasts hold the probabilities of all categories.

    Args:
        link: under "identity" ν holds the probabilities, and under "logit" their log odds against
            the last category.
        categories: the labels in order, or their number if they are 0, 1, ... By default they come
            from the data.
    """

    categories: Any = field(default=None)

    categorical = True
    links = ("identity", "logit")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (given := self.categories) is None:
            return
        if not isinstance(given, Iterable):
            given = range(require_count("categories", given, 2))
        vars(self)["categories"] = listed = tuple(given)
        if len(set(listed)) < max(len(listed), 2):
            raise InputError(
                f"categories must list at least two labels, each once; got {list(listed)}."
            )

    def __repr__(self) -> str:
        """Codes from 0 up are the order that the data give too."""
        text = super().__repr__()
        if self.categories is None or self.categories == tuple(range(len(self.categories))):
            return text
        labels = [one.item() if isinstance(one, np.generic) else one for one in self.categories]
        return f"{text[:-1]}, categories={labels})"

    def family_and_link(self, labels: Labels) -> tuple[Family, Link]:
        family = Multinomial(len(labels.categories) - 1)
        return family, MultinomialLogit(family) if self.link == "logit" else LINKS["identity"]
