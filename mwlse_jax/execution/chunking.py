"""How replications are grouped into chunks and spread over threads and devices."""

from dataclasses import dataclass

import numpy as np

from mwlse_jax.backend.settings import devices_in_use, on_a_cpu
from mwlse_jax.base.errors import require_count
from mwlse_jax.base.limits import cores, machine_bytes
from mwlse_jax.execution.padding import round_up

_CHUNK_BYTES = 32e6  # of a chunk's samples, which are copied to a worker
# Handing a chunk over takes a millisecond or two, so it must hold enough work. A fit's memory
# stands in for its time: a chunk has fits that need this many bytes together, within these counts.
# More would leave threads idle at the end.
_CHUNK_WORK, _CHUNK_COUNTS = 4e7, (32, 128)
# The next three are cautious guesses, since no GPU run was measured.
_DEVICE_SHARE = 0.5  # of an accelerator's memory, for a vmapped group
_UNKNOWN_DEVICE_BYTES = 4e9
_WIDEST = 4096  # lanes


def _fitting_width(fit_bytes: float) -> int:
    """The widest power of 2 that the smallest device holds.

    Free memory would vary, and each width is compiled.
    """
    limits = [
        (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES)
        for device in devices_in_use()
    ]
    return 2 ** int(np.log2(np.clip(_DEVICE_SHARE * min(limits) / fit_bytes, 1, _WIDEST)))


@dataclass(frozen=True)
class Chunking:
    """The user's overrides of how work is spread; None is the platform's choice."""

    chunk_size: int | None = None
    width: int | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                require_count(name, value)

    def lanes(self, sample_bytes: float, fit_bytes: float, count: int = _WIDEST) -> tuple[int, int]:
        """The chunk size, and the vmap width: narrow on a CPU, wide on an accelerator."""
        width = self.width or (
            1 if on_a_cpu() else min(_fitting_width(fit_bytes), 1 << (count - 1).bit_length())
        )
        worthwhile = np.clip(2 ** np.floor(np.log2(_CHUNK_WORK / fit_bytes)), *_CHUNK_COUNTS)
        size = self.chunk_size or max(
            int(np.clip(_CHUNK_BYTES // sample_bytes, 1, worthwhile)), width
        )
        width = min(width, size)
        return round_up(size, width), width

    def threads(self, fit_bytes: float) -> int:
        """One a device, or one a core on a CPU, as far as memory allows."""
        wanted = max(len(devices_in_use()), cores() if on_a_cpu() else 1)
        return self.workers or int(np.clip(machine_bytes() / fit_bytes, 1, wanted))


def split(numbers: np.ndarray, size: int, workers: int) -> list[np.ndarray]:
    """Chunks of at most `size`, and enough of them to keep the workers busy."""
    count = max(-(-len(numbers) // size), min(len(numbers), workers))
    if len(numbers):
        return np.array_split(numbers, min(round_up(count, workers), len(numbers)))
    return []
