"""Warm fits of wide panels with 4% of the cells missing, beside the complete ones.

The narrower panel is also timed under the release, which does not finish the wider one.
"""

import warnings
from functools import partial

import numpy as np
from measuring import ROOT, machine, printed_by, release_tree, seconds

import mwlse_jax as mw

ROWS, MISSING = 400, 0.04


def time_fits(d: int) -> None:
    """Correlated counts with no dynamics, which take the solver longest."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    y = rng.poisson(5 * rng.gamma(10, 0.1, (ROWS, 1)), (ROWS, d)).astype(float)
    panels = {"complete": y, "gaps": np.where(rng.random(y.shape) < MISSING, np.nan, y)}
    for correlation in ("equicorrelation", "unstructured"):
        for name, panel in panels.items():
            fit = partial(
                mw.fit,
                mw.INGARCH(B="diagonal"),
                panel,
                estimator="mwlse",
                missing="skip",
                correlation=correlation,
            )
            converged = fit().converged
            print(f"  {name}, {correlation}: {seconds(fit):.2f} s, converged {converged}")


if __name__ == "__main__":
    print(machine())
    with release_tree() as release:
        for name, tree, d in (("the release", release, 40), ("now", ROOT, 40), ("now", ROOT, 150)):
            times = printed_by(tree, "-c", f"import gaps; gaps.time_fits({d})")
            print(f"{d} series, {name}\n{times}", end="", flush=True)
