"""A name for a compiled program that covers all it depends on.

Whatever cannot be vouched for has no name.
"""

import dataclasses
import hashlib
import importlib.util
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import cache
from pathlib import Path
from types import FunctionType

import jax
import jaxlib
import numpy as np

from mwlse_jax.core.limits import cores
from mwlse_jax.core.startup import source_digest
from mwlse_jax.core.xla.fusing import fusing
from mwlse_jax.core.xla.user_functions import Snapshot

_PROCESSOR_FACTS = re.compile(r"(vendor_id|cpu family|model|flags|Features|CPU (part|impl\w+))\s*:")


class _Unsure(Exception):
    """A part of a program whose meaning its name could not cover."""


def _own_name(value: type | FunctionType) -> str:
    """Only for the package's own code, which the digest of the source covers."""
    if not value.__module__.startswith("mwlse_jax.") or "<" in value.__qualname__:
        raise _Unsure(value)
    return f"{value.__module__}.{value.__qualname__}"


def _words(value: object) -> Iterator[str]:
    plain = type(value) in (type(None), bool, int, float, str)
    if plain or isinstance(value, np.dtype | np.number | np.bool_ | Enum):
        yield repr(value)
    elif type(value) is bytes:
        yield hashlib.sha256(value).hexdigest()
    elif isinstance(value, type | FunctionType):
        yield value.__name__ if value in (tuple, list, dict, type(None)) else _own_name(value)
    elif isinstance(value, Snapshot) and value.identity.complete:
        yield from _words((value.digest, value.signatures))
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from _words((value.node_data(), value.children()))
    elif isinstance(value, tuple | list):
        yield from (*_words(type(value)), str(len(value)))
        for part in value:
            yield from _words(part)
    elif dataclasses.is_dataclass(value):
        yield from _words(
            (type(value), [getattr(value, field.name) for field in dataclasses.fields(value)])
        )
    else:
        raise _Unsure(value)


@cache
def _processor() -> tuple[str, ...]:
    """The processor's model and features, since code that was compiled for another would crash.

    Where the system does not list them, the host's name is used.
    """
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        if facts := {line for line in lines if _PROCESSOR_FACTS.match(line)}:
            return tuple(sorted(facts))
    return (platform.node(),)


@cache
def _libraries() -> tuple[object, ...]:
    """The libraries' versions.

    Those that are slow to import are known by their files' times instead.
    """
    specs = [importlib.util.find_spec(name) for name in ("jaxopt", "scipy")]
    stamps = [os.stat(spec.origin).st_mtime_ns if spec and spec.origin else None for spec in specs]
    return sys.version, jax.__version__, jaxlib.__version__, np.__version__, stamps


def _settings() -> tuple[object, ...]:
    values = sorted((k, str(value)) for k, value in jax.config.values.items() if "cache" not in k)
    return values, os.environ.get("XLA_FLAGS"), fusing(), cores()


def fingerprint(program: object, device: jax.Device) -> str | None:
    """`program` holds the function, its static arguments and the shapes.

    Only a CPU's programs are known to reload.
    """
    if device.platform != "cpu" or (source := source_digest()) is None:
        return None
    machine = (platform.machine(), _processor(), device.id, len(device.client.devices()))
    try:
        words = _words((source, machine, _libraries(), _settings(), program))
        return hashlib.sha256("\n".join(words).encode()).hexdigest()
    except _Unsure:
        return None
