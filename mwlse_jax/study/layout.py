"""How rows and replications are padded and grouped, so that few shapes are compiled."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from mwlse_jax.errors import require_count
from mwlse_jax.estimation.inputs import Inputs
from mwlse_jax.estimation.size import machine_bytes

_CHUNK_BYTES = 32e6
_DEVICE_BYTES = 2e9  # what a vmapped group may take on an accelerator


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def bucket(rows: int, row_cost: int) -> int:
    """The padded length of a single fit: coarse while padding costs less than compiling, then finer."""
    coarse = max(4 ** math.ceil(math.log(rows, 4) - 1e-9), 256)
    if coarse * row_cost <= 2e5:
        return coarse
    fine = 2 ** math.ceil(math.log2(rows))
    return max(fine, 8) if fine * row_cost <= 2e6 else round_up(rows, max(fine // 16, 8))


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
    return Inputs(length=lengths, **{name: stack(name) for name in Inputs._fields if name != "length"})


def padded(inputs: Inputs, rows: int, dtype: str) -> Inputs:
    return jax.tree.map(lambda part: part[0], stacked([inputs], 1, rows, dtype))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Spread:
    """The user's overrides of how work is spread; None is the platform's choice."""

    chunk_size: int | None = None
    width: int | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                require_count(name, value)

    def lanes(self, sample_bytes: float, fit_bytes: float) -> tuple[int, int]:
        """The chunk size and the vmap width on this machine: narrow on a CPU, wide on an accelerator."""
        on_cpu = jax.default_backend() == "cpu"
        width = self.width or (1 if on_cpu else int(np.clip(_DEVICE_BYTES // fit_bytes, 1, 1024)))
        size = self.chunk_size or max(int(np.clip(_CHUNK_BYTES // sample_bytes, 1, 32)), width)
        width = min(width, size)
        return round_up(size, width), width

    def threads(self, fit_bytes: float) -> int:
        """One a device, or one a core on a CPU, as far as memory allows."""
        wanted = max(jax.local_device_count(), cores() if jax.default_backend() == "cpu" else 1)
        return self.workers or int(np.clip(machine_bytes() / fit_bytes, 1, wanted))


def split(numbers: np.ndarray, size: int, workers: int) -> list[np.ndarray]:
    """Chunks of at most `size`, and enough of them to keep the workers busy."""
    count = max(-(-len(numbers) // size), min(len(numbers), workers))
    return np.array_split(numbers, min(round_up(count, workers), len(numbers))) if len(numbers) else []
