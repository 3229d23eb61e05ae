"""Summer time, week systems, numbered periods, restarting totals and other libraries' tables."""

import datetime
import io
import pickle
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mwlse_jax as mw
from mwlse_jax.io.times.recognition import continued
from tests.support import quietly

CASES = np.random.default_rng(0).poisson(30, 208)


@pytest.fixture(autouse=True)
def no_other_warnings():
    with warnings.catch_warnings(action="error", category=mw.MWLSEWarning):
        yield


@pytest.mark.thorough
@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Berlin"])
def test_weekdays_follow_the_local_clock_however_it_is_kept(tmp_path, zone):
    days = pd.date_range("2023-11-01", "2024-05-12", tz=zone, name="date")
    y = pd.DataFrame(
        {"visits": np.random.default_rng(0).poisson(np.where(days.day_of_week == 6, 10, 100))}, days
    )
    y.to_csv(tmp_path / "visits.csv")
    model = mw.INGARCH(link="log", mean_lags=0, seasons="weekday")
    with quietly():
        right = mw.fit(model, y.tz_localize(None), estimator="qmle").forecast(7)
        for table in (
            mw.read_series(tmp_path / "visits.csv"),
            y.tz_convert("UTC"),
            y.tz_convert(None),
        ):
            fit = mw.fit(model, table, estimator="qmle")
            assert_allclose(fit.forecast(7), right)
            assert_allclose(
                mw.fit(model, table[:-1], estimator="qmle").filter(table[-1:]).forecast(7),
                right,
                rtol=0.1,
            )
    assert right.iloc[-1, 0] < 15


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Santiago", "Africa/Cairo"])
def test_a_named_zone_carries_times_in_utc_across_summer_time(zone):
    for times in (
        pd.date_range("2023-01-01", "2024-12-31").tz_localize(zone, nonexistent="shift_forward"),
        pd.date_range("2024-01-01", "2024-04-30", freq="bh").tz_localize(zone),
    ):
        past = pd.DataFrame({"time": times[:-200].tz_convert("UTC").astype(str), "n": 1})
        assert list(continued(mw.to_series(past, zone=zone).index, 200)) == list(times[-200:])


def test_offsets_are_kept_as_they_are_written(tmp_path):
    hours = pd.date_range("2023-10-25", "2024-10-25", freq="h", tz="Europe/Paris", name="time")
    y = pd.DataFrame({"n": np.resize(CASES, len(hours))}, hours)
    y.to_csv(path := tmp_path / "hours.csv")
    found = mw.read_series(path)
    assert found.to_csv() == pickle.loads(pickle.dumps(found)).to_csv() == path.read_text()
    assert list(pd.read_parquet(io.BytesIO(found.to_parquet())).index) == list(hours)
    # The clocks go back within these hours, which only a named zone knows.
    assert {time.utcoffset().seconds for time in continued(found.index, 99)} == {7200}
    assert continued(mw.read_series(path, zone="Europe/Paris").index, 99)[-1].hour == 2
    with pytest.raises(mw.InputError, match="duplicate.*name the time zone"):
        mw.to_series(y.tz_localize(None))
    assert list(mw.to_series(y.tz_localize(None), zone="Europe/Paris").index) == list(hours)


def test_a_zone_settles_the_repeated_hour_of_a_long_table():
    hours = pd.date_range("2024-11-02", periods=60, freq="h", tz="America/New_York")
    wide = pd.DataFrame({"time": hours.tz_localize(None), "a": CASES[:60], "b": CASES[60:120]})
    stacked = wide.melt("time", ignore_index=False)
    for long in (stacked, stacked.sort_index(kind="stable")):
        assert_array_equal(mw.to_series(long, zone="America/New_York"), wide[["a", "b"]])


def test_the_third_business_day_of_each_month():
    days = pd.DatetimeIndex(
        [day + pd.offsets.BDay(2) for day in pd.date_range("2018", periods=54, freq="BMS")]
    )
    assert list(continued(days[:-6], 6)) == list(days[-6:])


def test_covariates_at_another_time_of_day_do_not_move_a_forecast(pair):
    days = pd.date_range("2024-01-01", periods=len(pair) + 5, tz="Europe/Paris")
    x = pd.DataFrame({"x": np.arange(len(days)) % 3 / 2}, days)
    with quietly():
        fit = mw.fit(mw.INGARCH(), pd.DataFrame(pair, days[:-5]), exog=x)
    with pytest.raises(mw.InputError, match="exog has no row for 2024-07-19 00:00:00"):
        fit.forecast(3, exog=x.shift(freq="12h"))


