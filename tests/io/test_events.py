"""Event logs: whole periods, closures and instruments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mwlse_jax as mw

pytestmark = pytest.mark.filterwarnings("error::mwlse_jax.MWLSEWarning")


def events(start, end, mean, seed=0):
    """A Poisson process with this mean wait."""
    start, end, rng = pd.Timestamp(start), pd.Timestamp(end), np.random.default_rng(seed)
    shares = np.sort(rng.random(rng.poisson((end - start) / pd.Timedelta(mean))))
    return pd.DatetimeIndex(start + (end - start).as_unit("us") * shares).as_unit("us")


def trades(days, sessions, mean="10s"):
    return [
        events(f"{day} {opens}", f"{day} {closes}", mean, seed)
        for seed, day in enumerate(pd.bdate_range("2024-03-07", periods=days).date)
        for opens, closes in sessions
    ]


def log(parts):
    return pd.DataFrame({"time": np.concatenate(parts)})


@pytest.mark.parametrize("frequency", ["D", "B", "h"])
@pytest.mark.parametrize(("late", "early"), [(0, 0), (1, 0), (0, 1), (3, 2)])
def test_regular_rows_are_summed_over_whole_weeks(frequency, late, early):
    times = pd.date_range("2024-01-01", "2024-03-10 23:00", freq=frequency)
    rows = pd.Series(np.random.default_rng(0).poisson(40, len(times)), times, name="n")
    found = mw.to_series(rows[late : len(rows) - early], count="W", columns="n")["n"]
    weeks = rows.to_numpy().reshape(10, -1).sum(1)
    assert_array_equal(found, weeks[bool(late) : 10 - bool(early)])


@pytest.mark.parametrize("dates_only", [False, True])
@pytest.mark.parametrize("mean", ["10min", "5h"])
def test_a_log_that_stops_within_a_month_loses_that_month(mean, dates_only):
    times = events("2023-01-01", "2024-01-01", mean)
    times = times.normalize() if dates_only else times
    months = pd.Series(1, times).resample("MS").sum()
    assert_array_equal(mw.to_series({"time": times}, count="M")["count"], months)
    inner = times[(times >= "2023-01-08") & (times < "2023-12-24")]
    assert_array_equal(mw.to_series({"time": inner}, count="M")["count"], months[1:-1])


def test_the_absent_rows_of_a_daily_table_are_not_zeros():
    rows = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=35), "n": 10, "site": "a"})
    holed, how = rows.drop(range(10, 16)), {"count": "W", "columns": "n"}
    with pytest.raises(mw.InputError, match="Periods are skipped"):
        mw.to_series(holed, **how)
    with pytest.raises(mw.InputError, match="only count periods"):
        mw.to_series(rows, count="W")
    weeks = [70, np.nan, np.nan, 70, 70]
    assert_array_equal(mw.to_series(holed, periods="fill", **how)["n"], weeks)
    assert mw.to_series(holed, periods="fill", empty=0, **how)["n"].tolist() == [70, 30, 50, 70, 70]
    both = pd.concat([rows, holed.assign(site="b")])
    assert_array_equal(mw.to_series(both, by="site", **how)["b"], weeks)


def test_a_holiday_does_not_make_a_year_partial():
    ranges = mw.datasets.index_ranges()
    found = mw.to_series(ranges, count="Y", columns=list(ranges))
    assert_allclose(found, ranges.resample("YS").sum())


def test_a_session_is_a_whole_day_unless_it_is_cut_short():
    days = trades(5, [("09:30", "16:00")])
    assert mw.to_series(log(days), count="D")["count"].sum() == len(log(days))
    assert mw.to_series(log(days)[:-500], count="D")["count"].sum() == len(log(days[:-1]))


@pytest.mark.parametrize(
    "sessions",
    [
        [("09:30", "16:00")],
        [("09:00", "11:30"), ("12:30", "15:00")],
        [("09:00", "10:15"), ("10:30", "11:30"), ("13:30", "15:00"), ("21:00", "23:00")],
    ],
)
@pytest.mark.parametrize("days", [2, 12])
@pytest.mark.parametrize("shift", ["0h", "13h"])
def test_closures_are_left_out_on_any_clock(sessions, days, shift):
    parts = trades(days + (shift != "0h"), sessions)
    found = mw.to_series(log(parts) + pd.Timedelta(shift), durations=True)
    waits = np.concatenate([np.diff(part) / np.timedelta64(1, "s") for part in parts])
    assert_allclose(found["duration_seconds"], waits)


def test_weekends_are_closures_and_quiet_nights_are_not():
    mondays = pd.date_range("2024-01-01", periods=4, freq="7D")
    weeks = [events(day, day + pd.Timedelta(days=5), "1min") for day in mondays]
    assert len(mw.to_series(log(weeks), durations=True)) == len(log(weeks)) - 4
    times = events("2024-01-01", "2024-07-01", "15min")
    times = times[(times.hour > 6) | (np.arange(len(times)) % 4 == 0)]
    assert len(mw.to_series({"time": times}, durations=True)) == len(times) - 1


def test_a_pause_that_does_not_recur_needs_a_word():
    halted = log(trades(1, [("09:00", "11:30"), ("12:30", "15:00")]))
    with pytest.raises(mw.InputError, match="ends at 2024-03-07 12:30.*does not recur"):
        mw.to_series(halted, durations=True)
    kept, gap = (mw.to_series(halted, durations=True, periods=one) for one in ("ignore", "fill"))
    assert kept[gap.isna()].dropna().to_numpy().ravel().tolist() == [pytest.approx(3600, rel=0.05)]


@pytest.mark.parametrize("name", ["symbol", "SYM_ROOT", "Aktie"])
def test_instruments_are_not_merged_unasked(name):
    rows = log(trades(1, [("09:30", "16:00")]))
    rng = np.random.default_rng(0)
    rows[name], rows["side"] = (
        rng.choice(["AAA", "BBB"], len(rows)),
        rng.choice(["B", "S"], len(rows)),
    )
    rows["price"] = rows[name].map({"AAA": 20.5, "BBB": 71.25}) + 0.01 * (rows["side"] == "B")
    for options in ({"durations": True}, {"count": "5min"}):
        with pytest.raises(mw.InputError, match=f"'{name}' names several instruments"):
            mw.to_series(rows, **options)
    pd.testing.assert_frame_equal(
        mw.to_series(rows, durations=True, by=name, columns="BBB"),
        mw.to_series(rows[rows[name] == "BBB"], durations=True),
    )
    assert len(mw.to_series(rows, durations=True, by=[])) == len(rows) - 1
