"""Parameters that the user holds at given values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import COUNTS, SIGNS, loop_means

pytestmark = pytest.mark.filterwarnings("ignore:.*on a bound")
NO_CROSS = {"B[y1,y2]": 0, "B[y2,y1]": 0}


@pytest.mark.parametrize("estimator", ["qmle", "mwlse"])
def test_fixing_at_zero_is_the_smaller_model(pair, estimator):
    fixed = mw.fit(mw.INGARCH(), pair, fixed=NO_CROSS, estimator=estimator)
    smaller = mw.fit(mw.INGARCH(B="diagonal"), pair, estimator=estimator)
    assert_allclose(fixed.params.drop(list(NO_CROSS)), smaller.params, rtol=1e-6)
    assert_allclose(fixed.bse.drop(list(NO_CROSS)), smaller.bse, rtol=1e-5)
    assert fixed.bse[list(NO_CROSS)].isna().all()
    assert not fixed.on_bound.any()
    assert fixed.warnings == []
    assert fixed.qic == pytest.approx(smaller.qic)
    assert fixed.portmanteau_test().df == smaller.portmanteau_test().df
    assert list(mw.compare([fixed, smaller])["parameters"]) == [6, 6]
    assert fixed.summary().tables["Estimates"].loc["B[y1,y2]", "flag"] == "fixed"
    if estimator == "qmle":
        assert fixed.bic == pytest.approx(smaller.bic)
    else:
        assert fixed.hausman_test().statistic == pytest.approx(
            smaller.hausman_test().statistic, rel=1e-3
        )


def test_fixing_all_applies_known_coefficients(pair):
    fit = mw.fit(mw.INGARCH(), pair, fixed=COUNTS, iterations="converge")
    assert fit.converged
    assert fit.bse.isna().all()
    assert_allclose(fit.fittedvalues, loop_means(fit.coefs, pair))
    assert_allclose(fit.coefs.B[0], COUNTS.B)
    assert_allclose(mw.fit(mw.INGARCH(), pair[:6], fixed=fit.params).params, fit.params)
    assert np.isfinite(fit.forecast(2)).all(axis=None)


def test_a_fixed_parameter_is_a_constant_in_tests_and_batches(samples):
    fit = mw.fit(mw.INGARCH(), samples[0], fixed={"A[y1]": 0.3})
    assert fit.wald_test("A[y2] = A[y1]").statistic == pytest.approx(
        fit.wald_test("A[y2] = 0.3").statistic
    )
    with pytest.raises(mw.InputError, match=r"A\[y1\] cannot be tested: fixed"):
        fit.wald_test("A[y1]")
    drawn = fit.bootstrap(3)
    assert (drawn.params["A[y1]"] == 0.3).all()
    assert list(drawn.bse.isna()) == list(fit.bse.isna())
    assert drawn.summary().notes == []
    study = mw.monte_carlo(mw.INGARCH(), COUNTS, 200, replications=2, fixed={"A[y1]": 0.3})
    assert np.isnan(study.table().loc[("mwlse", "A[y1]"), "coverage"])


def test_equal_bounds_fix_a_parameter(pair):
    how = {"names": ["c", "a", "b"], "start": [1, 0.2, 0.3], "family": "poisson"}
    model = mw.CustomModel(
        lambda t, mean, y, x: t[0] + t[1] * mean + t[2] * y, bounds={"a": (0.3, 0.3)}, **how
    )
    own = mw.fit(model, pair[:, 0], estimator="qmle")
    built_in = mw.fit(mw.INGARCH(), pair[:, 0], estimator="qmle", fixed={"A[y1]": 0.3})
    assert_allclose(own.bse, built_in.bse, rtol=1e-5)
    assert own.aic == pytest.approx(built_in.aic)


def test_fixed_values_leave_the_rest_of_a_row_sum():
    y = mw.simulate(mw.BinaryAR(), SIGNS, 200, seed=2)
    fit = mw.fit(mw.BinaryAR(), y, estimator="qmle", fixed={"A[y1]": 0.9})
    assert fit.converged
    assert fit.params.filter(like="[y1").sum() <= 1
    with pytest.raises(mw.InputError, match=r"fixed coefficients of series 'y1' sum to 1\.100"):
        mw.fit(mw.BinaryAR(), y, fixed={"A[y1]": 0.9, "c[y1]": 0.2})


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"A[y3]": 0.1}, r"no entry for A\[y3\]"),
        ({"A[y1]": -0.1}, "nonnegative=False"),
        ([1, 2], "8 parameters"),
        ({"A[y1]": np.nan}, "finite"),
    ],
)
def test_bad_fixed_values_are_explained(pair, fixed, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(mw.INGARCH(), pair, fixed=fixed)
