"""Keeping a fitted season in phase. `harmonics` counts rows from 0, so on later dates it starts anew."""

from collections.abc import Sequence

import numpy as np

from mwlse_jax.base.errors import listing, warn
from mwlse_jax.data.matching import HARMONIC

_EXACT = 1e-7  # of a wave's size: what rounding leaves
_FEWEST_ROWS = 8


def _wave(past: np.ndarray, rows: int) -> np.ndarray | None:
    """The first `rows` values of the sinusoid that `past` follows exactly, if it does."""
    steps = np.diff(past)
    if len(past) < _FEWEST_ROWS or not steps[1:-1].any():
        return None
    # A sinusoid's differences obey x[t + 1] + x[t - 1] = 2 cos(ω) x[t].
    cosine = (steps[2:] + steps[:-2]) @ steps[1:-1] / (2 * steps[1:-1] @ steps[1:-1])
    angles = np.arccos(np.clip(cosine, -1, 1)) * np.arange(rows)
    basis = np.stack([np.ones(rows), np.sin(angles), np.cos(angles)], axis=1)
    wave = basis @ np.linalg.lstsq(basis[: len(past)], past, rcond=_EXACT)[0]
    return wave if np.abs(wave[: len(past)] - past).max() <= _EXACT * np.ptp(past) else None


def in_phase(names: Sequence[str], past: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The (rows, 1 or n, k) `later` covariates, with waves that started anew replaced by their continuation.

    Columns that `harmonics` named always continue, unless all are 0, which asks for a forecast without the season.
    """
    found = {
        k: _wave(past[:, 0, k], len(past) + len(later))
        for k in range(len(names))
        if (past[..., k] == past[:, :1, k]).all()
    }
    waves = {k: wave for k, wave in found.items() if wave is not None}

    def equals(k: int, values: np.ndarray) -> bool:
        return bool(np.abs(later[..., k] - values[:, None]).max() <= 100 * _EXACT * np.ptp(waves[k]))

    off = [k for k, wave in waves.items() if not equals(k, wave[len(past) :])]
    # Two values that alternate may be a user's indicator, which is theirs to set.
    smooth = [k for k in off if len(np.unique(past[:, 0, k].round(6))) > 2]
    anew = bool(smooth) and all(equals(k, waves[k][: len(later)]) for k in smooth)
    named = [k for k in off if HARMONIC.fullmatch(names[k])] if later[..., list(waves)].any() else []
    result = later.copy()
    for k in {*named, *(smooth if anew else ())}:
        result[..., k] = waves[k][len(past) :, None]
    if (named and not anew) or (anew and set(smooth) - set(named)):
        warn(
            f"{listing([names[k] for k in named or smooth])} did not continue the fitted season, and are replaced by "
            "waves that do."
        )
    return result
