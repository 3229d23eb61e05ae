"""Users' functions that read outside values."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.backend.tracing import Snapshot

OUTSIDE = {}


def reading_outside(theta, mean, y, x):
    return theta[0] + theta[1] * jnp.minimum(y, OUTSIDE["cap"])


def test_a_fit_uses_the_outside_values_of_its_own_time(pair):
    model = mw.CustomModel(reading_outside, names=["c", "b"], start=[1, 0.3])
    fits = {}
    for cap in (3, 6):
        OUTSIDE["cap"] = np.full(1, cap)
        fits[cap] = mw.fit(model, pair[:, 0], estimator="lse")
    for cap, fit in fits.items():
        slope, intercept = np.polyfit(np.minimum(pair[:-1, 0], cap), pair[1:, 0], 1)
        assert_allclose(fit.params, [intercept, slope], rtol=1e-7)
        assert fit.filter([10]).forecast(1).iloc[0, 0] == pytest.approx(intercept + slope * cap)


def test_snapshots_are_equal_exactly_when_they_compute_the_same():
    table = np.arange(500.0)

    def taken():
        return Snapshot(lambda mean: mean * jnp.asarray(table)[mean.astype(int)], [((2,),)])

    before, again = taken(), taken()
    table[250] += 1e-9
    assert before == again != taken()
