"""Information criteria."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.types import Scalar, Theta
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.basis import orthogonal_basis
from mwlse_jax.engine.covariance import independence_loss, scores_at
from mwlse_jax.engine.plan import Init, Inputs, build_sample
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.residuals import contradicts_the_family
from mwlse_jax.fitting.runs import bucketed
from mwlse_jax.forecasting.distributions.counts import count_log_chance

_ROUNDING = 1e-4  # of a variance
_LEAST_INVERSE_SIZE = 1e-7  # below it, the log-gamma functions lose their digits


def _information_trace(
    recursion: Recursion,
    gaps: bool,
    bordered: bool,
    theta: Theta,
    inputs: Inputs,
    init: Init,
    influence: Array,
) -> Scalar:
    sample = build_sample(recursion, inputs, init, gaps=gaps)
    basis = orthogonal_basis(recursion, sample, jnp.ones(recursion.size, bool))
    loss = independence_loss(recursion, basis.applied_to(sample), quasi=True, bordered=bordered)
    information = scores_at(loss, basis.orthogonal(theta)).information
    return jax.vmap(lambda row: row @ (information @ row))(basis.orthogonal(influence)).sum()


def _log_likelihood(fit: FittedModel, first_row: int, *, own: bool) -> float:
    """That of independent series from the family; with `own`, the one that the QMLE used."""
    y, mean = (table.to_numpy()[first_row:] for table in (fit.observed, fit.fitted))
    family = fit.recursion.family.given(fit.data.rows(slice(first_row, None)).size)
    with np.errstate(all="ignore"):
        cells = family.log_likelihood(y, mean, scaled=own)
        if own and fit.options.nbinom_qmle:
            inverse = np.asarray(fit.working.variance_parameters)
            ratio = 1 + np.maximum(inverse, _LEAST_INVERSE_SIZE) * mean
            cells = np.where(inverse > 0, count_log_chance(y, mean, ratio), cells)
    return float(cells[~np.isnan(y)].sum())


def _root(fit: FittedModel) -> np.ndarray:
    """Rows whose outer products add up to the covariance of the identified estimates."""
    scale = np.where(fit.estimate.bse > 0, fit.estimate.bse, 1)
    values, vectors = np.linalg.eigh(np.nan_to_num(fit.cov / scale / scale[:, None]))
    return (vectors * np.sqrt(np.maximum(values, 0))).T * scale


def _effective_parameters(fit: FittedModel) -> float:
    """tr(H Σ): the information under independence, times the estimates' covariance."""
    recursion, data, estimate = fit.recursion, fit.data, fit.estimate
    inputs = bucketed(recursion, data.inputs(), data.gaps, fit.options.dtype)
    seen = (estimate.influence**2).sum(0)
    unseen = (
        fit.options.cov_type == "corrected" and not fit.plan.bordered and estimate.shrunk is None
    )
    if fit.plan.cov_type == "hac" or (unseen and (estimate.bse**2 > (1 + _ROUNDING) * seen).any()):
        influence = _root(fit)  # a row that decides a parameter shows no influence
    else:
        influence = np.pad(estimate.influence, ((0, len(inputs.y) - len(data.y)), (0, 0)))
    if estimate.shrunk is not None:
        influence = np.vstack([influence, estimate.shrunk.bias])
    static = (recursion, data.gaps, fit.plan.bordered)
    arguments = (estimate.params, inputs, fit.controls.init, influence)
    return float(compilation.run(_information_trace, static, *arguments))


def criterion(fit: FittedModel, name: str, first_row: int) -> float:
    """NaN where the criterion does not apply."""
    if name == "QIC":
        return -2 * _log_likelihood(fit, first_row, own=False) + 2 * _effective_parameters(fit)
    if fit.options.estimator != "qmle":
        return float("nan")
    count = fit.effective.sum() + (
        fit.recursion.d if fit.options.nbinom_qmle else fit.recursion.family.scale_parameters
    )
    # The optimism of a wrong likelihood is tr(H Σ), and not the count (Takeuchi 1976).
    trusted = fit.options.cov_type == "model" or fit.options.bootstrap == 0
    own_scale = fit.options.nbinom_qmle or fit.recursion.family.scale_parameters
    if not (trusted or own_scale) and contradicts_the_family(fit):
        count = _effective_parameters(fit)
    return -2 * _log_likelihood(fit, first_row, own=True) + count * (
        2 if name == "AIC" else np.log(len(fit.data.index) - first_row)
    )


def criterion_or_error(fit: FittedModel, name: str) -> float:
    value = criterion(fit, name, fit.recursion.lags)
    if np.isnan(value) and name == "QIC":
        raise InputError(
            "The QIC needs every fitted mean inside the range of the data. Compare by mae() or "
            "backtest."
        )
    if np.isnan(value):
        raise InputError(
            f"The {name} needs a likelihood, which only the QMLE maximises. Use qic, or fit the "
            "QMLE."
        )
    return value
