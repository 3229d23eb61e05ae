"""Studies of the user's own estimators, processes, samples and statistics."""

import pickle
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import COUNTS, quietly

pytestmark = pytest.mark.filterwarnings("ignore:.*no true value")
AR, TRUTH, JOINED = mw.INGARCH(mean_lags=0), [2.0, 0.5], mw.GaussianCopula(0.7)
SHIFT = 0.0


def least_squares(y, xp=jnp):
    """With White's covariance: the engine's LSE."""
    x = xp.stack([xp.ones(len(y) - 1), y[:-1, 0]], 1)
    bread = xp.linalg.inv(x.T @ x)
    params = bread @ x.T @ y[1:, 0]
    scores = x * (y[1:, 0] - x @ params)[:, None]
    return params + SHIFT, bread @ scores.T @ scores @ bread


def in_numpy(y):
    return least_squares(np.asarray(y), np)


def numpy_process(key, nobs):
    rng, y = np.random.default_rng(key), [4]
    for _ in range(nobs):
        y.append(rng.poisson(2 + 0.5 * y[-1]))
    return np.array(y[1:])


def study(source=TRUTH, nobs=200, **how):
    own = {"lse": {}, "jax": least_squares, "numpy": in_numpy}
    return mw.monte_carlo(AR, source, nobs, **{"estimators": own, "replications": 40} | how)


def test_own_estimators_agree_with_the_engines_and_the_summary_says_which_are_slow():
    found = study(cov_type="sandwich")
    for name in ("jax", "numpy"):
        assert_allclose(found.params[name], found.params["lse"], rtol=1e-6)
        assert_allclose(found.bse[name], found.bse["lse"], rtol=1e-6)
    assert found.description["Run sample by sample"].startswith("numpy,")
    assert found.wald_test("B[y1] = 0.4")["rejection"].nunique() == 1
    assert pickle.loads(pickle.dumps(found)).overview().equals(found.overview())


def test_an_estimator_without_a_covariance_has_no_coverage_and_failures_are_counted():
    def fragile(y):
        if y[0, 0] > 5:
            raise ZeroDivisionError("too high")
        return in_numpy(y)[0]

    with pytest.warns(mw.MWLSEWarning) as heard:
        found = study(estimators={"lse": {}, "fragile": fragile})
    high = np.flatnonzero(mw.simulate(AR, TRUTH, 200, replications=40, seed=0)[:, 0, 0] > 5)
    assert found.failures.tolist() == [0, len(high)]
    assert f"in replication {high[0]}, ZeroDivisionError: too high" in str(heard[-1].message)
    assert found.overview()["coverage"].isna().tolist() == [False, True]
    assert found.wald_test("c[y1] = 2")["rejection"].isna().tolist() == [False, True]
    assert "unidentified" not in found.summary().as_text()


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"estimators": {"mine": lambda y: y.mean(0)}}, r"'mine' gave the shapes \(1,\)"),
        ({"estimators": {"mine": lambda y: (in_numpy(y)[0], [1, 1])}}, "'mine' gave the shapes"),
        ({"estimators": {"mine": 3}}, "'mine' must be a name"),
        ({"source": lambda key, nobs: jax.random.poisson(key, 3, (2, nobs))}, "gave the shapes"),
        ({"source": lambda key, nobs: np.random.poisson(3, nobs)}, "must draw from its key"),
        ({"source": lambda key, nobs: np.random.default_rng(0).poisson(3, nobs)}, "from its key"),
        ({"source": lambda key: key}, "failed on its first 8 keys, with TypeError"),
        ({"source": numpy_process, "copula": JOINED}, "copula is for coefficients"),
        ({"source": np.ones((5, 200, 1))}, "only 5 samples"),
        ({"source": np.ones((40, 200, 1)), "truth": "pseudo"}, "cannot be made longer"),
        ({"nobs": None}, "nobs is needed"),
        ({"statistics": {"all": lambda fit: fit.cov_params()}}, "'all' must give"),
    ],
)
def test_what_is_wrong_is_refused_by_name_before_the_start(how, message):
    with pytest.raises(mw.InputError, match=message):
        study(**how)


