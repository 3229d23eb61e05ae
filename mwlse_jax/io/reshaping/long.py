"""Long tables: a row for each time and series, with key columns that name the series."""

import calendar
import difflib
import itertools
import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import row_label
from mwlse_jax.core.limits import require_room
from mwlse_jax.io.reshaping.cells import as_text
from mwlse_jax.io.reshaping.source import Source
from mwlse_jax.io.times.counters import names_an_identifier, unit_of

# A table is long when this share of its rows repeat a time. Fewer repeats are mistakes, or
# coinciding events.
_REPEATED_SHARE = 1 / 3
# All combinations of key columns are tried. These limits keep them to 162.
_MOST_CANDIDATES, _MOST_KEYS = 8, 4
_SHORTEST_STACKED = 5  # rows; shorter blocks of equal length occur by chance
# A name with this share of the most rows, and this share of another's letters, is a typing error.
_RARE_SHARE, _ALIKE = 0.1, 0.8
# Terminal colours, HTML, and whatever follows a tab or a line break
_STRAY = re.compile(r"\x1b\[[\d;]*m|</?[a-z][^>]*>|&#?\w+;|(?<=\w)[\t\r\n].*|[\W_]")
# Labels that divide time, and so name no series.
_PARTS_OF_TIME = re.compile(
    r"(spring|summer|autumn|fall|winter|[qh][1-4]|\d{4}\D{1,3}\d{2,4}"
    r"|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?)",
    re.IGNORECASE,
)


def is_long(times: pd.Index) -> bool:
    return bool(times.has_duplicates and times.duplicated().mean() >= _REPEATED_SHARE)


def _divides_time(name: str, labels: pd.Series) -> bool:
    words = map(str, labels.dropna().unique()[:50])
    return unit_of(name) not in (None, "row") or all(
        _PARTS_OF_TIME.fullmatch(word)
        or (word.isalpha() and len(word) <= 9 and word[:3].title() in calendar.month_abbr)
        for word in words
    )


def key_candidates(source: Source, taken: Collection[str]) -> list[str]:
    """Text first, then codes, then any other whole numbers.

    A code like `location` leads if it has `location_name`.
    """
    whole = {
        name for name, dtype in source.frame.dtypes.items() if dtype.kind in "iuO"
    } | source.spelled.keys()
    numbers = [name for name in source.of_kind("number") if name in whole]
    codes = [name for name in numbers if name in source.spelled or names_an_identifier(name)]
    names = dict.fromkeys([*source.of_kind("text"), *codes, *numbers])
    usable = [
        name for name in names if name not in taken and not _divides_time(name, source.keys(name))
    ]
    coded = [
        found[1]
        for name in usable
        if (found := re.fullmatch(r"(.+?)[_ .]?name", name, re.IGNORECASE))
    ]
    return sorted(usable, key=lambda name: name not in coded)


def _codes(source: Source, keys: Sequence[str]) -> np.ndarray:
    """Each row's series, numbered in the order of the keys' values."""
    return (
        source.frame[list(keys)]
        .groupby(list(keys), dropna=False, observed=True)
        .ngroup()
        .to_numpy()
    )


def find_keys(source: Source, times: pd.Index, taken: Collection[str]) -> list[str] | None:
    """The fewest columns that tell each time's rows apart, without naming too many series."""
    rows, moments = times.value_counts().max(), pd.factorize(times)[0].astype(np.int64)
    candidates = [
        name
        for name in key_candidates(source, taken)
        if 1 < source.frame[name].nunique(dropna=False) <= 2 * rows
    ][:_MOST_CANDIDATES]
    nearly = None
    for size in range(1, _MOST_KEYS + 1):
        for keys in itertools.combinations(candidates, size):
            codes = _codes(source, keys)
            repeats = pd.Index(moments * (codes.max() + 1) + codes).duplicated().mean()
            plain_numbers = any(
                source.kinds[name] == "number" and not names_an_identifier(name) for name in keys
            )
            if codes.max() < (1 if plain_numbers else 2) * rows and not repeats:
                return list(keys)
            # These keys leave a few rows twice, which `pivoted` will name.
            nearly = nearly or (list(keys) if repeats < 0.05 and codes.max() < rows else None)
    return nearly


