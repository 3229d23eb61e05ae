"""The kinds of table that are accepted, bad input, and awkward data."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw

MODEL = mw.INGARCH()


@pytest.mark.parametrize(
    "convert",
    [
        lambda y: y.to_numpy(),
        lambda y: jnp.asarray(y.to_numpy(np.int32)),
        lambda y: y.to_numpy().tolist(),
        lambda y: y.astype("Int64"),
        lambda y: y.astype("uint8"),
        lambda y: y.convert_dtypes(dtype_backend="pyarrow"),
        lambda y: np.ma.masked_invalid(y.to_numpy(float)),
    ],
)
def test_kinds_of_table_give_the_same_fit(meningo, meningo_fit, convert):
    assert np.array_equal(mw.fit(MODEL, convert(meningo)).params, meningo_fit.params)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.reset_index,
        lambda y: pl.from_pandas(y.reset_index()),
        lambda y: y.to_period("M"),
    ],
)
def test_names_and_dates_carry_through(meningo, meningo_fit, convert):
    fit = mw.fit(MODEL, convert(meningo))
    pd.testing.assert_series_equal(fit.params, meningo_fit.params)
    assert list(fit.resid_pearson.columns) == list(meningo.columns)
    assert str(fit.fittedvalues.index[-1]).startswith("1997-12")
    assert str(fit.forecast(1).index[0]).startswith("1998-01")


def test_single_boolean_series(meningo):
    high = meningo["over20"] > 6
    forms = (high, high.astype("boolean"), pl.Series("over20", high.to_numpy()), high.astype(float))
    fits = [mw.fit(mw.BinaryAR(mean_lags=0), form, estimator="qmle") for form in forms]
    after_low = high[1:][~high[:-1].to_numpy()].mean()
    assert [fit.params["c[over20]"] for fit in fits] == pytest.approx([after_low] * 4)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, r"'age1to5' is negative \(-1\) at row 5 \(1985-06-01\)"),
        (np.inf, "'age1to5' is not finite .* at row 5"),
        (np.nan, r"'age1to5' is missing .* at row 5 .*missing=\"skip\""),
        (pd.NA, "'age1to5' is missing"),
        ("seven", "'age1to5' holds 'seven' at row 5"),
    ],
)
def test_a_bad_cell_is_named(meningo, value, message):
    y = meningo.astype(object)
    y.iloc[5, 1] = value
    with pytest.raises(mw.InputError, match=message):
        mw.fit(MODEL, y)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(over20=0), "'over20' is constant .all zero"),
        (lambda y: y.assign(over20=3), "'over20' is constant .always 3"),
        (lambda y: y[:6], "Too few rows: series 'under1' has 5 .* 24 parameters"),
        (lambda y: y.to_numpy().T, "transposed"),
        (lambda y: np.ones((2, 100_000)), "transposed"),
        (lambda y: y.to_numpy()[None], "fit_batch"),
        (lambda y: [[1, 2], [3]], "different lengths"),
        (lambda y: y[:0], "empty"),
        (lambda y: y[::-1], "oldest row first"),
        (lambda y: y.set_axis(list("aabc"), axis=1), "more than one column named a"),
        (lambda y: y * 1j, "real numbers"),
        (lambda y: "cases.csv", "read_series"),
    ],
)
def test_a_bad_table_is_explained(meningo, change, message):
    with pytest.raises(ValueError, match=message):
        mw.fit(MODEL, change(meningo))


def test_a_two_in_a_binary_series():
    with pytest.raises(ValueError, match="'up' has the value 2 at row 3"):
        mw.fit(mw.BinaryAR(), pd.Series([0, 1, 1, 2] + [0, 1] * 10, name="up"))


def test_a_category_that_never_occurs():
    with pytest.raises(ValueError, match="'south' the category 'c' occurs never"):
        mw.fit(mw.CategoricalAR(), {"north": list("abc") * 20, "south": list("abb") * 20})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "mle"}, "Choose from: mwlse, qmle, lse"),
        ({"estimator": "qmle", "correlation": "ar1"}, "cannot use the given correlation"),
        ({"bootstrap": -1}, "at least 0"),
        ({"correlation": np.ones((4, 4))}, "positive definite"),
        ({"start": [1, 2]}, "24 parameters"),
        ({"init": 999}, "more rows"),
        ({"init": [1, 2]}, "one for each"),
        ({"n_starts": 0}, "at least 1"),
        ({"solver": "bfgs"}, "optax"),
        ({"exog": np.ones(100)}, "100 rows where 156 are needed"),
        (
            {"exog": pd.Series(1.0, pd.date_range("1985-02", periods=156, freq="MS"))},
            "does not line up",
        ),
        ({"exog": {"wind": np.r_[1, np.nan, np.ones(154)]}}, "missing or infinite at row 1"),
        ({"exposure": [1, 0, 1, 1]}, "'age1to5' is 0"),
        ({"first_stage_weights": [1, -1, 1, 1]}, "positive definite"),
    ],
)
def test_a_bad_option_is_explained(meningo, options, message):
    with pytest.raises(ValueError, match=message):
        mw.fit(MODEL, meningo, **options)


def test_a_problem_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("MWLSE_MEMORY_GB", "16")
    with pytest.raises(ValueError, match=r"39,340 parameters.*GB of memory.*A=\"diagonal\""):
        mw.fit(mw.INGARCH(A="full"), np.random.default_rng(0).poisson(3, (400, 140)))


def warned_fit(y, message):
    with pytest.warns(mw.MWLSEWarning) as caught:
        fit = mw.fit(MODEL, y)
    assert any(message in str(warning.message) for warning in caught), fit.warnings
    assert np.isfinite(fit.params).all()
    assert np.isfinite(fit.fittedvalues).all(axis=None)
    assert all(name in " ".join(fit.warnings) for name in fit.params.index[fit.bse.isna()])
    assert "Note" in str(fit.summary())
    return fit


def test_identical_series(pair):
    fit = warned_fit(pair[:, [0, 0]], "identical: 'y1' and 'y2'")
    assert "working correlation reached the edge" in " ".join(fit.warnings)
    assert list(fit.bse.isna()) == [False] * 4 + [True] * 4
    with pytest.raises(ValueError, match="not identified"):
        fit.wald_test("B[y1,y2]")


@pytest.mark.parametrize("size", [1e3, 1e9])
def test_a_huge_outlier(pair, size):
    pair[120, 1] = size
    warned_fit(pair, f"'y2' has an outlier, {size:g} at row 120")


@pytest.mark.parametrize("rows", [[50], [3, 90, 91], [199]])
def test_a_very_sparse_series(pair, rows):
    pair[:, 0] = np.isin(np.arange(200), rows)
    warned_fit(pair, "fewer than 10 events: y1")


def test_a_trend_drives_persistence_to_one(pair):
    warned_fit(np.round(pair + 1.04 ** np.arange(200)[:, None]), "not stationary")


def test_a_deterministic_series(pair):
    pair[:, 0] = np.arange(200) % 2
    pair[:, 1] = 1 - pair[:, 0]
    warned_fit(pair, "Not identified")


def test_non_integer_counts_are_fitted(pair):
    whole, halved = (mw.fit(MODEL, y, estimator="mwlse") for y in (pair, pair / 2))
    assert_allclose(2 * halved.fittedvalues, whole.fittedvalues, rtol=1e-7)
    assert halved.forecast(1, paths=20_000).paths.var() == pytest.approx(
        whole.forecast(1, paths=20_000).paths.var() / 4, rel=0.1
    )


def test_a_covariate_that_predicts_perfectly():
    data, model = mw.datasets.seatbelts(), mw.INGARCH(obs_lags=[1, 12], mean_lags=0, link="log")
    with pytest.warns(mw.MWLSEWarning, match="predict those rows perfectly"):
        mw.fit(
            model,
            data["VanKilled"] * (1 - data["law"]),
            exog=data[["PetrolPrice", "law"]],
            estimator="qmle",
        )
