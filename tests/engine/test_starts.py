"""A single fit's search among starts."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import table

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


def test_the_seatbelts_better_minimum_is_found():
    y = mw.datasets.seatbelts()[["DriversKilled", "VanKilled"]]
    one, usual = (mw.fit(mw.INGARCH(), y, estimator="qmle", n_starts=n) for n in (1, None))
    # Half of the deviances 780.8 and 769.6, the latter being the lowest from twenty starts.
    assert one.objective - usual.objective == pytest.approx(5.59, abs=0.01)
    assert_allclose(mw.fit(mw.INGARCH(), y).first_stage.params, usual.params, atol=1e-5)


def test_a_minimum_that_only_traces_a_drift_is_not_preferred():
    y = table("it_stock_signs.csv")[["AAPL", "MSFT", "INTC"]]
    usual, lowest = (
        mw.fit(mw.BinaryAR(), y, estimator="qmle", init=10, n_starts=n) for n in (None, 20)
    )
    assert lowest.objective < usual.objective - 0.5
    assert usual.objective == pytest.approx(284.901, abs=1e-3)  # the paper's


def squared(theta, mean, y, x):
    return theta[0] + theta[1] ** 2 * y


@pytest.mark.parametrize("estimator", ["adaptive", "mwlse"])
def test_a_start_at_a_saddle_is_left(pair, estimator):
    model = mw.CustomModel(squared, names=["c", "root"], start=[3, 0], family="poisson")
    fit = mw.fit(model, pair[:, 0], estimator=estimator)
    expected = mw.fit(mw.INGARCH(mean_lags=0), pair[:, 0], estimator=estimator).params
    assert_allclose(fit.params ** np.array([1, 2]), expected, rtol=1e-4)


def test_a_derivative_that_is_not_finite_is_named(pair):
    model = mw.CustomModel(
        lambda theta, mean, y, x: theta[0] + jnp.sqrt(theta[1] * y),
        names=["c", "b"],
        start=[1, 1],
        family="poisson",
    )
    with pytest.raises(mw.InputError, match="the loss is finite, so it is the derivative"):
        mw.fit(model, pair[:, 0])
