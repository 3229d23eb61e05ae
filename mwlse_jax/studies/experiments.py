"""A Monte Carlo experiment: simulate each chunk once and give it to every estimator."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np

from mwlse_jax.engine.plan import fit_bytes
from mwlse_jax.engine.recursion import functions_of
from mwlse_jax.fitting.chunking import (
    Chunking,
    Crew,
    Machine,
    Spread,
    Work,
    split,
    spread_of,
    this_machine,
)
from mwlse_jax.fitting.runs import fit_chunk_whole, fit_chunk_with_covs, fit_lanes
from mwlse_jax.fitting.scheduling import Collector, Task, Workers, completed, device_for, workers_of
from mwlse_jax.studies.checkpoints import Checkpoint, Chunk
from mwlse_jax.studies.draws.paths import SIMULATION_COPIES, ProcessShape, sample_bytes
from mwlse_jax.studies.estimators import Job, Outcome, OwnJob
from mwlse_jax.studies.own_functions import OwnFunction
from mwlse_jax.studies.sources import OwnProcess, Samples, Source, draw
from mwlse_jax.studies.statistics import Measuring

# Unpickled functions are new objects, which would compile again for every chunk. A worker keeps its
# first copy.
_KNOWN: dict[str, "Experiment"] = {}
_SECONDS_TO_RECHECK = 20  # a run's stored replications, if a function has no trace to compare
_MOST_KNOWN = 16  # experiments; about the points of a grid that run at one time
# Of steps and weights, and of the user's own functions too. Stored chunks without a number have
# digests of the lowered text.
_DIGEST_METHOD, _OWN_DIGEST_METHOD = 2, 3


MESSAGE = np.dtype("S200")  # as a chunk keeps it, in UTF-8


def _side_by_side(parts: Sequence[np.ndarray]) -> np.ndarray:
    """(lanes, estimators, ·), where NaN makes up for a smaller model's fewer columns."""
    whole = np.full((len(parts[0]), len(parts), max(part.shape[1] for part in parts)), np.nan)
    for place, part in enumerate(parts):
        whole[:, place, : part.shape[1]] = part
    return whole


def _triangle(outcome: Outcome) -> np.ndarray:
    if outcome.cov is None:
        return outcome.params[:, :0]
    rows, columns = np.triu_indices(outcome.cov.shape[1])
    return outcome.cov[:, rows, columns]


