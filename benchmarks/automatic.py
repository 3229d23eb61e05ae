"""`auto_fit` on each CSV file named: its first call in a new process beside a first plain fit, and a warm call.

Without files it takes the bundled meningococcal series.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
from measuring import machine, seconds

import mwlse_jax as mw


def timed(path: Path | None) -> str:
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    y = mw.datasets.meningococcal() if path is None else pd.read_csv(path, index_col=0, parse_dates=True)
    plain, first, warm = map(seconds, [partial(mw.fit, mw.INGARCH(), y), *[partial(mw.auto_fit, y)] * 2])
    return (
        f"{path.stem if path else 'meningococcal'}: first {first:.1f} s ({first / plain:.1f} plain fits), warm "
        f"{warm:.1f} s"
    )


if __name__ == "__main__":
    print(machine())
    for path in list(map(Path, sys.argv[1:])) or [None]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            print(process.submit(timed, path).result(), flush=True)