def stacked_keys(source: Source, taken: Collection[str]) -> str | None:
    """In a table without times, a column of names that cuts it into blocks of one length."""
    for name in key_candidates(source, taken):
        if source.kinds[name] == "text" or names_an_identifier(name):
            codes = pd.factorize(source.frame[name])[0]
            sizes = np.bincount(codes + 1)[1:]
            if (
                len(sizes) > 1
                and sizes.min() == sizes.max() >= _SHORTEST_STACKED
                and (np.diff(codes) >= 0).all()
            ):
                return name
    return None


def series_names(source: Source, keys: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's series, and the series' names: their keys, joined by spaces."""
    codes = _codes(source, keys)
    first = pd.Series(codes).drop_duplicates().sort_values().index.to_numpy()
    parts = pd.DataFrame({name: source.keys(name).iloc[first].to_numpy(object) for name in keys})
    for row, column in np.argwhere(parts.isna().all(axis=1).to_numpy()[:, None])[:1]:
        raise InputError(
            f"Column '{keys[column]}' names no series on {source.place(first[row])}. Fill it in, "
            "or drop the row. If it is a name such as NA, pass the column as by (--by)."
        )
    words = [[as_text(part) for part in row if not pd.isna(part)] for row in parts.to_numpy(object)]
    names = [" ".join(row) for row in words]
    return codes, names if len(set(names)) == len(names) else [" / ".join(row) for row in words]


def check_spellings(
    source: Source, times: pd.Index, codes: np.ndarray, names: Sequence[str]
) -> None:
    """A name that is misspelt in some rows would split its series in two."""
    plain = [_STRAY.sub("", unicodedata.normalize("NFKC", name).casefold()) for name in names]
    rows, seen = np.bincount(codes), dict[str, int]()
    for code in np.argsort(-rows, kind="stable"):
        other = seen.setdefault(plain[code], code)
        if other == code and rows[code] < _RARE_SHARE * rows.max() and plain[code].isalpha():
            other = seen[difflib.get_close_matches(plain[code], seen, 2, _ALIKE)[-1]]
        if other != code and not times[codes == code].isin(times[codes == other]).any():
            raise InputError(
                f"{names[other]!r} and {names[code]!r} seem to be one series: see "
                f"{source.place(int((codes == code).argmax()))}. Spell them alike, or tell them "
                "further apart."
            )


def describes_series(source: Source, name: str, codes: np.ndarray) -> bool:
    """Whether a column is a code or an attribute: the same in all rows of a series."""
    return bool(source.frame[name].groupby(codes).nunique().max() <= 1)


def pivoted(
    source: Source,
    values: pd.Series,
    times: pd.Index,
    codes: np.ndarray,
    names: Sequence[str],
    empty: float | None,
) -> pd.DataFrame:
    """A cell that has no row is NaN, or `empty`."""
    moments, index = times.factorize(sort=True)
    require_room(
        f"A table of {len(names):,} series and {len(index):,} times",
        32.0 * len(names) * len(index),
        "Check by and time (--by, --time).",
    )
    rows = np.full((len(index), len(names)), -1)
    rows[moments, codes] = np.arange(len(codes))
    if np.count_nonzero(rows >= 0) < len(codes):
        row = int(pd.Index(moments * len(names) + codes).duplicated().argmax())
        first = int(((moments == moments[row]) & (codes == codes[row])).argmax())
        raise InputError(
            f"Series '{names[codes[row]]}' has the period {row_label(times[row])} twice: on "
            f"{source.place(first)} and {source.place(row)}. Keep one, or add the column that "
            "tells them apart to by (--by)."
        )
    cells = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    wide = {
        code: pd.api.extensions.take(
            cells, own, allow_fill=True, fill_value=np.nan if empty is None else empty
        )
        for code, own in enumerate(rows.T)
    }
    return pd.DataFrame(wide, index.rename(times.name)).set_axis(list(names), axis=1)


def order_within(codes: np.ndarray) -> pd.Index:
    """For a table without times: each row's place within its series."""
    return pd.Index(pd.Series(codes).groupby(codes).cumcount())
