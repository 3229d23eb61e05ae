"""A study runs exactly the user's function, treats samples as `fit` does, and shows what failed."""

import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeResult

import mwlse_jax as mw
from tests.studies.test_own_studies import AR, TRUTH, in_numpy, least_squares, numpy_process
from tests.support import quietly

SAMPLES = 1.0 * np.array([numpy_process(seed, 200) for seed in range(40)])[..., None]
NAMES, SETTINGS = ["c[y1]", "B[y1]"], {"slope": 0.2}


def study(estimator, samples=SAMPLES, **how):
    with quietly():
        return mw.monte_carlo(AR, samples, truth=TRUTH, estimators={"mine": estimator}, **how)


def with_fallback(y):
    try:
        return in_numpy(y)[0]
    except Exception:
        return [y.mean(), 0.0]


def with_a_rare_branch(y):
    try:
        return [y.mean(), 1.0 if float(y[0, 0]) == SAMPLES[:, 0].max() else 0.0]
    except TypeError:
        return [y.mean(), 0.0]


def after_a_refusal(y):
    try:
        return mw.estimate(AR, y * (y[0] < 7), estimator="lse").params
    except mw.InputError:
        return [0.0, 0.0]


@pytest.mark.parametrize(
    "estimator",
    [
        with_fallback,
        with_a_rare_branch,
        after_a_refusal,
        lambda y: [y.mean(), 0.5 * isinstance(y, np.ndarray)],
    ],
)
def test_the_estimates_are_those_of_plain_calls(estimator):
    assert_allclose(study(estimator).params["mine"], list(map(estimator, SAMPLES)), rtol=1e-6)


def test_code_for_jax_arrays_is_vmapped_and_reads_todays_values(monkeypatch):
    def estimator(y):
        return jnp.array([y.at[0].set(0).mean(), SETTINGS["slope"]])

    for slope in (0.2, 0.7):
        monkeypatch.setitem(SETTINGS, "slope", slope)
        found = study(estimator)
        assert "Run sample by sample" not in found.description
        assert_array_equal(found.params["mine"][:, 1], slope)


def reversed_labels(y):
    params, cov = in_numpy(y)
    return pd.Series(params, NAMES)[::-1], cov[::-1, ::-1]


@pytest.mark.parametrize(
    "estimator",
    [
        reversed_labels,
        lambda y: (dict(reversed_labels(y)[0]), pd.DataFrame(in_numpy(y)[1], NAMES, NAMES)),
        lambda y: dict(zip(("params", "cov"), in_numpy(y), strict=True)),
        lambda y: SimpleNamespace(params=in_numpy(y)[0], bse=np.diag(in_numpy(y)[1]) ** 0.5),
        lambda y: {"params": reversed_labels(y)[0], "bse": np.diag(reversed_labels(y)[1]) ** 0.5},
        lambda y: OptimizeResult(x=in_numpy(y)[0], cov=in_numpy(y)[1], success=True),
    ],
)
def test_standard_errors_follow_their_estimates(estimator):
    found, right = study(estimator), study(least_squares)
    assert_allclose(found.params["mine"], right.params["mine"])
    assert_allclose(found.bse["mine"], right.bse["mine"])


def test_what_cannot_be_read_is_refused():
    for estimator in (
        lambda y: object(),
        lambda y: (in_numpy(y)[0], pd.DataFrame(np.eye(2), NAMES[::-1], NAMES[::-1])),
    ):
        with pytest.raises(mw.InputError, match="return plain arrays"):
            study(estimator)


def test_a_change_in_one_replication_does_not_resume_a_checkpoint(tmp_path):
    class Capped:
        cap = 30

        def __call__(self, y):
            return in_numpy(np.minimum(np.asarray(y), self.cap))

    samples, estimator = SAMPLES.copy(), Capped()
    samples[23, 40] = 31
    run = partial(study, estimator, samples, checkpoint=tmp_path)
    assert_array_equal(run(replications=30).params["mine"], run().params["mine"][:30])
    estimator.cap = 300
    with pytest.raises(mw.InputError, match="checkpoint .* another design"):
        run()


