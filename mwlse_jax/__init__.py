"""Two-stage multivariate weighted least squares for non-negative time series, in JAX.

The public names are listed in `__init__.pyi`. Each is imported on its first use, so a call loads
only the libraries that it needs.
"""

import importlib
import re
from pathlib import Path

from mwlse_jax.base.startup import watch_for_forks, without_collections
from mwlse_jax.storage import version1

__version__ = "0.4.0"

_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import (\w+)", _STUB, re.MULTILINE)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with without_collections():
        if _HOMES[name] == __name__:
            return importlib.import_module(f"{__name__}.{name}")
        return globals().setdefault(name, getattr(importlib.import_module(_HOMES[name]), name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


version1.provide_former_modules()
watch_for_forks()
