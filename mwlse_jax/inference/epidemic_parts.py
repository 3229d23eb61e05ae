"""An endemic-epidemic fit's mean in its parts, and its dominant eigenvalue."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from mwlse_jax.backend import compilation
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.types import Cells, Theta
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.forecasting.filtering import filter_with
from mwlse_jax.recursions.endemic import ENDEMIC, FEEDBACK, NEIGHBOURS, OWN, EndemicRecursion
from mwlse_jax.recursions.lagged import History
from mwlse_jax.recursions.sample import lagged


def _endemic_epidemic(fit: FittedModel) -> EndemicRecursion:
    if not isinstance(fit.recursion, EndemicRecursion):
        raise InputError(
            "Only an EndemicEpidemic model has these parts. For the others see coefs and "
            "persistence."
        )
    return fit.recursion


def _split(
    recursion: EndemicRecursion, theta: Theta, means: Cells, y: Cells, design: Array
) -> dict[str, Cells]:
    lags = range(1, max(recursion.lags, 1) + 1)
    past_means, past_y = (
        jnp.stack([lagged(values, lag) for lag in lags], axis=1) for values in (means, y)
    )
    histories = History(past_means, past_y)
    return jax.vmap(partial(recursion.split, recursion.prepare(theta)))(histories, design)


def components(fit: FittedModel) -> pd.DataFrame:
    recursion, data, theta = _endemic_epidemic(fit), fit.data, fit.estimate.params.astype(float)
    filtered = filter_with(fit, data)
    parts = compilation.run(
        _split, (recursion,), theta, filtered.means, filtered.y, data.regressors
    )
    names = [name for name in (ENDEMIC, OWN, NEIGHBOURS, FEEDBACK) if name in parts]
    tables = {
        name: data.table(data.where_exposed(parts[name])).iloc[recursion.lags :] for name in names
    }
    return pd.concat(tables, axis=1, names=["part", "series"])


def dominant_eigenvalues(fit: FittedModel) -> pd.Series:
    recursion, design = _endemic_epidemic(fit), fit.data.regressors
    assert design is not None
    # The endemic part has no share in it, so most rows are alike.
    epidemic = design[..., 1 + recursion.parts[0][1] :].reshape(len(design), -1).round(10)
    _, first, alike = np.unique(
        np.c_[np.zeros(len(design)), epidemic], axis=0, return_index=True, return_inverse=True
    )
    values = np.array(
        [recursion.persistence(fit.estimate.params, design[row, None]) for row in first]
    )
    return pd.Series(values[alike.ravel()], fit.data.index, name="dominant eigenvalue")
