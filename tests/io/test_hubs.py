"""Hubs' rules and target files, which the tests write in the hubverse's form."""

import io
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
WEEKS, PLACES = pd.date_range(end="2024-11-16", periods=200, freq="W-SAT"), ["01", "06"]
LEVELS = [0.1, 0.5, 0.9]
QUANTILE = {
    "output_type_id": {"required": LEVELS},
    "is_required": True,
    "value": {"type": "double", "minimum": 0},
}
SAMPLE = {
    "output_type_id_params": {
        "type": "character",
        "max_length": 6,
        "min_samples_per_task": 20,
        "max_samples_per_task": 30,
        "compound_taskid_set": ["location"],
    },
    "is_required": False,
    "value": {"type": "integer"},
}
POINT = {"output_type_id": {"required": None}, "is_required": False, "value": {"type": "double"}}


def dates(first, count=8):
    return pd.date_range(first, periods=count, freq="7D").strftime("%Y-%m-%d").tolist()


def hub(outputs=None, round_id="reference_date", first="2024-11-09", required=(), **changed):
    ids = {
        round_id: dates(first),
        "target": ["cases"],
        "horizon": [-1, 0, 1, 2],
        "location": ["US", *PLACES],
        "target_end_date": dates("2024-11-02", 12),
    } | changed
    about = {"target_id": "cases", "target_keys": {"target": "cases"}}
    task = {
        "task_ids": {
            name: {"required": None, "optional": None}
            | {"required" if name in required else "optional": values}
            for name, values in ids.items()
        },
        "output_type": outputs or {"quantile": QUANTILE},
        "target_metadata": [about | {"is_step_ahead": True, "time_unit": "week"}],
    }
    return {
        "rounds": [{"round_id_from_variable": True, "round_id": round_id, "model_tasks": [task]}]
    }


@pytest.fixture
def y(pair):
    return pd.DataFrame(pair, WEEKS, PLACES)


@pytest.fixture
def forecast(y):
    return mw.fit(mw.INGARCH(), y).forecast(4, paths=200)


def test_every_output_type_holds_the_forecast(forecast):
    outputs = {"quantile": QUANTILE, "sample": SAMPLE, "mean": POINT, "median": POINT}
    table = forecast.to_hubverse(hub=hub(outputs), reference_date="2024-11-23")
    assert list(table)[:5] == list(hub()["rounds"][0]["model_tasks"][0]["task_ids"])
    assert (table["target_end_date"] - table["reference_date"]).dt.days.equals(7 * table["horizon"])
    kinds = dict(list(table.groupby("output_type")))
    assert_array_equal(kinds["quantile"]["value"], forecast.quantiles(LEVELS)[:6].stack())
    assert_array_equal(kinds["median"]["value"], forecast.quantiles(0.5)[:6].stack())
    assert_allclose(kinds["mean"]["value"], forecast[:3].stack())
    paths = kinds["sample"].pivot(index=["location", "output_type_id"], columns="horizon")["value"]
    assert paths.index.get_level_values(1).is_unique
    for place, name in enumerate(PLACES):
        assert sorted(paths.loc[name].to_numpy().tolist()) == sorted(
            forecast.paths[:30, :3, place].tolist()
        )


@pytest.mark.parametrize(
    ("first", "given", "round_", "horizon"),
    [
        ("2024-11-09", {}, "2024-11-23", 0),
        ("2024-11-04", {}, "2024-11-18", 1),  # a Monday
        ("2024-11-05", {}, "2024-11-26", 1),  # three days after a week's end, as in RespiCast
        (
            "2024-11-05",
            {"reference_date": "2024-11-19", "horizon_zero": "2024-11-16"},
            "2024-11-19",
            1,
        ),
    ],
)
def test_the_round_and_the_first_horizon(forecast, first, given, round_, horizon):
    row = forecast.to_hubverse(hub=hub(round_id="origin_date", first=first), **given).iloc[0]
    assert (row["origin_date"], row["horizon"]) == (pd.Timestamp(round_), horizon)
    assert row["target_end_date"] == pd.Timestamp("2024-11-23")


