"""Under the identity link a covariate takes any sign and values that keep the means in range."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import mwlse_jax as mw
from tests.support import table

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
MODEL = mw.INGARCH(mean_lags=0)
BELTS = mw.datasets.seatbelts()


def test_the_seat_belt_law_lowers_the_mean():
    fit = mw.fit(mw.INGARCH(), BELTS[["front"]], exog=BELTS[["law"]])
    assert fit.conf_int().loc["D[front,law]", "upper"] < 0
    assert fit.pvalues["D[front,law]"] < 0.01


@pytest.mark.filterwarnings("ignore:The Identity link")
@pytest.mark.parametrize("origin", [0, -3, 1969])
def test_the_qmle_is_statsmodels_glm_at_any_origin(origin):
    y, x = BELTS["front"].to_numpy(float), BELTS["law"].to_numpy() + origin
    family = sm.families.Poisson(sm.families.links.Identity())
    expected = sm.GLM(y[1:], np.c_[np.ones(191), y[:-1], x[1:]], family).fit(cov_type="HC0")
    fit = mw.fit(MODEL, y, exog={"x": x}, estimator="qmle", cov_type="hessian")
    assert_allclose(fit.params, expected.params, rtol=1e-5)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4)


def test_a_closed_day_may_take_more_than_the_intercept():
    y, closed = BELTS["front"].to_numpy(float).copy(), np.arange(192) == 100
    y[closed] = 20
    fit = mw.fit(MODEL, y, exog={"closed": closed * 1.0})
    assert fit.params.iloc[0] + fit.params.iloc[2] < 0
    assert fit.fittedvalues.iloc[100, 0] == pytest.approx(20)


@pytest.mark.parametrize("estimator", ["qmle", "lse"])
@pytest.mark.parametrize("seed", range(3))
def test_where_the_means_reach_zero_the_fit_is_the_constrained_minimum(estimator, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(192)
    y = rng.poisson(np.maximum(1 + 1.5 * x, 0)).astype(float)
    design = np.c_[np.ones(191), y[:-1], x[1:]]

    def loss(theta):
        mean = design @ theta
        if estimator == "lse":
            return np.mean((y[1:] - mean) ** 2)
        return np.mean(mean - y[1:] * np.log(np.maximum(mean, 1e-12)))

    # The barrier stands at a thousandth of the average, and gives way by a part of that.
    positive, bounds = optimize.LinearConstraint(design, 0), [(None, None), (0, 1), (None, None)]
    expected = optimize.minimize(loss, [1, 0.1, 0], constraints=positive, bounds=bounds, tol=1e-13)
    fit = mw.fit(MODEL, y, exog={"x": x}, estimator=estimator)
    assert fit.converged
    assert 0 < fit.fittedvalues.min().iloc[0] < 1e-3 * y.mean()
    assert_allclose(fit.params, expected.x, atol=2e-3 * y.mean())


def test_a_mean_that_later_covariates_take_below_zero_is_refused():
    fit = mw.fit(MODEL, BELTS["front"].to_numpy(), exog={"x": BELTS["law"].to_numpy()})
    with pytest.raises(mw.InputError, match='leaves the range.*link="log"'):
        fit.forecast(1, exog={"x": [50.0]})
    with pytest.raises(mw.InputError, match='leaves the range.*link="log"'):
        _ = fit.filter([500], exog={"x": [50.0]}).fittedvalues


@pytest.mark.thorough
def test_a_probability_stays_in_range_and_a_simulated_effect_is_found():
    model, x = mw.BinaryAR(mean_lags=0), np.random.default_rng(0).uniform(-1, 1, 4000)
    truth = [0.35, 0.3, -0.34]
    fit = mw.fit(model, mw.simulate(model, truth, 4000, exog={"x": x}, seed=0), exog={"x": x})
    assert fit.converged
    assert fit.fittedvalues.iloc[:, 0].between(0, 1).all()
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all()
    with pytest.raises(mw.InputError, match="could pass 1"):
        mw.simulate(model, [0.4, 0.3, -0.34], 4000, exog={"x": x}, seed=0)


def test_with_free_signs_the_first_stage_is_a_qmle(pair):
    free, bounded = (mw.fit(mw.INGARCH(), pair, nonnegative=signs) for signs in (False, True))
    assert not bounded.first_stage.on_bound.any()
    assert free.first_stage.estimator == "qmle"
    assert_allclose(free.first_stage.params, bounded.first_stage.params, atol=1e-5)


def test_an_effect_may_be_fixed_where_the_usual_start_would_have_negative_means():
    fit = mw.fit(
        MODEL,
        BELTS["front"].to_numpy(),
        exog={"x": BELTS["law"].to_numpy()},
        fixed={"D[y1,x]": -2000},
    )
    assert fit.converged
    assert fit.fittedvalues.min().iloc[0] > 0


@pytest.mark.thorough
def test_a_pulse_does_not_give_up_the_outbreak_that_it_marks():
    """A variance like λ² gives that row hardly any weight, and the later rows pull back."""
    data = table("polio.csv")
    fit = mw.fit(
        mw.INGARCH(), data["cases"], exog=data.iloc[:, 2:].assign(pulse=1.0 * (data.index == 34))
    )
    assert data["cases"][34] == 14
    assert fit.fittedvalues.iloc[34, 0] > 5
