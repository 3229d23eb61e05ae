"""From a data set to a fitted model: search each form, compare the finalists, and fit the best that holds."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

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
from mwlse_jax.models.model import Model
from mwlse_jax.models.network import Network
from mwlse_jax.models.seasons import SeasonsLike, as_seasons
from mwlse_jax.selection.forms import forms_for
from mwlse_jax.selection.judging import forecast_score
from mwlse_jax.selection.search import Scored, Searcher, common_variance

_FAMILIES = {"counts": "poisson", "positive": "exponential", "binary": "bernoulli"}
_SEARCH_PENALTY = 3.0  # a parameter; between the AIC's 2 and the BIC's log T, which pick the finalists
_FEWEST_ROWS = 8
_LAST_RESORTS = 2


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


def _finalists(tried: Sequence[Scored], rows: int) -> list[Scored]:
    """A form's best by the AIC and by the BIC."""
    usable = [one for one in tried if np.isfinite(one.criterion)]
    picks = (
        min(usable, key=lambda one: one.criterion + (penalty - _SEARCH_PENALTY) * one.size)
        for penalty in (2, np.log(rows))
        if usable
    )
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


def _call(model: Model, data: Dataset, options: Mapping[str, object], wishes: Wishes) -> str:
    d = len(data.columns)
    network = "network" if wishes.network else f"mw.Network([[i != j for j in range({d})] for i in range({d})])"
    regressors = [f"{name}={name}" for name in ("exog", "exposure") if getattr(data, name) is not None]
    words = [
        f"mw.{model!r}".replace("<network>", network),
        "y",
        *regressors,
        *(f"{name}={value!r}" for name, value in options.items()),
    ]
    return f"mw.fit({', '.join(words)})"


def _fitted(searcher: Searcher, candidate: Scored, data: Dataset, wishes: Wishes) -> tuple[FittedModel, str] | None:
    """The candidate by the adaptive estimator, with its call; None if it fails or explodes."""
    model = searcher.form.model(candidate.choice)
    data = data.designed(model)
    options = _options(searcher, candidate, data, wishes)
    try:
        fit = fit_model(model, data, Options.of(options))
    except InputError:
        return None
    usable = fit.converged and np.isfinite(forecast_score(fit.recursion, fit.estimate.params, data))
    return (fit, _call(model, data, options, wishes)) if usable else None


class _Entry(NamedTuple):
    searcher: Searcher
    candidate: Scored
    score: float  # NaN unless it was a finalist; infinite if its paths explode


def _search_form(searcher: Searcher, variance: CommonVariance, tick: Callable[[], object]) -> list[_Entry]:
    tried = searcher.search(variance, _SEARCH_PENALTY, tick)
    finalists, cells = _finalists(tried, len(variance.scale)), np.count_nonzero(variance.scale)
    # An in-sample CRPS is too good by about the parameters' share of the cells.
    scores = {
        one.choice: forecast_score(searcher.recursion, one.params, searcher.data) + one.size / cells
        for one in finalists
    }
    return [_Entry(searcher, one, scores.get(one.choice, np.nan)) for one in tried]


def _ranking(entries: Sequence[_Entry]) -> pd.DataFrame:
    """Indexed by place in `entries`. A model that two forms have stands once."""
    rows = [(repr(searcher.form.model(one.choice)), one.size, one.criterion, score) for searcher, one, score in entries]
    table = pd.DataFrame(rows, columns=["model", "parameters", "criterion", "score"])
    table["outcome"] = np.select([np.isinf(table["criterion"]), np.isinf(table["score"])], ["failed", "exploded"], "")
    table = table.replace(np.inf, np.nan).sort_values(["score", "criterion"]).drop_duplicates("model")
    return table.assign(
        criterion=table["criterion"] - table["criterion"].min(), score=np.exp(table["score"] - table["score"].min())
    )


def choose(data: Dataset, wishes: Wishes, *, progress: bool | None) -> FittedModel:
    searchers = _searchers(data, wishes)
    with ThreadPoolExecutor(min(len(searchers), cores() + 1)) as pool, progress_bar(progress, "fit") as bar:
        variance = common_variance(searchers[0], data, max(one.recursion.lags for one in searchers))
        entries = list(
            itertools.chain(
                *pool.map(on_default_device(partial(_search_form, variance=variance, tick=bar.update)), searchers)
            )
        )
    table = _ranking(entries)
    sound = table[table["outcome"] == ""]
    # If no finalist holds, the smallest models are the likeliest to.
    for place in [
        *sound.index[sound["score"].notna()],
        *sound[sound["score"].isna()].nsmallest(_LAST_RESORTS, "parameters").index,
    ]:
        if (result := _fitted(entries[place].searcher, entries[place].candidate, data, wishes)) is not None:
            table.loc[place, "outcome"] = "chosen"
            return _with_selection(*result, table)
        table.loc[place, "outcome"] = "failed"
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
    return fit, _call(model, data, options, wishes), pd.concat([table, row])


def _with_selection(fit: FittedModel, call: str, table: pd.DataFrame) -> FittedModel:
    table = table.sort_values("outcome", key=lambda outcomes: outcomes != "chosen", kind="stable")
    dropped = int(table["outcome"].isin(["failed", "exploded"]).sum())
    selection = Selection(table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank")), call, dropped)
    return replace(fit, selection=selection, style=ForecastStyle("calibrated"))
