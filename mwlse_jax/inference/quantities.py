"""A user's function of the parameters, and the test of a restriction on it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mwlse_jax.core.arrays import as_floats, by_name, positions
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.summary import TestResult
from mwlse_jax.core.types import Pytree
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference import pvalues
from mwlse_jax.inference.hypotheses import Linear, require_converged, unshrunk

# The parameters by name, to a number, a vector, or numbers by name.
Function = Callable[[Mapping[str, Array]], Pytree]
_MOST_STEPS, _SETTLED = 50, 1e-8  # towards a restriction; in standard errors
NEGLIGIBLE = 1e-7  # of a standard error: a slope's part that is rounding


class Quantities(NamedTuple):
    labels: list[str]
    values: Callable[[np.ndarray], np.ndarray]  # (k, m) to (k, q)
    jacobian: Callable[[np.ndarray], np.ndarray]  # (m,) to (q, m)
    # Whether each is monotone wherever the process is stationary, and NaN or infinite elsewhere.
    monotone: bool = False


class _ByName(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise InputError(f"There is no parameter {name!r}. The model has {listing(list(self))}.")


def of_function(fit: FittedModel, function: Function) -> Quantities:
    def named(theta: Array) -> dict[str, Array]:
        found = function(_ByName(zip(fit.names, theta, strict=True)))
        parts = found if isinstance(found, Mapping) else {"f": found}
        try:
            arrays = {str(name): jnp.asarray(part, float) for name, part in parts.items()}
        except (TypeError, ValueError):
            raise InputError(
                "The function must return a number, a list, or a dict of those."
            ) from None
        return {
            name + f"[{place}]" * bool(array.ndim): entry
            for name, array in arrays.items()
            for place, entry in enumerate(array.ravel())
        }

    def vector(theta: Array) -> Array:
        return jnp.stack(list(named(theta).values()))

    def applied(transformed: Callable[[Array], Array], at: np.ndarray) -> np.ndarray:
        try:
            with own_settings():
                return np.asarray(transformed(jnp.asarray(at, float)))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "The function must be differentiable by JAX. Write it with jax.numpy in place of "
                "numpy or math, and with jnp.where in place of if."
            ) from error

    if not callable(function):
        raise InputError("Pass a function of the parameters, as in lambda p: 2 * p[name].")
    with own_settings():
        labels = list(named(jnp.asarray(fit.estimate.params, float)))
    if not labels:
        raise InputError("The function gave no number. Return at least one.")
    return Quantities(
        labels, partial(applied, jax.vmap(vector)), partial(applied, jax.jacrev(vector))
    )


def gradients_of(fit: FittedModel, quantities: Quantities, theta: np.ndarray) -> np.ndarray:
    """(q, m), with 0 for the parameters that were not estimated."""
    gradients = np.where(fit.free & (fit.estimate.bse != 0), quantities.jacobian(theta), 0)
    parts = np.abs(gradients) * fit.estimate.bse
    return np.where(parts < NEGLIGIBLE * np.nan_to_num(parts).max(1, keepdims=True), 0, gradients)


def nonlinear_test(
    given: FittedModel, function: Function, values: ArrayLike | None, draws: int | None, seed: int
) -> TestResult:
    """f(θ) = r, as its tangent at the nearest θ that obeys it.

    The tangent at the estimate, which is Wald's, depends on how the restriction is written.
    """
    plain = given.draws(draws) == 0 and not given.plan.sparse
    fit = given if plain else unshrunk(given)
    require_converged(fit)
    quantities, estimate = of_function(fit, function), fit.estimate.params.astype(float)
    if (named := by_name(values)) is not None:
        values = np.array(list(named.values()))[positions("values", list(named), quantities.labels)]
    targets = as_floats("values", 0 if values is None else values).ravel()
    if len(targets) not in (1, len(quantities.labels)):
        raise InputError(f"values needs one number for each of {listing(quantities.labels)}.")
    targets, theta = np.broadcast_to(targets, len(quantities.labels)), estimate
    null = listing([f"{name} = {r:g}" for name, r in zip(quantities.labels, targets, strict=True)])
    cov, errors = (
        np.nan_to_num(fit.cov).astype(float),
        np.where(fit.estimate.bse > 0, fit.estimate.bse, 1),
    )

    def gaps_at(at: np.ndarray) -> np.ndarray:
        return targets - quantities.values(at[None])[0]

    for _ in range(_MOST_STEPS):
        matrix, gaps = gradients_of(fit, quantities, theta), gaps_at(theta)
        scales = np.linalg.norm(matrix * errors, axis=1)
        if not (np.isfinite(scales + gaps) & (scales > NEGLIGIBLE**2 * np.abs(gaps))).all():
            break
        linear = Linear(matrix, matrix @ theta + gaps, null)
        unit = matrix / scales[:, None]
        solved = np.linalg.lstsq(unit @ cov @ unit.T, (linear.targets - matrix @ estimate) / scales)
        step = estimate + cov @ unit.T @ solved[0] - theta
        if given.draws(draws) == 0 or np.abs(step / errors).max() < _SETTLED:
            return pvalues.restrictions(given, linear, draws, seed)
        # A tangent can overshoot, even past a pole.
        allowed = max(np.linalg.norm(gaps / scales), np.linalg.norm(step / errors) / 10)
        shares = 0.5 ** np.arange(_MOST_STEPS)
        nearer = (s for s in shares if np.linalg.norm(gaps_at(theta + s * step) / scales) < allowed)
        theta = theta + next(nearer, 0) * step
    raise InputError(
        f"No parameters near the estimates give {null}, or the function does not depend smoothly "
        "on those that were estimated. Check it, and its values in derive."
    )
