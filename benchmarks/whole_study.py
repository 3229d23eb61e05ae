"""The whole Figure 1 study in a new process, with imports, compilation and simulation, beside two
yardsticks.
"""

import sys
from functools import partial

import scipy_numba
from measuring import ROOT, machine, printed_by, process_seconds, release_tree, seconds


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
            ours, released = (
                seconds(partial(printed_by, tree, *study)) for tree in (ROOT, release)
            )
        theirs = process_seconds([sys.executable, __file__, "baseline"])
        ours = (
            ours + seconds(partial(printed_by, ROOT, *study))
        ) / 2  # before and after, as the machine's speed drifts
        print(f"{machine()}\nmwlse study {ours:.1f} s")
        print(
            f"the release {released:.1f} s: {released / ours:.2f}x; SciPy + Numba {theirs:.1f} s: "
            f"{theirs / ours:.1f}x"
        )
