"""From a forecast hub's own file to a submission, in one command."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from tests.auto.shocks import panel

PLACES = {"01": "Alabama", "06": "California", "72": "Puerto Rico", "US": "US"}
COLUMNS = [
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
]
pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


@pytest.fixture(scope="module")
def admissions():
    y = panel("none", 0, noise=0.3).set_axis(
        pd.date_range(end="2024-11-16", periods=156, freq="W-SAT", name="date")
    )
    return y.assign(US=y.sum(axis=1)).set_axis(pd.Index(PLACES, name="location"), axis=1)


@pytest.fixture(scope="module")
def forecast(admissions):
    return mw.auto_fit(admissions).forecast(4)


@pytest.mark.thorough
def test_the_nation_is_the_sum_of_the_states_paths(forecast):
    assert np.array_equal(forecast.paths[..., 3], forecast.paths[..., :3].sum(-1))
    assert_allclose(forecast.total()["total"], forecast["US"])
    assert_allclose(forecast["US"], forecast.iloc[:, :3].sum(axis=1))


def test_the_submission_meets_the_hubs_rules(admissions, forecast, tmp_path):
    rows = admissions.stack().rename("value").reset_index()
    rows.insert(2, "location_name", rows["location"].map(PLACES))
    rows.assign(weekly_rate=rows["value"] / 7.3).sample(frac=1, random_state=0).to_csv(
        tmp_path / "y.csv", index=False
    )
    words = [
        "--auto",
        "--forecast",
        "4",
        "--target",
        "wk inc flu hosp",
        "--reference-date",
        "2024-11-23",
        "--no-cache",
    ]
    assert (
        main(
            ["fit", str(tmp_path / "y.csv"), *words, "--forecast-output", str(tmp_path / "out.csv")]
        )
        == 0
    )
    table = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert sorted(table.columns) == sorted(COLUMNS)
    assert len(table) == 4 * 4 * 23 and not table.duplicated(COLUMNS[:-1]).any()
    assert set(table["location"]) == set(PLACES)
    assert table[
        ["reference_date", "target", "output_type"]
    ].drop_duplicates().to_numpy().tolist() == [["2024-11-23", "wk inc flu hosp", "quantile"]]
    ends = dict(zip(table["horizon"], table["target_end_date"], strict=True))
    assert ends == {"0": "2024-11-23", "1": "2024-11-30", "2": "2024-12-07", "3": "2024-12-14"}
    assert table["value"].str.fullmatch(r"\d+").all()
    values = table["value"].astype(int).groupby([table["horizon"], table["location"]])
    assert values.is_monotonic_increasing.all()
    assert_allclose(values.median().unstack(), np.median(forecast.paths, 0), rtol=0.06)


def test_a_reference_date_off_the_rows_is_refused(forecast):
    with pytest.raises(mw.InputError, match="2024-11-23"):
        forecast.to_hubverse(reference_date="2024-11-20")
