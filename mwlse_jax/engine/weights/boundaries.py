"""Means at or near the edge of the data's range.

Compiled code and results, in NumPy, share these rules.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from mwlse_jax.core.types import Cells, Scalar
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.sample import Sample

# These are rules of thumb; docs/estimators.md explains them. A mean nearer to the edge of its range
# than this share of the series' average would get an overwhelming weight.
_EDGE = 1e-6
# All means of such a series are kept this share inside, which bounds its weights at ten times the
# usual.
_RETREAT = 0.1
# A zero whose mean is below this many events was all but certain, and says nothing about the
# dispersion.
_VANISHING = 0.05
# In a series with such a zero, moments are taken only over the means from this many events up.
_INFORMATIVE = 0.5
# Positive data have no unit event; this share of the series' average stands for it.
_CONTINUOUS_EVENT = 0.01


def _by_series(family: Family, used: Array) -> Array:
    return used[:, : used.shape[1] // family.groups]


def least_distances(family: Family, mean: Cells, sample: Sample) -> Array:
    """(edges, d): how near to each edge a rate may come.

    Free signs can give a mean at or below 0, or a probability at or above 1. In a series where that
    happens, no mean is taken nearer to the edge than a tenth of the series' own average.
    """
    xp, levels = mean.__array_namespace__(), family.edge_distances(sample.level)
    near = _by_series(family, sample.used)[:, None] & (
        family.edge_distances(mean / sample.size) <= _EDGE * levels
    )
    return xp.where(near.any(0), _RETREAT * levels, _EDGE * levels)


def moved_inside(family: Family, mean: Array, size: Array | float, least: Array | float) -> Array:
    if not family.has_edge:
        return mean
    raised = mean.__array_namespace__().maximum(family.edge_distances(mean / size), least)
    if family.of_probabilities:
        raised = (raised / raised.sum(-2, keepdims=True))[..., :-1, :]
    return raised.reshape(mean.shape) * size


def inside_range(family: Family, mean: Cells, sample: Sample) -> tuple[Cells, Scalar]:
    """Means at which the variance is safely positive, and how many were moved."""
    least = least_distances(family, mean, sample)
    moved = _by_series(family, sample.used)[:, None] & (
        family.edge_distances(mean / sample.size) < least
    )
    return moved_inside(family, mean, sample.size, least), (moved & (family.has_edge)).sum(
        dtype=np.int32
    )


class InformativeCells(NamedTuple):
    """The cells whose residuals say something about the dispersion and the correlation."""

    cells: Array  # (T, d)
    # (T, d): the mean below which a cell is left out; 0 in a series that keeps all.
    least: Array | float


def informative_cells(family: Family, mean: Cells, sample: Sample) -> InformativeCells:
    """All cells in use, less those of constant series and those in a season of zeros."""
    xp, (lowest, highest) = mean.__array_namespace__(), sample.extremes(family)
    varies = highest > lowest
    used = _by_series(family, sample.used) & varies.reshape(family.groups, -1).any(0)
    if not family.has_edge:
        return InformativeCells(used, 0.0)
    family = family.given(sample.size)
    typical = family.edge_distances(sample.level * sample.size)
    distances = family.edge_distances(mean)
    event = _CONTINUOUS_EVENT * typical if family.of_amounts else xp.minimum(typical, 1)
    dead = used[:, None] & (distances < _VANISHING * event) & (family.edge_distances(sample.y) == 0)
    least = xp.where(dead.any(0), _INFORMATIVE * event, -xp.inf)
    # Of several categories, one that is ruled out leaves the others to be drawn.
    return InformativeCells(
        used & ((distances >= least).sum(1) >= min(distances.shape[1], 2)),
        xp.maximum(least[:, 0], 0),
    )
