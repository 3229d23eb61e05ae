"""What lies beyond a rejected value is rejected, and a function's interval agrees with its test."""

import jax.numpy as jnp
import numpy as np
import pytest

import mwlse_jax as mw

SUM = "A[y1] + B[y1]"


def counts(rows, d, c, a, b, *, size=None, seed=0):
    """With a common gamma factor of this `size`, if one is given."""
    rng, path = np.random.default_rng(seed), []
    mean = y = np.full(d, c / (1 - a - b))
    for _ in range(rows + 100):
        mean = c + a * mean + b * y
        path.append(y := rng.poisson(mean * (rng.gamma(size, 1 / size) if size else 1)))
    return np.array(path[100:])


@pytest.fixture(scope="module")
def persistent():
    return mw.fit(mw.INGARCH(B="diagonal"), counts(200, 2, 0.5, 0.3, 0.6))


@pytest.fixture(scope="module")
def seatbelts():
    data = mw.datasets.seatbelts()
    model = mw.INGARCH(link="log", B="diagonal", seasons={12: 2})
    return mw.fit(model, data[["front", "rear"]], exog=data[["PetrolPrice", "law"]])


@pytest.mark.parametrize("value", [0, 0.01, 0.1, 0.3, 0.5])
def test_a_persistence_far_below_the_truth_is_rejected(persistent, value):
    assert persistent.wald_test(f"{SUM} = {value}").pvalue < 0.001


def test_so_it_is_in_derive_jointly_and_with_a_bootstrap(persistent):
    found = persistent.derive(lambda p: p["A[y1]"] + p["B[y1]"]).iloc[0]
    assert found["p"] == pytest.approx(persistent.wald_test(SUM).pvalue, rel=1e-3)
    assert found["lower"] > 0.5
    assert persistent.wald_test(f"{SUM} = 0, A[y2] + B[y2] = 0").pvalue <= 0.01
    assert persistent.wald_test(SUM, bootstrap=99).pvalue <= 0.01


@pytest.mark.thorough
def test_shared_parameters_are_rejected_all_the_way_to_their_bounds():
    model = mw.INGARCH(A="scalar", B="scalar", intercept="common")
    fit = mw.fit(model, counts(104, 15, 0.1, 0.35, 0.55, size=3))
    nulls = ["c = 0", "c = 0.001", "B = 0", "B = 0.01", "B = 0.1", "A = 0.9", "A = 0.99"]
    assert max(fit.wald_test(null).pvalue for null in nulls) < 0.01
    assert (fit.conf_int()["lower"] > 0).all()


@pytest.mark.thorough
@pytest.mark.parametrize("value", [-100, -1, 0, 0.5, 10, 100])
def test_a_ratio_is_tested_as_its_linear_form_on_both_sides_of_its_pole(seatbelts, value):
    a, b = "D[front,law]", "D[front,PetrolPrice]"
    linear = seatbelts.wald_test(f"{a} {-value:+} {b} = 0")
    found = seatbelts.wald_test(lambda p: p[a] / p[b], value)
    assert found.statistic == pytest.approx(linear.statistic, rel=1e-3)


@pytest.mark.thorough
def test_the_limits_of_a_function_are_where_its_test_starts_to_reject(seatbelts):
    a, b, c = "D[front,law]", "D[front,PetrolPrice]", "D[rear,law]"
    assert seatbelts.pvalues[b] > 0.05
    assert list(seatbelts.derive(lambda p: p[a] / p[b]).iloc[0, 2:4]) == [-np.inf, np.inf]
    for limit in seatbelts.derive(lambda p: p[a] * p[c]).iloc[0, 2:4]:
        assert 0.04 < seatbelts.wald_test(lambda p: p[a] * p[c], limit).pvalue < 0.06


