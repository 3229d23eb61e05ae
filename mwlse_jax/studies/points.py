"""One design of a study, from its arguments to its result.

`monte_carlo` runs one, and `study_grid` many.
"""

import copy
import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from mwlse_jax.core.arrays import round_up
from mwlse_jax.core.errors import InputError, is_word, listing, require_choice, require_count
from mwlse_jax.core.limits import MOST_REPLICATIONS, machine_bytes, require_room
from mwlse_jax.engine.model import Model, require_model
from mwlse_jax.engine.options import EDITION, Options
from mwlse_jax.engine.recursion import Coefficients, Recursion
from mwlse_jax.engine.result import Estimate
from mwlse_jax.engine.traced import exposure_or_trials
from mwlse_jax.fitting.checks import check_values, first_stage_weights, prepare
from mwlse_jax.fitting.chunking import Chunking
from mwlse_jax.fitting.intake import with_design
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import MOST_WITH_COVARIANCE, fit_one
from mwlse_jax.fitting.scheduling import Workers, device_for
from mwlse_jax.models.linear.blocks import Matrices
from mwlse_jax.studies.checkpoints import Checkpoint, describe, holds_design
from mwlse_jax.studies.draws.paths import Process
from mwlse_jax.studies.estimators import (
    Estimators,
    Job,
    Outcome,
    OwnEstimator,
    OwnJob,
    are_same,
    named_estimators,
    options_of,
    own_job,
)
from mwlse_jax.studies.experiments import Experiment, Results, run_experiments
from mwlse_jax.studies.measures import FEWEST_SAMPLES, LENGTHS, ROWS_FOR_THE_LIMIT
from mwlse_jax.studies.simulate import check_cost
from mwlse_jax.studies.sources import (
    PROBES,
    OwnProcess,
    Population,
    Samples,
    as_components,
    draw,
    lengthened,
    name_of,
    population_of,
)
from mwlse_jax.studies.statistics import (
    Measuring,
    Statistic,
    Subject,
    measurement,
    require_restrictions,
)
from mwlse_jax.studies.study import Study

Statistics = Mapping[str, Statistic]
Folder = str | os.PathLike[str] | None
_OF_THE_SIMULATION = ("copula", "margin", "exog", "exposure", "series", "burn", "seed")
_REPLICATIONS = 500  # by default, unless the samples are given
_SHARE_FOR_COVARIANCES = 0.1  # of the machine's memory, beyond which a study keeps none


def _counterparts(truth: pd.Series, of: Recursion, record: FittedModel) -> pd.Series:
    """The true values of a fitted model's parameters, matched by place or else by name."""
    recursion, values = record.recursion, truth.reindex(record.names).rename("truth")
    if isinstance(recursion, Matrices) and isinstance(of, Matrices) and recursion != of:
        known = recursion.link == of.link and truth.notna().all()
        values[:] = recursion.counterparts(of, truth.to_numpy()) if known else np.nan
    return values


def checked(
    name: str, job: OwnJob, samples: Callable[[], Samples], experiment: Experiment, names: pd.Index
) -> OwnJob:
    """Tried on the first samples. An estimator that only raises is left to the study to count."""

    def probes() -> list[np.ndarray]:
        return job.arguments(samples(), experiment.shape)

    job.function.check(probes, experiment.lanes()[0], device_for(0))
    shapes, m = job.function.shapes(probes), len(names)
    if isinstance(shapes, str):
        return job
    if not shapes or shapes != [(m,), (m, m), (m, 2)][: len(shapes)]:
        gave = f"the shapes {listing(shapes)}" if shapes else "nothing"
        raise InputError(
            f"The estimator {name!r} gave {gave}. It must give the model's {m} parameters "
            f"({listing(names)}), or a tuple of them, their covariance and any ({m}, 2) intervals."
        )
    return job._replace(has_intervals=len(shapes) == 3)


