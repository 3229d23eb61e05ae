"""Estimates with their standard errors, z, p and intervals."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mwlse_jax.base.errors import require_level
from mwlse_jax.fitting.record import FittedModel


def table_of_estimates(fit: FittedModel) -> pd.DataFrame:
    params, bse = fit.by_parameter(fit.estimate.params, "estimate"), fit.by_parameter(fit.estimate.bse, "std err")
    z = (params / bse).rename("z")
    return pd.concat([params, bse, z, fit.by_parameter(2 * ndtr(-np.abs(z.to_numpy())), "p")], axis=1)


def confidence_intervals(fit: FittedModel, alpha: float) -> pd.DataFrame:
    require_level("alpha", alpha)
    params, half = fit.estimate.params, ndtri(1 - alpha / 2) * fit.estimate.bse
    return pd.DataFrame({"lower": params - half, "upper": params + half}, index=fit.names)
