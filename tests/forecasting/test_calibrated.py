"""Margins that are bent to the shape of the past errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.fitting.record import Calibration
from mwlse_jax.forecasting.distributions.calibrated import CalibratedCounts

PATHS = 100_000


def with_deep_drops(level, rows=250):
    rng = np.random.default_rng(0)
    return rng.poisson(
        level * np.where(rng.random(rows) < 0.04, 0.4, rng.gamma(400, 1 / 400, rows))
    )


def constant_fit(y, **options):
    return mw.fit(mw.INGARCH(obs_lags=0, mean_lags=0), y, estimator="qmle", **options)


def with_outbreaks():
    rng = np.random.default_rng(0)
    means = rng.lognormal(1.5, 1, (300, 2))
    return CalibratedCounts(
        rng.poisson(means * rng.lognormal(-0.5, 1, means.shape)).astype(float),
        means,
        plain=False,
        rules=Calibration(),
    )


def test_they_follow_rare_deep_drops():
    y = with_deep_drops(1000)
    fit, truth = constant_fit(y), np.diff(np.quantile(y, [0.25, 0.75]))[0]
    spans = [
        np.diff(fit.forecast(1, margins=kind).quantiles([0.25, 0.75])).item()
        for kind in ("calibrated", "moments")
    ]
    assert spans[0] < 1.6 * truth < spans[1]


@pytest.mark.parametrize("mean", [0.2, 3, 40, 2000])
def test_draws_average_to_their_mean(mean):
    drawn = with_outbreaks().draw(np.random.default_rng(0), np.full((PATHS, 2), float(mean)))
    assert (np.abs(drawn.mean(0) - mean) < 3 * drawn.std(0) / np.sqrt(PATHS)).all()


def test_the_log_score_is_that_of_the_draws():
    margins, counts = with_outbreaks(), np.arange(3000.0)[:, None] * np.ones(2)
    chances = np.exp(margins.log_density(counts, np.full(2, 6.0)))
    drawn = margins.draw(np.random.default_rng(0), np.full((PATHS, 2), 6.0))
    assert_allclose(chances.sum(0), 1, atol=1e-4)
    assert_allclose(
        (drawn[:, None] == counts[:30]).mean(0),
        chances[:30],
        atol=4 * np.sqrt(chances.max() / PATHS),
    )


def test_the_pit_is_that_of_the_fits_own_margins():
    y = with_deep_drops(1000)
    calibrated, moments = (
        constant_fit(y, margins=kind).pit().to_numpy() for kind in ("calibrated", "moments")
    )
    noise = np.sqrt(9 / len(y))  # of a bar's height, if the distribution is right
    assert np.abs(calibrated - 1).max() < 3 * noise < np.abs(moments - 1).max()
