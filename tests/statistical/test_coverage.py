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
    "ACD": (
        mw.ACD(),
        mw.Coefs([0.15, 0.2], np.diag([0.6, 0.55]), [[0.17, 0.08], [0.08, 0.17]]),
        {},
    ),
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
        {}
        if model.categorical
        else {"variance": "constant" if not name.startswith("ACD") else lambda mean: mean}
    )
    estimators = {"qmle": {}, "mwlse": {}, "wrong weights": wrong}
    study = mw.monte_carlo(
        model,
        coefs,
        2000,
        copula=mw.GaussianCopula(0.6),
        replications=2000,
        estimators=estimators,
        **more,
    )
    coverage = (
        study.table()["coverage"].groupby("estimator", sort=False).agg(["min", "mean", "max"])
    )
    print(f"\n{name}: failed {study.failures.sum()}\n{coverage}")
    assert study.failures.sum() == 0
    assert coverage["mean"].min() >= 0.93
    assert coverage["max"].max() <= 0.97
    # The sandwich of skewed durations is a little short at this length; the next test shows that it
    # catches up.
    assert coverage["min"].min() >= (0.92 if name.startswith("ACD") else 0.93)


def test_acd_coverage_reaches_its_level_in_longer_samples():
    study = mw.monte_carlo(
        mw.ACD(),
        DURATIONS,
        10_000,
        copula=mw.GaussianCopula(0.6),
        replications=2000,
        estimators=["mwlse"],
    )
    coverage = study.table()["coverage"]
    print(f"\nACD, weak dynamics, T=10,000: {coverage.agg(['min', 'mean', 'max']).to_dict()}")
    assert coverage.between(0.93, 0.97).all()


@pytest.mark.parametrize(
    ("model", "coefs", "rho"),
    [
        (mw.INGARCH(), COUNTS, 0.6),
        (mw.INGARCH(link="log"), COUNTS._replace(c=[0.2, 0.3], B=[[0.45, 0.1], [0.1, 0.45]]), 0.9),
        (mw.ACD(), mw.Coefs([0.15, 0.2], 0.5 * np.eye(2), [[0.22, 0.08], [0.08, 0.22]]), 0.85),
        (mw.BinaryAR(), SIGNS, 0.8),
    ],
    ids=["counts", "log link", "durations", "binary"],
)
def test_a_tenth_of_the_cells_missing(model, coefs, rho, request):
    truth = np.r_[coefs.c, np.diag(coefs.A), np.ravel(coefs.B)]
    whole = mw.simulate(
        model, coefs, 1000, copula=mw.GaussianCopula(rho), replications=1000, seed=0
    ).astype(float)
    holed = np.where(np.random.default_rng(0).random(whole.shape) < 0.1, np.nan, whole)
    for estimator in ("qmle", "lse", "mwlse", "adaptive"):
        with quietly():
            full, fits = (
                mw.fit_batch(model, y, missing="skip", estimator=estimator) for y in (whole, holed)
            )
        added = np.abs((fits.params - full.params).mean(0)) / fits.params.std(0)
        before, after = (
            (np.abs(one.params - truth) <= 1.96 * one.bse).mean(0) for one in (full, fits)
        )
        print(
            f"\n{request.node.callspec.id}, {estimator}: added bias {added.max():.3f} sd, coverage "
            f"{after.mean():.3f} (least {after.min():.3f}), complete {before.mean():.3f} "
            f"({before.min():.3f})"
        )
        assert fits.converged.all()
        assert added.max() < 0.15
        assert after.mean() >= 0.93


@pytest.mark.parametrize(
    ("model", "coefs", "margin"),
    [
        (mw.INGARCH(), COUNTS, None),
        (mw.INGARCH(), COUNTS, mw.NegativeBinomial(4)),
        (mw.ACD(), DURATIONS, None),
    ],
    ids=["Poisson", "negative binomial", "ACD"],
)
def test_forecast_intervals_cover(model, coefs, margin, request):
    samples = mw.simulate(
        model, coefs, 505, copula=mw.GaussianCopula(0.6), margin=margin, replications=1500, seed=0
    )
    unreported = samples.astype(float)
    unreported[:, 494:500, 0] = np.nan
    cases = {"complete": (samples, {}), "six cells unreported": (unreported, {"missing": "skip"})}
    cases |= (
        {"calibrated": (samples, {"margins": "calibrated"})}
        if isinstance(model, mw.INGARCH)
        else {}
    )
    for name, (data, options) in cases.items():
        covered, claimed = [], []
        for seed, y in enumerate(data):
            with quietly():
                forecast = mw.fit(model, y[:500], **options).forecast(5, seed=seed)
            covered.append(
                (forecast.lower.to_numpy() <= y[500:]) & (y[500:] <= forecast.upper.to_numpy())
            )
            claimed.append(forecast.probability)  # above the level for counts, whose ends are whole
        coverage, promised = (np.mean(one, axis=0)[[0, 4]] for one in (covered, claimed))
        print(
            f"\n{request.node.callspec.id}, {name}: one and five steps ahead, "
            f"by series {coverage.round(3).tolist()}, of {promised.round(3).tolist()}"
        )
        assert (np.abs(coverage - promised) <= 3.5 * np.sqrt(0.9 * 0.1 / len(data))).all()
        assert (promised >= 0.9).all()


@pytest.mark.parametrize("rows", [800, 400, 200, 120])
def test_an_unstructured_correlation_of_many_series_keeps_its_coverage(rows):
    model, truth = mw.INGARCH(B="diagonal", mean_lags=0), np.repeat([2, 0.4], 40)
    copula = mw.GaussianCopula(0.8, structure="toeplitz")
    samples = mw.simulate(model, truth, rows, copula=copula, replications=100, seed=0)
    fits = [
        mw.fit_batch(model, samples, estimator="mwlse", correlation=name)
        for name in ("ar1", "unstructured")
    ]
    ar1, unstructured = ((np.abs(one.params - truth) < 1.96 * one.bse).mean() for one in fits)
    print(f"\n| {rows} | {ar1:.1%} | {unstructured:.1%} |")
    assert ar1 >= 0.93 and unstructured >= 0.93
