"""The result of fitting many samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax.errors import ConvergenceWarning, listing, warn
from mwlse_jax.estimation.inputs import Plan
from mwlse_jax.results.report import Summary
from mwlse_jax.results.stored import Stored
from mwlse_jax.results.summary import candidate_names
from mwlse_jax.status import Status
from mwlse_jax.study.kernels import Outcome, Outcomes


def failure_counts(status: np.ndarray) -> str:
    """How many fits ended in each kind of failure."""
    codes, counts = np.unique(status[status != 0], return_counts=True)
    return "; ".join(f"{count}: {Status(code).message}" for code, count in zip(codes, counts, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class BatchFit(Stored):
    """What `fit_batch` returns: NumPy arrays with one row a sample."""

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
    selected: pd.DataFrame | None = None  # the working variance and correlation that "auto" chose

    @classmethod
    def of(cls, names: list[str], outcomes: Outcomes, plan: Plan, *, two_stage: bool) -> "BatchFit":
        def stage(outcome: Outcome, **more: Any) -> "BatchFit":
            return cls(names, **outcome._asdict(), **more)

        candidates = np.array(candidate_names(plan.recipe))
        selected = (
            pd.DataFrame(candidates[outcomes.choice], columns=["variance", "correlation"])
            if len(candidates) > 1
            else None
        )
        return stage(outcomes.final, first_stage=stage(outcomes.first) if two_stage else None, selected=selected)

    @property
    def converged(self) -> np.ndarray:
        return self.status == 0

    def __len__(self) -> int:
        return len(self.params)

    def to_frame(self) -> pd.DataFrame:
        """`params` with labels."""
        return pd.DataFrame(
            self.params, pd.RangeIndex(len(self), name="replication"), pd.Index(self.names, name="parameter")
        )

    def _failures(self, what: str) -> str | None:
        failed = np.flatnonzero(~self.converged)
        if not len(failed):
            return None
        causes = failure_counts(self.status)
        return f"{len(failed)} of {len(self)} {what} did not converge (numbers {listing(failed)}). {causes}."

    def _other_concerns(self) -> list[str]:
        unknown = np.isnan(self.bse) & self.converged[:, None]
        concerns = []
        if unknown.any():
            concerns.append(
                f"In {unknown.any(1).sum()} of {len(self)} fits some parameters are not identified and have NaN "
                f"standard errors: {listing(np.array(self.names)[unknown.any(0)])}."
            )
        if self.starts_disagree.any():
            concerns.append(
                f"In {self.starts_disagree.sum()} of {len(self)} fits the starts ended at different minima; "
                "the lowest is kept."
            )
        return concerns

    def _warn(self, what: str = "fits") -> None:
        if failures := self._failures(what):
            warn(failures, ConvergenceWarning)
        for concern in self._other_concerns():
            warn(concern)

    def summary(self) -> Summary:
        """The converged estimates across the samples."""
        kept = self.to_frame()[self.converged]
        table = pd.DataFrame({"mean": kept.mean(), "std": kept.std()})
        table["median std err"] = pd.DataFrame(self.bse[self.converged], columns=kept.columns).median()
        failures = self._failures("fits")
        facts = {"Samples": str(len(self)), "Converged": str(self.converged.sum())}
        return Summary(
            "Batch of fits", facts, {"Estimates": table}, ([failures] if failures else []) + self._other_concerns()
        )

    def __repr__(self) -> str:
        return f"<Batch of {len(self)} fits of {len(self.names)} parameters, {self.converged.sum()} converged>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
