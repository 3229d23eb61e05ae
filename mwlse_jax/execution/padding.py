"""Padding rows and lanes, so that few shapes are compiled."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from mwlse_jax.estimation.plan import Inputs
from mwlse_jax.recursions.recursion import Recursion

# Lengths are padded to powers of 4, then of 2, while rows × Jacobian entries a row stay under
# these: up to there the wasted arithmetic costs less than one more compilation.
_COARSE_CELLS = 2e5
_FINE_CELLS = 2e6
_SHORTEST_BUCKET = 256  # rows; all shorter samples share one program
# Whole blocks of rows let the small matrix products run at full speed.
ROW_BLOCK = 8


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def bucket(rows: int, row_cost: int) -> int:
    """A single fit's padded length: coarse while padding is cheaper than compiling."""
    coarse = max(4 ** math.ceil(math.log(rows, 4) - 1e-9), _SHORTEST_BUCKET)
    if coarse * row_cost <= _COARSE_CELLS:
        return coarse
    fine = 2 ** math.ceil(math.log2(rows))
    if fine * row_cost <= _FINE_CELLS:
        return max(fine, ROW_BLOCK)
    return round_up(rows, max(fine // 16, ROW_BLOCK))


def stacked(lanes: Sequence[Inputs], size: int, rows: int, dtype: str) -> Inputs:
    """A chunk of `size` lanes, each with its last row repeated up to `rows`.

    Spare lanes have length 0 and cost nothing.
    """

    def stack(name: str) -> np.ndarray | None:
        parts = [getattr(lane, name) for lane in lanes]
        if parts[0] is None:
            return None
        chunk = np.ones((size, rows, *parts[0].shape[1:]), dtype)
        for lane, part in enumerate(parts):
            chunk[lane, : len(part)], chunk[lane, len(part) :] = part, part[-1]
        return chunk

    lengths = np.array([lane.length for lane in lanes] + [0] * (size - len(lanes)), np.int32)
    return Inputs(
        length=lengths, **{name: stack(name) for name in Inputs._fields if name != "length"}
    )


def bucketed(
    recursion: Recursion, inputs: Inputs, gaps: bool, dtype: str, *, passes: int = 1, rank: int = 1
) -> Inputs:
    """One data set, padded to a length that many share.

    It is to be fitted about `passes` times over. Weights of `rank` 3 add a matrix to each row.
    """
    width = recursion.width(gaps) + (recursion.n if rank == 3 else 0)
    rows = bucket(len(inputs.y), passes * recursion.n * width)
    return jax.tree.map(lambda part: part[0], stacked([inputs], 1, rows, dtype))
