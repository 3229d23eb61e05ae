"""A Monte Carlo experiment: simulate each chunk once and give it to every estimator."""

import uuid
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from mwlse_jax.estimation.inputs import Controls, Inputs, Plan
from mwlse_jax.estimation.size import fit_bytes
from mwlse_jax.execution.runs import fit_lanes, sample_bytes, simulate_lanes
from mwlse_jax.execution.scheduling import Collector, Workers, completed, device_for
from mwlse_jax.execution.spread import Spread, split
from mwlse_jax.simulation.process import Process, Shape
from mwlse_jax.study.checkpoint import Checkpoint

# Unpickled functions are new objects, which would compile again for every chunk. A worker keeps its first copy.
_KNOWN: dict[str, "Experiment"] = {}
_MOST_KNOWN = 16


class Job(NamedTuple):
    plan: Plan
    controls: Controls
    first_weights: np.ndarray | None
    first_stage_of: int | None = None  # another job, whose first stage is this one


@dataclass(frozen=True, eq=False)
class Experiment:
    shape: Shape
    process: Process
    jobs: tuple[Job, ...]
    spread: Spread
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def memory(self) -> float:
        return max(fit_bytes(job.plan, self.shape.nobs, job.controls.tol.dtype) for job in self.jobs)

    def __call__(self, numbers: np.ndarray, position: int) -> dict[str, np.ndarray]:
        """(replications, estimators, m) params and bse; (replications, estimators) status, adjusted and floored."""
        known = _KNOWN.setdefault(self.token, self)
        for token in list(_KNOWN)[:-_MOST_KNOWN]:
            _KNOWN.pop(token, None)
        size, width = self.spread.lanes(sample_bytes(self.shape), self.memory())
        parts = [
            known.run(numbers[i : i + size], size, width, device_for(position)) for i in range(0, len(numbers), size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def run(self, numbers: np.ndarray, size: int, width: int, device: jax.Device) -> dict[str, np.ndarray]:
        process, nobs = self.process, self.shape.nobs
        samples = simulate_lanes(self.shape, process, numbers, size, width, device)
        fitted = {}
        for place, job in enumerate(self.jobs):
            if job.first_stage_of is None:
                lanes = [Inputs(y, nobs, process.exog, process.exposure, job.first_weights) for y in samples]
                fitted[place] = fit_lanes(job.plan, job.controls, lanes, nobs, size, width, device)
        outcomes = [
            fitted[place].final if job.first_stage_of is None else fitted[job.first_stage_of].first
            for place, job in enumerate(self.jobs)
        ]
        kept = {"params": np.float64, "bse": np.float64, "status": np.int8, "floored": bool}
        arrays = {
            name: np.stack([getattr(one, name) for one in outcomes], 1).astype(dtype) for name, dtype in kept.items()
        }
        adjusted = [
            fitted[place].adjusted if place in fitted else np.zeros(len(numbers), bool)
            for place in range(len(self.jobs))
        ]
        return arrays | {"adjusted": np.stack(adjusted, 1)}


def run_experiment(
    experiment: Experiment,
    count: int,
    *,
    executor: Workers | None,
    checkpoint: Checkpoint | None,
    progress: bool | None,
) -> dict[str, np.ndarray]:
    collector = Collector(count)
    size, width = experiment.spread.lanes(sample_bytes(experiment.shape), experiment.memory())
    threads = experiment.spread.threads(experiment.memory() * width)

    def recompute(numbers: np.ndarray) -> dict[str, np.ndarray]:
        ((_, result),) = completed(experiment, [numbers], threads=1, executor=executor, progress=False)
        return result

    if checkpoint is not None:
        for numbers, result in checkpoint.load(recompute):
            collector.add(numbers, result)
    chunks = split(np.flatnonzero(~collector.done), size, threads)
    for numbers, result in completed(experiment, chunks, threads=threads, executor=executor, progress=progress):
        if checkpoint is not None:
            checkpoint.save(numbers, result)
        collector.add(numbers, result)
    return collector.arrays
