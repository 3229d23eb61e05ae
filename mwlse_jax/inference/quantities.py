"""A user's function of the parameters, and the test of a restriction on it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.optimize import lsq_linear, minimize

from mwlse_jax.core.arrays import as_floats, by_name, positions
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.summary import TestResult
from mwlse_jax.core.types import Pytree
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference import pvalues
from mwlse_jax.inference.bootstrap import parameter_ranges
from mwlse_jax.inference.hypotheses import Linear, require_converged, unshrunk

# The parameters by name, to a number, a vector, or numbers by name.
Function = Callable[[Mapping[str, Array]], Pytree]
_LOOKS = np.sinh(np.linspace(-6, 6, 4001))  # for a start, in standard errors along f's gradient
_MOST_STARTS, _MOST_STEPS = 3, 40  # besides the estimate; from each
_SETTLED, _UNDEFINED = 1e-12, 1e6  # the search's tolerance, and its gap where f does not exist
_PROBE, _LEAST_EXPLAINED = 1e-3, 0.1  # a step in standard errors; of f's change, by its slopes
_MOST_ASIDE = 0.05  # of the way to a null
_STIFF = 1e5  # the weight of an equation among least squares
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


def _without_rounding(fit: FittedModel, quantities: Quantities) -> Quantities:
    """A constant, as a sum of shares is, has slopes of pure rounding, which f does not follow."""
    theta = fit.estimate.params.astype(float)
    uneven = np.random.default_rng(0).uniform(1, 2, len(theta))  # so that no contrast cancels
    step = _PROBE * uneven * np.nan_to_num(fit.estimate.bse)
    with np.errstate(all="ignore"):
        change = (quantities.values((theta + step)[None]) - quantities.values(theta[None]))[0]
        by_slopes = (quantities.jacobian(theta) + quantities.jacobian(theta + step)) @ step / 2
    # Rounding moves f by nothing or by a jump. Near a pole the slopes overstate a real change.
    constant = (change == 0) | (np.abs(by_slopes) < _LEAST_EXPLAINED * np.abs(change))
    return quantities._replace(
        jacobian=lambda at: np.where(constant[:, None], 0, quantities.jacobian(at))
    )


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

    def jacobian(theta: np.ndarray) -> np.ndarray:
        """In reverse mode, one quantity's infinite slope makes all the others' NaN."""
        if np.isfinite(found := applied(jax.jacrev(vector), theta)).all():
            return found
        return np.where(np.isfinite(found), found, applied(jax.jacfwd(vector), theta))

    values = partial(applied, jax.vmap(vector))
    return _without_rounding(fit, Quantities(labels, values, jacobian))


def gradients_of(fit: FittedModel, quantities: Quantities, theta: np.ndarray) -> np.ndarray:
    """(q, m), with 0 for the parameters that were not estimated."""
    gradients = np.where(fit.free & (fit.estimate.bse != 0), quantities.jacobian(theta), 0)
    parts = np.abs(gradients) * fit.estimate.bse
    return np.where(parts < NEGLIGIBLE * np.nan_to_num(parts).max(1, keepdims=True), 0, gradients)


def _axes(fit: FittedModel, involved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations and principal axes of these estimates' correlation."""
    own = fit.estimate.bse[involved].astype(float)
    variances, axes = np.linalg.eigh(fit.cov[np.ix_(involved, involved)] / own / own[:, None])
    return np.sqrt(np.maximum(variances, 0)), axes


def nearest_inside(fit: FittedModel, gradient: np.ndarray, move: float) -> np.ndarray:
    """The parameters of g'θ, nearest to their estimates and within bounds, once it has moved."""
    involved = np.flatnonzero(gradient)
    theta, errors = (one[involved].astype(float) for one in (fit.estimate.params, fit.estimate.bse))
    spreads, axes = _axes(fit, involved)
    system = np.r_[
        (axes / np.maximum(spreads, 1 / _STIFF)).T, [_STIFF * gradient[involved] * errors]
    ]
    bounds = np.array(parameter_ranges(fit))[:, involved]
    found = lsq_linear(
        system, np.append(0 * theta, _STIFF * move), (bounds - theta) / errors, "bvls"
    )
    return np.select(
        [found.active_mask < 0, found.active_mask > 0], bounds, theta + errors * found.x
    )