@dataclass(frozen=True, eq=False)
class Experiment:
    shape: ProcessShape
    process: Source
    jobs: tuple[Job | OwnJob, ...]
    chunking: Chunking
    measure: Measuring | None = None
    keeps_covariances: bool = True
    # Of the whole run; an accelerator is given no more lanes than these fill.
    replications: int = 1
    crew: Crew | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def work(self) -> Work:
        fits = [
            fit_bytes(job.plan, self.shape.nobs, job.controls.tol.dtype)
            for job in self.jobs
            if isinstance(job, Job)
        ]
        sample = sample_bytes(self.shape)
        return Work(self.replications, sample, max(fits, default=0), SIMULATION_COPIES * sample)

    def spread(self, machine: Machine | None = None) -> Spread:
        return spread_of(machine or this_machine(), self.work(), self.chunking, self.crew)

    def lanes(self) -> tuple[int, int]:
        return self.spread()[:2]

    def own_functions(self) -> list[OwnFunction]:
        process = [self.process.function] if isinstance(self.process, OwnProcess) else []
        estimators = [job.function for job in self.jobs if isinstance(job, OwnJob)]
        return process + estimators + (self.measure.functions() if self.measure else [])

    def functions(self) -> str:
        """What the user's functions compute, as digests.

        They compare only with those that have the same first word.
        """
        plans = [job.plan for job in self.jobs if isinstance(job, Job)]
        recursions = (self.shape.recursion, *(one.recursion for one in plans))
        steps = [one for recursion in recursions for one in functions_of(recursion)]
        weights = [one for each in plans for one in each.recipe.functions()]
        own = [one.digest or "untraced" for one in self.own_functions()]
        if not (digests := [one.digest for one in (*steps, *weights)] + own):
            return jax.__version__
        method = _OWN_DIGEST_METHOD if own or self.measure else _DIGEST_METHOD
        return " ".join([f"{jax.__version__}/{method}", *digests])

    def work_on(self, numbers: np.ndarray) -> Callable[[np.ndarray, int], Chunk]:
        """A worker is sent only its own part of an array of samples."""
        if not isinstance(self.process, np.ndarray):
            return self
        return partial(replace(self, process=self.process[:0]), given=self.process[numbers])

    def __call__(
        self, numbers: np.ndarray, position: int, given: np.ndarray | None = None
    ) -> Chunk:
        """Draw and fit these replications. docs/formats.md lists the arrays."""
        known = _KNOWN.setdefault(self.token, self)
        for token in list(_KNOWN)[:-_MOST_KNOWN]:
            _KNOWN.pop(token, None)
        if isinstance(self.process, np.ndarray):
            known = replace(known, process=self.process[numbers] if given is None else given)
            numbers = np.arange(len(numbers))
        size, width = self.lanes()
        parts = [
            known.run(numbers[i : i + size], size, width, device_for(position))
            for i in range(0, len(numbers), size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def outcomes(
        self, samples: Samples, size: int, width: int, device: jax.Device
    ) -> list[Outcome]:
        whole = self.measure and (self.measure.conf_int or self.measure.one_by_one)
        kernel, fitted = fit_chunk_whole if whole else fit_chunk_with_covs, {}
        for place, job in enumerate(self.jobs):
            if isinstance(job, Job) and (whole or job.first_stage_of is None):
                lanes, how = (
                    [job.lane(samples, k) for k in range(len(samples.y))],
                    (size, width, device, kernel),
                )
                fitted[place] = fit_lanes(job.plan, job.controls, lanes, self.shape.nobs, *how)

        def of_engine(place: int, stage: int) -> Outcome:
            both, estimate = fitted[place] if whole else (fitted[place], None)
            own, cov = both[stage], both.covs and both.covs[stage]
            flags = own.on_bound, both.adjusted & (stage == 0), own.floored > 0
            return Outcome(own.params, own.bse, cov, own.status, *flags, estimate)

        return [
            job.run(samples, self.shape, size, device)
            if isinstance(job, OwnJob)
            else of_engine(*((place, 0) if place in fitted else (cast(int, job.first_stage_of), 1)))
            for place, job in enumerate(self.jobs)
        ]

    def run(self, numbers: np.ndarray, size: int, width: int, device: jax.Device) -> Chunk:
        samples = draw(self.shape, self.process, numbers, size, width, device)
        outcomes = self.outcomes(samples, size, width, device)
        arrays = {
            name: np.stack([getattr(one, name) for one in outcomes], 1).astype(dtype)
            for name, dtype in {"status": np.int8, "adjusted": bool, "floored": bool}.items()
        }
        for name in ("params", "bse"):
            arrays[name] = _side_by_side([getattr(one, name) for one in outcomes])
        if self.keeps_covariances:
            arrays["cov"] = _side_by_side([_triangle(one) for one in outcomes])
        limits = [one.intervals for one in outcomes]
        if self.measure is not None:
            limits = self.measure.intervals(samples, outcomes)
        if any(one is not None for one in limits):
            none = np.zeros((len(numbers), 0))
            flat = [none if one is None else one.reshape(len(numbers), -1) for one in limits]
            arrays["intervals"] = _side_by_side(flat)
        messages = [samples.messages, *(one.messages for one in outcomes)]
        if self.measure is not None:
            measured, more = self.measure(samples, outcomes, size, device)
            arrays, messages = arrays | measured, [*messages, *more]
        if self.measure is not None or self.own_functions():
            texts = [[text.encode() for text in own or [""] * len(numbers)] for own in messages]
            arrays["messages"] = np.array(texts, MESSAGE).T
        return arrays


class Results(NamedTuple):
    arrays: Chunk
    # The first of the process, of each estimator, and of each statistic, by their places.
    messages: dict[int, str]
    # For each estimator, the message of each replication in which it or the process raised.
    raised: dict[int, dict[int, str]]


class _Gathering:
    """An experiment's chunks. Older checkpoints lack the covariances, which are then NaN."""

    def __init__(self, experiment: Experiment, count: int) -> None:
        self.kept, self.covs = Collector(count), Collector(count)
        self.keeps_covariances = experiment.keeps_covariances
        self.raised: dict[int, dict[int, str]] = {}

    def add(self, numbers: np.ndarray, chunk: Chunk) -> None:
        chunk = dict(chunk)
        cov, messages = chunk.pop("cov", None), chunk.pop("messages", np.zeros((0, 0), MESSAGE))
        self.kept.add(numbers, chunk)
        if cov is not None and self.keeps_covariances:
            self.covs.add(numbers, cov)
        for lane, place in np.argwhere(messages != b""):
            if (number := int(numbers[lane])) < len(self.kept.done):
                text = messages[lane, place].decode(errors="ignore")
                self.raised.setdefault(int(place), {})[number] = text

    def results(self) -> Results:
        arrays = self.kept.arrays
        if self.covs.arrays is not None:
            self.covs.arrays[~self.covs.done] = np.nan
            arrays["cov"] = self.covs.arrays
        texts = {
            at: f"in replication {min(own)}, {own[min(own)]}" for at, own in self.raised.items()
        }
        places = range(arrays["status"].shape[1])
        raised = {at: self.raised.get(at + 1, {}) | self.raised.get(0, {}) for at in places}
        return Results(arrays, texts, raised)


def run_experiments(
    checkpoints: Mapping[Experiment, Checkpoint | None],
    count: int,
    *,
    executor: Workers | None,
    progress: bool | None,
) -> list[Results]:
    """`count` replications of each experiment, under one progress bar."""
    gathered = {experiment: _Gathering(experiment, count) for experiment in checkpoints}
    for experiment, checkpoint in checkpoints.items():
        seconds = _SECONDS_TO_RECHECK / len(checkpoints)
        stored = checkpoint.load(partial(experiment, position=0), seconds) if checkpoint else ()
        for numbers, result in stored:
            gathered[experiment].add(numbers, result)
    todo = {one: np.flatnonzero(~own.kept.done) for one, own in gathered.items()}
    todo = {one: numbers for one, numbers in todo.items() if len(numbers)}
    machine, crew = workers_of(executor if todo else None)
    threads = min((one.spread(machine).threads for one in todo), default=1)
    slots = -(-max(crew.slots, threads) // max(len(todo), 1))
    owners: dict[int, Experiment] = {}
    by_shape: dict[ProcessShape, list[Task]] = {}
    for experiment, numbers in todo.items():
        running = replace(experiment, replications=len(numbers), crew=crew._replace(slots=slots))
        for chunk in split(numbers, running.spread(machine).size, slots):
            owners[id(chunk)] = experiment
            by_shape.setdefault(experiment.shape, []).append(Task(running.work_on(chunk), chunk))
    # One chunk of each shape comes first, so that all programs compile together. The rest follow in
    # the same order, so that a thread runs what is ready while another still compiles.
    tasks = [own[0] for own in by_shape.values()]
    tasks += [task for own in by_shape.values() for task in own[1:]]
    for (_, numbers), result in completed(
        tasks, threads=threads, executor=executor, progress=progress
    ):
        experiment = owners[id(numbers)]
        if (checkpoint := checkpoints[experiment]) is not None:
            checkpoint.save(numbers, result)
        gathered[experiment].add(numbers, result)
    return [one.results() for one in gathered.values()]
