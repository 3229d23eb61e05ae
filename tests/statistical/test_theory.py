"""The paper's Corollary 1 and Theorem 3."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import mwlse_jax as mw
from tests.support import DURATIONS

pytestmark = pytest.mark.slow


def test_the_true_covariance_as_weights_beats_the_qmle():
    # The innovations' true correlation, by Gauss-Hermite quadrature.
    nodes, mass = np.polynomial.hermite_e.hermegauss(60)
    first, second = nodes[:, None], 0.8 * nodes[:, None] + 0.6 * nodes
    r = mass @ (stats.norm.logsf(first) * stats.norm.logsf(second)) @ mass / (2 * np.pi) - 1
    y = mw.simulate(mw.ACD(), DURATIONS, 60_000, copula=mw.GaussianCopula(0.8), seed=0)
    optimal = mw.fit(mw.ACD(), y, estimator="mwlse", correlation=[[1, r], [r, 1]])
    for model in (mw.ACD(), mw.INGARCH()):  # the exponential and the Poisson QMLE
        ratios = linalg.eigvalsh(
            mw.fit(model, y, estimator="qmle").cov_params(), optimal.cov_params()
        )
        print(f"\n{model}: eigenvalues of the covariance ratio {ratios.round(3)}")
        assert ratios.min() > 0.97
        assert ratios.max() > 1.05  # a real gain, beyond that noise


def test_for_one_multinomial_series_the_mwlse_has_the_variance_of_the_mle():
    model = mw.CategoricalAR(mean_lags=0, categories=3)
    y = mw.simulate(model, mw.Coefs([0.15, 0.2], None, np.diag([0.3, 0.2])), 60_000, seed=0)
    fit, seen = mw.fit(model, y, estimator="mwlse"), np.eye(3)[y[:, 0]]

    def negative_log_likelihood(theta):
        chances = theta[:2] + theta[2:] * seen[:-1, :2]
        return -(seen[1:] * jnp.log(jnp.c_[chances, 1 - chances.sum(1)])).sum()

    with jax.enable_x64(True):
        information = np.asarray(
            jax.jit(jax.hessian(negative_log_likelihood))(fit.params.to_numpy())
        )
    ratios = np.linalg.eigvals(fit.cov_params().to_numpy() @ information).real
    print(f"\neigenvalues of the covariance ratio {np.sort(ratios).round(3)}")
    assert ratios == pytest.approx(1, abs=0.02)
