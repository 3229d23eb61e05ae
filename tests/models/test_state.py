"""A `CustomModel` with a state of its own, against a plain loop; and `conditional_mean`."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mwlse_jax as mw
from tests.support import COUNTS, quietly, two_components

MODEL, TRUTH = two_components(), np.array([0.04, 0.98, 0.05, 0.25, 0.35])
JOINED = {"copula": mw.GaussianCopula(0.6), "margin": mw.Gamma(4), "series": 2, "seed": 0}


def loop(theta, y, first=None):
    """The means of all rows and of the next. A gap is fed its mean."""
    omega, rho, phi, alpha, beta = theta
    level = np.nanmean(y, axis=0) if first is None else first
    means, swing = [level], 0
    for row in y:
        row = np.where(np.isnan(row), means[-1], row)
        swing = alpha * (row - level) + beta * swing
        level = omega + rho * level + phi * (row - means[-1])
        means.append(level + swing)
    return np.array(means)


@pytest.fixture(scope="module")
def y():
    return mw.simulate(MODEL, TRUTH, 1000, **JOINED)


@pytest.fixture(scope="module")
def fit(y):
    return mw.fit(MODEL, y, estimator="qmle")


def test_the_qmle_and_its_errors_are_those_of_a_plain_loop(fit, y):
    def losses(theta):
        means = loop(theta, y)[1:-1]
        return (np.log(means) + y[1:] / means).sum(1)

    theta = fit.params.to_numpy()
    assert_allclose(fit.fittedvalues, loop(theta, y)[:-1], rtol=1e-10)
    near = [(0.01, 0.1), (0.95, 0.999), (0.01, 0.1), (0.1, 0.4), (0, 0.5)]
    best = optimize.minimize(lambda at: losses(at).sum(), TRUTH, bounds=near)
    assert losses(theta).sum() <= best.fun + 1e-8
    assert (np.abs(theta - best.x) < 0.02 * fit.bse).all()
    means = loop(theta, y)[1:-1]
    moved = [loop(theta + step, y)[1:-1] - loop(theta - step, y)[1:-1] for step in 1e-6 * np.eye(5)]
    slopes = np.stack(moved, -1) / 2e-6 / means[..., None]
    scores = (slopes * (y[1:] / means - 1)[..., None]).sum(1)
    bread = np.linalg.inv(np.einsum("tia,tib->ab", slopes, slopes))
    assert_allclose(fit.cov_params(), bread @ scores.T @ scores @ bread, rtol=1e-4)


def test_filters_forecasts_and_responses_go_on_from_the_state(fit, y):
    theta, later = fit.params.to_numpy(), 1.5 * y[:7]
    expected = loop(theta, np.vstack([y, later]), y.mean(0))
    filtered = pickle.loads(pickle.dumps(fit)).filter(later)
    assert_allclose(filtered.fittedvalues, expected[1000:-1], rtol=1e-10)
    forecast = filtered.forecast(6, paths=20_000)
    assert_allclose(forecast.iloc[0], expected[-1], rtol=1e-10)
    # The mean is linear, so its expectation is the loop with gaps for the rows to come.
    ahead = loop(theta, np.vstack([y, later, np.full((5, 2), np.nan)]), y.mean(0))[-6:]
    assert_allclose(forecast, ahead, rtol=0.01)
    rest, gaps = y.mean(0), np.full((3, 2), np.nan)
    moved = [loop(theta, np.vstack([rest + shock, gaps]), rest)[1:] for shock in (0, [1, 0])]
    responses = fit.impulse_response(4, impulse="y1", draws=2).table()["response"]
    assert_allclose(responses.to_numpy().reshape(4, 2), moved[1] - moved[0], atol=1e-10)


def test_a_simulation_follows_the_loop():
    drawn = mw.simulate(MODEL, TRUTH, 1000, burn=0, **JOINED)
    errors = mw.simulate(mw.ACD(mean_lags=0, B="diagonal"), [1, 1, 0, 0], 1000, burn=0, **JOINED)
    means = loop(TRUTH, np.vstack([np.ones(2), drawn]), np.ones(2))[1:-1]
    assert_allclose(drawn, means * errors, rtol=1e-10)


@pytest.mark.thorough
def test_gaps_are_fed_their_means(y):
    holed = y[:, :1].copy()
    holed[[5, 6, 500, -1]] = np.nan
    fit = mw.fit(MODEL, holed, missing="skip")
    expected = loop(fit.params.to_numpy(), holed)
    assert_allclose(fit.fittedvalues, expected[:-1], rtol=1e-10)
    assert_allclose(fit.forecast(1, paths=20_000), expected[-1:], rtol=0.01)


@pytest.mark.thorough
def test_batches_bootstraps_and_studies_recover_the_truth(fit, y, tmp_path):
    with quietly():
        assert_allclose(mw.fit_batch(MODEL, y[None], estimator="qmle").params[0], fit.params, 1e-6)
        assert fit.bootstrap(20).failed == 0
        run = partial(mw.monte_carlo, MODEL, TRUTH, 1000, checkpoint=tmp_path, **JOINED)
        run(replications=20)
        study = run(replications=100)
    estimates = study.params["mwlse"][study.converged["mwlse"]]
    assert len(estimates) >= 97
    assert (np.abs(np.median(estimates, 0) - TRUTH) < 0.6 * estimates.std(0)).all()


def own(step, state, **options):
    return mw.CustomModel(step, names=["c", "b"], start=[1, 0.3], state=state, **options)


def test_a_state_may_be_values_of_any_kind_and_takes_the_shape_that_the_step_gives(pair):
    table = jnp.array([1.0, 2.0, 3.0])

    def step(theta, means, y, x, state):
        count, total, before = state
        mean = theta[0] * table[count % 3] + theta[1] * (y[1] + before) + x[0]
        return mean, (count + 1, total + y[0], total)

    x = np.linspace(0, 1, 200)
    found = mw.conditional_mean(own(step, (0, 0, 0.5), lags=2), [1, 0.5], pair, exog=x)
    totals = np.vstack([[0.5, 0.5], [0, 0], pair[1:-3].cumsum(0)])
    expected = (np.arange(198) % 3 + 1 + x[2:])[:, None] + 0.5 * (pair[:-2] + totals)
    assert_allclose(np.asarray(found)[2:], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("step", "state", "message"),
    [
        (lambda theta, mean, y, x: y, 0.0, r"step\(theta, mean, y, x, state\) failed"),
        (lambda theta, mean, y, x, state: y, 0.0, "must return a pair"),
        (lambda theta, mean, y, x, state: (y, {"a": y}), 0.0, "with the structure and the shapes"),
        (lambda theta, mean, y, x, state: (y, y), np.zeros(3), r"\(3,\) into \(2,\)"),
        (lambda theta, mean, y, x, state: (y, jnp.append(state, 1)), np.zeros(1), "the shapes"),
        (lambda theta, mean, y, x, state: (y[0], y), 0.0, "a mean a series"),
        (lambda theta, mean, y, x, state: (y, y), lambda mean: mean, r"state\(theta, mean\)"),
        (lambda theta, mean, y, x, state: (y, y), "slow", "only numbers and arrays"),
    ],
)
def test_a_wrong_state_is_explained(step, state, message, pair):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(own(step, state), pair)


@pytest.mark.parametrize("x64", [False, True])
def test_conditional_mean_works_under_jit_vmap_and_grad(y, x64):
    def total(theta, sample):
        return mw.conditional_mean(MODEL, theta, sample).sum()

    short, tolerance = y[:50], 1e-6 if x64 else 1e-3
    steps = 1e-6 * np.eye(5)
    slopes = [(loop(TRUTH + h, short) - loop(TRUTH - h, short))[:-1].sum() / 2e-6 for h in steps]
    with jax.enable_x64(x64):
        both = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))(TRUTH, np.stack([short] * 2))
        by_name = jax.grad(total)(dict(zip(MODEL.names, TRUTH, strict=True)), short)
    assert_allclose(both[0][1], loop(TRUTH, short)[:-1].sum(), rtol=tolerance)
    assert_allclose(both[1][1], slopes, rtol=tolerance)
    assert_allclose([by_name[name] for name in MODEL.names], slopes, rtol=tolerance)


@pytest.mark.thorough
def test_traced_data_give_the_means_of_plain_ones(pair):
    model, holed = mw.INGARCH(link="log", seasons=12), pair.copy()
    holed[[3, 50], [0, 1]] = np.nan
    size = 1 + np.arange(400).reshape(200, 2) / 400
    theta = np.linspace(0.05, 0.2, 14)
    means = partial(mw.conditional_mean, model, theta, exog=size[:, 0], exposure=size, init=5)
    assert_allclose(jax.jit(partial(means, gaps=True))(holed), means(holed), rtol=1e-4)
    assert np.isnan(jax.jit(means)(holed)).any()


def test_conditional_mean_refuses_what_it_cannot_use(pair):
    with pytest.raises(mw.InputError, match="has 8 parameters"):
        mw.conditional_mean(mw.INGARCH(), [1, 2], pair)
    with pytest.raises(mw.InputError, match="is negative"):
        mw.conditional_mean(mw.INGARCH(), COUNTS, -pair)
    with pytest.raises(mw.InputError, match="exposure applies"):
        jax.jit(lambda y: mw.conditional_mean(MODEL, TRUTH, y, exposure=y))(pair)
