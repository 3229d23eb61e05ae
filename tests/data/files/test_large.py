"""The fast path for large files against the careful reader."""

import numpy as np
import pandas as pd
import pytest

import mwlse_jax as mw
from mwlse_jax.data.files import large, reader
from tests.support import quietly

ROWS, ODD = 3000, 1503  # a row that is not in the sample
rng = np.random.default_rng(0)
WIDE = pd.DataFrame(
    {
        "date": pd.date_range("2000-01-01", periods=ROWS),
        "cases": rng.poisson(30, ROWS),
        "rate": rng.random(ROWS),
    }
)
LONG = WIDE[["date", "cases"]].assign(
    date=WIDE["date"][: ROWS // 3].repeat(3).to_numpy(), id=["01", "02", "10"] * (ROWS // 3)
)


def with_cell(column, cell, table=WIDE):
    table = table.astype({"cases": object, "date": str})
    table.loc[ODD, column] = cell
    return table.to_csv(index=False)


def with_line(line):
    lines = WIDE.to_csv(index=False).splitlines()
    return "\n".join([*lines[:ODD], line, *lines[ODD:]])


FAST = {
    "clean": (WIDE.to_csv(index=False), {}),
    "windows": ("\ufeff" + WIDE.to_csv(index=False, lineterminator="\r\n") + "\r\n", {}),
    "german": (WIDE.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y"), {}),
    "no time": (WIDE[["cases", "rate"]].to_csv(index=False), {}),
    "long": (LONG.to_csv(index=False), {}),
    "long and empty": (with_cell("cases", "", LONG), {"empty": 0, "by": "id"}),
    "empty": (with_cell("cases", ""), {}),
    "missing": (with_cell("cases", "n/a"), {"empty": 0}),
    "marked": (with_cell("cases", "-99"), {"na_values": -99}),
    "thousands": (with_cell("cases", "1,234"), {}),
    "typo": (with_cell("cases", "1O"), {}),
    "bad date": (with_cell("date", "2004-02-30"), {}),
    "no date": (with_cell("date", ""), {}),
}
CAREFUL = {
    "blank": (with_line(""), {}),
    "header again": (with_line("date,cases,rate"), {}),
    "comment": (with_line("# revised"), {}),
    "ragged": (with_line("2004-02-11,1,2,3"), {}),
    "footer": (WIDE.to_csv(index=False) + "Total,1,2\n", {}),
    "title": ("Cases\n" + WIDE.to_csv(index=False), {}),
}


def outcome(path, options):
    try:
        with quietly():
            return mw.read_series(path, **options)
    except mw.InputError as error:
        return str(error)


@pytest.mark.parametrize("name", FAST | CAREFUL)
def test_both_readers_agree(tmp_path, monkeypatch, name):
    text, options = (FAST | CAREFUL)[name]
    (path := tmp_path / "table.csv").write_bytes(text.encode())
    careful = outcome(path, options)
    monkeypatch.setattr(large, "_SMALLEST_BYTES", 1000)
    if name in FAST:
        monkeypatch.delattr(reader, "read_grid")
    fast = outcome(path, options)
    if isinstance(careful, str):
        assert (
            f"ine {ODD + 2 - (name == 'ragged')}" in careful
            and f"ine {ODD + 2 - (name == 'ragged')}" in fast
        )
    else:
        pd.testing.assert_frame_equal(fast, careful, check_exact=True, check_index_type=False)


def test_a_file_too_large_for_memory_is_refused(tmp_path, monkeypatch):
    (tmp_path / "table.csv").write_text(CAREFUL["title"][0])
    monkeypatch.setenv("MWLSE_MEMORY_GB", "0.002")
    with pytest.raises(mw.InputError, match="one header line"):
        mw.read_series(tmp_path / "table.csv")
