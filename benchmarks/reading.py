"""Time and peak memory of `read_series` on large clean files, beside `pandas.read_csv`, each in a
new process.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

READERS = {"pandas": "pd.read_csv(path, parse_dates=['time'])", "read_series": "read_series(path)"}
PROGRAM = """
import re, sys, time, pandas as pd
from mwlse_jax import read_series
path, began = sys.argv[1], time.perf_counter()
{}
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.perf_counter() - began, int(peak) / 1e6)
"""


def tables(megabytes: int) -> Iterator[tuple[str, pd.DataFrame]]:
    rng = np.random.default_rng(0)

    def minutes(rows: int) -> pd.Index:
        return pd.date_range("2000-01-01", periods=rows, freq="min", name="time")

    rows = megabytes * 12_500
    yield (
        "20 counts a row",
        pd.DataFrame(rng.poisson(30, (rows, 20)), minutes(rows)).add_prefix("s"),
    )
    rows = megabytes * 22_000
    yield (
        "3 decimals a row",
        pd.DataFrame(rng.exponential(50, (rows, 3)).round(5), minutes(rows)).add_prefix("s"),
    )
    rows = megabytes * 340
    places = np.tile([f"place {number}" for number in range(90)], rows)
    yield (
        "long, 90 series",
        pd.DataFrame(
            {"place": places, "cases": rng.poisson(30, 90 * rows)}, minutes(rows).repeat(90)
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=200)
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables(parser.parse_args().megabytes):
            table.to_csv(path := Path(folder) / "table.csv")
            for reader, call in READERS.items():
                words = [sys.executable, "-c", PROGRAM.format(call), path]
                seconds, gigabytes = map(float, subprocess.check_output(words).split())
                print(
                    f"{name}, {path.stat().st_size / 1e6:.0f} MB, {reader}: {seconds:.1f} s, "
                    f"{gigabytes:.2f} GB",
                    flush=True,
                )


if __name__ == "__main__":
    main()
