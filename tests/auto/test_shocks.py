"""After a shock, a year's forecast stays within what the data support."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.auto.anomalies import with_shifts
from mwlse_jax.fitting.intake import dataset_of
from tests.auto.shocks import SHOCKS, panel, year_ahead
from tests.support import quietly


@pytest.mark.thorough
@pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 30), marks=pytest.mark.slow)], ids=["few", "many"]
)
@pytest.mark.parametrize("shock", SHOCKS)
def test_a_years_means_stay_in_range(shock, seeds):
    lowest, highest = SHOCKS[shock][1]
    drifts = []
    for seed in seeds:
        forecast = year_ahead(shock, seed)[1]
        assert lowest <= forecast["a"].min() and forecast["a"].max() <= highest, seed
        drifts.append(abs(forecast[["b", "c"]].mean() / [30, 40] - 1).max())
    assert max(drifts) <= 0.25


@pytest.mark.slow
@pytest.mark.parametrize("shock", SHOCKS)
def test_with_overdispersion_the_means_stay_near_the_record(shock):
    for seed in range(15):
        growth = year_ahead(shock, seed, noise=0.5)[1] / panel(shock, seed, noise=0.5).max()
        assert growth.max(axis=None) < 2 and growth[26:].max(axis=None) < 1.2, seed


def test_a_burst_of_two_rows_is_said():
    y = panel("none", 0)
    y.iloc[40:42, 0] = 5000
    with pytest.warns(mw.MWLSEWarning, match="'a' has an outlier, 5000"):
        mw.auto_fit(y)


def test_a_launch_is_said():
    with pytest.warns(mw.MWLSEWarning, match="launch: 'a' at .*2023-04-24"):
        fit = mw.auto_fit(panel("launch", 0))
    assert "not yet observed" in " ".join(fit.summary().notes)


def test_a_shift_is_said_and_holds_in_every_forecast():
    y = panel("step up", 0)
    with pytest.warns(mw.MWLSEWarning, match="level shifts: 'a' at .*2023-08-14"):
        fit = mw.auto_fit(y[:150])
    with quietly():
        backtest = mw.backtest("auto", y, initial=150, every=10, steps=2)
    next_row = fit.forecast(1).iloc[0]
    assert_allclose(next_row["a"], 120, rtol=0.1)
    assert_allclose(fit.fittedvalues["a"].iloc[[100, 149]], [20, 120], rtol=0.15)
    assert_allclose(backtest.forecasts["mean"][:3], next_row)
    assert_allclose(pickle.loads(pickle.dumps(fit)).filter(y[150:]).fittedvalues.iloc[0], next_row)


def test_an_outbreak_that_still_runs_is_no_shift():
    y = panel("none", 0)
    y["a"] = np.random.default_rng(0).poisson(
        1 + 900 * np.exp(-0.5 * ((np.arange(156) - 146) / 4) ** 2)
    )
    assert with_shifts(dataset_of(mw.INGARCH(seasons=52), y), counts=True).shifts is None


@pytest.mark.parametrize("scale", [1, pytest.param(0.37, marks=pytest.mark.slow)])
def test_a_change_of_exposure_is_no_shift(scale):
    y = panel("step up", 0) * scale
    sizes = y.assign(a=SHOCKS["step up"][0], b=1.0, c=1.0)
    with quietly():
        fit = mw.auto_fit(y, exposure=sizes)
    assert "shifts" not in " ".join(fit.summary().notes)
    assert_allclose(
        fit.forecast(1, exposure=np.ones((1, 3))).iloc[0], scale * np.array([1, 30, 40]), rtol=0.1
    )


@pytest.mark.thorough
def test_any_forecast_far_past_the_record_warns():
    y = panel("none", 0).mul(np.exp(0.02 * np.arange(156)), axis=0).round()
    with quietly():
        fit = mw.fit(
            mw.INGARCH(link="log", mean_lags=0, B="diagonal", trend=True), y, estimator="qmle"
        )
    with pytest.warns(mw.MWLSEWarning, match="grows far past the record"):
        fit.forecast(100, paths=20)


@pytest.mark.parametrize("rows", [85, 100])
@pytest.mark.parametrize("growth", [-0.04, 0.02, 0.04])
def test_steady_growth_under_a_season_seen_less_than_twice_is_no_shift(rows, growth):
    means = np.exp(growth * (np.arange(rows)[:, None] - rows * (growth < 0))) * [5, 10, 20]
    y = np.random.default_rng(0).poisson(means)
    assert with_shifts(dataset_of(mw.INGARCH(seasons=52), y), counts=True).shifts is None
