"""How replications are grouped into chunks and spread over threads and devices."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mwlse_jax.core.arrays import round_up
from mwlse_jax.core.errors import require_count
from mwlse_jax.core.limits import cores, machine_bytes
from mwlse_jax.core.xla.settings import devices_in_use, on_a_cpu

_CHUNK_BYTES = 32e6  # of a chunk's samples, which are copied to a worker
# Handing a chunk over takes a millisecond or two, so it must hold enough work. A fit's memory
# stands in for its time: a chunk has fits that need this many bytes together, within these counts.
# More would leave threads idle at the end.
_CHUNK_WORK, _CHUNK_COUNTS = 4e7, (32, 128)
_OWN_CHUNK = 256  # if only a user's functions run, which are vmapped and so gain from width
HOST_COPIES = 4  # of a chunk's samples: as drawn, padded, and on their ways to and from a device
# An accelerator waits for its slowest lane's many small kernels, so its rate grows with the width.
_DEVICE_SHARE = 0.8  # of its memory, for all the lanes that run on it
_UNKNOWN_DEVICE_BYTES = 4e9
_WIDEST = 65_536  # lanes; the most that was measured


class Machine(NamedTuple):
    threads: int  # that keep its cores, or its accelerators, busy
    host_bytes: float
    device_bytes: float | None = None  # of its smallest accelerator; None on a CPU


class Work(NamedTuple):
    """The sizes are those of one replication."""

    replications: int
    sample_bytes: float
    fit_bytes: float  # 0 if the engine fits nothing
    simulation_bytes: float = 0

    @property
    def peak_bytes(self) -> float:
        return max(self.fit_bytes, self.simulation_bytes) + HOST_COPIES * self.sample_bytes


class Crew(NamedTuple):
    """The workers of a user's executor."""

    slots: int = 0  # how many chunks they run at once; 0 for the machine's own threads
    a_machine: int = 0  # how many of those share a process, and so its devices


class Spread(NamedTuple):
    size: int  # lanes in a chunk
    width: int  # how many of them are vmapped together
    threads: int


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


def this_machine() -> Machine:
    """A device's whole limit counts: its free memory would vary, and each width is compiled."""
    devices = devices_in_use()
    if on_a_cpu():
        return Machine(max(len(devices), cores()), machine_bytes())
    limits = [
        (one.memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES) for one in devices
    ]
    return Machine(len(devices), machine_bytes(), min(limits))


def spread_of(machine: Machine, work: Work, asked: Chunking, crew: Crew | None = None) -> Spread:
    """Narrow on a CPU. On an accelerator, as wide as its memory holds and its work fills."""
    slots, sharing = (one or asked.workers or machine.threads for one in crew or Crew())
    width = asked.width or 1
    if machine.device_bytes is not None and asked.width is None:
        room = _DEVICE_SHARE * machine.device_bytes / math.ceil(sharing / machine.threads)
        fitting = 2 ** int(np.log2(np.clip(room / work.peak_bytes, 1, _WIDEST)))
        width = min(fitting, 1 << (math.ceil(work.replications / slots) - 1).bit_length())
    worthwhile = _OWN_CHUNK
    if work.fit_bytes:
        worthwhile = np.clip(2 ** np.floor(np.log2(_CHUNK_WORK / work.fit_bytes)), *_CHUNK_COUNTS)
    usual = int(np.clip(_CHUNK_BYTES // work.sample_bytes, 1, worthwhile))
    size = asked.chunk_size or (max(usual, width) if machine.device_bytes is None else width)
    width = min(width, size)
    size = round_up(size, width)
    # An accelerator holds the fits' arrays itself, and the host only the samples.
    on_host = HOST_COPIES * size * work.sample_bytes
    on_host += width * work.peak_bytes * (machine.device_bytes is None)
    threads = asked.workers or int(np.clip(machine.host_bytes / on_host, 1, machine.threads))
    return Spread(size, width, threads)


def split(numbers: np.ndarray, size: int, workers: int) -> list[np.ndarray]:
    """Chunks of at most `size`, and enough of them to keep the workers busy."""
    count = max(-(-len(numbers) // size), min(len(numbers), workers))
    if len(numbers):
        return np.array_split(numbers, min(round_up(count, workers), len(numbers)))
    return []
