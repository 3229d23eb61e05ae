"""Functions of the parameters, the long run, the test of stability, and fits side by side."""

import csv
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mwlse_jax as mw

MODEL, TRUTH = mw.INGARCH(), mw.Coefs([1], [[0.4]], [[0.4]], [[0.8]])
X = np.random.default_rng(0).random(1000)


@pytest.fixture(scope="module")
def y():
    return mw.simulate(MODEL, TRUTH, 1000, exog=X, seed=0)


@pytest.fixture(scope="module")
def fit(y):
    return mw.fit(MODEL, y[:500], exog=X[:500])


def names(fit):
    return fit.params.index


def half_life(p):
    _, a, b, _ = p.values()
    return jnp.log(0.5) / jnp.log(a + b)


def carried(p):
    return sum(list(p.values())[1:3])


def test_the_delta_method_has_its_closed_form(y, fit):
    rho, cov = fit.params.iloc[1:3].sum(), fit.cov_params().to_numpy()
    slope = np.log(2) / (rho * np.log(rho) ** 2)
    found = fit.derive(half_life).iloc[0]
    assert_allclose(found[:2], [-np.log(2) / np.log(rho), slope * np.sqrt(cov[1:3, 1:3].sum())])
    plain = mw.fit(MODEL, y[:500], exog=X[:500], bootstrap=0).derive(half_life).iloc[0]
    z = plain["estimate"] / plain["se"]
    assert_allclose(plain[2:4], plain["estimate"] + stats.norm.ppf([0.025, 0.975]) * plain["se"])
    assert_allclose(plain["p"], 2 * stats.norm.sf(z))


def test_an_interval_does_not_depend_on_the_scale(fit):
    table = fit.derive(lambda p: {"half-life": half_life(p), "carried": carried(p)})
    limits = table[["lower", "upper"]]
    assert_allclose(limits.iloc[0], np.log(0.5) / np.log(limits.iloc[1]), rtol=1e-6)


def test_a_parameter_itself_has_its_own_interval_and_pvalue(fit):
    table = fit.derive(lambda p: list(p.values()))
    assert_allclose(table[["lower", "upper"]], fit.conf_int(), atol=0.03 * fit.bse.max())
    assert_allclose(table["p"][1:], fit.pvalues[1:], atol=1e-3)


def test_a_ratio_has_fiellers_interval_and_its_numerators_pvalue():
    x = np.random.default_rng(1).normal(size=2000)
    y = mw.simulate(MODEL, mw.Coefs([0.5], [[0.75]], [[0.2]], [[0.1]]), 2000, exog=x, seed=0)
    fit = mw.fit(MODEL, y, exog=x)
    assert fit.summary().facts["Tests and intervals"] == "normal approximation"
    effect, theta, cov = fit.long_run().iloc[1], fit.params.to_numpy(), fit.cov_params().to_numpy()
    for limit in effect[["lower", "upper"]]:
        row = np.array([0, limit, limit, 1])  # D − limit·(1 − A − B) = 0
        assert abs(row @ theta - limit) / np.sqrt(row @ cov @ row) == pytest.approx(1.96, abs=5e-3)
    assert effect["p"] == pytest.approx(fit.pvalues.iloc[3], rel=1e-3)


def test_a_pole_gives_an_infinite_limit_and_a_bound_a_finite_one(fit):
    c, a, b, d = names(fit)
    near = fit.params[d] - fit.bse[d] / 2
    assert fit.derive(lambda p: 1 / (p[d] - near))["upper"].item() == np.inf
    assert fit.derive(lambda p: jnp.sqrt(p[a]), alpha=1e-12)["lower"].item() == 0


def test_a_function_that_turns_or_has_two_branches_keeps_all_its_values(fit):
    d = names(fit)[3]
    near = fit.params[d] - 0.43 * fit.bse[d]
    table = fit.derive(
        lambda p: [abs(p[d] - near), (p[d] - near) ** 2, p[d] - near, 1 / (p[d] - near)]
    )
    assert list(table["lower"][:2]) == [0, 0]
    assert_allclose(table["p"][:2], table["p"].iloc[2], rtol=1e-3)
    assert list(table.iloc[3, 2:4]) == [-np.inf, np.inf]
    assert fit.derive(lambda p: jnp.log(-p[d])).isna().all(axis=None)


def test_values_go_by_their_labels(fit):
    def test(values):
        return fit.wald_test(lambda p: {"z": carried(p), "b": p["c[y1]"]}, values, bootstrap=0)

    assert test(pd.Series({"b": 1, "z": 0.8})) == test({"b": 1, "z": 0.8}) == test([0.8, 1])


def test_the_long_run_has_its_closed_form(fit):
    def formulas(p):
        c, a, b, d = p.values()
        return [(c + d * X[1:500].mean()) / (1 - a - b), d / (1 - a - b), half_life(p)]

    table = fit.long_run()
    assert list(table.index) == ["mean[y1]", "effect[y1,x1]", "half-life"]
    assert_allclose(table.iloc[:, :4], fit.derive(formulas).iloc[:, :4], rtol=1e-4)
    assert list(table["p"].notna()) == [False, True, False]
    assert pickle.loads(pickle.dumps(fit)).long_run().equals(table)


def test_the_long_run_of_several_series(meningo_fit):
    c, a, b, _ = meningo_fit.coefs
    expected = [*np.linalg.solve(np.eye(4) - a[0] - b[0], c), -1 / np.log2(meningo_fit.persistence)]
    table = meningo_fit.long_run()
    assert_allclose(table["estimate"], expected)
    assert ((table["lower"] >= 0) & (table["lower"] < expected) & (table["upper"] > expected)).all()


