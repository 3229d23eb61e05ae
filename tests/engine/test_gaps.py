"""What the recursion is fed for a missing cell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import diagonal_full, loop_means, numerical_jacobian, quietly


def with_holes(y, share=0.1):
    return np.where(np.random.default_rng(0).random(y.shape) < share, np.nan, y)


@pytest.mark.thorough
def test_a_single_series_is_fed_its_mean(pair):
    y = with_holes(pair[:, :1])
    fit = mw.fit(mw.INGARCH(), y, missing="skip", estimator="qmle")

    def loss(theta):
        mean = loop_means(diagonal_full(theta, 1), y)
        return np.nansum((mean - y * np.log(mean))[1:])

    assert_allclose(fit.fittedvalues, loop_means(fit.coefs, y))
    assert fit.objective == pytest.approx(loss(fit.params.to_numpy()))
    assert_allclose(numerical_jacobian(loss, fit.params.to_numpy())[~fit.on_bound], 0, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", ["qmle", "lse", "mwlse"])
def test_correlated_series_are_fed_the_best_linear_prediction(pair, estimator):
    y = with_holes(pair)
    fit = mw.fit(mw.INGARCH(), y, missing="skip", estimator=estimator)
    plain = loop_means(fit.coefs, y)
    pearson = ((y - plain) / np.sqrt(plain))[1:]
    scale = np.sqrt(np.nanmean(pearson**2, axis=0))
    r, filled = np.nanmean((pearson / scale).prod(1)), y.copy()
    for t in np.flatnonzero(np.isnan(y).any(1)):
        mean = loop_means(fit.coefs, filled, init=np.nanmean(y, axis=0))[t]
        spread = scale * np.sqrt(mean)
        predicted = mean + r * spread * np.nan_to_num((y[t] - mean) / spread)[::-1]
        filled[t] = np.where(np.isnan(y[t]), np.maximum(predicted, 0), y[t])
    means = loop_means(fit.coefs, filled, init=np.nanmean(y, axis=0))
    assert_allclose(fit.fittedvalues, means, rtol=1e-5)
    assert np.array_equal(fit.resid.isna(), np.isnan(y))
    assert_allclose(
        fit.forecast(1).iloc[0],
        fit.coefs.c + fit.coefs.A[0] @ means[-1] + fit.coefs.B[0] @ filled[-1],
        rtol=1e-5,
    )
    assert 0 < fit.portmanteau_test(6).pvalue < 1


def test_a_gap_in_new_rows_is_predicted_without_looking_ahead(pair):
    fit = mw.fit(mw.INGARCH(), pair[:190], missing="skip")
    low, high = (
        fit.filter([[np.nan, other], [3, 3], [9, 0]]).fittedvalues.iloc[1, 0] for other in (2, 9)
    )
    assert high - low > 1.5 * 7 * fit.params["B[y1,y2]"]
    assert fit.filter([[np.nan, 9], [30, 3], [0, 50]]).fittedvalues.iloc[1, 0] == pytest.approx(
        high
    )


@pytest.mark.thorough
def test_predicted_categories_stay_probabilities():
    model = mw.CategoricalAR(mean_lags=0, B="diagonal", categories=3)
    y = mw.simulate(
        model,
        mw.Coefs([0.15, 0.2, 0.2, 0.15], None, 0.25 * np.eye(4)),
        200,
        copula=mw.GaussianCopula(0.95),
        seed=0,
    )
    with quietly():
        fit = mw.fit(model, with_holes(y, 0.2), missing="skip", estimator="adaptive")
    assert fit.converged
    assert (fit.fittedvalues > 0).all(axis=None)