@pytest.mark.parametrize("trouble", [MemoryError, PermissionError])
def test_the_machines_trouble_is_no_failure_of_a_replication(tmp_path, trouble):
    def estimator(y):
        if busy and np.array_equal(y, SAMPLES[25]):
            raise trouble("no room")
        return in_numpy(y)

    busy, run = True, partial(study, estimator, checkpoint=tmp_path, chunk_size=10, workers=1)
    with pytest.raises(trouble):
        run()
    # As an earlier release would have stored it.
    chunk = dict(np.load(path := min(tmp_path.glob("chunk-*"))))
    chunk["status"][3], chunk["messages"][3, 1] = mw.Status.NOT_FINITE, f"{trouble.__name__}: no"
    np.savez(path, **chunk)
    busy = False
    assert run().failures["mine"] == 0


def test_samples_are_treated_as_a_fit_treats_them():
    exposure = 1.0 * (np.arange(200) % 7 < 5)[:, None]
    closed, how = SAMPLES[:4] * exposure, {"exposure": exposure}
    found = study("qmle", closed, statistics={"n": lambda fit: fit.resid.count().sum()}, **how)
    fits = [mw.fit(AR, y, estimator="qmle", **how) for y in closed]
    assert_allclose(found.params["mine"], [fit.params for fit in fits], rtol=1e-6)
    assert found.statistics["mine"]["n"].tolist() == [fit.resid.count().sum() for fit in fits]
    for samples, options, message in (
        (SAMPLES, how, "exposure of series 'y1' is 0"),
        (np.where(SAMPLES.max() == SAMPLES, np.nan, SAMPLES), {}, 'missing="skip"'),
        (lambda key, nobs: numpy_process(key, nobs) - 3, {"nobs": 200}, "every sample.*negative"),
    ):
        with pytest.raises(mw.InputError, match=message):
            study("qmle", samples, **options)


def test_a_process_frames_are_read_by_label():
    def process(key, nobs):
        rng = np.random.default_rng(key)
        frame = pd.DataFrame({"a": rng.poisson(2, nobs), "b": rng.poisson(50, nobs)})
        return frame[rng.permutation(["a", "b"])]

    model, means = mw.INGARCH(obs_lags=0, mean_lags=0), {"means": lambda y: y.mean(0)}
    how = {"series": ["b", "a"], "truth": [50, 2], "estimators": means, "replications": 20}
    assert mw.monte_carlo(model, process, 50, **how).table()["RMSE"].max() < 2


def test_what_is_too_large_is_refused_before_it_is_drawn(monkeypatch):
    monkeypatch.setenv("MWLSE_MEMORY_GB", "0.02")
    for source in (TRUTH, lambda key, nobs: jax.random.uniform(key, (nobs, 1))):
        with pytest.raises(mw.InputError, match="memory"):
            study(least_squares, source, nobs=10**7)
    with pytest.raises(mw.InputError, match="pseudo.* 50 times as long.*memory"):
        mw.monte_carlo(AR, TRUTH, 3000, truth="pseudo", estimators=[least_squares])


def test_a_seed_gives_the_same_under_any_random_settings():
    def process(key, nobs):
        return jax.random.poisson(key, 4, (nobs, 1))

    right = study(least_squares, process, nobs=50, replications=4).params["mine"]
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        found = study(least_squares, process, nobs=50, replications=4).params["mine"]
    assert_array_equal(found, right)


def fragile(y):
    if y[0, 0] > 5:
        raise ValueError("too high")
    if y[0, 0] < 2:
        raise KeyError("too low")
    params, cov = in_numpy(y)
    return params, cov, params[:, None] + np.diag(cov)[:, None] ** 0.5 * [-1, 0.5]


