"""The result of fitting many samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.base.labels import Labels
from mwlse_jax.base.status import Status
from mwlse_jax.estimation.options import Options, fixed_values
from mwlse_jax.estimation.plan import Plan
from mwlse_jax.execution.runs import FitOutcomes, StageOutcome
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.fitting.fitted import FittedModel
from mwlse_jax.inference.diagnostics import dispersions
from mwlse_jax.inference.tables import candidate_names
from mwlse_jax.models.custom import CustomModel
from mwlse_jax.models.model import Model
from mwlse_jax.reporting.batch_notes import adjustments, batch_concerns, batch_failures, warn_of
from mwlse_jax.reporting.summary import Summarized, Summary
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1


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
        bse: (S, m) standard errors; NaN for a parameter that is fixed or not identified.
        objective: (S,) losses at the estimates.
        status: (S,) `Status` values.
        iterations: (S,) solver steps in the last stage.
        dispersion: (S, d) mean squared Pearson residuals.
        on_bound: (S, m): whether an estimate lies on a bound.
        starts_disagree: (S,): whether several starts reached different minima.
        first_stage: the fits that the weights came from; None for a one-stage estimator.
        selected: a table of the working variance and correlation that "auto" chose; None if nothing
            was chosen.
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
        if isinstance(model, CustomModel):
            dynamics = None
        else:
            dynamics = Dynamics(model, labels, options.nonnegative, usual)
        names = plan.recursion.names(labels)
        fixed = ~np.isnan(fixed_values(options.fixed, plan.recursion, labels))

        def stage(outcome: StageOutcome, **more: Any) -> "BatchFit":
            return cls(names, **outcome._asdict(), fixed=fixed, _dynamics=dynamics, **more)

        candidates = np.array(candidate_names(plan.recipe))
        if len(candidates) > 1:
            selected = pd.DataFrame(
                candidates[outcomes.choice], columns=["variance", "correlation"]
            )
        else:
            selected = None
        batch = stage(
            outcomes.final,
            first_stage=stage(outcomes.first) if options.two_stage else None,
            selected=selected,
            adjusted=outcomes.adjusted,
            fallbacks=tuple(options.fallbacks(plan.recursion)),
        )
        warn_of(batch_failures(batch.status, what), batch.concerns)
        return batch

    @classmethod
    def of_records(cls, fits: Sequence[FittedModel | None], series: pd.Index) -> "BatchFit":
        """Fits of different models, over all their parameters. None stands for unusable data."""

        def table(values: Callable[[FittedModel], ArrayLike]) -> pd.DataFrame:
            return pd.DataFrame(
                [dict(fit.by_parameter(values(fit), "")) if fit else {} for fit in fits]
            )

        def column(name: str, otherwise: float) -> np.ndarray:
            return np.array([getattr(fit.estimate, name) if fit else otherwise for fit in fits])

        params = table(lambda fit: fit.estimate.params)
        dispersion = pd.DataFrame([dict(dispersions(fit)) if fit else {} for fit in fits])
        return cls(
            list(params),
            params.to_numpy(),
            table(lambda fit: fit.estimate.bse).to_numpy(),
            column("objective", np.nan),
            column("status", Status.UNUSABLE_DATA),
            column("iterations", 0),
            dispersion.reindex(columns=series).to_numpy(),
            on_bound=table(lambda fit: fit.estimate.on_bound).eq(True).to_numpy(),
            starts_disagree=np.zeros(len(fits), bool),
            fixed=table(lambda fit: fit.free).ne(True).to_numpy(),
        )

    @property
    def converged(self) -> np.ndarray:
        """(S,): whether each fit reached a minimum."""
        return self.status == 0

    @cached_property
    def persistence(self) -> np.ndarray:
        """Each fit's, as in `Fit.persistence`; NaN for a `CustomModel` or a pool."""
        if self._dynamics is None:
            return np.full(len(self), np.nan)
        model, labels, nonnegative, regressors = self._dynamics
        recursion = model.bind(labels, nonnegative)
        return np.array([recursion.persistence(theta, regressors) for theta in self.params])

    @property
    def concerns(self) -> list[str]:
        """What is doubtful about the fits that converged."""
        unidentified = np.isnan(self.bse) & self.converged[:, None] & ~np.asarray(self.fixed, bool)
        adjusted, floored = (np.asarray(flags, bool) for flags in (self.adjusted, self.floored))
        return [
            *self.fallbacks,
            *batch_concerns(self.names, unidentified, self.starts_disagree),
            *adjustments(len(self), adjusted, floored, "fits"),
        ]

    def __len__(self) -> int:
        return len(self.params)

    def to_frame(self) -> pd.DataFrame:
        """`params` as a table, with a row a sample and a column a parameter."""
        return pd.DataFrame(
            self.params,
            pd.RangeIndex(len(self), name="replication"),
            pd.Index(self.names, name="parameter"),
        )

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
