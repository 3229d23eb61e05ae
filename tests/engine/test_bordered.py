"""Bordered matrices against dense ones, alone and in whole fits."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.engine import options
from mwlse_jax.engine.derivatives import bordered
from mwlse_jax.engine.derivatives.jacobian import Slots
from tests.support import quietly

LAYOUTS = {
    "separate": np.arange(12).reshape(3, 4).T,
    "with shared and empty slots": np.array([[0, 4, 5], [1, 4, -1], [2, 4, 6], [3, 4, 7]]),
}


@pytest.mark.thorough
@pytest.mark.parametrize(("rank", "sign"), [(2, 1), (2, -1), (2, 0), (20, 1)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_products_and_solutions_are_those_of_the_dense_matrix(layout, rank, sign):
    rng, slots = np.random.default_rng(0), Slots(LAYOUTS[layout])
    m = slots.size
    roots = rng.normal(size=(4, 3, 9))
    small = 0.1 * rng.normal(size=(1, m))
    large = 0.1 * rng.normal(size=(rank, m))
    blocks = roots @ roots.swapaxes(1, 2)
    scale = rng.uniform(1, 2, m)
    free = np.arange(m) != 2
    right = rng.normal(size=(m, 3))
    places = (slots.index[..., None] == np.arange(m)).astype(float)
    dense = (
        np.einsum("iap,iab,ibq->pq", places, blocks, places)
        - small.T @ small
        - sign * large.T @ large
    )
    dense = np.where(
        np.outer(free, free), dense * np.outer(scale, scale) + 0.3 * np.eye(m), np.eye(m)
    )

    def results(blocks, small, large, sign, scale, right):
        matrix = bordered.Bordered(
            slots, blocks, (bordered.LowRank(small), bordered.LowRank(large, sign))
        )
        matrix = bordered.restricted(
            bordered.plus_diagonal(bordered.scaled(matrix, scale), 0.3), free, 1
        )
        return matrix.dense(), matrix.diagonal(), matrix @ right[:, 0], matrix.solve(right)

    with jax.enable_x64(True):
        found = jax.jit(results)(blocks, small, large, float(sign), scale, right)
    for ours, expected in zip(
        found,
        (dense, np.diag(dense), dense @ right[:, 0], np.linalg.solve(dense, right)),
        strict=True,
    ):
        assert_allclose(ours, expected, atol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("shrinkage", [None, pytest.param("auto", marks=pytest.mark.slow)])
def test_a_fit_is_the_same_either_way_and_so_is_what_it_cannot_identify(
    meningo, monkeypatch, shrinkage
):
    x = np.random.default_rng(0).random((len(meningo), 4, 3)) + 100
    x[:, 1, 2] = 2 * x[:, 1, 1]
    model, fits = mw.INGARCH(link="log", A="scalar", B="diagonal"), []
    for fewest in (1, 1000):
        monkeypatch.setattr(options, "FEWEST_BORDERED", fewest)
        with quietly():
            fits.append(
                mw.fit(
                    model,
                    meningo,
                    exog=x,
                    estimator="mwlse",
                    cov_type="sandwich",
                    shrinkage=shrinkage,
                    fixed={"B[over20]": 0.3},
                )
            )
    wide, dense = fits
    assert (wide.record.plan.bordered, dense.record.plan.bordered) == (True, False)
    # The fixed one, and the two that are collinear.
    assert wide.bse.isna().sum() == (1 if shrinkage else 3)
    assert_allclose(wide.fittedvalues, dense.fittedvalues, rtol=1e-7)
    assert_allclose(wide.cov_params(), dense.cov_params(), rtol=1e-5, atol=1e-8)
    assert wide.qic == pytest.approx(dense.qic)


@pytest.mark.thorough
def test_a_wide_panel_without_dynamics_reaches_each_series_own_minimum():
    y = np.random.default_rng(0).poisson(5, (400, 120))
    with quietly():
        fit = mw.fit(mw.INGARCH(B="diagonal"), y, estimator="qmle", n_starts=1)
        starts = fit.params.to_numpy().reshape(3, -1).T
        alone = [
            mw.fit(mw.INGARCH(), one, estimator="qmle", start=start).objective
            for one, start in zip(y.T, starts, strict=True)
        ]
    assert fit.converged
    assert fit.iterations < 50  # with one damping for all series, 300 were too few
    assert fit.objective == pytest.approx(sum(alone), abs=1e-4)