def probed(job: Job | OwnJob, samples: Samples, experiment: Experiment) -> Outcome:
    if isinstance(job, OwnJob):
        return job.run(samples, experiment.shape, experiment.lanes()[0], device_for(0))
    each = [
        fit_one(job.plan, job.lane(samples, lane), job.controls) for lane in range(len(samples.y))
    ]
    whole = jax.tree.map(lambda *parts: np.stack(parts), *each)
    never = np.zeros(len(each), bool)
    return Outcome(
        whole.params, whole.bse, whole.cov, whole.status, whole.on_bound, never, never, whole
    )


class StudyPoint:
    """One checked design with its estimators, ready to run.

    It takes the arguments of `monte_carlo` that describe it. A `label` tells a grid's processes
    apart.
    """

    def __init__(
        self,
        model: Model,
        coefs: object,
        nobs: int | pd.Index | None,
        *,
        estimators: Estimators = ("qmle", "lse", "mwlse"),
        fitted_model: Model | None = None,
        truth: Coefficients | str | None = None,
        statistics: Statistics | None = None,
        intervals: str = "normal",
        chunk_size: int | None = None,
        width: int | None = None,
        workers: int | None = None,
        label: object = None,
        **options: Any,
    ) -> None:
        require_choice("intervals", intervals, ("normal", "conf_int"))
        self.model, self.fitted_model, self.label = model, fitted_model, label
        self.conf_int = intervals == "conf_int"
        self.chunking, self.statistics = (
            Chunking(chunk_size, width, workers),
            dict(statistics or {}),
        )
        simulated = {name: options.pop(name) for name in _OF_THE_SIMULATION if name in options}
        simulated["exposure"] = exposure_or_trials(
            simulated.get("exposure"), options.pop("trials", None)
        )
        population = population_of(model, coefs, nobs, **simulated)
        if not (named := named_estimators(estimators)) or "estimator" in options:
            raise InputError('Name the estimators to compare, as in estimators=["qmle", "mwlse"].')
        self.models = {
            name: own.pop("model")
            for name, own in named.items()
            if not callable(own) and "model" in own
        }
        self._named, self._common, self.edition = named, options, EDITION
        self.assemble(population)
        self.pseudo = is_word(truth, "pseudo")
        self.truths = self._truths(truth)
        self.facts = self._facts(simulated)

    @property
    def settings(self) -> dict[str, Options | OwnEstimator]:
        return {
            name: own if callable(own) else options_of(name, own, self._common, self.edition)
            for name, own in self._named.items()
        }

    def first_edition(self) -> "StudyPoint":
        """The same call under the defaults of 0.4.0, which its checkpoints leave unsaid.

        It can be `described`, but not run until it has been assembled.
        """
        point = copy.copy(self)
        point.edition = 1
        return point

    def resuming(self, folder: Folder) -> "StudyPoint":
        """This point, or its first edition if that is the design which the folder holds."""
        earlier = self.first_edition()
        if folder is None or not holds_design(folder, earlier.described()):
            return self
        earlier.assemble(self.population)
        return earlier

    def _record(self, name: str) -> FittedModel:
        """A fit without data or an estimate. A user's own estimator has the usual options."""
        model, options = (
            self.models.get(name) or self.fitted_model or self.model,
            self.settings[name],
        )
        require_model(model)
        if model.categorical != self.model.categorical:
            raise InputError(
                "A fitted and the simulated model must both be categorical, or neither."
            )
        data, estimate = with_design(self.population.template, model), cast(Estimate, None)
        if not isinstance(options, Options):
            return FittedModel(model, data, Options(estimator="lse"), estimate)
        plan = prepare(model, data, options).plan
        has_gaps = options.missing == "skip" or data.exposed is not None
        if has_gaps and not isinstance(self.population.source, Process):
            plan = options.plan(plan.recursion, data.labels, len(data.index), gaps=True)
        return FittedModel(model, data, options, estimate, plan)

    def _job(self, name: str) -> Job | OwnJob:
        """An estimator that is another's first stage is not fitted twice."""
        record, given = self.records[name], self._named[name]
        if callable(given):
            return own_job(name, given, self.population, record, self.conf_int)
        own = record.options
        sources = (
            place
            for place, (key, other) in enumerate(self.records.items())
            if other.options.weighted
            and self.models.get(key) is self.models.get(name)
            and are_same(own, other.options.one_stage(qmle=bool(other.controls.quasi_first)))
        )
        weights = first_stage_weights(own.first_stage_weights, *record.data.y.shape[1:])
        inputs = record.data.inputs(weights)
        return Job(
            record.plan, record.controls, inputs, record.model, record.data, next(sources, None)
        )

    def assemble(self, population: Population) -> None:
        """Checks the user's functions on the first samples, which are drawn only if need be."""
        self.population, (shape, source, _) = population, population
        if isinstance(source, Process):
            check_cost(shape, source, 0, kept=False)
        self.records = {name: self._record(name) for name in self.settings}
        jobs = {name: self._job(name) for name in self.settings}
        self.experiment = Experiment(shape, source, tuple(jobs.values()), self.chunking)
        count = min(PROBES, len(source)) if isinstance(source, np.ndarray) else PROBES

        @cache
        def samples() -> Samples:
            size, width = self.experiment.lanes()
            size = max(size, round_up(count, width))
            return draw(shape, source, np.arange(count), size, width, device_for(0))

        if not isinstance(source, Process):
            self._require_fittable(samples)
        for name, job in jobs.items():
            if isinstance(job, OwnJob):
                jobs[name] = checked(name, job, samples, self.experiment, self.records[name].names)
        self.experiment = replace(self.experiment, jobs=tuple(jobs.values()))
        subjects = {
            name: Subject(self.records[name], isinstance(job, OwnJob)) for name, job in jobs.items()
        }

        @cache
        def fits(name: str) -> list[Any]:
            outcome = probed(jobs[name], samples(), self.experiment)
            lanes = np.flatnonzero(outcome.status == 0).tolist()
            return [subjects[name].fit(samples(), outcome, lane) for lane in lanes]

        self.measure = None
        if self.statistics or self.conf_int:
            require_restrictions(self.statistics, list(self.records.values()))
            measurements = {
                title: [
                    measurement(title, statistic, one, partial(fits, name))
                    for name, one in subjects.items()
                ]
                for title, statistic in self.statistics.items()
            }
            self.measure = Measuring(tuple(subjects.values()), measurements, self.conf_int)
            self.experiment = replace(self.experiment, measure=self.measure)

    def _require_fittable(self, probes: Callable[[], Samples]) -> None:
        """Refuse what `fit` would: any given sample, or a process whose first ones are all bad."""
        shape, source, _ = self.population
        for record in (
            one for name, one in self.records.items() if not callable(self._named[name])
        ):
            given, refusals = isinstance(source, np.ndarray), []
            tried = [as_components(np.asarray(source), shape)] if given else list(probes().y)
            for y in tried:
                data = replace(record.data, y=y)
                try:
                    if data.exposure is not None:
                        data = data.with_exposure(data.where_exposed(data.exposure))
                    check_values(record.recursion, data, record.options.missing)
                except InputError as error:
                    refusals.append(error)
            if len(refusals) == len(tried):
                raise InputError(
                    f"{'' if given else 'In every sample that was tried: '}{refusals[0]}"
                )

    def _truths(self, given: Coefficients | str | None) -> dict[str, pd.Series]:
        """`given` coefficients are those of the fitted model, and simulated ones the first's."""
        shape, source, template = self.population
        recursion, labels = shape.recursion, template.labels
        theta = source.theta if isinstance(source, Process) else np.full(recursion.size, np.nan)
        if isinstance(given, str):
            require_choice("truth, unless it is coefficients,", given, ("pseudo",))
            if isinstance(source, np.ndarray):
                raise InputError(
                    "Given samples cannot be made longer, so no limit can be found from them. Pass "
                    "the process that draws them, or the coefficients as truth=."
                )
        elif given is not None:
            labels = with_design(template, fitted := self.fitted_model or self.model).labels
            theta = (recursion := fitted.bind(labels)).params.flatten(given, "truth", labels)
        truth = pd.Series(theta, recursion.params.names(labels))
        return {name: _counterparts(truth, recursion, one) for name, one in self.records.items()}

    def _facts(self, simulated: Mapping[str, object]) -> dict[str, str]:
        shape, source, _ = self.population
        origin = "as given" if isinstance(source, np.ndarray) else f"seed {source.seed}"
        samples = f"{shape.nobs} rows, {shape.recursion.d} series, {origin}"
        facts = {"Model": repr(self.model), "Samples": samples}
        slow = [
            name
            for name, job in zip(self.settings, self.experiment.jobs, strict=True)
            if isinstance(job, OwnJob) and job.function.digest is None
        ]
        if isinstance(source, OwnProcess):
            facts["Process"] = name_of(source.function.function)
            slow += ["the process"] * (source.function.digest is None)
        for name in ("copula", "margin"):
            if simulated.get(name) is not None:
                facts[name.title()] = " ".join(repr(simulated[name]).split())
        if self.fitted_model is not None:
            facts["Fitted model"] = repr(self.fitted_model)
        facts |= {f"Model of {name}": repr(model) for name, model in self.models.items()}
        if slow := slow + (self.measure.one_by_one if self.measure else []):
            facts["Run sample by sample"] = f"{listing(slow)}, which JAX cannot trace faithfully"
        return facts

    def described(self) -> dict[str, Any]:
        shape, source, template = self.population
        own: dict[str, object] = {}
        if not isinstance(source, Process):
            own = {"regressors": [template.exog, template.exposure], "label": repr(self.label)}
        optional = {
            "fitted_model": self.fitted_model,
            "statistics": list(self.statistics),
            "conf_int": self.conf_int,
        }
        return describe(
            self.model, shape, source, self.settings, models=self.models, **optional, **own
        )

    def checkpoint(self, folder: Folder) -> Checkpoint | None:
        if folder is None:
            return None
        untraced = (
            bool(self.measure and self.measure.one_by_one)
            or any(one.digest is None for one in self.experiment.own_functions())
            or any(not isinstance(one.options.solver, str) for one in self.records.values())
        )
        return Checkpoint(
            folder, self.described(), functions=self.experiment.functions(), recheck=untraced
        )

    def longer(self, times: int) -> "StudyPoint":
        point = copy.copy(self)
        point.statistics, point.pseudo, point.conf_int = {}, False, False
        point.assemble(lengthened(self.population, self.model, times))
        return point

    def study(self, results: Results) -> Study:
        arrays, messages, raised = results
        names = list(self.settings)
        sizes = {name: len(record.names) for name, record in self.records.items()}

        def by_estimator(
            part: str, widths: Mapping[str, int] | None = None
        ) -> dict[str, np.ndarray]:
            each = zip(names, arrays[part].swapaxes(0, 1), strict=True)
            return {name: own[:, : widths[name]] if widths else own for name, own in each}

        measured, tests, notes = None, tuple[str, ...](), list(self._fallbacks())
        if self.measure is not None and self.statistics:
            columns = self.measure.columns()
            measured = {
                name: pd.DataFrame(values, columns=columns)[self.measure.columns(place)]
                for place, (name, values) in enumerate(by_estimator("statistics").items())
            }
            tests = tuple(itertools.compress(columns, np.ravel(arrays["tests"].any((0, 1)))))
            notes += [
                f"{title} warned in {count} replications of {name}; run it on one fit to see why."
                for name, flags in by_estimator("warned").items()
                for title, count in zip(columns, flags.sum(0), strict=True)
                if count
            ]
        titles = ["The process", *names, *self.statistics]
        notes += [
            f"{titles[place]} first failed {text}." for place, text in sorted(messages.items())
        ]
        triangles = {
            name: m * (m + 1) // 2 * (m <= MOST_WITH_COVARIANCE) for name, m in sizes.items()
        }
        intervals = {
            name: by_estimator("intervals")[name][:, : 2 * sizes[name]].reshape(-1, sizes[name], 2)
            for name, job in zip(names, self.experiment.jobs, strict=True)
            if (job.has_intervals if isinstance(job, OwnJob) else self.conf_int)
        }
        adjusted, floored = by_estimator("adjusted"), by_estimator("floored")
        return Study(
            self.truths[names[0]],
            by_estimator("params", sizes),
            by_estimator("bse", sizes),
            by_estimator("status"),
            self.facts,
            flags={name: (adjusted[name], floored[name]) for name in names},
            fixed={name: ~record.free for name, record in self.records.items()},
            fallbacks=tuple(notes),
            statistics=measured,
            tests=tests,
            truths=self.truths,
            own=tuple(name for name, one in self.settings.items() if callable(one)),
            covariances=by_estimator("cov", triangles) if "cov" in arrays else None,
            intervals=intervals,
            raised={name: raised[place] for place, name in enumerate(names)},
        )

    def _fallbacks(self) -> Iterator[str]:
        if self.edition < EDITION and not all(map(callable, self._named.values())):
            yield (
                "The checkpoint is of 0.4.0 or earlier, so the study keeps the defaults of then, "
                "such as the plain sandwich. For today's, name another folder."
            )
        for name, record in self.records.items():
            yield from (f"{name}: {note}" for note in record.options.fallbacks(record.recursion))
        unknown = [name for name, truth in self.truths.items() if truth.isna().any()]
        if unknown and not self.pseudo:
            yield (
                f"Some parameters of {listing(unknown)} have no true value, and so no bias or "
                'coverage. Pass truth="pseudo" for each one\'s own limit, or the coefficients.'
            )


