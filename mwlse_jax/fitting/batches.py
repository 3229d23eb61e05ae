"""`fit_batch`, and its result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import InputError, listing, warn_of
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.status import Status
from mwlse_jax.core.summary import Summarized, Summary
from mwlse_jax.core.tables import as_array, is_labelled
from mwlse_jax.core.types import TableLike
from mwlse_jax.engine.facets import persistence_of
from mwlse_jax.engine.model import Model
from mwlse_jax.engine.options import Options, fixed_values
from mwlse_jax.engine.plan import Inputs, Plan
from mwlse_jax.engine.recursion import functions_of
from mwlse_jax.engine.sparsity import were_dropped
from mwlse_jax.engine.traced import exposure_or_trials
from mwlse_jax.fitting.checks import prepare
from mwlse_jax.fitting.chunking import Chunking
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.intake import series_of, table_of, with_regressors
from mwlse_jax.fitting.runs import FitOutcomes, StageOutcome, fit_many
from mwlse_jax.fitting.tables import candidate_names
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1


def batch_failures(status: np.ndarray, what: str) -> list[str]:
    failed = np.flatnonzero(status != 0)
    kinds = zip(*np.unique(status[failed], return_counts=True), strict=True)
    causes = "; ".join(f"{count}: {Status(code).message}" for code, count in kinds)
    counted = f"{len(failed)} of {len(status)} {what} did not converge"
    return [f"{counted} (numbers {listing(failed)}). {causes}."] * bool(causes)


def adjustments(count: int, adjusted: np.ndarray, floored: np.ndarray, what: str) -> Iterator[str]:
    if adjusted.any():
        yield (
            f"In {adjusted.sum()} of {count} {what} a first-stage mean or the correlation was "
            "moved into range to build the weights."
        )
    if floored.any():
        yield (
            f"In {floored.sum()} of {count} {what} a floor kept the means of rows that are always "
            "0 from vanishing."
        )


@stored
class Dynamics(NamedTuple):
    """What a persistence depends on, besides θ."""

    model: Model
    labels: Labels
    nonnegative: bool | None
    regressors: np.ndarray | None  # their average


@stored
@dataclass(frozen=True, eq=False, repr=False)
class BatchFit(Summarized, OpensVersion1):
    """What `fit_batch` returns: NumPy arrays with a row for each of the S samples. Its length is S.

    Attributes:
        names: the m parameters' names.
        params: (S, m) estimates. Those of a fit that failed are kept, so select by `converged`.
        bse: (S, m) standard errors; NaN for a parameter that is fixed, dropped or not identified.
        objective: (S,) losses at the estimates.
        status: (S,) `Status` values.
        iterations: (S,) solver steps in the last stage.
        dispersion: (S, d) mean squared Pearson residuals.
        on_bound: (S, m): whether an estimate lies on a bound.
        starts_disagree: (S,): whether several starts reached different minima.
        first_stage: the fits that the weights came from; None for a one-stage estimator.
        selected: a table of the working variance and correlation that "auto" chose; None if nothing
            was chosen.
        variance_params: (S, d), as in `Fit.variance_params`; NaN for a fit whose working variance
            has none, and None if no fit's has.
    """

    names: list[str]
    params: np.ndarray
    bse: np.ndarray
    objective: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    dispersion: np.ndarray
    on_bound: np.ndarray
    starts_disagree: np.ndarray
    first_stage: "BatchFit | None" = None
    selected: pd.DataFrame | None = None
    floored: np.ndarray | None = None  # how many means the floor held up
    # Whether means or the correlation were moved to build the weights.
    adjusted: np.ndarray | None = None
    # (m,), or a row a sample: the parameters that were not estimated.
    fixed: np.ndarray | None = None
    fallbacks: tuple[str, ...] = ()
    _dynamics: Dynamics | None = None
    variance_params: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        outcomes: FitOutcomes,
        model: Model,
        plan: Plan,
        options: Options,
        data: Dataset,
        what: str = "fits",
    ) -> "BatchFit":
        """Also warns of whatever went wrong; `what` names the fits in the warning."""
        labels = data.labels
        usual = None if data.regressors is None else data.regressors.mean(0, keepdims=True)
        # A user's step function may not pickle, and has no persistence.
        dynamics = (
            None
            if functions_of(plan.recursion)
            else Dynamics(model, labels, options.nonnegative, usual)
        )
        names = plan.recursion.params.names(labels)
        fixed = ~np.isnan(fixed_values(options.fixed, plan.recursion, labels))

        def stage(outcome: StageOutcome, **more: Any) -> "BatchFit":
            held = fixed | were_dropped(outcome.params, outcome.bse) if plan.sparse else fixed
            outcome = outcome._replace(bse=np.where(held, np.nan, outcome.bse))
            return cls(names, **outcome._asdict(), fixed=held, _dynamics=dynamics, **more)

        candidates, variances = np.array(candidate_names(plan.recipe)), outcomes.variance_parameters
        selected = pd.DataFrame(candidates[outcomes.choice], columns=["variance", "correlation"])
        batch = stage(
            outcomes.final,
            first_stage=stage(outcomes.first) if options.two_stage else None,
            selected=selected if len(candidates) > 1 else None,
            adjusted=outcomes.adjusted,
            variance_params=variances
            if options.two_stage and not np.isnan(variances).all()
            else None,
            fallbacks=tuple(options.fallbacks(plan.recursion)),
        )
        warn_of(batch_failures(batch.status, what), batch.concerns)
        return batch

    @property
    def converged(self) -> np.ndarray:
        """(S,): whether each fit reached a minimum."""
        return self.status == 0

    @cached_property
    def persistence(self) -> np.ndarray:
        """Each fit's, as in `Fit.persistence`; NaN where that is."""
        if self._dynamics is None:
            return np.full(len(self), np.nan)
        model, labels, nonnegative, regressors = self._dynamics
        recursion = model.bind(labels, nonnegative)
        return np.array([persistence_of(recursion, theta, regressors) for theta in self.params])

    @property
    def concerns(self) -> list[str]:
        """What is doubtful about the fits that converged."""
        unidentified = np.isnan(self.bse) & self.converged[:, None] & ~np.asarray(self.fixed, bool)
        adjusted, floored = (np.asarray(flags, bool) for flags in (self.adjusted, self.floored))
        notes, count = list(self.fallbacks), len(self)
        if unidentified.any():
            notes.append(
                f"In {unidentified.any(1).sum()} of {count} fits some parameters are not "
                "identified and have NaN standard errors: "
                f"{listing(np.array(self.names)[unidentified.any(0)])}."
            )
        if split := self.starts_disagree.sum():
            notes.append(
                f"In {split} of {count} fits the starts ended at different minima; the lowest "
                "is kept."
            )
        return [*notes, *adjustments(count, adjusted, floored, "fits")]

    def __len__(self) -> int:
        return len(self.params)

    def to_frame(self) -> pd.DataFrame:
        """`params` as a table, with a row a sample and a column a parameter."""
        rows = pd.RangeIndex(len(self), name="replication")
        return pd.DataFrame(self.params, rows, pd.Index(self.names, name="parameter"))

    def summary(self) -> Summary:
        """A `Summary` of the converged estimates across the samples, with notes on what failed."""
        kept = self.to_frame()[self.converged]
        table = pd.DataFrame({"mean": kept.mean(), "std": kept.std()})
        table["median std err"] = pd.DataFrame(
            self.bse[self.converged], columns=kept.columns
        ).median()
        facts = {"Samples": str(len(self)), "Converged": str(self.converged.sum())}
        notes = batch_failures(self.status, "fits") + self.concerns
        if count := (self.persistence[self.converged] >= 1).sum():
            notes.append(
                f"In {count} of {len(self)} fits the persistence is 1 or more, so the fitted "
                "process is not stationary."
            )
        return Summary("Batch of fits", facts, {"Estimates": table}, notes)

    def __repr__(self) -> str:
        return (
            f"<Batch of {len(self)} fits of {len(self.names)} parameters, {self.converged.sum()} "
            "converged>"
        )


