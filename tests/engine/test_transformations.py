"""`estimate`, `simulate` and `conditional_mean` under JAX's transformations."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import COUNTS

MODEL, RNG = mw.INGARCH(B="diagonal"), np.random.default_rng(0)
X, MOVE = RNG.random((200, 1)), RNG.random((200, 2))
STEP, TIGHT = 1e-5, {"tol": 1e-14}
thorough, slow = pytest.mark.thorough, pytest.mark.slow


def assert_derivatives(function, at, move, tolerance=1e-4):
    """Forwards and backwards, against a one-sided difference of second order: data may be 0."""
    with jax.enable_x64(True):
        here, near, far = map(jax.jit(function), (at + k * STEP * move for k in range(3)))
        expected = (4 * near - 3 * here - far) / (2 * STEP)
        forwards = jax.jvp(function, (at,), (move,))[1]
        weights = np.linspace(1, 2, len(here))
        backwards = jax.grad(lambda value: weights @ function(value))(at)
        assert_allclose(forwards, expected, rtol=tolerance, atol=tolerance * np.abs(expected).max())
        assert_allclose(jnp.vdot(backwards, move), weights @ forwards, rtol=1e-7)


CASES = [
    pytest.param(MODEL, {}, id="mwlse"),
    pytest.param(MODEL, {"estimator": "qmle", "fixed": {"A[y1]": 0.2}}, id="qmle", marks=thorough),
    pytest.param(MODEL, {"estimator": "adaptive"}, id="adaptive", marks=slow),
    pytest.param(MODEL, {"iterations": "converge"}, id="converge", marks=slow),
    pytest.param(MODEL, {"estimator": "qmle", "variance": "nbinom"}, id="nbinom", marks=slow),
    pytest.param(MODEL, {"correlation": "dynamic"}, id="dynamic", marks=slow),
    pytest.param(MODEL, {"missing": "skip", "correlation": "unstructured"}, id="gaps", marks=slow),
    pytest.param(mw.INGARCH(link="log"), {"exog": X, "exposure": 1 + MOVE}, id="log", marks=slow),
    pytest.param(mw.EndemicEpidemic(seasons=12), {}, id="endemic", marks=slow),
]


@pytest.mark.parametrize(("model", "options"), CASES)
def test_derivatives_in_the_data_are_finite_differences(model, options, pair):
    if "missing" in options:
        pair[[5, 90, 91], [0, 1, 1]] = np.nan
    assert (pair == 0).any()
    assert_derivatives(lambda y: mw.estimate(model, y, **options, **TIGHT).params, pair, MOVE)


@thorough
def test_the_other_results_have_derivatives_too(pair):
    def results(y):
        found = mw.estimate(MODEL, y, **TIGHT)
        parts = found.bse, found.first_stage.params, found.fitted[-1], found.dispersion
        return jnp.concatenate([*parts, found.cov[0], found.objective[None] / 200])

    assert_derivatives(results, pair, MOVE)


@thorough
def test_a_parameter_on_a_bound_stays_there(pair):
    y = np.c_[pair[:, 0], 30 - np.roll(pair[:, 0], 1) + pair[:, 1] / 2]
    found = mw.estimate(mw.INGARCH(mean_lags=0), y)
    assert found.on_bound.any() and found.converged
    assert_derivatives(lambda y: mw.estimate(mw.INGARCH(mean_lags=0), y, **TIGHT).params, y, MOVE)


@slow
def test_a_row_sum_at_its_ceiling_stays_there():
    """The first series is 1 after a 1 in either other, so their effects would add up to 1.25."""
    others = 1.0 * (MOVE < 0.5)
    y = np.c_[np.roll(others.max(1), 1), others]

    def params(weights):
        model = mw.BinaryAR(mean_lags=0)
        return mw.estimate(model, y, estimator="lse", first_stage_weights=weights, **TIGHT).params

    weights = 1 + X * np.ones(3)
    first_row = np.asarray(params(weights))[[0, 3, 4, 5]]
    assert first_row.sum() == pytest.approx(1, abs=1e-6)
    assert_derivatives(params, weights, np.c_[MOVE, X])


@slow
def test_a_mean_at_the_barrier_moves_with_it():
    y = np.r_[np.zeros(30), RNG.random(100) < 0.3, np.ones(70)][:, None]
    x = 1.0 * (np.arange(200) >= 130)

    def params(weights):
        model = mw.BinaryAR(mean_lags=0)
        return mw.estimate(
            model, y, exog=x, estimator="lse", first_stage_weights=weights, **TIGHT
        ).params

    assert 1 - 1e-3 < np.asarray(params(1 + X)).sum() < 1
    assert_derivatives(params, 1 + X, MOVE[:, :1])


@thorough
def test_derivatives_in_the_weights_and_in_what_a_variance_function_reads(pair):
    def params(numbers):
        weights = (1 + MOVE) ** numbers[1]
        how = {"variance": lambda mean: mean ** numbers[0], "first_stage_weights": weights}
        return mw.estimate(MODEL, pair, estimator="mwlse", **how, **TIGHT).params

    assert_derivatives(params, np.array([1.5, 1.0]), np.array([1.0, 3.0]))
    with jax.enable_x64(True):
        both = jax.vmap(params)(np.array([[1.0, 0.0], [2.0, 0.0]]))
    assert_allclose(
        both[1], mw.fit(MODEL, pair, estimator="mwlse", variance="squared").params, rtol=1e-4
    )


@thorough
@pytest.mark.filterwarnings("error")
def test_a_gradient_needs_no_x64_and_may_be_batched(samples):
    gradient = jax.grad(lambda y: mw.estimate(MODEL, y).params[0])
    both = jax.jit(jax.vmap(gradient))(1.0 * samples[:2])
    with jax.enable_x64(True):
        assert_allclose(both[1], gradient(1.0 * samples[1]), rtol=1e-5, atol=1e-8)


def test_what_has_no_derivative_says_so(pair):
    with pytest.raises(mw.InputError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda c: mw.estimate(MODEL, c * pair).params[0]), 1.0)
    with pytest.raises(mw.InputError, match="Discrete draws"):
        key = jax.random.key(0)
        jax.grad(lambda c: mw.simulate(mw.INGARCH(), [c, 0.3, 0.3], 20, key=key).sum())(1.0)


@thorough
def test_a_key_gives_the_sample_of_a_seeds_replication(samples):
    def sample(number, coefs=COUNTS):
        key = jax.random.fold_in(jax.random.key(1), number)
        return mw.simulate(mw.INGARCH(), coefs, 200, copula=mw.GaussianCopula(0.7), key=key)

    assert np.array_equal(sample(3), samples[3])
    assert np.array_equal(jax.jit(jax.vmap(sample))(np.arange(4)), samples[:4])
    with jax.enable_x64(True):
        traced = jax.jit(lambda coefs: sample(3, coefs))
        assert np.array_equal(traced(COUNTS), samples[3])
        assert np.isnan(traced(COUNTS._replace(A=np.full((2, 2), 0.1)))).all()  # A is diagonal
        assert np.isnan(traced(COUNTS._replace(A=np.eye(2)))).all()  # and this one explodes
    with pytest.raises(mw.InputError, match="a key replaces seed"):
        mw.simulate(mw.INGARCH(), COUNTS, 200, key=jax.random.key(0), replications=2)


@thorough
def test_the_means_of_a_panel_with_gaps_are_differentiable(pair):
    pair[[20, 21, 60], [0, 0, 1]] = np.nan
    theta = np.array([1, 1, 0.3, 0.3, 0.4, 0.4])
    assert_derivatives(lambda at: mw.conditional_mean(MODEL, at, pair)[19:24].ravel(), theta, theta)


@thorough
def test_durations_are_differentiable_in_their_coefficients_and_covariates():
    def sample(theta):
        return mw.simulate(mw.ACD(), theta, 200, exog=X * theta[0], key=jax.random.key(0))[-5:, 0]

    assert_derivatives(sample, np.array([1, 0.3, 0.4, 0.5]), np.ones(4))


ON_TWO_DEVICES = """
import jax, numpy as np, mwlse_jax as mw
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
model, theta = mw.ACD(B="diagonal"), np.array([1, 1, 0.3, 0.3, 0.5, 0.5])

