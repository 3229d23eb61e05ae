import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.long_run_variance import hac_covariance, newey_west
from tests.support import with_a_hidden_level

MODEL = mw.INGARCH(link="log", obs_lags=0, mean_lags=0)


@pytest.fixture(scope="module")
def sample():
    y, x = with_a_hidden_level(1, 1000, seed=0)
    return y[0], x


@pytest.fixture(scope="module")
def fit(sample):
    return mw.fit(MODEL, sample[0], exog=sample[1], estimator="qmle", cov_type="hac")


def of_statsmodels(sample, bandwidth):
    model = sm.GLM(sample[0], sm.add_constant(sample[1]), sm.families.Poisson())
    options = {"maxlags": bandwidth - 1, "use_correction": False}
    return model.fit(cov_type="HAC", cov_kwds=options, tol=1e-13).cov_params()


@pytest.mark.parametrize("bandwidth", [1, 7, 500])
def test_at_a_fixed_bandwidth_it_is_statsmodels(sample, fit, bandwidth):
    ours = compilation.run(newey_west, (), fit.record.estimate.influence, bandwidth)
    assert_allclose(ours, of_statsmodels(sample, bandwidth), rtol=1e-5)


def test_the_errors_are_those_at_the_chosen_bandwidth_a_little_widened(sample, fit):
    bandwidth = int(fit.record.estimate.bandwidth)
    widening = fit.bse / np.sqrt(np.diag(of_statsmodels(sample, bandwidth)))
    assert 20 < bandwidth < 100 and ((widening > 1.02) & (widening < 1.3)).all()
    assert f"bandwidth {bandwidth}," in str(fit.summary())
    assert_allclose(fit.conf_int().diff(axis=1)["upper"], 2 * 1.96 * fit.bse, rtol=1e-3)


def test_a_covariates_origin_and_unit_do_not_matter(sample, fit):
    moved = mw.fit(MODEL, sample[0], exog=2000 + 7 * sample[1], estimator="qmle", cov_type="hac")
    assert_allclose(7 * moved.bse.iloc[1], fit.bse.iloc[1], rtol=1e-6)


def test_a_pulse_keeps_a_variance(sample):
    pulse = mw.intervention(1000, 500, kind="pulse")
    fit = mw.fit(MODEL, sample[0], exog=pulse, estimator="qmle", cov_type="hac")
    assert fit.bse.iloc[1] > 1 / np.sqrt(sample[0][500, 0])


def test_tests_use_it_or_refuse(sample, fit):
    c, d = fit.params.index
    assert_allclose(fit.wald_test(f"{d} = 0").pvalue, fit.pvalues[d])
    joint = fit.wald_test(f"{c} = 2.3, {d} = 0.25")
    assert joint.pvalue > fit.wald_test(f"{c} = 2.3, {d} = 0.25", bootstrap=0).pvalue * 0.9
    assert "fixed b" in joint.method
    for call in (lambda: fit.score_test(sample[1] ** 2), lambda: fit.conf_int(bootstrap=99)):
        with pytest.raises(mw.InputError, match="take the mean as right"):
            call()


@pytest.mark.thorough
def test_batches_and_studies_have_the_fits_errors(sample, fit):
    how = {"exog": sample[1], "cov_type": "hac"}
    batch = mw.fit_batch(MODEL, sample[0][None], estimator="qmle", **how)
    study = mw.monte_carlo(MODEL, np.stack([sample[0]] * 2), estimators="qmle", **how)
    assert_allclose([batch.bse[0], study.bse["qmle"][0]], [fit.bse] * 2, rtol=1e-6)


@pytest.mark.parametrize("rows", [100, 400])
def test_the_widened_interval_of_an_autocorrelated_mean_covers(rows):
    """This checks the fixed-b critical values, which matter most in short samples."""
    noise = np.random.default_rng(0).standard_normal((4000, rows + 50, 1))
    samples = signal.lfilter([1], [1, -0.5], noise, axis=1)[:, 50:]
    variances = compilation.run(
        jax.vmap(hac_covariance, (0, None)), (), samples, np.ones(rows, bool)
    )[0]
    covered = samples.sum((1, 2)) ** 2 < 1.96**2 * variances.ravel()
    assert 0.92 < covered.mean() < 0.96
