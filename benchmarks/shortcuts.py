"""What each special path gains: a job that it is for, warm, with the path and with the general one
in its place.

A path that gains well under a quarter is not worth its code. Give some names' beginnings to run
only those.
"""

import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from measuring import least_seconds, machine

import mwlse_jax as mw
from mwlse_jax.auto.regression import EwmaRecursion
from mwlse_jax.cli.study_design import default_coefs
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.derivatives import steps
from mwlse_jax.engine.derivatives.steps import Steps
from mwlse_jax.engine.loss import Loss
from mwlse_jax.engine.rollout import run_over
from mwlse_jax.forecasting.distributions import counts
from mwlse_jax.models.linear.recursion import LinearRecursion
from mwlse_jax.studies.draws import copulas, stream

FULL, NEVER = mw.INGARCH(A="full"), 10**9
Job = Callable[[], object]


def panel(d: int, rows: int, missing: float = 0) -> np.ndarray:
    rng, y = np.random.default_rng(0), [np.full(d, 8.0)]
    for row in range(rows):
        y.append(rng.poisson(3 + np.sin(row / 2) + 0.45 * y[-1] + 0.1 * y[-1].mean()))
    return np.where(rng.random((rows, d)) < missing, np.nan, y[1:])


def cases() -> dict[str, tuple[Job, Any]]:
    """Each job, and a patch that turns its path off."""
    draw = partial(mw.simulate, FULL, default_coefs(4, FULL), 200, replications=300, seed=0)
    fit, samples = partial(mw.fit, estimator="qmle", missing="skip"), draw()
    ring = mw.Network(np.roll(np.eye(60), 1, 1) + np.roll(np.eye(60), -1, 1))
    batch, dense = (
        partial(mw.fit_batch, FULL, samples, estimator="mwlse"),
        LinearRecursion._dense_jacobian,
    )

    noise, problem = np.random.default_rng(0).poisson(5, (400, 120)), Loss.problem

    def general_derivatives(of: type) -> Any:
        return patch.object(of, "linearize", Steps.linearize)

    return {
        "linear derivatives": (batch, general_derivatives(LinearRecursion)),
        "several steps a Hessian": (
            batch,
            patch.object(LinearRecursion, "has_adjoint", lambda *_: False),
        ),
        "a damping a series": (
            partial(fit, mw.INGARCH(B="diagonal"), noise, n_starts=1),
            patch.object(Loss, "problem", lambda *given: problem(*given)._replace(gains=None)),
        ),
        "backward Gram matrix": (
            partial(
                mw.fit_batch,
                FULL,
                mw.simulate(FULL, default_coefs(8, FULL), 400, replications=16, seed=0),
                estimator="mwlse",
            ),
            patch.object(
                LinearRecursion,
                "_dense_jacobian",
                lambda *given: replace(dense(*given), backward_gram=None),
            ),
        ),
        "pool derivatives": (
            partial(mw.auto_fit, panel(10, 1000), seasons={12: 6}),
            general_derivatives(EwmaRecursion),
        ),
        "autodiff of the step": (
            partial(fit, mw.INGARCH(), panel(4, 1000, 0.03)),
            patch.object(steps, "WRITTEN_OUT", 0),
        ),
        "autodiff through the scan": (
            partial(fit, mw.INGARCH(A="scalar", B=ring, intercept="common"), panel(60, 200, 0.03)),
            patch.object(steps, "WRITTEN_OUT", NEVER),
        ),
        "means by a filter": (
            partial(fit, mw.INGARCH(seasons=12, B="diagonal"), panel(4, 4000)),
            patch.object(Steps, "predictors", lambda *given: run_over(*given).predictors),
        ),
        "draws along one axis": (
            draw,
            patch.object(copulas, "_along_one_axis", lambda function, *arrays: function(*arrays)),
        ),
        "gammas in groups": (
            partial(draw, copula=mw.ClaytonCopula(2)),
            patch.object(stream, "_GAMMAS_TOGETHER", NEVER),
        ),
        "Student's tail": (
            partial(draw, copula=mw.StudentCopula(0.6, 5)),
            patch.object(copulas, "tail_polynomial", lambda df: None),
        ),
        "stepped quantiles": (
            partial(mw.fit(mw.INGARCH(), panel(4, 200)).forecast, 12),
            patch.object(counts, "_LARGEST_STEPPED_MEAN", 0),
        ),
    }


def with_own_programs(job: Job, change: Any) -> Job:
    """A patch acts when a program is traced, so the two sides must not share any."""
    programs = compilation.Programs()

    def run() -> None:
        with patch.object(compilation, "PROGRAMS", programs), change:
            job()

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    print(machine())
    for name, (job, off) in cases().items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            times = least_seconds(
                {"on": with_own_programs(job, nullcontext()), "off": with_own_programs(job, off)}
            )
            print(
                f"{name}: {times['on']:.3f} s, {times['off'] / times['on']:.1f} times as fast",
                flush=True,
            )
