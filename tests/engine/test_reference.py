"""Against an implementation without JAX, the paper's Table 1, and tscount, PNAR and arch."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import STORED, shared_file, table

CASES = json.loads((STORED / "reference_fits.json").read_text())
PUBLISHED_QMLE = mw.Coefs(
    [0.567, 0.532, 0.352],
    np.diag([0, 0.146, 0.393]),
    [[0.02, 0.022, 0.048], [0, 0.077, 0], [0, 0, 0.022]],
)
PUBLISHED_MWLSE = mw.Coefs(
    [0.547, 0.619, 0.304],
    np.diag([0, 0.006, 0.453]),
    [[0.039, 0.012, 0.071], [0.005, 0.085, 0], [0, 0, 0.042]],
)
PUBLISHED = {"qmle": PUBLISHED_QMLE, "lse": PUBLISHED_QMLE, "mwlse": PUBLISHED_MWLSE}
TABLE_1 = {
    "qmle": [0.4676, 0.4281, 0.4774, 0.4577],
    "lse": [0.4675, 0.4280, 0.4774, 0.4576],
    "mwlse": [0.4669, 0.4279, 0.4771, 0.4573],
}


def fit_case(name, estimator, **options):
    case = CASES[name]
    data, model = table(case["file"]), getattr(mw, case["model"])(**case["options"])
    exog = data[case["exog"]] if case["exog"] else None
    return mw.fit(
        model, data[case["columns"]], estimator=estimator, exog=exog, init=case["init"], **options
    )


@pytest.mark.parametrize("estimator", PUBLISHED)
@pytest.mark.parametrize("name", CASES)
def test_reference_fit(name, estimator):
    start = PUBLISHED[estimator] if name == "it_stocks" else None
    fit = fit_case(name, estimator, start=start, cov_type="sandwich")
    expected = CASES[name][estimator]
    assert fit.converged
    assert (np.abs(fit.params - expected["params"]) <= 0.02 * np.array(expected["bse"])).all()
    assert_allclose(fit.bse, expected["bse"], rtol=0.01)
    assert fit.objective == pytest.approx(expected["objective"], rel=1e-6)
    if expected.get("correlation"):
        assert fit.working_correlation.iloc[0, 1] == pytest.approx(
            expected["correlation"], abs=1e-5
        )


@pytest.mark.parametrize("estimator", PUBLISHED)
def test_table_1(estimator):
    assert_allclose(
        fit_case("it_stocks", estimator, start=PUBLISHED[estimator]).mae(),
        TABLE_1[estimator],
        atol=1e-4,
    )


@pytest.mark.parametrize("estimator", ["qmle", "lse"])
def test_default_start_is_no_worse_on_the_stocks(estimator):
    assert (
        fit_case("it_stocks", estimator).objective
        <= CASES["it_stocks"][estimator]["objective"] + 1e-7
    )


def test_several_starts_find_and_report_lower_minima():
    with pytest.warns(mw.MWLSEWarning, match="8 starts ended at .* different minima"):
        fit = fit_case("it_stocks", "qmle", n_starts=8)
    assert fit.objective < CASES["it_stocks"]["qmle"]["objective"] - 0.01


def test_directions_reproduce_the_papers_series():
    directions = mw.return_directions(
        mw.read_series(shared_file("it_stock_prices.csv")), frequency="Q"
    )
    assert np.array_equal(directions, table("it_stock_signs.csv").drop(columns="date"))


@pytest.mark.filterwarnings('ignore:cov_type="model"')
@pytest.mark.parametrize(
    ("name", "params", "bse"),
    [
        ("campylobacter_seasonal", [3.31990, 0.50271, 0.23684], [0.64576, 0.05832, 0.05534]),
        (
            "vans_log",
            [1.5355, 0.2072, 0.2287, -2.967, -0.3382],
            [0.3374, 0.0727, 0.0762, 2.155, 0.1085],
        ),
    ],
)
def test_tscount(name, params, bse):
    fit = fit_case(name, "qmle", cov_type="model")
    assert_allclose(fit.params, params, rtol=1e-3)
    assert_allclose(fit.bse, bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("cov_type", "bse"),
    [("hessian", [0.021603, 0.012544, 0.008224]), ("sandwich", [0.021454, 0.012101, 0.008276])],
)
def test_pnar(cov_type, bse):
    model = mw.INGARCH(
        mean_lags=0, B=mw.Network(pd.read_csv(shared_file("chicago_edges.csv"))), intercept="common"
    )
    fit = mw.fit(model, table("chicago_burglaries.csv"), estimator="qmle", cov_type=cov_type)
    assert list(fit.params.index) == ["c", "B[neighbours]", "B[own]"]
    assert_allclose(fit.params, [0.455051, 0.321529, 0.283600], atol=1e-5)
    assert_allclose(fit.bse, bse, rtol=1e-3)


def test_arch():
    fit = mw.fit(mw.ACD(), mw.datasets.index_ranges()["sp500"], estimator="qmle")
    # arch starts its recursion from a backcast, so the estimates agree to a few hundredths of a
    # standard error.
    assert (np.abs(fit.params - [0.02274, 0.77893, 0.20402]) <= 0.05 * fit.bse).all()
