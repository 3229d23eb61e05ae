"""Fitting a pool: its regressions by QMLE with shrinkage, and then the members' weights."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mwlse_jax.auto.anomalies import with_shifts, without_padding
from mwlse_jax.auto.memory import Smoothing
from mwlse_jax.auto.pool import Pool
from mwlse_jax.auto.regression import KINDS_OF_DATA, FadingMean
from mwlse_jax.auto.seasons import Cycles, cycles_of, possible_seasons
from mwlse_jax.auto.stack import MEAN, NAIVE, Stack, compile_members, fit_stack, smoother_for
from mwlse_jax.auto.totals import sums_among
from mwlse_jax.core.arrays import as_floats, column_means, positions
from mwlse_jax.core.errors import InputError, listing, require_choice
from mwlse_jax.core.progress import progress_bar
from mwlse_jax.core.xla.compilation import unoptimised_up_to
from mwlse_jax.core.xla.settings import on_default_device, single_threaded_blas
from mwlse_jax.engine.families import family_of
from mwlse_jax.engine.options import Options
from mwlse_jax.fitting.checks import check_observed, checked_recursion, refuse_cells, set_up
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.record import FittedModel, ForecastStyle, fit_model
from mwlse_jax.fitting.scheduling import in_threads
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.forecasting.distributions.compiled import TINY
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import SeasonsLike, as_seasons, season_names, shown_seasons

_FEWEST_ROWS = 8  # fewer cannot show a level and a spread
_MOSTLY = 0.9  # of the cells; counts stay counts if a few were filled in with averages
_LARGEST_COUNT = 1e12  # larger floats are soon all whole, and counting adds nothing to their noise
# Small counts have too few events for the stack to learn its weights and its errors well, and their
# spread depends on the last cases. So the regressions' own recursions give this share of the paths.
_SMALL_COUNT, _SIMULATED_SHARE = 20, 0.5
# A binary member is left out if its log score a cell is this much worse than the best.
_CLEARLY_WORSE = 0.2
# The solver's tolerance is far below what a forecast shows.
_ESTIMATION = {"estimator": "qmle", "shrinkage": "auto", "tol": 1e-6}
# Numbers in the data and the design. The regressions' program is long, and under this size LLVM's
# optimiser takes longer than it would save in a hundred pools.
_SMALL_PANEL = 8000
_INVERSE_SIZES = np.geomspace(1e-8, 10, 28)  # the α to try in the variance λ + αλ²


Maximum: TypeAlias = float | Mapping[Any, float] | pd.Series


class Member(NamedTuple):
    additive: bool
    harmonics: int | None  # the most of each season; None for all


# Chosen by the scores of benchmarks/forecasts.py, on the panels that docs/forecasting.md marks.
MEMBERS = {
    "multiplicative": Member(False, None),
    "additive": Member(True, None),
    "one wave": Member(True, 1),
    "no season": Member(False, 0),
}


@dataclass(frozen=True)
class PoolOptions:
    """See `auto_fit`."""

    network: Network | None = None
    seasons: SeasonsLike | None = None
    family: str | None = None
    missing: str = "skip"
    maximum: Maximum | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "PoolOptions":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(
                f"auto_fit has no option {listing(unknown)}. Its options are: {', '.join(known)}."
            )
        return cls(**given)


def _mostly_whole(y: np.ndarray) -> bool:
    """Whether the values look like counts.

    Zeros are left out, because amounts of money have them too.
    """
    values = y[np.isfinite(y) & (y != 0)]
    return bool(((values % 1 == 0) & (values < _LARGEST_COUNT)).sum() >= _MOSTLY * len(values))


def _all_constant(data: Dataset) -> bool:
    """After the first row, which only conditions."""
    rates = (data.y / data.size)[1:]
    return not (np.fmax.reduce(rates, initial=0) > np.fmin.reduce(rates, initial=np.inf)).any()


def _maxima(data: Dataset, given: Maximum | None) -> np.ndarray | None:
    """(n,), if no value passes them."""
    if given is None:
        return None
    maxima, named = np.full(len(data.columns), np.inf), None
    if isinstance(given, Mapping | pd.Series):
        named = {str(name): value for name, value in given.items()}
    values = as_floats("maximum", given if named is None else list(named.values()))
    if not (values > 0).all() or (named is None and values.ndim):
        raise InputError(f"maximum must be a positive number, or a dict of them; got {given!r}.")
    if unknown := [name for name in named or () if name not in data.labels.series]:
        raise InputError(
            f"maximum names no series: {listing(unknown)}. Use {listing(data.columns)}."
        )
    chosen = data.labels.series if named is None else list(named)
    maxima[positions("The data", data.labels.series, chosen)] = values
    refuse_cells(data, data.y > maxima, "is {:g}, above its maximum,", "Correct one of the two.")
    return maxima


def _kind_of_data(data: Dataset, asked: PoolOptions) -> str:
    if asked.family is not None:
        require_choice("family", asked.family, KINDS_OF_DATA)
        return asked.family
    if family_of(data.y) == "bernoulli" and not _all_constant(data):
        return "binary"
    return "counts" if _mostly_whole(data.y) else "positive"


def checked_model(data: Dataset, asked: PoolOptions) -> FadingMean:
    """The members' model without seasons, if the values suit it."""
    require_choice("missing", asked.missing, ("raise", "skip"))
    model = FadingMean(_kind_of_data(data, asked), False, (), asked.network, Smoothing())
    checked_recursion(model, data, Options(missing=asked.missing))
    _maxima(data, asked.maximum)
    return model


