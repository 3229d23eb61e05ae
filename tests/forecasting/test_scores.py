"""Quantiles, sums, exchange formats, backtest scores and their comparison."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from numpy.testing import assert_allclose
from scipy import signal, stats

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from mwlse_jax.core.arrays import quantiles_of
from mwlse_jax.forecasting.distributions.counts import count_log_chance
from mwlse_jax.forecasting.later_rows import Regressors, future_rows
from mwlse_jax.forecasting.projection import project
from mwlse_jax.forecasting.scores import (
    HUB_LEVELS,
    crps,
    dawid_sebastiani,
    diebold_mariano,
    energy,
    weighted_interval,
)
from tests.support import quietly, table


def test_scores_agree_with_scoringrules():
    rng = np.random.default_rng(0)
    paths, actual = rng.gamma(3, 2, (300, 4)), rng.gamma(3, 2, 4)
    assert_allclose(
        crps(paths, actual), scoringrules.crps_ensemble(actual, paths.T, estimator="fair")
    )
    assert_allclose(dawid_sebastiani(paths, actual), scoringrules.dssuv_ensemble(actual, paths.T))
    assert energy(paths, actual) == pytest.approx(
        scoringrules.es_ensemble(actual, paths, estimator="fair")
    )
    quantiles, alphas = quantiles_of(paths, HUB_LEVELS), 2 * np.array(HUB_LEVELS[:11])
    intervals = scoringrules.interval_score(actual, quantiles[:11].T, quantiles[:11:-1].T, alphas)
    assert_allclose(
        weighted_interval(quantiles, actual),
        (np.abs(actual - quantiles[11]) / 2 + intervals @ alphas / 2) / 11.5,
    )
    counts, mean = np.array([0.0, 3, 9]), np.array([2.0, 2, 4])
    assert_allclose(
        -count_log_chance(counts, mean, 1 + mean / 5),
        scoringrules.logs_negbinom(counts, 5, 5 / (5 + mean)),
    )
    assert_allclose(
        -count_log_chance(counts, mean, 1 - mean / 10),
        scoringrules.logs_binomial(counts, 10, mean / 10),
    )


def test_the_log_score_of_tscounts_campylobacter_fit():
    y = table("campylobacter.csv")["cases"]
    mean = (
        mw.fit(mw.INGARCH(obs_lags=[1, 13], mean_lags=0), y, estimator="qmle")
        .fittedvalues.iloc[13:, 0]
        .to_numpy()
    )
    assert -count_log_chance(
        y[13:].to_numpy(), mean, np.full(127, 1 + 1e-7)
    ).mean() == pytest.approx(3.076990, abs=1e-5)


def test_quantiles_sums_and_long_tables(meningo_fit):
    forecast = meningo_fit.forecast(3)
    quantiles, last = forecast.quantiles([0.1, 0.5]), forecast.index[-1]
    assert (
        (forecast.paths[:, 2, 3] <= quantiles.loc[(last, "over20"), 0.1]).mean()
        >= 0.1
        > (forecast.paths[:, 2, 3] < quantiles.loc[(last, "over20"), 0.1]).mean()
    )
    assert_allclose(forecast.total()["total"], forecast.sum(axis=1))
    both = forecast.total("both", series=["under1", "over20"])
    assert np.array_equal(both.paths.ravel(), forecast.paths[..., [0, 3]].sum((1, 2)))
    assert len(both.plot_fan().axes) == 1
    nixtla = forecast.to_nixtla(levels=[80]).set_index(["unique_id", "ds"])
    assert list(nixtla) == ["mwlse", "mwlse-lo-80", "mwlse-hi-80"]
    assert nixtla.loc[("over20", last)].tolist()[:2] == [
        forecast.loc[last, "over20"],
        quantiles.loc[(last, "over20"), 0.1],
    ]
    hub = forecast.to_hubverse(target="inc case").query(
        "location == 'over20' and horizon == 3 and output_type_id == 0.5"
    )
    assert hub.iloc[0].tolist() == [
        pd.Timestamp("1997-12-01"),
        "inc case",
        3,
        "over20",
        last,
        "quantile",
        0.5,
        quantiles.loc[(last, "over20"), 0.5],
    ]


@pytest.mark.thorough
def test_the_estimates_uncertainty_adds_the_variance_of_the_mean(pair):
    with quietly():
        fit = mw.fit(mw.INGARCH(), pair[:40], fixed={"A[y1]": 0, "A[y2]": 0}, nonnegative=False)
    regressors, own = np.r_[1, pair[39]], ["c[y1]", "B[y1,y1]", "B[y1,y2]"]
    future = future_rows(fit.record, fit.record.data, 1, Regressors(None, None))
    seeds = 50
    pairs = 50

    def variance_of_the_mean(seed):
        rng = np.random.default_rng(seed)
        projection = project(fit.record, fit.record.data, future, 2 * pairs, rng, uncertainty=True)
        return projection.sources[0][1][:, 0, 0].var()

    # Each forecast draws 50 opposite pairs, so the average is a chi-squared with 2,500 degrees of
    # freedom, rescaled. The manual gives the widening.
    expected = regressors @ fit.cov_params().loc[own, own] @ regressors * (1 + 10 / 39) ** 2
    error = np.sqrt(2 / (seeds * pairs))
    assert np.mean([variance_of_the_mean(seed) for seed in range(seeds)]) == pytest.approx(
        expected, rel=3 * error
    )
    assert (
        fit.forecast(1, paths=100_000).paths.var(0)[0, 0]
        > fit.forecast(1, paths=100_000, uncertainty=False).paths.var(0)[0, 0]
    )


def test_the_baseline_and_the_comparison(pair):
    with quietly():
        ours = mw.backtest(mw.INGARCH(), pair, initial=150)
        naive = mw.backtest("seasonal naive", pair, initial=150, period=3)
    assert_allclose(naive.forecasts["mean"], pair[147:197].ravel())
    assert list(ours.quantiles) == list(HUB_LEVELS)
    differences = (ours.forecasts["CRPS"] - naive.forecasts["CRPS"]).groupby("origin").mean()
    test = ours.compare(naive)
    assert test.statistic == pytest.approx(-naive.compare(ours).statistic)
    assert np.sign(test.statistic) == np.sign(differences.mean())
    assert test.pvalue == pytest.approx(2 * stats.t.sf(abs(test.statistic), test.df))
    poisson = -stats.poisson.logpmf(ours.forecasts["actual"], ours.forecasts["mean"]).mean()
    assert ours.scores().loc[1, "log"] == pytest.approx(poisson, abs=0.05)


@pytest.mark.parametrize(
    ("moving", "persistence", "overlap", "most"),
    [([1], 0, 0, 0.07), ([1], 0.8, 0, 0.1), ([1, -0.6], 0.9, 0, 0.12), ([1] * 4, 0, 3, 0.07)],
)
def test_the_comparison_holds_its_size_when_differences_persist(moving, persistence, overlap, most):
    noise = np.random.default_rng(0).normal(size=(600, 200))
    origins = pd.RangeIndex(100, name="origin")
    pvalues = [
        diebold_mariano(pd.Series(row, origins), overlap)[2]
        for row in signal.lfilter(moving, [1, -persistence], noise)[:, 100:]
    ]
    assert 0.02 <= np.mean(np.less(pvalues, 0.05)) <= most


def test_the_comparison_finds_half_a_standard_deviation():
    differences = np.random.default_rng(0).normal(0.5, 1, (200, 100))
    origins = pd.RangeIndex(100, name="origin")
    assert (
        np.mean([diebold_mariano(pd.Series(row, origins), 0)[2] < 0.05 for row in differences])
        > 0.9
    )


def test_positive_data_have_a_qlike_that_does_not_depend_on_their_unit(pair):
    ranges = mw.datasets.index_ranges()[:200]
    one, other = (
        mw.backtest("seasonal naive", y, initial=150, period=1) for y in (ranges, 7 * ranges)
    )
    ratios = (ranges / ranges.shift())[150:].to_numpy()
    expected = (ratios - np.log(ratios) - 1).mean()
    assert_allclose([run.scores().loc[1, "QLIKE"] for run in (one, other)], expected)
    weekly = mw.backtest("seasonal naive", ranges, initial=150, period=5)
    assert 0 < one.compare(weekly, score="QLIKE").pvalue < 1
    assert "QLIKE" not in mw.backtest("seasonal naive", pair // 3, initial=150).scores()


def test_a_backtest_from_the_command(pair, tmp_path, capsys):
    pd.DataFrame(pair, columns=["a", "b"]).to_csv(tmp_path / "y.csv", index=False)
    assert (
        main(
            [
                "backtest",
                str(tmp_path / "y.csv"),
                "--initial",
                "190",
                "-o",
                str(tmp_path / "s.csv"),
                "--no-cache",
            ]
        )
        == 0
    )
    assert "Against the baseline" in capsys.readouterr().out
    assert_allclose(
        pd.read_csv(tmp_path / "s.csv", index_col=0),
        mw.backtest(mw.INGARCH(), pair, initial=190).scores(),
    )
    assert pd.read_csv(tmp_path / "s-quantiles.csv").shape == (20, 26)
