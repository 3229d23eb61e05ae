"""HAR terms and leverage, against arch and against plain loops."""

import pickle

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.data import sp500
from arch.univariate import HARX
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import loop_means, quietly

HAR = mw.ACD(mean_lags=0, obs_windows=[5, 22])
GJR = mw.ACD(asymmetric=True)


@pytest.fixture(scope="module")
def ranges():
    return mw.datasets.index_ranges()["sp500"][-1000:]


@pytest.fixture(scope="module")
def returns():
    return 100 * np.log(sp500.load()["Adj Close"]).diff()[-1000:].rename("y")


@pytest.fixture(scope="module")
def leverage(returns):
    return mw.fit(GJR, returns**2, signs=returns, estimator="qmle")


def test_har_is_archs(ranges):
    theirs = HARX(ranges.to_numpy(), lags=[1, 5, 22]).fit(disp="off")
    fit = mw.fit(HAR, ranges, estimator="lse", cov_type="sandwich")
    names = ["c[sp500]", "B[sp500]", "Bmean5[sp500]", "Bmean22[sp500]"]
    assert list(fit.params.index) == names
    assert_allclose(fit.params, theirs.params[:4], rtol=1e-6)
    assert_allclose(fit.bse, theirs.std_err[:4], rtol=2e-3)
    assert_allclose(fit.forecast(30).iloc[:, 0], theirs.forecast(horizon=30).mean.iloc[-1], 1e-6)
    c, day, week, month = fit.params
    lags = day * (np.arange(22) < 1) + week * (np.arange(22) < 5) / 5 + month / 22
    assert_allclose(fit.persistence, np.abs(np.roots(np.r_[1, -lags])).max())
    assert_allclose(fit.long_run()["estimate"].iloc[0], c / (1 - day - week - month))


def spread_out(coefs):
    """obs_windows=[3] as three lags."""
    last, window = np.array(coefs.B)
    return coefs._replace(B=[last + window / 3, window / 3, window / 3])


WINDOWED = mw.Coefs([1, 0.5], [np.diag([0.2, 0.1])], [0.2 * np.eye(2), [[0.2, 0.1], [0.05, 0.3]]])


@pytest.mark.parametrize(("link", "seasons"), [("identity", None), ("log", None), ("identity", 7)])
def test_a_window_is_its_lags_with_one_coefficient(link, seasons):
    windows, lags = (
        mw.INGARCH(link=link, seasons=seasons, **how)
        for how in ({"obs_windows": [3]}, {"obs_lags": 3})
    )
    coefs = WINDOWED._replace(D=seasons and np.full((2, 2), 0.2))
    sizes = np.linspace(1, 2, 60)
    y = mw.simulate(windows, coefs, 60, exposure=sizes, seed=1)
    assert np.array_equal(y, mw.simulate(lags, spread_out(coefs), 60, exposure=sizes, seed=1))
    y = np.where(np.arange(120).reshape(60, 2) % 17 == 9, np.nan, y)
    means = mw.conditional_mean(windows, coefs, y, exposure=sizes)
    assert_allclose(means, mw.conditional_mean(lags, spread_out(coefs), y, exposure=sizes))


@pytest.mark.thorough
def test_windows_beside_mean_lags_are_fitted_as_a_loop_has_them():
    model = mw.INGARCH(obs_windows=[3])
    y = mw.simulate(model, WINDOWED, 4000, seed=2)
    fit = mw.fit(model, y)
    assert_allclose(fit.fittedvalues, loop_means(spread_out(fit.coefs), y, obs_lags=(1, 2, 3)))
    truth = np.r_[1, 0.5, 0.2, 0.1, np.ravel(WINDOWED.B)]
    assert (np.abs(fit.params - truth) < 4 * fit.bse).all()


def test_leverage_is_archs_gjr_garch(returns, leverage):
    model = arch_model(returns, mean="Zero", o=1)
    theirs = model.fit(disp="off")
    ours = leverage.params.to_numpy()[[0, 2, 3, 1]]
    # arch starts its recursion from the first rows' squares.
    assert (np.abs(ours - theirs.params) < 0.2 * theirs.std_err).all()
    same = model.fix(ours)
    assert_allclose(leverage.fittedvalues.iloc[200:, 0], same.conditional_volatility[200:] ** 2)
    assert_allclose(leverage.forecast(1).iloc[0], same.forecast().variance.iloc[-1])


def test_later_signs_come_at_their_past_rate(returns, leverage):
    c, a, b, negative = leverage.params
    carried = a + b + negative * (returns < 0).mean()
    assert_allclose(leverage.persistence, carried, rtol=1e-3)
    means = leverage.forecast(5, paths=8).to_numpy()[:, 0]
    assert_allclose(means[1:], c + carried * means[:-1])


