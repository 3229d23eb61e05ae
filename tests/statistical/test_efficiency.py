import numpy as np
import pytest

import mwlse_jax as mw
from tests.support import figure_1_truth, quietly

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("d", "nobs", "reference"), [(2, 100, [0.992, 1.002, 1.085]), (4, 200, [1.044, 1.156, 1.470])]
)
def test_figure_1_agrees_with_the_scipy_baseline(d, nobs, reference):
    for rho, expected in zip((0.3, 0.6, 0.9), reference, strict=True):
        with quietly():
            study = mw.monte_carlo(
                mw.INGARCH(A="full"),
                figure_1_truth(d),
                nobs,
                copula=mw.GaussianCopula(rho),
                replications=2000,
                estimators=["qmle", "mwlse", "adaptive"],
            )
        efficiency = study.relative_efficiency("qmle", "mwlse")
        print(
            f"\nd={d} rho={rho}: {efficiency:.3f} ± {efficiency.se:.3f}, "
            f"failed {study.failures.sum()}"
        )
        adaptive = study.relative_efficiency("mwlse", "adaptive")
        print(f"adaptive relative to the MWLSE: {adaptive:.3f} ± {adaptive.se:.3f}")
        assert adaptive >= 0.97
        assert efficiency == pytest.approx(expected, abs=0.1)
        assert study.failures.max() <= 2


@pytest.mark.parametrize(
    ("name", "rho", "margin"),
    [
        ("Poisson", 0.7, None),
        ("negative binomial", 0.7, mw.NegativeBinomial([2, 4, 8])),
        ("independent", 0.0, None),
    ],
)
def test_auto_is_nearly_as_good_as_the_best_fixed_choice(name, rho, margin):
    coefs = mw.Coefs([0.8, 1.0, 1.2], 0.25 * np.eye(3), 0.08 + 0.27 * np.eye(3))
    variances = ("family", "quasi", "nbinom", "quasi-squared", "quasi-constant")
    correlations = ("independence", "equicorrelation", "ar1", "unstructured")
    estimators = {
        f"{v}, {c}": {"variance": v, "correlation": c} for v in variances for c in correlations
    }
    estimators["auto"] = {"variance": "auto", "correlation": "auto"}
    with quietly():
        study = mw.monte_carlo(
            mw.INGARCH(),
            coefs,
            500,
            copula=mw.GaussianCopula(rho),
            margin=margin,
            replications=1000,
            estimators=estimators,
        )
    mse = study.overview()["MSE"]
    fixed = mse.drop("auto")
    print(
        f"\n{name}: auto/best {mse['auto'] / fixed.min():.3f} ({fixed.idxmin()}), "
        f"default/best {mse['family, equicorrelation'] / fixed.min():.3f}, "
        f"failed {study.failures.sum()}"
    )
    assert mse["auto"] <= 1.05 * fixed.min()


def three_series(level, a, b, cross):
    A, B = a * np.eye(3), b * np.eye(3) + cross * (1 - np.eye(3)) / 2
    return mw.Coefs((np.eye(3) - A - B) @ np.full(3, level), A, B)


UNEVEN = mw.Coefs(
    [0.3, 3, 30], 0.3 * np.eye(3), [[0.45, 0.01, 0.001], [0.3, 0.45, 0.005], [1, 0.5, 0.45]]
)
HARD_DESIGNS = {
    "Poisson": (mw.INGARCH(), three_series(4, 0.3, 0.3, 0.1), 0.7, None),
    "sparse": (mw.INGARCH(), three_series(0.3, 0.3, 0.45, 0.1), 0.7, None),
    "outbreaks, Poisson": (mw.INGARCH(), three_series(3, 0.1, 0.8, 0.06), 0.5, None),
    "outbreaks, overdispersed": (
        mw.INGARCH(),
        three_series(10, 0.1, 0.8, 0.05),
        0.5,
        mw.NegativeBinomial(4),
    ),
    "persistent, overdispersed": (
        mw.INGARCH(),
        three_series(20, 0.6, 0.3, 0.06),
        0.5,
        mw.NegativeBinomial(2),
    ),
    "uneven scales": (mw.INGARCH(), UNEVEN, 0.5, mw.NegativeBinomial(5)),
    "durations": (mw.ACD(), three_series(1, 0.75, 0.15, 0.06), 0.6, None),
    "heavy tails": (mw.ACD(), three_series(1, 0.65, 0.25, 0.07), 0.6, mw.Weibull(0.7)),
    "heavy tails, independent": (mw.ACD(), three_series(1, 0.65, 0.25, 0.07), 0.0, mw.Weibull(0.7)),
}


