"""`monte_carlo` and `study_grid`."""

import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import is_dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing, warn_of
from mwlse_jax.core.types import TableLike
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.recursion import Coefficients, Coefs
from mwlse_jax.fitting.scheduling import Workers
from mwlse_jax.studies.checkpoints import digest_of
from mwlse_jax.studies.draws.copulas import Copula
from mwlse_jax.studies.draws.margins import Margin
from mwlse_jax.studies.estimators import Estimators
from mwlse_jax.studies.grid import StudyGrid
from mwlse_jax.studies.points import Statistics, StudyPoint, run_points
from mwlse_jax.studies.sources import are_samples
from mwlse_jax.studies.study import Study


def monte_carlo(
    model: Model,
    coefs: Coefficients | Callable[..., object],
    nobs: int | pd.Index | None = None,
    *,
    copula: Copula | None = None,
    margin: Margin | None = None,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    trials: TableLike | None = None,
    series: int | Sequence[str] | None = None,
    replications: int | None = None,
    burn: int = 200,
    seed: int = 0,
    estimators: Estimators = ("qmle", "lse", "mwlse"),
    fitted_model: Model | None = None,
    truth: Coefficients | str | None = None,
    statistics: Statistics | None = None,
    intervals: str = "normal",
    executor: Workers | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    width: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Fit every estimator to the same samples: those of `simulate`, or your own.

    Args:
        model: what is simulated, and by default what is fitted.
        coefs: its true coefficients; this and the arguments up to `seed` are then those of
            `simulate`. Or your own `process(key, nobs)`, which gives y or `(y, exog)`. Or an
            (S, T, d) array of samples.
        nobs: rows a sample, or their dates. An array of samples needs none.
        copula: joins the series.
        margin: their distribution.
        exog: covariates, the same in every sample.
        exposure: likewise.
        trials: likewise.
        series: their number or names, where `coefs` does not show it.
        replications: how many samples; by default 500, or of an array all.
        burn: rows dropped before each sample.
        seed: with a replication's number, it fixes that sample.
        estimators: names, or a mapping from your own names to options of `fit`, which may include
            another "model", or to your own `estimator(y)` or `estimator(y, exog)`. That gives the
            model's parameters, `(params, cov)`, or `(params, cov, intervals)` with its own 95%
            limits. The first estimator is the baseline.
        fitted_model: another model to fit, to study misspecification. Each of its parameters is
            compared with the same entry of the simulated matrices, which is 0 if absent, and has no
            truth if there is no such entry.
        truth: the fitted model's true coefficients; or "pseudo" for each estimator's own limit,
            which is found from samples fifty times as long.
        statistics: functions of a fit, by name. For one that returns a test the study gives its
            rejection rate, and for one that returns a number or a vector its mean.
        intervals: whose coverage is judged: "normal" for estimate ± 1.96 se, or "conf_int" for each
            fit's `conf_int()`, which refits and is far slower.
        executor: a `concurrent.futures.Executor` or a Dask client to run on; by default, local
            threads.
        checkpoint: a folder for finished chunks. A stopped study resumes, and one with more
            replications extends it.
        chunk_size: replications in a unit of work.
        width: replications that are vmapped together.
        workers: local threads.
        progress: whether to show a bar; by default, on a terminal.
        **options: those of `fit`, for all estimators that can use them.

    Returns:
        Every replication's estimates, with tables of their performance.

    Example:
        >>> import mwlse_jax as mw
        >>> truth = mw.Coefs([2], [[0.3]], [[0.4]])
        >>> study = mw.monte_carlo(mw.INGARCH(), truth, 200, replications=20)
        >>> study.params["mwlse"].shape
        (20, 3)
    """
    arguments = dict(locals())
    of_the_run = ("replications", "executor", "checkpoint", "progress", "options")
    stated = {name: value for name, value in arguments.items() if name not in of_the_run}
    point = StudyPoint(**stated, **options)
    (study,) = run_points({point: checkpoint}, replications, executor, progress)
    warn_of(study.failure_notes, study.concerns)
    return study


_AXES = ("coefs", "T", "copula", "margin")
_DIGEST_LETTERS = 12  # part of the checkpoint format


def _levels(given: object, *, listed: bool) -> dict[Hashable, Any]:
    """An axis' values by label.

    A list of copulas or margins that differ in one number is labelled by it.
    """
    if not listed:
        return {None: given}
    if isinstance(given, Mapping):
        return dict(given)
    values = list(cast(Iterable[object], given))
    if all(isinstance(value, Integral) for value in values):
        return {value: value for value in values}
    if all(is_dataclass(value) for value in values) and len({type(value) for value in values}) == 1:
        varying = [one for one in vars(values[0]) if len({repr(vars(v)[one]) for v in values}) > 1]
        if len(varying) == 1 and all(isinstance(vars(value)[varying[0]], Real) for value in values):
            return {vars(value)[varying[0]]: value for value in values}
    return {
        place
        if isinstance(value, Coefs | list) or hasattr(value, "shape") or callable(value)
        else " ".join(repr(value).split()): value
        for place, value in enumerate(values, 1)
    }


def _are_several(coefs: object) -> bool:
    """Whether `coefs` holds several sets of coefficients. The entries of a single θ are numbers."""
    values = list(coefs.values()) if isinstance(coefs, Mapping) else coefs
    return (
        isinstance(values, list) and bool(values) and not any(isinstance(v, Real) for v in values)
    )


def run_grid(
    points: Mapping[tuple[Hashable, ...], StudyPoint],
    axes: Sequence[str],
    folders: Mapping[tuple[Hashable, ...], Path],
    replications: int | None,
    executor: Workers | None,
    progress: bool | None,
) -> StudyGrid:
    studies = run_points(
        {point: folders.get(key) for key, point in points.items()}, replications, executor, progress
    )
    grid = StudyGrid(dict(zip(points, studies, strict=True)), tuple(axes))
    warn_of(*grid.notes())
    return grid


def folder_of(point: StudyPoint, checkpoint: Path, prefix: str = "") -> Path:
    """Named by the point's design, or by that of its first edition if that folder is there."""
    today, earlier = (
        checkpoint / (prefix + digest_of(one.described())[:_DIGEST_LETTERS])
        for one in (point, point.first_edition())
    )
    return earlier if earlier.exists() and not today.exists() else today


def study_grid(
    model: Model,
    coefs: Coefficients | Sequence[Coefficients] | Mapping[Hashable, Coefficients],
    nobs: int | Sequence[int] | Mapping[Hashable, int | Sequence[int]] | None = None,
    *,
    copula: Copula | Sequence[Copula] | Mapping[Hashable, Copula] | None = None,
    margin: Margin | Sequence[Margin | None] | Mapping[Hashable, Margin | None] | None = None,
    replications: int | None = None,
    executor: Workers | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **others: Any,
) -> StudyGrid:
    """Run `monte_carlo` for every combination of coefficients, sample sizes, copulas and margins.

    Each of those four is one value, a list, or a mapping from your own labels to values. All points
    share one seed, one progress bar and one pool of workers.

    Args:
        model: as in `monte_carlo`.
        coefs: the true coefficients, your own processes, or arrays of samples.
        nobs: the sample sizes. A mapping gives each label of `coefs` its own.
        copula: the copulas.
        margin: the margins; None is the family's own.
        replications: at each point, as in `monte_carlo`.
        executor: as in `monte_carlo`.
        checkpoint: one folder for all points. A grid with more points or replications extends it.
        progress: whether to show a bar; by default, on a terminal.
        **others: any other argument of `monte_carlo`. `truth` may be a mapping that gives each
            label of `coefs` its own.

    Returns:
        The studies, with a tidy table, a LaTeX table and a figure.

    Example:
        >>> import mwlse_jax as mw
        >>> truth = mw.Coefs([1, 1], [[0.3, 0], [0, 0.3]], [[0.3, 0.1], [0.1, 0.3]])
        >>> copulas = [mw.GaussianCopula(rho) for rho in (0.3, 0.9)]
        >>> grid = mw.study_grid(mw.INGARCH(), truth, 200, copula=copulas, replications=20)
        >>> list(grid.studies)
        [(200, 0.3), (200, 0.9)]
    """
    truths = _levels(coefs, listed=_are_several(coefs))
    copulas, margins = (
        _levels(given, listed=isinstance(given, Mapping | list | tuple))
        for given in (copula, margin)
    )
    if isinstance(nobs, Mapping) and set(nobs) != set(truths):
        raise InputError(f"A mapping of sample sizes needs the labels of coefs: {listing(truths)}.")
    shown = [list(truths) != [None], True, list(copulas) != [None], list(margins) != [None]]
    points, stated = {}, others.get("truth")
    for label, truth in truths.items():
        if isinstance(stated, Mapping) and set(stated) == set(truths):
            others["truth"] = stated[label]
        sizes = np.array(nobs[label] if isinstance(nobs, Mapping) else nobs, ndmin=1).tolist()
        for size, (joint, link), (kind, tails) in itertools.product(
            sizes, copulas.items(), margins.items()
        ):
            rows = truth.shape[1] if are_samples(truth) else size
            key = tuple(itertools.compress((label, rows, joint, kind), shown))
            points[key] = StudyPoint(
                model, truth, size, copula=link, margin=tails, label=label, **others
            )
    if not points:
        raise InputError(
            "The grid is empty. Give each of coefs, nobs, copula and margin at least one value."
        )
    folders = {key: folder_of(one, Path(checkpoint)) for key, one in points.items() if checkpoint}
    return run_grid(
        points, list(itertools.compress(_AXES, shown)), folders, replications, executor, progress
    )