def test_what_does_not_fit_is_named(forecast):
    share = QUANTILE | {"value": {"type": "double", "maximum": 1}}
    many = SAMPLE | {"output_type_id_params": {"min_samples_per_task": 500}}
    for rules, given, message in (
        (hub(), {"reference_date": "2024-11-20"}, "2024-11-20. The nearest are .*2024-11-23"),
        (hub(), {"target": "deaths"}, "'deaths' is not one.*cases"),
        (hub(), {"reference_date": "2024-12-28"}, "none of the horizons"),
        (hub(required=["location"]), {}, "requires the location US"),
        (hub(required=["horizon"]), {}, "requires the horizon -1"),
        (hub(location=["AT", "BE"]), {}, "none of the series 01, 06.*AT"),
        (hub(age=["young", "old"]), {}, "also asks for age"),
        (hub(target_end_date=dates("2024-11-02", 5)), {}, "2024-12-07 is not among"),
        (hub(target_end_date=dates("2024-11-03")), {}, "end on Sundays"),
        (hub({"quantile": share}), {}, "median of '01'.*unit"),
        (hub({"sample": many}), {}, "paths=500"),
        (hub({"pmf": QUANTILE}), {}, "only as pmf"),
        ({"rounds": [{}]}, {}, "lacks 'model_tasks'"),
        ("absent.json", {}, "Cannot read absent.json"),
    ):
        with pytest.raises(mw.InputError, match=message):
            forecast.to_hubverse(hub=rules, **given)


def test_what_is_left_out_is_said(forecast):
    with pytest.warns(mw.MWLSEWarning) as heard:
        table = forecast.to_hubverse(hub=hub(location=["06"]))
    assert "not list them: 01" in " ".join(str(one.message) for one in heard)
    assert set(table["location"]) == {"06"}


def with_another_target(required):
    rules = hub(required=required, location=PLACES, horizon=[0], target_end_date=None)
    tasks = rules["rounds"][0]["model_tasks"]
    tasks.append(json.loads(json.dumps(tasks[0]).replace("cases", "deaths")))
    return rules


def test_a_table_that_lacks_required_rows_is_given_only_on_request(forecast):
    for rules, lacking in (
        (hub({"quantile": QUANTILE, "pmf": QUANTILE}), "output type pmf"),
        (hub(required=["target"], target=["cases", "deaths"]), "'deaths'"),
        (with_another_target(["target", "location", "horizon"]), "'deaths'"),
    ):
        with pytest.raises(mw.InputError, match=f"{lacking}.*partial=True"):
            forecast.to_hubverse(hub=rules, target="cases")
        assert len(forecast.to_hubverse(hub=rules, target="cases", partial=True))
    # The validator does not miss a whole model task that has an optional id, as RespiCast's have.
    assert len(forecast.to_hubverse(hub=with_another_target(["target"]), target="cases")) == 6


def test_required_values_must_come_in_every_combination(y):
    forecast = mw.fit(mw.INGARCH(), y.set_axis(["01 old", "06 young"], axis=1)).forecast(3)
    ids = {"location": PLACES, "age": ["old", "young"]}
    assert len(forecast.to_hubverse(hub=hub(**ids))) == 18
    for required, lacking in ((["age"], "01, age young"), (["location"], "06, age old")):
        with pytest.raises(mw.InputError, match=f"location {lacking}"):
            forecast.to_hubverse(hub=hub(required=required, **ids))


def test_r_writes_a_value_and_a_list_of_it_alike_and_allows_comments(forecast, tmp_path):
    text = json.dumps(hub(), indent=1).replace('"target": "cases"', '"target": ["cases"]')
    text = re.sub(r'"optional": \[\s*"cases"\s*\]', '"optional": "cases" /* a "//" */', text)
    (path := tmp_path / "tasks.json").write_text('// note\n{"schema": "a://b",' + text[1:])
    assert forecast.to_hubverse(hub=path).equals(forecast.to_hubverse(hub=hub()))


