"""The QMLE first stage and the adaptive estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import mwlse_jax as mw
from tests.support import COUNTS, SEATBELT_COUNTS, quietly, shared_file, table

pytestmark = pytest.mark.filterwarnings("ignore:.*(unidentified|on a bound)")
HEAVY = mw.Coefs([0.03, 0.03], 0.65 * np.eye(2), [[0.25, 0.07], [0.07, 0.25]])


def test_the_weights_come_from_the_qmle(pair):
    fit = mw.fit(mw.INGARCH(), pair, estimator="mwlse", first_stage="qmle")
    qmle = mw.fit(mw.INGARCH(), pair, estimator="qmle")
    assert fit.first_stage.estimator == "qmle"
    assert_allclose(fit.first_stage.params, qmle.params)
    assert_allclose(fit.working_variance, qmle.fittedvalues)
    pearson = qmle.resid_pearson.to_numpy()[1:]
    assert fit.working_correlation.iloc[0, 1] == pytest.approx(
        pearson.prod(1).sum() / np.linalg.norm(pearson, axis=0).prod()
    )
    assert fit.first_stage.aic == pytest.approx(qmle.aic)


def test_adaptive_is_its_options_written_out_and_yields_to_the_users():
    y = mw.datasets.seatbelts()[SEATBELT_COUNTS]
    fit = mw.fit(mw.INGARCH(), y, correlation="equicorrelation", n_starts=1)
    written = mw.fit(
        mw.INGARCH(), y, estimator="mwlse", first_stage="qmle", variance="auto", iterations=2
    )
    assert_allclose(fit.params, written.params)
    assert fit.estimator == "adaptive"
    assert "Adaptive MWLSE" in str(fit.summary())
    usual = {
        "variance": "family",
        "correlation": "equicorrelation",
        "iterations": 1,
        "first_stage": "lse",
    }
    assert_allclose(
        mw.fit(mw.INGARCH(), y, n_starts=1, **usual).params,
        mw.fit(mw.INGARCH(), y, estimator="mwlse").params,
    )


@pytest.mark.thorough
def test_adaptive_is_the_same_in_batches_studies_backtests_and_bootstraps(samples):
    how = {"estimator": "adaptive"}
    fit = mw.fit(mw.INGARCH(), samples[0], **how)
    batch = mw.fit_batch(mw.INGARCH(), samples[:2], **how)
    assert_allclose(batch.params[0], fit.params, atol=1e-7)
    study = mw.monte_carlo(
        mw.INGARCH(),
        COUNTS,
        200,
        copula=mw.GaussianCopula(0.7),
        replications=2,
        seed=1,
        estimators=["qmle", "adaptive"],
    )
    assert_allclose(study.params["adaptive"], batch.params, atol=1e-7)
    assert_allclose(
        study.params["qmle"],
        mw.fit_batch(mw.INGARCH(), samples[:2], estimator="qmle").params,
        atol=1e-7,
    )
    backtest = mw.backtest(mw.INGARCH(), samples[0], initial=199, **how)
    assert_allclose(
        backtest.fits.params[0], mw.fit(mw.INGARCH(), samples[0][:199], **how).params, atol=1e-7
    )
    assert len(fit.bootstrap(4).fits.selected) == 4


def test_the_correlation_is_trusted_as_far_as_the_residuals_are_not_autocorrelated(meningo):
    fit = mw.fit(mw.INGARCH(), meningo, iterations=1)
    assert fit.selection.index[0][1] == "equicorrelation"
    z = (fit.first_stage.resid / np.sqrt(fit.working_variance)).to_numpy()[1:]

    def misfit(series):
        products = [series[k:] * series[:-k] for k in range(1, 13)]
        return np.mean([part.sum(0) ** 2 / (part**2).sum(0) for part in products])

    excess = max(misfit(z) / 1.25, misfit(z.sum(1)) / 2)
    assert excess > 1.6  # the model lacks the season
    unit = z / np.linalg.norm(z, axis=0)
    own, used = ((unit.T @ unit).sum() - 4) / 12, fit.working_correlation.iloc[0, 1]
    assert 3 * used / (1 + 3 * used) == pytest.approx(3 * own / (1 + 3 * own) / excess)


def test_a_wide_panel_keeps_its_level_under_a_mean_that_is_wrong():
    """The series differ in level and share a slow wave, and the model knows neither."""
    rng, wave = np.random.default_rng(0), 1 + 0.3 * np.cos(np.arange(72) / 23)
    y = rng.poisson(wave[:, None] * rng.gamma(10, 0.12, 400))
    with quietly():
        fit = mw.fit(mw.INGARCH(mean_lags=0, B="scalar", intercept="common"), y)
    assert fit.selection.index[0][1] == "equicorrelation"
    assert fit.params["c"] / (1 - fit.params["B"]) == pytest.approx(y.mean(), rel=0.1)
    limits = fit.conf_int()
    assert (limits["lower"] < fit.params - fit.bse).all()
    assert (limits["upper"] > fit.params + fit.bse).all()


@pytest.mark.thorough
def test_a_shared_effect_is_found_though_its_null_has_a_minimum_far_away():
    """Without B, A goes to 1 and holds each block at its average. The score there is negative."""
    edges = mw.Network(pd.read_csv(shared_file("chicago_edges.csv")), directed=False)
    model = mw.INGARCH(A="scalar", B=edges, intercept="common")
    fit = mw.fit(model, table("chicago_burglaries.csv"))
    assert fit.params["A"] < 0.95 and fit.params["B[own]"] > 10 * fit.bse["B[own]"]
    assert fit.pvalues["B[own]"] < 0.05 and fit.conf_int().loc["B[own]", "lower"] > 0


@pytest.mark.thorough
def test_a_dominated_first_stage_points_to_adaptive(pair):
    y = mw.simulate(mw.ACD(), HEAVY, 200, margin=mw.Weibull(0.5), seed=0)
    with quietly():
        assert 'Use estimator="adaptive"' in " ".join(
            mw.fit(mw.ACD(), y, estimator="mwlse").warnings
        )
        assert "dominated" not in " ".join(mw.fit(mw.ACD(), y).warnings)
    assert mw.fit(mw.INGARCH(), pair, estimator="mwlse").warnings == []


def test_studies_backtests_and_bootstraps_count_adjusted_weights(pair):
    with pytest.warns(mw.MWLSEWarning, match="In 2 of 2 replications of mwlse .* moved into range"):
        study = mw.monte_carlo(
            mw.INGARCH(),
            COUNTS._replace(c=[1, 1], A=0.3 * np.eye(2), B=np.full((2, 2), 0.2)),
            200,
            copula=mw.GaussianCopula(1 - 1e-11),
            replications=2,
        )
    assert study.adjusted.to_dict() == {"qmle": 0, "lse": 0, "mwlse": 2}
    with pytest.warns(mw.MWLSEWarning, match="In 2 of 2 fits .* moved into range"):
        mw.backtest(mw.INGARCH(), pair[:, [0, 0]], initial=198)


def test_the_order_of_the_columns_does_not_matter_even_if_neighbours_correlate_most():
    scores = np.random.default_rng(0).multivariate_normal(
        np.zeros(4), linalg.toeplitz(0.7 ** np.arange(4)), 200
    )
    model, order = mw.INGARCH(B="diagonal", mean_lags=0), [0, 2, 1, 3]
    y = stats.poisson.ppf(stats.norm.cdf(scores), 20)
    given, shuffled = (mw.fit(model, one).fittedvalues.to_numpy() for one in (y, y[:, order]))
    assert_allclose(given[:, order], shuffled, rtol=1e-6)


def outbreak(seed):
    """Weekly counts near 5, with one outbreak that no linear feedback follows."""
    means = np.full(400, 5.0)
    means[250:262] *= [3, 12, 22, 18, 14, 9, 6, 4, 3, 2, 2, 1.5]
    return np.random.default_rng(seed).poisson(means)


@pytest.mark.parametrize("seed", range(6))
def test_an_outbreak_neither_derails_the_second_reweighting_nor_collapses_an_interval(seed):
    y = outbreak(seed)
    with quietly():
        fit = mw.fit(mw.INGARCH(link="log"), y)
    deviances = [
        special.kl_div(y, one.fittedvalues.to_numpy()[:, 0])[1:].sum()
        for one in (fit, fit.first_stage)
    ]
    assert deviances[0] < 1.05 * deviances[1]
    reaches = fit.conf_int().sub(fit.params, axis=0).abs().div(fit.bse, axis=0)
    assert reaches.min(axis=None) > 0.5
    near = fit.params["A[y1]"] + fit.params["B[y1]"] + 1e-3
    assert fit.wald_test(f"A[y1] + B[y1] = {near}").pvalue > 0.5
