import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mwlse_jax as mw
from mwlse_jax.forecasting.distributions.counts import CountDistribution, count_quantile
from mwlse_jax.forecasting.scores import crps
from mwlse_jax.io.times.recognition import continued
from tests.support import loop_means, quietly


def test_linear_forecast_means_are_exact(meningo, meningo_fit):
    forecast = meningo_fit.forecast(4, paths=20_000)
    extended = np.vstack([meningo, np.full((4, 4), np.nan)])
    assert_allclose(forecast, loop_means(meningo_fit.coefs, extended)[-4:])
    assert_allclose(forecast.paths.mean(0), forecast, rtol=0.02)
    assert list(forecast.index) == list(pd.date_range("1998-01", periods=4, freq="MS"))
    assert forecast.probability.stack().between(0.9, 0.97).all()


def test_paths_keep_the_dispersion_and_the_dependence(meningo_fit):
    forecast = meningo_fit.forecast(1, paths=40_000, uncertainty=False)
    first = forecast.paths[:, 0]
    assert_allclose(first.var(0) / first.mean(0), meningo_fit.dispersion, rtol=0.12)
    assert_allclose(np.corrcoef(first.T), meningo_fit.resid_pearson[1:].corr(), atol=0.03)


def test_paths_of_positive_data():
    fit = mw.fit(mw.ACD(), mw.datasets.index_ranges(), correlation="equicorrelation")
    forecast = fit.forecast(1, paths=40_000)
    ratios = forecast.paths[:, 0] / forecast.to_numpy()
    assert_allclose(ratios.var(0), fit.dispersion, rtol=0.06)
    assert np.corrcoef(ratios.T)[0, 1] == pytest.approx(
        fit.working_correlation.iloc[0, 1], abs=0.04
    )
    assert forecast.index[0] == pd.Timestamp("2019-01-01")


@pytest.mark.parametrize(
    ("ratio", "make"),
    [
        (1, stats.poisson),
        (3, lambda m: stats.nbinom(m / 2, 1 / 3)),
        (0.5, lambda m: stats.binom(2 * m, 0.5)),
    ],
)
def test_count_quantiles(ratio, make):
    margins = CountDistribution(np.ones((3, 1)), np.ones((3, 1)), plain=True)
    margins.scale = np.array([ratio])
    mean = np.repeat([1.0, 7, 55, 900, 20_000], 200)[:, None]
    u = np.random.default_rng(0).random((1000, 1))
    assert np.array_equal(margins.quantile(u, mean), make(mean).ppf(u))


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.RangeIndex(10), 10),
        (pd.Index([1990, 1995, 2000]), 2005),
        (pd.Index(["a", "b", "c"]), 3),
        (pd.period_range("2020Q1", periods=4, freq="Q"), pd.Period("2021Q1")),
        (
            pd.to_datetime(["2022-03-31", "2022-06-30", "2022-09-30", "2022-12-28"]),
            pd.Timestamp("2023-03-31"),
        ),
        (pd.to_datetime(["2024-01-15", "2024-02-15", "2024-03-15"]), pd.Timestamp("2024-04-15")),
        (pd.bdate_range("2024-01-01", "2024-01-26").delete(10), pd.Timestamp("2024-01-29")),
        (
            pd.date_range("2024-01-01", periods=5, freq="28D").append(pd.DatetimeIndex([])),
            pd.Timestamp("2024-05-20"),
        ),
    ],
)
def test_the_index_is_continued(index, following):
    assert continued(index, 2)[0] == following


def test_forecasts_with_covariates():
    data, model = mw.datasets.seatbelts(), mw.INGARCH(obs_lags=[1, 12], mean_lags=0, link="log")
    past, future, names = data[:-3], data[-3:], ["PetrolPrice", "law"]
    fit = mw.fit(model, past["VanKilled"], exog=past[names])
    forecast = fit.forecast(3, exog=future)
    filtered = fit.filter(future["VanKilled"], exog=future[names[::-1]])
    expected = loop_means(
        fit.coefs,
        data[["VanKilled"]],
        obs_lags=(1, 12),
        mean_lags=(),
        link="log",
        exog=data[names].to_numpy(),
    )
    assert_allclose(filtered.fittedvalues, expected[-3:])
    assert forecast.iloc[0, 0] == pytest.approx(expected[-3, 0])
    for exog, message in (
        (None, r"covariates \(PetrolPrice, law\).*Pass them as exog"),
        (past[-3:], "does not line up"),
        (future[:2], "2 rows where 3"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.forecast(3, exog=exog)


def test_filtering_keeps_the_fits_coefficients_and_starting_mean(meningo):
    fit = mw.fit(mw.INGARCH(), meningo[:140])
    filtered = fit.filter(meningo[140:150]).filter(meningo[150:][meningo.columns[::-1]])
    expected = loop_means(
        fit.coefs, np.vstack([meningo, np.full(4, np.nan)]), init=meningo[:140].mean().to_numpy()
    )
    assert_allclose(filtered.fittedvalues, expected[150:156])
    assert_allclose(filtered.forecast(1), expected[156:])
    with pytest.raises(ValueError, match="only the later rows"):
        fit.filter(meningo)


@pytest.mark.parametrize("rolling", [False, True])
def test_a_backtest_equals_single_fits_and_never_looks_ahead(pair, rolling):
    def run(y):
        with quietly():
            return mw.backtest(mw.INGARCH(), y, initial=193, steps=2, every=2, rolling=rolling)

    changed = pair.copy()
    changed[195:] *= 5
    backtest, known = run(pair), ["mean", "lower", "upper"]
    single = mw.fit(mw.INGARCH(), pair[2 if rolling else 0 : 195])
    assert_allclose(
        backtest.forecasts.loc[194, "mean"], single.forecast(2).to_numpy().ravel(), rtol=1e-7
    )
    pd.testing.assert_frame_equal(
        run(changed).forecasts.loc[:194, known], backtest.forecasts.loc[:194, known]
    )
    errors = (backtest.forecasts["actual"] - backtest.forecasts["mean"]).xs(1, level="step")
    assert_allclose(
        backtest.scores().loc[1, ["MAE", "RMSE"]], [errors.abs().mean(), (errors**2).mean() ** 0.5]
    )
    assert list(backtest.scores()["forecasts"]) == [8, 6]


def test_crps_of_a_normal():
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert crps(stats.norm.ppf(np.linspace(0, 1, 20_002)[1:-1]), 0.7) == pytest.approx(
        exact, abs=1e-3
    )


@pytest.mark.parametrize("trials", [7, 45, 60, 100])
def test_a_count_that_hardly_varies_keeps_its_value(trials):
    mean = np.full(3, trials - 1e-6)
    found = count_quantile(np.array([0.01, 0.5, 0.99]), mean, 1 - mean / trials)
    assert (found == trials).all()
