"""From a test's z to its evidence near a bound, and from that to an interval's limits."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

_MOST_TRIES = 10
_LEAST_GROWTH, _MOST_GROWTH = 1.02, 4.0  # of the distance from the estimate, while none is rejected
_INSIDE = 1 - 1e-6  # a limit stays short of a value that was rejected
_LEAST_SHARE = 0.05  # of a bracket, by which a step stays inside it


def evidence(z: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """|z|, as the normal quantile of its p-value when the null has bounds so far below and above.

    The statistic is z², less the square of the part of z that lies past a bound.
    """
    with np.errstate(all="ignore"):
        ratio = z**2 - np.maximum(-z - below, 0) ** 2 - np.maximum(z - above, 0) ** 2
        root = np.sqrt(np.maximum(ratio, 0))
        tails = [
            log_ndtr(-np.where(root <= room, root, (ratio + room**2) / (2 * room)))
            for room in (np.maximum(below, 0), np.maximum(above, 0))
        ]
        return np.where(np.isinf(z), np.inf, -ndtri_exp(np.logaddexp(*tails) - np.log(2)))


def crossing(
    excess: Callable[[np.ndarray, np.ndarray], np.ndarray],
    first: np.ndarray,
    room: np.ndarray,
    at_zero: float,
    rejected: tuple[np.ndarray, np.ndarray],
    tolerance: float,
) -> np.ndarray:
    """The distances at which `excess(chosen, distances)` turns positive; `room` if it does not.

    A secant search from `first`. `rejected` has distances that are known to be past it, or
    infinity, and their excess. It ends within `tolerance` of 0, with one more secant step.
    """
    low, at_low = np.zeros_like(first), np.full_like(first, at_zero)
    (high, at_high), going = map(np.array, rejected), room > 0
    tried = np.where(first < high, np.minimum(first, room), np.nan)
    for _ in range(_MOST_TRIES):
        with np.errstate(all="ignore"):
            share = np.nan_to_num(at_low / (at_low - np.where(np.isinf(at_high), -at_low, at_high)))
            inside = low + np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE) * (high - low)
        tried = np.where(np.isnan(tried), inside, tried)
        if not going.any():
            break
        found = np.full_like(first, at_zero)
        found[going] = np.nan_to_num(excess(going, tried[going]), nan=at_zero, posinf=np.inf)
        with np.errstate(all="ignore"):
            secant = tried - found * (tried - low) / (found - at_low)
        accepted, close = going & (found <= 0), going & (np.abs(found) < tolerance)
        low, at_low = np.where(accepted, [tried, found], [low, at_low])
        high, at_high = np.where(going & ~accepted, [tried, found], [high, at_high])
        onward = np.where(secant > tried, secant, np.inf)
        onward = np.clip(onward, _LEAST_GROWTH * tried, _MOST_GROWTH * tried)
        # A secant that is nearly level says little about where the root is.
        close &= np.abs(secant - tried) < tolerance * tried
        ended = np.where(
            close, np.minimum(np.clip(secant, low, np.maximum(low, _INSIDE * high)), room), room
        )
        done = close | (accepted & (tried >= room))
        onward = np.where(np.isinf(high), np.minimum(onward, room), np.nan)
        tried, going = np.where(done, ended, np.where(going, onward, tried)), going & ~done
    with np.errstate(all="ignore"):
        tried = np.where(np.isnan(tried), (low + high) / 2, tried)
    return np.where((going & np.isinf(high)) | (room <= 0), room, tried)