def test_adaptive_never_loses_on_hard_designs():
    gains = []
    for name, (model, coefs, rho, margin) in HARD_DESIGNS.items():
        how = {
            "copula": mw.GaussianCopula(rho),
            "margin": margin,
            "estimators": ["qmle", "mwlse", "adaptive"],
        }
        with quietly():
            study = mw.monte_carlo(model, coefs, 500, replications=1000, **how)
        tables = (
            study.relative_efficiency("qmle", other, by_parameter=True)
            for other in ("mwlse", "adaptive")
        )
        paper, adaptive = (np.exp(np.log(table["efficiency"]).mean()) for table in tables)
        coverage = study.overview()["coverage"]
        print(
            f"\n| {name} | {paper:.2f} | {adaptive:.2f} | {coverage['qmle']:.1%} "
            f"| {coverage['adaptive']:.1%} |",
            study.failures.tolist(),
        )
        gains.append(adaptive)
        assert adaptive >= 0.98
        assert study.failures["adaptive"] < 0.005 * study.replications
        assert coverage["adaptive"] >= coverage["qmle"] - 0.01
    print(f"geometric mean {np.exp(np.log(gains).mean()):.2f}")
    assert np.exp(np.log(gains).mean()) >= 1.2


@pytest.mark.parametrize(
    ("theta", "margin"),
    [
        ([0.03, 0.08, 0.7], mw.NegativeBinomial(0.7)),
        ([1, 0.2, 0.5], mw.NegativeBinomial(np.geomspace(0.5, 50, 16))),
    ],
    ids=["sparse", "unequal dispersions"],
)
def test_adaptive_holds_in_short_wide_panels_with_shared_coefficients(theta, margin):
    ring = np.roll(np.eye(16), 1, 1)
    model = mw.INGARCH(mean_lags=0, B=mw.Network(ring + ring.T), intercept="common")
    how = {
        "series": 16,
        "copula": mw.GaussianCopula(0.2),
        "margin": margin,
        "estimators": ["qmle", "adaptive"],
    }
    with quietly():
        study = mw.monte_carlo(model, theta, 104, replications=1000, **how)
    gains = study.relative_efficiency("qmle", "adaptive", by_parameter=True)["efficiency"]
    print(
        f"\n{theta}: {np.exp(np.log(gains).mean()):.2f}, "
        f"coverage {study.overview()['coverage'].tolist()}"
    )
    assert gains.min() >= 0.98


def test_float32_is_close_to_float64():
    model = mw.INGARCH(A="full")
    for d, nobs in ((2, 100), (4, 200)):
        samples = mw.simulate(
            model, figure_1_truth(d), nobs, copula=mw.GaussianCopula(0.6), replications=1000, seed=0
        )
        with quietly():
            double, single = (
                mw.fit_batch(model, samples, estimator="mwlse", dtype=dtype)
                for dtype in ("float64", "float32")
            )
        both = double.converged & single.converged & ~np.isnan(double.bse).any(1)
        error = np.quantile(
            (np.abs(single.params - double.params) / double.bse)[both].max(1), [0.5, 0.99]
        )
        print(
            f"\nd={d}: converged {single.converged.mean()}, "
            f"largest error in standard errors (median, 99%) {error}, "
            f"NaN bse {np.isnan(single.bse).any(1).mean()}"
        )
        assert single.converged.mean() >= 0.99
        assert error[0] < 0.01


def test_lbfgsb_converges_when_many_estimates_are_on_bounds():
    model = mw.INGARCH(A="full")
    samples = mw.simulate(
        model, figure_1_truth(2), 100, copula=mw.GaussianCopula(0.6), replications=16, seed=0
    )
    fits = mw.fit_batch(model, samples, estimator="mwlse", solver="lbfgsb")
    assert fits.converged.all()
    assert fits.on_bound.any(1).mean() > 0.5
