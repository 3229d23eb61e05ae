"""A pool's totals keep their remainders and their maxima, and its PIT is its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mwlse_jax as mw
from mwlse_jax.auto.totals import Totals, sums_among

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


def panel(rng, rows, unknown):
    """Four parts, the sum of the first two, and a total with cases that no part has."""
    parts = rng.poisson([150, 250, 400, 200], (rows, 4))
    return np.c_[parts, parts[:, :2].sum(1), parts.sum(1) + rng.poisson(unknown, rows)].astype(
        float
    )


@pytest.mark.parametrize("unknown", [0, 1, 9])
@pytest.mark.parametrize("whole", [True, False])
def test_a_remainder_keeps_its_mean_and_spread(unknown, whole):
    rng = np.random.default_rng(0)
    y = panel(rng, 100, unknown)
    y[-1, 5] += 15 * (unknown == 0)  # a revision that has reached the total alone
    totals = Totals.of(sums_among(y), y, None)
    paths = totals.paths(panel(rng, 4000, 500)[:, None], rng, whole=whole)[0][:, 0]
    found, seen = (one[:, 5] - one[:, :4].sum(1) for one in (paths, y[-40:] * bool(unknown)))
    assert_array_equal(paths[:, 4], paths[:, :2].sum(1))
    assert_allclose([found.mean(), found.std()], [seen.mean(), seen.std()], rtol=0.1)
    assert_allclose(totals.means(paths.mean(0)), paths.mean(0), rtol=1e-3)
    assert not whole or not (paths % 1).any()


@pytest.mark.parametrize("whole", [True, False])
def test_totals_add_up_within_their_maxima(whole):
    rng, most = np.random.default_rng(0), np.array([np.inf, 260, np.inf, np.inf, 400.5, 1000])
    y, drawn = panel(rng, 100, 0), panel(rng, 2000, 0)[:, None]
    paths, lowered = Totals.of(sums_among(y), y, most).paths(drawn, rng, whole=whole)
    assert (paths <= most).all() and (paths >= 0).all() and lowered.all()
    assert_allclose(paths[..., 4:], np.stack([paths[..., :2].sum(-1), paths[..., :4].sum(-1)], -1))
    inside = (drawn <= most).all(-1)
    assert_array_equal(paths[inside], drawn[inside])
    assert not whole or not (paths % 1).any()


@pytest.mark.thorough
def test_a_pool_of_beds_is_forecast_and_judged_within_its_capacity():
    rng = np.random.default_rng(1)
    occupied = rng.binomial(100, rng.beta(18, 2, 150))
    y = pd.DataFrame(rng.multinomial(occupied, [0.5, 0.3, 0.2])).assign(total=occupied)
    fit = mw.auto_fit(y, maximum=100, seasons=())
    forecast = fit.forecast(7)
    assert forecast.paths.max() == 100
    assert_array_equal(forecast.paths[..., 3], forecast.paths[..., :3].sum(-1))
    assert_allclose(forecast, forecast.paths.mean(0), rtol=0.02)
    assert_allclose(fit.pit(bins=4).iloc[:, :3], 1, atol=0.45)


@pytest.mark.thorough
def test_the_pit_follows_the_pools_errors_and_not_its_leaders():
    fit = mw.auto_fit(mw.datasets.index_ranges()[:400])
    assert_allclose(fit.pit(bins=4), 1, atol=0.3)
    fit._source.stack.errors.log_excess[:] -= 4
    assert fit.pit(bins=4).iloc[[0, -1]].min(axis=None) > 1.4
