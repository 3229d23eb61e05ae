"""The shortest call to `forecast`: honest, nested and independent intervals, or a refusal."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mwlse_jax as mw

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
MODEL = mw.INGARCH(mean_lags=0)


def autoregressive(rng, rows, samples):
    y = np.full((rows + 30, samples), 10)
    for t in range(1, len(y)):
        y[t] = rng.poisson(7 + 0.3 * y[t - 1])
    return y[30:]


def test_a_long_total_has_the_variance_of_the_estimated_level():
    """Without dynamics a total of h rows has the variance hλ(1 + h/T); the draws are widened."""
    y = np.random.default_rng(0).poisson(50, 200)
    fit = mw.fit(MODEL, y, fixed={"B[y1]": 0})
    known, drawn = (
        np.mean(
            [fit.forecast(100, seed=seed, uncertainty=how).paths.sum(1).var() for seed in range(5)]
        )
        for how in (False, True)
    )
    assert drawn / known == pytest.approx(1 + 100 / 199 * (1 + 10 / 199) ** 2, rel=0.08)


@pytest.mark.thorough
def test_a_total_after_50_rows_holds_its_level():
    rng, covered = np.random.default_rng(0), []
    later = autoregressive(rng, 100, 2000).sum(0)  # the last row matters little to so long a total
    for sample in autoregressive(rng, 50, 150).T:
        total = mw.fit(MODEL, sample).forecast(100, paths=300).total("both")
        covered.append(
            ((total.lower.iloc[0, 0] <= later) & (later <= total.upper.iloc[0, 0])).mean()
        )
    assert 0.86 <= np.mean(covered) <= 0.94


@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_means_are_those_at_the_estimates(pair, link):
    fit = mw.fit(mw.INGARCH(link=link), pair[:60])
    forecast = fit.forecast(3)
    assert_allclose(forecast.iloc[0], fit.filter(pair[60:61]).fittedvalues.iloc[0])
    assert_allclose(forecast, fit.forecast(3, uncertainty=False), rtol=0.03)


def test_nothing_is_drawn_where_nothing_was_estimated(pair):
    fit = mw.fit(MODEL, pair[:, 0], fixed={"c[y1]": 2, "B[y1]": 0.4})
    assert_array_equal(fit.forecast(2).paths, fit.forecast(2, uncertainty=False).paths)


def test_a_rate_near_zero_is_not_drawn_large(pair):
    y = pair.copy()
    y[:, 1] = np.arange(len(y)) == 50
    fit = mw.fit(mw.INGARCH(link="log"), y)
    forecast, known = fit.forecast(12), fit.forecast(12, uncertainty=False)
    assert forecast.upper["y2"].max() == 0
    assert forecast.total("steps").paths[..., 0].var() > known.total("steps").paths[..., 0].var()


def test_intervals_nest_and_are_the_quantiles_in_every_table(pair):
    fit, levels = mw.fit(mw.INGARCH(), pair // 3), (50, 60, 70, 80, 90, 95)
    forecasts = [fit.forecast(6, level=level / 100) for level in levels]
    for narrow, wide in pairwise(forecasts):
        assert ((wide.lower <= narrow.lower) & (narrow.upper <= wide.upper)).all(axis=None)
    for level, forecast in zip(levels, forecasts, strict=True):
        for one in (forecast, forecast.total()):
            ends = one.quantiles([(100 - level) / 200, (100 + level) / 200])
            assert_array_equal(one.table()[["lower", "upper"]], ends)
        nixtla = forecast.to_nixtla(levels=[level])
        assert_array_equal(nixtla[f"mwlse-hi-{level}"], forecast.upper.T.stack())
    backtest = mw.backtest("seasonal naive", pair // 3, initial=150)
    assert_array_equal(backtest.forecasts[["lower", "upper"]], backtest.quantiles[[0.05, 0.95]])


def test_different_data_have_independent_paths(pair):
    one, other = (mw.fit(MODEL, column) for column in pair.T)
    assert_array_equal(one.forecast(2).paths, one.forecast(2).paths)
    paths = [fit.forecast(1).paths.ravel() for fit in (one, other)]
    assert abs(np.corrcoef(paths)[0, 1]) < 4 / np.sqrt(2000)


def test_a_forecast_that_runs_away_is_refused_with_the_steps_that_do_not():
    y = pd.Series(np.random.default_rng(0).poisson(3 * 1.22 ** np.arange(30)), name="cases")
    fit = mw.fit(MODEL, y)
    with pytest.raises(mw.InputError, match=r"'cases' runs away.*at most (\d+) steps") as refused:
        fit.forecast(52)
    steps = int(str(refused.value).split("at most ")[1].split()[0])
    assert 10 * y.max() < fit.forecast(steps).max(axis=None) < 30 * y.max()
    longer = pd.concat([y, y[::-1]], ignore_index=True)
    assert mw.backtest(MODEL, longer, initial=30, steps=30, every=29).exploded == 1
