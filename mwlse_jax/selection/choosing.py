"""From a data set to a fitted model: search each form, compare the finalists, and fit the best that holds."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from mwlse_jax.backend.blas import single_threaded_blas
from mwlse_jax.backend.settings import on_default_device
from mwlse_jax.base.errors import InputError, listing, require_choice, warn
from mwlse_jax.base.progress import progress_bar
from mwlse_jax.data import checks
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.data.tables import family_of
from mwlse_jax.estimation.inputs import inestimable
from mwlse_jax.estimation.options import Options
from mwlse_jax.estimation.restricted import CommonVariance
from mwlse_jax.execution.spread import cores
from mwlse_jax.fitting.preparation import fit_model
from mwlse_jax.fitting.record import FittedModel, ForecastStyle, Selection
from mwlse_jax.models.acd import ACD
from mwlse_jax.models.binary import BinaryAR
from mwlse_jax.models.ingarch import INGARCH
from mwlse_jax.models.linear_model import LinearModel
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import SeasonsLike, as_seasons
from mwlse_jax.selection.forms import Choice, forms_for
from mwlse_jax.selection.judging import forecast_score
from mwlse_jax.selection.search import FitAll, Scored, Searcher, common_variance, without_gaps

_FAMILIES = {"counts": "poisson", "positive": "exponential", "binary": "bernoulli"}
_SEARCH_PENALTY = 3.0  # a parameter; between the AIC's 2 and the BIC's log T, which pick the finalists
_AIC = 2.0
_LEAST_SHARE = 0.2  # of cells that are not zero; sparser data get no higher penalty
_FEWEST_ROWS = 8
_LAST_RESORTS = 2
_WORTH_A_FIT = 0.02  # of the score; about 2% of the CRPS


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """See `auto_fit`."""

    network: Network | None = None
    seasons: SeasonsLike | None = None
    family: str | None = None
    missing: str = "skip"

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Wishes":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"auto_fit has no option {listing(unknown)}. Its options are: {', '.join(known)}.")
        return cls(**given)


def _searchers(data: Dataset, wishes: Wishes) -> list[Searcher]:
    if wishes.family is not None:
        require_choice("family", wishes.family, _FAMILIES)
    require_choice("missing", wishes.missing, ("raise", "skip"))
    family = family_of(data.y) if wishes.family is None else _FAMILIES[wishes.family]
    plainest = {"poisson": INGARCH, "exponential": ACD, "bernoulli": BinaryAR}[family](B="diagonal").bind(
        data.labels, False
    )
    checks.check_values(plainest, data, wishes.missing)
    checks.check_regressors(plainest, data)
    present = (~np.isnan(data.y)).sum(0)
    if present.min() < _FEWEST_ROWS:
        raise InputError(
            f"Series '{data.columns[present.argmin()]}' has {present.min()} values, and choosing a model needs "
            f"{_FEWEST_ROWS}. Leave it out."
        )
    if len(checks.constant_columns(plainest, data)) == len(data.columns):
        raise InputError("Every series is constant, so there is nothing to model.")
    seasons = None if wishes.seasons is None else as_seasons(wishes.seasons)
    return [Searcher(form, data) for form in forms_for(family, data, wishes.network, seasons)]


def _finalists(tried: Sequence[Scored], penalties: Sequence[float]) -> list[Scored]:
    """A form's best under each penalty."""
    usable = [one for one in tried if np.isfinite(one.deviance)]
    picks = (min(usable, key=lambda one: one.criterion(penalty)) for penalty in penalties if usable)
    return list({one.choice: one for one in picks}.values())


def _options(searcher: Searcher, candidate: Scored, data: Dataset, wishes: Wishes, **more: object) -> dict[str, object]:
    """What is a constant series' own cannot be estimated, and is held where the search left it."""
    recursion = searcher.form.model(candidate.choice).bind(data.labels)
    lost = np.asarray(inestimable(recursion, data.sample(recursion), np.ones(recursion.size, bool)))  # type: ignore[arg-type]
    values = dict(zip(recursion.names(data.labels), searcher.in_own_model(candidate).round(6).tolist(), strict=True))
    options = {
        "estimator": "adaptive",
        **more,
        "missing": wishes.missing if data.gaps else None,
        "fixed": dict(itertools.compress(values.items(), lost)),
    }
    return {name: value for name, value in options.items() if value}


