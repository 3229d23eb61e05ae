"""Residual feedback, against R's glarma and a plain loop."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mwlse_jax as mw
from tests.support import numerical_jacobian, table

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
MODEL = mw.GLARMA(ar=1, ma=[2])
TRUTH = np.array([1.5, 1.0, 0.25, 0.3, 0.1, 0.05])


def loop(theta, y, *, x=None, size=1.0, family="poisson", score=False):
    """The means under ar=1 and ma=[2]. θ is c, any slopes, φ and θ, each for all series."""
    c, *slopes, phi, ma = theta.reshape(-1, y.shape[1])
    z, e, means = np.zeros((3, len(y) + 2, y.shape[1]))
    for t, n in enumerate(np.broadcast_to(size, y.shape)):
        z[t] = phi * (z[t - 1] + e[t - 1]) + ma * e[t - 2]
        nu = c + z[t] + sum(slope * x[t] for slope in slopes)
        means[t] = mean = n * (special.expit(nu) if family == "binomial" else np.exp(nu))
        variance = {"poisson": mean, "binomial": mean * (1 - mean / n), "exponential": mean**2}
        scale = variance[family] if score and family != "exponential" else variance[family] ** 0.5
        e[t] = np.nan_to_num((y[t] - mean) / scale)
    return means[:-2]


@pytest.fixture(scope="module")
def y():
    return mw.simulate(MODEL, TRUTH, 200, copula=mw.GaussianCopula(0.7), seed=0).astype(float)


@pytest.mark.parametrize(
    ("residuals", "expected"),
    [
        ("pearson", "0.12998 -3.92837 -0.09913 -0.53084 0.21113 -0.39323 0.21846 0.12723 0.08729"),
        ("score", "0.04379 -3.89976 -0.00728 -0.58831 0.29355 -0.28375 0.30033 0.23669 0.01824"),
    ],
)
@pytest.mark.thorough
def test_polio_as_in_glarma(residuals, expected):
    data, model = table("polio.csv"), mw.GLARMA(ma=[1, 2, 5], residuals=residuals)
    fit = mw.fit(model, data["cases"], exog=data.iloc[:, 2:], estimator="qmle", cov_type="model")
    assert_allclose(fit.params, np.array(expected.split(), float), atol=1e-4)
    assert residuals == "score" or 9 - fit.aic / 2 == pytest.approx(-259.3526, abs=1e-4)


@pytest.mark.thorough
def test_convictions_out_of_trials():
    data, model = table("robbery_convictions.csv"), mw.GLARMA(ar=1, family="binomial")
    given = {"exog": data[["step2001"]], "trials": data["tried_lower"]}
    fit = mw.fit(model, data["convicted_lower"], estimator="qmle", cov_type="model", **given)
    assert_allclose(fit.params, [-0.66774, 0.83165, 0.07984], atol=1e-4)
    assert 3 - fit.aic / 2 == pytest.approx(-340.1842, abs=1e-4)


@pytest.mark.parametrize("family", ["poisson", "binomial", "exponential"])
@pytest.mark.parametrize("residuals", ["pearson", "score"])
def test_the_means_are_those_of_a_loop(y, family, residuals):
    rng, theta = np.random.default_rng(0), np.r_[-1.5, -1.8, 0.3, -0.2, TRUTH[2:] / 2]
    x, size = rng.random(len(y)), y.max() + rng.integers(0, 9, y.shape)
    model = mw.GLARMA(ar=1, ma=[2], family=family, residuals=residuals)
    sizes = {"trials" if family == "binomial" else "exposure": size}
    expected = loop(theta, y, x=x, size=size, family=family, score=residuals == "score")
    assert_allclose(mw.conditional_mean(model, theta, y, x, **sizes), expected)


def test_the_fit_solves_the_score_equations_and_has_their_hessian(y):
    def loss(theta):
        means = loop(theta, y)
        return (means - y * np.log(means)).sum(1)

    fit = mw.fit(MODEL, y, estimator="qmle", cov_type="hessian")
    theta = fit.params.to_numpy()
    scores = numerical_jacobian(loss, theta)
    hessian = numerical_jacobian(lambda at: numerical_jacobian(loss, at).sum(0), theta, 1e-4)
    assert (np.abs(np.linalg.solve(hessian, scores.sum(0))) < 1e-3 * fit.bse).all()
    influence = np.linalg.solve(hessian, scores.T)
    assert_allclose(fit.bse, np.sqrt((influence**2).sum(1)), rtol=1e-3)
    assert fit.nobs == len(y)
    assert fit.persistence == pytest.approx(np.abs(theta[2:4]).max())
    ahead = loop(theta, np.vstack([y, [0, 0]]))[-1]
    assert_allclose(fit.forecast(1).iloc[0], ahead)
    level, mean = y.mean(0)[0], np.exp(theta[0])
    response = fit.impulse_response(1, impulse="y1", draws=2).table()["response"]
    assert_allclose(response, [mean * np.expm1(theta[2] / np.sqrt(level)), 0], atol=1e-12)


@pytest.mark.thorough
def test_a_score_test_keeps_the_added_covariate_out_of_the_filter(y):
    x = np.random.default_rng(0).random(len(y)).cumsum()
    fit = mw.fit(MODEL, y, estimator="qmle", cov_type="model")
    theta = np.insert(fit.params.to_numpy(), 2, [0, 0])
    means = loop(theta, y, x=x).ravel()
    slopes = numerical_jacobian(lambda at: loop(at, y, x=x).ravel(), theta) / means[:, None] ** 0.5
    residuals = (y.ravel() - means) / means**0.5
    explained = slopes @ np.linalg.lstsq(slopes, residuals)[0]
    assert fit.score_test(x).statistic == pytest.approx(explained @ explained, rel=1e-3)


def test_what_makes_no_glarma_is_refused(y):
    for call, message in (
        (mw.GLARMA, "needs a lag"),
        (lambda: mw.GLARMA(ar=1, residuals="raw"), "pearson, score"),
        (lambda: mw.fit(mw.GLARMA(ma=[500]), y), "a lag of 500"),
        (lambda: mw.fit(MODEL, y, shrinkage="auto"), "shrink"),
        (lambda: mw.simulate(MODEL, [1, 1.2, 0], 50, seed=0), "not stationary"),
    ):
        with pytest.raises(mw.InputError, match=message):
            call()
    model = mw.GLARMA(ar=2, seasons=12, family="binomial", D=[[True, False]])
    assert eval(repr(model), vars(mw) | {"GLARMA": mw.GLARMA}) == model
