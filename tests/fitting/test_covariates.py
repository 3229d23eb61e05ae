"""Covariates: categories, dates, and seasons that must go on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw

MODEL = mw.INGARCH(link="log", mean_lags=0)
DAYS = pd.bdate_range("2024-01-02", periods=208).drop(pd.to_datetime(["2024-05-27", "2024-10-10"]))


@pytest.fixture
def y(pair):
    return pd.DataFrame(pair, index=DAYS[:200], columns=["a", "b"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "labels", [pd.Categorical(np.arange(206) % 3), np.array(list("xyz"))[np.arange(206) % 3]]
)
def test_categories_become_indicators_with_the_same_levels_in_a_forecast(y, labels):
    exog = pd.DataFrame({"shift": labels}, index=DAYS)
    dummies = pd.get_dummies(exog, drop_first=True)
    fit, plain = mw.fit(MODEL, y, exog=exog), mw.fit(MODEL, y, exog=dummies)
    assert_allclose(fit.params, plain.params)
    assert_allclose(fit.forecast(1, exog={"shift": [labels[200]]}), plain.forecast(1, exog=dummies))
    with pytest.raises(mw.InputError, match="'shift' is 'w' at row 0, which the fit has not seen"):
        fit.forecast(1, exog={"shift": ["w"]})


def test_a_typing_error_is_no_category(y):
    with pytest.raises(mw.InputError, match="'1,5' at row 199"):
        mw.fit(MODEL, y, exog={"heat": [*np.arange(199.0), "1,5"]})


@pytest.mark.parametrize("form", [lambda waves: waves, lambda waves: 1 + waves.to_numpy()])
def test_harmonics_of_later_rows_continue_the_fitted_season(y, form):
    whole = form(mw.harmonics(DAYS, 21.5))
    fit = mw.fit(MODEL, y, exog=whole[:200])
    for steps in (1, 6):
        anew = form(mw.harmonics(DAYS[200 : 200 + steps], 21.5))
        assert_allclose(
            fit.forecast(steps, exog=anew), fit.forecast(steps, exog=whole[200 : 200 + steps])
        )
    new = y[:6].set_axis(DAYS[200:])
    assert_allclose(
        fit.filter(new, exog=anew).fittedvalues, fit.filter(new, exog=whole[200:]).fittedvalues
    )
    assert not np.allclose(fit.forecast(6, exog=0 * anew), fit.forecast(6, exog=anew))


def test_dated_covariates_give_the_forecast_its_dates(y):
    exog = pd.DataFrame(np.random.default_rng(0).random((206, 2)), index=DAYS, columns=["u", "v"])
    fit = mw.fit(MODEL, y, exog=exog)
    assert pd.Timestamp("2024-10-10") in fit.forecast(3, exog=exog[200:203].to_numpy()).index
    for given in (exog, exog[200:203], exog[200:].reset_index(), dict(exog[200:])):
        ahead = fit.forecast(3, exog=given)
        assert list(ahead.index) == list(DAYS[200:203])
        assert_allclose(ahead, fit.forecast(3, exog=exog[200:203].to_numpy()))
    with pytest.raises(mw.InputError, match="does not line up"):
        fit.forecast(3, exog=exog[200:203].shift(30, freq="D"))