def _require_enough(model: FadingMean, data: Dataset) -> None:
    check_observed(data)
    if (longest := (~np.isnan(data.y)).sum(0).max()) < _FEWEST_ROWS:
        raise InputError(
            f"The longest series has {longest} values, and auto_fit needs {_FEWEST_ROWS}. Give "
            "more rows."
        )
    if model.data == "binary" and _all_constant(data):
        raise InputError('Every series is constant, so it has no odds. Pass family="counts".')


def _held(member: Member, model: FadingMean, data: Dataset) -> dict[str, float]:
    """The coefficients that make the full model this member.

    All members thereby share one compiled program.
    """
    seasons = tuple(
        (period, min(order, member.harmonics or order)) for period, order in model.seasons
    )
    every, kept = (
        set(season_names(part, False, data.labels.weekdays)) for part in (model.seasons, seasons)
    )
    dropped = sorted(every if member.harmonics == 0 else every - kept)
    return {
        f"S[{series},{name}]": 0.0 for series in data.labels.quoted().series for name in dropped
    }


def _of_counts(fit: FittedModel) -> bool:
    return fit.style.margins == "calibrated"


def _are_small_counts(fit: FittedModel) -> bool:
    y = fit.data.y
    small = np.median(column_means(y, 0)) <= _SMALL_COUNT
    return bool(_of_counts(fit) and small and not (np.nan_to_num(y) % 1).any())


def profile_likelihood(y: np.ndarray, mean: np.ndarray) -> float:
    """The log likelihood of (rows, d) negative binomials, each series at its best α on a grid."""
    present = ~np.isnan(y)
    y, mean, sizes = np.where(present, y.round(), 0), present * mean, 1 / _INVERSE_SIZES[:, None]
    # The log-gamma function is slow, and the same counts come again and again.
    values, places = np.unique(y, return_inverse=True)
    ways = special.gammaln(values + sizes) - special.gammaln(sizes) - special.gammaln(values + 1)
    each = [
        (one[places.reshape(y.shape)] - y * np.log(size) - (y + size) * np.log1p(mean / size)).sum(
            0
        )
        for one, size in zip(ways, sizes, strict=True)
    ]
    return float(np.max(each, 0).sum() + special.xlogy(y, mean).sum())


