"""`simulate`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mwlse_jax.api.design import build_design, check_cost
from mwlse_jax.base.errors import InputError, require_count
from mwlse_jax.base.limits import MOST_REPLICATIONS
from mwlse_jax.base.types import TableLike
from mwlse_jax.execution.runs import simulate_many
from mwlse_jax.execution.spread import Spread
from mwlse_jax.models.model import Model
from mwlse_jax.recursions.coefs import Coefficients
from mwlse_jax.simulation.copulas import Copula
from mwlse_jax.simulation.margins import Margin


def simulate(
    model: Model,
    coefs: Coefficients,
    nobs: int | pd.Index,
    *,
    copula: Copula | None = None,
    margin: Margin | None = None,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    series: int | Sequence[str] | None = None,
    replications: int | None = None,
    burn: int = 200,
    seed: int = 0,
) -> np.ndarray:
    """Draw samples from a model.

    Args:
        model: the form of the mean.
        coefs: a `Coefs`, a flat θ, or values by name such as `fit.params`. Their persistence must be below 1.
        nobs: the number of rows, or their dates if the model has a calendar season.
        copula: joins the series. Without one they are independent given the past.
        margin: their distribution; by default the family's, such as the Poisson.
        exog: covariates for the rows, as in `fit`.
        exposure: likewise. It must be positive.
        series: their number or names, where `coefs` does not show it.
        replications: how many samples.
        burn: rows that are drawn first and dropped, so that the start is forgotten. They use the first row of `exog`.
        seed: with a replication's number, it fixes that sample.

    Returns:
        A (T, d) array, or (S, T, d) with `replications=S`.

    Example:
        >>> import mwlse_jax as mw
        >>> Y = mw.simulate(mw.INGARCH(), mw.Coefs([2], [[0.3]], [[0.4]]), 200, replications=20)
        >>> Y.shape, round(Y.mean())  # the stationary mean is 2 / (1 - 0.3 - 0.4)
        ((20, 200, 1), 7)
    """
    shape, process, template = build_design(
        model,
        coefs,
        nobs,
        copula=copula,
        margin=margin,
        exog=exog,
        exposure=exposure,
        series=series,
        burn=burn,
        seed=seed,
    )
    count = 1 if replications is None else require_count("replications", replications, most=MOST_REPLICATIONS)
    check_cost(shape, process, count, kept=True)
    samples = simulate_many(shape, process, count, Spread())
    for replication, row, column in np.argwhere(~np.isfinite(samples))[:1]:
        raise InputError(
            f"The mean of series '{template.labels.components[column]}' exploded or left the range of the data by "
            f"row {row} "
            f"of replication {replication}. Use coefficients and covariates that keep it stable and in range."
        )
    if categories := template.labels.categories:
        codes = template.completed(samples).reshape(*samples.shape[:2], -1, len(categories)).argmax(-1)
        samples = np.array(categories, dtype=None if len(set(map(type, categories))) == 1 else object)[codes]
    elif shape.recursion.family.name in ("poisson", "bernoulli"):
        samples = samples.astype(np.int64)
    return samples[0] if replications is None else samples
