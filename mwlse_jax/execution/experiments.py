"""A Monte Carlo experiment: simulate each chunk once and give it to every estimator."""

import itertools
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np

from mwlse_jax.backend.user_functions import Snapshot
from mwlse_jax.estimation.plan import Controls, Inputs, Plan, fit_bytes
from mwlse_jax.execution.checkpoints import Checkpoint, Chunk
from mwlse_jax.execution.chunking import Chunking, split
from mwlse_jax.execution.runs import fit_lanes, sample_bytes, simulate_lanes
from mwlse_jax.execution.scheduling import Collector, Task, Workers, capacity, completed, device_for
from mwlse_jax.simulation.process import Process, ProcessShape

# Unpickled functions are new objects, which would compile again for every chunk. A worker keeps its
# first copy.
_KNOWN: dict[str, "Experiment"] = {}
_MOST_KNOWN = 16  # experiments; about the points of a grid that run at one time
_DIGEST_METHOD = 2  # stored chunks without a number have digests of the lowered text


class Job(NamedTuple):
    plan: Plan
    controls: Controls
    inputs: Inputs  # all but y
    first_stage_of: int | None = None  # another job, whose first stage is this one


@dataclass(frozen=True, eq=False)
class Experiment:
    shape: ProcessShape
    process: Process
    jobs: tuple[Job, ...]
    chunking: Chunking
    # More arrays, from the (replications, T, n) samples.
    measure: Callable[[np.ndarray], Chunk] | None = None
    replications: int = 1  # of the whole run; an accelerator is given no more lanes than that needs
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def memory(self) -> float:
        return max(
            fit_bytes(job.plan, self.shape.nobs, job.controls.tol.dtype) for job in self.jobs
        )

    def lanes(self) -> tuple[int, int]:
        return self.chunking.lanes(sample_bytes(self.shape), self.memory(), self.replications)

    def functions(self) -> str:
        """What the user's functions compute, as digests.

        They compare only with those that have the same first word.
        """
        plans = [job.plan for job in self.jobs]
        steps = [
            getattr(recursion, "step", None)
            for recursion in (self.shape.recursion, *(plan.recursion for plan in plans))
        ]
        weights = [
            part for plan in plans for part in (*plan.recipe.variances, plan.recipe.covariance)
        ]
        digests = [part.digest for part in (*steps, *weights) if isinstance(part, Snapshot)]
        if digests:
            return " ".join([f"{jax.__version__}/{_DIGEST_METHOD}", *digests])
        return jax.__version__

    def __call__(self, numbers: np.ndarray, position: int) -> Chunk:
        """Simulate and fit these replications. docs/formats.md lists the arrays."""
        known = _KNOWN.setdefault(self.token, self)
        for token in list(_KNOWN)[:-_MOST_KNOWN]:
            _KNOWN.pop(token, None)
        size, width = self.lanes()
        parts = [
            known.run(numbers[i : i + size], size, width, device_for(position))
            for i in range(0, len(numbers), size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def run(self, numbers: np.ndarray, size: int, width: int, device: jax.Device) -> Chunk:
        samples = simulate_lanes(self.shape, self.process, numbers, size, width, device)
        fitted = {
            place: fit_lanes(
                job.plan,
                job.controls,
                [job.inputs._replace(y=y) for y in samples],
                self.shape.nobs,
                size,
                width,
                device,
            )
            for place, job in enumerate(self.jobs)
            if job.first_stage_of is None
        }
        outcomes = [
            fitted[place].final if job.first_stage_of is None else fitted[job.first_stage_of].first
            for place, job in enumerate(self.jobs)
        ]
        kept = {"params": np.float64, "bse": np.float64, "status": np.int8, "floored": bool}
        arrays = {
            name: np.stack([getattr(one, name) for one in outcomes], 1).astype(dtype)
            for name, dtype in kept.items()
        }
        adjusted = [
            fitted[place].adjusted if place in fitted else np.zeros(len(numbers), bool)
            for place in range(len(self.jobs))
        ]
        return (
            arrays
            | {"adjusted": np.stack(adjusted, 1)}
            | ({} if self.measure is None else self.measure(samples))
        )


def _tasks(
    experiments: Sequence[Experiment], collectors: Sequence[Collector], workers: int
) -> list[Task]:
    """Experiments of different shapes take turns, so that their programs compile together."""
    by_shape: dict[ProcessShape, list[Task]] = {}
    for experiment, collector in zip(experiments, collectors, strict=True):
        chunks = split(
            np.flatnonzero(~collector.done), experiment.lanes()[0], -(-workers // len(experiments))
        )
        by_shape.setdefault(experiment.shape, []).extend(
            Task(experiment, chunk) for chunk in chunks
        )
    return [
        task
        for turn in itertools.zip_longest(*by_shape.values())
        for task in turn
        if task is not None
    ]


def run_experiments(
    checkpoints: Mapping[Experiment, Checkpoint | None],
    count: int,
    *,
    executor: Workers | None,
    progress: bool | None,
) -> list[Chunk]:
    """`count` replications of each experiment, under one progress bar."""
    collectors = {experiment: Collector(count) for experiment in checkpoints}
    threads = min(
        experiment.chunking.threads(experiment.memory() * experiment.lanes()[1])
        for experiment in checkpoints
    )
    for experiment, checkpoint in checkpoints.items():
        for numbers, result in (
            () if checkpoint is None else checkpoint.load(partial(experiment, position=0))
        ):
            collectors[experiment].add(numbers, result)
    tasks = _tasks(list(collectors), list(collectors.values()), max(threads, capacity(executor)))
    for (work, numbers), result in completed(
        tasks, threads=threads, executor=executor, progress=progress
    ):
        experiment = cast(Experiment, work)
        if (checkpoint := checkpoints[experiment]) is not None:
            checkpoint.save(numbers, result)
        collectors[experiment].add(numbers, result)
    return [collector.arrays for collector in collectors.values()]
