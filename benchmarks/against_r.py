"""Poisson fits of an endemic-epidemic model beside R's hhh4, on the same samples.

It needs Rscript with the package surveillance (conda-forge has r-surveillance), and otherwise says
so. "Cold" is a whole new process with no cache. "Warm" is the fitting alone, once compiled. Both
sides compute standard errors.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measuring import ROOT, machine, process_seconds, seconds

import mwlse_jax as mw

CASES = [(500, 4, 200, 1), (500, 4, 200, os.cpu_count()), (1, 140, 416, 1)]  # samples, d, T, cores


def ring(d: int) -> np.ndarray:
    return np.roll(np.eye(d), 1, 1) + np.roll(np.eye(d), -1, 1)


def model_of(d: int) -> mw.EndemicEpidemic:
    return mw.EndemicEpidemic(
        seasons={52: 1},
        intercept="separate",
        own={"intercept": "separate"},
        network=mw.Network(ring(d)),
        weights="as given",
    )


def fitted(samples: np.ndarray, cores: int) -> mw.BatchFit:
    model = model_of(samples.shape[-1])
    return mw.fit_batch(model, samples, estimator="qmle", workers=cores, progress=False)


def compare(count: int, d: int, rows: int, cores: int, folder: Path) -> None:
    theta = np.r_[np.full(d, 1.0), 0.5, 0.3, np.full(d, np.log(0.4)), np.log(0.1)]
    samples = mw.simulate(model_of(d), theta, rows, replications=count, seed=0)
    np.savetxt(folder / "samples.txt", samples.reshape(-1, d), "%d")
    np.savetxt(folder / "neighbours.txt", ring(d), "%d")
    given, in_r = [str(folder), str(count), str(cores)], []
    command = ["Rscript", str(ROOT / "benchmarks" / "hhh4.R"), *given]
    their_cold = seconds(lambda: in_r.append(float(subprocess.check_output(command))), 3)
    our_cold = process_seconds([sys.executable, __file__, *given], 3)
    ours, our_warm = fitted(samples, cores), seconds(partial(fitted, samples, cores), 5)

    theirs = np.loadtxt(folder / "hhh4.txt", ndmin=2)
    both, rates = ours.converged & (theirs[:, 0] == 1), np.s_[:, -d - 1 :]
    gaps = (np.abs(ours.params[rates] - theirs[rates]) / ours.bse[rates])[both]
    print(
        f"{count} x {d} series x {rows} rows with {cores} workers: warm {our_warm:.2f} s against "
        f"hhh4's {np.median(in_r):.2f} s, cold {our_cold:.1f} s against {their_cold:.1f} s. "
        f"Converged: {ours.converged.sum()} and {theirs[:, 0].sum():.0f}. The epidemic rates "
        f"differ by at most {np.nanmax(gaps):.1g} standard errors.",
        flush=True,
    )


def has_hhh4() -> bool:
    check = ["Rscript", "-e", "library(surveillance)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)  # convergence is counted
    if sys.argv[1:]:
        stacked = np.loadtxt(Path(sys.argv[1], "samples.txt"))
        fitted(stacked.reshape(int(sys.argv[2]), -1, stacked.shape[1]), int(sys.argv[3]))
    elif has_hhh4():
        print(machine())
        for case in CASES:
            with tempfile.TemporaryDirectory() as folder:
                compare(*case, Path(folder))
    else:
        print("Left out: this needs Rscript with the package surveillance.")