def one(key):
    y = mw.simulate(model, theta, 200, series=2, key=key)
    params = mw.estimate(model, y, estimator="qmle").params
    slope = jax.grad(lambda at: mw.conditional_mean(model, at, y).mean())(params.astype("float32"))
    return params, slope

keys, mesh = jax.random.split(jax.random.key(0), 4), Mesh(np.array(jax.devices()), ("r",))
many = jax.jit(jax.vmap(one))
expected = many(keys)
sharded = many(jax.device_put(keys, NamedSharding(mesh, P("r"))))
mapped = jax.jit(jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=P("r"), out_specs=P("r")))(keys)
explicit = many(jax.device_put(keys, NamedSharding(jax.make_mesh((2,), ("r",)), P("r"))))
assert np.isfinite(expected[0]).all() and len(mapped[0].devices()) == 2
for found in (sharded, mapped, explicit):
    np.testing.assert_allclose(found, expected, rtol=1e-4)
"""


@pytest.mark.parametrize("A", ["full", pytest.param("diagonal", marks=thorough)])
def test_a_batch_large_enough_for_xlas_threads_gives_fit_batchs_estimates(A, samples):
    model, many = mw.INGARCH(A=A), np.tile(samples, (20, 1, 1)).astype(float)
    with jax.enable_x64(True):
        params = jax.jit(jax.vmap(lambda y: mw.estimate(model, y).params))(many)
    assert_allclose(np.asarray(params)[-12:], mw.fit_batch(model, samples).params, atol=1e-6)


@thorough
def test_sharded_arrays_and_shard_map_give_the_same_on_two_devices():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    done = subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES],
        env=os.environ | flags,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]


@thorough
def test_a_number_that_a_variance_function_reads_may_be_batched_without_x64(pair):
    def fitted(power):
        return mw.estimate(mw.INGARCH(B="diagonal"), pair, variance=lambda mean: mean**power).params

    assert_allclose(jax.vmap(fitted)(np.array([1.0, 2.0]))[1], fitted(2.0), rtol=1e-4)
