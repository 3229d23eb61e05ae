"""A day of trades from the file to a fit, at growing sizes, each in a new process."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import ROOT, machine, printed_by

import mwlse_jax as mw

SIZES = (100_000, 300_000, 1_000_000)
OPEN, HOURS = pd.Timestamp("2024-01-02 09:30"), 6.5
OPTIONS = {"TAQ": {}, "LOBSTER": {"time": "time", "time_unit": "s"}}


def write(path: Path, layout: str, count: int) -> None:
    waits = mw.simulate(mw.ACD(), mw.Coefs([0.05], [[0.85]], [[0.1]]), count, seed=0)[:, 0]
    since = pd.to_timedelta(waits.cumsum() / waits.sum() * HOURS, "h")
    stamps = np.datetime_as_string((OPEN + since).as_unit("ns").to_numpy())
    times = {
        "TAQ": {"DATE": 20240102, "TIME_M": pd.Series(stamps).str[11:], "SYM_ROOT": "XYZ"},
        "LOBSTER": {"time": (since + (OPEN - OPEN.normalize())) / pd.Timedelta(seconds=1)},
    }
    table = pd.DataFrame(times[layout]).assign(size=100, price=500_000)
    table.to_csv(path, index=False, float_format="%.9f")


def timed(path: str, layout: str) -> None:
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    marks = [time.perf_counter()]
    y = mw.read_series(path, durations=True, **OPTIONS[layout])
    marks.append(time.perf_counter())
    fit = mw.fit(mw.ACD(daily_restart=True), y, estimator="qmle")
    reading, fitting = np.diff([*marks, time.perf_counter()])
    times = f"read {reading:.1f} s, first fit {fitting:.1f} s"
    print(f"{layout}, {len(y):,}: {times}, {fit.params.round(3).tolist()}")


if __name__ == "__main__":
    if sys.argv[1:]:
        timed(*sys.argv[1:])
    else:
        print(machine())
        with tempfile.TemporaryDirectory() as folder:
            for name in OPTIONS:
                for size in SIZES:
                    write(file := Path(folder) / "trades.csv", name, size)
                    print(printed_by(ROOT, __file__, str(file), name), end="", flush=True)
