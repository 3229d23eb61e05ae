"""Warm `fit_batch` against the SciPy and Numba baseline, on the same samples in the same run.

Both sides fit the QMLE, the LSE and the MWLSE; ours also computes standard errors.
--release measures it against the release, in two processes that take turns.
"""

import argparse
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from measuring import ROOT, machine, next_line, python_with, release_tree, seconds

DESIGNS = [(2, 100), (4, 200)]
PAIR = ("qmle", "mwlse")


def fit_both(
    samples: np.ndarray, model: str = "linear", estimators: Sequence[str] = PAIR, **options: Any
) -> list[Any]:
    # The baseline's workers import this file, and need no JAX.
    import mwlse_jax as mw  # noqa: PLC0415

    chosen = {
        "linear": mw.INGARCH(A="full"),
        "diagonal": mw.INGARCH(),
        "log": mw.INGARCH(link="log"),
        "endemic": mw.EndemicEpidemic(seasons=12, neighbours=True),
    }[model]
    return [
        mw.fit_batch(chosen, samples, estimator=name, progress=False, **options)
        for name in estimators
    ]


def against_baseline(d: int, nobs: int, arguments: argparse.Namespace) -> None:
    import scipy_numba  # noqa: PLC0415

    samples = scipy_numba.simulate(d, nobs, arguments.replications, 0.6)
    theirs, their_time = scipy_numba.fit_all(samples)
    print(f"d={d}, T={nobs}, {len(samples)} replications\n  SciPy + Numba  {their_time:7.2f} s")
    for solver, count, repeats in (
        ("newton", len(samples), 3),
        ("lbfgsb", min(arguments.lbfgsb, len(samples)), 1),
    ):
        if count == 0:
            continue
        qmle, mwlse = fit_both(samples[:count], solver=solver)
        ours = (
            seconds(partial(fit_both, samples[:count], solver=solver), repeats)
            * len(samples)
            / count
        )
        converged = np.mean([qmle.converged, mwlse.converged])
        scaled = "" if count == len(samples) else f" (scaled up from {count})"
        print(
            f"  {solver:14} {ours:7.2f} s{scaled}, {their_time / ours:.2f}x, {converged:.1%} "
            "converged"
        )
        for name, losses, column in (
            ("QMLE", qmle.objective, 0),
            ("LSE", mwlse.first_stage.objective, 1),
        ):
            gap = (losses - theirs[:count, column, 0]) / nobs
            print(
                f"    {name} loss above the baseline's in {np.mean(gap > 1e-6):.1%}, below in "
                f"{np.mean(gap < -1e-6):.1%}"
            )


def serve_timings(d: int, nobs: int, replications: int, model: str, width: int | None) -> None:
    """For each line of input, prints the times of the QMLE with the MWLSE, and of the default."""
    import scipy_numba  # noqa: PLC0415

    warnings.simplefilter("ignore", UserWarning)
    work = partial(fit_both, scipy_numba.simulate(d, nobs, replications, 0.6), model, width=width)
    for _ in sys.stdin:
        print(*(seconds(partial(work, names)) for names in (PAIR, ["adaptive"])), flush=True)


def against_release(d: int, nobs: int, arguments: argparse.Namespace) -> None:
    """A machine's speed drifts within seconds, so both sides stay warm and take turns."""
    design = d, nobs, arguments.replications, arguments.model, arguments.width
    call = f"import throughput; throughput.serve_timings{design}"
    with (
        release_tree() as release,
        python_with(release, "-c", call) as old,
        python_with(ROOT, "-c", call) as new,
    ):
        turns = [
            [next_line(side).split() for side in (old, new)] for _ in range(1 + arguments.rounds)
        ]
    for name, times in zip(
        ("QMLE and MWLSE", "adaptive"), np.array(turns[1:], float).T, strict=True
    ):
        theirs, ours = np.median(times, 1)
        low, ratio, high = np.percentile(times[0] / times[1], [25, 50, 75])
        print(
            f"d={d}, T={nobs}, {name}: the release {theirs:.3f} s, now {ours:.3f} s, {ratio:.2f}x "
            f"(quartiles {low:.2f}-{high:.2f})"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument(
        "--lbfgsb", type=int, default=16, help="replications for jaxopt's L-BFGS-B, which is slow"
    )
    parser.add_argument("--rounds", type=int, default=15, help="with --release: runs for each side")
    parser.add_argument("--release", action="store_true")
    parser.add_argument(
        "--model",
        choices=["linear", "diagonal", "log", "endemic"],
        default="linear",
        help="with --release",
    )
    parser.add_argument("--width", type=int, help="with --release: replications vmapped together")
    parsed = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # convergence is in the table
    print(machine())
    for design in DESIGNS:
        (against_release if parsed.release else against_baseline)(*design, parsed)
