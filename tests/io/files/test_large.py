"""A file's sample of lines decides how pandas reads it. An odd line may lie outside the sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mwlse_jax as mw

ROWS, ODD = 3000, 1503
rng = np.random.default_rng(0)
WIDE = pd.DataFrame(
    {"cases": rng.poisson(30, ROWS), "rate": rng.random(ROWS).round(6), "long": rng.random(ROWS)},
    pd.date_range("2000-01-01", periods=ROWS, name="date"),
)


def with_cell(column, cell, table=WIDE, **style):
    table = table.reset_index().astype({"cases": object, "date": str})
    table.loc[ODD, column] = cell
    return table.to_csv(index=False, **style)


def with_line(line):
    lines = WIDE.to_csv().splitlines()
    return "\n".join([*lines[: ODD + 1], line, *lines[ODD + 1 :]])


def read(tmp_path, text, **options):
    (tmp_path / "table.csv").write_bytes(text.encode())
    return mw.read_series(tmp_path / "table.csv", **options)


SAME = {
    "windows": "\ufeff" + WIDE.to_csv(lineterminator="\r\n") + "\r\n",
    "old mac": "Cases\r" + WIDE.to_csv(lineterminator="\r"),
    "german": WIDE.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "blank": with_line(""),
    "header again": with_line("date,cases,rate,long"),
    "comment": with_line("# revised"),
    "footer": WIDE.to_csv() + "Total,1,2,3\n\nSource: our own records\n",
    "title": '"Cases,\nby day"\n' + WIDE.to_csv(),
}
CELLS = {
    "empty": (with_cell("cases", ""), {}, np.nan),
    "zero": (with_cell("cases", ""), {"empty": 0}, 0),
    "missing": (with_cell("cases", "n/a"), {"empty": 0}, np.nan),
    "marked": (with_cell("cases", "-99"), {"na_values": -99}, np.nan),
    "thousands": (with_cell("cases", "1,234"), {}, 1234),
    "german thousands": (with_cell("cases", "1.234", sep=";", decimal=","), {}, 1234),
}


@pytest.mark.parametrize("name", SAME)
def test_lines_that_hold_no_data(tmp_path, name):
    found = read(tmp_path, SAME[name])
    pd.testing.assert_frame_equal(
        found, WIDE, check_exact=True, check_index_type=False, check_freq=False
    )


@pytest.mark.parametrize("name", CELLS)
def test_an_odd_cell(tmp_path, name):
    text, options, value = CELLS[name]
    expected = np.where(np.arange(ROWS) == ODD, value, WIDE["cases"])
    assert_array_equal(read(tmp_path, text, **options)["cases"], expected)


@pytest.mark.parametrize(
    "text",
    [
        with_cell("cases", "1O"),
        with_cell("date", "2004-02-30"),
        with_cell("date", ""),
        with_line("2004-02-11,1,2,3,4"),
    ],
    ids=["typo", "bad date", "no date", "ragged"],
)
def test_a_fault_is_named_by_its_line(tmp_path, text):
    with pytest.raises(mw.InputError, match=f"ine {ODD + 2}"):
        read(tmp_path, text)


def test_codes_keep_their_leading_zeros(tmp_path):
    long = pd.concat([WIDE[["cases"]].assign(id=code) for code in ("10", "01", "02")])
    assert list(read(tmp_path, long.to_csv())) == ["01", "02", "10"]


def test_a_file_too_large_for_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("MWLSE_MEMORY_GB", "0.002")
    with pytest.raises(mw.InputError, match="Keep only the columns"):
        read(tmp_path, 3 * WIDE.to_csv())