def test_sites_in_different_zones_share_their_local_days():
    days = pd.date_range("2024-03-25", periods=10)
    parts = [
        pd.DataFrame({"day": days.tz_localize(z).astype(str), "site": z, "n": CASES[:10]})
        for z in ("CET", "EET")
    ]
    assert list(mw.to_series(pd.concat(parts)).index) == list(days)


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "Europe/Berlin", "Australia/Adelaide"])
@pytest.mark.parametrize("period", ["15min", "h", "6h", "D", "2W"])
def test_events_are_counted_on_the_local_clock(zone, period):
    times = pd.date_range("2024-03-28 00:10", "2024-11-01", freq="47min", tz=zone)
    counts = mw.to_series(pd.DataFrame({"time": times}), count=period)["count"]
    local = counts.index.tz_localize(None)
    clock, end = (
        times.tz_localize(None),
        local[-1] + pd.Timedelta(period.replace("2W", "14D").rjust(2, "1")),
    )
    assert counts.sum() == ((clock >= local[0]) & (clock < end)).sum() > 0.89 * len(times)
    assert (local == local.floor("D" if period == "2W" else period)).all()
    assert len(mw.to_series(counts)) == len(counts)  # nothing is skipped
    if period in ("15min", "h"):
        assert_array_equal(counts, pd.Series(1, times).resample(period).sum())


def test_counted_weeks_follow_the_week_system():
    log = {"time": pd.date_range("2024-01-03", periods=20)}
    assert [
        mw.to_series(log, count="W", weeks=system).index[0].day_name() for system in ("iso", "mmwr")
    ] == ["Monday", "Sunday"]


def test_a_missing_night_of_round_the_clock_data_is_a_skip():
    hours = pd.date_range("2024-01-01", periods=200, freq="h").delete(range(20, 30))
    with pytest.raises(
        mw.InputError, match="skipped .* between 2024-01-01 19:00:00 and 2024-01-02 06:00:00"
    ):
        mw.to_series(pd.DataFrame({"n": CASES[:190]}, hours))


@pytest.mark.parametrize(
    ("year", "names", "stated"),
    [
        (2020, ("year", "week"), "iso"),
        (2015, ("iso_year", "week"), None),
        (2025, ("year", "mmwr_week"), None),
    ],
)
def test_a_missing_week_53_is_a_gap_where_the_system_is_known(year, names, stated):
    rows = dict(zip(names, ([year] * 3 + [year + 1] * 3, [50, 51, 52, 1, 2, 3]), strict=True)) | {
        "n": CASES[:6]
    }
    assert (
        mw.to_series(rows, weeks=stated, periods="fill")["n"].isna().tolist()
        == [False] * 3 + [True] + [False] * 3
    )


def test_a_year_without_its_week_53_where_the_system_is_not_known():
    def rows(year):
        return {"year": [year] * 3 + [year + 1] * 3, "week": [50, 51, 52, 1, 2, 3], "n": CASES[:6]}

    with pytest.raises(mw.InputError, match="2015 has no week 53.*weeks='mmwr', 'stata' or 'iso'"):
        mw.to_series(rows(2015))
    for found in (mw.to_series(rows(2015), weeks="stata"), mw.to_series(rows(2020))):
        assert found["n"].to_dict() == dict(enumerate(CASES[:6]))


def test_statas_weeks_and_decimal_years():
    weeks = pd.Index([f"{year}w{week}" for year in range(2014, 2018) for week in range(1, 53)])
    assert list(continued(weeks, 2)) == ["2018w1", "2018w2"]
    for times in (weeks, np.round(2014 + np.arange(208) / 52, 3), 2014 + np.arange(208) / 52.18):
        rows = pd.DataFrame({"time": times, "n": CASES}).drop(index=60)[::-1]
        found = mw.to_series(rows, periods="fill")["n"]
        assert_array_equal(found, np.where(np.arange(208) == 60, np.nan, CASES))
    for step, frequency in ((12, "MS"), (4, "QS")):
        for times in (np.round(1973 + np.arange(208) / step, 2), 1973.04 + np.arange(208) / step):
            found = mw.to_series({"rownames": range(1, 209), "time": times, "n": CASES})
            assert list(found.index) == list(pd.date_range("1973", periods=208, freq=frequency))


def test_names_and_labels_state_the_week_system():
    levels = pd.MultiIndex.from_arrays([[2025] * 52, range(1, 53)], names=["mmwr_year", "week"])
    assert continued(levels, 1)[0] == (2025, 53)
    assert continued(levels.rename(["iso_year", "week"]), 1)[0] == (2026, 1)
    assert continued(pd.Index([f"2025-EW{week:02d}" for week in range(1, 53)]), 1)[0] == "2025-EW53"
    assert mw.to_series({"yearweek": np.arange(202501, 202513), "n": CASES[:12]}).index[
        -1
    ] == pd.Timestamp("2025-03-17")


def test_a_day_of_the_week_is_no_day_of_the_month():
    months = pd.date_range("2020-01", periods=24, freq="MS")
    table = {
        "year": months.year,
        "month": months.month,
        "day_of_week": months.day_of_week + 1,
        "n": CASES[:24],
    }
    assert list(mw.to_series(table, columns="n").index) == list(months)


