"""Time labels of every type: their order is checked, and a forecast goes on in their style."""

import datetime

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw

MONTHS = pd.date_range(end="2021-11-01", periods=200, freq="MS")
WEEKS = pd.date_range(end="2020-12-21", periods=200, freq="7D")


def bare(index):
    return pd.DatetimeIndex(list(index))


def stamps(*texts, tz=None):
    return [pd.Timestamp(text, tz=tz) for text in texts]


CASES = {
    "date objects": (
        pd.Index(WEEKS.date),
        [datetime.date(2020, 12, 28), datetime.date(2021, 1, 4)],
    ),
    "ISO text": (MONTHS.strftime("%Y-%m-%d"), ["2021-12-01", "2022-01-01"]),
    "year-month text": (MONTHS.strftime("%Y-%m"), ["2021-12", "2022-01"]),
    "month names": (MONTHS.strftime("%b %Y"), stamps("2021-12", "2022-01")),
    "quarters": (
        pd.period_range(end="2021Q3", periods=200, freq="Q").astype(str),
        ["2021Q4", "2022Q1"],
    ),
    "week text": (WEEKS.strftime("%G-W%V"), ["2020-W53", "2021-W01"]),
    "years": (pd.RangeIndex(1820, 2020), [2020, 2021]),
    "years as text": (pd.RangeIndex(1820, 2020).astype(str), ["2020", "2021"]),
    "seasons": (
        pd.Index([f"{y}/{(y + 1) % 100:02d}" for y in range(1820, 2020)]),
        ["2020/21", "2021/22"],
    ),
    "yyyymm": (MONTHS.strftime("%Y%m").astype(int), [202112, 202201]),
    "yyyyww": (WEEKS.strftime("%G%V").astype(int), [202053, 202101]),
    "52 weeks a year": (
        pd.Index([100 * (2018 + t // 52) + t % 52 + 1 for t in range(7, 207)]),
        [202152, 202201],
    ),
    "yyyymmdd": (WEEKS.strftime("%Y%m%d").astype(int), [20201228, 20210104]),
    "year and month": (
        pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]),
        [(2021, 12), (2022, 1)],
    ),
    "twice a month": (
        bare(pd.date_range(end="2021-12-01", periods=200, freq="SMS")),
        stamps("2021-12-15", "2022-01-01"),
    ),
    "15th and last": (
        bare(pd.date_range(end="2024-02-15", periods=200, freq="SME")),
        stamps("2024-02-29", "2024-03-15"),
    ),
    "no midnight": (
        bare(pd.date_range(end="2024-09-07", periods=200, tz="America/Santiago")),
        stamps("2024-09-08 01:00", "2024-09-09", tz="America/Santiago"),
    ),
    "trading hours": (
        bare(
            day + pd.Timedelta(hours=hour)
            for day in pd.bdate_range("2024-01-01", periods=25)
            for hour in range(9, 17)
        ),
        stamps("2024-02-05 09:00", "2024-02-05 10:00"),
    ),
    "all hours": (
        bare(pd.date_range(end="2024-01-13 22:00", periods=200, freq="h")),
        stamps("2024-01-13 23:00", "2024-01-14"),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_labels_are_kept_checked_and_continued(pair, name):
    index, later = CASES[name]
    y = pd.DataFrame(pair, index=index)
    fit = mw.fit(mw.INGARCH(), y)
    assert fit.fittedvalues.index.equals(index)
    assert list(fit.forecast(2).index) == later
    assert len(fit.forecast(2).table()) == 4
    assert list(mw.fit(mw.INGARCH(), y[:-20]).filter(y[-20:]).forecast(2).index) == later
    for wrong in (y[::-1], y.sample(frac=1, random_state=0)):
        with pytest.raises(mw.InputError, match="not in time order"):
            mw.fit(mw.INGARCH(), wrong)
    assert_allclose(mw.to_series(y[::-1], periods="ignore"), pair)


def test_row_numbers_are_no_times_and_repeated_times_have_no_rhythm(pair):
    assert mw.fit(mw.INGARCH(), pd.DataFrame(pair)[::-1]).converged
    y = pd.DataFrame(pair, index=pd.date_range("2024", periods=50, freq="s").repeat(4))
    with pytest.raises(mw.InputError, match="duplicate.*periods='ignore'"):
        mw.fit(mw.INGARCH(), y)
    fit = mw.fit(mw.INGARCH(), mw.to_series(y, periods="ignore"))
    assert list(fit.forecast(2).index) == [200, 201]
