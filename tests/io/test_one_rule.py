"""Skipped and repeated periods, doubtful columns and running totals, at every door."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mwlse_jax as mw
from tests.support import quietly

pytestmark = pytest.mark.filterwarnings("error::mwlse_jax.MWLSEWarning")
MODEL, SKIPPED = mw.INGARCH(mean_lags=0), [50, 51, 110]
Y = mw.datasets.meningococcal()[["age1to5", "over20"]]
HOLED = Y.astype(float)
HOLED.iloc[SKIPPED] = np.nan
LABELS = {
    "dates": Y.index,
    "periods": Y.index.to_period("M"),
    "text": Y.index.strftime("%Y-%m"),
    "yyyymm": Y.index.strftime("%Y%m").astype(int),
    "levels": pd.MultiIndex.from_arrays([Y.index.year, Y.index.month]),
    "decimal years": Y.index.year + (Y.index.month - 1) / 12,
    "weeks": pd.Index([f"{2014 + t // 52}w{t % 52 + 1}" for t in range(len(Y))]),
    "numbers": pd.RangeIndex(len(Y), name="week"),
}


def fit(y, **options):
    return mw.fit(MODEL, y, estimator="qmle", **options)


@pytest.mark.parametrize("name", LABELS)
def test_skipped_periods_are_gaps_or_refused(name):
    holed = HOLED.set_axis(LABELS[name])
    right, y = fit(holed, missing="skip"), holed.dropna()
    with pytest.raises(mw.InputError, match='Periods are skipped in y .*missing="skip"'):
        fit(y)
    with pytest.raises(mw.InputError, match="duplicate: it is on rows 9 and 10"):
        fit(holed.iloc[[*range(10), *range(9, 40)]], missing="skip")
    pd.testing.assert_frame_equal(
        fit(y, missing="skip").fittedvalues, right.fittedvalues, check_freq=False
    )
    past = fit(y.iloc[:100], missing="skip")
    for start in (100, 101):
        later = holed.iloc[102:].copy()
        later.iloc[: start - 100] = np.nan
        pd.testing.assert_frame_equal(
            past.filter(y.iloc[start:]).forecast(2), past.filter(later).forecast(2)
        )
        assert_allclose(past.filter(y.iloc[start:]).fittedvalues, past.filter(later).fittedvalues)
    with pytest.raises(mw.InputError, match="Periods are skipped"):
        fit(holed.iloc[:40]).filter(holed.iloc[41:45])


def test_so_they_are_in_columns_long_tables_batches_and_backtests():
    y, right = HOLED.dropna(), fit(HOLED, missing="skip")
    parts = y.assign(year=y.index.year, month=y.index.month).reset_index(drop=True)
    for table in (y.reset_index(), y.reset_index().melt(y.index.name), parts):
        assert_allclose(fit(table, missing="skip").params, right.params)
        with pytest.raises(mw.InputError, match="Periods are skipped"):
            fit(table)
    batch = mw.fit_batch(MODEL, [y, y], estimator="qmle", missing="skip")
    assert_allclose(batch.params[1], right.params, rtol=1e-5)
    tested = [mw.backtest("seasonal naive", one, initial=100).forecasts for one in (y, HOLED)]
    pd.testing.assert_frame_equal(*tested)
    with pytest.raises(mw.InputError, match="Periods are skipped"):
        mw.backtest(MODEL, y, initial=100)
    assert fit(mw.to_series(y, periods="ignore")["over20"]).nobs == len(y) - 1


def test_a_gap_needs_its_covariates_but_no_exposure():
    y, x = HOLED.dropna(), pd.Series(1 + np.arange(len(Y)) % 5 / 4, Y.index, name="x")
    right = fit(HOLED, exog=x, exposure=x, missing="skip")
    for exposure in (x, x[y.index], x[y.index].to_numpy()):
        assert_allclose(fit(y, exog=x, exposure=exposure, missing="skip").params, right.params)
    with pytest.raises(mw.InputError, match="from 1989-03-01 on, are gaps, and covariates need"):
        fit(y, exog=x[y.index], missing="skip")


def test_labels_that_may_be_times_are_read_or_refused():
    for labels, message in (
        (Y.index.strftime("FY%Y P%m"), "such as 'FY1985 P01'.* cannot be read"),
        (Y.index.strftime("%Y-%m").str.replace("1985-03", "1985-33"), "'1985-33' on row 2"),
        ([f"t{row}" for row in range(len(Y), 0, -1)], "not in time order"),
    ):
        with pytest.raises(mw.InputError, match=message):
            fit(Y.set_axis(labels))


@pytest.mark.parametrize("name", ["day", "week", "year", "hour", "n", "time", "id_theft", "no"])
@pytest.mark.parametrize("mean", [0.3, 3, 80, 60_000 * 1.02 ** np.arange(len(Y))], ids=np.mean)
def test_counts_are_kept_whatever_their_name_or_growth(name, mean):
    table = Y.assign(**{name: np.random.default_rng(0).poisson(mean, len(Y))})
    if name == "time" and table[name].is_monotonic_increasing:
        with pytest.raises(mw.InputError, match="'time' may be a series, or a counter"):
            mw.to_series(table)
    else:
        assert_array_equal(mw.to_series(table.rename_axis("date").reset_index()), table)


@pytest.mark.parametrize("frequency", ["D", "W-SUN", "MS"])
def test_the_parts_of_the_dates_are_no_series(frequency):
    dates = pd.date_range("2019-10-01", periods=len(Y), freq=frequency)
    parts = {name: getattr(dates, name) for name in ("year", "quarter", "month", "day")}
    parts |= {"weekday": dates.day_of_week + 1, "week": dates.isocalendar()["week"].to_numpy(int)}
    table = Y.assign(date=dates, **parts).reset_index(drop=True)
    assert_array_equal(mw.to_series(table), Y)
    assert_array_equal(mw.to_series(table.sample(frac=1, random_state=0)), Y)


def is_called_a_total(values):
    try:
        mw.to_series(values)
    except mw.InputError as error:
        assert "running total" in str(error)
        return True
    return False


@pytest.mark.parametrize("rows", [36, 72, 300])
def test_totals_are_told_from_growth(rows):
    rng, t = np.random.default_rng(rows), np.arange(rows)
    for _ in range(10):
        waves = rng.poisson(200 * np.exp(np.sin(t / 9) + 0.7 * rng.normal(size=rows)))
        totals = [rng.poisson(mean, rows).cumsum() for mean in (2, 30, 5000)]
        totals += [waves.cumsum(), pd.Series(waves).groupby(t // 52).cumsum().to_numpy()]
        growing = [60_000 * 1.02**t, 1000 * (t + 1), 50 * 1.08**t, 10**6 + 10**4 * t]
        growing = [rng.poisson(mean) for mean in growing]
        growing.append(100 * np.exp(rng.normal(0.01, 0.004, rows).cumsum()))
        assert list(map(is_called_a_total, totals + growing)) == [True] * 5 + [False] * 5


def test_so_is_a_total_among_new_rows_or_one_that_is_to_be_summed():
    with pytest.raises(mw.InputError, match="running total"):
        fit(Y[:100]).filter(Y[100:].cumsum())
    with pytest.raises(mw.InputError, match="running total"):
        mw.to_series(Y.cumsum(), count="Y", columns="over20")
    years = mw.to_series(Y.cumsum(), count="Y", columns="over20", cumulative=True)
    assert_array_equal(years["over20"], Y["over20"].resample("YS").sum())


def test_a_total_is_refused_until_the_user_says_whether_it_is_one():
    for table in (Y.cumsum(), Y.cumsum().to_numpy(), Y.cumsum()[100:].add_prefix("cum_")):
        for call in (fit, mw.auto_fit, lambda y: mw.backtest(MODEL, y, initial=40)):
            with pytest.raises(mw.InputError, match="running total.*cumulative=False"):
                call(table)
    with quietly():
        assert fit(mw.to_series(Y.cumsum(), cumulative=False)).nobs == len(Y) - 1


@pytest.mark.parametrize("name", ["DS", "date", "day", "MON", "no", "t", "yr"])
def test_counts_named_like_a_time_stay_a_series_beside_dates(name):
    days = pd.date_range("2020-01-01", periods=60)
    y = pd.DataFrame(np.random.default_rng(0).poisson(9, (60, 2)), days, ["other", name])
    assert list(mw.to_series(y)) == ["other", name]
