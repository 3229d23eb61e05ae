"""Proper scores of forecasts that are given as samples."""

import numpy as np


def crps(paths: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """E|X − y| − E|X − X'|/2 from samples along the first axis, without the bias of a finite ensemble."""
    count = len(paths)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(paths - actual).mean(0) - np.tensordot(weights, np.sort(paths, axis=0), 1)
