"""A pool keeps its own tuning, and its backtest treats origins as any other does."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.auto import members
from mwlse_jax.auto.auto_fit import PoolFit
from mwlse_jax.auto.memory import Smoothing
from tests.support import quietly

pytestmark = pytest.mark.thorough
backtest = partial(mw.backtest, mw.auto_fit, paths=50, seasons=())


def test_a_later_tuning_changes_new_pools_alone(pair, monkeypatch):
    fit = mw.auto_fit(pair, seasons=())
    saved, paths = pickle.dumps(fit), fit.forecast(3).paths
    monkeypatch.setattr(members, "Smoothing", partial(Smoothing, decays=(0, 0.7, 0.9)))
    assert np.array_equal(pickle.loads(saved).forecast(3).paths, paths)
    assert not np.array_equal(mw.auto_fit(pair, seasons=()).forecast(3).paths, paths)


def test_members_have_their_weights_shares(pair):
    pool = mw.auto_fit(pair, seasons=())._source
    uneven = PoolFit(replace(pool, weights=(0.9, 0.1), stack=None))
    first, second = (np.asarray(mw.Fit(one).forecast(1)) for one in pool.members)
    forecast = uneven.forecast(1, paths=1001)
    assert_allclose(forecast, 0.9 * first + 0.1 * second)
    assert len(forecast.paths) == 1001


def test_an_origin_that_cannot_be_fitted_is_counted_and_named(pair):
    pair[60:100] = np.nan
    with pytest.warns(mw.MWLSEWarning) as heard:
        result = backtest(pair[:120], initial=40, every=20, rolling=True)
    assert "origin row 99: Series y1, y2 has no value" in " ".join(str(w.message) for w in heard)
    assert (result.failed, list(result.scores("origin").index)) == (1, [39])
    assert "1 of 4" in result.summary().as_text()
    pair[110, 0] = -1
    with pytest.raises(mw.InputError, match="negative .* row 110"):
        backtest(pair[:120], initial=40, every=20)
    with pytest.raises(mw.InputError, match="No origin could be fitted"):
        backtest(pair[:12], initial=5, every=2, rolling=True)


def test_an_origin_that_did_not_converge_is_not_scored(monkeypatch):
    monkeypatch.setitem(members._ESTIMATION, "maxiter", 1)
    y = np.round(np.exp(np.random.default_rng(0).normal(3, 2, (60, 2))))
    with pytest.warns(mw.ConvergenceWarning, match="origins did not converge"):
        result = backtest(y, initial=40, every=4, rolling=True)
    assert result.failed > 0 and result.failed + len(result.scores("origin")) == 5


@pytest.mark.parametrize("model", [mw.auto_fit, "seasonal naive"])
def test_a_series_that_has_not_begun_costs_the_others_nothing(model):
    weeks = pd.date_range("2022-01-03", periods=120, freq="W-MON")
    values = np.random.default_rng(1).poisson([20, 30, 40], (120, 3)).astype(float)
    y = pd.DataFrame(values, weeks, ["a", "new", "b"])
    y.iloc[:98, 1] = np.nan
    how = {"initial": 80, "every": 10, "paths": 100}
    sizes = pd.DataFrame(np.linspace(1, 2, 360).reshape(120, 3), weeks, y.columns)
    edges = [("a", "b"), ("b", "new")]

    def run(columns, edges):
        more = {"network": mw.Network(edges, directed=False), "exposure": sizes[columns]}
        with quietly():
            return mw.backtest(model, y[columns], **how, **(more if callable(model) else {}))

    whole, others = run(list(y), edges), run(["a", "b"], edges[:1])
    assert whole.scores("series")["forecasts"].to_dict() == {"a": 4, "b": 4, "new": 2}
    early = others.forecasts[:4]
    assert_allclose(whole.forecasts.loc[early.index], early, rtol=1e-6)


def test_an_unknown_exposure_costs_only_its_own_cells(pair):
    pair[45:, 0] = np.nan
    with quietly():
        result = backtest(pair[:60], initial=40, every=5, exposure=1 + 0 * pair[:60])
    assert (result.exploded, result.scores("series")["forecasts"].tolist()) == (0, [1, 4])


def test_the_baseline_of_a_young_series_is_its_last_value(pair):
    pair[:30, 0] = np.nan
    result = mw.backtest("seasonal naive", pair[:60], initial=35, every=10, period=20)
    young = result.forecasts.xs("y1", level="series")
    assert young["mean"].tolist() == [pair[34, 0], pair[44, 0], pair[35, 0]]
    assert (young["upper"] > young["lower"]).all()
