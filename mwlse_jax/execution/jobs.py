"""A study's estimators: the engine's, and the user's own."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mwlse_jax.backend.own_functions import OwnFunction
from mwlse_jax.base.status import Status
from mwlse_jax.estimation.estimate import Estimate
from mwlse_jax.estimation.plan import Controls, Inputs, Plan
from mwlse_jax.execution.sources import Samples, as_series
from mwlse_jax.recursions.simulation import ProcessShape


class Outcome(NamedTuple):
    """What an estimator gave for a chunk's samples."""

    params: np.ndarray
    bse: np.ndarray
    cov: np.ndarray | None
    status: np.ndarray
    on_bound: np.ndarray
    adjusted: np.ndarray
    floored: np.ndarray
    whole: Estimate | None = None
    messages: list[str] | None = None
    intervals: np.ndarray | None = None  # (lanes, m, 2), if the estimator gives its own


def as_fitted(y: np.ndarray, exposed: np.ndarray | None) -> np.ndarray:
    """A cell without exposure is a gap. An event in it makes the sample unusable."""
    if exposed is None:
        return y
    return np.where(exposed == 1, y, np.where(np.nan_to_num(y) == 0, np.nan, np.inf))


class Job(NamedTuple):
    """One of the engine's estimators."""

    plan: Plan
    controls: Controls
    inputs: Inputs  # all but y
    # The recursion's columns from a sample's own covariates.
    design: Callable[[np.ndarray], np.ndarray | None]
    exposed: np.ndarray | None  # as in `Dataset`
    first_stage_of: int | None = None  # another job, whose first stage is this one

    @property
    def size(self) -> int:
        return self.plan.recursion.size

    def lane(self, samples: Samples, place: int) -> Inputs:
        inputs = self.inputs._replace(y=as_fitted(samples.y[place], self.exposed))
        if samples.exog is None:
            return inputs
        usable = np.isfinite(own := samples.exog[place]).all()
        return inputs._replace(y=np.where(usable, inputs.y, np.inf), exog=self.design(own))


class OwnJob(NamedTuple):
    """A user's estimator."""

    function: OwnFunction
    size: int
    exog: np.ndarray | None  # those that all samples share, if it takes any
    has_intervals: bool = False

    def arguments(self, samples: Samples, shape: ProcessShape) -> list[np.ndarray]:
        y, exog = as_series(samples.y, shape), samples.exog
        if self.exog is not None:
            exog = np.broadcast_to(self.exog, (len(y), *self.exog.shape))
        return [y] if exog is None or len(self.function.arguments) == 1 else [y, exog]

    def run(self, samples: Samples, shape: ProcessShape, size: int, device: jax.Device) -> Outcome:
        arguments, m = self.arguments(samples, shape), self.size
        (params, cov, limits), messages = self.function.over(
            arguments, [(m,), (m, m), (m, 2)], size, device, retrying=True
        )
        status = np.where(np.isfinite(params).all(1), Status.CONVERGED, Status.NOT_FINITE)
        status[~np.isfinite(samples.y).any((1, 2))] = Status.UNUSABLE_DATA
        variances, never = np.diagonal(cov, axis1=1, axis2=2), np.zeros(params.shape, bool)
        bse = np.sqrt(np.where(variances >= 0, variances, np.nan))
        flags, own = (never, never[:, 0], never[:, 0]), limits if self.has_intervals else None
        return Outcome(params, bse, cov, status, *flags, None, messages, own)
