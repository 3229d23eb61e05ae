"""Dead seasons, series that are all zero, calendar years, totals, and cells without exposure."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import mwlse_jax as mw
from tests.support import STORED, quietly, table

LOG = mw.INGARCH(link="log", mean_lags=0)


def winter_outbreaks(seed):
    rng, t = np.random.default_rng(seed), np.arange(300)
    peak, size = rng.normal(8, 2, 7)[t // 52], rng.gamma(3, 12, (7, 6))[t // 52]
    season = np.exp(-0.5 * ((t % 52 - peak) / 2.2) ** 2)[:, None]
    return rng.poisson(size * season * rng.gamma(4, 1 / 4, (300, 6)))


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", ["qmle", "lse", "mwlse"])
@pytest.mark.parametrize("seed", range(3))
def test_a_dead_season_under_the_log_link_gives_a_usable_fit(estimator, seed):
    y, waves = winter_outbreaks(seed), mw.harmonics(300, 52, order=3, ahead=30)
    with pytest.warns(mw.MWLSEWarning) as caught:
        fit = mw.fit(mw.INGARCH(link="log", B="diagonal"), y, exog=waves[:300], estimator=estimator)
    assert any("A floor kept" in str(warning.message) for warning in caught)
    assert fit.converged
    assert fit.params.abs().max() < 20
    assert fit.mae()["overall"] < np.abs(y - y.mean(0)).mean() / 2
    assert 10 < fit.forecast(30, exog=waves[300:], paths=200).max(axis=None) < 200


@pytest.mark.thorough
@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_dead_season_does_not_dilute_the_dispersion(link):
    rng, open_ = np.random.default_rng(0), np.arange(1001) % 50 < 17
    y = (
        np.stack([rng.poisson(12, 1001), rng.negative_binomial(4, 4 / 16, 1001)], axis=1)
        * open_[:, None]
    )
    model, exog = mw.INGARCH(obs_lags=0, mean_lags=0, link=link), open_ * 1.0
    with quietly():
        fit = mw.fit(model, y[:1000], exog=exog[:1000], variance="nbinom")
    in_season = y[:1000][open_[:1000]]
    mean, variance = in_season.mean(0), in_season.var(0)
    assert_allclose(fit.dispersion, variance / mean, rtol=0.01)
    assert_allclose(fit.variance_params, np.maximum(variance - mean, 0) / mean**2, atol=1e-3)
    ahead = fit.forecast(1, exog=exog[1000:], paths=20_000)
    truths = [stats.poisson(12), stats.nbinom(4, 4 / 16)]
    for truth, lower, upper in zip(truths, ahead.lower.iloc[0], ahead.upper.iloc[0], strict=True):
        assert_allclose([lower, upper], truth.ppf([0.05, 0.95]), atol=1)


def test_a_year_and_its_square_give_the_glm():
    years = np.repeat(np.arange(2019.0, 2025), 12)
    y = np.random.default_rng(1).poisson(
        np.exp(4 + 0.1 * (years - 2021) - 0.05 * (years - 2021) ** 2)
    )
    centred = np.stack(
        [np.ones(71), np.log1p(y[:-1]), years[1:] - 2021, (years[1:] - 2021) ** 2], axis=1
    )
    glm = sm.GLM(y[1:], centred, family=sm.families.Poisson()).fit(cov_type="HC0")
    fits = [
        mw.fit(LOG, y, exog=np.stack([t, t**2], 1), estimator="qmle")
        for t in (years, years - 2021, 1e-6 * years)
    ]
    for fit, unit in zip(fits, (1, 1, 1e-12), strict=True):
        assert fit.warnings == []
        assert_allclose(fit.fittedvalues.iloc[1:, 0], glm.fittedvalues, rtol=1e-6)
        assert_allclose(
            [fit.params.iloc[-1] * unit, fit.bse.iloc[-1] * unit],
            [glm.params[-1], glm.bse[-1]],
            rtol=1e-5,
        )
        assert fit.qic == pytest.approx(fits[1].qic, abs=1e-4)
    twice = np.stack([years, 3 - 0.1 * years], 1)
    with pytest.warns(mw.MWLSEWarning, match=r"Not identified.*c\[y1\], D\[y1,x1\], D\[y1,x2\]"):
        assert mw.fit(LOG, y, exog=twice, estimator="qmle").bse.notna().sum() == 1


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"D": "common"}, {"D": [[1, 1], [1, 0]], "link": "softplus"}])
def test_shared_masked_and_fixed_covariates_may_be_moved_and_rescaled(pair, options):
    model = mw.INGARCH(**{"link": "log", "mean_lags": 0} | options)
    x = np.random.default_rng(0).random((200, 2, 2))
    near, far = (mw.fit(model, pair, exog=exog) for exog in (x, 1e7 + 10 * x))
    assert_allclose(far.fittedvalues, near.fittedvalues, rtol=1e-6)
    assert_allclose(10 * far.bse.filter(like="D["), near.bse.filter(like="D["), rtol=1e-5)
    held = mw.fit(
        model, pair, exog=1e7 + 10 * x, estimator="qmle", fixed=far.first_stage.params.tail(1)
    )
    assert_allclose(held.fittedvalues, near.first_stage.fittedvalues, rtol=1e-6)


def test_gaps_do_not_hide_that_a_series_is_the_total_of_others():
    y = mw.read_series(STORED / "tables" / "total_with_gaps.csv", periods="fill")
    model = mw.INGARCH(mean_lags=0)
    with quietly():
        fit = mw.fit(model, y, missing="skip", estimator="qmle")
        broken = mw.fit(
            model,
            y + np.random.default_rng(0).poisson(5, y.shape),
            missing="skip",
            estimator="qmle",
        )
    assert list(fit.bse.isna()) == [False] * 3 + [True] * 9
    assert "Not identified" in " ".join(fit.warnings)
    assert broken.bse.notna().all()


def test_a_series_of_zeros_may_share_its_coefficients(pair):
    y = np.c_[pair, np.zeros(200)]
    model = mw.INGARCH(mean_lags=0, B="scalar", intercept="common", link="log")
    glm = sm.GLM(
        y[1:].ravel(), sm.add_constant(np.log1p(y[:-1].ravel())), family=sm.families.Poisson()
    ).fit()
    with quietly():
        fit = mw.fit(model, y, estimator="qmle")
    assert_allclose(fit.params, glm.params, rtol=1e-6)
    assert np.isfinite(fit.forecast(3).table()).all(axis=None)
    assert fit.portmanteau_test(3, bootstrap=0).df == 2 * 2 * 3 - 1
    assert "Constant, and so left out" in str(fit.summary())
    with pytest.raises(
        mw.InputError,
        match=r"'y3' is constant \(all zero\), so c\[y3\] cannot be estimated.*common",
    ):
        mw.fit(mw.INGARCH(mean_lags=0, B="scalar", link="log"), y)


def test_the_measles_network_with_two_districts_without_a_case():
    y = table("weser_measles.csv").set_index("date")
    edges = table("weser_edges.csv").map("{:05d}".format)
    model = mw.INGARCH(mean_lags=0, B=mw.Network(edges, directed=False), intercept="common")
    with quietly():
        fit = mw.fit(model, y, estimator="adaptive")
    assert fit.converged
    assert (np.abs(fit.params - fit.first_stage.params) < 3 * fit.first_stage.bse).all()
    assert np.isfinite(fit.forecast(4).table()).all(axis=None)


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "count"), [(0, 0), (0, np.nan), (np.nan, np.nan), (np.nan, 0)])
def test_a_cell_without_exposure_is_a_gap(pair, size, count):
    exposure, gap = np.full((200, 2), 3.0), pair.copy()
    gap[10, 0] = np.nan
    expected = mw.fit(mw.INGARCH(), gap, exposure=exposure, missing="skip")
    exposure[10, 0], pair[10, 0] = size, count
    fit = mw.fit(mw.INGARCH(), pair, exposure=exposure)
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.fittedvalues.iloc[10, 0], size)
    ahead = fit.forecast(2, exposure=[[0, 3], [3, 3]])
    assert not ahead.paths[:, 0, 0].any()
    assert_allclose(ahead.iloc[1], expected.forecast(2, exposure=3).iloc[1])
