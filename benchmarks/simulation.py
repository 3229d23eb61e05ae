"""Warm `simulate` beside a plain Numba loop, the copulas beside each other, and counts with large
means.
"""

import warnings
from functools import partial

import numba_simulator
import numpy as np
from measuring import least_seconds, machine
from scipy_numba import DESIGNS, truth

import mwlse_jax as mw

MODEL, REPLICATIONS, RHO = mw.INGARCH(A="full"), 500, 0.6
COPULAS = {
    "Gaussian": mw.GaussianCopula(RHO),
    "Student": mw.StudentCopula(RHO, 5),
    "Clayton": mw.ClaytonCopula(2),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    print(machine())
    for d, nobs in DESIGNS:
        draw = partial(mw.simulate, MODEL, mw.Coefs(*truth(d)), nobs, replications=REPLICATIONS)
        works = {"Numba": partial(numba_simulator.simulate, *truth(d), RHO, nobs, REPLICATIONS)}
        times = least_seconds(
            works | {name: partial(draw, copula=copula) for name, copula in COPULAS.items()}
        )
        shown = (
            f"{name} {time:.3f} s ({time / times['Gaussian']:.2f})" for name, time in times.items()
        )
        print(f"d={d}, T={nobs}:", ", ".join(shown), flush=True)
    works = {
        mean: partial(
            mw.simulate,
            MODEL,
            mw.Coefs([mean / 2] * 2, *np.multiply.outer([0.2, 0.3], np.eye(2))),
            200,
            margin=mw.QuantileCounts(),
        )
        for mean in (10, 1e4, 1e6, 1e9)
    }
    print(
        "QuantileCounts, one sample:",
        *(f"mean {mean:g}: {1e3 * time:.0f} ms;" for mean, time in least_seconds(works).items()),
    )
