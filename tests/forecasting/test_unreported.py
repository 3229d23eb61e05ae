"""Forecasts whose latest cells are missing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.forecasting.distributions.choice import distribution_of

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
MODEL, PATHS = mw.INGARCH(mean_lags=0, B="diagonal"), 20_000
# Four standard errors of the ratio of two variances, each from this many nearly normal paths.
NOISE = 4 * np.sqrt(4 / PATHS)


def persistent(correlation):
    rng, y = np.random.default_rng(0), np.full((250, 2), 400.0)
    for t in range(1, len(y)):
        mean = 60 + 0.85 * y[t - 1]
        y[t] = np.round(
            mean
            + 1.5
            * np.sqrt(mean)
            * rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]])
        )
    return y


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model", [MODEL, mw.INGARCH(obs_lags=[1, 3], link="log", B="diagonal")], ids=repr
)
def test_empty_rows_are_forecast_like_any_others(model):
    y = persistent(0.5)
    y[5, 0] = np.nan  # so that one program serves both
    fit = mw.fit(model, y, missing="skip", estimator="qmle")
    after = fit.filter(np.full((6, 2), np.nan)).forecast(1, paths=PATHS)
    before = fit.forecast(7, paths=PATHS, seed=1)
    assert_allclose(after.paths[:, 0].var(0), before.paths[:, 6].var(0), rtol=NOISE)
    assert_allclose(
        after.paths[:, 0].mean(0), before.paths[:, 6].mean(0), atol=NOISE * before.paths[:, 6].std()
    )


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_an_unreported_cell_is_as_uncertain_as_the_rest_of_its_row_leaves_it(correlation):
    y = persistent(correlation)
    y[-6:, 0] = np.nan
    fit = mw.fit(MODEL, y, missing="skip", estimator="qmle")
    forecast = fit.forecast(1, paths=PATHS, uncertainty=False)
    left = 1 - fit.resid_pearson[1:].corr().iloc[0, 1] ** 2
    means = np.r_[forecast, fit.fittedvalues.iloc[:-7:-1]]
    variances = distribution_of(fit.record).variance(means)
    # A cell that is predicted below its mean is scaled down to that, and its errors with it.
    c, b = fit.params[["c[y1]", "B[y1]"]]
    slopes = np.minimum((means[:-1, 0] - c) / b / means[1:, 0], 1)
    carried = np.r_[1, left * np.cumprod((b * slopes) ** 2)]
    expected = np.array([carried @ variances[:, 0], variances[0, 1]])
    assert_allclose(forecast.paths[:, 0].var(0), expected, rtol=NOISE)
    assert_allclose(
        forecast.paths[:, 0].mean(0), forecast.iloc[0], atol=4 * np.sqrt(expected.max() / PATHS)
    )


@pytest.mark.thorough
def test_backtests_and_draws_of_the_coefficients_allow_for_it_too():
    y = persistent(0)
    y[-7:-1, 0] = np.nan
    fit = mw.fit(MODEL, y[:-1], missing="skip", estimator="qmle")
    plain, wider = (fit.forecast(1, paths=PATHS, uncertainty=choice) for choice in (False, True))
    assert wider.paths[:, 0, 0].var() > (1 - NOISE) * plain.paths[:, 0, 0].var()
    tested = mw.backtest(
        MODEL, y, initial=249, missing="skip", estimator="qmle", paths=PATHS
    ).forecasts
    assert_allclose(
        tested["upper"] - tested["lower"], (plain.upper - plain.lower).iloc[0], rtol=NOISE
    )
