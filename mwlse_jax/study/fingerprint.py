"""A study's design as JSON values, for telling whether a checkpoint belongs to it.

Options at their defaults are left out, so that a release can add options and still open old checkpoints.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from mwlse_jax.base.arrays import Frozen
from mwlse_jax.estimation.options import Options
from mwlse_jax.models.model import Model
from mwlse_jax.simulation.process import Process, Shape

_FUNCTION = "<function>"
_LONGEST_LISTED = 200


def _numbers(array: np.ndarray) -> Any:
    # Twelve digits, because the last ones of a Cholesky factor differ between machines.
    listed = [float(f"{value:.12g}") + 0.0 for value in array.ravel().tolist()]
    if len(listed) <= _LONGEST_LISTED:
        return np.reshape(listed, array.shape).tolist()
    return {"shape": list(array.shape), "sha256": hashlib.sha256(json.dumps(listed).encode()).hexdigest()}


def _plain(value: object) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Frozen):
        return {"values": _numbers(value.array), "labels": value.labels}
    if callable(value):
        return _FUNCTION
    if is_dataclass(value):
        parts = {field.name: (_plain(getattr(value, field.name)), field.default) for field in fields(value)}
        changed = {
            name: part for name, (part, default) in parts.items() if default is MISSING or part != _plain(default)
        }
        return {"type": type(value).__name__} | changed
    if hasattr(value, "_asdict"):
        return {"type": type(value).__name__} | {
            name: _plain(part) for name, part in value._asdict().items() if part is not None and name != "derived"
        }
    if isinstance(value, Mapping):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(part) for part in value]
    return str(value) if isinstance(value, float) and np.isinf(value) else _numbers(np.asarray(value, float))


def describe(
    model: Model, shape: Shape, process: Process, settings: Mapping[str, Options], **optional: object
) -> dict[str, Any]:
    parts: dict[str, object] = {
        "model": model,
        "coefs": process.theta,
        "copula": process.copula,
        "margin": process.sampler,
        "exog": process.exog,
        "exposure": process.exposure,
        "estimators": [[name, options] for name, options in settings.items()],
    }
    parts |= {name: part for name, part in optional.items() if part}
    sizes = {"series": shape.recursion.d, "nobs": shape.nobs, "burn": shape.burn, "seed": int(process.seed)}
    return sizes | {name: _plain(part) for name, part in parts.items()}
