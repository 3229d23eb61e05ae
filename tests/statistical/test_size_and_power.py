from types import SimpleNamespace

import pytest

import mwlse_jax as mw
from tests.statistical.support import assert_nominal, own_seed, rejections
from tests.support import COUNTS

pytestmark = pytest.mark.slow
MODEL, JOINED = mw.INGARCH(), {"copula": mw.GaussianCopula(0.7)}
WALD = {"Wald": lambda fit: fit.wald_test(["B[y1,y1] = B[y2,y2]", "A[y1] = 0.3"])}
GRANGER = {"Granger": lambda fit: fit.granger_test("y2", "y1")}
SPECIFICATION = {
    "Hausman": lambda fit: fit.hausman_test(),
    "portmanteau": lambda fit: fit.portmanteau_test(10),
}


def with_spillover(value):
    return COUNTS._replace(B=[[0.35, value], [0.15, 0.35]])


def test_size_at_an_interior_truth():
    assert_nominal(
        rejections("size", WALD | SPECIFICATION, MODEL, COUNTS, 2000, replications=2000, **JOINED)
    )


def test_a_true_zero_has_the_right_size_with_free_signs():
    assert_nominal(
        rejections(
            "size",
            GRANGER,
            MODEL,
            with_spillover(0),
            2000,
            replications=2000,
            nonnegative=False,
            **JOINED,
        )
    )


def test_power_of_wald_and_granger():
    coefs = COUNTS._replace(B=[[0.22, 0.08], [0.15, 0.35]])
    assert (
        rejections(
            "power",
            WALD | GRANGER,
            MODEL,
            coefs,
            2000,
            replications=300,
            nonnegative=False,
            **JOINED,
        ).min()
        > 0.7
    )


def test_power_against_omitted_cross_effects():
    fitted = mw.INGARCH(B="diagonal")
    assert (
        rejections(
            "power",
            SPECIFICATION,
            MODEL,
            COUNTS,
            2000,
            replications=300,
            fitted_model=fitted,
            **JOINED,
        ).min()
        > 0.7
    )


def test_bootstrap_on_a_bound_in_a_short_sample():
    test = {"bootstrap": lambda fit: fit.bootstrap(39, null="B[y1,y2]", seed=own_seed(fit))}
    model = mw.INGARCH(mean_lags=0)
    (null, other) = (with_spillover(value)._replace(A=None) for value in (0, 0.35))
    assert_nominal(rejections("size", test, model, null, 80, replications=1500, **JOINED))
    assert rejections("power", test, model, other, 80, replications=150, **JOINED).min() > 0.7


PERSISTENT = mw.Coefs([0.5, 0.5], [[0.45, 0], [0, 0.45]], [[0.35, 0.1], [0.1, 0.35]])
THREE = "A[y1] = A[y2], A[y1] + B[y1,y1] = 0.8, B[y1,y1] = B[y2,y2]"


def in_short_samples(tests, replications):
    design = {"margin": mw.NegativeBinomial(2), "replications": replications} | JOINED
    return rejections("100 rows", tests, MODEL, PERSISTENT, 100, **design)


def test_the_default_joint_test_holds_its_level_in_a_short_sample():
    """Its size is near the limit, so the standard error is kept to half a point."""
    tests = {"default": lambda fit: fit.wald_test(THREE, seed=own_seed(fit))}
    assert in_short_samples(tests, 2400).between(0.02, 0.08).all()


def test_the_bootstrap_holds_its_level_where_the_chi_squared_does_not():
    def misses(fit):
        lower, upper = fit.conf_int(bootstrap=199, seed=own_seed(fit)).loc["B[y1,y1]"]
        return SimpleNamespace(pvalue=float(lower <= 0.35 <= upper))

    tests = {
        "chi2": lambda fit: fit.wald_test(THREE, bootstrap=0),
        "one value": lambda fit: fit.wald_test("B[y1,y1] = 0.35"),
        "bootstrap": lambda fit: fit.wald_test(THREE, bootstrap=39, seed=own_seed(fit)),
        "interval": misses,
    }
    rates = in_short_samples(tests, 800)
    assert rates["chi2"] > 0.12
    assert rates.drop("chi2").between(0.02, 0.08).all()
