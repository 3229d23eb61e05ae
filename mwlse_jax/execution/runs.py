"""Running single fits, batches of fits and batches of samples, on NumPy arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mwlse_jax.backend import compilation
from mwlse_jax.backend.lanes import over_lanes
from mwlse_jax.base.types import Numeric
from mwlse_jax.estimation.covariance import covariance_of
from mwlse_jax.estimation.estimate import Estimate
from mwlse_jax.estimation.plan import Controls, Inputs, Plan, fit_bytes
from mwlse_jax.estimation.stages import run_stages
from mwlse_jax.execution.chunking import Chunking, Work, split, this_machine
from mwlse_jax.execution.chunking import plan as plan_work
from mwlse_jax.execution.padding import ROW_BLOCK, bucketed, round_up, stacked
from mwlse_jax.execution.scheduling import device_for, gather
from mwlse_jax.recursions.simulation import Process, ProcessShape, simulate_path


class StageOutcome(NamedTuple):
    """What a batch keeps of each fit: nothing that grows with T or m²."""

    params: Any
    bse: Any
    objective: Any
    status: Any
    iterations: Any
    dispersion: Any
    on_bound: Any
    starts_disagree: Any
    floored: Any


class FitOutcomes(NamedTuple):
    final: StageOutcome
    first: StageOutcome
    choice: Any
    adjusted: Any  # whether means or the correlation had to be moved to build the weights
    covs: Any  # the final and the first stage's covariance; None for a large model


def distinct_gap(tol: Numeric) -> Numeric:
    """The relative gap from which two losses count as different minima."""
    return tol**0.5 / 30


def _outcome(estimate: Estimate, tol: Array) -> StageOutcome:
    kept = {
        name: getattr(estimate, name) for name in StageOutcome._fields if name in Estimate._fields
    }
    return StageOutcome(**kept, starts_disagree=(estimate.start_gaps > distinct_gap(tol)).any())


MOST_WITH_COVARIANCE = 100  # parameters; the matrices of more would outweigh the samples


def _outcomes(plan: Plan, controls: Controls, estimate: Estimate) -> FitOutcomes:
    working, first = estimate.working, estimate.first_stage
    assert working is not None and first is not None
    stages = (estimate, first)
    covs = None
    if plan.recursion.size <= MOST_WITH_COVARIANCE:
        covs = tuple(covariance_of(stage, plan.recursion) for stage in stages)
    final, early = (_outcome(stage, controls.tol) for stage in stages)
    adjusted = working.clipped | (working.moved_means > 0)
    return FitOutcomes(final, early, working.choice, adjusted, covs)


def fit_chunk(plan: Plan, width: int, inputs: Inputs, controls: Controls) -> FitOutcomes:
    def one(lane: Inputs) -> FitOutcomes:
        return _outcomes(plan, controls, run_stages(plan, lane, controls))

    return over_lanes(one, inputs, width)


def fit_chunk_whole(
    plan: Plan, width: int, inputs: Inputs, controls: Controls
) -> tuple[FitOutcomes, Estimate]:
    def one(lane: Inputs) -> tuple[FitOutcomes, Estimate]:
        estimate = run_stages(plan, lane, controls)
        return _outcomes(plan, controls, estimate), estimate

    return over_lanes(one, inputs, width)


def fit_chunk_to_forecast(
    plan: Plan, width: int, inputs: Inputs, controls: Controls
) -> tuple[FitOutcomes, Estimate]:
    """Each estimate keeps what a forecast draws from, and no more that grows with T."""
    outcomes, estimate = fit_chunk_whole(plan, width, inputs, controls)
    influence = estimate.influence if estimate.cov is None else None
    dropped = dict.fromkeys(("fitted", "information", "first_stage", "working"))
    return outcomes._replace(covs=None), estimate._replace(influence=influence, **dropped)


def simulate_chunk(shape: ProcessShape, width: int, process: Process, replications: Array) -> Array:
    """A negative replication number is an empty lane."""

    def one(replication: Array) -> Array:
        empty = jnp.zeros((shape.nobs, shape.recursion.n), process.theta.dtype)
        return lax.cond(
            replication < 0, lambda: empty, lambda: simulate_path(shape, process, replication)
        )

    return over_lanes(one, replications, width)


# The memory to draw a sample, in copies of it: the first waiting times and their ingredients.
SIMULATION_COPIES = 40
_ROUNDS = 8  # about how many minimisations it takes until the spreads of shrinkage settle
# (plan, width, a chunk of inputs, controls) to what is kept of each fit
Kernel = Callable[[Plan, int, Inputs, Controls], Any]


def fit_one(plan: Plan, inputs: Inputs, controls: Controls) -> Estimate:
    rows, passes = len(inputs.y), 1 if plan.kinds is None else _ROUNDS
    rank = plan.recipe.rank(plan.recursion.family, plan.gaps)
    lane = bucketed(plan.recursion, inputs, plan.gaps, controls.tol.dtype, passes=passes, rank=rank)
    return without_padding(compilation.run(run_stages, (plan,), lane, controls), rows)


def without_padding(estimate: Estimate, rows: int) -> Estimate:
    assert estimate.working is not None and estimate.first_stage is not None

    def trimmed(stage: Estimate) -> Estimate:
        return stage._replace(fitted=stage.fitted[:rows], influence=stage.influence[:rows])

    working = estimate.working
    correlation = (
        working.correlation[:rows] if working.correlation.ndim == 3 else working.correlation
    )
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
    """Pad the samples to one chunk of `size` lanes, and fit them on the device."""
    chunk = stacked(lanes, size, round_up(rows, ROW_BLOCK), controls.tol.dtype)
    outcomes = compilation.run(kernel, (plan, width), chunk, controls, device=device)
    return jax.tree.map(lambda part: part[: len(lanes)], outcomes)


def fit_many(
    plan: Plan,
    controls: Controls,
    lane: Callable[[int], Inputs],
    count: int,
    rows: int,
    chunking: Chunking,
    progress: bool | None,
    kernel: Kernel = fit_chunk,
) -> Any:
    """Fit `lane(0)`, ..., `lane(count - 1)`, each of at most `rows` rows."""
    first = lane(0)
    sample = sum(np.size(part) for part in first) * 8 * rows / len(first.y)
    needs = Work(count, sample, fit_bytes(plan, rows, controls.tol.dtype))
    size, width, threads = plan_work(this_machine(), needs, chunking)

    def work(numbers: np.ndarray, position: int) -> FitOutcomes:
        outcomes = fit_lanes(
            plan,
            controls,
            [lane(number) for number in numbers],
            rows,
            size,
            width,
            device_for(position),
            kernel,
        )
        return outcomes._replace(covs=None) if kernel is fit_chunk else outcomes

    return gather(work, split(np.arange(count), size, threads), threads=threads, progress=progress)


def simulate_lanes(
    shape: ProcessShape,
    process: Process,
    numbers: np.ndarray,
    size: int,
    width: int,
    device: jax.Device,
) -> np.ndarray:
    lanes = np.pad(numbers.astype(np.int32), (0, size - len(numbers)), constant_values=-1)
    samples = compilation.run(simulate_chunk, (shape, width), process, lanes, device=device)
    return samples[: len(numbers)]


def sample_bytes(shape: ProcessShape) -> int:
    return 8 * (shape.nobs + shape.burn) * shape.recursion.n


def simulate_many(
    shape: ProcessShape, process: Process, count: int, chunking: Chunking
) -> np.ndarray:
    needs = Work(count, sample_bytes(shape), SIMULATION_COPIES * sample_bytes(shape))
    size, width, threads = plan_work(this_machine(), needs, chunking)

    def work(numbers: np.ndarray, position: int) -> np.ndarray:
        return simulate_lanes(shape, process, numbers, size, width, device_for(position))

    return gather(work, split(np.arange(count), size, threads), threads=threads, progress=False)
