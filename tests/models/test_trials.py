"""Successes out of trials, against statsmodels' GLM and SciPy's distributions."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mwlse_jax as mw
from mwlse_jax.forecasting.distributions.binomial import BinomialDistribution
from tests.support import SIGNS

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
MODEL, ROWS = mw.BinaryAR(link="logit", mean_lags=0), 200
COEFS = mw.Coefs([-1.0, -0.5], None, [[1.5, 0.3], [0.0, 1.0]])
TRIALS = np.random.default_rng(0).integers(1, 60, (ROWS, 2))


@pytest.fixture(scope="module")
def y():
    return mw.simulate(MODEL, COEFS, ROWS, trials=TRIALS, copula=mw.GaussianCopula(0.6), seed=0)


@pytest.fixture(scope="module")
def fit(y):
    return mw.fit(MODEL, y, trials=TRIALS, estimator="qmle")


def test_the_qmle_is_statsmodels_glm(y, fit):
    design, likelihood = sm.add_constant((y / TRIALS)[:-1]), 0
    plain = mw.fit(fit.model, y, trials=TRIALS, estimator="qmle", cov_type="sandwich")
    for i, name in enumerate(("y1", "y2")):
        outcomes = np.c_[y[1:, i], TRIALS[1:, i] - y[1:, i]]
        glm = sm.GLM(outcomes, design, sm.families.Binomial()).fit(cov_type="HC0")
        names = [f"c[{name}]", f"B[{name},y1]", f"B[{name},y2]"]
        assert_allclose(fit.params[names], glm.params, atol=1e-6)
        assert_allclose(plain.bse[names], glm.bse, rtol=1e-5)
        assert_allclose(fit.fittedvalues[name][1:], glm.fittedvalues * TRIALS[1:, i], rtol=1e-6)
        assert_allclose(fit.resid_pearson[name][1:], glm.resid_pearson, atol=1e-5)
        assert fit.dispersion[name] == pytest.approx(glm.pearson_chi2 / (ROWS - 1), rel=1e-5)
        likelihood += glm.llf
    trusting = mw.fit(fit.model, y, trials=TRIALS, estimator="qmle", cov_type="model")
    assert trusting.aic == pytest.approx(12 - 2 * likelihood)


@pytest.mark.parametrize("rho", [0, 0.003, 0.3])
@pytest.mark.parametrize(("trials", "chance"), [(1, 0.3), (12, 0.9), (5000, 0.4), (10**6, 1e-4)])
def test_the_distribution_is_scipys(trials, chance, rho):
    u = np.array([[0.001], [0.2], [0.55], [0.99]])
    if rho:
        reference = stats.betabinom(trials, chance * (1 / rho - 1), (1 - chance) * (1 / rho - 1))
    else:
        reference = stats.binom(trials, chance)
    cdf = np.r_[0, reference.pmf(np.arange(trials + 1)).cumsum()]
    y, mean = cdf.searchsorted(u) - 1, np.full(u.shape, trials * chance)
    ours = BinomialDistribution(1.0 * y, mean, float(trials), plain=True)
    ours.rho = np.array([rho])
    assert_array_equal(ours.quantile(u, mean), y)
    assert_allclose(ours.cdf(), (cdf[y], cdf[y + 1]), atol=1e-7)
    assert_allclose(ours.log_density(y, mean), reference.logpmf(y), atol=1e-7)


def test_a_forecast_is_binomial_in_the_future_trials(y, fit):
    later = np.array([[1000, 3], [0, 40]])
    forecast = fit.forecast(2, trials=later, margins="moments", paths=4000)
    chances = 1 / (1 + np.exp(-fit.coefs.c - fit.coefs.B[0] @ (y / TRIALS)[-1]))
    assert_allclose(forecast.iloc[0], later[0] * chances)
    assert_allclose(forecast.paths[:, 0].mean(0), forecast.iloc[0], rtol=0.03)
    assert (forecast.paths.max(0) <= later).all()
    assert forecast.iloc[1, 0] == 0
    assert np.corrcoef(forecast.paths[:, 0].T)[0, 1] > 0.4


@pytest.mark.thorough
def test_one_trial_gives_the_binary_results():
    model, joined = mw.BinaryAR(), {"copula": mw.GaussianCopula(0.5), "seed": 0}
    y = mw.simulate(model, SIGNS, ROWS, **joined)
    assert_array_equal(mw.simulate(model, SIGNS, ROWS, trials=1, **joined), y)
    plain, ones = (mw.fit(model, y, estimator="adaptive", trials=n) for n in (None, 1))
    assert_allclose(ones.params, plain.params, atol=1e-6)
    assert_allclose(ones.bse, plain.bse, rtol=1e-5)
    assert ones.qic == pytest.approx(plain.qic)
    assert_allclose(ones.pit(), plain.pit(), atol=1e-5)
    assert_array_equal(ones.forecast(3, trials=1).paths, plain.forecast(3).paths)


@pytest.mark.thorough
def test_the_adaptive_estimator_finds_the_overdispersion_and_forecasts_keep_it():
    trials = np.random.default_rng(0).integers(2, 200, (1000, 2))
    y = mw.simulate(MODEL, COEFS, 1000, trials=trials, margin=mw.BetaBinomial([0.05, 0.2]), seed=0)
    fit = mw.fit(MODEL, y, trials=trials, estimator="adaptive")
    assert fit.selection.index[0][0] == "betabinomial"
    assert_allclose(fit.variance_params, [0.05, 0.2], rtol=0.15)
    assert (fit.pit(bins=5) - 1).abs().max(axis=None) < 0.2
    forecast = fit.forecast(1, trials=500, paths=4000)
    mean = forecast.iloc[0].to_numpy()
    expected = mean * (1 - mean / 500) * (1 + 499 * np.array([0.05, 0.2]))
    assert_allclose(forecast.paths[:, 0].var(0), expected, rtol=0.2)


@pytest.mark.thorough
def test_every_entry_point_takes_trials(y, fit):
    def step(theta, mean, shares, x):
        return jax.nn.sigmoid(theta[:2] + theta[2:].reshape(2, 2) @ shares)

    given = {"trials": TRIALS, "estimator": "qmle"}
    own = mw.CustomModel(step, names=list("abcdef"), start=[0] * 6, family="bernoulli")
    study = mw.monte_carlo(
        MODEL, COEFS, ROWS, trials=TRIALS, copula=mw.GaussianCopula(0.6), replications=100
    )
    for params in (
        mw.fit(own, y, **given).params,
        mw.fit_batch(MODEL, y[None], **given).params[0],
        mw.estimate(MODEL, y, **given).params,
        study.params["qmle"][0],
    ):
        assert_allclose(params, fit.params, atol=1e-5)
    assert study.overview()["coverage"].between(0.9, 0.98).all()
    assert study.overview()["efficiency"]["mwlse"] > 0.95
    drawn = jax.jit(lambda n: mw.simulate(MODEL, COEFS, ROWS, trials=n, key=jax.random.key(0)))
    assert (drawn(TRIALS) <= TRIALS).all()
    assert_allclose(fit.bootstrap(300).bse, study.params["qmle"].std(0), rtol=0.3)
    assert mw.estimate(MODEL, y + 1, **given).status == mw.Status.UNUSABLE_DATA


@pytest.mark.thorough
def test_a_row_without_trials_is_a_gap(y):
    none = np.arange(ROWS)[:, None] == [50, 120]
    found = mw.fit(MODEL, y * ~none, trials=TRIALS * ~none)
    carried = np.where(none, np.roll(TRIALS, 1, 0), TRIALS)
    expected = mw.fit(MODEL, np.where(none, np.nan, y), trials=carried, missing="skip")
    assert_allclose(found.params, expected.params)
    assert (found.fittedvalues.to_numpy()[none] == 0).all()


def test_bad_trials_are_refused_by_row_and_series(y, fit):
    beyond = np.where(np.arange(ROWS)[:, None] == [-1, 7], TRIALS + 1, y)
    for call, message in (
        (lambda: mw.fit(MODEL, beyond, trials=TRIALS), "'y2' has more successes .* at row 7"),
        (lambda: mw.fit(MODEL, y / TRIALS, trials=TRIALS), "not their share"),
        (lambda: mw.fit(MODEL, y, trials=TRIALS + 0.5), "whole number"),
        (lambda: mw.fit(MODEL, TRIALS, trials=TRIALS), "constant"),
        (lambda: mw.fit(MODEL, y, trials="tried"), "not a name"),
        (lambda: mw.fit(MODEL, y), "pass trials"),
        (lambda: mw.fit(MODEL, y % 2, exposure=TRIALS), "as trials"),
        (lambda: mw.fit(MODEL, y, exposure=1, trials=TRIALS), "only one"),
        (lambda: mw.fit(mw.INGARCH(), y, trials=TRIALS), "pass exposure instead"),
        (lambda: mw.fit(mw.EndemicEpidemic(), y, trials=TRIALS), "pass exposure instead"),
        (lambda: mw.fit(mw.INGARCH(), y, variance="betabinomial"), "needs trials"),
        (lambda: fit.forecast(2), "Pass trials for the 2 new rows"),
        (lambda: fit.forecast(2, exposure=5), "Pass trials"),
    ):
        with pytest.raises(mw.InputError, match=message):
            call()
