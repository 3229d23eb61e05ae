"""`compare`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.result import Fit
from mwlse_jax.inference.criteria import criterion


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Compare fits of the same data, on the rows that all of them model.

    Args:
        fits: a list, or a mapping from your own names.

    Returns:
        A row for each fit, with its errors and criteria; lower is better. AIC and BIC are given for
        QMLE fits only. They and the QIC compare fits of one family.
    """
    if not isinstance(fits, Mapping):
        fits = {f"{i + 1}: {fit.estimator}": fit for i, fit in enumerate(fits)}
    named = {name: fit.record for name, fit in fits.items()}
    if not named:
        raise InputError("compare needs at least one fit.")
    first = next(iter(named.values()))
    for name, fit in named.items():
        if not np.array_equal(fit.data.y, first.data.y, equal_nan=True):
            raise InputError(
                f"The fit {name!r} is of other data than the first. Fit them all to the same rows "
                "and series."
            )
    start = max(fit.recursion.lags for fit in named.values())
    criteria = ["AIC", "BIC"] * any(fit.options.estimator == "qmle" for fit in named.values()) + [
        "QIC"
    ]
    if len({fit.recursion.family.name for fit in named.values()}) > 1:
        criteria = []

    def row(fit: FittedModel) -> dict[str, object]:
        errors = fit.residuals.to_numpy()[start:]
        scores = {name: criterion(fit, name, start) for name in criteria}
        return {
            "estimator": fit.options.estimator,
            "parameters": int(fit.free.sum()) if fit.plan.kinds is None else fit.effective.sum(),
            "rows": len(errors),
            "MAE": np.nanmean(np.abs(errors)),
            "RMSE": np.sqrt(np.nanmean(errors**2)),
            **scores,
            "converged": fit.converged,
        }

    return pd.DataFrame(
        [row(fit) for fit in named.values()], index=pd.Index(list(named), name="fit")
    )
