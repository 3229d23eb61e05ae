"""How much memory a fit needs, so that a hopeless one is refused before it starts."""

import os
from pathlib import Path

import numpy as np

from mwlse_jax.base.errors import InputError
from mwlse_jax.estimation.inputs import Plan


def machine_bytes() -> float:
    """Physical memory, or the container's limit if that is lower. MWLSE_MEMORY_GB overrides both."""
    if override := os.environ.get("MWLSE_MEMORY_GB"):
        return float(override) * 1e9
    try:
        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        limits = [float("inf")]
    for path in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(float(text))
    return min(limits)


def fit_bytes(plan: Plan, rows: int, dtype: str, *, matrix_weights: bool = False) -> float:
    """An estimate from the large arrays: copies of the Jacobian, the scores, the Hessian and the weights."""
    recursion, recipe = plan.recursion, plan.recipe
    n, m, width = recursion.n, recursion.size, recursion.width(plan.gaps)
    rank = 3 if matrix_weights else recipe.rank(recursion.family, plan.gaps)
    cells = rows * (4 * n * (m if rank == 3 else width) + 5 * m + 10 * n) + 12 * m**2
    if recursion.regressions():
        cells += 3 * rows * n * sum(part.parameters.shape[1] for part in recursion.regressions())
    if rank == 3:
        cells += 6 * rows * n**2 * len(recipe.variances)
    elif rank == 2:
        cells += 8 * n**2 * len(recipe.variances) + (2 * (n * width) ** 2 if width < m else 0)
    return float(cells) * np.dtype(dtype).itemsize


def require_memory(plan: Plan, rows: int, dtype: str, *, matrix_weights: bool = False) -> None:
    needed, available = fit_bytes(plan, rows, dtype, matrix_weights=matrix_weights), machine_bytes()
    if needed > available:
        recursion = plan.recursion
        raise InputError(
            f"This fit ({recursion.size:,} parameters, {recursion.d:,} series, {rows:,} rows) needs about "
            f"{needed / 1e9:,.1f} GB of memory, and there is {available / 1e9:,.1f} GB. Try a sparser structure: "
            'A="diagonal" or "scalar", B="diagonal" or a Network, and correlation="equicorrelation".'
        )
