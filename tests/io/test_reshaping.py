"""Tables in the layouts in which they are published, from files, from memory and through the
command.
"""

import ast
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from tests.support import STORED, quietly

pytestmark = pytest.mark.filterwarnings("error::mwlse_jax.MWLSEWarning")
TABLES = STORED / "tables"
OPTIONS = {
    "long_daily.csv": {},
    "long_two_keys.tsv": {"columns": "Fallzahl"},
    "survstat_weeks_across.csv": {"empty": 0},
    "eurostat.tsv": {},
    "cumulative.csv": {"cumulative": True},
    "event_log.csv": {"count": "D", "by": "district"},
    "ticks.csv": {"durations": True},
    "fluview_x_mmwr.csv": {"na_values": "X"},
    "yfinance_one_ticker.csv": {},
    "total_with_gaps.csv": {"columns": ["East", "West"]},
}
WIDE = mw.datasets.meningococcal()[["age1to5", "over20"]].rename_axis(index="date", columns="site")
LONG = WIDE.stack().rename("cases").reset_index()


def expected(name):
    table = pd.read_csv((TABLES / name).with_suffix(".expected.csv"), index_col=0)
    return table.set_axis(pd.to_datetime(table.index, format="ISO8601"))


def assert_table(found, wanted, names=None):
    assert list(found.columns) == list(names or wanted.columns)
    assert list(found.index) == list(wanted.index)
    assert_allclose(found.to_numpy(float), wanted.to_numpy(float))


@pytest.fixture
def read(tmp_path):
    def through_a_file(table, **options):
        (tmp_path / "table.csv").write_text(
            table if isinstance(table, str) else table.to_csv(index=False), "utf-8"
        )
        return mw.read_series(tmp_path / "table.csv", **options)

    return through_a_file


@pytest.mark.parametrize("name", OPTIONS)
def test_a_published_layout_gives_its_table(name):
    assert_table(mw.read_series(TABLES / name, **OPTIONS[name]), expected(name))


@pytest.mark.parametrize(
    "name", ["long_daily.csv", "long_two_keys.tsv", "cumulative.csv", "event_log.csv", "ticks.csv"]
)
def test_the_same_in_memory(name):
    frame = pd.read_csv(TABLES / name, sep="\t" if name.endswith("tsv") else ",")
    assert_table(mw.to_series(frame, **OPTIONS[name]), expected(name))


