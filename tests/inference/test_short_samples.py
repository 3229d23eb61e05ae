"""Fits under a null, and bootstrap tests and intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.stats.proportion import proportion_confint

import mwlse_jax as mw
from mwlse_jax.fitting.runs import fit_one
from mwlse_jax.forecasting.distributions.base import ByQuantiles
from mwlse_jax.forecasting.distributions.choice import distribution_of
from mwlse_jax.inference import bootstrap
from mwlse_jax.inference.bootstrap_intervals import accepted_range
from mwlse_jax.inference.hypotheses import linear_restrictions
from mwlse_jax.inference.null_fits import under_null
from tests.support import diagonal_full, loop_means

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


def restricted(fit, text):
    """To the solver's full tolerance, which a test does without."""
    record = fit.record
    linear = linear_restrictions(list(record.names), record.free, text)
    plan, controls, _ = under_null(record, linear)
    exact = {name: getattr(record.controls, name) for name in ("tol", "maxiter", "reweightings")}
    return fit_one(plan, record.inputs, controls._replace(**exact))


@pytest.fixture(scope="module")
def coin():
    """Twelve ones in sixty rows."""
    return mw.fit(mw.BinaryAR(obs_lags=0, mean_lags=0), np.arange(60) % 5 == 0, estimator="qmle")


def test_commas_separate_restrictions_but_not_the_parts_of_a_name(pair):
    fit, parts = mw.fit(mw.INGARCH(), pair), ["B[y1,y1] = B[y2,y2]", "A[y1] = 0.3", "B[y1,y2]"]
    assert fit.wald_test(", ".join(parts)) == fit.wald_test(parts)
    assert fit.wald_test([",".join(parts[:2]), parts[2]]).df == 3
    names = ["c[Cork, Ireland]", "c[a],b]"]
    matrix = linear_restrictions(names, np.ones(2, bool), ", ".join(names)).matrix
    assert_array_equal(matrix, np.eye(2))
    with pytest.raises(mw.InputError, match=r"Cannot read the restriction 'B\[y1,y3\]'"):
        fit.wald_test("A[y1], B[y1,y3]")


def test_the_fit_under_a_null_is_scipys(pair):
    def loss(theta):
        means = loop_means(diagonal_full(theta, 2), pair)[1:]
        return (means - pair[1:] * np.log(means)).mean()

    fit = mw.fit(mw.INGARCH(), pair, estimator="qmle")
    found = restricted(fit, "A[y1] + B[y1,y1] = 0.9, c[y1] = 2 c[y2], A[y2] = 0.5")
    rules = {"type": "eq", "fun": lambda t: [t[2] + t[4] - 0.9, t[0] - 2 * t[1], t[3] - 0.5]}
    expected = optimize.minimize(
        loss, np.full(8, 0.3), bounds=[(1e-8, 5)] * 8, constraints=rules, tol=1e-13
    )
    assert found.converged
    assert (found.params < 1e-6).any()  # a bound is active too
    assert_allclose(found.params, expected.x, atol=1e-4)


@pytest.mark.thorough
def test_a_null_of_equal_slopes_gives_the_model_with_their_sum():
    data, model = mw.datasets.seatbelts(), mw.INGARCH(link="log", mean_lags=0)
    y, x = data["VanKilled"], data[["PetrolPrice", "law"]] + np.array([0, 2000])
    found = restricted(
        mw.fit(model, y, exog=x, estimator="qmle"), "D[VanKilled,PetrolPrice] = D[VanKilled,law]"
    )
    expected = mw.fit(model, y, exog=x.sum(axis=1).rename("both"), estimator="qmle").params
    assert_allclose(found.params, expected.iloc[[0, 1, 2, 2]], rtol=1e-4)


def test_the_pvalue_of_a_chance_is_the_exact_one(coin):
    def statistic(ones):
        return (ones - 18) ** 2 / (ones * 0.7**2 + (60 - ones) * 0.3**2)

    ones = np.arange(1, 60)
    exact = stats.binom.pmf(ones, 60, 0.3)[statistic(ones) >= statistic(12) - 1e-9].sum()
    test = coin.wald_test(f"{coin.params.index[0]} = 0.3", bootstrap=9999)
    assert test.statistic == pytest.approx(statistic(12))
    assert test.pvalue == pytest.approx(exact, abs=3 * np.sqrt(exact / 9999))
    assert (test.draws, test.failed) == (9999, 0)


def test_draws_without_a_statistic_are_counted():
    chain = mw.fit(mw.BinaryAR(mean_lags=0), np.arange(60) % 10 >= 8, estimator="qmle")
    with pytest.warns(mw.ConvergenceWarning, match="of 999 bootstrap draws failed"):
        test = chain.wald_test("c[y1] = 0.02", bootstrap=999)
    all_zeros = stats.binom(999, 0.98**59)
    assert all_zeros.ppf(0.001) <= test.failed <= all_zeros.ppf(0.999)
    assert test.pvalue in np.arange(1, 11) / (1000 - test.failed)  # a rank among those that remain
    assert f"of which {test.failed} failed" in repr(test)


