"""The default covariance where a few rows decide a parameter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import COUNTS

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
EVENT = {"event": (np.arange(200) == 120) * 1.0}
LOG = mw.INGARCH(link="log", mean_lags=0, B="diagonal")


def test_a_single_rows_effect_has_the_error_of_a_prediction(pair):
    """Least squares: the classical variance σ²(1 + x'(X'X)⁻¹x), where the sandwich has no σ²."""
    y, model = pair[:, 0] + 20, mw.INGARCH(mean_lags=0)
    fit = mw.fit(model, y, exog=EVENT, estimator="lse")
    design = np.c_[np.ones(199), y[:-1], EVENT["event"][1:]]
    variance = (fit.resid.iloc[1:, 0] ** 2).sum() / (199 - 3)
    expected = np.sqrt(variance * np.linalg.inv(design.T @ design)[2, 2])
    assert fit.bse.iloc[2] == pytest.approx(expected, rel=0.01)
    plain = mw.fit(model, y, exog=EVENT, estimator="lse", cov_type="sandwich")
    assert plain.bse.iloc[2] < 0.2 * expected


def test_without_such_rows_it_is_the_sandwich():
    y = mw.simulate(mw.INGARCH(), COUNTS, 1000, seed=0)
    assert_allclose(mw.fit(mw.INGARCH(), y).bse, mw.fit(mw.INGARCH(), y, cov_type="sandwich").bse)


def test_it_never_narrows_an_error_of_least_squares():
    """After a large duration the leverage is high, and so is the variance."""
    truth = mw.Coefs([0.5], None, [[0.6]])
    for y in mw.simulate(model := mw.ACD(mean_lags=0), truth, 200, replications=10, seed=0):
        fit, plain = (
            mw.fit(model, y, estimator="lse", cov_type=one) for one in ("corrected", "sandwich")
        )
        assert (fit.bse >= plain.bse * (1 - 1e-12)).all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("series", "shared", "estimator"),
    [(3, "full", "adaptive"), (3, "common", "qmle"), (40, "full", "qmle"), (40, "common", "qmle")],
)
def test_in_a_study_its_error_is_the_estimates_spread(series, shared, estimator):
    """Forty series are a wide fit. A common effect's row has correlated errors."""
    model = mw.INGARCH(link="log", mean_lags=0, B="diagonal", D=shared)
    truth = mw.Coefs(np.full(series, 2.4), None, 0.4 * np.eye(series), np.zeros((series, 1)))
    how = {"copula": mw.GaussianCopula(0.6), "margin": mw.NegativeBinomial(30), "exog": EVENT}
    study = mw.monte_carlo(model, truth, 200, estimators=[estimator], replications=400, **how)
    effects, errors = study.params[estimator][:, -1], study.bse[estimator][:, -1]
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(effects.std(), rel=0.12)


def test_a_score_test_finds_a_spike_in_one_row(pair):
    y = pair + 10
    assert mw.fit(LOG, y).score_test(EVENT).pvalue > 0.05
    y[120, 0] = 60
    assert mw.fit(LOG, y).score_test(EVENT).pvalue < 1e-10
