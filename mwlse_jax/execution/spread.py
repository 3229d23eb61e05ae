"""How replications are grouped into chunks and spread over threads and devices."""

import os
from dataclasses import dataclass

import jax
import numpy as np

from mwlse_jax.base.errors import require_count
from mwlse_jax.base.limits import machine_bytes
from mwlse_jax.execution.padding import round_up

_CHUNK_BYTES = 32e6
_DEVICE_BYTES = 2e9  # what a vmapped group may take on an accelerator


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
