"""What the benchmarks share."""

import os
import platform
import subprocess
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version


def machine() -> str:
    return f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, JAX {version('jax')}"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall-clock time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]


def process_seconds(command: Sequence[str], repeats: int = 1, **environment: str) -> float:
    return seconds(
        lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | environment), repeats
    )