def test_a_replication_depends_on_the_seed_and_its_number_alone():
    few = study(numpy_process, truth=TRUTH, replications=7, chunk_size=2)
    assert_allclose(few.params["jax"], study(numpy_process).params["jax"][:7], rtol=1e-12)
    y = numpy_process(np.asarray(jax.random.fold_in(jax.random.PRNGKey(0), 5)), 200)
    assert_allclose(few.params["numpy"][5], in_numpy(1.0 * y[:, None])[0])
    assert few.truth.tolist() == TRUTH


@pytest.mark.thorough
def test_coefficients_a_process_and_their_samples_give_one_study(samples):
    def process(key, nobs):
        return mw.simulate(mw.INGARCH(), COUNTS, nobs, copula=JOINED, key=key)

    usual = mw.monte_carlo(mw.INGARCH(), COUNTS, 200, copula=JOINED, replications=12, seed=1)
    own = mw.monte_carlo(mw.INGARCH(), process, 200, replications=12, seed=1, truth=COUNTS)
    given = mw.monte_carlo(mw.INGARCH(), samples, truth=COUNTS)
    assert own.table().equals(usual.table()) and given.table().equals(usual.table())
    assert "Run sample by sample" not in own.description


@pytest.mark.thorough
def test_each_replication_has_its_own_covariates_and_gaps():
    def process(key, nobs):
        first, second = jax.random.split(key)
        x = jax.random.uniform(first, (nobs, 1))
        return mw.simulate(AR, [*TRUTH, 3], nobs, exog=x, key=second).at[9].set(jnp.nan), x

    def mine(y, exog):
        return mw.estimate(AR, y, exog=exog, estimator="qmle", missing="skip")

    how = {"estimators": {"qmle": {"missing": "skip"}, "mine": mine}, "truth": [*TRUTH, 3]}
    found = study(process, statistics={"mae": lambda fit: fit.mae().iloc[0]}, **how)
    assert_allclose(found.params["mine"], found.params["qmle"], rtol=1e-6)
    with jax.enable_x64(True):
        y, x = process(jax.random.fold_in(jax.random.key(0), 3), 200)
    fit = mw.fit(AR, np.asarray(y), exog=np.asarray(x), estimator="qmle", missing="skip")
    assert_allclose(found.params["qmle"][3], fit.params, rtol=1e-6)
    assert found.statistics["qmle"]["mae"][3] == pytest.approx(fit.mae().iloc[0])


@pytest.mark.thorough
def test_statistics_by_every_route_are_those_of_single_fits(samples):
    null = ["A[y1] = 0.3", "B[y1,y1] = B[y2,y2]"]
    statistics = {
        "wald": lambda fit: fit.wald_test(null, bootstrap=0),
        "granger": lambda fit: fit.granger_test("y1", bootstrap=0),
        "t": lambda fit: fit.params / fit.bse,
        "spread": lambda fit: fit.params.std(),  # pandas divides by m − 1, and JAX by m
        "odd": lambda fit: 1 / int(fit.resid.iloc[5, 0] > 0),
    }
    smaller = {"estimator": "qmle", "model": mw.INGARCH(B="diagonal")}
    with quietly():
        how = {"estimators": {"mwlse": {}, "smaller": smaller}, "statistics": statistics}
        found = mw.monte_carlo(mw.INGARCH(), samples, truth=COUNTS, **how)
        fits = [mw.fit(mw.INGARCH(), y, estimator="mwlse") for y in samples]
        pvalues = np.array(
            [[statistics[name](fit).pvalue for name in ("wald", "granger")] for fit in fits]
        )
    values = found.statistics["mwlse"]
    assert_allclose(values[["wald", "granger"]], pvalues, rtol=1e-5)
    assert_allclose(values["t[A[y2]]"], [fit.tvalues["A[y2]"] for fit in fits], rtol=1e-5)
    assert_allclose(values["spread"], [fit.params.std() for fit in fits], rtol=1e-5)
    assert values["odd"].isna().tolist() == [fit.resid.iloc[5, 0] <= 0 for fit in fits]
    assert "ZeroDivisionError" in " ".join(found.concerns)
    assert found.wald_test(null, alpha=0.5)["rejection"]["mwlse"] == (pvalues[:, 0] <= 0.5).mean()
    assert found.params["smaller"].shape == (12, 6) and found.truths["smaller"]["B[y2]"] == 0.35
    assert found.summary().as_text() and "granger" in found.as_latex()


