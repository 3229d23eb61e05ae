"""Warm fits of a wide panel without dynamics, complete and with 4% gaps, beside the release."""

import warnings
from functools import partial
from itertools import product

import numpy as np
from measuring import ROOT, machine, printed_by, release_tree, seconds

import mwlse_jax as mw

ROWS, SERIES, MISSING, PANELS = 400, 120, 0.04, 3


def panel(seed: int, missing: float) -> np.ndarray:
    rng = np.random.default_rng(seed)
    y = rng.poisson(5 * rng.gamma(10, 0.1, (ROWS, 1)), (ROWS, SERIES))
    return np.where(rng.random(y.shape) < missing, np.nan, y)


def time_fits(estimator: str, missing: float) -> None:
    warnings.simplefilter("ignore")
    fit = partial(mw.fit, mw.INGARCH(B="diagonal"), estimator=estimator, missing="skip")
    panels, fits = [panel(seed, missing) for seed in range(PANELS)], []
    fit(panels[0], maxiter=1)
    took = seconds(lambda: fits.extend(map(fit, panels))) / PANELS
    print(f"{took:.2f} s, {sum(one.converged for one in fits)} of {PANELS} converged", end="")


if __name__ == "__main__":
    print(machine())
    with release_tree() as release:
        for case in product(("mwlse", "adaptive"), (0, MISSING)):
            call = f"import gaps; gaps.time_fits{case}"
            theirs, ours = (printed_by(tree, "-c", call) for tree in (release, ROOT))
            print(f"{case[0]}, {case[1]:.0%} gaps: the release {theirs}; now {ours}", flush=True)
