"""Summaries, tests, diagnostics, plots and pickles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tsa.stattools import acf

import mwlse_jax as mw
from tests.support import quietly


def test_wald_tests(meningo_fit):
    params, cov = meningo_fit.params, meningo_fit.cov_params()
    assert meningo_fit.wald_test("A[age1to5] = 0.5", bootstrap=0).statistic == pytest.approx(
        (params["A[age1to5]"] - 0.5) ** 2 / cov.iloc[5, 5]
    )
    matrix = np.zeros((2, 24))
    matrix[0, [4, 5]], matrix[1, [0, 8]] = [1, -1], [2, -1]
    gap = matrix @ params - [0, 1.5]
    expected = gap @ np.linalg.solve(matrix @ cov.to_numpy() @ matrix.T, gap)
    for test in (
        meningo_fit.wald_test(matrix, [0, 1.5], bootstrap=0),
        meningo_fit.wald_test(
            ["A[under1] = A[age1to5]", "2*c[under1] - 1.5 = B[under1,under1]"], bootstrap=0
        ),
    ):
        assert (test.statistic, test.df, test.pvalue) == pytest.approx(
            (expected, 2, stats.chi2(2).sf(expected))
        )
    for bad, message in (
        ("A[nobody] = 1", "Cannot read"),
        (["A[under1]", "2 A[under1]"], "redundant"),
        (np.ones(3), "24 columns"),
    ):
        with pytest.raises(ValueError, match=message):
            meningo_fit.wald_test(bad)


def test_granger_tests_the_cross_coefficients(meningo_fit):
    test = meningo_fit.granger_test("age1to5")
    with quietly():
        assert test.statistic == pytest.approx(
            meningo_fit.wald_test(
                [f"B[{name},age1to5]" for name in ("under1", "age5to20", "over20")]
            ).statistic
        )
    assert test.df == 3


def test_hausman_finds_the_missing_season_and_is_symmetric(meningo, meningo_fit):
    with quietly():
        test, qmle = meningo_fit.hausman_test(), mw.fit(mw.INGARCH(), meningo, estimator="qmle")
        assert qmle.hausman_test(meningo_fit).statistic == pytest.approx(test.statistic)
    assert test.pvalue < 0.05


def test_hausman_says_when_it_has_no_power():
    fit = mw.fit(mw.INGARCH(), mw.datasets.seatbelts()["VanKilled"], estimator="qmle")
    with pytest.warns(mw.MWLSEWarning, match="no power"):
        test = fit.hausman_test(fit)
    assert (test.df, test.pvalue) == (0, 1)


def test_residual_correlations_and_portmanteau(meningo_fit):
    residuals = meningo_fit.resid_pearson.to_numpy()[1:]
    assert_allclose(meningo_fit.acf(6)["over20"], acf(residuals[:, 3], nlags=6)[1:])
    unit = stats.zscore(residuals)
    lagged = [unit[k:].T @ unit[: 155 - k] / 155 for k in range(13)]
    assert_allclose(meningo_fit.ccf(2).loc[2], lagged[2])
    inverse = np.linalg.inv(np.kron(lagged[0], lagged[0]))
    hosking = 155**2 * sum(
        lagged[k].ravel() @ inverse @ lagged[k].ravel() / (155 - k) for k in range(1, 13)
    )
    test = meningo_fit.portmanteau_test(12, bootstrap=0)
    assert (test.statistic, test.df) == pytest.approx((hosking, 16 * 12 - 20))
    white = unit @ np.linalg.inv(linalg.sqrtm(lagged[0]))
    products = [white[k:, :, None] * white[:-k, None] for k in range(1, 13)]
    robust = sum((part.sum(0) ** 2 / (part**2).sum(0)).sum() for part in products)
    assert meningo_fit.portmanteau_test(12).statistic == pytest.approx(robust)


def test_pit(meningo, meningo_fit):
    y, mean = meningo["age5to20"][1:], meningo_fit.fittedvalues["age5to20"][1:]
    below, through = stats.poisson.cdf(y - 1, mean), stats.poisson.cdf(y, mean)
    poisson, fitted = meningo_fit.pit(distribution="family"), meningo_fit.pit()
    assert poisson["age5to20"].iloc[0] == pytest.approx(
        10 * np.clip((0.1 - below) / (through - below), 0, 1).mean(), rel=1e-4
    )
    assert (fitted - 1).abs().to_numpy().mean() < 0.7 * (poisson - 1).abs().to_numpy().mean()


def test_fits_are_compared_on_the_same_rows():
    data = mw.datasets.seatbelts()
    y, model = data["VanKilled"], mw.INGARCH(obs_lags=[1, 12], mean_lags=0, link="log")
    fits = {
        "short": mw.fit(mw.INGARCH(), y, estimator="qmle", cov_type="model"),
        "long": mw.fit(model, y, exog=data[["PetrolPrice", "law"]]),
    }
    table = mw.compare(fits)
    assert list(table["rows"]) == [180, 180]
    log_likelihood = stats.poisson.logpmf(
        y[12:], fits["short"].fittedvalues["VanKilled"][12:]
    ).sum()
    assert table.loc["short", "BIC"] == pytest.approx(-2 * log_likelihood + 3 * np.log(180))
    assert table.loc["long", "QIC"] == pytest.approx(fits["long"].qic)
    with pytest.raises(ValueError, match="Use qic"):
        _ = fits["long"].aic
    with pytest.raises(ValueError, match="other data"):
        mw.compare([fits["short"], mw.fit(mw.INGARCH(), y[1:])])


def test_bootstrap(pair):
    with quietly():
        fit = mw.fit(mw.INGARCH(), pair)
        bootstrap, test = fit.bootstrap(200), fit.bootstrap(99, null="B[y1,y1]")
    assert bootstrap.failed == 0
    assert (bootstrap.conf_int()["lower"] >= 0).all()
    assert test.pvalue <= 0.02
    assert "H0" in str(test)


@pytest.mark.thorough
def test_bootstrap_errors_are_those_of_a_mean_and_of_a_markov_chain():
    rng, draws = np.random.default_rng(0), 2000
    counts, chain = rng.negative_binomial(3, 0.3, 250), np.cumsum(rng.random(1000) < 0.3) % 2
    after = [chain[1:][chain[:-1] == state] for state in (0, 1)]
    low, high = (part.var() / len(part) for part in after)
    cases = [
        (mw.INGARCH(obs_lags=0, mean_lags=0), counts, [counts.var() / len(counts)]),
        (mw.BinaryAR(mean_lags=0), chain, [low, low + high]),
    ]
    for model, y, variances in cases:
        # A standard deviation of n draws has the relative error 1/√(2n).
        assert_allclose(
            mw.fit(model, y, estimator="qmle").bootstrap(draws).bse,
            np.sqrt(variances),
            rtol=3 / np.sqrt(2 * draws),
        )