def _criterion(fit: FittedModel) -> float:
    """Akaike's. Counts are taken as negative binomial."""
    if not fit.converged:
        return np.nan
    if _of_counts(fit):
        means = fit.safe_means
        likelihood = profile_likelihood(fit.data.y[1:], means[1:])
    else:
        likelihood = distribution_of(fit).log_likelihood()
    return 2 * (fit.effective.sum() - likelihood)


def _call(data: Dataset, asked: PoolOptions) -> str:
    tables = [name for name in ("exog", "exposure") if getattr(data, name) is not None]
    seasons = None if asked.seasons is None else shown_seasons(as_seasons(asked.seasons))
    stated = {
        "seasons": seasons,
        "family": asked.family,
        "missing": None if asked.missing == "skip" else "raise",
        "maximum": asked.maximum.to_dict()
        if isinstance(asked.maximum, pd.Series)
        else asked.maximum,
    }
    words = [f"{name}={name}" for name in tables + ["network"] * (asked.network is not None)]
    words += [f"{name}={value!r}" for name, value in stated.items() if value is not None]
    return f"mw.auto_fit({', '.join(['y', *words])})"


def _ranking(
    fits: Mapping[str, FittedModel | InputError], criteria: list[float], cells: int
) -> pd.DataFrame:
    """By Akaike's criterion, with equal weights for those that fit about as well as the best."""
    table = pd.DataFrame(
        {"criterion": np.array(criteria) - np.nanmin([*criteria, np.inf])}, list(fits)
    )
    made = {name: fit for name, fit in fits.items() if isinstance(fit, FittedModel)}
    table["model"] = [repr(made[name].model) if name in made else "" for name in fits]
    table["parameters"] = pd.Series(
        {name: fit.effective.sum() for name, fit in made.items()}, dtype=float
    )
    table["score"] = table["criterion"] / (2 * cells)
    table = table.sort_values("score", kind="stable")
    kept = (table["score"] <= _CLEARLY_WORSE) | (table.index == table.index[0])
    return table.assign(weight=kept / kept.sum(), error=np.nan, failed=table["score"].isna())


def _as_candidates(table: pd.DataFrame) -> pd.DataFrame:
    ranks = pd.RangeIndex(1, len(table) + 1, name="rank")
    table = table.reset_index(names="member").set_axis(ranks)
    table["outcome"] = np.select(
        [ranks == 1, table["failed"], table["weight"] > 0],
        ["chosen", "failed", "pooled"],
        "left out",
    )
    return table[
        ["member", "model", "weight", "parameters", "criterion", "score", "outcome", "error"]
    ]


def _regressions(
    data: Dataset, full: FadingMean, missing: str, progress: bool | None
) -> tuple[dict[str, FittedModel | InputError], pd.DataFrame]:
    kind = full.data
    style = ForecastStyle("calibrated" if kind == "counts" and _mostly_whole(data.y) else "moments")
    # Without seasons some members are the same. Odds are not a sum of sources, so binary data have
    # one form.
    distinct: dict[tuple[FadingMean, frozenset[str]], tuple[str, Options]] = {}
    for name, member in MEMBERS.items():
        model = replace(full, additive=member.additive and kind != "binary")
        held = _held(member, full, data)
        options = Options.of(_ESTIMATION | {"missing": missing, "fixed": held})
        if _all_constant(data):  # nothing is left to estimate
            model, held = full, _at_the_constants(full, data)
            options = replace(options, shrinkage=None, fixed=held)
        distinct.setdefault((model, frozenset(held)), (name, options))

    def attempt(job: tuple[FadingMean, Options]) -> tuple[FittedModel | InputError, float]:
        (model, options), own = job, data.with_design(job[0])
        try:
            with unoptimised_up_to(_SMALL_PANEL):
                setup = set_up(model.bind(own.labels), own, options)
                fit = replace(fit_model(model, own, options, setup), style=style)
                return fit, _criterion(fit)
        except InputError as error:
            return error, np.nan
        finally:
            advance(1)

    with progress_bar(progress, "fit", total=len(distinct)) as advance:
        jobs = [(model, options) for (model, _), (_, options) in distinct.items()]
        results = in_threads(attempt, jobs)
    fits = {name: fit for (name, _), (fit, _) in zip(distinct.values(), results, strict=True)}
    cells = int((~np.isnan(data.y[1:])).sum())
    return fits, _ranking(fits, [criterion for _, criterion in results], cells)


