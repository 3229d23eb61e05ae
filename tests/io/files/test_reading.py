"""Files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import mwlse_jax as mw

pytestmark = pytest.mark.filterwarnings("error::mwlse_jax.MWLSEWarning")
CLEAN = (
    mw.datasets.seatbelts()[["front", "kms", "PetrolPrice"]][:40]
    .rename(columns={"front": "Insassen_ü"})
    .round(6)
)


def text(date="%Y-%m-%d", frame=CLEAN, **options):
    return frame.to_csv(date_format=date, lineterminator="\n", **options)


def grouped(separator):
    return CLEAN.assign(kms=CLEAN["kms"].map(lambda value: f"{value:,}".replace(",", separator)))


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return mw.read_series(path, **options)


def assert_clean(frame):
    assert list(frame.columns) == list(CLEAN.columns)
    assert list(frame.index) == list(CLEAN.index)
    assert np.array_equal(frame, CLEAN)


PARTS = CLEAN.reset_index(drop=True).assign(Year=CLEAN.index.year, Month=CLEAN.index.month)
VARIANTS = {
    "bom": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-32": text().encode("utf-32"),
    "double spaced": text().replace("\n", "\r\r\n"),
    "gzip": gzip.compress(text().encode()),
    "carriage returns": text().replace("\n", "\r"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "declared delimiter": "sep=|\n" + text(sep="|"),
    "thousands commas": text(frame=grouped(",")),
    "thousands points": text(frame=grouped("."), sep=";", decimal=","),
    "thousands spaces": text(frame=grouped("\u00a0"), sep=";"),
    "full-width digits": text().replace("867", "\uff18\uff16\uff17"),
    "title": "Road casualties, Great Britain\nExported,2024-01-05\n\n" + text(),
    "padded title": "Road casualties,,,\n,,,\n" + text(),
    "footer": text() + "\nTotal,1,2,3\nSource: police records\n",
    "blank rows": text().replace("\n1970", "\n\n,,,\n1970"),
    "trailing delimiters": text().replace("\n", ",\n"),
    "aligned": CLEAN.reset_index().to_string(index=False),
    "newest first": text(frame=CLEAN[::-1]),
    "row numbers": CLEAN.reset_index().to_csv(),
    "year and month": PARTS.to_csv(index=False),
    "month names": PARTS.assign(Month=CLEAN.index.month_name()).to_csv(index=False),
    "serial dates": text(
        frame=CLEAN.set_axis((CLEAN.index - pd.Timestamp("1899-12-30")).days.rename("date"))
    ),
    **{
        spelling: text(spelling)
        for spelling in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%Y%m%d",
            "%Y%m",
            "%b %Y",
            "%b-%y",
            "%b '%y",
            "%m/%Y",
            "%m.%Y",
            "%YM%m",
            "%B %d, %Y",
            "%d-%b-%Y",
            "%Y/%m/%d %H:%M",
        )
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_as_the_clean_file(tmp_path, name):
    assert_clean(read(tmp_path, VARIANTS[name]))


def test_excel_and_parquet(tmp_path):
    CLEAN.to_excel(tmp_path / "book.xlsx", startrow=2, startcol=1)
    CLEAN.to_parquet(tmp_path / "table.parquet")
    assert_clean(mw.read_series(tmp_path / "book.xlsx"))
    assert_clean(mw.read_series(tmp_path / "table.parquet"))
    long = CLEAN.reset_index().melt("month", var_name="site")
    long.to_parquet(tmp_path / "parts", partition_cols="site")
    assert_clean(mw.read_series(tmp_path / "parts")[CLEAN.columns])


def test_no_sheet_with_data_is_passed_over(tmp_path):
    notes = pd.DataFrame({"about": ["Road casualties", "Version", 2]})
    for name, sheets in {
        "one": {"About": notes, "Data": CLEAN},
        "two": {"About": notes, "Notes": CLEAN[:39], "1971": CLEAN[39:]},
    }.items():
        with pd.ExcelWriter(tmp_path / f"{name}.xlsx") as book:
            for sheet, table in sheets.items():
                table.to_excel(book, sheet_name=sheet, index=table is not notes)
    assert_clean(mw.read_series(tmp_path / "one.xlsx"))
    with pytest.raises(mw.InputError, match="sheets Notes, 1971. Choose"):
        mw.read_series(tmp_path / "two.xlsx")
    assert_clean(mw.read_series(tmp_path / "two.xlsx", sheet=["Notes", 1971]))
    with pytest.raises(mw.InputError, match="'About' has other columns"):
        mw.read_series(tmp_path / "two.xlsx", sheet=[1, 0])


def test_a_parquet_folder_keeps_every_column_and_its_keys(tmp_path):
    for code, part in (("01001", CLEAN[["kms"]]), ("01003", CLEAN.astype(float))):
        (folder := tmp_path / f"region={code}").mkdir()
        part.to_parquet(folder / "part.parquet")
    found = mw.read_series(tmp_path, columns="PetrolPrice")
    assert found.count().to_dict() == {"01001": 0, "01003": 40}


def test_a_header_of_numbers(tmp_path):
    counts = pd.DataFrame(mw.datasets.meningococcal().to_numpy())
    assert np.array_equal(read(tmp_path, counts.to_csv()), counts)
    assert np.array_equal(read(tmp_path, counts.to_csv(index=False, header=False)), counts)
    for table in (counts, counts.add_prefix("0100")):
        with pytest.raises(mw.InputError, match="header_rows=1 or 0"):
            read(tmp_path, table.to_csv(index=False))
        found = read(tmp_path, table.to_csv(index=False), header_rows=1)
        assert (list(found), found.shape) == (list(map(str, table)), counts.shape)
    assert len(read(tmp_path, counts.to_csv(index=False), header_rows=0)) == len(counts) + 1


@pytest.mark.parametrize("first", [2000, 2013])
def test_seasons_are_years(tmp_path, first):
    seasons = [f"{year}/{(year + 1) % 100:02d}" for year in range(first, first + 12)]
    found = read(tmp_path, CLEAN[:12].assign(season=seasons)[::-1].to_csv(index=False))
    assert list(found.index) == list(range(first, first + 12))
    assert np.array_equal(found, CLEAN[:12])


@pytest.mark.parametrize("encoding", ["cp1252", "cp1250", "utf-16-be"])
def test_another_encoding_must_be_named(tmp_path, encoding):
    with pytest.raises(mw.InputError, match="encoding='cp1252'"):
        read(tmp_path, text().encode(encoding))
    assert_clean(read(tmp_path, text().encode(encoding), encoding=encoding))


@pytest.mark.parametrize(
    ("date", "thousands"),
    [("%m/%d/%Y", True), ("%Y-%m-%d", True), ("%d.%m.%Y", False), ("%d/%m/%Y", False)],
)
def test_the_dates_say_whether_a_comma_may_be_a_decimal_mark(tmp_path, date, thousands):
    y = pd.DataFrame({"a": 1500 + np.arange(40) * 37 % 101}, pd.date_range("2024", periods=40))
    content = text(date, y.map("{:,}".format))
    if thousands:
        assert np.array_equal(read(tmp_path, content), y)
    else:
        with pytest.raises(mw.InputError, match="decimal=','"):
            read(tmp_path, content)
    assert np.array_equal(read(tmp_path, content, decimal=","), y / 1000)


@pytest.mark.parametrize(
    "counter",
    [
        {"n": np.arange(40)},
        {"x": np.arange(40) * 7 + 3},
        {"season": 1990 + np.arange(40) // 12},
        {"w": (np.arange(40) + 30) % 52 + 1},
        {"when": np.round(1990 + np.arange(40) / 12, 3)},
        {"epi_year": 2019 + (np.arange(40) + 30) // 52, "Week No.": (np.arange(40) + 30) % 52 + 1},
        {"Jahr": 2020 + (np.arange(40) + 30) // 52, "KW": (np.arange(40) + 30) % 52 + 1},
    ],
)
def test_counters_are_never_series(tmp_path, counter):
    assert np.array_equal(read(tmp_path, CLEAN.assign(**counter).to_csv(index=False)), CLEAN)
    assert np.array_equal(read(tmp_path, CLEAN.assign(**counter)[::-1].to_csv(index=False)), CLEAN)


def test_what_is_left_out_is_noted_and_can_be_asked_for(tmp_path):
    content = text(frame=CLEAN.assign(trend=np.arange(40), remark="ok", time=CLEAN["kms"]))
    assert read(tmp_path, content).attrs["notes"][:2] == [
        "Left out: trend (counts time or rows), remark (text).",
        "Series: Insassen_ü, kms, PetrolPrice, time.",
    ]
    trend = read(tmp_path, content, columns=["trend"], cumulative=False)
    assert list(trend["trend"]) == list(range(40))


def test_blank_lines_without_times_need_a_word(tmp_path):
    with pytest.raises(mw.InputError, match=r"blank lines \(4\) may stand for missing"):
        read(tmp_path, content := "cases\n4\n9\n\n2\n7\n")
    assert read(tmp_path, content, periods="fill")["cases"].fillna(-1).tolist() == [4, 9, -1, 2, 7]
    assert read(tmp_path, content, periods="ignore")["cases"].tolist() == [4, 9, 2, 7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            text().replace("1969-03-01", "1969-02-01"),
            "1969-02-01 is a duplicate: it is on lines 3 and 4",
        ),
        (
            text(frame=CLEAN.drop(CLEAN.index[5])),
            "skipped in 'month' between 1969-05-01 and 1969-07-01",
        ),
        (
            text("%d/%m/%Y", CLEAN.drop(CLEAN.index[5])),
            "skipped in 'month' between 1969-05-01 and 1969-07-01",
        ),
        ("year,cases\n1990,4\n1991,7\n1992,1\n1994,3\n", "between 1992 and 1994"),
        (text("%d/%m/%Y", CLEAN[:10]), "day first or month first"),
        (text(frame=grouped(".")[["kms"]], sep=";"), "decimal mark or a thousands separator"),
        (text().replace(",867,", ",8x7,"), "'8x7' on line 2"),
        (text().replace("1969-04-01", "1969-14-41"), "'1969-14-41' on line 5"),
        (text().replace(",9059,", ",9,059,"), "Line 2 has 5 values"),
        ("cases\n1,5\n2,25\n3,5\n", "Line 1 has 1 names"),
        (text().replace("kms", "PetrolPrice"), "2 columns named 'PetrolPrice'"),
        (text().replace("\n", "\n,people,km,pounds\n", 1), "Line 2 .* units or a second header"),
        ("date,cases\nspring,4\nsummer,9\nautumn,2\n", "'date' seems to hold times"),
        ("Zeit,cases\nP3/24,4\nP2/24,9\nP1/24,2\n", "'Zeit' seems to hold times"),
        ("time,n\n2019,9\n2019-01,4\n2019-02,5\n", "the year 2019 on line 2, among months"),
        (",n\n3,9\n1,4\n2,5\n7,1\n4,2\n", "'row names' .* goes back on line 3"),
        (text(frame=CLEAN.assign(area_code=np.arange(40) % 3)), "'area_code' may be a series"),
        ("", "no rows"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x89PNG\x00\x01\x02\x03\x04\x05\x06", "not a table"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_faulty_or_ambiguous_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(mw.InputError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert list(read(tmp_path, text("%d/%m/%Y", CLEAN[:10]), dayfirst=True).index) == list(
        CLEAN.index[:10]
    )
    assert np.array_equal(
        read(tmp_path, text(frame=grouped(".")[["kms"]], sep=";"), decimal=","), CLEAN[["kms"]]
    )
    filled = read(tmp_path, text(frame=CLEAN.drop(CLEAN.index[5:7])), periods="fill")
    assert list(filled.index) == list(CLEAN.index)
    assert list(np.flatnonzero(filled["kms"].isna())) == [5, 6]


def test_business_days_are_fine(tmp_path):
    ranges = mw.datasets.index_ranges()
    assert np.array_equal(read(tmp_path, text("%m/%d/%y", ranges)), ranges)
