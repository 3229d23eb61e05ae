"""What the default p-values and intervals cost beside the fit, warm."""

import warnings

import numpy as np
from measuring import machine, seconds

import mwlse_jax as mw

WIDE = mw.INGARCH(B="diagonal")
TRUTH = mw.Coefs(np.ones(140), 0.3 * np.eye(140), 0.4 * np.eye(140))

if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    print(machine())
    cases = {
        "4 series, 156 rows": (mw.INGARCH(), mw.datasets.meningococcal()),
        "140 series, 400 rows": (
            WIDE,
            mw.simulate(WIDE, TRUTH, 400, copula=mw.GaussianCopula(0.4), seed=0),
        ),
    }
    for name, case in cases.items():
        mw.fit(*case).summary()
        fit = seconds(lambda case=case: mw.fit(*case), 7)
        both = seconds(lambda case=case: mw.fit(*case).summary(), 7)
        print(f"{name}: fit {fit:.3f} s, summary {both - fit:.2f} s")
