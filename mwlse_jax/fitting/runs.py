"""Running one fit or many on NumPy arrays, padded so that few shapes are compiled."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mwlse_jax.core.arrays import round_up
from mwlse_jax.core.types import Numeric
from mwlse_jax.core.xla import compilation
from mwlse_jax.core.xla.lanes import over_lanes
from mwlse_jax.engine.covariance import covariance_of
from mwlse_jax.engine.derivatives.steps import jacobian_width
from mwlse_jax.engine.plan import Controls, Inputs, Plan, fit_bytes
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.stages import run_stages
from mwlse_jax.fitting.chunking import Chunking, Work, split, spread_of, this_machine
from mwlse_jax.fitting.scheduling import device_for, gather

# Lengths are padded to powers of 4, then of 2, while rows × Jacobian entries a row stay under
# these: up to there the wasted arithmetic costs less than one more compilation.
_COARSE_CELLS = 2e5
_FINE_CELLS = 2e6
_SHORTEST_BUCKET = 256  # rows; all shorter samples share one program
# Whole blocks of rows let the small matrix products run at full speed.
ROW_BLOCK = 8


def bucket(rows: int, row_cost: int) -> int:
    """A single fit's padded length: coarse while padding is cheaper than compiling."""
    coarse = max(4 ** math.ceil(math.log(rows, 4) - 1e-9), _SHORTEST_BUCKET)
    if coarse * row_cost <= _COARSE_CELLS:
        return coarse
    fine = 2 ** math.ceil(math.log2(rows))
    if fine * row_cost <= _FINE_CELLS:
        return max(fine, ROW_BLOCK)
    return round_up(rows, max(fine // 16, ROW_BLOCK))


def stacked(lanes: Sequence[Inputs], size: int, rows: int, dtype: str) -> Inputs:
    """A chunk of `size` lanes, each with its last row repeated up to `rows`.

    Spare lanes have length 0 and cost nothing.
    """

    def stack(name: str) -> np.ndarray | None:
        parts = [getattr(lane, name) for lane in lanes]
        if parts[0] is None:
            return None
        chunk = np.empty((size, rows, *parts[0].shape[1:]), dtype)
        for lane, part in enumerate(parts):
            chunk[lane, : len(part)] = part
            if len(part) < rows:
                chunk[lane, len(part) :] = part[-1]
        chunk[len(parts) :] = 1
        return chunk

    lengths = np.array([lane.length for lane in lanes] + [0] * (size - len(lanes)), np.int32)
    return Inputs(
        length=lengths, **{name: stack(name) for name in Inputs._fields if name != "length"}
    )


def bucketed(
    recursion: Recursion, inputs: Inputs, gaps: bool, dtype: str, *, passes: int = 1, rank: int = 1
) -> Inputs:
    """One data set, padded to a length that many share.

    It is to be fitted about `passes` times over. Weights of `rank` 3 add a matrix to each row.
    """
    width = jacobian_width(recursion, gaps) + (recursion.n if rank == 3 else 0)
    rows = bucket(len(inputs.y), passes * recursion.n * width)
    return jax.tree.map(lambda part: part[0], stacked([inputs], 1, rows, dtype))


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
    variance_parameters: Any
    adjusted: Any  # whether means or the correlation had to be moved to build the weights
    covs: Any  # the final and the first stage's covariance, if kept and the model is not large


def distinct_gap(tol: Numeric) -> Numeric:
    """The relative gap from which two losses count as different minima."""
    return tol**0.5 / 30


def _outcome(estimate: Estimate, tol: Array) -> StageOutcome:
    kept = {
        name: getattr(estimate, name) for name in StageOutcome._fields if name in Estimate._fields
    }
    return StageOutcome(**kept, starts_disagree=(estimate.start_gaps > distinct_gap(tol)).any())


MOST_WITH_COVARIANCE = 100  # parameters; the matrices of more would outweigh the samples


def _outcomes(plan: Plan, controls: Controls, estimate: Estimate, *, covs: bool) -> FitOutcomes:
    working, first = estimate.working, estimate.first_stage
    assert working is not None and first is not None
    stages, matrices = (estimate, first), None
    if covs and plan.recursion.size <= MOST_WITH_COVARIANCE:
        matrices = tuple(covariance_of(stage, plan.recursion) for stage in stages)
    final, early = (_outcome(stage, controls.tol) for stage in stages)
    adjusted = working.clipped | (working.moved_means > 0)
    return FitOutcomes(
        final, early, working.choice, working.variance_parameters, adjusted, matrices
    )


def fit_chunk(
    plan: Plan, width: int, inputs: Inputs, controls: Controls, covs: bool = False
) -> FitOutcomes:
    def one(lane: Inputs) -> FitOutcomes:
        return _outcomes(plan, controls, run_stages(plan, lane, controls, brief=True), covs=covs)

    return over_lanes(one, inputs, width)


def fit_chunk_with_covs(plan: Plan, width: int, inputs: Inputs, controls: Controls) -> FitOutcomes:
    return fit_chunk(plan, width, inputs, controls, covs=True)


def fit_chunk_whole(
    plan: Plan, width: int, inputs: Inputs, controls: Controls
) -> tuple[FitOutcomes, Estimate]:
    def one(lane: Inputs) -> tuple[FitOutcomes, Estimate]:
        estimate = run_stages(plan, lane, controls)
        return _outcomes(plan, controls, estimate, covs=True), estimate

    return over_lanes(one, inputs, width)


# (plan, width, a chunk of inputs, controls) to what is kept of each fit
Kernel = Callable[[Plan, int, Inputs, Controls], Any]
_ROUNDS = 8  # about how many minimisations it takes until the spreads of shrinkage settle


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
    kernel: Kernel,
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
    size, width, threads = spread_of(this_machine(), needs, chunking)

    def work(numbers: np.ndarray, position: int) -> Any:
        lanes, device = list(map(lane, numbers)), device_for(position)
        return fit_lanes(plan, controls, lanes, rows, size, width, device, kernel)

    return gather(work, split(np.arange(count), size, threads), threads=threads, progress=progress)