def _nearest_obeying(
    fit: FittedModel, quantities: Quantities, targets: np.ndarray
) -> np.ndarray | None:
    """The θ with f(θ) = r that is fewest standard errors from the estimate."""
    estimate, errors = fit.estimate.params.astype(float), np.nan_to_num(fit.estimate.bse)
    # A slope may be 0 at the estimate alone, as a product's is, or up to a kink, as a maximum's.
    slopes = [gradients_of(fit, quantities, at) for at in (estimate, estimate + errors / 100)]
    far = _LOOKS[-1] * errors * np.any(slopes, (0, 1))
    slopes += [np.nan_to_num(gradients_of(fit, quantities, estimate + way)) for way in (far, -far)]
    involved = np.flatnonzero(np.any(slopes, (0, 1)) & (errors > 0))
    spreads, axes = _axes(fit, involved)
    root = np.zeros((len(involved), len(estimate)))
    root[:, involved] = (axes * spreads).T * errors[involved]

    def gaps(moves: np.ndarray) -> np.ndarray:
        return quantities.values(estimate + np.atleast_2d(moves) @ root) - targets

    def jacobian(move: np.ndarray) -> np.ndarray:
        return np.nan_to_num(quantities.jacobian(estimate + move @ root)) @ root.T

    def searched(start: np.ndarray) -> np.ndarray | None:
        if not ((scales := np.linalg.norm(jacobian(start), axis=1)) > 0).all():
            return None
        obeyed = {
            "type": "eq",
            "fun": lambda move: np.nan_to_num(gaps(move)[0] / scales, False, *[_UNDEFINED] * 3),
            "jac": lambda move: jacobian(move) / scales[:, None],
        }
        found = minimize(
            lambda move: (move @ move / 2, move),
            start,
            jac=True,
            constraints=obeyed,
            options={"ftol": _SETTLED, "maxiter": _MOST_STEPS},
        )
        room = NEGLIGIBLE * np.linalg.norm(jacobian(found.x), axis=1)
        return found.x if (np.abs(gaps(found.x)) < room).all() else None

    starts = [np.zeros(len(involved))]
    if len(targets) == 1 and (steepest := jacobian(starts[0])[0]).any():
        # A search from the estimate does not get past a pole, where a ratio has its other values.
        moves = np.outer(_LOOKS, steepest / np.linalg.norm(steepest))
        along = gaps(moves)[:, 0]
        crossed = np.flatnonzero(along[1:] * along[:-1] <= 0)
        crossed += np.abs(along[crossed + 1]) < np.abs(along[crossed])
        starts += list(moves[crossed[np.argsort(np.abs(_LOOKS[crossed]))[:_MOST_STARTS]]])
    ends = [move for move in map(searched, starts) if move is not None]
    if not ends:
        return None
    # The way to the nearest point is along f's gradients, unless a kink leaves it no tangent.
    normals = jacobian(move := min(ends, key=lambda move: move @ move)).T
    aside = np.linalg.norm(move - normals @ np.linalg.lstsq(normals, move)[0])
    return estimate + move @ root if aside < _MOST_ASIDE * (1 + np.linalg.norm(move)) else None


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
    targets = np.broadcast_to(targets, len(quantities.labels))
    null = listing([f"{name} = {r:g}" for name, r in zip(quantities.labels, targets, strict=True)])
    with np.errstate(all="ignore"):
        theta = estimate if given.draws(draws) == 0 else _nearest_obeying(fit, quantities, targets)
    if theta is not None:
        matrix = gradients_of(fit, quantities, theta)
        sums = matrix @ theta + targets - quantities.values(theta[None])[0]
        scales = np.linalg.norm(
            matrix * np.where(fit.estimate.bse > 0, fit.estimate.bse, 1), axis=1
        )
        if (np.isfinite(scales + sums) & (scales > 0)).all():
            sums[np.abs(sums) < NEGLIGIBLE * scales] = 0  # so that rounding passes no bound
            return pvalues.restrictions(given, Linear(matrix, sums, null), draws, seed)
    raise InputError(
        f"No parameters near the estimates give {null}, or the function does not depend smoothly "
        "on them there: it is constant, or has a kink. See its interval in derive."
    )
