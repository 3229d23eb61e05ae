import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import ring

MODEL, TRUTH = mw.INGARCH(), ring(3, 0.25)
CROSS = [f"B[y{i},y{j}]" for i in (1, 2, 3) for j in (1, 2, 3) if i != j]


@pytest.fixture(scope="module")
def y():
    return mw.simulate(MODEL, TRUTH, 1000, copula=mw.GaussianCopula(0.4), replications=3, seed=0)


@pytest.fixture(scope="module")
def fit(y):
    return mw.fit(MODEL, y[0], sparse="auto")


def test_the_kept_effects_are_those_of_the_smaller_model(y, fit):
    assert np.array_equal(fit.coefs.B[0] > 0, TRUTH.B > 0)
    smaller = mw.fit(mw.INGARCH(B=TRUTH.B > 0), y[0])
    assert_allclose(fit.params[smaller.params.index], smaller.params, atol=1e-5)
    assert_allclose(fit.bse.dropna(), smaller.bse, rtol=1e-3)
    assert_allclose(fit.qic, smaller.qic)
    assert_allclose(fit.forecast(2), smaller.forecast(2), rtol=1e-5)
    assert mw.compare([fit])["parameters"].item() == 12 and not fit.warnings


def test_a_penalty_is_the_squared_z_that_an_effect_needs(y, fit):
    squares = mw.fit(MODEL, y[0]).tvalues[CROSS][fit.params[CROSS] > 0] ** 2
    kept = [
        (mw.fit(MODEL, y[0], sparse=penalty).params[CROSS] > 0).sum()
        for penalty in (squares.min() / 3, 3 * squares.max())
    ]
    assert kept == [3, 0]


def test_nothing_is_inferred_as_if_the_model_were_given(y, fit):
    assert fit.pvalues.isna().all() and fit.conf_int(bootstrap=0).isna().all(axis=None)
    assert fit.summary(bootstrap=0).tables["Estimates"]["p"].isna().all()
    assert fit.long_run()[["lower", "upper", "p"]].isna().all(axis=None)
    assert fit.impulse_response(2).table()["upper"].isna().all()
    assert "3 of 6 kept" in str(pickle.loads(pickle.dumps(fit)).summary())
    for name in CROSS[:2]:
        test = fit.wald_test(name, bootstrap=0)
        assert test.statistic == mw.fit(MODEL, y[0]).wald_test(name, bootstrap=0).statistic
        assert "without selection" in test.method


def test_the_plot_has_an_arrow_from_each_source(fit):
    panel = next(one for one in fit.plot_coefs().axes if "kept" in one.get_title())
    places = {tuple(point): place for place, point in enumerate(panel.lines[0].get_xydata())}
    arrows = [one for one in panel.texts if not one.get_text()]
    found = sorted([places[tuple(one.xy)], places[tuple(one.xyann)]] for one in arrows)
    assert found == np.argwhere((TRUTH.B > 0) & ~np.eye(3, dtype=bool)).tolist()


@pytest.mark.thorough
def test_batches_and_studies_select_as_a_fit_does(y, fit):
    batch = mw.fit_batch(MODEL, y, sparse="auto", width=2)
    study = mw.monte_carlo(MODEL, y, estimators=["qmle", "adaptive"], sparse="auto")
    assert_allclose([batch.params[0], study.params["adaptive"][0]], [fit.params] * 2, atol=1e-5)
    assert_allclose(batch.bse[0], fit.bse, rtol=1e-3)
    assert_allclose(
        study.params["qmle"][0], mw.fit(MODEL, y[0], estimator="qmle").params, atol=1e-5
    )
    assert not batch.concerns and "adaptive" in str(study.summary())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mw.INGARCH(B="diagonal"), {}, "none of its own"),
        (MODEL, {"shrinkage": "auto"}, "cannot be combined"),
        (MODEL, {"estimator": "qmle"}, "cannot use the given sparse"),
        (MODEL, {"sparse": True}, "or a number above 0"),
    ],
)
def test_refusals(y, model, options, message):
    with pytest.raises(mw.InputError, match=message):
        mw.fit(model, y[0], **{"sparse": "auto"} | options)
