"""The endemic-epidemic model, against surveillance 1.20.3 and its own equation."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from tests.support import quietly, shared_file

# The estimates of hhh4, with their standard errors.
ADJACENCY = {
    "own": (-0.215932, 0.032418),
    "neighbours": (-4.328877, 0.187890),
    "endemic": (0.053462, 0.220027),
    "endemic:trend": (0.001623, 0.003599),
}
POWER_LAW = {
    "own": (-0.247205, 0.033505),
    "neighbours": (3.344405, 0.779038),
    "neighbours:population": (2.136131, 0.331837),
    "endemic": (6.404339, 0.839385),
    "endemic:trend": (0.000727, 0.003866),
    "endemic:unvaccinated": (2.393567, 0.319821),
    "decay": (3.216145, 0.541497),
}
AGES = [("under1", "age1to5"), ("age1to5", "age5to20"), ("age5to20", "over20")]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("expected", "waves", "likelihood"),
    [(ADJACENCY, [0.983531, -0.735880], -1233.652), (POWER_LAW, [0.939770, -0.415716], -1177.256)],
)
def test_the_weser_ems_measles_fits_of_hhh4(expected, waves, likelihood):
    y = pd.read_csv(shared_file("weser_measles.csv"), index_col=0)
    districts = pd.read_csv(
        shared_file("weser_districts.csv"), dtype={"district": str}, index_col=0
    )
    network = mw.Network(pd.read_csv(shared_file("weser_edges.csv"), dtype=str), directed=False)
    logs = {
        name.removesuffix("_share"): np.tile(np.log(column), (len(y), 1))
        for name, column in districts.items()
    }
    options = (
        {"weights": "power law", "neighbours": {"exog": "population"}}
        if "decay" in expected
        else {}
    )
    model = mw.EndemicEpidemic(
        seasons={52: 1}, trend=True, intercept="common", network=network, **options
    )
    fit = mw.fit(
        model,
        y,
        exog=logs if options else None,
        exposure=districts["population_share"],
        estimator="qmle",
        cov_type="model",
    )
    for name, (value, error) in expected.items():
        assert fit.params[name] == pytest.approx(value, abs=0.02 * error)
    assert_allclose(fit.params.filter(like="1_52"), waves, atol=1e-4)
    assert len(fit.params) - fit.aic / 2 == pytest.approx(likelihood, abs=1e-3)


@pytest.fixture(scope="module")
def rich(meningo):
    model = mw.EndemicEpidemic(
        seasons=12,
        own={"seasons": 12},
        network=mw.Network(AGES, directed=False),
        weights="by sender",
        obs_lags=2,
        mean_lags=1,
    )
    return mw.fit(model, meningo)


def test_the_parts_follow_the_equation(rich, meningo):
    p = rich.params
    y = meningo.to_numpy()
    mean = rich.fittedvalues.to_numpy()
    parts = rich.components()
    waves, chain = mw.harmonics(157, 12).to_numpy(), np.eye(4, k=1) + np.eye(4, k=-1)
    weights, past = chain / chain.sum(0), np.vstack([y, y[:1]])[1:-1] + p["lag2"] * y[:-1]
    own = np.exp(p["own"] + waves @ p.filter(like="own:"))
    expected = {
        "endemic": np.exp(
            p.filter(like="endemic[").to_numpy() + (waves @ p.filter(like="endemic:"))[2:, None]
        ),
        "own": own[2:, None] * past,
        "neighbours": np.exp(p["neighbours"]) * past @ weights.T,
        "feedback": p["A"] * mean[1:],
    }
    for name, values in expected.items():
        assert_allclose(parts[name], values[:-1], atol=1e-10)
    assert_allclose(sum(expected.values()), np.vstack([mean[2:], rich.forecast(1)]))
    spread = own[5] * np.eye(4) + np.exp(p["neighbours"]) * weights
    companion = np.block(
        [[spread + p["A"] * np.eye(4), p["lag2"] * spread], [np.eye(4), np.zeros((4, 4))]]
    )
    assert rich.dominant_eigenvalue.iloc[5] == pytest.approx(
        np.abs(np.linalg.eigvals(companion)).max()
    )
    assert rich.dominant_eigenvalue.min() < rich.persistence < rich.dominant_eigenvalue.max()
    assert len(rich.plot_components().axes[0].collections) == 4
    assert_allclose(pickle.loads(pickle.dumps(rich)).forecast(2), rich.forecast(2))


@pytest.mark.thorough
def test_with_constant_rates_it_is_the_linear_model_and_an_unneeded_part_ends_on_its_bound(pair):
    model = mw.EndemicEpidemic(
        own={"intercept": "separate"}, neighbours={"intercept": "separate"}, mean_lags=1
    )
    for y in (pair, np.c_[pair[:, 0], np.maximum(pair[:, 1] + 8 - np.roll(pair[:, 0], 1), 0)]):
        with quietly():
            fit, linear = (mw.fit(one, y, estimator="qmle") for one in (model, mw.INGARCH()))
        assert fit.converged
        assert_allclose(fit.fittedvalues, linear.fittedvalues, rtol=1e-4)
    assert fit.on_bound["neighbours[y2]"]


@pytest.mark.thorough
def test_from_the_command(rich, tmp_path, capsys):
    pd.DataFrame(AGES).to_csv(tmp_path / "edges.csv", index=False)
    model = (
        "--model endemic-epidemic --seasons 12 --own-seasons 12:1 --undirected --weights by-sender "
        "--obs-lags 2 --mean-lags 1"
    )
    more = [
        "--network",
        str(tmp_path / "edges.csv"),
        "--impulse-response",
        "2",
        "--linearity-test",
        "--plot",
        str(tmp_path / "a.png"),
    ]
    assert (
        main(["fit", "--dataset", "meningococcal", *model.split(), *more, "--json", "--no-cache"])
        == 0
    )
    record = json.loads(capsys.readouterr().out)
    assert record["params"] == pytest.approx(rich.params.to_dict())
    assert record["tests"][0]["p"] == rich.linearity_test().pvalue
    assert {"a-components.png", "a-responses.png"} <= {path.name for path in tmp_path.iterdir()}
