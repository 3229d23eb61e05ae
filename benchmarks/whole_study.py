"""The whole Figure 1 study in a new process, with imports, compilation and simulation, beside two
yardsticks.
"""

import sys
from functools import partial

import numpy as np
import scipy_numba
from measuring import ROOT, machine, printed_by, process_seconds, release_tree, seconds

ROUNDS = 5  # the two sides take turns, since a machine's speed drifts


def baseline_study() -> None:
    """One pool of workers for the whole study, so that Numba compiles once in each."""
    with scipy_numba.multiprocessing.get_context("spawn").Pool() as pool:
        designs = [
            (d, nobs, 500, rho / 10) for d, nobs in scipy_numba.DESIGNS for rho in range(3, 10)
        ]
        for samples in pool.starmap(scipy_numba.simulate, designs, chunksize=1):
            pool.map(scipy_numba.fit, samples, chunksize=5)


if __name__ == "__main__":
    if sys.argv[1:] == ["baseline"]:
        baseline_study()
    else:
        study = ("-m", "mwlse_jax", "study", "--no-cache")
        with release_tree() as release:
            trees = (ROOT, release)
            for tree in trees:
                printed_by(tree, "-m", "compileall", "-q", str(tree / "mwlse_jax"))
            turns = [seconds(partial(printed_by, tree, *study)) for tree in trees * ROUNDS]
        ours, released = np.reshape(turns, (ROUNDS, 2)).T
        theirs = process_seconds([sys.executable, __file__, "baseline"])
        print(machine())
        for name, times in {
            "now": ours,
            "the release": released,
            "SciPy + Numba": [theirs],
        }.items():
            print(
                f"{name}: {np.median(times):.1f} s ({min(times):.1f} to {max(times):.1f}), "
                f"{np.median(times / ours):.2f} of our time"
            )
