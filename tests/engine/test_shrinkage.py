"""Shrinkage against its two limits, a ridge regression in NumPy, and panels with series that cannot
stand alone.
"""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.meta_analysis import combine_effects

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from tests.support import own_lag_panel

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
SERIES, ROWS = 60, 104
MODEL, ESTIMATORS = mw.INGARCH(mean_lags=0, B="diagonal"), ["qmle", "lse", "mwlse"]


@pytest.fixture(scope="module")
def panel():
    return own_lag_panel(np.random.default_rng(0), SERIES, ROWS, spread=0.08, correlation=0.4)[0]


@pytest.fixture(scope="module")
def shrunk(panel):
    return mw.fit(MODEL, panel, shrinkage="auto")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_infinity_is_the_separate_model(panel, estimator):
    fit, separate = (
        mw.fit(MODEL, panel, estimator=estimator, shrinkage=choice) for choice in (np.inf, None)
    )
    assert_allclose(fit.params, separate.params, rtol=1e-5)
    assert_allclose(fit.cov_params(), separate.cov_params(), rtol=1e-4, atol=1e-7)
    assert fit.qic == pytest.approx(separate.qic)
    assert fit.shrinkage["effective parameters"].tolist() == pytest.approx([SERIES, SERIES])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_zero_is_the_shared_model(panel, estimator):
    fit = mw.fit(MODEL, panel, estimator=estimator, shrinkage={"B": 0, "c": np.inf})
    shared = mw.fit(mw.INGARCH(mean_lags=0, B="scalar"), panel, estimator=estimator)
    for ours, theirs in ((fit.params, shared.params), (fit.bse, shared.bse)):
        assert_allclose(ours, np.r_[theirs[:SERIES], [theirs["B"]] * SERIES], rtol=1e-4)
    assert fit.shrinkage.loc["B"].tolist() == pytest.approx([shared.params["B"], 0, 1], abs=1e-4)
    assert estimator != "qmle" or fit.bic == pytest.approx(shared.bic)


def test_shared_intercepts_are_the_same_share_of_each_level(panel):
    shares = mw.fit(MODEL, panel, shrinkage=0).params[:SERIES].to_numpy() / panel.mean(0)
    assert_allclose(shares, shares[0], rtol=1e-5)


@pytest.mark.slow
def test_zero_shares_cross_effects_covariates_and_the_parts_of_an_epidemic(meningo):
    everyone, x = mw.Network(1 - np.eye(4)), np.random.default_rng(0).random((len(meningo), 1))
    parts = {name: {"intercept": "separate"} for name in ("own", "neighbours")}
    pairs = [
        (
            mw.INGARCH(),
            mw.INGARCH(A="scalar", B=everyone, D="common"),
            {"c": np.inf, "A": 0, "B": 0, "B[others]": 0, "D": 0},
        ),
        (
            mw.EndemicEpidemic(endemic={"effects": "separate"}, **parts),
            mw.EndemicEpidemic(neighbours=True),
            {"endemic": np.inf, "endemic:x1": 0, "own": 0, "neighbours": 0},
        ),
    ]
    for separate, shared, spreads in pairs:
        ours, theirs = (
            mw.fit(*how[:1], meningo, exog=x, shrinkage=how[1])
            for how in ((separate, spreads), (shared, None))
        )
        assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-4)


def test_a_stated_spread_gives_the_ridge_regression_with_the_noise_over_its_square(panel):
    fit, spread = mw.fit(MODEL, panel, estimator="lse", shrinkage={"c": np.inf, "B": 0.05}), 0.05
    past, now = (part - part.mean(0) for part in (panel[:-1], panel[1:]))
    information, slopes = (past**2).sum(0), fit.params[SERIES:].to_numpy()
    # Each slope is a weighted mean of its own regression's and the common one, which shows its
    # penalty.
    alone, common = (past * now).sum(0) / information, fit.shrinkage.loc["B", "common"]
    penalties = information * (alone - slopes) / (slopes - common)
    assert common == pytest.approx(np.average(slopes, weights=penalties), rel=1e-6)
    ratios = penalties * spread**2 / (fit.resid[1:] ** 2).mean().to_numpy()
    # The dispersions borrow 5 rows in 108 from the panel, and the series' common shocks take up to
    # 0.4 of the noise.
    assert ratios.max() / ratios.min() < 1.1
    assert 0.6 < np.median(ratios) < 1.05


def test_the_estimated_spread_is_that_of_a_random_effects_meta_analysis(panel):
    y = own_lag_panel(np.random.default_rng(1), SERIES, ROWS, spread=0.15, correlation=0)[0]
    alone = mw.fit(MODEL, y, estimator="qmle")
    expected = (
        combine_effects(alone.params[SERIES:], alone.bse[SERIES:] ** 2, method_re="iterated").tau2
        ** 0.5
    )
    # The two estimate the noise in other ways. It is a third of the variance, and known to a tenth.
    assert mw.fit(MODEL, y, estimator="qmle", shrinkage="auto").shrinkage.loc[
        "B", "spread"
    ] == pytest.approx(expected, rel=0.05)


