"""The default p-values, intervals and tests, against closed forms and each other."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import mwlse_jax as mw
from mwlse_jax.inference import intervals
from tests.support import COUNTS

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


def test_the_interval_of_a_chance_is_wilsons():
    """Wilson's interval inverts the score test with the model's variance."""
    model, y = mw.BinaryAR(obs_lags=0, mean_lags=0), np.arange(60) % 5 == 0
    fit = mw.fit(model, y, estimator="qmle", cov_type="model")
    assert_allclose(fit.conf_int().iloc[0], proportion_confint(12, 60, method="wilson"), atol=1e-3)


def test_the_score_statistic_is_neymans(pair):
    """From least squares in NumPy: the tested regressor and the residuals, net of the others."""
    y = pair[:, 0] + 20
    fit = mw.fit(mw.INGARCH(mean_lags=0), y, estimator="lse")
    left = y[1:] - 0.4 * y[:-1]
    scores = (y[:-1] - y[:-1].mean()) * (left - left.mean())
    test = fit.score_test("B[y1] = 0.4")
    assert test.statistic == pytest.approx(
        (198 / 199 * scores.sum()) ** 2 / (scores**2).sum(), rel=1e-4
    )
    assert (test.method, test.draws) == ("score test", 0)


@pytest.mark.parametrize(
    ("observed", "expected"), [(-1.0, (0, 1.10)), (0.5, (0, 2.46)), (2.0, (0.35, 3.96))]
)
def test_near_a_bound_the_limits_are_feldman_and_cousins(observed, expected):
    """Their Table X: 95% intervals for the mean of a unit normal that cannot be negative."""
    values = np.linspace(0, 6, 6001)
    accepted = values[intervals.evidence(observed - values, values, np.inf) <= 1.96]
    assert_allclose(accepted[[0, -1]], expected, atol=0.01)


def test_intervals_pvalues_and_tests_agree_and_keep_the_bounds(meningo):
    fit = mw.fit(mw.INGARCH(), meningo)
    limits, pvalues = fit.conf_int(), fit.pvalues
    assert fit.params.between(limits["lower"], limits["upper"]).all()
    assert (limits["lower"] >= 0).all()
    assert (limits["upper"].filter(like="A[") <= 1).all()
    assert ((limits["lower"] > 0) == (pvalues < 0.05)).all()
    assert_allclose([fit.wald_test(name).pvalue for name in pvalues.index], pvalues)
    for name, limit in limits.filter(like="B[", axis=0)["upper"].items():
        assert fit.wald_test(f"{name} = {limit}").pvalue == pytest.approx(0.05, abs=0.005)
    assert fit.summary().facts["Tests and intervals"] == "score tests at each null's fit"
    assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(), limits)


def test_bootstrap_0_is_the_normal_approximation(pair):
    fit, plain = mw.fit(mw.INGARCH(), pair), mw.fit(mw.INGARCH(), pair, bootstrap=0)
    expected = stats.norm(fit.params, fit.bse).interval(0.9)
    assert_allclose(fit.conf_int(0.1, bootstrap=0).T, expected)
    assert_allclose(plain.conf_int(0.1).T, expected)
    assert_allclose(plain.pvalues, 2 * stats.norm.sf(fit.tvalues))
    assert_allclose(fit.summary(bootstrap=0).tables["Estimates"]["p"], plain.pvalues)


@pytest.mark.thorough
def test_a_long_sample_takes_the_normal_approximation_unless_its_dynamics_are_weak():
    fit = mw.fit(mw.INGARCH(), mw.simulate(mw.INGARCH(), COUNTS, 4000, seed=0))
    assert fit.summary().facts["Tests and intervals"] == "normal approximation"
    assert_allclose(fit.conf_int(), fit.conf_int(bootstrap=0), atol=1e-4)
    null = "A[y1] = 0.3, A[y2] = 0.25"
    test = fit.wald_test(null)
    assert (test.method, test.draws) == ("Wald test", 0)
    assert fit.score_test(null).statistic == pytest.approx(test.statistic, abs=0.3)
    noise = mw.fit(mw.INGARCH(), np.random.default_rng(0).poisson(5, (4000, 2)))
    assert "score" in noise.summary().facts["Tests and intervals"]


def test_joint_restrictions_in_a_short_sample_are_bootstrapped_with_a_fixed_seed(pair):
    fit = mw.fit(mw.INGARCH(), pair)
    true, false = (f"A[y1] = {a}, A[y2] = {a}" for a in (0.3, 0.9))
    test = fit.wald_test(true)
    assert test == fit.score_test(true) == fit.wald_test(true)
    assert test.method == "gradient test, bootstrapped"
    assert test.pvalue == 20 / (test.draws - test.failed)
    assert fit.wald_test(false).draws == 399


def test_a_null_of_no_dynamics_can_be_tested_though_it_leaves_a_unidentified(pair):
    test = mw.fit(mw.INGARCH(), pair).wald_test("A[y1], B[y1,y1], B[y1,y2]")
    assert test.pvalue == 1 / (400 - test.failed)


@pytest.mark.thorough
def test_testing_all_series_at_once_gives_about_the_same_intervals(meningo, monkeypatch):
    model = mw.INGARCH(link="log", B="diagonal", mean_lags=0, seasons=12)
    alone = mw.fit(model, meningo).conf_int()
    monkeypatch.setattr(intervals, "MOST_TESTED_ALONE", 0)
    fit = mw.fit(model, meningo)
    assert (fit.conf_int() - alone).abs().div(fit.bse, axis=0).max(axis=None) < 0.3


def test_a_fit_that_failed_has_no_pvalues_and_no_tests(pair):
    fit = mw.fit(mw.INGARCH(), pair, maxiter=1)
    assert fit.pvalues.isna().all()
    assert fit.conf_int().isna().all(axis=None)
    with pytest.raises(mw.InputError, match="a fit that failed"):
        fit.wald_test("A[y1]")


def test_a_parameter_pressed_against_its_bound_is_held_there():
    """A weekly cycle asks for a negative A, so the intervals are those of the model without it."""
    y = np.random.default_rng(0).poisson(np.resize([30, 40, 50, 40, 30, 20, 10, 20], 200))
    fit, smaller = (mw.fit(mw.INGARCH(mean_lags=lags), y, estimator="qmle") for lags in (1, 0))
    assert fit.params["A[y1]"] == 0
    assert_allclose(fit.conf_int().drop("A[y1]"), smaller.conf_int(), rtol=0.01)
