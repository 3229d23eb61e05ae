import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mwlse_jax as mw
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.studies.draws import stream
from mwlse_jax.studies.draws.copulas import student_tail, tail_polynomial
from mwlse_jax.studies.draws.margins import poisson_quantile

SEED, PLACES = 2**40 + 7, np.arange(4000)


@pytest.fixture(autouse=True)
def settings():
    with own_settings():
        yield


def test_keys_and_normals_are_jaxs():
    ours = stream.child(stream.key_of(jnp.int64(SEED)), 3)
    theirs = jax.random.fold_in(jax.random.key(SEED), 3)
    assert np.array_equal(ours, jax.random.key_data(theirs))
    assert np.array_equal(stream.uniform(ours, PLACES), jax.random.uniform(theirs, PLACES.shape))
    assert_allclose(
        stream.normal(ours, PLACES), jax.random.normal(theirs, PLACES.shape), rtol=1e-13
    )


def test_gamma_variables_are_jaxs():
    parts = jax.jit(stream.gamma_parts)
    for shape in (0.02, 0.5, 1.0, 2.5, 40.0):
        gamma, power = parts(stream.key_of(jnp.int64(SEED)), PLACES, shape)
        assert_allclose(
            np.log(gamma) + power,
            jax.random.loggamma(jax.random.key(SEED), shape, PLACES.shape),
            atol=1e-10,
        )


@pytest.mark.parametrize("df", [0.3, 1, 4.5, 30, 2000])
@pytest.mark.parametrize("fitted", [True, False])
def test_students_tail(df, fitted):
    t, polynomial = np.linspace(-30, 30, 601), tail_polynomial(df)
    assert polynomial is not None
    tail = student_tail(t, np.full_like(t, df), df, polynomial if fitted else None)
    assert_allclose(tail, stats.t.sf(np.abs(t), df), rtol=1e-9)


def test_poisson_quantiles_at_any_mean():
    u, quantile = np.random.default_rng(0).random(500), jax.jit(poisson_quantile)
    for mean in (0.01, 0.7, 12, 3000, 1e6):
        assert np.array_equal(
            quantile(np.full_like(u, mean), np.log(u)), stats.poisson.ppf(u, mean)
        )


def test_a_long_run_points_to_quantile_counts_which_keep_the_margins():
    model, coefs = mw.INGARCH(mean_lags=0, B="scalar"), mw.Coefs([1e9, 1e9], None, np.zeros((2, 2)))
    with (
        pytest.raises(mw.MWLSEWarning, match="QuantileCounts"),
        warnings.catch_warnings(action="error"),
    ):
        mw.simulate(model, coefs, 2000, seed=0)
    y = mw.simulate(
        model, coefs, 2000, margin=mw.QuantileCounts(), copula=mw.GaussianCopula(0.6), seed=0
    )
    assert stats.kstest((y[:, 0] - 1e9) / 1e9**0.5, "norm").pvalue > 0.001
    assert np.corrcoef(y.T)[0, 1] == pytest.approx(0.6, abs=0.05)
