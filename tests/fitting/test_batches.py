"""Batches, studies, the pure core and compilation."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import Inputs
from mwlse_jax.fitting.checks import prepare
from mwlse_jax.fitting.runs import bucket, fit_chunk
from mwlse_jax.studies.draws.paths import simulate_chunk
from mwlse_jax.studies.simulate import build_design
from tests.support import COUNTS, quietly

MODEL, COPULA = mw.INGARCH(), mw.GaussianCopula(0.7)


def compilations():
    return compilation.PROGRAMS.made


@pytest.mark.parametrize("estimator", ["qmle", "lse", "mwlse"])
def test_a_batch_equals_its_single_fits(samples, estimator):
    batch = mw.fit_batch(MODEL, samples, estimator=estimator)
    singles = [mw.fit(MODEL, y, estimator=estimator) for y in samples]
    assert batch.converged.all()
    for name in ("params", "bse", "objective"):
        assert_allclose(
            getattr(batch, name), [getattr(fit, name) for fit in singles], rtol=1e-6, atol=1e-9
        )


@pytest.mark.thorough
def test_vmapped_chunks_give_the_same_fits(samples):
    assert_allclose(
        mw.fit_batch(MODEL, samples, chunk_size=5, width=3).params,
        mw.fit_batch(MODEL, samples).params,
        atol=1e-7,
    )


@pytest.mark.thorough
def test_auto_and_own_covariates_in_a_batch(samples):
    exog = np.random.default_rng(0).random((12, 200, 1, 1))
    options = {"variance": "auto", "correlation": "auto"}
    batch = mw.fit_batch(MODEL, samples, exog=exog, **options)
    single = mw.fit(MODEL, samples[7], exog=exog[7, :, 0], **options)
    assert_allclose(batch.params[7], single.params, atol=1e-7)
    assert batch.selected.value_counts().index[0] == ("family", "equicorrelation")


def test_a_failed_replication_is_counted_and_bad_values_are_refused(samples):
    damaged = samples.copy()
    damaged[3, :, 1] = 0
    with pytest.warns(
        mw.ConvergenceWarning, match=r"1 of 12 fits did not converge \(numbers 3\).*constant"
    ):
        batch = mw.fit_batch(MODEL, damaged)
    assert list(np.flatnonzero(~batch.converged)) == [3]
    assert np.isnan(batch.params[3]).all()
    assert "1 of 12" in str(batch.summary())
    damaged[5, 9, 0] = -2
    with pytest.raises(ValueError, match="'y1' is negative .* row 9 of replication 5"):
        mw.fit_batch(MODEL, damaged)


def test_a_study_summarises_the_fits_of_simulates_samples(samples):
    study = mw.monte_carlo(MODEL, COUNTS, 200, copula=COPULA, replications=12, seed=1)
    fits = {name: mw.fit_batch(MODEL, samples, estimator=name) for name in study.estimators}
    errors = {name: fit.params - study.truth.to_numpy() for name, fit in fits.items()}
    for name, error in errors.items():
        expected = [
            error.mean(0),
            np.sqrt((error**2).mean(0)),
            (np.abs(error) <= 1.959964 * fits[name].bse).mean(0),
        ]
        assert_allclose(study.table().loc[name, ["bias", "RMSE", "coverage"]].T, expected)
    assert study.relative_efficiency("qmle", "mwlse") == pytest.approx(
        (errors["qmle"] ** 2).sum() / (errors["mwlse"] ** 2).sum()
    )
    assert_allclose(
        study.relative_efficiency("lse", "qmle", by_parameter=True)["efficiency"],
        (errors["lse"] ** 2).sum(0) / (errors["qmle"] ** 2).sum(0),
    )
    assert "efficiency" in str(study.summary())


def test_the_efficiencys_standard_error_agrees_with_a_bootstrap():
    with quietly():
        study = mw.monte_carlo(MODEL, COUNTS, 200, copula=COPULA, replications=400)
    top, bottom = (
        ((study.params[name] - study.truth.to_numpy()) ** 2).sum(1) for name in ("qmle", "mwlse")
    )
    picks = np.random.default_rng(0).integers(400, size=(2000, 400))
    efficiency = study.relative_efficiency("qmle", "mwlse")
    assert efficiency.se == pytest.approx((top[picks].sum(1) / bottom[picks].sum(1)).std(), rel=0.1)
    assert mw.plot_efficiency({"d = 2": {0.7: study}}).axes[0].containers[0][0].get_ydata() == [
        efficiency
    ]
    pyplot.close("all")


def test_a_study_counts_its_failures():
    with pytest.warns(mw.ConvergenceWarning, match="hasty failed in 12 of 12"):
        study = mw.monte_carlo(
            MODEL, COUNTS, 200, replications=12, estimators={"qmle": {}, "hasty": {"maxiter": 1}}
        )
    assert study.failures.to_dict() == {"qmle": 0, "hasty": 12}
    assert "hasty failed in 12" in str(study.summary())


def test_new_parameters_estimators_and_lengths_do_not_compile_again(pair):
    with quietly():
        mw.monte_carlo(MODEL, COUNTS, 200, replications=2, estimators=["qmle"])
        mw.fit(MODEL, pair)
        before = compilations()
        mw.monte_carlo(
            mw.INGARCH(),
            COUNTS._replace(c=[2, 3]),
            200,
            copula=mw.GaussianCopula(0.2),
            replications=45,
            seed=9,
        )
        for rows in range(100, 200, 2):
            mw.fit(MODEL, pair[:rows], estimator="qmle" if rows % 4 else "mwlse")
    assert compilations() == before
    assert len({bucket(rows, 8) for rows in range(100, 5100, 100)}) <= 4


def test_a_batch_has_each_fits_variance_parameters(samples):
    how = {"estimator": "mwlse", "variance": "quasi"}
    expected = [mw.fit(MODEL, y, **how).variance_params for y in samples[:2]]
    assert_allclose(mw.fit_batch(MODEL, samples, **how).variance_params[:2], expected, rtol=1e-6)
    assert mw.fit_batch(MODEL, samples, estimator="qmle").variance_params is None


@pytest.mark.thorough
def test_float32(samples):
    double, single = (mw.fit_batch(MODEL, samples, dtype=dtype) for dtype in ("float64", "float32"))
    assert single.params.dtype == np.float32
    assert single.converged.all()
    assert (np.abs(single.params - double.params) < 0.01 * double.bse).all()
    assert_allclose(single.bse, double.bse, rtol=0.02)


@pytest.mark.thorough
def test_the_study_kernel_exports_for_cuda_without_host_callbacks(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = mw.INGARCH(A="full")
    shape, process, template = build_design(model, COUNTS, 104, copula=COPULA)
    plan, controls, _ = prepare(model, template, Options())

    def kernel(process, replications, controls):
        y = simulate_chunk(shape, 64, process, replications)
        return fit_chunk(plan, 64, Inputs(y, np.full(128, 104)), controls).final.params

    with jax.enable_x64(True):
        arguments = jax.tree.leaves((process, controls))
        tree = jax.tree.structure((process, controls))

        def flat(replications, *leaves):
            process, controls = jax.tree.unflatten(tree, leaves)
            return kernel(process, replications, controls)

        module = jax.export.export(jax.jit(flat), platforms=["cuda"])(
            np.arange(128, dtype=np.int32), *arguments
        ).mlir_module()
    assert "cusolver" in module or "cu_" in module
    for cpu_only in ("python_cpu_callback", "python_gpu_callback", "lapack", "xla_cpu_small_call"):
        assert cpu_only not in module
