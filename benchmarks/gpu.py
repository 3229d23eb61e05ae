"""Checks a GPU against the CPU, and times it. It needs only the checkout, and ends in 8 minutes.

A seeded study must give the CPU's samples, and its estimates to 0.01 of a standard error. Then the
MWLSE of Figure 1's larger design is timed on all cores, and on the device at widths from 256 up to
what fills it. Each job is a process of its own, so that its peak memory is its own, and a failure
or a slow compilation costs no other result. Each result is a line of JSON, printed as it comes.

--pretend runs the accelerator's code on the CPU, to test this script. Its times mean nothing.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from measuring import ROOT, machine, seconds

Result = dict[str, Any]
D, NOBS, CHECKED = 4, 200, 256
NARROW, REPLICATIONS = (256, 4096), 65_536
FITS_A_CORE = 512
DTYPES = ("float64", "float32")
MOST_SHIFT = 0.01  # standard errors
SECONDS, MOST_A_JOB, LEAST_A_JOB = 470, 150, 15
WARM_SECONDS = 4  # for repeats of a quick batch


def design() -> tuple[Any, Any, Result]:
    """The package, the model and how its samples are drawn. Only a job may start JAX."""
    import mwlse_jax as mw  # noqa: PLC0415
    from mwlse_jax.cli.study_design import default_coefs  # noqa: PLC0415

    model = mw.INGARCH(A="full")
    how = {"coefs": default_coefs(D, model), "nobs": NOBS, "copula": mw.GaussianCopula(0.6)}
    return mw, model, how | {"replications": CHECKED, "seed": 0}


def study(path: str, count: int) -> Result:
    """Saves the samples and their estimates, and says what a fit needs of this platform."""
    import jax  # noqa: PLC0415

    from mwlse_jax.core.xla.fusing import fusing  # noqa: PLC0415
    from mwlse_jax.fitting.chunking import Chunking, spread_of, this_machine  # noqa: PLC0415

    mw, model, how = design()
    done = mw.monte_carlo(model, **how, progress=False)
    parts = {
        name: np.array(list(getattr(done, name).values())) for name in ("params", "bse", "status")
    }
    np.savez(path, samples=mw.simulate(model, **how), **parts)
    return {
        "platform": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "device_bytes": this_machine().device_bytes,
        "fused_loops": fusing(),
        "failed": int(done.failures.sum()),
        "default_width": {
            dtype: spread_of(this_machine(), needs(count, dtype), Chunking()).width
            for dtype in DTYPES
        },
    }


def needs(count: int, dtype: str) -> Any:
    from mwlse_jax.engine.options import Options  # noqa: PLC0415
    from mwlse_jax.engine.plan import fit_bytes  # noqa: PLC0415
    from mwlse_jax.engine.traced import labels_of  # noqa: PLC0415
    from mwlse_jax.fitting.chunking import Work  # noqa: PLC0415

    model, y = design()[1], np.ones((NOBS, D))
    labels = labels_of(model, y, None, None)
    plan = Options.of({"estimator": "mwlse"}).plan(model.bind(labels), labels, NOBS, gaps=False)
    return Work(count, y.nbytes, fit_bytes(plan, NOBS, dtype))


def largest_shifts(params: np.ndarray, known: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each fit's, in standard errors. A NaN on one side only is infinitely far."""
    shifts = np.nan_to_num(np.abs(params - known) / errors)  # no error, if it is not identified
    return np.where(np.isnan(params) == np.isnan(known), shifts, np.inf).max(-1)