def _at_the_constants(model: FadingMean, data: Dataset) -> dict[str, float]:
    recursion = model.bind(data.labels)
    theta = np.zeros(recursion.size)
    means = np.nanmean(data.y / data.size, 0)
    theta[recursion.params.intercepts] = np.log(np.where(means > 0, means, TINY))
    return dict(zip(recursion.params.names(data.labels), theta.tolist(), strict=True))


def _stacked(
    fits: dict[str, FittedModel], table: pd.DataFrame, family: str, cycles: Cycles
) -> tuple[Stack, pd.DataFrame]:
    """The regression with the most weight leads, and the other members follow by theirs."""
    counts = _of_counts(next(iter(fits.values())))
    stack, found = fit_stack(fits, family, cycles, discrete=counts)
    models = {one.name: repr(one.model) for one in stack.smoothers} | {
        MEAN: "the mean so far",
        NAIVE: f"the value {cycles.period} rows before",
    }
    table = table.reindex(table.index.union(found.index, sort=False))
    table = table.assign(
        weight=found["weight"], error=found["error"], failed=table["failed"].eq(True)
    )
    table = table.fillna({"weight": 0, "model": pd.Series(models)})
    order = list(table.sort_values("weight", ascending=False, kind="stable").index)
    leader = next(name for name in order if name in fits)
    names = sorted(fits, key=lambda name: (name != leader, order.index(name)))
    places = [*map(list(fits).index, names), *range(len(fits), len(stack.weights))]
    ranked = table.loc[[leader, *(name for name in order if name != leader)]]
    return replace(stack, weights=stack.weights[places]), ranked


@single_threaded_blas()
def fit_pool(
    data: Dataset,
    plain: FadingMean,
    asked: PoolOptions,
    by_dates: Sequence[float | str],
    *,
    progress: bool | None,
) -> Pool:
    """`plain` is the `checked_model`, and `by_dates` the seasons that the dates suggest."""
    _require_enough(plain, data)
    binary = plain.data == "binary"
    data = data if binary else without_padding(data)
    seasons = (
        possible_seasons(data, by_dates) if asked.seasons is None else as_seasons(asked.seasons)
    )
    cycles = cycles_of(data, () if binary else seasons)
    smoother = smoother_for(cycles, KINDS_OF_DATA["counts" if binary else plain.data])
    full = replace(plain, seasons=seasons, dated=bool(smoother.calendar))
    data = data.with_design(full)
    data = data if binary else with_shifts(data, counts=plain.data == "counts")
    with ThreadPoolExecutor(1) as beside:
        if not binary:
            beside.submit(on_default_device(compile_members), full, smoother, data, cycles.steps)
        fits, table = _regressions(data, full, "skip" if data.gaps else asked.missing, progress)
    if isinstance(best := fits[table.index[0]], InputError):
        raise best
    usable = (table["weight"] > 0) | (~table["failed"] & (not binary))
    kept = {name: fit for name in table.index[usable] if isinstance(fit := fits[name], FittedModel)}
    stack, table = (None, table) if binary else _stacked(kept, table, smoother.family, cycles)
    names = [name for name in table.index if name in kept]
    return Pool(
        tuple(kept[name] for name in names),
        tuple(table["weight"][names].tolist()),
        () if binary else sums_among(data.y),
        _as_candidates(table),
        int(table["failed"].sum()),
        _call(data, asked),
        stack,
        _maxima(data, asked.maximum),
        _SIMULATED_SHARE if stack is not None and _are_small_counts(kept[names[0]]) else 0.0,
    )