@pytest.mark.thorough
def test_a_series_that_is_all_zero_short_or_late_borrows(panel):
    y = panel.copy()
    y[:, 0], y[:-2, 1], y[:70, 2], y[3:, 3] = 0, np.nan, np.nan, np.nan
    with pytest.raises(mw.InputError, match='shrinkage="auto"'):
        mw.fit(MODEL, y, missing="skip")
    for estimator in ESTIMATORS:
        fit = mw.fit(MODEL, y, missing="skip", shrinkage="auto", estimator=estimator)
        common, spread, _ = fit.shrinkage.loc["B"]
        assert fit.converged and fit.bse.notna().all()
        assert (np.abs(fit.params[["B[y1]", "B[y2]", "B[y4]"]] - common) < spread).all()
        assert_allclose(fit.bse[["B[y1]", "B[y2]", "B[y4]"]], spread, rtol=0.15)
    forecast = fit.forecast(3)
    assert forecast["y1"].max() < 0.02
    # Between its two values and their mean.
    assert forecast["y2"].mean() == pytest.approx(y[-2:, 1].mean(), rel=0.5)
    y[:, 1] = np.nan
    with pytest.raises(mw.InputError, match="y2 has no value"):
        mw.fit(MODEL, y, missing="skip", shrinkage="auto")


def test_fixed_coefficients_stay_out_of_their_kind(panel):
    fit = mw.fit(MODEL, panel, shrinkage=0, fixed={"B[y1]": 0.9})
    assert (fit.params["B[y1]"], np.isnan(fit.bse["B[y1]"])) == (0.9, True)
    assert_allclose(fit.params[SERIES + 1 :], fit.shrinkage.loc["B", "common"], rtol=1e-5)


@pytest.mark.slow
def test_feedback_is_not_pushed_towards_1():
    rng = np.random.default_rng(0)
    model = mw.INGARCH(link="log", B="diagonal", obs_lags=2, seasons=26)
    d = 30
    truth = mw.Coefs(
        np.full(d, 1.0),
        0.2 * np.eye(d),
        [np.diag(rng.normal(0.35, 0.08, d)), np.zeros((d, d))],
        rng.normal(0.2, 0.1, (d, 2)),
    )
    fit = mw.fit(model, mw.simulate(model, truth, 250, seed=0), estimator="qmle", shrinkage="auto")
    assert abs(fit.shrinkage.loc["A", "common"] - 0.2) < 3 * fit.bse["A[y1]"] < 0.6


@pytest.mark.thorough
def test_batches_the_bootstrap_and_pickles(panel, shrunk):
    assert_allclose(
        mw.fit_batch(MODEL, panel[None], shrinkage="auto").bse[0], shrunk.bse, rtol=1e-5
    )
    bootstrap = shrunk.bootstrap(200)
    assert bootstrap.failed == 0
    # The mean of 60 ratios, each with the errors of 200 draws and of a sandwich from 103 rows.
    assert (bootstrap.bse / shrunk.bse)[SERIES:].mean() == pytest.approx(
        1, abs=3 * np.sqrt((1 / 400 + 1 / 100) / SERIES)
    )
    assert (np.abs(bootstrap.params.mean() - shrunk.params) < 0.3 * shrunk.bse).all()
    copy = pickle.loads(pickle.dumps(shrunk))
    assert copy.shrinkage.equals(shrunk.shrinkage) and copy.cov_params().equals(shrunk.cov_params())
    assert_allclose(np.diag(copy.cov_params()), shrunk.bse**2)


def test_a_wide_summary_leads_with_the_kinds_and_fits_a_screen(shrunk):
    summary = shrunk.summary()
    assert next(iter(summary.tables)) == "Shrinkage"
    assert len(str(summary).splitlines()) < 40
    panels = shrunk.plot_coefs().axes
    assert_allclose(panels[1].lines[0].get_ydata(), np.sort(shrunk.params[SERIES:]))


def test_the_command(panel, shrunk, tmp_path, capsys):
    pd.DataFrame(panel).add_prefix("s").to_csv(tmp_path / "y.csv", index=False)
    words = [
        "fit",
        str(tmp_path / "y.csv"),
        "--mean-lags=0",
        "--B=diagonal",
        "--no-cache",
        "--json",
        "--shrinkage",
    ]
    assert main([*words, "-o", str(tmp_path / "out.csv")]) == 0
    assert json.loads(capsys.readouterr().out)["shrinkage"][1]["spread"] == pytest.approx(
        shrunk.shrinkage["spread"]["B"]
    )
    assert [len(pd.read_csv(tmp_path / name)) for name in ("out.csv", "out-shrinkage.csv")] == [
        2 * SERIES,
        2,
    ]
    assert main([*words, "B=0.03", "c=inf"]) == 0
    assert [row["spread"] for row in json.loads(capsys.readouterr().out)["shrinkage"]] == [
        None,
        0.03,
    ]


@pytest.mark.parametrize(
    ("model", "shrinkage", "message"),
    [
        (MODEL, -1, "number from 0"),
        (MODEL, True, "number from 0"),
        (MODEL, "yes", "number from 0"),
        (MODEL, {"A": 0}, "kinds are c, B"),
        (mw.INGARCH(mean_lags=0, B="scalar", intercept="common"), "auto", "has none"),
        (
            mw.CustomModel(lambda theta, mean, y, x: theta[0] + 0 * y, names=["c"], start=[1]),
            "auto",
            "has none",
        ),
    ],
)
def test_what_cannot_be_shrunk_is_refused(panel, model, shrinkage, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(model, panel, shrinkage=shrinkage)


def test_tests_that_the_pull_would_mislead_are_those_of_the_separate_model(panel, shrunk):
    separate = mw.fit(MODEL, panel)
    for ask in (
        lambda fit: fit.hausman_test(bootstrap=0),
        lambda fit: fit.wald_test("B[y1] = 0.4"),
    ):
        assert ask(shrunk).statistic == ask(separate).statistic
        assert ask(shrunk).method.endswith("without shrinkage")
    assert shrunk.pvalues.isna().all()
