"""The parametric bootstrap."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mwlse_jax.base.arrays import positions
from mwlse_jax.base.errors import InputError, listing, require_count
from mwlse_jax.base.limits import MOST_DRAWS
from mwlse_jax.estimation.estimate import Estimate
from mwlse_jax.estimation.plan import Inputs
from mwlse_jax.execution.chunking import Chunking
from mwlse_jax.execution.runs import FitOutcomes, StageOutcome, fit_many
from mwlse_jax.fitted import FittedModel
from mwlse_jax.forecasting.filtering import run_filter
from mwlse_jax.forecasting.paths import require_path_room, run_paths, state_for_each_path
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.forecasting.predictive.base import Predictive
from mwlse_jax.forecasting.uncertainty import shrinking_errors


def simulated_samples(
    fit: FittedModel, predictive: Predictive, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Samples that share the data's conditioning rows, covariates and gaps."""
    recursion, data, lags = fit.recursion, fit.data, fit.recursion.lags
    require_path_room(recursion, len(data.y), count)
    theta, size = fit.estimate.params, 1 if data.sizes is None else data.sizes[0]
    init = fit.controls.init._replace(
        rows=np.int32(1), values=np.asarray(fit.estimate.fitted)[0] / size
    )
    state = run_filter(recursion, theta, data, init).state(lags)
    drawn = run_paths(
        recursion,
        theta,
        state_for_each_path(state, count),
        data.rows(slice(lags, None)),
        partial(predictive.draw, rng),
    ).values
    samples = np.concatenate(
        [np.tile(data.y[:lags], (count, 1, 1)), np.nan_to_num(drawn, nan=np.inf)], axis=1
    )
    return np.where(np.isnan(data.y), np.nan, samples)


def bootstrap_fits(
    fit: FittedModel, replications: int, seed: int, null: Sequence[str]
) -> tuple[FitOutcomes, float | None]:
    """Refits of samples from the fit; or from one under the `null`, with its p-value."""
    count = require_count("replications", replications, 2, most=MOST_DRAWS)
    held = np.isin(np.arange(len(fit.names)), positions("The model", list(fit.names), null))
    source = fit
    if null:
        fixed = fit.by_parameter(np.where(held, 0.0, fit.controls.fixed), "fixed").dropna()
        source = replace(
            fit, options=replace(fit.options, fixed=fixed), compiled=fit.plan
        ).refitted()
    if not (fit.converged and source.converged):
        raise InputError(
            "Cannot simulate from a fit that did not converge: "
            f"{max(fit.status, source.status).message}."
        )
    if np.isnan(fit.estimate.bse[held]).any():
        raise InputError(
            f"{listing(null)} cannot be tested: fixed or not identified. Free it, or simplify the "
            "model."
        )
    rng = np.random.default_rng(require_count("seed", seed, 0))
    samples, inputs = simulated_samples(source, distribution_of(source), count, rng), fit.inputs

    def lane(number: int) -> Inputs:
        return inputs._replace(y=samples[number])

    # Samples from shrunk coefficients would show too small a spread, so the refits keep the fit's.
    controls, shrunk = fit.controls, fit.estimate.shrunk
    controls = controls if shrunk is None else controls._replace(spreads=shrunk.spread)
    outcomes = fit_many(fit.plan, controls, lane, count, len(inputs.y), Chunking(), None)
    if null:
        return outcomes, _pvalue(fit.estimate, outcomes.final, held)
    return (
        outcomes
        if shrunk is None
        else outcomes._replace(final=_around_estimate(fit, outcomes.final, rng))
    ), None


def _around_estimate(
    fit: FittedModel, refits: StageOutcome, rng: np.random.Generator
) -> StageOutcome:
    """Refits are shrunk twice, and show the noise alone.

    They are moved back, and given the error of shrinking.
    """
    converged = refits.status == 0
    if not converged.any():
        return refits
    errors = (
        refits.params
        - refits.params[converged].mean(0)
        + shrinking_errors(fit, len(converged), rng)
    )
    params = np.clip(fit.estimate.params + errors, *fit.recursion.stated_bounds())
    return refits._replace(params=np.where(converged[:, None], params, refits.params))


def _pvalue(observed: Estimate, drawn: StageOutcome, held: np.ndarray) -> float:
    """The statistic is the sum of z² over the `held` parameters."""
    with np.errstate(invalid="ignore", divide="ignore"):
        statistics = ((drawn.params / drawn.bse)[drawn.status == 0][:, held] ** 2).sum(1)
        own = ((observed.params / observed.bse)[held] ** 2).sum()
    statistics = statistics[~np.isnan(statistics)]
    return float((1 + (statistics >= own).sum()) / (1 + len(statistics)))