def _samples(model: Model, samples: Any, missing: str) -> Dataset:
    """A data set whose y is (S, T, n)."""
    if isinstance(samples, list | tuple) and samples and is_labelled(samples[0]):
        if len({tuple(getattr(sample, "columns", ())) for sample in samples}) > 1:
            raise InputError(
                "The samples have different columns. Give them all the same, in the same order."
            )
        sets = [series_of(model, table_of(model, sample, missing)) for sample in samples]
        if len({(data.y.shape, data.labels) for data in sets}) > 1:
            raise InputError(
                "The samples differ in their number of rows or their categories. Make them all "
                "alike."
            )
        return replace(sets[0], y=np.stack([data.y for data in sets]))
    array = as_array("Y", samples)
    if array.ndim != 3 or not array.size:
        raise InputError(
            f"Y must have shape (S, T, d): samples, time, series; got shape {array.shape}. For one "
            "sample use fit."
        )
    if array.dtype.kind in "biuf" and not model.categorical:  # a table of all would copy them twice
        first = series_of(model, table_of(model, array[0], missing))
        return replace(first, y=array.astype(float, copy=False))
    flat = series_of(model, table_of(model, array.reshape(-1, array.shape[2]), missing))
    return replace(
        flat, y=flat.y.reshape(*array.shape[:2], -1), index=pd.RangeIndex(array.shape[1])
    )


