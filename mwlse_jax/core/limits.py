"""The largest input that is taken (see docs/limits.md), and this process's memory and cores."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mwlse_jax.core.errors import InputError

# Each is far above any real use, and is there to turn a typing error into a message.
MOST_LAGS = 10_000
MOST_STEPS = 1_000_000
MOST_REPLICATIONS = 10_000_000
MOST_ROWS = 100_000_000  # simulated
MOST_FILLED_ROWS = 1_000_000  # added for skipped periods, unless the table has more
MOST_COUNTED_PERIODS = 10_000_000
MOST_DRAWS = 1_000_000  # of a bootstrap, of multipliers or of coefficients
MOST_SERIES = 10_000  # simulated
MOST_STARTS = 10_000
MOST_HARMONICS = 1000
_ALWAYS_AVAILABLE = 1e6  # bytes; below this, asking costs more than the work
_CGROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """That this process may use, by its affinity and its container's CPU quota."""
    from loky import cpu_count  # noqa: PLC0415 (slow to import)

    return int(cpu_count())


def _control_group_limits() -> Iterator[float]:
    """Of this process's own groups and all above them: a SLURM job's limit is on an inner one."""
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += _OWN_GROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers in ("", "memory"):
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                with suppress(OSError, ValueError):
                    yield float((_CGROUPS / controllers / folder / name).read_text())


def _address_space_left() -> Iterator[float]:
    """Under `ulimit -v` or `-d`, less what is mapped already."""
    with suppress(ImportError, OSError):
        import resource  # noqa: PLC0415 (Windows has none)

        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - int(used) * resource.getpagesize()


def machine_bytes() -> float:
    """The least of the physical memory, the control groups' limits and the ulimits.

    MWLSE_MEMORY_GB overrides them.
    """
    if override := os.environ.get("MWLSE_MEMORY_GB"):
        return float(override) * 1e9
    limits = [float("inf"), *_control_group_limits(), *_address_space_left()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")))
    return min(limits)


def require_room(what: str, needed: float, remedy: str) -> None:
    """`needed` is in bytes."""
    if needed > _ALWAYS_AVAILABLE and needed > (available := machine_bytes()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and there is "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )
