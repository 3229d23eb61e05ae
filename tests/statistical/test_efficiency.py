import numpy as np
import pytest

import mwlse_jax as mw
from tests.support import figure_1_truth, quietly

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("d", "nobs", "reference"), [(2, 100, [0.992, 1.002, 1.085]), (4, 200, [1.044, 1.156, 1.470])])
def test_figure_1_agrees_with_the_scipy_baseline(d, nobs, reference):
    for rho, expected in zip((0.3, 0.6, 0.9), reference, strict=True):
        with quietly():
            study = mw.monte_carlo(
                mw.INGARCH(A="full"), figure_1_truth(d), nobs, copula=mw.GaussianCopula(rho), replications=2000
            )
        efficiency = study.relative_efficiency("qmle", "mwlse")
        print(f"\nd={d} rho={rho}: {efficiency:.3f} ± {efficiency.se:.3f}, failed {study.failures.sum()}")
        assert efficiency == pytest.approx(expected, abs=0.1)
        assert study.failures.max() <= 2


@pytest.mark.parametrize(
    ("name", "rho", "margin"),
    [("Poisson", 0.7, None), ("negative binomial", 0.7, mw.NegativeBinomial([2, 4, 8])), ("independent", 0.0, None)],
)
def test_auto_is_nearly_as_good_as_the_best_fixed_choice(name, rho, margin):
    coefs = mw.Coefs([0.8, 1.0, 1.2], 0.25 * np.eye(3), 0.08 + 0.27 * np.eye(3))
    variances = ("family", "quasi", "nbinom", "quasi-squared", "quasi-constant")
    correlations = ("independence", "equicorrelation", "ar1", "unstructured")
    estimators = {f"{v}, {c}": {"variance": v, "correlation": c} for v in variances for c in correlations}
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
        f"default/best {mse['family, equicorrelation'] / fixed.min():.3f}, failed {study.failures.sum()}"
    )
    assert mse["auto"] <= 1.05 * fixed.min()


def test_float32_is_close_to_float64():
    model = mw.INGARCH(A="full")
    for d, nobs in ((2, 100), (4, 200)):
        samples = mw.simulate(model, figure_1_truth(d), nobs, copula=mw.GaussianCopula(0.6), replications=1000)
        with quietly():
            double, single = (mw.fit_batch(model, samples, dtype=dtype) for dtype in ("float64", "float32"))
        both = double.converged & single.converged & ~np.isnan(double.bse).any(1)
        error = np.quantile((np.abs(single.params - double.params) / double.bse)[both].max(1), [0.5, 0.99])
        print(
            f"\nd={d}: converged {single.converged.mean()}, largest error in standard errors (median, 99%) {error}, "
            f"NaN bse {np.isnan(single.bse).any(1).mean()}"
        )
        assert single.converged.mean() >= 0.99
        assert error[0] < 0.01


def test_lbfgsb_converges_when_many_estimates_are_on_bounds():
    model = mw.INGARCH(A="full")
    samples = mw.simulate(model, figure_1_truth(2), 100, copula=mw.GaussianCopula(0.6), replications=16)
    fits = mw.fit_batch(model, samples, solver="lbfgsb")
    assert fits.converged.all()
    assert fits.on_bound.any(1).mean() > 0.5
