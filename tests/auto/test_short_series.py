"""Short panels, in which the regressions have seen much of the future that they are judged on."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw

pytestmark = pytest.mark.thorough
ROWS, STEPS, SERIES, SPREAD = 32, 8, 40, 0.03


def panels(drift):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        if drift is None:
            yield rng.gamma(20, 5, (ROWS + STEPS, SERIES))
        else:
            yield 100 * np.exp(rng.normal(drift, SPREAD, (ROWS + STEPS, SERIES)).cumsum(0))


@pytest.mark.parametrize("drift", [None, 0, 0.02], ids=["noise", "a walk", "a walk with drift"])
def test_intervals_cover_and_the_means_are_nearly_the_best(drift):
    covered, misses, best = [], [], []
    for y in panels(drift):
        forecast, later = mw.auto_fit(y[:ROWS], seasons=()).forecast(STEPS, level=0.8), y[ROWS:]
        covered.append((forecast.lower <= later) & (later <= forecast.upper))
        truth = 100 if drift is None else y[ROWS - 1] * np.exp(drift * np.c_[1 : STEPS + 1])
        misses.append(np.abs(np.log(forecast / later)))
        best.append(np.abs(np.log(truth / later)))
    assert 0.75 < np.mean(covered) < 0.85
    assert np.mean(covered, (0, 2)).min() > 0.68
    assert np.mean(misses) < 1.3 * np.mean(best)


def test_a_horizon_beyond_a_quarter_of_the_rows_is_said():
    fit = mw.auto_fit(next(panels(0))[:ROWS], seasons=())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.forecast(STEPS)
    with pytest.warns(mw.MWLSEWarning, match="intervals after step 8 are probably too narrow"):
        fit.forecast(STEPS + 1)


@pytest.mark.parametrize(
    "other", [[7], [50], [0], [0, 1] + [0] * (ROWS - 2), [200, 210, 220]], ids=str
)
def test_a_series_that_is_forecast_exactly_leaves_its_neighbour_alone(other):
    truth = 100 * 1.06 ** np.arange(ROWS + STEPS)
    y = np.c_[np.random.default_rng(0).poisson(truth[:ROWS]), np.resize(other, ROWS)]
    forecast = mw.auto_fit(y, seasons=()).forecast(4)
    assert_allclose(forecast["y1"], truth[ROWS:][:4], rtol=0.1)
    if len(other) == 1:
        assert (forecast.paths[..., 1] == other).mean() > 0.99


@pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
def test_a_line_of_eight_rows_goes_on():
    forecast = mw.auto_fit(100.5 + 10 * np.arange(8)).forecast(2)
    assert_allclose(forecast["y1"], [180.5, 190.5], rtol=0.03)
