"""Designs and helpers that test files share. Reusing their shapes saves compilation."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import mwlse_jax as mw

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "stored"
SEATBELT_COUNTS = ["DriversKilled", "front", "rear", "VanKilled"]

COUNTS = mw.Coefs([0.8, 1.0], np.diag([0.3, 0.25]), [[0.35, 0.12], [0.15, 0.35]])
DURATIONS = mw.Coefs([0.3, 0.4], np.diag([0.35, 0.3]), [[0.22, 0.1], [0.12, 0.22]])
SIGNS = mw.Coefs([0.08, 0.08], np.diag([0.3, 0.25]), [[0.38, 0.14], [0.15, 0.42]])


def figure_1_truth(d):
    own, cross = np.eye(d), (1 - np.eye(d)) / (d - 1)
    return mw.Coefs(np.linspace(0.5, 1, d), 0.25 * own + 0.05 * cross, 0.30 * own + 0.15 * cross)


def ring(d, spillover):
    """Each series acts on one other."""
    own = np.eye(d)
    return mw.Coefs(np.ones(d), 0.3 * own, 0.3 * own + spillover * np.roll(own, 1, 1))


def with_a_hidden_level(count, rows, *, seed):
    """Counts whose log mean has a slope of 0.2 in a slow covariate, and an AR(1) level of 0.8."""
    rng = np.random.default_rng(seed)
    x = signal.lfilter([0.3], [1, -0.95], rng.standard_normal(rows + 100))[100:]
    level = signal.lfilter([0.18], [1, -0.8], rng.standard_normal((count, rows + 100)))[:, 100:]
    return rng.poisson(np.exp(2.3 + 0.2 * x + level))[..., None], x


def shared_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} may not be bundled, and ../shared/data is absent")
    return path


def table(name):
    stem = name.removesuffix(".csv")
    return mw.datasets.load(stem) if stem in mw.datasets.NAMES else pd.read_csv(shared_file(name))


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mw.MWLSEWarning)
        yield


def loop_means(
    coefs, y, *, obs_lags=(1,), mean_lags=(1,), link="identity", exog=None, exposure=None, init=None
):
    """The documented recursion as a plain loop, independent of the package."""
    y = np.array(y, float)
    size = np.ones_like(y) if exposure is None else np.broadcast_to(exposure, y.shape)
    inverse, forward = {
        "identity": (lambda v: v, lambda v: v),
        "log": (np.exp, np.log),
        "logacd": (np.exp, np.log),
        "softplus": (lambda v: np.logaddexp(0, v), lambda v: np.log(np.expm1(v))),
        "logit": (lambda v: 1 / (1 + np.exp(-v)), lambda v: np.log(v / (1 - v))),
    }[link]
    predictors = np.tile(
        forward(np.nanmean(y / size, axis=0) if init is None else init), (len(y), 1)
    )
    for t in range(len(y)):
        if t >= max(*obs_lags, *mean_lags, 0):
            total = np.array(coefs.c, float)
            for matrix, lag in zip(coefs.A, mean_lags, strict=True):
                total += matrix @ (
                    inverse(predictors[t - lag]) if link == "softplus" else predictors[t - lag]
                )
            for matrix, lag in zip(coefs.B, obs_lags, strict=True):
                past = (y[t - lag] + (link == "log")) / size[t - lag]
                total += matrix @ (np.log(past) if link in ("log", "logacd") else past)
            predictors[t] = total + (0 if exog is None else (coefs.D * exog[t]).sum(1))
        y[t] = np.where(np.isnan(y[t]), inverse(predictors[t]) * size[t], y[t])
    return inverse(predictors) * size


def numerical_jacobian(function, point, step=1e-6):
    columns = [
        (function(point + move) - function(point - move)) / (2 * step)
        for move in step * np.eye(len(point))
    ]
    return np.stack(columns, axis=-1)


def diagonal_full(theta, d):
    """The Coefs of a flat θ with diagonal A and full B."""
    return mw.Coefs(theta[:d], np.diag(theta[d : 2 * d])[None], theta[2 * d :].reshape(1, d, d))


def own_lag_panel(rng, d, rows, *, spread, correlation=0.0, size=np.inf):
    """Counts at uneven levels whose own-lag coefficients spread around 0.45; and the true
    intercepts and coefficients.

    A finite `size` makes them negative binomial, and a Gaussian copula joins them.
    """
    own, level = np.clip(rng.normal(0.45, spread, d), 0, 0.9), rng.lognormal(2, 0.7, d)
    scores = np.sqrt(1 - correlation) * rng.standard_normal((rows + 30, d))
    chances = stats.norm.cdf(scores + np.sqrt(correlation) * rng.standard_normal((rows + 30, 1)))
    y = [level]
    for row in chances:
        mean = level * (1 - own) + own * y[-1]
        y.append(
            stats.poisson.ppf(row, mean)
            if np.isinf(size)
            else stats.nbinom.ppf(row, size, size / (size + mean))
        )
    return np.array(y[-rows:]), np.r_[level * (1 - own), own]


def two_component_step(theta, mean, y, x, state):
    """Engle and Lee's components: a slow level, and a quick swing around it."""
    omega, rho, phi, alpha, beta = theta
    level = omega + rho * state["level"] + phi * (y - mean)
    swing = alpha * (y - state["level"]) + beta * state["swing"]
    return level + swing, {"level": level, "swing": swing}


def two_components_at_rest(theta, mean):
    return {"level": mean, "swing": 0.0}


def two_components(family="exponential"):
    return mw.CustomModel(
        two_component_step,
        names=["omega", "rho", "phi", "A", "B"],
        start=[0.3, 0.9, 0.05, 0.1, 0.3],
        bounds=[(1e-6, None), (0, 1), (0, 1), (0, 1), (0, 1)],
        family=family,
        state=two_components_at_rest,
    )