@pytest.mark.parametrize("in_a_column", [False, True])
def test_a_named_round_is_dated_by_its_targets(forecast, in_a_column):
    def named(name, first, **ids):
        ids = {"horizon": [1, 2], "target_end_date": dates(first, 2)} | ids
        round_ = hub(round_id="round", round=[name], **ids)["rounds"][0]
        if not in_a_column:
            del round_["model_tasks"][0]["task_ids"]["round"]
            round_ |= {"round_id_from_variable": False, "round_id": name}
        return round_

    rules = {"rounds": [named("autumn", "2024-11-23"), named("winter", "2024-12-07")]}
    for reference, first in (
        (None, "2024-11-23"),
        ("autumn", "2024-11-23"),
        ("winter", "2024-12-07"),
    ):
        table = forecast.to_hubverse(hub=rules, reference_date=reference)
        ends = table.groupby("horizon")["target_end_date"].first().astype(str)
        assert ends.to_dict() == dict(enumerate(dates(first, 2), 1))
        assert ("round" in table) == in_a_column
    undated = {"rounds": [named("autumn", "2024-11-23", target_end_date=None)]}
    with pytest.raises(mw.InputError, match="horizon_zero"):
        forecast.to_hubverse(hub=undated)
    assert len(forecast.to_hubverse(hub=undated, horizon_zero="2024-11-16")) == 12


