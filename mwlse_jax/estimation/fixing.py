"""The parameters that the user holds at given values."""

import jax
import jax.numpy as jnp
import numpy as np

from mwlse_jax.base.arrays import as_floats, by_name, positions
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Numeric
from mwlse_jax.recursions.coefs import Coefficients
from mwlse_jax.recursions.recursion import Recursion


def fixed_values(given: Coefficients | None, recursion: Recursion, labels: Labels) -> Numeric:
    """(m,): NaN for the parameters to estimate. `given` names some, or is all of θ; equal bounds fix one too."""
    lower, upper = recursion.stated_bounds()
    values = np.where(lower == upper, lower, np.nan)
    if given is None:
        return values
    if isinstance(given, jax.core.Tracer):
        return given
    names, named = recursion.names(labels), by_name(given)
    if named is None:
        values = recursion.flatten(given, "fixed", labels)
    else:
        places = positions("For fixed, the model", names, list(named))
        if any(isinstance(value, jax.core.Tracer) for value in named.values()):
            return jnp.asarray(values).at[np.array(places)].set(jnp.asarray(list(named.values())))
        numbers = as_floats("fixed", list(named.values()))
        if numbers.ndim != 1:
            raise InputError("fixed must give one number for each name.")
        values[places] = numbers
    for place in np.flatnonzero((values < lower) | (values > upper))[:1]:
        remedy = ", or pass nonnegative=False" if recursion.nonnegative else ""
        raise InputError(
            f"{names[place]} is fixed at {values[place]:g}, outside its range from {lower[place]:g} to "
            f"{upper[place]:g}. Change the value{remedy}."
        )
    return values
