"""How much memory a fit needs, so that a hopeless one is refused before it starts."""

import numpy as np

from mwlse_jax.base.limits import require_room
from mwlse_jax.estimation.inputs import Plan


def fit_bytes(plan: Plan, rows: int, dtype: str, *, matrix_weights: bool = False) -> float:
    """An estimate from the large arrays: copies of the Jacobian, the scores, the Hessian and the weights."""
    recursion, recipe = plan.recursion, plan.recipe
    n, m, width = recursion.n, recursion.size, recursion.width(plan.gaps)
    rank = 3 if matrix_weights else recipe.rank(recursion.family, plan.gaps)
    cells = rows * (4 * n * (m if rank == 3 else width) + 5 * m + 10 * n)
    cells += 12 * n * width**2 + 4 * min(rows, m) ** 2 + 8 * rows * m if plan.bordered else 12 * m**2
    if recursion.regressions():
        cells += 3 * rows * n * sum(part.parameters.shape[1] for part in recursion.regressions())
    if rank == 3:
        cells += 6 * rows * n**2 * len(recipe.variances)
    elif rank == 2:
        cells += 8 * n**2 * len(recipe.variances) + (2 * (n * width) ** 2 if width < m else 0)
    return float(cells) * np.dtype(dtype).itemsize


def require_memory(plan: Plan, rows: int, dtype: str, *, matrix_weights: bool = False) -> None:
    recursion = plan.recursion
    require_room(
        f"This fit ({recursion.size:,} parameters, {recursion.d:,} series, {rows:,} rows)",
        fit_bytes(plan, rows, dtype, matrix_weights=matrix_weights),
        'Try a sparser structure: A="diagonal" or "scalar", B="diagonal" or a Network, and '
        'correlation="equicorrelation".',
    )