def test_the_unit_free_efficiency_does_not_depend_on_the_units():
    samples = mw.simulate(AR, TRUTH, 200, replications=40, seed=0)

    def ratios(unit):
        own = {"lse": least_squares, "half": lambda y: least_squares(y[:100])}
        found = study(unit * samples, estimators=own, truth=[2 * unit, 0.5])
        table = found.relative_efficiency("half", "lse", by_parameter=True)
        free = found.relative_efficiency("half", "lse", unit_free=True)
        assert free == pytest.approx(table["efficiency"].prod() ** 0.5)
        return found.relative_efficiency("half", "lse"), free, free.se

    assert_allclose(ratios(1)[1:], ratios(1e-3)[1:], rtol=1e-6)
    assert ratios(1)[0] != pytest.approx(ratios(1e-3)[0], rel=0.01)


@pytest.mark.parametrize("name", ["jax", "numpy"])
def test_a_changed_function_does_not_resume_a_checkpoint(name, tmp_path, monkeypatch):
    estimator = {"jax": least_squares, "numpy": in_numpy}[name]
    run = partial(study, numpy_process, estimators={name: estimator}, checkpoint=tmp_path)
    run(replications=10)
    whole = study(numpy_process, estimators={name: estimator})
    assert run().wald_test("c[y1] = 1.5").equals(whole.wald_test("c[y1] = 1.5"))
    with pytest.raises(mw.InputError, match="another design"):
        study(
            lambda key, nobs: numpy_process(key, nobs) + 1,
            estimators={name: estimator},
            checkpoint=tmp_path,
        )
    monkeypatch.setattr(sys.modules[__name__], "SHIFT", 1e-9 if name == "jax" else 1e-3)
    with pytest.raises(mw.InputError, match="another design"):
        run()


def moving_sum(key, nobs):
    """Its least-squares limit is known: the slope is 1/2, the first autocorrelation."""
    counts = jax.random.poisson(key, 3.0, (nobs + 1,))
    return counts[1:] + counts[:-1]


@pytest.mark.thorough
def test_the_pseudo_truth_is_the_estimators_limit_and_grids_take_processes(tmp_path):
    def steady(key, nobs):
        return jax.random.poisson(key, 3.0, (nobs,))

    how = {"estimators": {"mine": least_squares}, "truth": "pseudo", "checkpoint": tmp_path}
    grid = mw.study_grid(AR, {"sum": moving_sum, "noise": steady}, 200, **how)
    for found, limit in zip(grid.studies.values(), ([3, 0.5], [3, 0]), strict=True):
        errors = found.truth_errors["mine"]
        assert (abs(found.truth - limit) < 4 * errors).all()
        assert (errors < found.table().loc["mine", "bias se"] / 3).all()
    latex = grid.as_latex(figures=["bias", "RMSE"], tests={"size & power": "B[y1] = 0.5"})
    assert latex.count(r"size \& power") == 2
    assert grid.wald_test("B[y1] = 0.5")["rejection"].iloc[1] == 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("level", "doubt"),
    [
        (lambda key, nobs: 10 * jax.random.uniform(key), "do not draw together"),
        (lambda key, nobs: 3 + jnp.arange(nobs) / 200, "keep moving"),
    ],
)
def test_a_process_without_a_limit_is_said_to_have_none(level, doubt):
    def process(key, nobs):
        return jax.random.poisson(key, 1 + level(jax.random.fold_in(key, 1), nobs), (nobs,))

    with pytest.warns(mw.MWLSEWarning, match=f"no pseudo-true value.*{doubt}"):
        found = study(process, estimators={"mine": least_squares}, truth="pseudo")
    assert found.truth.isna().any()