def test_the_interval_of_a_chance_is_wilsons(coin):
    wilson = np.array(proportion_confint(12, 60, method="wilson"))
    assert_allclose(coin.conf_int(bootstrap=9999).iloc[0], wilson, atol=0.012)
    assert np.abs(coin.conf_int(bootstrap=0).iloc[0] - wilson).min() > 0.012


def test_inversion_allows_for_a_bias_and_a_spread_that_follow_the_truth():
    rng = np.random.default_rng(0)
    truths = rng.uniform(0, 4, (200_000, 1))
    drawn = 0.8 * truths + (0.1 + 0.1 * truths) * rng.standard_normal(truths.shape)
    found = accepted_range(np.array([1.6]), truths, drawn, np.array([[0.0], [4.0]]), 0.05)
    expected = [(1.6 - 0.196) / (0.8 + 0.196), (1.6 + 0.196) / (0.8 - 0.196)]
    assert_allclose(found.ravel(), expected, rtol=0.01)


def test_the_correction_is_kendalls_bias_and_keeps_the_bounds(pair):
    model = mw.INGARCH(mean_lags=0)
    y = mw.simulate(model, mw.Coefs([20.0], None, [[0.6]]), 60, seed=0)
    fit = mw.fit(model, y, estimator="lse")
    slope, corrected = fit.params.iloc[1], fit.bootstrap(4000).bias_corrected.iloc[1]
    assert corrected - slope == pytest.approx((1 + 3 * slope) / 60, rel=0.2)
    record = mw.fit(mw.INGARCH(), pair).record
    far = bootstrap.bias_corrected(record, record.estimate.params[None] + [9, 9, -2, 0, 0, 1, 0, 0])
    assert (far >= 0).all()
    assert record.persistence < record.recursion.persistence(far, None) < 1


@pytest.mark.parametrize("kind", ["spread", "steady", "exploding"])
def test_compiled_draws_are_those_of_numpy(pair, kind, monkeypatch):
    y = {"spread": pair**2, "steady": pair // 3 + 6}.get(kind, pair)
    record = mw.fit(mw.INGARCH(), y).record
    thetas = np.tile(record.estimate.params, (5, 1))
    thetas[1, 4] += 0.45 * (kind == "exploding")
    predictive = distribution_of(record)
    assert predictive.compiled() is not None
    found = bootstrap.simulated_samples(record, predictive, thetas, np.random.default_rng(0))
    monkeypatch.setattr(type(predictive), "compiled", ByQuantiles.compiled)
    expected = bootstrap.simulated_samples(record, predictive, thetas, np.random.default_rng(0))
    assert_array_equal(found, expected)
    assert (found.max() > 1e5) == (kind == "exploding")


def test_what_cannot_be_bootstrapped_is_refused(pair):
    fit = mw.fit(mw.INGARCH(), pair)
    for call, message in (
        (lambda: fit.wald_test("A[y1] = -0.1", bootstrap=9), "within the model's bounds"),
        (lambda: fit.wald_test("A[y1] + A[y2] + c[y1] = -1", bootstrap=9), "within the model's"),
        (lambda: fit.wald_test("A[y1] = 0.1", bootstrap=True), "bootstrap must be a whole number"),
        (lambda: fit.conf_int(0.01, bootstrap=50), "at least 99"),
        (lambda: mw.fit(mw.INGARCH(), pair, maxiter=1).conf_int(bootstrap=99), "did not converge"),
        (lambda: fit.bootstrap(9, null="A[y1]").bias_corrected, "under a null"),
    ):
        with pytest.raises(mw.InputError, match=message):
            call()


def test_a_fixed_parameter_has_no_interval(pair):
    limits = mw.fit(mw.INGARCH(), pair, fixed={"A[y1]": 0.3}).conf_int(bootstrap=39)
    assert limits.index[limits.isna().any(axis=1)].tolist() == ["A[y1]"]


@pytest.mark.thorough
def test_a_log_rate_whose_draws_run_to_the_floor_stays_among_its_draws():
    coefs = mw.Coefs([1, 1], 0.3 * np.eye(2), [[0.4, 0], [0.2, 0.3]])
    model = mw.EndemicEpidemic(network=mw.Network(1 - np.eye(2)))
    fit = mw.fit(model, mw.simulate(mw.INGARCH(), coefs, 80, seed=3), estimator="qmle")
    drawn = fit.bootstrap(299)
    draws = drawn.params["neighbours"]
    assert (draws < -10).mean() > 0.1
    assert draws.quantile(0.25) < drawn.bias_corrected["neighbours"] < draws.quantile(0.9)
    with pytest.warns(mw.MWLSEWarning, match="neighbours.* run far off"):
        assert fit.conf_int(bootstrap=299).loc["neighbours", "upper"] < 0
