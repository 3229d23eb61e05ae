"""A study of a user's own estimator and process beside a hand-written jit(vmap(...)) of the two,
and a study with two Wald tests beside one without. All are warm.
"""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from measuring import least_seconds, machine

import mwlse_jax as mw

MODEL, REPLICATIONS, ROWS = mw.INGARCH(B="diagonal"), 500, 200
THETA = np.array([1, 1, 0.3, 0.3, 0.5, 0.5])


def process(key: Array, nobs: int) -> Array:
    def step(mean: Array, own: Array) -> tuple[Array, Array]:
        y = jax.random.poisson(own, mean).astype(float)
        return 1 + 0.3 * mean + 0.5 * y, y

    return jax.lax.scan(step, jnp.full(2, 5.0), jax.random.split(key, nobs))[1]


def means_of(theta: Array, y: Array) -> Array:
    def step(mean: Array, row: Array) -> tuple[Array, Array]:
        return theta[:2] + theta[2:4] * mean + theta[4:] * row, mean

    return jax.lax.scan(step, y.mean(0), y)[1]


def scoring(y: Array) -> tuple[Array, Array]:
    """The Poisson QMLE by ten steps of Fisher's method."""

    def step(theta: Array, _: None) -> tuple[Array, Array]:
        means, slopes = means_of(theta, y).ravel(), jax.jacfwd(means_of)(theta, y).reshape(-1, 6)
        cov = jnp.linalg.inv(slopes.T / means @ slopes)
        return jnp.clip(theta + cov @ slopes.T @ (y.ravel() / means - 1), 1e-3), cov

    theta, covs = jax.lax.scan(step, jnp.asarray(THETA), length=10)
    return theta, covs[-1]


def moments(y: Array) -> Array:
    """A cheap one, on which the study's own costs show most."""
    centred = y - y.mean(0)
    slope = (centred[1:] * centred[:-1]).sum(0) / (centred**2).sum(0)
    return jnp.concatenate([y.mean(0) * (1 - slope), 0 * slope, slope])


def by_hand(estimator: Callable[[Array], object]) -> Callable[[], object]:
    many = jax.jit(jax.vmap(lambda key: estimator(process(key, ROWS))))

    def run() -> object:
        with jax.enable_x64(True):
            return jax.device_get(many(jax.random.split(jax.random.key(0), REPLICATIONS)))

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    print(machine())
    study = partial(mw.monte_carlo, MODEL, nobs=ROWS, replications=REPLICATIONS, series=2)
    for estimator in (scoring, moments):
        ours = partial(study, process, estimators={"mine": estimator}, truth=THETA)
        times = least_seconds({"study": ours, "by hand": by_hand(estimator)}, 9)
        ratio = times["study"] / times["by hand"]
        print(f"{estimator.__name__}: {times['study']:.3f} s, {ratio:.2f}x")
    nulls = ["A[y1] = 0.3", "B[y1] = B[y2]"]
    tests = {null: lambda fit, null=null: fit.wald_test(null, bootstrap=0) for null in nulls}
    times = least_seconds(
        {
            "without": partial(study, THETA),
            "statistics=": partial(study, THETA, statistics=tests),
            "wald_test": lambda: list(map(study(THETA).wald_test, nulls)),
        },
        9,
    )
    for name, time in times.items():
        print(f"{name}: {time:.3f} s, {time / times['without']:.2f}x")