@pytest.mark.slow
def test_a_wrong_model_covers_its_own_limit():
    how = {"fitted_model": mw.INGARCH(B="diagonal"), "copula": JOINED, "cov_type": "hessian"}
    run = partial(mw.monte_carlo, mw.INGARCH(), COUNTS, 1000, estimators=["qmle", "mwlse"], **how)
    assert run().overview()["coverage"].max() < 0.9
    assert run(truth="pseudo").overview()["coverage"].between(0.92, 0.97).all()


def test_labelled_estimates_are_read_by_label():
    def backwards(y):
        (params, cov), names = in_numpy(y), ["c[y1]", "B[y1]"]
        return pd.Series(params, names)[::-1], pd.DataFrame(cov, names, names).iloc[::-1, ::-1]

    def by_name(y):
        return dict(zip(["B[y1]", "c[y1]"], least_squares(y)[0][::-1], strict=True))

    found = study(estimators={"lse": {}, "series": backwards, "dict": by_name}, cov_type="sandwich")
    assert_allclose(found.params["series"], found.params["lse"], rtol=1e-6)
    assert_allclose(found.params["dict"], found.params["lse"], rtol=1e-6)
    assert_allclose(found.bse["series"], found.bse["lse"], rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (lambda y: pd.Series(in_numpy(y)[0], ["const", "x1"]), "labels const, x1"),
        (lambda y: mw.fit(mw.INGARCH(mean_lags=0, link="log"), np.asarray(y)), "a fit of"),
        (lambda y: None, "gave nothing"),
    ],
)
def test_estimates_of_something_else_are_refused_at_the_start(estimator, words):
    with pytest.raises(mw.InputError, match=f"'mine'.*{words}|'mine' {words}"):
        study(estimators={"mine": estimator})


def test_a_mistyped_restriction_is_refused_at_the_start():
    with pytest.raises(mw.InputError, match="'size' suits no estimator"):
        study(statistics={"size": lambda fit: fit.wald_test("B[y9] = 0")})


def test_negative_variances_are_said():
    with pytest.warns(UserWarning, match="negative variance in 40"):
        study(estimators={"mine": lambda y: (least_squares(y)[0], -jnp.eye(2))})


def test_samples_of_named_categories_are_those_that_the_engine_draws():
    model = mw.CategoricalAR(link="logit", mean_lags=0, categories=["lo", "mid", "hi"])
    coefs, how = np.array([0.9, 0.4, 0, 0]), {"estimators": "qmle", "replications": 4}
    samples = mw.simulate(model, coefs, 200, series=1, replications=4, seed=0)
    given = mw.monte_carlo(model, samples, truth=coefs, **how)
    drawn = mw.monte_carlo(model, coefs, 200, series=1, **how)
    assert_allclose(given.params["qmle"], drawn.params["qmle"], atol=1e-6)
    samples[0, 0] = "odd"
    with pytest.raises(mw.InputError, match="category 'odd'"):
        mw.monte_carlo(model, samples, truth=coefs, **how)


def test_each_process_of_a_grid_may_have_its_own_truth():
    processes, truth = {"a": numpy_process, "b": numpy_process}, {"a": TRUTH, "b": [2.0, 0.25]}
    grid = mw.study_grid(AR, processes, 200, truth=truth, estimators=[in_numpy], replications=8)
    first, second = (one.table()["bias"].to_numpy() for one in grid.studies.values())
    assert_allclose(second - first, [0, 0.25], atol=1e-12)


def test_the_error_of_a_limit_includes_a_bias_that_fades_slowly():
    def slow(y):
        return in_numpy(y)[0] + 30 / np.sqrt(len(y))

    found = study(numpy_process, truth="pseudo", estimators=[slow])
    missed = (found.truth - TRUTH).abs()
    assert (missed > 0.2).all() and (missed < 2 * found.truth_errors["slow"]).all()


def test_an_exception_on_long_samples_alone_is_told():
    def rigid(y):
        return in_numpy(np.asarray(y).reshape(200, 1))

    with pytest.warns(UserWarning) as caught:
        study(numpy_process, truth="pseudo", estimators=[rigid])
    assert any("On long samples" in str(one.message) for one in caught)