def test_every_table_shows_the_failures_and_says_which_intervals_it_judged():
    high, low = int((SAMPLES[:, 0] > 5).sum()), int((SAMPLES[:, 0] < 2).sum())
    how = {"estimators": [fragile, in_numpy], "statistics": {"c": lambda fit: fit.params["c[y1]"]}}
    with quietly():
        grid = mw.study_grid(AR, SAMPLES, truth=TRUTH, **how)
    found = pickle.loads(pickle.dumps(grid)).studies[200,]
    causes = {"ValueError: too high": high, "KeyError: 'too low'": low}
    assert found.failures.attrs["messages"] == {"fragile": causes, "in_numpy": {}}
    assert f"{low}: KeyError: 'too low'" in str(found.failures)
    for one in (found, grid):
        for table in (
            one.table,
            one.overview,
            one.statistics_table,
            partial(one.wald_test, "c[y1]"),
        ):
            for errors in (False, True):
                failed = table(errors=errors).xs(
                    "fragile", level=None if table().index.nlevels == 1 else "estimator"
                )["failed"]
                assert set(np.ravel(failed)) == {high + low}
        assert f"& {high + low} & 0 \\\\" in one.as_latex()
        for text in (one.as_latex(), " ".join(one.summary().notes)):
            assert "own (fragile); estimate" in text
    limits = np.array([fragile(y)[2] for y in SAMPLES if 2 <= y[0, 0] <= 5])
    inside = (limits[..., 0] <= TRUTH) & (limits[..., 1] >= TRUTH)
    assert_allclose(found.table().loc["fragile", "coverage"], inside.mean(0))
    bias, error = found.table()[["bias", "bias se"]].iloc[0]
    assert found.table(errors=True)["bias"].iloc[0] == f"{bias:.3f} ({error:.3f})"
    with pytest.raises(mw.InputError, match="only the 95%"):
        found.table(level=0.9)
    panel = found.plot_zip("B[y1]").axes[0]
    drawn = np.array(panel.collections[0].get_segments())[..., 0]
    assert_allclose(np.sort(drawn, 0), np.sort(limits[:, 1], 0))
    missed = (drawn[:, 0] > 0.5) | (drawn[:, 1] < 0.5)
    assert missed.any() and missed.tolist() == sorted(missed)
    scores = (found.params["in_numpy"] - TRUTH) / found.bse["in_numpy"]
    assert_allclose(found.plot_qq().axes[1].lines[1].get_ydata(), np.sort(scores[:, 0]))


def test_a_study_can_judge_the_fits_own_intervals(tmp_path):
    run = partial(study, "qmle", SAMPLES[:4], intervals="conf_int", checkpoint=tmp_path)
    right = [mw.fit(AR, y, estimator="qmle").conf_int() for y in SAMPLES[:4]]
    for found in (run(replications=2), run()):
        assert_allclose(found.intervals["mine"], right[: found.replications], rtol=1e-4)
        assert found.judged_intervals == "The 95% intervals are conf_int()."
    with pytest.raises(mw.InputError, match="differs in conf_int"):
        run(intervals="normal")


@pytest.mark.thorough
def test_a_process_pool_takes_a_lambda_and_refuses_what_cannot_be_sent():
    lock = threading.Lock()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = study(lambda y: [y.mean(), 0.0], executor=pool)
        assert_allclose(found.params["mine"][:, 0], SAMPLES.mean((1, 2)))
        with pytest.raises(mw.InputError, match="cannot be sent"):
            study(lambda y: [y.mean(), 0.0 + lock.locked()], executor=pool)


def test_intervals_with_their_upper_limits_first_are_refused():
    def backwards(y):
        return y.mean(0), None, np.c_[y.mean(0) + 1, y.mean(0) - 1]

    model = mw.INGARCH(obs_lags=0, mean_lags=0)
    with pytest.raises(mw.InputError, match="upper limits first"):
        mw.monte_carlo(model, [3, 4], 50, replications=4, estimators={"own": backwards})
