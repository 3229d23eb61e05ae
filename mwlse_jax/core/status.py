"""How a fit ended. Compiled code returns these values; the edge turns them into words."""

from enum import IntEnum

from mwlse_jax.storage import stored


@stored
class Status(IntEnum):
    """How a fit ended. Batches and studies hold these as whole numbers.

    Attributes:
        CONVERGED: 0. A minimum was reached.
        MAX_ITERATIONS: 1. The solver ran out of steps.
        STALLED: 2. No step lowered the loss, although it was not at a minimum.
        NOT_FINITE: 3. The loss or its derivative could not be computed at the start.
        FIRST_STAGE_FAILED: 4. The last stage converged, but on weights from a fit that had not.
        INVALID_WEIGHTS: 5. The working covariance was not positive definite.
        CORRELATION_OUT_OF_RANGE: 6. The unscaled equicorrelation was no correlation.
        REWEIGHTING_UNSETTLED: 7. Under iterations="converge" the estimates kept moving, or under
            shrinkage the spreads.
        UNUSABLE_DATA: 8. A series was constant, not finite or out of range.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    NOT_FINITE = 3
    FIRST_STAGE_FAILED = 4
    INVALID_WEIGHTS = 5
    CORRELATION_OUT_OF_RANGE = 6
    REWEIGHTING_UNSETTLED = 7
    UNUSABLE_DATA = 8

    @property
    def message(self) -> str:
        """The cause in words, with a remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.MAX_ITERATIONS: (
        "the solver ran out of iterations; raise maxiter, or try n_starts=5 or a sparser A"
    ),
    Status.STALLED: (
        "the solver stopped short of a minimum; try n_starts=5, another start or a sparser A"
    ),
    Status.NOT_FINITE: (
        "the loss or its derivative is not finite at the start; give a start whose means are "
        "valid for the data"
    ),
    Status.FIRST_STAGE_FAILED: (
        "the first stage did not converge; raise maxiter, or try n_starts=5 or a sparser A"
    ),
    Status.INVALID_WEIGHTS: (
        "the working covariance is not positive definite in some row; check the function given"
    ),
    Status.CORRELATION_OUT_OF_RANGE: (
        "the unscaled equicorrelation is outside (-1/(d-1), 1), so the weights are not positive "
        "definite; this happens when the residuals vary more than the working variance says. Use "
        "standardize=True"
    ),
    Status.REWEIGHTING_UNSETTLED: (
        "the weights did not settle; use a fixed number of iterations, or with shrinkage fewer lags"
    ),
    Status.UNUSABLE_DATA: "a series is constant, not finite or outside the model's range",
}
