"""What the benchmarks share."""

import io
import os
import platform
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

Name = TypeVar("Name")
RELEASE = "6961cbc"  # 0.4.0
ROOT = Path(__file__).parents[1]
os.environ["MWLSE_CACHE"] = "0"  # or a first call would not be one


def machine() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    processor = model[1] if model else platform.machine()
    return (
        f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, JAX "
        f"{version('jax')}"
    )


@contextmanager
def release_tree(commit: str = RELEASE) -> Iterator[Path]:
    """A folder with the package as released, for PYTHONPATH. It comes from the repository's
    history.
    """
    archive = subprocess.run(
        ["git", "archive", commit, "mwlse_jax"], cwd=ROOT, check=True, capture_output=True
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files,
    ):
        files.extractall(folder, filter="data")
        yield Path(folder)


def python_with(tree: Path, *arguments: str) -> subprocess.Popen[str]:
    """Python with these arguments, which imports the package from `tree`."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(tree), str(ROOT / "benchmarks")])
    }
    command = [sys.executable, "-P", *arguments]
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def next_line(process: subprocess.Popen[str]) -> str:
    """Its answer to an empty line."""
    print(file=process.stdin, flush=True)
    return process.stdout.readline()


def printed_by(tree: Path, *arguments: str) -> str:
    with python_with(tree, *arguments) as process:
        printed = process.communicate()[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return printed


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall-clock time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return sorted(times)[repeats // 2]


def least_seconds(works: Mapping[Name, Callable[[], object]], rounds: int = 5) -> dict[Name, float]:
    """The best time of each.

    They take turns, so that a busy moment hits all alike; the first round warms up.
    """
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(rounds)]
    return {name: min(one[name] for one in times) for name in works}


def process_seconds(command: Sequence[str], repeats: int = 1, **environment: str) -> float:
    return seconds(
        lambda: subprocess.run(
            command, check=True, stdout=subprocess.DEVNULL, env=os.environ | environment
        ),
        repeats,
    )