def test_the_long_run_allows_for_falls_that_are_larger_than_rises():
    rng, rows = np.random.default_rng(0), 20_000
    signs = rng.choice([-1, 1], rows)
    y, mean = np.where(signs < 0, 1.4, 0.6) * rng.exponential(size=rows), 1
    for t in range(rows):
        y[t] *= mean
        mean = 0.11 + 0.7 * mean + (0.05 + 0.2 * (signs[t] < 0)) * y[t]
    found = mw.fit(GJR, y, signs=signs).long_run().iloc[0]
    # It is 0.11 / (1 - 0.75 - 0.2·0.7) = 1, and with half of the rows negative it would be 0.73.
    assert abs(found["estimate"] - 1) < 3 * found["se"] < 0.2


def test_each_path_draws_its_own_signs():
    """The data hardly scatter, so the second step has two values, one for each sign."""
    signs, truth = np.where(np.arange(1000) % 4, 1, -1), mw.Coefs([1], [[0.1]], [0.1, 0.7])
    y = mw.simulate(GJR, truth, 1000, signs=signs, margin=mw.Gamma(2000), seed=0)
    forecast = mw.fit(GJR, y, signs=signs, estimator="qmle").forecast(2, uncertainty=False)
    second = forecast.paths[:, 1, 0]
    assert_allclose((second > second.mean()).mean(), 0.25, atol=0.03)
    assert second.std() > 0.2 * second.mean()


@pytest.mark.thorough
def test_a_backtest_knows_no_later_sign(returns, leverage):
    def means(signs):
        how = {"initial": 995, "every": 9, "steps": 5, "paths": 8, "estimator": "qmle"}
        return mw.backtest(GJR, returns**2, signs=signs, **how).forecasts[["mean", "upper"]]

    assert means(returns).equals(means(returns * np.where(np.arange(1000) < 995, 1, -1)))
    early = mw.fit(GJR, returns[:995] ** 2, signs=returns, estimator="qmle")
    assert_allclose(means(returns)["mean"], early.forecast(5).iloc[:, 0], rtol=1e-4)


def test_a_filter_and_a_pickle_keep_the_signs(returns, leverage):
    how = {"fixed": leverage.params, "init": leverage.fittedvalues.iloc[0], "estimator": "qmle"}
    early = pickle.loads(pickle.dumps(mw.fit(GJR, returns[:990] ** 2, signs=returns, **how)))
    later = early.filter(returns[990:] ** 2, signs=returns[990:])
    assert_allclose(later.fittedvalues, leverage.fittedvalues[990:])
    assert_allclose(later.forecast(3), leverage.forecast(3))
    with pytest.raises(mw.InputError, match="Pass signs"):
        early.filter(returns[990:] ** 2)


@pytest.mark.thorough
def test_all_terms_together_with_gaps_seasons_and_restarts():
    rng, index = np.random.default_rng(0), pd.date_range("2020", periods=480, freq="h")
    model = mw.ACD(B="diagonal", obs_windows=2, asymmetric=True, seasons=6, daily_restart=True)
    signs, x = pd.DataFrame(rng.normal(size=(480, 2)), index, ["a", "b"]), rng.random(480)
    effects = [0.1 * np.eye(2), 0.2 * np.eye(2), 0.3 * np.eye(2)]
    truth = mw.Coefs([1, 1], 0.2 * np.eye(2), effects, [[0.5, 0.2, 0.1]] * 2)
    y = mw.simulate(
        model, truth, index, exog=x, signs=signs.to_numpy(), margin=mw.Gamma(50), seed=0
    )
    y = pd.DataFrame(y, index, ["a", "b"]).mask(rng.random(y.shape) < 0.03)
    with quietly():
        fit = mw.fit(model, y, exog=x, signs=signs[["b", "a"]], missing="skip")
    leverage = fit.params.filter(like="Bneg")
    assert (np.abs(leverage - 0.3) < 4 * fit.bse[leverage.index]).all() and leverage.min() > 0.2
    assert np.isfinite(fit.forecast(3, exog=x[:3]).paths).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: mw.fit(GJR, y**2), "needs signs="),
        (lambda y: mw.fit(mw.ACD(), y**2, signs=y), "asymmetric=True"),
        (lambda y: mw.fit(GJR, y**2, signs=(y > 0) * 1), "negative values and others"),
        (lambda y: mw.fit(GJR, y**2, signs=y[1:]), "999 rows"),
        (lambda y: mw.estimate(GJR, y.to_numpy() ** 2), "needs signs="),
        (lambda y: mw.ACD(asymmetric=True, link="logacd"), "identity link"),
        (lambda y: mw.ACD(obs_windows=[1, 5]), "first of obs_lags"),
        (lambda y: mw.fit(HAR, y[:20] ** 2), "a lag of 22"),
    ],
)
def test_refusals(returns, call, message):
    with pytest.raises(mw.InputError, match=message):
        call(returns)
