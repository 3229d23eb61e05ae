"""One design of a study, from its arguments to its result.

`monte_carlo` runs one, and `study_grid` many.
"""

import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.api.simulate import Design, build_design, check_cost
from mwlse_jax.base.errors import InputError, collecting_warnings, require_count
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.limits import MOST_REPLICATIONS, require_room
from mwlse_jax.data.checks import prepare
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.options import ESTIMATORS, SECOND_STAGE_OPTIONS, Options
from mwlse_jax.execution.checkpoints import Checkpoint, Chunk, describe
from mwlse_jax.execution.chunking import Chunking
from mwlse_jax.execution.experiments import Experiment, Job, run_experiments
from mwlse_jax.execution.runs import fit_one
from mwlse_jax.execution.scheduling import Workers
from mwlse_jax.fitted import FittedModel
from mwlse_jax.models.model import Model, require_model
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.linear_matrices import counterparts
from mwlse_jax.recursions.recursion import Coefficients, Recursion
from mwlse_jax.reporting.batch_notes import warned_statistics
from mwlse_jax.results.fit import Fit
from mwlse_jax.results.study import Study

# Names of estimators, or the user's own names for sets of options.
Estimators = str | Sequence[str] | Mapping[str, str | Mapping[str, Any]]
Statistics = Mapping[str, Callable[[Fit], object]]


_OF_THE_SIMULATION = ("copula", "margin", "exog", "exposure", "series", "burn", "seed")


def _settings(estimators: Estimators, common: dict[str, Any]) -> dict[str, Options]:
    """Each estimator's options: its own, and those of the `common` ones that it can use."""
    if isinstance(estimators, Mapping):
        named = {
            str(name): {"estimator": own} if isinstance(own, str) else dict(own)
            for name, own in estimators.items()
        }
    else:
        named = {
            name: {"estimator": name}
            for name in ([estimators] if isinstance(estimators, str) else estimators)
        }
    if not named or "estimator" in common:
        raise InputError('Name the estimators to compare, as in estimators=["qmle", "mwlse"].')
    settings = {}
    for name, own in named.items():
        estimator = own.setdefault("estimator", name if name in ESTIMATORS else "mwlse")
        inapplicable = list(SECOND_STAGE_OPTIONS) if estimator in ("qmle", "lse") else []
        first = (common | own).get("first_stage", "qmle" if estimator == "adaptive" else "lse")
        if estimator == "qmle" or (estimator != "lse" and first == "qmle"):
            inapplicable.append("first_stage_weights")
        settings[name] = Options.of(
            {key: value for key, value in common.items() if key not in inapplicable} | own
        )
    return settings


def _same(first: Options, second: Options) -> bool:
    """Arrays and functions count as the same only if they are the same object."""
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return all(
        a is b or (isinstance(a, str | int | float) and type(a) is type(b) and a == b)
        for a, b in pairs
    )


def _jobs(model: Model, template: Dataset, settings: Sequence[Options]) -> tuple[Job, ...]:
    """An estimator that is another's first stage is not fitted twice."""
    setups = [prepare(model, template, options) for options in settings]
    first_stages = {
        place: options.one_stage(qmle=bool(one.controls.quasi_first))
        for place, (options, one) in enumerate(zip(settings, setups, strict=True))
        if options.weighted
    }
    sources = [
        next((place for place, first in first_stages.items() if _same(options, first)), None)
        for options in settings
    ]
    return tuple(
        Job(one.plan, one.controls, template.inputs(one.first_weights), source)
        for one, source in zip(setups, sources, strict=True)
    )


@dataclass(frozen=True)
class _Measuring:
    """Applies the user's statistics to a whole fit of each sample, by each estimator."""

    model: Model
    template: Dataset
    settings: tuple[Options, ...]
    jobs: tuple[Job, ...]
    statistics: Statistics

    def __call__(self, samples: np.ndarray) -> Chunk:
        shape = (len(samples), len(self.jobs), len(self.statistics))
        values, tests, warned = np.full(shape, np.nan), np.zeros(shape, bool), np.zeros(shape, bool)
        for (number, y), (place, job) in itertools.product(
            enumerate(samples), enumerate(self.jobs)
        ):
            estimate = fit_one(job.plan, job.inputs._replace(y=y), job.controls)
            fit = Fit(
                FittedModel(
                    self.model,
                    replace(self.template, y=y),
                    self.settings[place],
                    estimate,
                    job.plan,
                )
            )
            for which, statistic in enumerate(self.statistics.values() if fit.converged else ()):
                # A statistic that this sample does not allow stays NaN, and is counted.
                with collecting_warnings() as warnings, suppress(InputError):
                    result: Any = statistic(fit)
                    tests[number, place, which] = is_test = hasattr(result, "pvalue")
                    values[number, place, which] = result.pvalue if is_test else result
                warned[number, place, which] = bool(warnings)
        return {"statistics": values, "tests": tests, "warned": warned}


