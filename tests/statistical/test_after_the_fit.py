"""The long run, HAC errors, sparse fits and the test of stability. `-s` prints the figures."""

import numpy as np
import pytest

import mwlse_jax as mw
from tests.support import quietly, ring, with_a_hidden_level

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("a", "b"), [(0.3, 0.4), (0.6, 0.3)])
def test_long_run_intervals_cover(a, b):
    model, x = mw.INGARCH(), np.random.default_rng(0).random(500)
    how = {"exog": x, "margin": mw.NegativeBinomial(10), "replications": 600, "seed": 0}
    samples = mw.simulate(model, mw.Coefs([1], [[a]], [[b]], [[1]]), 500, **how)
    truth = np.array([(1 + x[1:].mean()) / (1 - a - b), 1 / (1 - a - b), -1 / np.log2(a + b)])
    with quietly():
        tables = [mw.fit(model, y, exog=x).long_run() for y in samples]
    coverage = np.mean([(one["lower"] <= truth) & (truth <= one["upper"]) for one in tables], 0)
    print(a, b, coverage)
    assert ((coverage >= 0.91) & (coverage <= 0.97)).all()


@pytest.mark.parametrize(
    "b",
    [0.4 * np.eye(2), 0.4 * np.eye(4), [[0.4, 0], [0.2, 0.4]], [[0.5, 0.05], [0.05, 0.2]]],
    ids=["two alike", "four alike", "one feeds its like", "two apart"],
)
def test_the_half_life_of_coupled_series_is_covered(b):
    """Where roots tie, the largest is estimated too high, so hardly any upper limit is too low."""
    own, how = np.eye(len(b)), {"copula": mw.GaussianCopula(0.5), "replications": 250, "seed": 0}
    samples = mw.simulate(mw.INGARCH(), mw.Coefs(np.ones(len(b)), 0.3 * own, b), 500, **how)
    total = 0.3 * own + b
    truth = [
        *np.linalg.solve(own - total, own.sum(1)),
        -1 / np.log2(np.linalg.eigvals(total).max()),
    ]
    with quietly():
        tables = [mw.fit(mw.INGARCH(), y).long_run() for y in samples]
    coverage = np.mean([(one["lower"] <= truth) & (truth <= one["upper"]) for one in tables], 0)
    print(coverage, "median limits", np.median([one.iloc[-1, 2:4] for one in tables], 0), truth[-1])
    assert (coverage >= 0.91).all() and np.median(
        [one["lower"].iloc[-1] for one in tables]
    ) > truth[-1] / 2


@pytest.mark.parametrize("lags", [0, 1])
def test_hac_intervals_cover_under_a_level_that_is_left_out(lags):
    """With lags, the slope that the fit aims at is the average estimate."""
    samples, x = with_a_hidden_level(1000, 1500, seed=0)
    model, coverage = mw.INGARCH(link="log", obs_lags=lags, mean_lags=0), {}
    for cov_type in ("corrected", "hac"):
        batch = mw.fit_batch(model, samples, exog=x, cov_type=cov_type)
        slopes, errors = batch.params[:, -1], batch.bse[:, -1]
        coverage[cov_type] = (
            np.abs(slopes - (slopes.mean() if lags else 0.2)) < 1.96 * errors
        ).mean()
    print(lags, coverage)
    assert batch.converged.all() and coverage["corrected"] < 0.9 <= coverage["hac"] <= 0.98


@pytest.mark.parametrize("rho", [0, 0.5])
def test_sparse_fits_find_the_spillovers(rho):
    truth, how = ring(8, 0.16), {"copula": mw.GaussianCopula(rho), "replications": 100, "seed": 0}
    with quietly():
        batch = mw.fit_batch(
            mw.INGARCH(), mw.simulate(mw.INGARCH(), truth, 800, **how), sparse="auto"
        )
    cross = ~np.eye(8, dtype=bool)
    found, real = batch.params[:, 16:].reshape(-1, 8, 8)[:, cross] > 0, truth.B[cross] > 0
    power, false = found[:, real].mean(), found[:, ~real].sum() / found.sum()
    print(rho, power, false)
    assert batch.converged.all() and power >= 0.85 and false <= 0.1


@pytest.mark.parametrize(
    ("model", "d", "rows", "margin"),
    [
        (mw.INGARCH(), 1, 200, None),
        (mw.INGARCH(), 3, 200, mw.NegativeBinomial(5)),
        (mw.INGARCH(), 2, 200, None),
        (mw.INGARCH(link="log", mean_lags=0, trend=True, seasons=12), 2, 200, None),
        (mw.ACD(), 1, 200, None),
        (mw.ACD(), 2, 200, None),
        (mw.ACD(), 1, 1000, None),
    ],
    ids=str,
)
def test_the_stability_test_holds_its_size(model, d, rows, margin):
    how = {"copula": mw.GaussianCopula(0.5), "margin": margin, "replications": 800, "seed": 0}
    truth = ring(d, 0.1)
    if model.trend:
        truth = truth._replace(A=None, D=np.tile([0.002, 0.2, 0.1], (d, 1)))
    samples = mw.simulate(model, truth, rows, **how)
    with quietly():
        size = np.mean([mw.fit(model, y).stability_test(draws=199).pvalue <= 0.05 for y in samples])
    print(model, d, rows, size)
    assert 0.03 <= size <= 0.08


def test_a_joint_hac_test_holds_its_size():
    samples, x = with_a_hidden_level(600, 1500, seed=1)
    model = mw.INGARCH(link="log", obs_lags=0, mean_lags=0, seasons=100)
    fits = (mw.fit(model, y, exog=x, cov_type="hac", estimator="qmle") for y in samples)
    size = np.mean([fit.wald_test(np.eye(4)[1:], [0.2, 0, 0]).pvalue < 0.05 for fit in fits])
    print(size)
    assert 0.02 <= size <= 0.08