@pytest.mark.parametrize("word", ["d_", "Week "])
def test_numbered_periods_across_or_melted(tmp_path, word):
    sales, items = CASES[:200].reshape(10, 20), [f"ITEM_{k}" for k in range(10)]
    table = pd.DataFrame({"id": items, "store_id": ["S_1", "S_2"] * 5})
    table = table.join(pd.DataFrame(sales, columns=[f"{word}{k}" for k in range(1, 21)]))
    for form in (
        table,
        table.sort_index(axis=1),
        table.melt(["id", "store_id"], var_name="d", value_name="sales").sample(
            frac=1, random_state=0
        ),
    ):
        form.to_csv(tmp_path / "sales.csv", index=False)
        for y in (mw.read_series(tmp_path / "sales.csv"), mw.to_series(form)):
            assert (list(y.columns), list(y.index)) == (items, list(range(1, 21)))
            assert_array_equal(y, sales.T)


def test_districts_that_look_like_numbered_days_stay_series():
    wide = pd.DataFrame(
        CASES[:200].reshape(20, 10), pd.Index(range(1990, 2010), name="year")
    ).add_prefix("d")
    long = wide.reset_index().melt("year", var_name="district")
    assert mw.to_series(wide.reset_index()).shape == mw.to_series(long).shape == (20, 10)


@pytest.mark.parametrize("remedy", [True, "gaps", "backdate"])
def test_totals_that_restart_each_year(remedy):
    weeks = pd.date_range("2015-01-03", periods=208, freq="7D")
    cases = pd.DataFrame(
        {"many": CASES, "few": (np.arange(208) % 52 == 0).astype(int), "none": 0}, weeks
    )
    assert_array_equal(mw.to_series(cases.groupby(weeks.year).cumsum(), cumulative=remedy), cases)
    seasonal = mw.to_series(cases.groupby((np.arange(208) + 12) // 52).cumsum(), cumulative=remedy)
    assert "start anew at 2015-10-10" in str(seasonal.attrs)
    assert_array_equal(seasonal, cases)


def test_yearly_restarts_of_a_sparse_series_and_in_a_gap():
    weeks = pd.date_range("2018-01-01", periods=208, freq="7D")
    sparse = pd.Series(np.isin(range(208), [10, 30, 70, 90, 120, 140, 170]).astype(int), weeks)
    assert_array_equal(
        mw.to_series(sparse.groupby(weeks.year).cumsum(), cumulative=True).iloc[:, 0], sparse
    )
    holed = (
        pd.Series(CASES, weeks)
        .groupby(weeks.year)
        .cumsum()
        .mask(np.isin(range(208), range(53, 57)))
    )
    found = mw.to_series(holed, cumulative=True).iloc[:, 0]
    assert_array_equal(found, np.where(np.isin(range(208), range(53, 58)), np.nan, CASES))


def test_the_way_back_from_a_wrong_total_is_no_increment():
    totals = {"t": range(208), "n": CASES.cumsum() * (np.arange(208) != 150)}
    found = mw.to_series(totals, cumulative="gaps")
    assert_array_equal(found["n"], np.where(np.isin(range(208), [150, 151]), np.nan, CASES))


def test_a_correction_is_no_restart_and_a_large_one_is_said():
    totals = pd.DataFrame(
        {"n": CASES.cumsum()}, pd.date_range("2015-01-03", periods=208, freq="7D")
    )
    for wrong in (
        totals.mask(totals == totals.iloc[100], 0),
        totals.mask(totals > totals.iloc[100], totals - 1000),
    ):
        with pytest.raises(mw.InputError, match="falls"):
            mw.to_series(wrong, cumulative=True)
        notes = " ".join(mw.to_series(wrong, cumulative="backdate").attrs["notes"])
        assert re.search(r"in 'n' by \d\d.\d% of all its rises", notes)


def test_error_cells_are_missing_even_if_empty_ones_are_zero(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "cases"])
    for day, value in enumerate([3, "#N/A", None, "#DIV/0!", 5], 1):
        book.active.append([datetime.date(2024, 1, day), value])
    book.save(tmp_path / "cases.xlsx")
    found = mw.read_series(tmp_path / "cases.xlsx", empty=0)
    assert_array_equal(found["cases"], [3, np.nan, 0, np.nan, 5])


def test_other_libraries_tables_as_series_covariates_and_exposure(pair):
    table = pd.DataFrame(
        {"day": pd.date_range("2024-01-01", periods=len(pair)), "a": pair[:, 0], "b": pair[:, 1]}
    )
    extra = table[["day"]].assign(x=1 + np.arange(len(pair)) % 3 / 2)
    with quietly():
        right = mw.fit(mw.INGARCH(), table, exog=extra, exposure=extra)
        for foreign in (
            pa.table,
            pl.from_pandas,
            lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
        ):
            fit = mw.fit(mw.INGARCH(), foreign(table), exog=foreign(extra), exposure=foreign(extra))
            pd.testing.assert_frame_equal(fit.fittedvalues, right.fittedvalues)
            waits = table.assign(wait=pd.to_timedelta(pair[:, 0], unit="s"))
            assert list(mw.to_series(foreign(waits)).columns) == ["a", "b"]