def _truth(design: Design, recursion: Recursion, labels: Labels) -> pd.Series:
    """The true values of the fitted model's parameters, matched by place or else by name."""
    simulated, theta = design.shape.recursion, design.process.theta
    names = pd.Index(recursion.names(labels), name="parameter")
    truth = pd.Series(theta, simulated.names(design.template.labels)).reindex(names).rename("truth")
    if (
        isinstance(recursion, LinearRecursion)
        and isinstance(simulated, LinearRecursion)
        and recursion != simulated
    ):
        if recursion.link == simulated.link:
            truth[:] = counterparts(recursion, simulated, theta)
        else:
            truth[:] = np.nan
    return truth


class StudyPoint:
    """One checked design with its estimators, ready to run.

    It takes the arguments of `monte_carlo` that describe it.
    """

    def __init__(
        self,
        model: Model,
        coefs: Coefficients,
        nobs: int | pd.Index,
        *,
        estimators: Estimators = ("qmle", "lse", "mwlse"),
        fitted_model: Model | None = None,
        statistics: Statistics | None = None,
        chunk_size: int | None = None,
        width: int | None = None,
        workers: int | None = None,
        **options: Any,
    ) -> None:
        chunking = Chunking(chunk_size, width, workers)
        simulated = {name: options.pop(name) for name in _OF_THE_SIMULATION if name in options}
        design = build_design(model, coefs, nobs, **simulated)
        fitted = model if fitted_model is None else fitted_model
        require_model(fitted)
        if fitted.categorical != model.categorical:
            raise InputError(
                "fitted_model and the simulated model must both be categorical, or neither."
            )
        self.settings, self.statistics = _settings(estimators, options), dict(statistics or {})
        template = design.template.with_design(fitted)
        jobs = _jobs(fitted, template, list(self.settings.values()))
        if statistics:
            measure = _Measuring(
                fitted, template, tuple(self.settings.values()), jobs, self.statistics
            )
        else:
            measure = None
        self.experiment = Experiment(design.shape, design.process, jobs, chunking, measure)
        self.truth = _truth(design, jobs[0].plan.recursion, template.labels)
        samples = (
            f"{design.shape.nobs} rows, {design.shape.recursion.d} series, seed "
            f"{design.process.seed}"
        )
        self.facts = {"Model": repr(model), "Samples": samples}
        for name in ("copula", "margin"):
            if simulated.get(name) is not None:
                self.facts[name.title()] = " ".join(repr(simulated[name]).split())
        if fitted_model is not None:
            self.facts["Fitted model"] = repr(fitted_model)
        self.described = partial(
            describe,
            model,
            design.shape,
            design.process,
            self.settings,
            fitted_model=fitted_model,
            statistics=list(self.statistics),
        )

    def checkpoint(self, folder: str | os.PathLike[str] | None) -> Checkpoint | None:
        if folder is None:
            return None
        untraced = bool(self.statistics) or any(
            not isinstance(one.solver, str) for one in self.settings.values()
        )
        return Checkpoint(
            folder, self.described(), functions=self.experiment.functions(), recheck=untraced
        )

    def study(self, arrays: Chunk) -> Study:
        parts = {
            part: dict(zip(self.settings, np.moveaxis(array, 1, 0), strict=True))
            for part, array in arrays.items()
        }
        jobs = dict(zip(self.settings, self.experiment.jobs, strict=True))
        measured = {
            name: pd.DataFrame(values, columns=list(self.statistics))
            for name, values in parts.get("statistics", {}).items()
        }
        return Study(
            self.truth,
            parts["params"],
            parts["bse"],
            parts["status"],
            self.facts,
            flags={name: (parts["adjusted"][name], parts["floored"][name]) for name in jobs},
            fixed={name: ~np.isnan(job.controls.fixed) for name, job in jobs.items()},
            fallbacks=(
                *(
                    f"{name}: {note}"
                    for name, job in jobs.items()
                    for note in self.settings[name].fallbacks(job.plan.recursion)
                ),
                *warned_statistics(list(self.statistics), parts.get("warned", {})),
            ),
            statistics=measured or None,
            tests=tuple(itertools.compress(self.statistics, np.ravel(arrays["tests"].any((0, 1)))))
            if measured
            else (),
        )


def run_points(
    folders: Mapping[StudyPoint, str | os.PathLike[str] | None],
    replications: int,
    executor: Workers | None,
    progress: bool | None,
) -> list[Study]:
    """Each point's study; `folders` has its checkpoint."""
    count = require_count("replications", replications, most=MOST_REPLICATIONS)
    numbers = sum(
        len(point.settings) * (2 * len(point.truth) + len(point.statistics)) for point in folders
    )
    require_room(f"Keeping {count:,} replications", 24.0 * count * numbers, "Ask for fewer.")
    for point in folders:
        point.experiment = replace(point.experiment, replications=count)
        check_cost(point.experiment.shape, point.experiment.process, count, kept=False)
    checkpoints = {point.experiment: point.checkpoint(folder) for point, folder in folders.items()}
    results = run_experiments(checkpoints, count, executor=executor, progress=progress)
    return [point.study(arrays) for point, arrays in zip(folders, results, strict=True)]
