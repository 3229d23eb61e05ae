"""The test of constant parameters: the supremum of the cumulated scores.

With u_t a row's scores, scaled to Σ u_t u_t' = I, and π the share of the rows before a break,

    sup_π |Σ_{t ≤ πT} u_t|² / (π(1 − π))        (Andrews 1993; Zeileis 2005).

Random signs on the rows give its p-value (Hansen 1996). Unlike Andrews' table, they allow for
short samples, and for a covariate that trends or steps.
"""

import numpy as np

from mwlse_jax.core.errors import InputError, require_count
from mwlse_jax.core.limits import MOST_DRAWS
from mwlse_jax.core.summary import TestResult
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.inference.hypotheses import require_converged, unshrunk
from mwlse_jax.inference.pvalues import named

_TRIMMED = 0.15  # of the rows at each end, as is customary
_MOST_BLOCKS, _BLOCKS_A_PARAMETER = 2000, 10  # longer samples' rows share their signs in blocks
_FEWEST_A_PARAMETER = 2  # rows or blocks; the estimates absorb the scores of fewer
_ROUNDING = 1e-8  # of the largest singular value


def _statistics(scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For a break after each row, before which lie these `shares`; 0 where it is trimmed."""
    inside = (shares >= _TRIMMED) & (shares <= 1 - _TRIMMED)
    return inside * (scores.cumsum(0) ** 2).sum(1) / np.where(inside, shares * (1 - shares), 1)


def stability(given: FittedModel, draws: int, seed: int) -> TestResult:
    fit, draws = unshrunk(given), require_count("draws", draws, most=MOST_DRAWS)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    require_converged(fit)
    tested = fit.estimate.bse > 0
    scores = (fit.estimate.influence[:, tested] / fit.estimate.bse[tested]).astype(float)
    rows = np.flatnonzero(scores.any(1))
    length = -(-len(rows) // max(_MOST_BLOCKS, _BLOCKS_A_PARAMETER * tested.sum()))
    # Autocorrelated scores keep one sign over a bandwidth.
    length = max(length, int(fit.estimate.bandwidth or 1))
    starts, scores = np.arange(0, len(rows), length), scores[rows]
    if not tested.any() or len(starts) < _FEWEST_A_PARAMETER * tested.sum():
        raise InputError(
            f"{len(rows)} rows{f' in blocks of {length}' * (length > 1)} cannot show whether "
            f"{tested.sum()} estimated parameters are constant. Test a smaller model."
        )
    blocks, sizes, axes = np.linalg.svd(np.add.reduceat(scores, starts), full_matrices=False)
    kept = sizes > _ROUNDING * sizes[0]
    blocks, shares = blocks[:, kept], np.append(starts[1:], len(rows)) / len(rows)

    leverages = (blocks**2).sum(1)

    def largest(signs: np.ndarray) -> float:
        """Estimating θ takes the part of the signs that the scores explain. The rest is scaled
        back up, as the data's scores are scaled after the fit."""
        left = signs - blocks @ (signs @ blocks)
        left /= np.sqrt(np.average(left**2, weights=leverages))
        return float(_statistics(blocks * left[:, None], shares).max())

    statistic = largest(np.ones(len(blocks)))
    extreme = sum(largest(rng.choice([-1.0, 1.0], len(blocks))) >= statistic for _ in range(draws))
    white = (scores - scores.mean(0)) @ axes[kept].T / sizes[kept]
    last = _statistics(white, np.arange(1, len(rows) + 1) / len(rows)).argmax()
    test = TestResult(
        "the parameters are constant",
        statistic,
        int(kept.sum()),
        own_pvalue=(1 + extreme) / (1 + draws),
        name="sup LM",
        method="cumulated scores, with a multiplier bootstrap",
        date=fit.data.index[rows[last + 1]],
    )
    return named(test, given)