def _own_regressors(
    read: Callable[..., Dataset], data: Dataset, exog: np.ndarray, number: int
) -> np.ndarray | None:
    try:
        return read(replace(data, y=data.y[number]), exog=exog).regressors
    except InputError as error:
        raise InputError(f"In replication {number}: {error}") from None


def fit_batch(
    model: Model,
    Y: ArrayLike | Sequence[TableLike],
    *,
    exog: TableLike | None = None,
    exposure: TableLike | None = None,
    trials: TableLike | None = None,
    signs: TableLike | None = None,
    chunk_size: int | None = None,
    width: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> BatchFit:
    """Fit one model to many samples, in parallel and with one compilation.

    Args:
        model: as in `fit`.
        Y: an (S, T, d) array, or a list of S tables of one shape.
        exog: covariates that all samples share, as in `fit`; or each sample's own, (S, T, 1, k) or
            (S, T, d, k).
        exposure: as in `fit`, shared by the samples.
        trials: likewise.
        signs: likewise.
        chunk_size: how many samples a worker takes at a time.
        width: how many of those are computed side by side. By default 1 on a CPU, and on a GPU what
            its memory holds.
        workers: threads; by default one a core, or one a device.
        progress: whether to show a bar; by default, on a terminal.
        **options: those of `fit`.

    Returns:
        Arrays with a row a sample. A fit that fails is counted in a warning and marked in
        `converged`.

    Example:
        >>> import mwlse_jax as mw
        >>> Y = mw.simulate(mw.INGARCH(), mw.Coefs([2], [[0.3]], [[0.4]]), 200, replications=20)
        >>> mw.fit_batch(mw.INGARCH(), Y).params.shape
        (20, 3)
    """
    settings = Options.of(options)
    data = _samples(model, Y, settings.missing)
    count, own_exog, exposure = len(data.y), None, exposure_or_trials(exposure, trials)
    read = partial(with_regressors, model=model, exposure=exposure, signs=signs)
    if not is_labelled(exog) and (stack := as_array("exog", exog)).ndim == 4:
        if len(stack) != count:
            raise InputError(f"exog has {len(stack)} samples but Y has {count}.")
        own_exog = [_own_regressors(read, data, one, number) for number, one in enumerate(stack)]
        exog = stack[0]
    data = read(data, exog=exog)
    plan, controls, weights = prepare(model, data, settings)
    shared = data.inputs(weights)

    def lane(number: int) -> Inputs:
        own = shared.exog if own_exog is None else own_exog[number]
        return shared._replace(y=data.y[number], exog=own)

    outcomes = fit_many(
        plan, controls, lane, count, len(data.index), Chunking(chunk_size, width, workers), progress
    )
    return BatchFit.of(outcomes, model, plan, settings, data)
