"""The time of `auto_fit` and a forecast of four rows, beside that of the NumPy forecaster in
FOLDER.

python benchmarks/automatic.py FOLDER     see docs/forecasting.md for its files
"""

import importlib
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import machine, seconds

import mwlse_jax as mw
from mwlse_jax.backend.compilation import PROGRAMS

STEPS, PATHS = 4, 1000
CASES = ("meningococcal", "FluSight", "Chicago")


def table_and_neighbours(case: str, folder: Path) -> tuple[pd.DataFrame, np.ndarray | None]:
    if case == "meningococcal":
        return mw.datasets.meningococcal(), None
    if case == "FluSight":
        vintages = pd.read_csv(
            folder / "flusight" / "vintages.csv", parse_dates=["reference_date", "date"]
        )
        return importlib.import_module("flusight").known_at(
            vintages, pd.Timestamp("2023-11-25")
        ), None
    y, edges = (
        pd.read_csv(folder.parent / "data" / f"chicago_{name}.csv")
        for name in ("burglaries", "edges")
    )
    neighbours = pd.crosstab(edges["from"], edges["to"]).reindex(
        index=y.columns, columns=y.columns, fill_value=0
    )
    return y.set_axis(pd.date_range("2010-01", periods=len(y), freq="MS")), neighbours.to_numpy(
        float
    )


def timed(case: str, folder: Path) -> dict[str, float]:
    warnings.simplefilter("ignore")
    sys.path.insert(0, str(folder))
    sketch, (y, neighbours) = importlib.import_module("pooled"), table_and_neighbours(case, folder)
    network = None if neighbours is None else mw.Network(neighbours)

    def ours() -> None:
        mw.auto_fit(y, network=network).forecast(STEPS, paths=PATHS)

    row = {"first": seconds(ours), "programs": PROGRAMS.made}
    seconds(ours, 6)
    row |= {
        "warm": seconds(ours, 5),
        "NumPy": seconds(lambda: sketch.forecast(y, STEPS, neighbours=neighbours), 5),
    }
    return row | {"ratio": row["warm"] / row["NumPy"]}


if __name__ == "__main__":
    print(machine())
    rows = {}
    for case in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows[case] = process.submit(timed, case, Path(sys.argv[1]).resolve()).result()
    print(pd.DataFrame(rows).T.round(2).to_string())
