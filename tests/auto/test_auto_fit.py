"""The pool that `auto_fit` returns, as a result to work with."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.auto.seasons import possible_seasons
from mwlse_jax.cli.main import main
from mwlse_jax.fitting.intake import dataset_of

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


@pytest.fixture(scope="module")
def y(meningo):
    return meningo[["age1to5", "over20"]]


@pytest.fixture(scope="module")
def chosen(y):
    return mw.auto_fit(y[:144])


def test_it_finds_the_winter_peak_and_its_call_reproduces_it(chosen, y):
    ahead, ranking = chosen.forecast(12), chosen.candidates
    assert ahead["over20"].idxmax().month in (12, 1, 2, 3)
    assert ahead["over20"].idxmin().month in (7, 8, 9, 10)
    assert (ranking.loc[1, "model"], ranking.loc[1, "outcome"]) == (repr(chosen.model), "chosen")
    assert ranking["weight"].sum() == pytest.approx(1)
    assert "leading member" in str(chosen.summary())
    for again in (eval(chosen.call, {"mw": mw, "y": y[:144]}), pickle.loads(pickle.dumps(chosen))):
        assert again.candidates.equals(ranking)
        assert np.array_equal(again.forecast(12).paths, ahead.paths)
        assert again.pit().equals(chosen.pit())


def test_a_filter_goes_on_as_the_forecast_does(chosen, y):
    errors = chosen.candidates.set_index("member")["error"]
    assert errors["seasonal naive"] == 1 > errors["Holt-Winters"] < errors["Holt"]
    assert_allclose(chosen.filter(y[144:]).fittedvalues.iloc[0], chosen.forecast(1).iloc[0])
    assert_allclose(
        chosen.filter(y[144:150]).forecast(1).iloc[0], chosen.filter(y[144:]).fittedvalues.iloc[6]
    )


def test_the_order_of_the_columns_changes_nothing(chosen, y):
    turned = mw.auto_fit(y[:144].iloc[:, ::-1])
    assert_allclose(
        turned.filter(y[144:]).fittedvalues[y.columns],
        chosen.filter(y[144:]).fittedvalues,
        rtol=1e-4,
    )


def test_the_leading_member_answers_as_any_fit(chosen):
    assert chosen.impulse_response(3, draws=20).table()["response"].max() > 0.05
    assert_allclose(chosen.forecast(2, uncertainty=True, paths=400), chosen.forecast(2), rtol=0.15)
    assert chosen.portmanteau_test().pvalue > 1e-4
    assert chosen.pit().to_numpy().max() < 2


def test_a_backtest_chooses_from_past_rows_only(chosen, y):
    changed = y[:146].copy()
    changed.iloc[144:] *= 9
    run = mw.backtest(mw.auto_fit, changed, initial=144, every=5)
    assert list(run.models) == [repr(chosen.model)]
    assert_allclose(run.forecasts["mean"], chosen.forecast(1).iloc[0])
    assert "Origins" in str(run)


def test_the_command(chosen, y, tmp_path, capsys):
    y[:144].to_csv(tmp_path / "y.csv")
    words = ["--auto", "--forecast", "2", "--forecast-format", "nixtla", "--json", "--no-cache"]
    assert main(["fit", str(tmp_path / "y.csv"), *words]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["call"] == chosen.call
    assert [row["mwlse"] for row in record["forecast"]] == pytest.approx(
        chosen.forecast(2).to_numpy().T.ravel()
    )


@pytest.mark.thorough
def test_a_series_of_zeros_and_gaps_still_give_a_usable_fit(y):
    sparse = y[:144].assign(over20=0).mask(np.random.default_rng(0).random((144, 2)) < 0.05)
    fit = mw.auto_fit(sparse)
    assert fit.converged
    assert fit.forecast(6)["over20"].max() < 0.5
    assert_allclose(eval(fit.call, {"mw": mw, "y": sparse}).params, fit.params)


@pytest.mark.parametrize(("period", "found"), [(7, [7]), (12, [12]), (None, [])])
def test_without_dates_the_season_comes_from_the_data(period, found):
    wave = 0 if period is None else np.maximum(np.cos(2 * np.pi * np.arange(200) / period), 0)
    counts = np.random.default_rng(0).poisson(8 * np.exp(wave + np.zeros(200)), (2, 200)).T
    assert [period for period, _ in possible_seasons(dataset_of(mw.INGARCH(), counts), [])] == found
