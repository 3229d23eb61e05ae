"""Files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

import mwlse_jax as mw
from tests.support import quietly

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
    with quietly():
        return mw.read_series(path, **options)


def assert_clean(frame):
    assert list(frame.columns) == list(CLEAN.columns)
    assert list(frame.index) == list(CLEAN.index)
    assert np.array_equal(frame, CLEAN)


PARTS = CLEAN.reset_index(drop=True).assign(Year=CLEAN.index.year, Month=CLEAN.index.month)
VARIANTS = {
    "bom": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "code page": text().encode("cp1252"),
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
    if "w" not in counter:  # week numbers alone do not say which way time runs
        assert np.array_equal(
            read(tmp_path, CLEAN.assign(**counter)[::-1].to_csv(index=False)), CLEAN
        )


def test_a_time_column_that_cannot_be_read_is_said(tmp_path):
    (tmp_path / "data.csv").write_text("date,cases\nspring,4\nsummer,9\nautumn,2\n")
    with pytest.warns(mw.MWLSEWarning, match="No dates can be made of date"):
        assert list(mw.read_series(tmp_path / "data.csv", columns="cases")["cases"]) == [4, 9, 2]


def test_what_is_left_out_is_said_and_can_be_asked_for(tmp_path):
    path = tmp_path / "data.csv"
    CLEAN.assign(trend=np.arange(40), remark="ok", time=CLEAN["kms"]).to_csv(path)
    with pytest.warns(
        mw.MWLSEWarning, match=r"Left out: trend \(counts time or rows\), remark \(text\)"
    ):
        assert "Series: Insassen_ü, kms, PetrolPrice, time." in mw.read_series(path).attrs["notes"]
    assert list(mw.read_series(path, columns=["trend"])["trend"]) == list(range(40))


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
