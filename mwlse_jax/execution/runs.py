"""Single fits, batches of fits and batches of samples, on NumPy arrays."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mwlse_jax.backend import compilation
from mwlse_jax.estimation.estimate import Estimate
from mwlse_jax.estimation.inputs import Controls, Inputs, Plan
from mwlse_jax.estimation.size import fit_bytes
from mwlse_jax.estimation.stages import run_stages
from mwlse_jax.execution.chunks import Outcomes, fit_chunk, simulate_chunk
from mwlse_jax.execution.padding import ROW_BLOCK, bucketed, round_up, stacked
from mwlse_jax.execution.scheduling import device_for, gather
from mwlse_jax.execution.spread import Spread, split
from mwlse_jax.simulation.process import Process, Shape

SIMULATION_COPIES = 40  # of a sample, while it is drawn: the first waiting times and what they are made from
_ROUNDS = 8  # about how many minimisations it takes until the spreads of shrinkage settle
# (plan, width, a chunk of inputs, controls) to what is kept of each fit
Kernel = Callable[[Plan, int, Inputs, Controls], Any]


def fit_one(plan: Plan, inputs: Inputs, controls: Controls) -> Estimate:
    rows, passes = len(inputs.y), 1 if plan.kinds is None else _ROUNDS
    lane = bucketed(plan.recursion, inputs, plan.gaps, controls.tol.dtype, passes=passes)
    work = passes * plan.n_starts * lane.y.size * plan.recursion.width(plan.gaps) if plan.solver == "newton" else np.inf
    estimate = compilation.run(run_stages, (plan,), lane, controls, work=work)

    def trimmed(stage: Estimate) -> Estimate:
        return stage._replace(fitted=stage.fitted[:rows], influence=stage.influence[:rows])

    working = estimate.working
    correlation = working.correlation[:rows] if working.correlation.ndim == 3 else working.correlation
    working = working._replace(variance=working.variance[:rows], correlation=correlation)
    return trimmed(estimate)._replace(first_stage=trimmed(estimate.first_stage), working=working)


def fit_lanes(
    plan: Plan,
    controls: Controls,
    lanes: list[Inputs],
    rows: int,
    size: int,
    width: int,
    device: jax.Device,
    kernel: Kernel = fit_chunk,
) -> Any:
    chunk = stacked(lanes, size, round_up(rows, ROW_BLOCK), controls.tol.dtype)
    outcomes = compilation.run(kernel, (plan, width), chunk, controls, device=device)
    return jax.tree.map(lambda part: part[: len(lanes)], outcomes)


def fit_many(
    plan: Plan,
    controls: Controls,
    lane: Callable[[int], Inputs],
    count: int,
    rows: int,
    spread: Spread,
    progress: bool | None,
    kernel: Kernel = fit_chunk,
) -> Any:
    """Fit `lane(0)`, ..., `lane(count - 1)`, each of at most `rows` rows."""
    need = fit_bytes(plan, rows, controls.tol.dtype)
    first = lane(0)
    size, width = spread.lanes(sum(np.size(part) for part in first) * 8 * rows / len(first.y), need, count)
    threads = spread.threads(need * width)

    def work(numbers: np.ndarray, position: int) -> Outcomes:
        return fit_lanes(
            plan, controls, [lane(number) for number in numbers], rows, size, width, device_for(position), kernel
        )

    return gather(work, split(np.arange(count), size, threads), threads=threads, progress=progress)


def simulate_lanes(
    shape: Shape, process: Process, numbers: np.ndarray, size: int, width: int, device: jax.Device
) -> np.ndarray:
    lanes = np.pad(numbers.astype(np.int32), (0, size - len(numbers)), constant_values=-1)
    return compilation.run(simulate_chunk, (shape, width), process, lanes, device=device)[: len(numbers)]


def sample_bytes(shape: Shape) -> int:
    return 8 * (shape.nobs + shape.burn) * shape.recursion.n


def simulate_many(shape: Shape, process: Process, count: int, spread: Spread) -> np.ndarray:
    need = SIMULATION_COPIES * sample_bytes(shape)
    size, width = spread.lanes(sample_bytes(shape), need, count)
    threads = spread.threads(need * width)

    def work(numbers: np.ndarray, position: int) -> np.ndarray:
        return simulate_lanes(shape, process, numbers, size, width, device_for(position))

    return gather(work, split(np.arange(count), size, threads), threads=threads, progress=False)
