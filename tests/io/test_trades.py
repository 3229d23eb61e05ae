"""Trade files, and an ACD that starts anew each day."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mwlse_jax as mw
from tests.support import numerical_jacobian, quietly

WAITS = np.random.default_rng(0).integers(1, 4 * 10**9, (2, 300))  # nanoseconds, on two days
OPENS = pd.to_datetime(["2024-01-02 09:30", "2024-01-03 09:30"]).as_unit("ns")
TIMES = OPENS.repeat(300) + pd.to_timedelta(WAITS.cumsum(1).ravel(), "ns")
SINCE = (TIMES - TIMES.normalize()).asi8
FRACTIONS = [f".{one % 10**9:09}" for one in SINCE]
DATES, CLOCK = TIMES.strftime("%Y%m%d"), TIMES.strftime("%H:%M:%S") + FRACTIONS
SECONDS = (SINCE // 10**9).astype(str).astype(object) + FRACTIONS
UNIX = (TIMES.asi8 // 10**9).astype(str).astype(object) + FRACTIONS
LAYOUTS = {
    "found": ({"DATE": DATES, "TIME_M": CLOCK}, {}),
    "clock named": ({"DATE": DATES, "TIME_M": CLOCK}, {"time": "TIME_M"}),
    "both named": ({"d": TIMES.strftime("%d/%b/%Y"), "t": CLOCK}, {"time": "d,t"}),
    "noon": ({"d": DATES, "t": CLOCK + " AM"}, {"time": ["t", "d"]}),
    "seconds": ({"day": TIMES.strftime("%Y-%m-%d"), "time": SECONDS}, {"time": "time"}),
    "nanoseconds": ({"d": DATES, "t": SINCE}, {"time": ["d", "t"], "time_unit": "ns"}),
    "unix": ({"stamp": TIMES.asi8}, {"time": "stamp", "time_unit": "ns"}),
    "unix seconds": ({"stamp": UNIX}, {"time": "stamp", "time_unit": "s"}),
}


@pytest.fixture
def read(tmp_path):
    def call(columns, **options):
        pd.DataFrame(columns).assign(SYM_ROOT="XYZ", SIZE=100).to_csv(
            tmp_path / "t.csv", index=False
        )
        return mw.read_series(tmp_path / "t.csv", **{"durations": True} | options)

    return call


@pytest.mark.parametrize("layout", LAYOUTS)
def test_trades_are_read_to_the_nanosecond(read, layout):
    found = read(LAYOUTS[layout][0], **LAYOUTS[layout][1])
    assert_array_equal(found.to_numpy().ravel(), WAITS[:, 1:].ravel() / 1e9)
    assert found.index.equals(TIMES.delete([0, 300]))


def test_one_day_needs_no_date_and_trades_can_be_counted(read):
    for column in (SECONDS[:300], CLOCK[:300]):
        assert_array_equal(read({"time": column}, time="time").iloc[:, 0], WAITS[0, 1:] / 1e9)
    counts = read(LAYOUTS["found"][0], durations=False, count="D")
    assert counts["count"].tolist() == [300, 300]


def test_doubtful_times_are_refused(read):
    typo = CLOCK.where(np.arange(600) != 40, "09:75:00")
    for columns, options, message in (
        ({"time": SECONDS}, {"time": "time"}, "goes back on line 302"),
        ({"d": DATES, "t": typo}, {}, "'t' holds '09:75:00' on line 42"),
        ({"d": DATES, "t": SINCE // 10**6}, {"time": ["d", "t"]}, "past the end of its day"),
        ({"t": SINCE}, {"time": "t"}, "time_unit"),
        ({"t": SINCE}, {"time_unit": "ns"}, "Name it with time"),
    ):
        with pytest.raises(mw.InputError, match=message):
            read(columns, **options)


def test_a_daily_restart_is_a_loop_over_the_days():
    index = pd.date_range("2024-01-01", periods=240, freq="h")
    model, coefs = mw.ACD(daily_restart=True), mw.Coefs([0.1], [[0.6]], [[0.3]])
    y = pd.Series(mw.simulate(model, coefs, index, seed=0)[:, 0], index)

    def means(theta, values=y):
        found = np.full(len(values), y.mean())
        for t in np.flatnonzero(np.arange(len(values)) % 24):
            found[t] = theta @ [1, found[t - 1], values.iloc[t - 1]]
        return found

    with quietly():
        fit = mw.fit(model, y, estimator="qmle")
    theta = fit.params.to_numpy()
    assert_allclose(fit.fittedvalues.iloc[:, 0], means(theta))
    gradient = numerical_jacobian(lambda at: (np.log(means(at)) + y / means(at)).sum(), theta)
    assert np.abs(gradient * fit.bse).max() < 1e-3
    assert_allclose(fit.forecast(2).iloc[:, 0], [y.mean(), theta @ [1, y.mean(), y.mean()]])
    for data, message in ((y.to_numpy(), "needs dates"), (y[::24], "many rows a day")):
        with pytest.raises(mw.InputError, match=message):
            mw.fit(model, data)
