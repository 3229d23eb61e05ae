"""Score tests, the search for interventions, and impulse responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import (
    COUNTS,
    diagonal_full,
    loop_means,
    numerical_jacobian,
    quietly,
    shared_file,
    table,
)


def test_known_interventions_in_the_campylobacter_series():
    y = table("campylobacter.csv")["cases"]
    fit = mw.fit(mw.INGARCH(obs_lags=[1, 13], mean_lags=0), y, estimator="qmle", cov_type="model")
    pulse, step = mw.intervention(y, 99, kind="pulse"), mw.intervention(y, 83)
    tested = (
        pulse,
        step,
        pd.concat([pulse, step], axis=1),
        mw.intervention(y, 99, kind="decay", decay=0.8),
    )
    assert_allclose(
        [fit.score_test(exog).statistic for exog in tested],
        [87.3750, 25.6943, 109.7185, 80.0507],
        rtol=1e-3,
    )


def test_pnars_linearity_statistics():
    model = mw.INGARCH(
        mean_lags=0, B=mw.Network(pd.read_csv(shared_file("chicago_edges.csv"))), intercept="common"
    )
    fit = mw.fit(model, table("chicago_burglaries.csv"), estimator="qmle", cov_type="hessian")
    assert fit.linearity_test("smooth", at=0.066979).statistic == pytest.approx(13.737, rel=1e-3)
    assert fit.linearity_test("threshold", at=1.257867).statistic == pytest.approx(40.123, rel=1e-3)
    assert fit.linearity_test().pvalue < 0.01


@pytest.mark.parametrize("estimator", ["qmle", "lse", "mwlse"])
def test_the_robust_statistic_follows_its_formula_through_mean_feedback(pair, estimator):
    fit = mw.fit(mw.INGARCH(), pair, estimator=estimator)
    x = np.random.default_rng(0).normal(size=(200, 1))
    theta = np.r_[fit.params, 0, 0]
    jacobian = numerical_jacobian(
        lambda at: loop_means(diagonal_full(at[:8], 2)._replace(D=at[8:, None]), pair, exog=x),
        theta,
    )[1:]
    sd = np.sqrt(fit.working_variance.to_numpy()[1:])
    weighted = np.linalg.solve(
        sd[:, :, None] * sd[:, None] * fit.working_correlation.to_numpy(), jacobian
    )
    scores = np.einsum("tia,ti->ta", weighted, fit.resid[1:])
    H = np.einsum("tia,tib->ab", weighted, jacobian)
    u = scores[:, 8:] - scores[:, :8] @ np.linalg.solve(H[:8, :8], H[:8, 8:])
    test = fit.score_test(x)
    assert (test.statistic, test.df) == (
        pytest.approx(u.sum(0) @ np.linalg.solve(u.T @ u, u.sum(0)), rel=1e-5),
        2,
    )


def test_what_cannot_be_tested_is_said(pair):
    fit = mw.fit(mw.INGARCH(), pair)
    with pytest.raises(mw.InputError, match="nothing to test"):
        fit.score_test(np.full(200, 3.0))
    with pytest.raises(mw.InputError, match="common is for covariates"):
        fit.score_test("A[y1] = 0.3", common=True)


@pytest.mark.thorough
def test_a_pulse_in_one_series_and_a_step_in_all_are_found():
    exog = np.stack([mw.intervention(200, 60, kind="pulse"), mw.intervention(200, 120)], axis=1)
    y = mw.simulate(
        mw.INGARCH(),
        COUNTS._replace(D=[[0, 4], [30, 4]]),
        200,
        exog=exog,
        copula=mw.GaussianCopula(0.5),
        seed=0,
    )
    with quietly():
        found = mw.fit(mw.INGARCH(), y, estimator="qmle").detect_interventions(draws=199)
    rows = found.table().set_index("kind")
    assert (rows.loc["pulse", "time"], rows.loc["pulse", "series"], rows.loc["step", "series"]) == (
        60,
        "y2",
        "all",
    )
    assert rows.loc["step", "time"] == pytest.approx(120, abs=2)
    assert rows.loc["pulse", "size"] == pytest.approx(30, abs=15)
    assert "Not significant" in str(found)
    assert [len(panel.texts) for panel in found.plot().axes] == [1, 2]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).table(), found.table())


def test_linear_impulse_responses_are_powers_of_the_coefficients(pair):
    fit = mw.fit(mw.INGARCH(), pair)
    responses, A, B = fit.impulse_response(3, draws=4000).table(), fit.coefs.A[0], fit.coefs.B[0]
    expected = np.array([np.linalg.matrix_power(A + B, step) @ B for step in range(3)])
    assert_allclose(responses["response"], expected.transpose(2, 0, 1).ravel())
    assert_allclose(
        responses.loc[("y1", 1, "y1"), ["lower", "upper"]],
        fit.conf_int(0.1).loc["B[y1,y1]"],
        atol=0.015,
    )
    assert len(fit.impulse_response(3, impulse="y2").plot().axes) == 2


@pytest.mark.thorough
def test_a_year_and_its_square_are_tested_beside_a_year_that_the_fit_has():
    y = mw.datasets.seatbelts()["front"][:72]
    years = (y.index.year + y.index.month / 12).to_numpy()
    tests = []
    for t in (years, years - years.mean()):
        fit = mw.fit(mw.INGARCH(link="log", mean_lags=0), y, exog=t, estimator="qmle")
        tests.append(fit.score_test(np.c_[t, t**2, t**3]))
        with pytest.raises(mw.InputError, match="nothing to test"):
            fit.score_test(3 * t - 7)
    assert (tests[0].statistic, tests[0].df) == (pytest.approx(tests[1].statistic, rel=1e-4), 2)


def test_the_response_of_a_positive_series_is_its_elasticity_times_the_ratio_of_the_means():
    y = mw.datasets.index_ranges()[:200] / 1000
    fit = mw.fit(mw.ACD(link="logacd", mean_lags=0), y, estimator="qmle")
    B, level = fit.coefs.B[0], y.mean().to_numpy()
    expected = np.exp(fit.coefs.c + B @ np.log(level))[:, None] * B / level
    assert_allclose(fit.impulse_response(1, draws=2).table()["response"], expected.T.ravel())