def _prepared(folders: Mapping[StudyPoint, Folder], count: int) -> Callable[..., list[Study]]:
    """Refuses what cannot be run. The result runs it, given the executor and `progress`."""
    sizes = [len(record.names) for point in folders for record in point.records.values()]
    numbers = 2 * sum(sizes) + sum(len(one.settings) * len(one.statistics) for one in folders)
    require_room(f"Keeping {count:,} replications", 24.0 * count * numbers, "Ask for fewer.")
    triangles = 4.0 * count * len(sizes) * min(max(sizes), MOST_WITH_COVARIANCE) ** 2
    keeps = triangles <= _SHARE_FOR_COVARIANCES * machine_bytes()
    for point in folders:
        shape, source, _ = point.population
        point.experiment = replace(point.experiment, replications=count, keeps_covariances=keeps)
        if isinstance(source, Process):
            check_cost(shape, source, count, kept=False)
        elif isinstance(source, np.ndarray) and count > len(source):
            raise InputError(f"replications={count}, but there are only {len(source)} samples.")
    checkpoints = {point.experiment: point.checkpoint(folder) for point, folder in folders.items()}

    def run(executor: Workers | None, progress: bool | None) -> list[Study]:
        results = run_experiments(checkpoints, count, executor=executor, progress=progress)
        return [point.study(one) for point, one in zip(folders, results, strict=True)]

    return run


