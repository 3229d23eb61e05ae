"""Model options, categorical and custom models, and invariances."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import mwlse_jax as mw
from mwlse_jax.core.labels import Labels
from mwlse_jax.models.linear import blocks

ESTIMATORS = ["qmle", "lse", "mwlse"]
ABCD = Labels(("a", "b", "c", "d"))


def neighbours(network, labels=ABCD):
    recursion = mw.INGARCH(mean_lags=0, B=network, intercept="common").bind(labels)
    return recursion.coefficients(np.array([1.0, 1.0, 0.0])).B[0]


def test_every_form_of_a_network_gives_the_same_matrix():
    adjacency = np.array([[0, 1, 3, 0], [1, 0, 0, 0], [3, 0, 0, 0], [0, 0, 0, 0]])
    expected = [[0, 0.25, 0.75, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]]
    shuffled = pd.DataFrame(adjacency, list("abcd"), list("abcd")).loc[list("cadb"), list("dcba")]
    for given in (adjacency, sparse.csr_array(adjacency), shuffled):
        assert_allclose(neighbours(mw.Network(given)), expected)
    for edges in (
        [("c", "a", 3), ("a", "b", 1)],
        pd.DataFrame({"from": [2, 0], "to": [0, 1], "weight": [3, 1]}),
    ):
        assert_allclose(neighbours(mw.Network(edges, directed=False)), expected)


def test_doubtful_networks_are_said():
    with pytest.raises(mw.InputError, match="directed=False"):
        mw.Network([("a", "b")])
    with pytest.raises(ValueError, match="nodes z are not among the series"):
        neighbours(mw.Network([("a", "z")], directed=True))
    with pytest.raises(ValueError, match="2 nodes but there are 4 series"):
        neighbours(mw.Network([[0, 1], [1, 0]]))


def test_a_labelled_mask_is_aligned_by_name():
    mask = pd.DataFrame([[True, True], [False, True]], list("ba"), list("ba"))
    labels = Labels(("a", "b"))
    assert mw.INGARCH(mean_lags=0, B=mask).bind(labels).names(labels)[2:] == [
        "B[a,a]",
        "B[b,a]",
        "B[b,b]",
    ]


def test_persistence_is_the_largest_root(monkeypatch):
    for structure in ("diagonal", "full"):
        recursion = mw.INGARCH(obs_lags=[1, 3], A=structure, B=structure).bind(Labels(("a", "b")))
        coefs = mw.Coefs([1, 1], 0.2 * np.eye(2), [0.3 * np.eye(2), np.diag([0.25, 0.1])])
        theta = recursion.params.flatten(coefs, "coefs", Labels.numbered(recursion.d))
        expected = np.abs(np.roots([1, -0.5, 0, -0.25])).max()
        assert recursion.persistence(theta, None) == pytest.approx(expected)
    monkeypatch.setattr(blocks, "_LARGEST_DENSE", 0)
    assert recursion.persistence(theta, None) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_units_of_the_series_do_not_matter(estimator):
    y, units = mw.datasets.index_ranges(), np.array([1e9, 1e-3])
    plain, scaled = (mw.fit(mw.ACD(), data, estimator=estimator) for data in (y, y * units))
    assert scaled.converged
    assert_allclose(scaled.fittedvalues / units, plain.fittedvalues, rtol=1e-7)
    assert_allclose(scaled.tvalues, plain.tvalues, atol=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_units_of_a_covariate_do_not_matter(estimator):
    data, model = mw.datasets.seatbelts(), mw.INGARCH(obs_lags=[1, 12], mean_lags=0, link="log")
    exog = data[["PetrolPrice", "law"]]
    plain, scaled = (
        mw.fit(model, data["VanKilled"], exog=x, estimator=estimator)
        for x in (exog, exog * [1e9, 1e-6])
    )
    assert_allclose(scaled.fittedvalues, plain.fittedvalues, rtol=1e-8)
    assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-6)


def test_reordering_the_series_reorders_the_result(meningo, meningo_fit):
    for seed in range(3):
        fit = mw.fit(
            mw.INGARCH(), meningo[np.random.default_rng(seed).permutation(meningo.columns)]
        )
        assert_allclose(fit.params[meningo_fit.params.index], meningo_fit.params, atol=1e-6)
        assert_allclose(fit.bse[meningo_fit.params.index], meningo_fit.bse, rtol=1e-5)


def test_an_exposure_is_a_glm_offset():
    data = mw.datasets.seatbelts()
    y, kms, waves = data["rear"], data["kms"], mw.harmonics(data, 12)
    fit = mw.fit(mw.INGARCH(mean_lags=0, link="log"), y, exposure=kms, exog=waves, estimator="qmle")
    design = np.c_[np.ones(191), np.log((1 + y) / kms)[:-1], waves[1:]]
    glm = sm.GLM(y.to_numpy()[1:], design, sm.families.Poisson(), exposure=kms.to_numpy()[1:]).fit(
        cov_type="HC0", tol=1e-12
    )
    assert_allclose(fit.params, glm.params, rtol=1e-6)
    assert_allclose(fit.bse, glm.bse, rtol=1e-5)
    assert fit.aic == fit.qic  # the counts are overdispersed
    trusting = mw.fit(fit.model, y, exposure=kms, exog=waves, estimator="qmle", cov_type="model")
    assert trusting.aic == pytest.approx(glm.aic)
    assert fit.qic == pytest.approx(
        -2 * glm.llf + 2 * np.trace(glm.cov_params() @ np.linalg.inv(glm.normalized_cov_params)),
        rel=1e-6,
    )
    with pytest.raises(ValueError, match="Pass exposure"):
        fit.forecast(2, exog=waves[:2].to_numpy())


def test_free_signs_give_ordinary_least_squares(pair):
    pair[1:, 0] = np.maximum(pair[1:, 0] - 0.8 * pair[:-1, 1] + 6, 0)
    fit = mw.fit(
        mw.INGARCH(mean_lags=0), pair, nonnegative=False, estimator="mwlse", cov_type="sandwich"
    )
    ols = sm.OLS(pair[1:, 0], sm.add_constant(pair[:-1])).fit(cov_type="HC0")
    first_row = ["c[y1]", "B[y1,y1]", "B[y1,y2]"]
    assert_allclose(fit.first_stage.params[first_row], ols.params, rtol=1e-8)
    assert_allclose(fit.first_stage.bse[first_row], ols.bse, rtol=1e-8)
    assert fit.converged
    assert fit.tvalues["B[y1,y2]"] < -2


@pytest.fixture(scope="module")
def weather():
    model = mw.CategoricalAR(mean_lags=0, categories=["rain", "cloud", "sun"])
    labels = mw.simulate(model, mw.Coefs([0.15, 0.2], None, np.diag([0.3, 0.2])), 250, seed=3)
    return pd.Series(labels[:, 0], name="sky")


def test_categorical_qmle_is_multinomial_logit(weather):
    order = ["rain", "cloud", "sun"]
    model = mw.CategoricalAR(mean_lags=0, B=np.ones((2, 2), bool), link="logit", categories=order)
    fit = mw.fit(model, weather, estimator="qmle")
    seen = pd.get_dummies(weather)[order].to_numpy(float)
    logit = sm.MNLogit(seen[1:, [2, 0, 1]].argmax(1), sm.add_constant(seen[:-1, :2])).fit(
        disp=0, cov_type="HC0"
    )
    assert fit.objective == pytest.approx(-logit.llf)
    assert fit.aic == pytest.approx(logit.aic)
    assert_allclose(
        fit.fittedvalues["sky"][["sun", "rain", "cloud"]][1:], logit.predict(), atol=1e-7
    )
    assert_allclose(fit.bse.iloc[:2], logit.bse[0], rtol=1e-5)
    # The model is saturated, so every weighting gives the transition frequencies.
    assert_allclose(mw.fit(model, weather).params, fit.params, atol=1e-6)


def test_categorical_probabilities_sum_to_one_on_the_constraint():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(
        {name: np.repeat(rng.choice(list("abc"), 50), 5) for name in ("north", "south")}
    )
    fit = mw.fit(mw.CategoricalAR(B="diagonal"), y)
    totals = (fit.coefs.c + fit.coefs.A[0].sum(1) + fit.coefs.B[0].sum(1)).reshape(2, 2).sum(0)
    assert fit.converged
    assert fit.on_bound.all()
    assert_allclose(totals, 1, atol=1e-6)
    assert list(fit.fittedvalues["north"].columns) == list("abc")
    for probabilities in (fit.fittedvalues, fit.forecast(3)):
        assert (probabilities > 0).all(axis=None)
        assert_allclose(probabilities["south"].sum(axis=1), 1)
    assert "Pearson dispersion" in str(fit.summary())
    assert_allclose(fit.pit().mean(), 1)


def linear_step(theta, mean, y, x):
    return theta[:2] + theta[2:4] * mean + theta[4:].reshape(2, 2) @ y


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_custom_model_matches_the_built_in_one(pair, estimator):
    model = mw.CustomModel(
        linear_step,
        names=list("abcdefgh"),
        start=[1, 1] + [0.2] * 6,
        bounds=[(0, None)] * 8,
        family="poisson",
    )
    custom, built_in = (mw.fit(one, pair, estimator=estimator) for one in (model, mw.INGARCH()))
    assert_allclose(custom.params, built_in.params, atol=1e-6)
    assert_allclose(custom.bse, built_in.bse, rtol=1e-5)


def test_a_custom_model_takes_real_data_lags_and_covariates():
    model = mw.CustomModel(
        lambda theta, mean, y, x: theta[0] * x[0] + theta[1] * y[1],
        names=["x", "lag2"],
        start=[0, 0],
        lags=2,
    )
    x = np.random.default_rng(0).normal(size=(200, 1))
    y = mw.simulate(model, {"x": 2.0, "lag2": -0.5}, 200, exog=x, margin=mw.Normal(0.5), seed=0)
    fit = mw.fit(model, y, exog=x)
    ols = sm.OLS(y[2:], np.c_[x[2:], y[:-2]]).fit(cov_type="HC0")
    assert_allclose(fit.params, ols.params, rtol=1e-7)
    assert_allclose(fit.bse, ols.bse, rtol=1e-7)
    assert_allclose(fit.params, [2, -0.5], atol=0.15)
    assert fit.forecast(1, exog=[[1.0]]).iloc[0, 0] == pytest.approx(fit.params @ [1, y[-2, 0]])


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda theta, mean, y, x: theta if y[0] > 1 else mean, "jnp.where"),
        (lambda theta, mean, y, x: jnp.ones(5), r"must return \(2,\)"),
    ],
)
def test_a_faulty_step_function_is_explained(pair, step, message):
    with pytest.raises(ValueError, match=message):
        mw.fit(mw.CustomModel(step, names=["a"], start=[1]), pair)


def test_covariate_helpers(meningo):
    waves = mw.harmonics(meningo, 4, order=2, ahead=2)
    assert list(waves.columns) == ["sin1_4", "cos1_4", "cos2_4"]
    assert_allclose(waves.iloc[:3], [[0, 1, 1], [1, 0, -1], [0, -1, 1]], atol=1e-12)
    assert waves.index[-1] == pd.Timestamp("1998-02-01")
    assert list(mw.intervention(4, 2)) == [0, 0, 1, 1]
    assert list(mw.intervention(4, 1, kind="pulse")) == [0, 1, 0, 0]
    assert list(mw.intervention(meningo, "1997-11", kind="decay", decay=0.5, ahead=1)[-4:]) == [
        0,
        1,
        0.5,
        0.25,
    ]
    prices = pd.Series(
        [5, 9, 4, 4, 3],
        pd.to_datetime(["2020-01-10", "2020-01-31", "2020-02-28", "2020-03-31", "2020-04-01"]),
    )
    assert mw.return_directions(prices, frequency="M").iloc[:, 0].tolist() == [0, 1, 0]


def test_commas_in_names_never_give_two_parameters_one_name(pair):
    fit = mw.fit(mw.INGARCH(), pd.DataFrame(pair, columns=["a", "a,a"]))
    assert fit.params.index.is_unique
    assert fit.wald_test('B["a,a",a] = 0.1', bootstrap=0).statistic == pytest.approx(
        ((fit.params.iloc[6] - 0.1) / fit.bse.iloc[6]) ** 2
    )
