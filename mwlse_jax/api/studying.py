"""`monte_carlo`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.api.design import Design, build_design
from mwlse_jax.base.errors import InputError, require_count
from mwlse_jax.base.types import TableLike
from mwlse_jax.estimation.options import ESTIMATORS, SECOND_STAGE_OPTIONS, Options
from mwlse_jax.execution.scheduling import Workers
from mwlse_jax.execution.spread import Spread
from mwlse_jax.fitting.preparation import prepare
from mwlse_jax.models.model import Model
from mwlse_jax.recursions.coefs import Coefficients
from mwlse_jax.reporting.batch_notes import study_failures, warn_of
from mwlse_jax.results.study import Study
from mwlse_jax.simulation.copulas import Copula
from mwlse_jax.simulation.margins import Margin
from mwlse_jax.study.checkpoint import Checkpoint
from mwlse_jax.study.experiment import Experiment, Job, run_experiment
from mwlse_jax.study.fingerprint import describe, has_functions

# Names of estimators, or the user's own names for sets of options.
Estimators = str | Sequence[str] | Mapping[str, str | Mapping[str, Any]]


def _settings(estimators: Estimators, common: dict[str, Any]) -> dict[str, Options]:
    if isinstance(estimators, Mapping):
        named = {
            str(name): {"estimator": own} if isinstance(own, str) else dict(own) for name, own in estimators.items()
        }
    else:
        named = {name: {"estimator": name} for name in ([estimators] if isinstance(estimators, str) else estimators)}
    if not named or "estimator" in common:
        raise InputError('Name the estimators to compare, as in estimators=["qmle", "mwlse"].')
    settings = {}
    for name, own in named.items():
        estimator = own.setdefault("estimator", name if name in ESTIMATORS else "mwlse")
        inapplicable = list(SECOND_STAGE_OPTIONS) if estimator in ("qmle", "lse") else []
        first = (common | own).get("first_stage", "qmle" if estimator == "adaptive" else "lse")
        if estimator == "qmle" or (estimator != "lse" and first == "qmle"):
            inapplicable.append("first_stage_weights")
        settings[name] = Options.of({key: value for key, value in common.items() if key not in inapplicable} | own)
    return settings


def _same(first: Options, second: Options) -> bool:
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return all(a is b or (isinstance(a, str | int | float) and type(a) is type(b) and a == b) for a, b in pairs)


def _jobs(model: Model, design: Design, settings: Sequence[Options]) -> tuple[Job, ...]:
    """An estimator that is another's first stage is not fitted twice."""
    prepared = [prepare(model, design.template, options) for options in settings]
    first_stages = {
        place: options.one_stage(qmle=bool(one.controls.quasi_first))
        for place, (options, one) in enumerate(zip(settings, prepared, strict=True))
        if options.weighted
    }
    sources = [
        next((place for place, first in first_stages.items() if _same(options, first)), None) for options in settings
    ]
    return tuple(Job(*one, source) for one, source in zip(prepared, sources, strict=True))


def monte_carlo(
    model: Model,
    coefs: Coefficients,
    nobs: int | pd.Index,
    *,
    copula: Copula | None = None,
    margin: Margin | None = None,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    series: int | Sequence[str] | None = None,
    replications: int = 500,
    burn: int = 200,
    seed: int = 0,
    estimators: Estimators = ("qmle", "lse", "mwlse"),
    executor: Workers | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    width: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Fit every estimator to the samples that `simulate` gives for the same arguments.

    `estimators` lists names, or maps your own names to options of `fit`; further keyword options apply to
    all that can use them. `executor` is a `concurrent.futures.Executor` or a Dask client. With a
    `checkpoint` folder, a study that was stopped resumes, and one with more replications extends it.
    """
    count, spread = require_count("replications", replications), Spread(chunk_size, width, workers)
    design = build_design(
        model,
        coefs,
        nobs,
        copula=copula,
        margin=margin,
        exog=exog,
        exposure=exposure,
        series=series,
        burn=burn,
        seed=seed,
    )
    settings = _settings(estimators, options)
    experiment = Experiment(design.shape, design.process, _jobs(model, design, list(settings.values())), spread)
    store = None
    if checkpoint is not None:
        described = describe(model, design.shape, design.process, settings)
        store = Checkpoint(checkpoint, described, has_functions=has_functions(described))
    arrays = run_experiment(experiment, count, executor=executor, checkpoint=store, progress=progress)
    recursion = design.shape.recursion
    truth = pd.Series(
        design.process.theta, pd.Index(recursion.names(design.template.labels), name="parameter"), name="truth"
    )
    facts = {"Model": repr(model), "Samples": f"{design.shape.nobs} rows, {recursion.d} series, seed {seed}"}
    facts |= {
        name: " ".join(repr(value).split())
        for name, value in (("Copula", copula), ("Margin", margin))
        if value is not None
    }
    parts = {part: dict(zip(settings, np.moveaxis(array, 1, 0), strict=True)) for part, array in arrays.items()}
    jobs = dict(zip(settings, experiment.jobs, strict=True))
    study = Study(
        truth,
        parts["params"],
        parts["bse"],
        parts["status"],
        facts,
        flags={name: (parts["adjusted"][name], parts["floored"][name]) for name in settings},
        fixed={name: ~np.isnan(job.controls.fixed) for name, job in jobs.items()},
        fallbacks=tuple(
            f"{name}: {note}" for name, job in jobs.items() for note in settings[name].fallbacks(job.plan.recursion)
        ),
    )
    warn_of(study_failures(study.status), study.concerns)
    return study
