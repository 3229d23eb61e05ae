"""Series with known means, which the pool must follow. All have one shape, to share programs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mwlse_jax as mw
from mwlse_jax.auto.totals import sums_among
from tests.auto.shocks import WEEKS

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")]
STEPS, SIZES = 26, np.array([1, 2, 3])
ALL = pd.date_range(WEEKS[0], periods=len(WEEKS) + 52, freq="7D")
ROWS = np.arange(len(ALL))
PATTERNS = {
    "growth": 300 * 1.01**ROWS,
    "decline": 3000 - 10 * ROWS,
    "a week that recurs": np.where((ALL.month == 3) & (ALL.day >= 14) & (ALL.day <= 20), 200, 600),
    "an old closure": 800 * np.where(abs(ROWS - 70) < 9, 0.02, 1),
}


def table(values):
    return pd.DataFrame(values[: len(WEEKS)], WEEKS, list("abc"))


@pytest.mark.parametrize("name", PATTERNS)
def test_a_pattern_goes_on(name):
    truth, misses = PATTERNS[name][:, None] * SIZES, []
    for seed in range(3):
        fit = mw.auto_fit(table(np.random.default_rng(seed).poisson(truth)))
        right = truth[len(WEEKS) :][:STEPS]
        misses.append(np.abs((fit.forecast(STEPS).to_numpy() - right) / right.max(0)).max())
    if name == "an old closure" and 0.2 < max(misses) < 0.4:
        pytest.xfail("a closure in one of only three years is partly taken for a season")
    assert max(misses) <= 0.2


def test_a_random_walks_intervals_grow_as_its_own_do():
    ratios = []
    for seed in range(8):
        logs = np.random.default_rng(seed).normal(0, 0.03, (len(WEEKS), 3)).cumsum(0)
        paths = np.log(mw.auto_fit(table(1e6 * np.exp(logs)).round()).forecast(9).paths)
        ratios.append(paths.std(0) / (0.03 * np.sqrt(np.arange(1, 10))[:, None]))
        assert np.corrcoef(paths[:, 7, 0], paths[:, 8, 0])[0, 1] > 0.8
    assert_allclose(np.mean(ratios, (0, 2)), 1, atol=0.25)


def test_steady_lumpy_and_bounded_series_get_their_own_distributions():
    rng, rows = np.random.default_rng(0), len(WEEKS)
    lumps = (rng.random(rows) < 0.2) * rng.integers(200, 2000, rows)
    y = table(np.c_[rng.normal(100, 2, rows).round(), lumps, rng.binomial(50, 0.97, rows)])
    fit = mw.auto_fit(y, maximum={"c": 50})
    forecast = fit.forecast(4)
    assert_allclose(forecast.paths[..., 0].std(), 2, rtol=0.25)
    assert_allclose((forecast.paths[..., 1] == 0).mean(), 0.8, atol=0.15)
    assert forecast.paths[..., 2].max() == 50 and (forecast.paths % 1 == 0).all()
    assert_allclose(forecast[["a", "c"]], forecast.paths.mean(0)[:, ::2], rtol=0.01)
    assert eval(fit.call, {"mw": mw, "y": y}).candidates.equals(fit.candidates)
    with pytest.raises(mw.InputError, match="'a' is .*, above its maximum, at row 0"):
        mw.auto_fit(y, maximum=50)


def test_the_log_score_is_nearly_the_true_distributions():
    y = table(np.random.default_rng(0).negative_binomial(5, 0.2, (len(WEEKS), 3)))
    run = mw.backtest("auto", y, initial=132, steps=8, every=8).forecasts
    best = -stats.nbinom.logpmf(run["actual"], 5, 0.2).mean()
    assert run["log"].mean() == pytest.approx(best, abs=0.1)


@pytest.mark.slow
def test_units_change_nothing_and_a_constant_stays():
    y = table(np.random.default_rng(0).gamma(50, 1, (len(WEEKS), 3)))
    plain = mw.auto_fit(y).forecast(4, seed=0)  # the default seed follows the data
    for unit in (1e-9, 1e15):
        assert_allclose(
            mw.auto_fit(y * unit).forecast(4, seed=0).upper / unit, plain.upper, rtol=1e-3
        )
    for value in (0, 5):
        assert_allclose(mw.auto_fit(0 * y[["a"]] + value).forecast(4).upper, value)


def test_nine_rows_give_a_forecast_near_their_mean():
    for values in ([27, 48, 45, 46, 48, 57, 49, 70, 30], [0, 0, 2] + [0] * 6, [2] + [0] * 8):
        forecast = mw.auto_fit(np.array(values)).forecast(4)
        assert (forecast < 1.5 * np.mean(values)).all(axis=None)
        assert (forecast.paths.max(0) > np.mean(values)).all()


def test_subtotals_are_found_and_chance_agreement_is_not():
    y = np.random.default_rng(0).poisson([20, 35, 50, 30, 60, 0], (100, 6)).astype(float)
    whole = np.c_[y.sum(1), y[:, :3].sum(1), y, y[:, 3:5].sum(1)]
    found = {total: set(parts) - {7} for total, parts in sums_among(whole)}
    assert found == {0: {2, 3, 4, 5, 6}, 1: {2, 3, 4}, 8: {5, 6}}
    assert sums_among(np.random.default_rng(0).poisson([300, 600, 900], (100, 3)) * 1.0) == ()