def test_a_file_that_is_named_for_another_round_is_not_written(y, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y.to_csv("y.csv", index_label="date")
    named = [
        hub()["rounds"][0] | {"round_id_from_variable": False, "round_id": one}
        for one in ("r1", "r2")
    ]
    (tmp_path / "tasks.json").write_text(json.dumps({"rounds": named}))
    words = ["fit", "y.csv", "--hub", "tasks.json", "--reference-date", "r2", "--forecast-output"]
    assert [main([*words, f"{name}-team-model.csv", "--no-cache"]) for name in ("r1", "r2")] == [
        2,
        0,
    ]
    assert [path.name for path in tmp_path.glob("r*")] == ["r2-team-model.csv"]


def test_weeks_dated_by_sundays_need_a_word_on_their_end(y):
    forecast = mw.fit(mw.INGARCH(), y.set_axis(WEEKS - pd.Timedelta(days=6))).forecast(1)
    with pytest.raises(mw.InputError, match="Saturday 2024-11-16"):
        forecast.to_hubverse()
    for reference, end in (("2024-11-16", "2024-11-23"), ("2024-11-10", "2024-11-17")):
        assert set(forecast.to_hubverse(reference_date=reference)["target_end_date"]) == {
            pd.Timestamp(end)
        }
    mondays = hub(first="2024-11-04", target_end_date=None)
    with pytest.raises(mw.InputError, match="Sundays.*horizon_zero"):
        forecast.to_hubverse(hub=mondays, reference_date="2024-11-18")
    table = forecast.to_hubverse(
        hub=mondays, reference_date="2024-11-18", horizon_zero="2024-11-16"
    )
    assert set(table["horizon"]) == {1}


@pytest.mark.parametrize(
    ("outputs", "of_the_id", "of_the_value"),
    [
        ({"quantile": QUANTILE, "mean": POINT}, "double", "double"),
        ({"quantile": QUANTILE, "sample": SAMPLE}, "string", "double"),
        ({"sample": SAMPLE}, "string", "int32"),
        ({"median": POINT}, "string", "double"),
    ],
)
def test_parquet_has_the_hubs_types(forecast, outputs, of_the_id, of_the_value):
    table = forecast.to_hubverse(hub=hub(outputs))
    joined = pickle.loads(pickle.dumps(pd.concat([table[:5], table[5:]])))
    written = parquet.read_table(io.BytesIO(joined.to_parquet()))
    dated = "date32[day]"
    expected = [dated, "string", "int32", "string", dated, "string", of_the_id, of_the_value]
    assert list(map(str, written.schema.types)) == expected
    assert_array_equal(written["value"], table["value"])


def validated(rules, table):
    """A table of text, checked as hubValidations does: values, levels, order and samples."""
    (round_,) = rules["rounds"]
    for target, rows in table.groupby("target"):
        task = next(
            one for one in round_["model_tasks"] if target in json.dumps(one["task_ids"]["target"])
        )
        ids = list(task["task_ids"])
        assert set(rows) == {*ids, "output_type", "output_type_id", "value"}
        for name, values in task["task_ids"].items():
            assert set(rows[name]) <= set(
                map(str, (values["required"] or []) + (values["optional"] or []))
            )
        assert not rows.drop(columns="value").duplicated().any()
        assert rows[round_["round_id"]].nunique() == 1
        for kind, rule in task["output_type"].items():
            own = rows[rows["output_type"] == kind].astype({"value": float})
            assert (
                own["value"]
                .between(rule["value"]["minimum"], rule["value"].get("maximum", np.inf))
                .all()
            )
            assert rule["value"]["type"] == "double" or not (own["value"] % 1).any()
            assert len(own.groupby(ids)) == len(rows.groupby(ids))
            for _, cell in own.groupby(ids):
                if kind == "quantile":
                    assert list(cell["output_type_id"]) == list(
                        map(str, rule["output_type_id"]["required"])
                    )
                    assert cell["value"].is_monotonic_increasing
                elif kind == "sample":
                    assert len(cell) == rule["output_type_id_params"]["max_samples_per_task"]
                else:
                    assert list(cell["output_type_id"]) == [""]
            if kind == "sample":
                compound = rule["output_type_id_params"]["compound_taskid_set"]
                samples = own.groupby("output_type_id")
                assert (samples[compound].nunique() == 1).all(
                    axis=None
                ) and samples.size().nunique() == 1


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("name", "target", "places", "shift", "date"),
    [
        ("flusight", "wk inc flu hosp", PLACES, 0, "2024-11-23"),
        ("covid", "wk inc covid hosp", PLACES, 0, "2024-11-23"),
        ("respicast", "ILI incidence", ["AT", "BE"], 1, "2024-11-27"),
    ],
)
def test_the_real_hubs_accept_the_commands_file(
    y, name, target, places, shift, date, form, tmp_path
):
    if not (tasks := ROOT.parent / "shared" / "forecasting" / "tasks" / f"{name}.json").exists():
        pytest.skip("the hubs' files may not be bundled, and ../shared is absent")
    y.set_axis(places, axis=1).shift(shift, "D").to_csv(tmp_path / "y.csv", index_label="date")
    words = ["fit", str(tmp_path / "y.csv"), "--hub", str(tasks), "--target", target, "--no-cache"]
    assert main([*words, "--forecast-output", str(tmp_path / f"2024-11-09-team-model.{form}")]) == 2
    assert (
        main([*words, "--forecast-output", str(path := tmp_path / f"{date}-team-model.{form}")])
        == 0
    )
    if form == "csv":
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
    else:
        columns = parquet.read_table(path).to_pydict()
        table = pd.DataFrame(
            {key: ["" if one is None else str(one) for one in columns[key]] for key in columns}
        )
    assert len(table)
    validated(json.loads(tasks.read_text()), table)


def test_series_are_named_by_several_ids_and_weeks_by_their_first_days(y):
    y = y.set_axis(["old 01", "young 01"], axis=1).set_axis(WEEKS - pd.Timedelta(days=6))
    older = {
        "quantile": {"output_type_id": {"required": [0.5], "optional": [0.1]}}
        | {"value": {"type": "double"}}
    }
    table = mw.fit(mw.INGARCH(), y).forecast(1).to_hubverse(hub=hub(older, age=["young", "old"]))
    assert table[["location", "age", "output_type_id"]].to_numpy().tolist() == [
        ["01", age, level] for age in ("old", "young") for level in (0.1, 0.5)
    ]
    assert set(table["target_end_date"]) == {pd.Timestamp("2024-11-23")}


def vintages(y, changes_only=False):
    """The last week is first reported at half its value."""
    parts = []
    for rows in (197, 198, 199, 200):
        known = y[:rows].copy()
        known.iloc[-1] //= 2
        known = known[-2:] if changes_only and rows > 197 else known
        part = known.rename_axis(index="target_end_date", columns="location").stack()
        part = (
            part.rename("observation")
            .reset_index()
            .assign(as_of=WEEKS[rows - 1] + pd.Timedelta(days=4))
        )
        part.insert(0, "state", part["location"].map({"01": "AL", "06": "CA"}))
        parts += [part.assign(target="cases"), part.assign(target="share", observation=0.5)]
    return pd.concat(parts).sample(frac=1, random_state=0)


