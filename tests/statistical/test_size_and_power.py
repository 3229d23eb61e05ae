import numpy as np
import pytest

import mwlse_jax as mw
from tests.support import COUNTS, quietly

pytestmark = pytest.mark.slow
MODEL = mw.INGARCH()


def with_spillover(value):
    return COUNTS._replace(B=[[0.35, value], [0.15, 0.35]])


def rejections(tests, coefs, replications, *, truth=MODEL, model=MODEL, nobs=2000, **options):
    samples = mw.simulate(truth, coefs, nobs, copula=mw.GaussianCopula(0.7), replications=replications)
    rates = dict.fromkeys(tests, 0.0)
    with quietly():
        for y in samples:
            fit = mw.fit(model, y, **options)
            for name, test in tests.items():
                rates[name] += (test(fit).pvalue <= 0.05) / replications
    print("\n", {name: round(rate, 4) for name, rate in rates.items()})
    return np.array(list(rates.values()))


def assert_nominal(rates):
    assert ((rates >= 0.035) & (rates <= 0.065)).all()


WALD = {"Wald": lambda fit: fit.wald_test(["B[y1,y1] = B[y2,y2]", "A[y1] = 0.3"])}
GRANGER = {"Granger": lambda fit: fit.granger_test("y2", "y1")}
SPECIFICATION = {"Hausman": lambda fit: fit.hausman_test(), "portmanteau": lambda fit: fit.portmanteau_test(10)}


def test_size_at_an_interior_truth():
    assert_nominal(rejections(WALD | SPECIFICATION, COUNTS, 2000))


def test_a_true_zero_has_the_right_size_with_free_signs():
    assert_nominal(rejections(GRANGER, with_spillover(0), 2000, nonnegative=False))


def test_power_of_wald_and_granger():
    assert (
        rejections(WALD | GRANGER, COUNTS._replace(B=[[0.22, 0.08], [0.15, 0.35]]), 300, nonnegative=False) > 0.7
    ).all()


def test_power_against_omitted_cross_effects():
    assert (rejections(SPECIFICATION, COUNTS, 300, model=mw.INGARCH(B="diagonal")) > 0.7).all()


def test_bootstrap_on_a_bound_in_a_short_sample():
    model, seeds = mw.INGARCH(mean_lags=0), iter(range(10**6))
    test = {"bootstrap": lambda fit: fit.bootstrap(39, null="B[y1,y2]", seed=next(seeds))}
    assert_nominal(rejections(test, with_spillover(0)._replace(A=None), 1500, truth=model, model=model, nobs=80))
    assert rejections(test, with_spillover(0.35)._replace(A=None), 150, truth=model, model=model, nobs=80) > 0.7
