"""Random panels on random calendars, written in random layouts, spellings and containers."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

AHEAD = 4
ZONES = [
    "Europe/London",
    "Europe/Berlin",
    "America/New_York",
    "Australia/Sydney",
    "Asia/Kolkata",
    "America/Santiago",
]
# Each kind has pandas' frequency, and rows enough to show it: a weekday twice, or a month that ends
# at a weekend.
KINDS = {
    "days": ("D", 40), "business days": ("B", 20),
    "sunday to thursday": ("Sun Mon Tue Wed Thu", 20), "three days a week": ("Mon Wed Fri", 12),
    "two days a week": ("Tue Sat", 12), "fortnights": ("14D", 20), "iso weeks": ("W-MON", 20),
    "mmwr weeks": ("W-SUN", 20), "week ends": ("W-SAT", 20), "months": ("MS", 14),
    "month ends": ("ME", 14), "last business days": ("BME", 20), "first business days": ("BMS", 20),
    "third fridays": ("WOM-3FRI", 14), "half months": ("SMS", 14), "quarters": ("QS", 8),
    "quarter ends": ("QE", 8), "years": ("YS", 8), "hours": ("h", 60),
    "quarter hours": ("15min", 200), "trading hours": ("bh", 100),
}  # fmt: skip
DAY_STYLES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
MONTH_STYLES = ["%Y-%m", "%b %Y", "%m/%Y", "%YM%m", "%Y%m"]


@dataclass
class Panel:
    kind: str
    values: pd.DataFrame  # on the calendar; a skipped period is a row of NaN
    later: pd.DatetimeIndex


def one_of(rng, choices):
    return choices[rng.integers(len(choices))]


def random_panel(rng):
    kind = one_of(rng, list(KINDS))
    (step, fewest) = KINDS[kind]
    start = pd.Timestamp("2011-01-01") + pd.Timedelta(days=int(rng.integers(4000)))
    step = pd.offsets.CustomBusinessDay(weekmask=step) if " " in step else step
    rows = int(fewest * rng.uniform(1, 6)) + AHEAD
    zone = one_of(rng, ZONES) if rng.random() < 0.4 else None
    if kind in ("hours", "quarter hours"):  # near a change of the clocks
        start = pd.Timestamp(
            start.year, *one_of(rng, [(3, 8), (3, 24), (10, 23), (11, 1), (4, 1)]), tz=zone
        )
        times = pd.date_range(start, periods=rows, freq=step)
    else:
        times = pd.date_range(start, periods=rows, freq=step)
        times = times.tz_localize(zone, ambiguous=np.ones(rows, bool), nonexistent="shift_forward")
    times = pd.DatetimeIndex(list(times))
    names = ["east", "north", "south", "west"][: rng.integers(2, 5)]
    values = pd.DataFrame(
        rng.poisson(40, (rows - AHEAD, len(names))), times[:-AHEAD], names, dtype=float
    )
    # Else a holiday.
    if rng.random() < 0.3 and kind not in ("business days", "sunday to thursday", "trading hours"):
        values.iloc[rng.integers(2, len(values) - 2)] = np.nan
    return Panel(kind, values, times[-AHEAD:])


def _week_numbers(starts):
    """By the standard library: an MMWR week is numbered as the ISO week would be, had the year
    begun a day later.
    """
    numbers = []
    for start in starts.date:
        year = (start + datetime.timedelta(days=3)).year
        fourth = datetime.date(year, 1, 4)
        first = fourth - datetime.timedelta(days=(fourth.weekday() - start.weekday()) % 7)
        numbers.append((year, (start - first).days // 7 + 1))
        assert start.weekday() or numbers[-1] == start.isocalendar()[:2]
    return np.array(numbers).T


def spelled(rng, kind, times):
    """The columns that say the time, and the options that a user would know to give."""
    choices = [({"date": times}, {}), ({"time": times.astype(str)}, {})]
    if times.tz is not None:
        choices.append(({"date": [time.isoformat() for time in times]}, {}))
        choices.append(({"date": times.strftime("%d %b %Y %H:%M %z")}, {}))
    elif "hours" in kind:
        choices.append(({"day": times.strftime("%d %b %Y"), "at": times.strftime("%H:%M")}, {}))
    else:
        style = one_of(rng, DAY_STYLES)
        choices += [({"date": times.strftime(style)}, {}), ({"day": times.date}, {})]
        if kind in ("iso weeks", "mmwr weeks"):
            (years, weeks), system = _week_numbers(times), kind.split()[0]
            choices = [
                ({f"{system}_year": years, "week": weeks}, {}),
                ({"year": years, "weekofyear": weeks}, {"weeks": system}),
                ({"yearweek": 100 * years + weeks}, {"weeks": system}),
                ({"isoweek" if system == "iso" else "epiweek": 100 * years + weeks}, {}),
                (
                    {
                        "week": [
                            f"{y}-{'EW' if system == 'mmwr' else 'W'}{w:02d}"
                            for y, w in zip(years, weeks, strict=True)
                        ]
                    },
                    {"weeks": "iso"} if system == "iso" else {},
                ),
            ]
        elif kind == "months":
            choices += [({"month": times.strftime(one_of(rng, MONTH_STYLES))}, {})]
            choices += [
                ({"year": times.year, "month": one_of(rng, [times.month, times.month_name()])}, {})
            ]
        elif kind == "quarters":
            choices += [
                ({"quarter": times.to_period("Q").astype(str)}, {}),
                ({"year": times.year, "quarter": times.quarter}, {}),
            ]
    columns, options = one_of(rng, choices)
    return pd.DataFrame(columns), options


def laid_out(rng, panel):
    values = panel.values.dropna()
    when, options = spelled(rng, panel.kind, values.index)
    wide = when.join(values.reset_index(drop=True).astype(int))
    layout = one_of(rng, ["wide", "newest first", "stacked", "shuffled", "across"])
    if layout == "across" and when.shape[1] == 1 and isinstance(when.iloc[0, 0], str):
        return wide.set_index(when.columns[0]).T.rename_axis(
            index="site", columns=None
        ).reset_index(), options
    if layout in ("stacked", "shuffled"):
        long = wide.melt(list(when), var_name="site", value_name="cases")
        return long.sample(frac=1, random_state=rng) if layout == "shuffled" else long, options
    return wide[::-1] if layout == "newest first" else wide, options


def contained(rng, table, folder):
    """A path, or a table in memory."""
    table = table.reset_index(drop=True)
    container = one_of(
        rng,
        ["csv", "csv", "tsv", "parquet", "xlsx", "pandas", "nullable", "backed", "arrow", "polars"],
    )
    path = folder / f"panel.{container}"
    if container == "xlsx" and not any(
        isinstance(dtype, pd.DatetimeTZDtype) for dtype in table.dtypes
    ):
        table.to_excel(path, index=False)
    elif container == "parquet":
        table.to_parquet(path)
    elif container in ("csv", "tsv", "xlsx"):
        table.to_csv(path, index=False, sep="\t" if container == "tsv" else one_of(rng, ",;"))
    else:
        arrow = pa.Table.from_pandas(table)
        return {
            "pandas": lambda: table,
            "nullable": table.convert_dtypes,
            "backed": lambda: arrow.to_pandas(types_mapper=pd.ArrowDtype),
            "arrow": lambda: arrow,
            "polars": lambda: pl.from_arrow(arrow),
        }[container]()
    return path
