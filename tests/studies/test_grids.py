import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mwlse_jax as mw
from tests.studies.test_checkpoints import Counting
from tests.support import COUNTS

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
MODEL, COPULAS = mw.INGARCH(), [mw.GaussianCopula(rho) for rho in (0.3, 0.8)]
TRUTHS = {"50% & more": COUNTS, "low": COUNTS._replace(c=[0.4, 0.5])}


@pytest.fixture(scope="module")
def grid():
    return mw.study_grid(MODEL, TRUTHS, 200, copula=COPULAS, replications=40)


def test_a_point_is_the_study_of_its_design(grid):
    alone = mw.monte_carlo(MODEL, TRUTHS["low"], 200, copula=COPULAS[1], replications=40)
    assert grid.table().index.names == ["coefs", "T", "copula", "estimator", "parameter"]
    assert grid.table().sort_index().loc["low", 200, 0.8].equals(alone.table().sort_index())


def test_the_latex_table_and_the_figure_show_the_overview(grid):
    row, latex = grid.overview().loc["low", 200, 0.8, "mwlse"], grid.as_latex()
    assert f"{row['efficiency']:.3f} ({row['se']:.3f})" in latex and r"\toprule" in latex
    assert r"50\% \& more" in latex
    curves = [line.get_ydata() for line in grid.plot().axes[0].lines]
    assert any(np.isclose(curve[-1], row["efficiency"]) for curve in curves)


def test_one_checkpoint_serves_a_grid_that_grows(tmp_path):
    mw.study_grid(MODEL, COUNTS, 200, copula=COPULAS[:1], replications=6, checkpoint=tmp_path)
    with Counting() as executor:
        mw.study_grid(
            MODEL,
            COUNTS,
            200,
            copula=COPULAS,
            replications=8,
            checkpoint=tmp_path,
            executor=executor,
        )
    assert sorted(executor.ran) == sorted([6, 7, *range(8)])


def test_the_measures_follow_morris_white_and_crowther(grid):
    study = grid.studies["low", 200, 0.8]
    estimates = study.params["qmle"][:, -1]
    errors = study.bse["qmle"][:, -1]
    truth = study.truth.iloc[-1]
    count, spread, z = len(estimates), estimates.std(ddof=1), stats.norm.ppf(0.975)
    coverage, model = np.mean(np.abs(estimates - truth) <= z * errors), np.sqrt(np.mean(errors**2))
    expected = {
        "bias se": spread / np.sqrt(count),
        "empirical SE": spread,
        "empirical SE se": spread / np.sqrt(2 * (count - 1)),
        "model SE": model,
        "model SE se": np.sqrt(np.var(errors**2, ddof=1) / (4 * count * model**2)),
        "coverage se": np.sqrt(coverage * (1 - coverage) / count),
        "length": 2 * z * errors.mean(),
        "rejection": np.mean(np.abs(estimates / errors) > z),
    }
    assert study.table().loc["qmle"].iloc[-1][list(expected)].to_dict() == pytest.approx(expected)


def test_statistics_and_persistence_are_those_of_single_fits(samples):
    statistics = {
        "granger": lambda fit: fit.granger_test("y2", "y1"),
        "persistence": lambda fit: fit.persistence,
    }
    design = {
        "copula": mw.GaussianCopula(0.7),
        "seed": 1,
        "replications": 12,
        "estimators": "mwlse",
    }
    study = mw.monte_carlo(MODEL, COUNTS, 200, statistics=statistics, **design)
    fits = [mw.fit(MODEL, y, estimator="mwlse") for y in samples]
    table = study.statistics_table(alpha=0.2).loc["mwlse"]
    persistence = [fit.persistence for fit in fits]
    assert table.loc["granger", "rejection"] == np.mean(
        [fit.granger_test("y2", "y1").pvalue <= 0.2 for fit in fits]
    )
    assert table.loc["persistence", "mean"] == pytest.approx(np.mean(persistence))
    assert_allclose(
        mw.fit_batch(MODEL, samples, estimator="mwlse").persistence, persistence, rtol=1e-5
    )


@pytest.mark.thorough
def test_a_larger_fitted_model_has_zeros_for_truth(samples):
    larger = mw.INGARCH(A="full")
    study = mw.monte_carlo(
        MODEL,
        COUNTS,
        200,
        copula=mw.GaussianCopula(0.7),
        seed=1,
        replications=12,
        fitted_model=larger,
    )
    assert study.truth[["A[y1,y1]", "A[y1,y2]", "B[y1,y2]"]].tolist() == [0.3, 0, 0.12]
    assert_allclose(study.params["mwlse"], mw.fit_batch(larger, samples, estimator="mwlse").params)


def test_the_overview_gives_the_worst_parameters_coverage(grid):
    levels = list(range(grid.overview().index.nlevels))
    worst = grid.table()["coverage"].groupby(level=levels, sort=False).min()
    assert grid.overview()["worst coverage"].tolist() == worst.tolist()
