"""Run with -s to see the figures that docs/validation.md quotes."""

import jax.numpy as jnp
import numpy as np
import pytest

import mwlse_jax as mw
from tests.support import COUNTS, DURATIONS, SIGNS, quietly

pytestmark = pytest.mark.slow
WRONG = np.array([[1, -0.3], [-0.3, 1]])


def threshold(theta, mean, y, x):
    return theta[0] + theta[1] * mean + jnp.where(y > 3, theta[3], theta[2]) * y


THRESHOLD = mw.CustomModel(
    threshold,
    names=["c", "a", "low", "high"],
    start=[1, 0.2, 0.2, 0.2],
    bounds=[(1e-6, None), *[(0, 1)] * 3],
    family="poisson",
)
DESIGNS = {
    "INGARCH": (mw.INGARCH(), COUNTS, {}),
    "INGARCH, negative binomial": (mw.INGARCH(), COUNTS, {"margin": mw.NegativeBinomial(8)}),
    "ACD": (mw.ACD(), mw.Coefs([0.15, 0.2], np.diag([0.6, 0.55]), [[0.17, 0.08], [0.08, 0.17]]), {}),
    "ACD, weak dynamics": (mw.ACD(), DURATIONS, {}),
    "BinaryAR": (mw.BinaryAR(), SIGNS, {}),
    "CategoricalAR": (
        mw.CategoricalAR(B="diagonal", link="logit", categories=3),
        mw.Coefs([-0.5, -0.6, -0.6, -0.4], 0.4 * np.eye(4), 1.3 * np.eye(4)),
        {},
    ),
    "CategoricalAR, identity": (
        mw.CategoricalAR(mean_lags=0, B="diagonal", categories=3),
        mw.Coefs([0.15, 0.2, 0.2, 0.15], None, 0.25 * np.eye(4)),
        {},
    ),
    "CustomModel": (THRESHOLD, [1.2, 0.3, 0.2, 0.4], {"series": 2}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_sandwich_intervals_cover(name):
    model, coefs, more = DESIGNS[name]
    wrong = {"correlation": WRONG} | (
        {} if model.categorical else {"variance": "constant" if not name.startswith("ACD") else lambda mean: mean}
    )
    estimators = {"qmle": {}, "mwlse": {}, "wrong weights": wrong}
    study = mw.monte_carlo(
        model, coefs, 2000, copula=mw.GaussianCopula(0.6), replications=2000, estimators=estimators, **more
    )
    coverage = study.table()["coverage"].groupby("estimator", sort=False).agg(["min", "mean", "max"])
    print(f"\n{name}: failed {study.failures.sum()}\n{coverage}")
    assert study.failures.sum() == 0
    assert coverage["mean"].min() >= 0.93
    assert coverage["max"].max() <= 0.97
    if name.startswith("ACD") and coverage["min"].min() < 0.93:
        pytest.xfail("single parameters cover under 93% here, as docs/validation.md reports")
    assert coverage["min"].min() >= 0.93


def test_acd_coverage_reaches_its_level_in_longer_samples():
    study = mw.monte_carlo(
        mw.ACD(), DURATIONS, 10_000, copula=mw.GaussianCopula(0.6), replications=2000, estimators=["mwlse"]
    )
    coverage = study.table()["coverage"]
    print(f"\nACD, weak dynamics, T=10,000: {coverage.agg(['min', 'mean', 'max']).to_dict()}")
    assert coverage.between(0.93, 0.97).all()


def test_a_tenth_of_the_cells_missing():
    model, truth = mw.INGARCH(), np.r_[COUNTS.c, np.diag(COUNTS.A), np.ravel(COUNTS.B)]
    whole = mw.simulate(model, COUNTS, 1000, copula=mw.GaussianCopula(0.6), replications=2000).astype(float)
    holed = np.where(np.random.default_rng(0).random(whole.shape) < 0.1, np.nan, whole)
    # Filling a gap with its mean is not unbiased, so the second line holds the limits that the docs state.
    for name, samples, least in (("complete", whole, 0.93), ("10% missing", holed, 0.9)):
        with quietly():
            fits = mw.fit_batch(model, samples, missing="skip")
        bias, coverage = fits.params.mean(0) - truth, (np.abs(fits.params - truth) <= 1.96 * fits.bse).mean(0)
        print(f"\n{name}\nbias {bias.round(4)}\nsd {fits.params.std(0).round(4)}\ncoverage {coverage}")
        assert fits.converged.all()
        assert np.abs(bias).max() < 0.03
        assert least <= coverage.min() <= coverage.max() <= 0.97


@pytest.mark.parametrize(
    ("model", "coefs", "margin"),
    [(mw.INGARCH(), COUNTS, None), (mw.INGARCH(), COUNTS, mw.NegativeBinomial(4)), (mw.ACD(), DURATIONS, None)],
    ids=["Poisson", "negative binomial", "ACD"],
)
def test_forecast_intervals_cover(model, coefs, margin, request):
    covered = []
    samples = mw.simulate(model, coefs, 505, copula=mw.GaussianCopula(0.6), margin=margin, replications=1500)
    for seed, y in enumerate(samples):
        with quietly():
            forecast = mw.fit(model, y[:500]).forecast(5, seed=seed)
        covered.append((forecast.lower.to_numpy() <= y[500:]) & (y[500:] <= forecast.upper.to_numpy()))
    coverage = np.mean(covered, axis=(0, 2))[[0, 4]]
    print(f"\n{request.node.callspec.id}: one and five steps ahead {coverage}")
    assert (np.abs(coverage - 0.9) <= 0.03).all()