def _style(fit: FittedModel) -> ForecastStyle:
    return ForecastStyle("calibrated" if fit.recursion.family.name == "poisson" else "moments")


def _call(fit: FittedModel, options: Mapping[str, object], wishes: Wishes) -> str:
    model, data, d = fit.model, fit.data, len(fit.data.columns)
    options = {**options, "margins": _style(fit).margins} if _style(fit) != ForecastStyle() else options
    network = "network" if wishes.network else f"mw.Network([[i != j for j in range({d})] for i in range({d})])"
    regressors = [f"{name}={name}" for name in ("exog", "exposure") if getattr(data, name) is not None]
    words = [
        f"mw.{model!r}".replace("<network>", network),
        "y",
        *regressors,
        *(f"{name}={value!r}" for name, value in options.items()),
    ]
    return f"mw.fit({', '.join(words)})"


class _Entry(NamedTuple):
    searcher: Searcher
    candidate: Scored
    criterion: float  # infinite if its fit failed
    criterion_share: float  # the criterion's part in the score
    score: float  # NaN unless it was a finalist; infinite if its paths explode


class _Fitted(NamedTuple):
    fit: FittedModel
    call: str
    score: float


def _fitted(entry: _Entry, data: Dataset, wishes: Wishes) -> _Fitted | None:
    """The candidate by the adaptive estimator; None if it fails."""
    model = entry.searcher.form.model(entry.candidate.choice)
    data = data.designed(model)
    options = _options(entry.searcher, entry.candidate, data, wishes)
    try:
        fit = fit_model(model, data, Options.of(options))
    except InputError:
        return None
    if not fit.converged:
        return None
    score = forecast_score(fit.recursion, fit.estimate.params, without_gaps(data)) + entry.criterion_share
    return _Fitted(fit, _call(fit, options, wishes), score)


def _penalty(searcher: Searcher, variance: CommonVariance) -> float:
    """The AIC's 2 a parameter, and more in sparse data, whose cases come in outbreaks that seasons would fit."""
    if searcher.recursion.family.name == "bernoulli":
        return _AIC
    return _AIC / max(np.mean(searcher.data.y[variance.scale > 0] > 0), _LEAST_SHARE)


def _search_form(searcher: Searcher, variance: CommonVariance, fit_all: FitAll) -> list[_Entry]:
    penalty, cells = _penalty(searcher, variance), np.count_nonzero(variance.scale)
    tried = searcher.search(variance, max(penalty, _SEARCH_PENALTY), fit_all)
    finalists = {one.choice for one in _finalists(tried, (penalty, max(penalty, np.log(len(variance.scale)))))}

    def entry(one: Scored) -> _Entry:
        # An in-sample CRPS is too good by about the parameters' share of the cells.
        share = (one.criterion(penalty) + penalty / _AIC * one.size) / cells
        paths = forecast_score(searcher.recursion, one.params, searcher.data) if one.choice in finalists else np.nan
        return _Entry(searcher, one, one.criterion(penalty), share, paths + share)

    return [entry(one) for one in tried]


def _ranking(entries: Sequence[_Entry]) -> pd.DataFrame:
    """Indexed by place in `entries`. A model that two forms have stands once."""
    rows = [
        (repr(searcher.form.model(one.choice)), one.size, criterion, score)
        for searcher, one, criterion, _, score in entries
    ]
    table = pd.DataFrame(rows, columns=["model", "parameters", "criterion", "score"])
    table["outcome"] = np.select([np.isinf(table["criterion"]), np.isinf(table["score"])], ["failed", "exploded"], "")
    return table.replace(np.inf, np.nan).sort_values(["score", "criterion"]).drop_duplicates("model")


