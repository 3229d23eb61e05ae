import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tsa.holtwinters import Holt, SimpleExpSmoothing

import mwlse_jax as mw
from tests.properties.designs import DESIGNS, ROWS, problem_of

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


def wandering(rows, drift=0.0):
    """Errors are uniform, so that none is winsorised."""
    rng, level, y = np.random.default_rng(0), 100.0, []
    for _ in range(rows):
        y.append(level * rng.uniform(0.98, 1.02))
        level = (level + 0.4 * (y[-1] - level)) * (1 + drift)
    return np.array(y)


def test_late_means_are_those_of_statsmodels_holt_on_the_logs():
    y = wandering(3000, drift=0.002)
    found = mw.conditional_mean(mw.HoltWinters(family="exponential"), [0.4, 0.1, 0.9], y)[:, 0]
    start = {"initialization_method": "known", "initial_level": np.log(100), "initial_trend": 0}
    rates = {"smoothing_level": 0.4, "smoothing_trend": 0.1, "damping_trend": 0.9}
    holt = Holt(np.log(y), damped_trend=True, **start).fit(**rates, optimized=False)
    assert_allclose(found[-300:], np.exp(holt.fittedvalues[-300:]), rtol=5e-4)


@pytest.mark.thorough
def test_the_rate_is_statsmodels_and_a_fit_does_what_others_do():
    y, model = wandering(1000), mw.HoltWinters(trend=False, family="exponential")
    fit = mw.fit(model, y, estimator="qmle")
    rate = SimpleExpSmoothing(np.log(y), initialization_method="estimated").fit().params
    assert fit.params["level"] == pytest.approx(rate["smoothing_level"], abs=0.02)
    assert eval(f"mw.{model!r}") == model
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).forecast(3).paths, fit.forecast(3).paths)


def chi_squared_above_the_simplex(problem, fit):
    y, regressors = problem.y[:ROWS], problem.regressors(slice(ROWS))

    def loss(theta):
        errors = y.to_numpy() - np.asarray(mw.conditional_mean(fit.model, theta, y, **regressors))
        return np.nanmean(errors[-fit.nobs :] ** 2)

    start = fit.params.to_numpy()
    simplex = np.r_[[start], start + 0.3 * np.diag(fit.bse.fillna(0.05))]
    found = optimize.minimize(
        loss,
        start,
        method="Nelder-Mead",
        bounds=[(None, None) if name.startswith("D") else (0, 1) for name in fit.params.index],
        options={"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-6, "adaptive": True},
    )
    return y[-fit.nobs :].count().sum() * np.log(loss(start) / found.fun)


@pytest.mark.slow
def test_nelder_mead_finds_nothing_much_lower():
    gaps = []
    for seed in range(20):
        problem = problem_of(DESIGNS["smoothing"], {}, seed)
        fits = [problem.fit(estimator=name) for name in ("lse", "qmle", "mwlse")]
        assert all(fit.converged for fit in fits)
        gaps.append(chi_squared_above_the_simplex(problem, fits[0]))
    assert np.median(gaps) < 0.01
    assert max(gaps) < 0.25  # half a standard error


@pytest.mark.slow
def test_no_fit_stalls():
    problems = [problem_of(DESIGNS["smoothing"], {}, seed) for seed in range(100)]
    fits = [one.fit(estimator=name) for one in problems for name in ("lse", "qmle", "mwlse")]
    assert [number for number, fit in enumerate(fits) if not fit.converged] == []


def test_two_cycles_and_days_that_recur_are_learnt():
    days = pd.date_range("2012-01-01", "2019-12-31")
    christmas = (days.month == 12) & (days.day == 25)
    memorial = (days.month == 5) & (days.day_of_week == 0) & (days.day >= 25)
    truth = 2000 * np.where(days.day_of_week < 5, 1, 0.6) * np.where(christmas | memorial, 0.4, 1)
    y = pd.DataFrame(np.random.default_rng(0).poisson(truth, (2, len(days))).T, days)
    model = mw.HoltWinters(seasons="weekday", holidays=True, trend=False)
    ratios = (np.asarray(mw.conditional_mean(model, [0.02, 0], y)) / truth[:, None])[-365:]
    assert np.abs(ratios - 1).mean() < 0.02
    forecast_drops = 1 - 0.4 * ratios[(christmas | memorial)[-365:]]
    assert ((forecast_drops / 0.6 > 0.6) & (forecast_drops / 0.6 < 1.1)).all()


def test_what_it_cannot_do_is_refused():
    for call, message in (
        (lambda: mw.HoltWinters(seasons=1), "at least 2 rows"),
        (lambda: mw.HoltWinters(seasons="month"), "time of year"),
        (lambda: mw.HoltWinters(family="binomial"), "poisson, exponential"),
        (lambda: mw.HoltWinters(trend="damped"), "True or False"),
        (lambda: mw.fit(mw.HoltWinters(holidays=True), wandering(50)), "needs dates"),
        (
            lambda: mw.simulate(mw.HoltWinters(), [0.3, 0.1], 50, series=1, seed=0),
            "paths of a forecast",
        ),
    ):
        with pytest.raises(mw.InputError, match=message):
            call()


@pytest.mark.thorough
def test_a_score_test_is_of_the_model_that_has_the_covariate():
    price = pd.DataFrame({"price": 3 + np.sin(np.arange(1000) / 2)})
    y = wandering(1000) * np.exp(0.003 * price["price"].to_numpy())
    model = mw.HoltWinters(trend=False, family="exponential")
    score = mw.fit(model, y, estimator="qmle").score_test(price)
    larger = mw.fit(model, y, exog=price, estimator="qmle")
    assert score.statistic == pytest.approx(larger.tvalues.iloc[-1] ** 2, rel=0.1)
