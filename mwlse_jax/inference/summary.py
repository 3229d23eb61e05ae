"""A fit's table of estimates, and its summary."""

from typing import cast

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import listing, require_level
from mwlse_jax.core.summary import Summary, number
from mwlse_jax.engine.facets import Crossed
from mwlse_jax.fitting.notes import concerns, remarks
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.residuals import dispersions, mean_absolute_errors
from mwlse_jax.fitting.tables import (
    chosen_names,
    members_by_kind,
    ranking,
    table_of_kinds,
    variance_parameters,
    working_correlation,
)
from mwlse_jax.inference.bootstrap_intervals import inverted_tests
from mwlse_jax.inference.intervals import parameter_tests

_MOST_SERIES_SHOWN, _MOST_ESTIMATES_SHOWN = 12, 40  # about a screenful


def table_of_estimates(fit: FittedModel, draws: int | None = None) -> pd.DataFrame:
    """z is the statistic that p belongs to."""
    tests = parameter_tests(fit, plain=fit.draws(draws) == 0)
    columns = {"estimate": fit.estimate.params, "std err": fit.errors}
    columns |= {"z": tests.against_zero.z, "p": tests.pvalues}
    return pd.DataFrame(columns, fit.names, copy=True)


def confidence_intervals(
    fit: FittedModel, alpha: float, draws: int | None = None, seed: int = 0
) -> pd.DataFrame:
    require_level("alpha", alpha)
    if count := fit.draws(draws):
        limits = inverted_tests(fit, alpha, count, seed)
    else:
        limits = parameter_tests(fit, plain=fit.draws(draws) == 0).intervals(alpha)
    return pd.DataFrame(limits, fit.names, ["lower", "upper"], copy=True)


def _weights_facts(fit: FittedModel) -> dict[str, str]:
    family = fit.recursion.family.name
    if not fit.options.weighted:
        if fit.options.estimator == "qmle":
            return {"Quasi-likelihood": "negative binomial" if fit.options.nbinom_qmle else family}
        return {}
    working = fit.working
    variance, correlation = chosen_names(fit)
    structures = fit.plan.recipe.correlations
    if fit.recursion.d > 1 and any(
        one.name == correlation and one.one_number for one in structures
    ):
        value = np.asarray(working.correlation)
        correlation += f", r = {value[0, 1] if value.ndim else value:.4f}"
    if working.trust < 1 and correlation != "independence":
        correlation += f" ({working.trust:.0%} of the residuals' own, as they are autocorrelated)"
    facts = {"First stage": "QMLE"} if fit.options.starts_with_qmle(fit.recursion) else {}
    facts |= {
        "Working variance": family if variance == "family" else variance,
        "Working correlation": correlation,
    }
    return facts | (
        {"Reweightings": str(fit.estimate.stages - 1)} if fit.estimate.stages > 2 else {}
    )


def _covariance_fact(fit: FittedModel) -> str:
    if (cov_type := fit.options.cov_type) == "hac":
        return f"HAC, bandwidth {fit.estimate.bandwidth}, widened for fixed b"
    return "corrected sandwich" if cov_type == "corrected" else cov_type


def full_estimates(fit: FittedModel, alpha: float = 0.05, draws: int | None = None) -> pd.DataFrame:
    interval = confidence_intervals(fit, alpha, draws).set_axis(
        [f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"], axis=1
    )
    table = pd.concat([table_of_estimates(fit, draws), interval], axis=1)
    flags = np.select(
        [~fit.free, fit.dropped, fit.estimate.unidentified, fit.estimate.on_bound],
        ["fixed", "dropped", "not identified", "bound"],
        "",
    )
    if (flags != "").any():
        table["flag"] = flags
    return table


def _is_condensed(fit: FittedModel) -> bool:
    return fit.plan.kinds is not None and (
        fit.recursion.d > _MOST_SERIES_SHOWN or len(fit.names) > _MOST_ESTIMATES_SHOWN
    )


def _coefficient_tables(fit: FittedModel, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A wide fit under shrinkage shows the kinds in place of their members."""
    kinds = table_of_kinds(fit)
    if kinds is None or fit.plan.kinds is None:
        kept = estimates[~fit.dropped]
        return {"Estimates": kept.loc[:, (kept != "").any()]}
    if not _is_condensed(fit):
        return {"Estimates": estimates, "Shrinkage": kinds}
    ranges = pd.DataFrame(
        {name: one["value"].agg(["min", "max"]) for name, one in members_by_kind(fit).items()}
    ).T
    others = estimates[fit.plan.kinds.of_parameters < 0]
    return {"Shrinkage": kinds.join(ranges)} | ({"Other estimates": others} if len(others) else {})


def _by_series(fit: FittedModel) -> pd.DataFrame:
    errors = mean_absolute_errors(fit).iloc[:-1].to_numpy()
    table = pd.DataFrame({"Pearson dispersion": dispersions(fit), "MAE": errors}).rename_axis(
        "series"
    )
    if (parameters := variance_parameters(fit)) is not None:
        names = {"nbinom": "1/gamma", "betabinomial": "rho"}
        table[names.get(chosen_names(fit)[0], "variance scale")] = parameters
    return table.agg(["min", "median", "max"]) if len(table) > _MOST_SERIES_SHOWN else table


def summarize(fit: FittedModel, alpha: float, draws: int | None) -> Summary:
    data, d = fit.data, len(fit.data.columns)
    missing = int(np.isnan(data.y[:, :d]).sum())
    facts = {
        "Data": f"{len(data.index)} rows, {d} series; {fit.nobs} rows in the loss"
        + (f"; {missing} cells missing" if missing else "")
        + ("" if data.exposed is None else f" or without {data.labels.size_word}"),
        **_weights_facts(fit),
        "Covariance": _covariance_fact(fit),
        "Tests and intervals": parameter_tests(fit, plain=fit.draws(draws) == 0).method
        + f"; intervals from {fit.draws(draws)} bootstrap draws" * bool(fit.draws(draws)),
        "Objective": number(float(fit.estimate.objective)),
        "Persistence": number(fit.persistence),
        "Converged": f"yes, at iteration {fit.estimate.iterations}" if fit.converged else "NO",
    }
    table = full_estimates(fit, alpha, draws)
    if fit.plan.sparse:
        cross = fit.free & cast(Crossed, fit.recursion).cross_effects
        facts["Cross effects"] = f"{(cross & ~fit.dropped).sum()} of {cross.sum()} kept"
    tables = _coefficient_tables(fit, table) | {"Series": _by_series(fit)}
    if fit.options.weighted:
        if np.ndim(fit.working.correlation) and d <= _MOST_SERIES_SHOWN:
            tables["Working correlation"] = working_correlation(fit)
        if np.size(fit.working.qlik) > 1:
            tables["Best working covariances"] = (
                ranking(fit).query("penalty < inf").head(2 if _is_condensed(fit) else 5)
            )
    title = f"{fit.options.title[0].upper()}{fit.options.title[1:]} of {fit.model!r}"
    notes = concerns(fit) + remarks(fit, draws)
    untested = table["p"].isna() & (table["std err"] > 0)
    if untested.any() and fit.converged and fit.plan.kinds is None and not fit.plan.sparse:
        notes.append(f"No z or p where the range excludes 0: {listing(fit.names[untested])}.")
    return Summary(title, facts, tables, notes)
