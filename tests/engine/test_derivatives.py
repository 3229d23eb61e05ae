"""The recursions against a plain loop, and the structured Hessian against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.derivatives.steps import predictors_of
from mwlse_jax.engine.loss import Loss
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import build_sample
from mwlse_jax.engine.rollout import mean_of
from mwlse_jax.engine.weights.operator import Weights
from mwlse_jax.fitting.intake import dataset_of
from mwlse_jax.models.linear.blocks import Matrices
from tests.support import loop_means

RING = mw.Network([[0, 1, 0], [2, 0, 1], [0, 0, 0]])
MASK = np.array([[1, 0, 1], [0, 0, 0], [0, 1, 1]], bool)
# model, series, rank of the weights, extras
CASES = {
    "full": (mw.INGARCH(A="full", obs_lags=[1, 3], mean_lags=2), 2, 1, {}),
    # These three take the Gram matrix from a backward filter.
    "full, four series": (
        mw.INGARCH(A="full", obs_lags=[1, 3], mean_lags=[1, 2]),
        4,
        2,
        {"exposure"},
    ),
    "full, own covariates": (
        mw.INGARCH(A="full", link="log", intercept="common", D="common"),
        5,
        3,
        {"exog"},
    ),
    "full, masked": (mw.ACD(A="full", B=np.tri(5, dtype=bool), link="log"), 5, 1, {}),
    "wide": (mw.ACD(A="full", B="diagonal", link="logacd"), 9, 2, {}),
    "by row": (mw.INGARCH(link="log", B=MASK, D="common"), 3, 2, {"exog", "exposure"}),
    "masked": (mw.BinaryAR(A=MASK, B="scalar", link="logit", D=MASK[:, :2]), 3, 3, {"exog"}),
    "network": (mw.INGARCH(A=RING, B=RING, intercept="common"), 3, 1, {"exposure"}),
    "softplus by row": (mw.INGARCH(link="softplus", A="scalar", B="diagonal"), 9, 1, {"gaps"}),
    "gaps": (mw.INGARCH(link="log", obs_lags=[1, 3]), 2, 3, {"gaps", "exog", "exposure"}),
    "through the scan": (mw.INGARCH(A="scalar", B=mw.Network(np.eye(9, k=1))), 9, 1, {"gaps"}),
    "softplus": (mw.INGARCH(link="softplus", obs_lags=2), 2, 1, {}),
    "seasons": (mw.INGARCH(link="log", seasons={6: 1}, trend=True, S="common"), 3, 1, {"exog"}),
    "adjusted": (mw.ACD(seasons=6, obs_lags=[1, 3]), 2, 1, {"exog", "exposure"}),
    "adjusted by row": (mw.ACD(seasons=6, B="diagonal", mean_lags=2), 2, 1, {}),
    "adjusted odds": (mw.BinaryAR(seasons=6), 2, 1, {}),
    "endemic": (
        mw.EndemicEpidemic(
            seasons=6,
            own={"intercept": "separate", "exog": "x1"},
            network=RING,
            weights="power law",
            obs_lags=2,
            mean_lags=1,
        ),
        3,
        2,
        {"exog", "exposure"},
    ),
    "endemic, written out": (
        mw.EndemicEpidemic(
            seasons=6,
            own={"seasons": 6},
            neighbours={"intercept": "separate"},
            obs_lags=3,
            mean_lags=2,
        ),
        3,
        1,
        {"exog"},
    ),
    "endemic with gaps": (mw.EndemicEpidemic(neighbours=True), 2, 1, {"gaps"}),
    "categories": (mw.CategoricalAR(link="logit", A="scalar"), 2, 3, {}),
}


def both_ways(recursion, gaps, inputs, init, theta, coupling, quasi):
    sample = build_sample(recursion, inputs, init, gaps=gaps)
    scale = sample.used * jnp.linspace(1, 2, len(sample.y))[:, None]
    loss = Loss(recursion, sample, Weights(scale, coupling), quasi, restrained=True)
    problem = loss.problem(recursion.params.space(sample), jnp.ones(len(theta), bool))
    means = mean_of(recursion, predictors_of(recursion, theta, sample), sample)
    point, plain = loss.at(theta), problem.plain_value
    structured, gradient = loss.derivatives(point)[:3], jax.grad(plain)(theta)
    by_adjoint = problem.gradient(point) if problem.gradient else structured[1]
    automatic = plain(theta), gradient, jax.hessian(plain)(theta), gradient
    return means, (*structured, by_adjoint), automatic


# One for each route to the derivatives.
QUICK = (
    "full, four series",
    "softplus",
    "adjusted by row",
    "endemic, written out",
    "through the scan",
)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.thorough) for name in CASES],
)
def test_means_and_derivatives(name):
    (model, d, rank, extras), rng, rows = CASES[name], np.random.default_rng(0), 24
    kinds = {
        mw.BinaryAR: rng.integers(2, size=(rows, d)),
        mw.CategoricalAR: rng.integers(3, size=(rows, d)),
    }
    y = kinds.get(type(model), 1 + rng.poisson(3, (rows, d))).astype(float)
    if "gaps" in extras:
        y[[0, 5, 6, 11], [0, 1, 1, 0]] = np.nan
    exog = rng.random((rows, d, 2)) if "exog" in extras else None
    exposure = 1 + rng.random((rows, d)) if "exposure" in extras else None
    data = dataset_of(model, y, exog, exposure)
    recursion = model.bind(data.labels)
    n, init = recursion.n, Options().controls(recursion, data.labels).init
    theta = rng.uniform(0.02, 0.1, recursion.size)
    coupling = {1: np.full(rows, 0.1), 2: np.eye(n) + 0.2, 3: np.eye(n) + rng.random((rows, 1, 1))}[
        rank
    ]
    for quasi in (True, False):
        means, structured, automatic = compilation.run(
            both_ways, (recursion, data.gaps), data.inputs(), init, theta, coupling, quasi
        )
        for ours, theirs in zip(structured, automatic, strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    if not (model.categorical or getattr(model, "seasons", True)):
        lags = {"obs_lags": model.obs_lags, "mean_lags": model.mean_lags}
        expected = loop_means(
            recursion.coefficients(theta), y, link=model.link, exog=exog, exposure=exposure, **lags
        )
        assert_allclose(means, expected, rtol=1e-12)
    by_name = dict(zip(recursion.params.names(data.labels), theta, strict=True))
    stated = recursion.coefficients(theta) if recursion.facet(Matrices) else by_name
    assert_allclose(recursion.params.flatten(stated, "coefs", data.labels), theta)
    assert len(set(recursion.params.names(data.labels))) == recursion.size
