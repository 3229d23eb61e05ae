"""A family answers for itself: one that the package has never seen works everywhere."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mwlse_jax as mw
from mwlse_jax.engine.families import FAMILIES, Family
from mwlse_jax.studies.draws.margins import MARGINS


class Uniform(NamedTuple):
    """The mean times a uniform variable between 0.5 and 1.5."""

    def noise(self, key, copula, rows, d):
        return 0.5 + copula.uniforms(key, jnp.arange(rows, dtype=jnp.uint32), d)

    def draw(self, noise, mean, size, copula):
        return mean * noise


class InverseGaussian(Family):
    name = "inverse gaussian"

    def variance(self, mean):
        return mean**3

    def loss(self, y, mean):
        return y / (2 * mean**2) - 1 / mean

    def log_likelihood(self, y, mean, *, scaled):
        return stats.invgauss.logpdf(y, mean)


def autoregression(theta, mean, y, x):
    return theta[0] + theta[1] * mean + theta[2] * y


def own(family):
    return mw.CustomModel(autoregression, names=["c", "a", "b"], start=[1, 0.1, 0.3], family=family)


@pytest.mark.thorough
def test_a_new_family_is_one_class_and_its_margin(monkeypatch):
    monkeypatch.setitem(FAMILIES, "inverse gaussian", InverseGaussian())
    monkeypatch.setitem(MARGINS, InverseGaussian, (lambda d: Uniform(), ()))
    y = mw.simulate(model := own("inverse gaussian"), [1, 0, 0.5], 250, seed=0)[:, 0]
    fit = mw.fit(model, y, estimator="qmle", fixed={"a": 0}, cov_type="model")
    best = optimize.minimize(
        lambda at: -stats.invgauss.logpdf(y[1:], at[0] + at[1] * y[:-1]).sum(), [1, 0.5]
    )
    assert_allclose(fit.params[["c", "b"]], best.x, rtol=1e-3)
    assert fit.aic == pytest.approx(2 * best.fun + 4)
    assert fit.forecast(1).paths.mean() == pytest.approx(best.x @ [1, y[-1]], rel=0.02)
    assert "inverse gaussian" in fit.summary().as_text()


@pytest.mark.parametrize("family", ["poisson", "exponential", "gaussian"])
def test_a_path_that_explodes_is_caught(family):
    with (
        pytest.warns(mw.MWLSEWarning, match="grows without bound"),
        pytest.raises(mw.InputError, match="exploded"),
    ):
        mw.simulate(own(family), [0.1, 0.7, 0.6], 500, seed=0)


def test_slow_growth_is_warned_of_and_large_units_are_not():
    with pytest.warns(mw.MWLSEWarning, match="grows without bound"):
        mw.simulate(own("exponential"), [0.1, 0.7, 0.31], 500, seed=0)
    with pytest.warns(mw.MWLSEWarning, match="grows without bound"):
        mw.simulate(own("gaussian"), [0, 0, -1.01], 500, seed=0)
    assert mw.simulate(own("exponential"), [1e12, 0.7, 0.25], 500, seed=0).min() > 1e6


@pytest.mark.thorough
def test_a_study_counts_the_paths_that_explode():
    with pytest.warns(mw.MWLSEWarning):
        study = mw.monte_carlo(own("exponential"), [0.1, 0.7, 0.6], 500, replications=4)
    assert (np.asarray(study.status["qmle"]) == mw.Status.UNUSABLE_DATA).all()