LAYOUTS = {
    "long": LONG,
    "shuffled": LONG.sample(frac=1, random_state=0),
    "stacked": LONG.sort_values(["site", "date"]),
    "with a code and an attribute": LONG.assign(
        site_id=LONG["site"].map(len), area=LONG["site"].map(len) * 1.5
    ),
    "with row numbers": LONG.assign(id=np.arange(len(LONG))),
    "Nixtla": LONG.set_axis(["ds", "unique_id", "y"], axis=1).assign(
        price=np.sqrt(np.arange(len(LONG)) % 17)
    ),
    "year and month": LONG.assign(year=LONG["date"].dt.year, month=LONG["date"].dt.month).drop(
        columns="date"
    ),
    "yyyymm": LONG.assign(date=LONG["date"].dt.strftime("%Y%m").astype(int)),
    "day first": LONG.assign(date=LONG["date"].dt.strftime("%d/%m/%Y")),
    "across": WIDE.rename(index=lambda date: date.strftime("%Y-%m"))
    .T.reset_index()
    .assign(latitude=[1.5, 2.5]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_plain_layout_needs_no_option(read, name):
    assert_table(read(LAYOUTS[name]), WIDE)
    assert_table(mw.to_series(LAYOUTS[name]), WIDE)
    fit = mw.fit(mw.INGARCH(), LAYOUTS[name])
    assert re.search("long table|across", str(fit.summary()))
    assert_allclose(fit.params, mw.fit(mw.INGARCH(), WIDE).params)


def test_keys_in_the_index_numbered_times_and_numbered_series(read):
    for keys in (["date", "site"], ["site", "date"]):
        assert_table(mw.to_series(LONG.set_index(keys)["cases"]), WIDE)
    assert_table(mw.to_series(LONG.set_index("date")), WIDE)
    numbered = LONG.assign(
        date=np.arange(len(LONG)) // 2, site=LONG["site"].map({"age1to5": 2, "over20": 10})
    )
    for name in ("t", "week", "ds"):
        for table in (numbered, numbered.sort_values(["site", "date"])):
            assert_table(
                read(table.rename(columns={"date": name})), WIDE.reset_index(drop=True), ["2", "10"]
            )


def test_the_options_that_an_error_gives_work(read):
    doubtful = LONG.assign(rate=LONG["cases"] / 7)
    with pytest.raises(mw.InputError, match="long table") as caught:
        read(doubtful)
    by, columns = map(
        ast.literal_eval, re.search(r"by=(\[.*\]) .*columns=('.*')", str(caught.value)).groups()
    )
    assert_table(read(doubtful, by=by, columns=columns), WIDE)
    timeless = LONG.sort_values(["site", "date"]).drop(columns="date")
    with pytest.raises(mw.InputError, match="stacked.*by='site'"):
        mw.fit(mw.INGARCH(), timeless)
    assert_table(read(timeless, by="site"), WIDE.reset_index(drop=True))
    with pytest.raises(mw.InputError, match="seem to be stacked"):
        mw.fit(mw.INGARCH(), pd.concat([WIDE["age1to5"], WIDE["over20"]]))
    with pytest.raises(
        mw.InputError, match="'over20' has the period 1985-01-01 twice: on line 3 and line 314"
    ):
        read(pd.concat([LONG, LONG[1:2]]))
    with pytest.raises(mw.InputError, match="na_values='-'"):
        read("date,n\n2020-01,4\n2020-02,-\n2020-03,5\n")
    assert (
        read("date,n\n2020-01,4\n2020-02,-\n2020-03,-99\n", na_values=["-", -99])["n"].isna().sum()
        == 2
    )
    units = "date,rain,wind\n,mm,knots\n2020-01,4,7\n2020-02,3,1\n"
    with pytest.raises(mw.InputError, match="header_rows=2"):
        read(units)
    assert list(read(units, header_rows=2).columns) == ["rain mm", "wind knots"]


@pytest.mark.parametrize(
    "spelling",
    [
        "OVER20",
        "over20.",
        "\uff4fver20",
        "<b>over20</b>&nbsp;",
        "over20\tmore",
        "\x1b[32mover20\x1b[0m",
    ],
)
def test_a_misspelt_name_does_not_split_its_series(read, spelling):
    with pytest.raises(mw.InputError, match="seem to be one series: see line 5"):
        read(LONG.assign(site=LONG["site"].mask(LONG.index == 3, spelling)))


def test_absent_rows_are_missing_unless_they_are_said_to_be_zero(read):
    holed = LONG.drop([2, 3, 7])
    assert read(holed, periods="fill").isna().sum().tolist() == [1, 2]
    assert_table(
        read(holed, periods="fill", empty=0),
        WIDE.stack().mask(~LONG.index.isin(holed.index), 0).unstack(),
    )


def test_identifiers_and_counters_are_not_modelled(read):
    table = WIDE.reset_index(drop=True).assign(
        year=WIDE.index.year, month=WIDE.index.month, fips=1001
    )
    table["record_id"] = np.random.default_rng(0).permutation(len(table))
    assert_table(read(table), WIDE)
    fit = mw.fit(mw.INGARCH(), table)
    assert re.search("Not series.*year, month, fips, record_id", str(fit.summary().notes))
    assert_table(fit.fittedvalues, mw.fit(mw.INGARCH(), WIDE).fittedvalues)
    shifts = mw.fit(mw.INGARCH(), WIDE.set_axis(["day", "night"], axis=1))
    assert list(shifts.fittedvalues.columns) == ["day", "night"]


def test_headers_of_several_rows(read):
    grouped = pd.concat({"north": WIDE, "south": 2 * WIDE}, axis=1)
    names = [" ".join(column) for column in grouped.columns]
    assert_table(read(grouped.to_csv()), grouped, names)
    merged = ",north,,south,\ndate,age1to5,over20,age1to5,over20\n" + grouped.to_csv(header=False)
    assert_table(read(merged), grouped, names)


@pytest.mark.parametrize(
    ("first", "weekday"),
    [("2020-10-05", 0), ("2021-10-04", 0), ("2019-10-07", 0), ("2014-10-05", 6)],
)
@pytest.mark.parametrize("filed_by", [0, 3, 6])
def test_weeks_filed_under_the_year_of_any_of_their_days(read, first, weekday, filed_by):
    starts = pd.date_range(first, periods=30, freq="7D")
    weeks = ((starts + pd.Timedelta(days=3)).day_of_year - 1) // 7 + 1
    table = pd.DataFrame(
        {
            "year": (starts + pd.Timedelta(days=filed_by)).year,
            "week": weeks,
            "n": WIDE["over20"].to_numpy()[:30],
        }
    )
    assert list(read(table).index) == list(starts)
    labelled = table.assign(
        week=[f"{y}-KW{w:02d}" for y, w in zip(table["year"], weeks, strict=True)]
    ).drop(columns="year")
    assert list(read(labelled, weeks="mmwr" if weekday else "iso").index) == list(starts)


def test_running_totals():
    totals = WIDE.cumsum()
    totals.iloc[9, 1] += 100
    with pytest.raises(mw.InputError, match="negative: 'over20' at 1985-11-01.*'gaps'.*'backdate'"):
        mw.to_series(totals, cumulative=True)
    gaps, revised = (mw.to_series(totals, cumulative=remedy) for remedy in ("gaps", "backdate"))
    assert np.argwhere(gaps.isna()).tolist() == [[10, 1]]
    assert (revised >= 0).all(axis=None)
    assert list(revised.sum()) == list(WIDE.sum())
    assert_table(mw.to_series(WIDE.cumsum()[100:], cumulative=True), WIDE[101:])


def test_a_long_table_with_covariates_through_the_command_and_python(tmp_path, capsys):
    rng = np.random.default_rng(0)
    table = LONG.assign(
        heat=rng.random(len(LONG)), size=LONG["site"].map(len), half=LONG["date"].dt.month // 7
    )
    table[:-4].to_csv(tmp_path / "past.csv", index=False)
    table[-4:].drop(columns="cases").to_csv(tmp_path / "future.csv", index=False)
    words = [
        "--exog",
        "heat",
        "half",
        "--factors",
        "half",
        "--exposure",
        "size",
        "--forecast",
        "2",
        "--json",
        "--no-cache",
    ]
    assert (
        main(["fit", str(tmp_path / "past.csv"), "--future", str(tmp_path / "future.csv"), *words])
        == 0
    )
    record = json.loads(capsys.readouterr().out)
    keyed = table.astype({"half": "category"}).set_index(["date", "site"])
    with quietly():
        fit = mw.fit(
            mw.INGARCH(), keyed["cases"][:-4], exog=keyed[["heat", "half"]], exposure=keyed["size"]
        )
    assert record["params"] == pytest.approx(fit.params.to_dict())
    ahead = fit.forecast(2, exog=keyed[["heat", "half"]], exposure=keyed["size"])
    assert_allclose([row["mean"] for row in record["forecast"]], ahead.to_numpy().ravel())
