"""Warm calls beside the last release's, in two processes that take turns.

Give some names' beginnings to run only those.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array
from measuring import ROOT, machine, next_line, python_with, release_tree, seconds

import mwlse_jax as mw

ROUNDS, SECONDS_A_ROUND = 11, 0.3
WARM_UP = 3  # calls
Job = Callable[[], object]


def panel(d: int, rows: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(rng.gamma(2, 8, d) * np.exp(rng.normal(0, 0.1, (rows, d)).cumsum(0)))


def pooled(y: object) -> Job:
    return lambda: mw.auto_fit(y).forecast(4, paths=1000)


def own_step(theta: Array, mean: Array, y: Array, x: Array) -> Array:
    return theta[0] + theta[1] * mean + theta[2] * y


def jobs() -> dict[str, Callable[[], Job]]:
    cases, ranges = mw.datasets.meningococcal(), mw.datasets.index_ranges()
    fit = partial(mw.fit, mw.INGARCH(), cases)
    own = mw.CustomModel(own_step, names=["c", "a", "b"], start=[1, 0.3, 0.3], family="poisson")
    return {
        "fit": lambda: fit,
        "fit with gaps": lambda: partial(
            mw.fit, mw.INGARCH(), cases.mask(cases == 7), missing="skip"
        ),
        "custom model": lambda: partial(mw.fit, own, cases, estimator="mwlse"),
        "forecast": lambda: partial(fit().forecast, 12),
        "forecast after 5,031 rows": lambda: partial(mw.fit(mw.ACD(), ranges).forecast, 12),
        "bootstrap": lambda: partial(fit().bootstrap, 50),
        "backtest": lambda: partial(mw.backtest, mw.INGARCH(), cases, initial=144, steps=3),
        "simulate": lambda: partial(mw.simulate, mw.INGARCH(), fit().coefs, 200, replications=100),
        "auto_fit and forecast, 4 series": lambda: pooled(cases),
        "auto_fit and forecast, 50 series": lambda: pooled(panel(50, 90)),
    }


def serve(name: str) -> None:
    """Answers each line with the time of a call."""
    warnings.simplefilter("ignore")
    job = jobs()[name]()
    seconds(job, WARM_UP)
    repeats = 1 + int(SECONDS_A_ROUND / seconds(job))
    while sys.stdin.readline():
        time.sleep(0.05)  # until the other side's threads have stopped spinning
        print(seconds(job, repeats), flush=True)


if __name__ == "__main__":
    print(machine())
    for name in [name for name in jobs() if name.startswith(tuple(sys.argv[1:]) or "")]:
        call = f"import repeated; repeated.serve({name!r})"
        with (
            release_tree() as release,
            python_with(release, "-c", call) as old,
            python_with(ROOT, "-c", call) as new,
        ):
            times = np.array([[float(next_line(one)) for one in (old, new)] for _ in range(ROUNDS)])
        low, middle, high = np.quantile(times[1:, 1] / times[1:, 0], [0.25, 0.5, 0.75])
        print(
            f"{name}: {1e3 * np.median(times[1:, 1]):.1f} ms, {middle:.2f} of the release's time "
            f"(quartiles {low:.2f} to {high:.2f})",
            flush=True,
        )