@pytest.mark.parametrize("seed", [1, 3, 5])
def test_weak_dynamics_keep_their_range_and_reject_all_beyond_a_limit(seed):
    fit = mw.fit(mw.INGARCH(B="diagonal"), counts(200, 2, 0.5, 0.4, 0.25, size=3, seed=seed))
    assert fit.derive(lambda p: p["A[y1]"] * p["B[y1]"])["lower"].item() >= 0
    upper = fit.conf_int()["upper"]["A[y1]"]
    for value in (0.9, 0.95, 0.99):
        assert (fit.wald_test(f"A[y1] = {value}").pvalue < 0.05) == (upper < value)


@pytest.mark.parametrize("bootstrap", [None, 0])
@pytest.mark.parametrize("total", [0, 1])
def test_a_constant_is_not_tested_by_its_rounding(persistent, total, bootstrap):
    def shares(p):
        return sum(value / sum(p.values()) for value in p.values()) - (1 - total)

    found = persistent.derive(shares).iloc[0]
    assert found["estimate"] == pytest.approx(total) and found.iloc[1:].isna().all()
    for value in (0, 1):
        with pytest.raises(mw.InputError, match="does not depend smoothly"):
            persistent.wald_test(shares, value, bootstrap=bootstrap)


def test_neither_a_tiny_function_nor_a_pole_is_taken_for_a_constant(persistent):
    near = persistent.params["B[y1]"] - 1e-8
    pole = persistent.derive(lambda p: 1 / (p["B[y1]"] - near)).iloc[0]
    assert pole["se"] == pytest.approx(persistent.bse["B[y1]"] * 1e16)
    plain, tiny = (persistent.derive(lambda p, k=k: k * p["B[y1]"]) for k in (1, 1e-20))
    np.testing.assert_allclose(tiny.iloc[0, :2] * 1e20, plain.iloc[0, :2])


def test_a_singular_quantity_leaves_the_others_alone(persistent):
    b = persistent.params["B[y1]"]
    table = persistent.derive(lambda p: [p["B[y1]"], jnp.sqrt(p["B[y1]"] - b)])
    assert table["se"].iloc[0] == pytest.approx(persistent.bse["B[y1]"])


def test_a_ratio_of_weak_dynamics_stays_positive_and_has_its_numerators_pvalue():
    fit = mw.fit(mw.INGARCH(B="diagonal"), counts(200, 2, 1, 0.1, 0.5, seed=1))
    assert fit.conf_int()["lower"]["A[y1]"] == 0
    table = fit.derive(lambda p: [p["A[y1]"] / p["B[y1]"], p["A[y1]"] * p["B[y1]"]])
    assert list(table["lower"]) == [0, 0]
    np.testing.assert_allclose(table["p"], fit.pvalues["A[y1]"], rtol=1e-3)
    inverse = fit.derive(lambda p: p["B[y1]"] / p["A[y1]"]).iloc[0]
    assert 0 < inverse["lower"] < inverse["estimate"] < inverse["upper"] == np.inf


@pytest.mark.thorough
def test_a_maximums_limit_lies_past_its_kink_where_it_has_no_tangent_to_test():
    fit = mw.fit(mw.INGARCH(B="diagonal", mean_lags=0), counts(5000, 2, 2, 0, 0.4))
    names = ["B[y1]", "B[y2]"]
    theta, cov = fit.params[names].to_numpy(), fit.cov_params().loc[names, names].to_numpy()

    def larger(p):
        return jnp.maximum(*(p[name] for name in names))

    gaps = theta - (lower := fit.derive(larger)["lower"].item())
    assert gaps.min() > 0 and np.sqrt(gaps @ np.linalg.solve(cov, gaps)) == pytest.approx(
        1.96, abs=0.1
    )
    with pytest.raises(mw.InputError, match="smoothly"):
        fit.wald_test(larger, lower)


def test_a_null_is_printed_with_its_value(persistent):
    assert f"{SUM} = 0.9" in repr(persistent.wald_test(SUM, 0.9, bootstrap=0))