def run_points(
    folders: Mapping[StudyPoint, Folder],
    replications: int | None,
    executor: Workers | None,
    progress: bool | None,
) -> list[Study]:
    """Each point's study; `folders` has its checkpoint."""
    folders = {point.resuming(folder): folder for point, folder in folders.items()}
    sources = [point.population.source for point in folders]
    if replications is None:
        given = [len(source) for source in sources if isinstance(source, np.ndarray)]
        replications = min(given, default=_REPLICATIONS)
    count = require_count("replications", replications, most=MOST_REPLICATIONS)
    pseudo, longer = {point: folder for point, folder in folders.items() if point.pseudo}, []
    run, longest = _prepared(folders, count), -(-count * ROWS_FOR_THE_LIMIT // LENGTHS[1])
    counts = FEWEST_SAMPLES, max(longest, FEWEST_SAMPLES)
    for times, own in zip(LENGTHS, counts, strict=True) if pseudo else ():
        try:
            points = {
                one.longer(times): at and Path(at) / f"{times}-times-as-long"
                for one, at in pseudo.items()
            }
            longer.append(_prepared(points, own))
        except InputError as error:
            raise InputError(
                f'truth="pseudo" needs samples {times} times as long. {error}'
            ) from None
    studies = dict(zip(folders, run(executor, progress), strict=True))
    for point, *found in zip(pseudo, *(one(executor, progress) for one in longer), strict=True):
        studies[point] = studies[point].with_limits(*found)
    return list(studies.values())