def _best_fit(entries: Sequence[_Entry], table: pd.DataFrame, data: Dataset, wishes: Wishes) -> _Fitted | None:
    """Finalists are fitted in order, until none that is left promises much more. `table` gets the outcomes.

    The adaptive estimator weights the rows otherwise than the search did, and its fit may forecast worse.
    """
    sound = table[table["outcome"] == ""]
    fits: dict[int, _Fitted] = {}
    # If no finalist holds, the smallest models are the likeliest to.
    others = sound[sound["score"].isna()].nsmallest(_LAST_RESORTS, "parameters")
    for place in [*sound.index[sound["score"].notna()], *others.index]:
        if any(not entries[place].score + _WORTH_A_FIT < one.score for one in fits.values()):
            break
        result = _fitted(entries[place], data, wishes)
        if result is None or np.isinf(result.score):
            table.loc[place, ["outcome", "score"]] = "failed" if result is None else "exploded", np.nan
        else:
            fits[place], table.loc[place, "score"] = result, result.score
    if not fits:
        return None
    best = min(fits, key=lambda place: fits[place].score)
    table.loc[best, "outcome"] = "chosen"
    return fits[best]


def _search_all(searchers: Sequence[Searcher], data: Dataset, progress: bool | None) -> list[_Entry]:
    """A thread for each form leads its search, and all of them hand their candidates to one thread a core."""
    with (
        single_threaded_blas(),
        ThreadPoolExecutor(cores()) as fitters,
        ThreadPoolExecutor(len(searchers)) as leaders,
        progress_bar(progress, "fit") as bar,
    ):

        def fit_all(score: Callable[[Choice], Scored], choices: list[Choice]) -> Iterator[Scored]:
            for scored in fitters.map(on_default_device(score), choices):
                bar.update()
                yield scored

        variance = common_variance(searchers[0], data, max(one.recursion.lags for one in searchers))
        search = on_default_device(partial(_search_form, variance=variance, fit_all=fit_all))
        return list(itertools.chain(*leaders.map(search, searchers)))


def choose(data: Dataset, wishes: Wishes, *, progress: bool | None) -> FittedModel:
    searchers = _searchers(data, wishes)
    entries = _search_all(searchers, data, progress)
    table = _ranking(entries)
    if (best := _best_fit(entries, table, data, wishes)) is not None:
        return _with_selection(best.fit, best.call, table)
    return _with_selection(*_constant_rates(searchers[0], data, wishes, table))


def _constant_rates(
    searcher: Searcher, data: Dataset, wishes: Wishes, table: pd.DataFrame
) -> tuple[FittedModel, str, pd.DataFrame]:
    """The last resort, which has no dynamics to go wrong."""
    model = replace(
        cast(LinearModel, searcher.largest), obs_lags=0, mean_lags=0, seasons=(), trend=False, S="full", D="common"
    )
    data = data.designed(model)
    if len(checks.constant_columns(model.bind(data.labels), data)):
        model = replace(model, intercept="common")
    options = {"estimator": "qmle"} | ({"missing": wishes.missing} if data.gaps else {})
    fit = fit_model(model, data, Options.of(options))
    warn("No model with dynamics could be fitted to these data, so the mean has none.")
    row = pd.DataFrame([{"model": repr(model), "parameters": fit.recursion.size, "outcome": "chosen"}], [-1])
    return fit, _call(fit, options, wishes), pd.concat([table, row])


def _with_selection(fit: FittedModel, call: str, table: pd.DataFrame) -> FittedModel:
    table = table.sort_values(["score", "criterion"]).sort_values(
        "outcome", key=lambda outcomes: outcomes != "chosen", kind="stable"
    )
    table[["criterion", "score"]] -= [table["criterion"].min(), table["score"].iloc[0]]
    dropped = int(table["outcome"].isin(["failed", "exploded"]).sum())
    selection = Selection(table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank")), call, dropped)
    return replace(fit, selection=selection, style=_style(fit))
