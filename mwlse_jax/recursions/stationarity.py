"""The long run of a linear recursion: its persistence and the level where it rests."""

import numpy as np

from mwlse_jax.recursions.block_matrices import sparse_entries, unflatten
from mwlse_jax.recursions.blocks import BlockRecursion

_LARGEST_DENSE = 1500


def _carriers(recursion: BlockRecursion) -> str:
    # Bounded observations cannot make log odds explode, so B does not count under the logit link.
    return "A" if recursion.link.name == "logit" else "AB"


def persistence(recursion: BlockRecursion, theta: np.ndarray) -> float:
    """The spectral radius of the companion matrix of A_l + B_l."""
    if not np.isfinite(theta).all():
        return float("nan")
    blocks = [block for block in recursion.blocks if block.symbol in _carriers(recursion)]
    if not blocks:
        return 0.0
    n, lags = recursion.n, max(block.lag for block in blocks)
    entries: list[tuple[np.ndarray, ...]] = [
        (np.arange(n, n * lags), np.arange(n * (lags - 1)), np.ones(n * (lags - 1)))
    ]
    for block in blocks:
        rows, columns, values = sparse_entries(block, theta)
        entries.append((rows, columns + (block.lag - 1) * n, values))
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    if all(block.term.diagonal for block in blocks):
        companion = np.zeros((n, lags, lags))
        np.add.at(companion, (rows % n, rows // n, columns // n), values)
    elif n * lags <= _LARGEST_DENSE:
        companion = np.zeros((n * lags, n * lags))
        np.add.at(companion, (rows, columns), values)
    else:
        return _radius_by_powers(rows, columns, values, n * lags)
    return float(np.abs(np.linalg.eigvals(companion)).max())


def _radius_by_powers(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> float:
    """The mean growth of a vector under repeated products: three decimals, even with tied eigenvalues."""
    vector: np.ndarray = np.random.default_rng(0).random(size)
    growth = []
    for _ in range(6000):
        vector = np.bincount(rows, values * vector[columns], size)
        growth.append(np.linalg.norm(vector))
        if growth[-1] == 0:
            return 0.0
        vector = vector / growth[-1]
    return float(np.exp(np.mean(np.log(growth[2000:]))))


def resting_mean(recursion: BlockRecursion, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
    """The stationary mean under the identity link, and an approximation of it under the others."""
    coefs = unflatten(recursion, theta)
    carried = sum(getattr(coefs, symbol).sum(0) for symbol in _carriers(recursion))
    constant = coefs.c if exog is None else coefs.c + (coefs.D * exog[:, : coefs.D.shape[1]]).sum(1)
    level = np.linalg.lstsq(np.eye(recursion.n) - carried, constant, rcond=1e-30)[0]
    return level if recursion.link.name == "identity" else np.asarray(recursion.link.mean(level))
