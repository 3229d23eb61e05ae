"""Seasons and trends that a model makes for itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.core.labels import Labels
from tests.support import COUNTS, DURATIONS, quietly

WAVY = COUNTS._replace(D=[[0.5, 0.2], [0, -0.4]])


@pytest.mark.thorough
def test_under_the_log_link_seasons_are_harmonics_that_go_on_by_themselves(pair):
    exog = pd.concat(
        [pd.Series(np.arange(210.0), name="trend"), mw.harmonics(210, 12.5, order=2)], axis=1
    )
    model, plain = mw.INGARCH(link="log", seasons={12.5: 2}, trend=True), mw.INGARCH(link="log")
    fit, by_hand = mw.fit(model, pair[:190]), mw.fit(plain, pair[:190], exog=exog[:190])
    assert_allclose(fit.params, by_hand.params, atol=1e-7)
    assert_allclose(fit.coefs.D, by_hand.coefs.D, atol=1e-7)
    assert_allclose(fit.forecast(4), by_hand.forecast(4, exog=exog[190:194]), rtol=1e-6)
    later, expected = fit.filter(pair[190:]), by_hand.filter(pair[190:], exog=exog[190:200])
    assert_allclose(later.forecast(3), expected.forecast(3, exog=exog[200:203]), rtol=1e-6)
    assert_allclose(
        mw.simulate(model, fit.coefs, 200, seed=0),
        mw.simulate(plain, fit.coefs, 200, exog=exog[:200], seed=0),
    )
    backtest = mw.backtest(model, pair[:194], initial=190, every=9, steps=2)
    assert_allclose(backtest.forecasts["mean"][:2], fit.forecast(1).iloc[0], rtol=1e-6)


@pytest.mark.thorough
def test_under_the_identity_link_a_season_is_an_estimated_exposure():
    model = mw.INGARCH(seasons=7)
    factor = np.exp(mw.harmonics(203, 7).to_numpy() @ np.transpose(WAVY.D))
    y = mw.simulate(model, WAVY, 200, seed=0)
    assert np.array_equal(y, mw.simulate(mw.INGARCH(), COUNTS, 200, exposure=factor[:200], seed=0))
    fit = mw.fit(model, y, estimator="qmle")
    assert (
        np.abs(fit.params.filter(like="S[") - np.ravel(WAVY.D)) < 3 * fit.bse.filter(like="S[")
    ).all()
    estimated = np.exp(mw.harmonics(203, 7).to_numpy() @ fit.coefs.D.T)
    offset = mw.fit(
        mw.INGARCH(), y, exposure=estimated[:200], estimator="qmle", init=y.mean(0) / estimated[0]
    )
    assert_allclose(fit.params[:8], offset.params, atol=1e-5)
    assert_allclose(fit.forecast(3), offset.forecast(3, exposure=estimated[200:]), rtol=1e-5)


@pytest.mark.thorough
def test_weekdays_follow_the_dates_across_holidays(pair):
    days = pd.bdate_range("2024-01-01", periods=206).delete([30, 77, 150])
    y = pd.DataFrame(pair, days[:200])
    fit = mw.fit(mw.INGARCH(link="log", mean_lags=0, seasons="weekday"), y)
    weekday = pd.DataFrame({"day": pd.Categorical(days.day_of_week)}, days)
    by_hand = mw.fit(mw.INGARCH(link="log", mean_lags=0), y, exog=weekday)
    assert fit.params.index[-1] == "S[1,Fri]"
    assert_allclose(fit.forecast(3), by_hand.forecast(3, exog=weekday), rtol=1e-6)
    with pytest.raises(mw.InputError, match="needs dates"):
        mw.fit(fit.model, pair)


@pytest.mark.thorough
def test_the_diurnal_pattern_of_durations_is_recovered():
    adjusted = mw.simulate(mw.ACD(), DURATIONS, 4000, seed=0)[:, 0] * 600
    seconds = [0.0]
    for wait in adjusted:
        seconds.append(seconds[-1] + wait * np.exp(0.6 * np.sin(2 * np.pi * seconds[-1] / 86400)))
    y = mw.to_series(
        {"time": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, unit="s")}, durations=True
    )
    with quietly():
        fit = mw.fit(mw.ACD(seasons="time of day"), y, estimator="qmle")
    assert (np.abs(fit.params.filter(like="S[") - [0.6, 0]) < 3 * fit.bse.filter(like="S[")).all()
    assert (fit.forecast(5) > 0).all(axis=None)


def test_two_periods_do_not_repeat_a_wave():
    names = mw.INGARCH(seasons={12: 2, 6: 2}, S="common").bind(Labels(("a",))).names(Labels(("a",)))
    assert [name for name in names if "sin" in name] == [
        "S[a,sin1_12]",
        "S[a,sin2_12]",
        "S[a,sin2_6]",
    ]


def test_the_summary_points_to_a_season_or_a_lag_that_is_missing(meningo, meningo_fit, pair):
    assert "Try seasons={12: 1}" in " ".join(meningo_fit.summary().notes)
    assert "season of 12 rows" in " ".join(mw.fit(mw.INGARCH(), meningo.to_numpy()).summary().notes)
    assert "residuals show" not in " ".join(mw.fit(mw.INGARCH(), pair).summary().notes)
    without_past = mw.fit(
        mw.INGARCH(), pair, fixed=dict.fromkeys(mw.fit(mw.INGARCH(), pair).params.index[2:], 0)
    )
    assert "autocorrelation that the model lacks" in " ".join(without_past.summary().notes)
