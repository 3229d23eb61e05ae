"""How estimators and tests performed over replications, with Monte Carlo errors.

The measures and their errors are those of Morris, White and Crowther (2019), Statistics in Medicine
38.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


def mean_with_error(name: str, values: pd.DataFrame) -> dict[str, pd.Series]:
    """Over the values that are not NaN."""
    return {name: values.mean(), f"{name} se": values.sem()}


def _root(name: str, squares: pd.DataFrame) -> dict[str, pd.Series]:
    """The root of a mean, with its error by the delta method."""
    root = squares.mean() ** 0.5
    return {name: root, f"{name} se": squares.sem() / (2 * root)}


def share_with_error(name: str, events: pd.DataFrame | pd.Series) -> dict[str, pd.Series]:
    share, count = events.mean(), np.maximum(events.count(), 1)
    return {name: share, f"{name} se": (share * (1 - share) / count) ** 0.5}


class Judged(NamedTuple):
    """An estimator's replications that converged."""

    params: pd.DataFrame
    bse: pd.DataFrame
    lower: pd.DataFrame  # the limits of its intervals
    upper: pd.DataFrame
    truth: pd.Series
    free: np.ndarray  # the parameters that should have an interval

    def covering(self, values: pd.Series) -> pd.DataFrame:
        """1 or 0; NaN for a parameter that is fixed or has no value. A NaN limit gives 0."""
        inside = (self.lower <= values) & (self.upper >= values)
        return inside.astype(float) * np.where(self.free & values.notna(), 1, np.nan)


def performance(judged: Judged) -> pd.DataFrame:
    """A row a parameter."""
    params, bse, lower, upper, truth, _ = judged
    errors, spread = params - truth, params.std()
    figures = mean_with_error("bias", errors) | _root("RMSE", errors**2)
    figures |= share_with_error("coverage", judged.covering(truth))
    figures |= mean_with_error("mean", params)
    figures |= {
        "empirical SE": spread,
        "empirical SE se": spread / np.sqrt(2 * max(len(params) - 1, 1)),
    }
    figures |= _root("model SE", bse**2) | mean_with_error("length", upper - lower)
    rejected = 1 - judged.covering(0 * truth.fillna(0))
    figures |= share_with_error("rejection", rejected.where(lower.notna()))
    return pd.DataFrame({"truth": truth, **figures})


def efficiency(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of the means of paired squared errors, and each replication's share of its error.

    That is the delta method: the shares' standard error is the ratio's.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = top.mean(0) / bottom.mean(0)
        return ratio, (top - ratio * bottom) / bottom.mean(0)


def as_matrices(triangles: np.ndarray, m: int) -> np.ndarray:
    """(S, m, m) from their upper triangles."""
    rows, columns = np.triu_indices(m)
    matrices = np.empty((len(triangles), m, m))
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices
