"""A random panel reads back as it was made, and a damaged file gives a table or an InputError."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mwlse_jax as mw
from tests.io.panels import AHEAD, contained, laid_out, one_of, random_panel
from tests.support import quietly

LONG_RUN = int(os.environ.get("MWLSE_PANELS", "3000"))
SEEDS = [range(150), pytest.param(range(150, 150 + LONG_RUN), marks=pytest.mark.slow)]
STRAYS = [
    "",
    "0",
    "-1",
    "53",
    "9999",
    "1e999",
    "9" * 25,
    "NaT",
    "x",
    '"',
    ",",
    "\n",
    "\t",
    ":",
    "+25:00",
    "W",
    "é",
    "٣",
]
OPTIONS = [
    {},
    {},
    {"periods": "fill"},
    {"empty": 0},
    {"cumulative": "backdate"},
    {"count": "W"},
    {"durations": True},
]


def read(source, **options):
    with quietly():
        return (mw.read_series if isinstance(source, Path) else mw.to_series)(source, **options)


def local(times):
    return list(times.tz_localize(None))


def check_round_trip(seed, folder):
    panel = random_panel(rng := np.random.default_rng(seed))
    table, options = laid_out(rng, panel)
    source = contained(rng, table, folder)
    try:
        found = read(source, periods="fill", **options)
    except mw.InputError as error:
        assert "could be day first or month first" in str(error)
        found = read(source, periods="fill", dayfirst="." in str(error).split("'")[3], **options)
    assert list(found.columns) == list(panel.values.columns)
    assert_array_equal(found.to_numpy(float, na_value=np.nan), panel.values)
    assert local(found.index) == local(panel.values.index)
    later = mw.harmonics(found, 4, ahead=AHEAD).index[-AHEAD:]
    # Text has offsets and no zone, so a change of the clocks that is yet to come can only be told
    # from earlier ones.
    shown = {time.utcoffset() for time in panel.later} <= {
        time.utcoffset() for time in panel.values.dropna().index
    }
    if shown or "hours" not in panel.kind:
        assert local(later) == local(panel.later)
    elif panel.kind != "trading hours" and later.tz is not None:
        assert list(later) == list(panel.later)
    if panel.values.isna().any(axis=None):
        with pytest.raises(mw.InputError, match="Periods are skipped|day first or month first"):
            read(source, **options)


def damaged(rng, content):
    if content.startswith((b"PK", b"PAR1")) or rng.random() < 0.1:
        place = rng.integers(len(content))
        return content[:place] + rng.bytes(2) + content[place + one_of(rng, [0, 2, len(content)]) :]
    pieces = re.findall(r"\w+|\W", content.decode())
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(min(len(pieces), one_of(rng, [12, 60, len(pieces)])))
        pieces[place] = one_of(rng, one_of(rng, [STRAYS, STRAYS, pieces]))
    return "".join(pieces[: one_of(rng, [None, None, None, rng.integers(100)])]).encode()


def check_damaged_copy(seed, folder):
    rng = np.random.default_rng(seed)
    table, options = laid_out(rng, random_panel(rng))
    source, path = contained(rng, table, folder), folder / "damaged"
    path.write_bytes(
        damaged(
            rng,
            source.read_bytes() if isinstance(source, Path) else table.to_csv(index=False).encode(),
        )
    )
    try:
        found = read(path, **options, **one_of(rng, OPTIONS))
    except mw.InputError:
        return
    assert isinstance(found, pd.DataFrame)
    assert len(mw.harmonics(found.index, 4, ahead=2)) == len(found) + 2


@pytest.mark.thorough
@pytest.mark.parametrize("seeds", SEEDS, ids=["quick", "long"])
@pytest.mark.parametrize("check", [check_round_trip, check_damaged_copy])
def test_random_panels(check, seeds, tmp_path):
    failures = {}
    for seed in seeds:
        try:
            check(seed, tmp_path)
        except Exception as error:
            failures[seed] = repr(error)[:200]
    assert failures == {}
