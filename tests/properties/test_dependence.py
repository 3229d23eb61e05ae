"""Every predictive distribution gives paths as correlated as the residuals, and so right totals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import mwlse_jax as mw
from mwlse_jax.auto.errors import poisson_at
from mwlse_jax.engine.families import FAMILIES
from mwlse_jax.fitting.record import ForecastStyle
from mwlse_jax.forecasting.distributions.choice import predictive
from tests.support import quietly

D, PATHS, PANELS = 4, 8000, 5
PAIRS = np.triu_indices(D, 1)
SEEDS = st.integers(0, 2**32)


def chances(rng, rows, rho):
    normals = rho**0.5 * rng.normal(size=(rows, 1)) + (1 - rho) ** 0.5 * rng.normal(size=(rows, D))
    return special.ndtr(normals)


def counts(rng, rows, mean, kind, rho):
    """A number is α in the variance λ + αλ². Two kinds do not come from a Gaussian copula."""
    if kind == "frailty":
        return rng.poisson(mean * rng.gamma(2, 0.5, (rows, 1)), (rows, D)).astype(float)
    if kind == "common shock":
        return 1.0 * rng.poisson(mean * (1 - rho), (rows, D)) + rng.poisson(mean * rho, (rows, 1))
    if kind == "binomial":
        margin = stats.binom(trials := np.ceil(mean / 0.7), mean / trials)
    else:
        margin = stats.nbinom(1 / kind, 1 / (1 + kind * mean)) if kind else stats.poisson(mean)
    table = margin.cdf(np.arange(margin.ppf(1 - 1e-9)))
    return table.searchsorted(chances(rng, rows, rho)).astype(float)


def assert_dependence_is_kept(rng, sample, paths_after, rows=1000):
    """On average over some panels, since each has its own error. Ties in a total are split."""
    misses, covered = [], []
    for _ in range(PANELS):
        paths = paths_after(y := sample(rows))
        misses.append((np.corrcoef(paths.T) - np.corrcoef(y.T))[PAIRS])
        drawn, later = (one.sum(1) + 1e-6 * rng.random(PATHS) for one in (paths, sample(PATHS)))
        low, high = np.quantile(drawn, [0.05, 0.95])
        covered.append(((low <= later) & (later <= high)).mean())
    assert np.abs(np.mean(misses, 0)).max() < 0.04
    assert 0.87 <= np.mean(covered) <= 0.93


def drawing(rng, family, margins="moments"):
    def paths_after(y):
        fitted = predictive(FAMILIES[family], y, y.mean(0) + 0 * y, ForecastStyle(margins))
        return fitted.draw(rng, np.tile(y.mean(0), (PATHS, 1)))

    return paths_after


@pytest.mark.parametrize("margins", ["moments", pytest.param("calibrated", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["binomial", 0, 0.05, 2, "frailty", "common shock"])
@pytest.mark.parametrize("mean", [0.5, 20, 10_000])
@given(seed=SEEDS, rho=st.sampled_from([0.9, 0.5, 0.0]))
def test_counts(margins, kind, mean, seed, rho):
    rng = np.random.default_rng(seed)
    assert_dependence_is_kept(
        rng, lambda rows: counts(rng, rows, mean, kind, rho), drawing(rng, "poisson", margins)
    )


MARGINS = {
    "gamma": ("exponential", stats.gamma(2).ppf),
    "mostly zeros": ("exponential", lambda u: stats.expon.ppf(np.maximum(u - 0.6, 0) / 0.4)),
    "normal": ("gaussian", special.ndtri),
    "binary": ("bernoulli", lambda u: 1.0 * (u > 0.7)),
}


@pytest.mark.parametrize("name", MARGINS)
@given(seed=SEEDS, rho=st.sampled_from([0.9, 0.5]))
def test_other_data(name, seed, rho):
    rng, (family, quantile) = np.random.default_rng(seed), MARGINS[name]
    assert_dependence_is_kept(
        rng, lambda rows: quantile(chances(rng, rows, rho)), drawing(rng, family)
    )


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["binomial", 0, 0.5])
@pytest.mark.parametrize("mean", [0.5, 5, 10_000])
def test_a_pool(kind, mean):
    rng = np.random.default_rng(0)
    with quietly():
        assert_dependence_is_kept(
            rng,
            lambda rows: counts(rng, rows, mean, kind, 0.9),
            lambda y: (
                mw.auto_fit(y, seasons=(), family="counts").forecast(1, paths=PATHS).paths[:, 0]
            ),
            rows=250,
        )


@pytest.mark.parametrize("rate", [0.01, 3, 9.9, 10, 25, 1e4])
def test_the_pools_poisson_quantiles_are_scipys(rate):
    levels = (np.arange(100_000) + 0.5) / 100_000
    found = poisson_at(special.ndtri(levels), np.full(len(levels), float(rate)))
    values = np.unique(found)
    assert_allclose(
        found.searchsorted(values, "right") / 1e5, stats.poisson.cdf(values, rate), atol=3e-4
    )
