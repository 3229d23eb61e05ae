"""The compiled units of work: one fit, a chunk of fits, a chunk of samples."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.backend.lanes import fused_if_small, over_lanes
from mwlse_jax.base.types import Numeric
from mwlse_jax.estimation.estimate import Estimate
from mwlse_jax.estimation.inputs import Controls, Inputs, Plan
from mwlse_jax.estimation.scoring import Pulses, fit_with_pulses
from mwlse_jax.estimation.stages import run_stages
from mwlse_jax.simulation.process import Process, Shape, simulate_path


class Outcome(NamedTuple):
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


class Outcomes(NamedTuple):
    final: Outcome
    first: Outcome
    choice: Any
    adjusted: Any  # whether means or the correlation had to be moved to build the weights


def distinct_gap(tol: Numeric) -> Numeric:
    """Relative losses further apart than this are different minima."""
    return tol**0.5 / 30


def _outcome(estimate: Estimate, tol: Array) -> Outcome:
    kept = {name: getattr(estimate, name) for name in Outcome._fields if name in Estimate._fields}
    return Outcome(**kept, starts_disagree=(estimate.start_gaps > distinct_gap(tol)).any())


def fit_chunk(plan: Plan, width: int, inputs: Inputs, controls: Controls) -> Outcomes:
    def one(lane: Inputs) -> Outcomes:
        estimate = run_stages(plan, lane, controls)
        working = estimate.working
        assert working is not None and estimate.first_stage is not None
        stages = (_outcome(stage, controls.tol) for stage in (estimate, estimate.first_stage))
        return Outcomes(*stages, working.choice, working.clipped | (working.moved_means > 0))  # type: ignore[call-arg]

    return over_lanes(partial(fused_if_small, one), inputs, width)


def pulse_chunk(plan: Plan, width: int, inputs: Inputs, controls: Controls) -> Pulses:
    return over_lanes(lambda lane: fit_with_pulses(plan, lane, controls), inputs, width)


def simulate_chunk(shape: Shape, width: int, process: Process, replications: Array) -> Array:
    """A negative replication number is an empty lane."""

    def one(replication: Array) -> Array:
        empty = jnp.zeros((shape.nobs, shape.recursion.n), process.theta.dtype)
        return lax.cond(replication < 0, lambda: empty, lambda: simulate_path(shape, process, replication))

    return over_lanes(one, replications, width)