@pytest.mark.parametrize("changes_only", [False, True])
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_target_file_gives_one_target_as_it_stood(y, form, changes_only, tmp_path):
    getattr(vintages(y, changes_only), f"to_{form}")(path := tmp_path / f"y.{form}", index=False)
    for as_of, rows in ((None, 200), ("2024-11-12", 198)):
        found = mw.read_series(path, target="cases", as_of=as_of)
        assert list(found) == PLACES
        assert_array_equal(found, np.r_[y[: rows - 1], y[rows - 1 : rows] // 2])
    for given, message in (
        ({"target": "deaths"}, "cases"),
        ({"as_of": "2020-01-01"}, "first vintage"),
    ):
        with pytest.raises(mw.InputError, match=message):
            mw.read_series(path, **given)


@pytest.mark.parametrize(
    "model", ["seasonal naive", pytest.param(mw.INGARCH(), marks=pytest.mark.thorough)]
)
def test_a_backtest_sees_each_vintage_and_is_scored_on_the_last(y, model):
    table = vintages(y)
    every = mw.to_series(table, target="cases", as_of="all")
    found = mw.backtest(model, every, initial=197).forecasts
    assert_array_equal(found["actual"], mw.to_series(table, target="cases")[197:].stack())
    then = mw.to_series(table, target="cases", as_of="2024-11-12").reindex(WEEKS[:199]).fillna(0)
    assert_allclose(
        found["mean"][2:4], mw.backtest(model, then, initial=198).forecasts["mean"], 1e-4
    )
    with pytest.warns(mw.MWLSEWarning, match="No vintage ends at 2 of the 5 origins"):
        mw.backtest("seasonal naive", every, initial=195)
    with pytest.raises(mw.InputError, match="Only backtest"):
        mw.fit(mw.INGARCH(), every)


def test_the_command_needs_only_the_two_files(y, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    vintages(y).to_csv("y.csv", index=False)
    (tmp_path / "tasks.json").write_text(json.dumps(hub({"quantile": QUANTILE, "sample": SAMPLE})))
    words = ["fit", "y.csv", "--hub", "tasks.json", "--forecast-output", "out.csv", "--no-cache"]
    assert main([*words, "--reference-date", "2024-11-24"]) == 2
    assert "2024-11-24" in capsys.readouterr().err and not (tmp_path / "out.csv").exists()
    assert main(words) == 0
    table = pd.read_csv("out.csv", dtype=str)
    assert len(table) == 2 * 3 * 33 and table["value"].str.isdigit().all()
    assert table.iloc[0, :7].tolist() == [
        "2024-11-23",
        "cases",
        "0",
        "01",
        "2024-11-23",
        "quantile",
        "0.1",
    ]


@pytest.mark.parametrize("places", [["north"], ["north", "south"]])
def test_a_flag_beside_the_values_is_no_series(places):
    rows = pd.DataFrame(
        {
            "date": WEEKS,
            "cases": np.random.default_rng(0).poisson(9, 200),
            "late": WEEKS[-4] < WEEKS,
        }
    )
    found = mw.to_series(pd.concat([rows.assign(place=place) for place in places]))
    assert_array_equal(found.T, [rows["cases"]] * len(places))


@pytest.mark.parametrize("late", [[0, 1], [False, True]])
def test_rare_counts_in_a_wide_file_with_a_label_are_no_flag(tmp_path, late):
    rows = pd.DataFrame(
        {"date": WEEKS, "place": "North", "flu": np.arange(200) * 7 % 11, "rare": late * 100}
    )
    rows.to_csv(tmp_path / "wide.csv", index=False)
    found = mw.read_series(tmp_path / "wide.csv")
    assert list(found) == (["flu"] if late[0] is False else ["flu", "rare"])