def timing(path: str, count: int, width: int | None, dtype: str) -> Result:
    import jax  # noqa: PLC0415

    mw, model, _ = design()
    saved, fits = np.load(path), []
    samples = np.resize(saved["samples"], (count, NOBS, D))
    fit = partial(mw.fit_batch, model, samples, estimator="mwlse", dtype=dtype, width=width)
    first, warm = (seconds(lambda: fits.append(fit(progress=False))) for _ in range(2))
    if repeats := min(int(WARM_SECONDS / warm), 5):
        warm = seconds(partial(fit, progress=False), repeats)
    shifts = largest_shifts(fits[0].params[:CHECKED], saved["params"][-1], saved["bse"][-1])
    return {
        "fits_a_second": round(count / warm),
        "compile_seconds": round(first - warm, 1),
        "converged": float(fits[0].converged.mean()),
        "like_the_cpu": float((shifts <= MOST_SHIFT).mean()),
        "peak_bytes": (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"),
        "planned_bytes": width and width * needs(count, dtype).peak_bytes,
    }


def compared(cpu: str, device: str) -> Result:
    ours, theirs = np.load(cpu), np.load(device)
    equal = (ours["samples"] == theirs["samples"]).all((1, 2))
    shifts = largest_shifts(theirs["params"], ours["params"], ours["bse"])
    unlike = (shifts > MOST_SHIFT) | (ours["status"] != theirs["status"])
    return {
        "passed": bool(equal.all() and not unlike.any()),
        "samples_that_differ": int((~equal).sum()),
        "fits_that_differ": int(unlike.sum()),
        "largest_shift": float(shifts.max()),
    }


def main(output: Path | None, pretend: bool, most: int) -> bool:
    """Whether the check passed, and no job failed."""
    end, failures = time.monotonic() + SECONDS, []

    def report(result: Result) -> Result:
        print(line := json.dumps(result), flush=True)
        if output:
            with output.open("a") as file:
                print(line, file=file)
        return result

    def run(where: str, job: Callable[..., Result], path: str, **given: object) -> Result:
        head, left = {"job": job.__name__, "on": where, **given}, end - time.monotonic()
        if left < LEAST_A_JOB:
            return report(head | {"left_out": "no time"})
        order = json.dumps([job.__name__, path, given, pretend and where == "device"])
        paths = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
        platform = {"JAX_PLATFORMS": "cpu"} if where == "cpu" or pretend else {}
        try:
            done = subprocess.run(
                [sys.executable, __file__, "--job", order],
                env=os.environ | {"PYTHONPATH": paths} | platform,
                capture_output=True,
                text=True,
                timeout=min(left, MOST_A_JOB),
            )
        except subprocess.TimeoutExpired:
            return report(head | {"left_out": "too slow"})
        if done.returncode:
            failures.append(head)
            return report(head | {"error": done.stderr[-2000:]})
        return report(head | json.loads(done.stdout.splitlines()[-1]))

    report({"machine": machine(), "pretend": pretend})
    with tempfile.TemporaryDirectory() as folder:
        on_cpu, on_device = (str(Path(folder, name)) for name in ("cpu.npz", "device.npz"))
        cpu, device = (
            run("cpu", study, on_cpu, count=most),
            run("device", study, on_device, count=most),
        )
        if "platform" not in cpu or device.get("platform", "cpu") == "cpu":
            sys.exit("The study did not run on a GPU. Install the extra 'cuda', or pass --pretend.")
        passed = report({"job": "check"} | compared(on_cpu, on_device))["passed"]
        for dtype in DTYPES:  # the default first, in case time runs out
            count, width = FITS_A_CORE * (os.cpu_count() or 1), device["default_width"][dtype]
            run("cpu", timing, on_cpu, count=count, width=None, dtype=dtype)
            run("device", timing, on_cpu, count=most, width=width, dtype=dtype)
        for width, dtype in product(NARROW, DTYPES):
            if width < device["default_width"][dtype]:
                run("device", timing, on_cpu, count=width, width=width, dtype=dtype)
    return passed and not failures


def serve(order: str) -> None:
    name, path, given, pretend = json.loads(order)
    warnings.simplefilter("ignore", UserWarning)  # failed fits are counted
    if pretend:
        import jax  # noqa: PLC0415

        from mwlse_jax.core.xla import settings  # noqa: PLC0415

        # Before the other modules import it.
        jax.default_backend, settings.on_a_cpu = lambda: "gpu", lambda: False
    print(json.dumps({"study": study, "timing": timing}[name](path, **given)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="also append the results to this file")
    parser.add_argument(
        "--replications", type=int, default=REPLICATIONS, help="at the widest width"
    )
    parser.add_argument("--pretend", action="store_true")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parsed = parser.parse_args()
    if parsed.job:
        serve(parsed.job)
    else:
        sys.exit(not main(parsed.output, parsed.pretend, max(parsed.replications, CHECKED)))