@pytest.mark.thorough
def test_under_the_log_link_the_long_run_is_the_simulated_one():
    """Counts near 2, for which D / (1 − A − B) = 0.5 is a third too large."""
    model, truth = mw.INGARCH(link="log"), mw.Coefs([-0.1], [[0.3]], [[0.5]], [[0.1]])
    x, rows = np.random.default_rng(0).random(40_000), np.ones(40_000)
    low, high = (
        mw.simulate(model, truth, len(x), exog=x + shift * rows, replications=8, seed=1)
        for shift in (0, 0.3)
    )
    table = mw.fit(model, low[0], exog=x).long_run()
    expected = [low.mean(), np.log(high.mean() / low.mean()) / 0.3]
    assert (np.abs(table["estimate"][:2] - expected) < 3 * table["se"][:2]).all()


def test_a_nonlinear_restriction_is_tested_however_it_is_written(fit):
    _, a, b, _ = names(fit)
    linear = fit.wald_test(f"{a} + {b} = {0.5 ** (1 / 6)}")
    assert_allclose(fit.wald_test(half_life, 6).statistic, linear.statistic, rtol=1e-5)
    estimate, error = fit.derive(half_life).iloc[0, :2]
    plain = fit.wald_test(lambda p: half_life(p) - 6, bootstrap=0)
    assert_allclose(plain.statistic, ((estimate - 6) / error) ** 2)
    assert fit.wald_test(lambda p: [p[a] / p[b] - 1, half_life(p) - 3], bootstrap=0).df == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.derive(lambda p: p["E"]), "no parameter 'E'"),
        (lambda fit: fit.derive(lambda p: np.log(carried(p))), "jax.numpy"),
        (lambda fit: fit.derive(lambda p: None), "must return a number"),
        (lambda fit: fit.derive("A + B"), "Pass a function"),
        (lambda fit: fit.wald_test(lambda p: jnp.exp(carried(p)), -1), "No parameters near"),
        (lambda fit: mw.side_by_side(fit), "in a list"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(mw.InputError, match=message):
        call(fit)


def test_the_stability_statistic_is_that_of_a_regression_by_hand(y):
    fit = mw.fit(mw.INGARCH(mean_lags=0), y[:200], estimator="lse")
    design = np.c_[np.ones(199), y[:199]]
    scores = design * (y[1:200] - design @ np.linalg.lstsq(design, y[1:200])[0])
    sums, shares = scores.cumsum(0)[29:169], np.arange(30, 170) / 199
    statistics = (sums @ np.linalg.inv(scores.T @ scores) * sums).sum(1) / (shares * (1 - shares))
    test = fit.stability_test(draws=9999)
    assert_allclose(test.statistic, statistics.max(), rtol=1e-6)
    assert (test.df, test.date) == (2, 31 + statistics.argmax())
    # Andrews' 5% critical value for two parameters is 11.79.
    assert (test.pvalue < 0.05) == (test.statistic > 11.79)


def test_a_break_is_found_and_dated():
    rng, dates = np.random.default_rng(0), mw.datasets.seatbelts().index
    samples = rng.poisson(np.where(np.arange(192) < 120, 5, 8), (20, 192))
    model = mw.INGARCH(mean_lags=0)
    tests = [mw.fit(model, pd.Series(y, dates), estimator="lse").stability_test() for y in samples]
    assert max(test.pvalue for test in tests) < 0.05
    assert np.median(np.abs(dates.get_indexer([test.date for test in tests]) - 120)) <= 3
    assert str(tests[0].date.date()) in repr(pickle.loads(pickle.dumps(tests[0])))


def test_fits_side_by_side(meningo, meningo_fit):
    small = mw.fit(mw.INGARCH(B="diagonal"), meningo)
    summary = mw.side_by_side({"=a <b> & 5%": small, "full": meningo_fit})
    table = summary.tables["Estimates"]
    assert list(table.loc["B[under1,under1]"].iloc[:, 0]) == [
        small.params["B[under1]"],
        small.bse["B[under1]"],
    ]
    assert list(table.loc[("QIC", "")]) == [small.qic, meningo_fit.qic]
    assert f"({meningo_fit.bse.iloc[0]:.4f})" in summary.as_text() and "n/a" not in str(summary)
    assert "&lt;b&gt; &amp;" in summary.as_html() and r"\& 5\%" in summary.as_latex()
    rows = list(csv.reader(summary.as_csv().splitlines()))
    assert rows[0][2].startswith("'=") and float(rows[1][3]) == meningo_fit.params.iloc[0]
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)
    other = mw.side_by_side([small, mw.fit(mw.INGARCH(B="diagonal"), meningo[:140])])
    assert "QIC" not in str(other) and "different data" in str(other)


@pytest.mark.thorough
def test_the_lower_limit_of_a_half_life_allows_for_tied_roots():
    own, truth = np.eye(4), -1 / np.log2(0.7)
    samples = mw.simulate(
        MODEL, mw.Coefs(np.ones(4), 0.3 * own, 0.4 * own), 500, replications=8, seed=0
    )
    lives = pd.DataFrame([mw.fit(MODEL, y).long_run().iloc[-1] for y in samples])
    assert (
        lives["estimate"].median() > truth and lives["lower"].between(truth / 2, truth).sum() >= 7
    )
