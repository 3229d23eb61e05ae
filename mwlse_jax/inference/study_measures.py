"""How estimators and tests performed over replications, with Monte Carlo errors.

The measures and their errors are those of Morris, White and Crowther (2019), Statistics in Medicine
38.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri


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


def covered(
    params: pd.DataFrame, bse: pd.DataFrame, truth: pd.Series, free: np.ndarray, level: float
) -> pd.DataFrame:
    """1 or 0; NaN for a parameter that is fixed or has no truth. A NaN error gives 0."""
    inside = (params - truth).abs() <= ndtri((1 + level) / 2) * bse
    return inside.astype(float) * np.where(free & truth.notna(), 1, np.nan)


def performance(
    params: pd.DataFrame, bse: pd.DataFrame, truth: pd.Series, free: np.ndarray, level: float
) -> pd.DataFrame:
    """A row a parameter, from the replications that converged."""
    errors, spread = params - truth, params.std()
    figures = mean_with_error("bias", errors) | _root("RMSE", errors**2)
    figures |= share_with_error("coverage", covered(params, bse, truth, free, level))
    figures |= mean_with_error("mean", params)
    figures |= {
        "empirical SE": spread,
        "empirical SE se": spread / np.sqrt(2 * max(len(params) - 1, 1)),
    }
    figures |= _root("model SE", bse**2) | mean_with_error(
        "length", 2 * ndtri((1 + level) / 2) * bse
    )
    figures |= share_with_error(
        "rejection", (1 - covered(params, bse, 0 * truth.fillna(0), free, level)).where(bse.notna())
    )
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
