"""A study's finished chunks on disk, and the description of its design that they belong to.

A folder has design.json and one .npz file a chunk; docs/formats.md describes them. An option that
has its field's default is left out of the design, so that a release can add options and still open
old checkpoints. Those defaults never change, even where a function's do.
"""

import builtins
import hashlib
import json
import os
import time
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mwlse_jax.core.arrays import Frozen
from mwlse_jax.core.atomic import written_atomically
from mwlse_jax.core.errors import InputError, listing, warn
from mwlse_jax.engine.model import Model
from mwlse_jax.studies.draws.paths import Process, ProcessShape
from mwlse_jax.studies.sources import Source

FORMAT = 1
_FIELDS = ("params", "bse", "status")
_COUNTS = ("adjusted", "floored")  # optional: a chunk that lacks them counts none
_OPTIONAL = ("statistics", "tests", "warned", "cov", "messages", "intervals")
# Replications that are computed again: at least, and then at a time.
_RECHECKED, _RECHECKED_NEXT = 8, 32
_SAME_ERRORS = 0.01
Chunk = dict[str, np.ndarray]


def digest_of(design: Mapping[str, object]) -> str:
    return hashlib.sha256(json.dumps(design, sort_keys=True).encode()).hexdigest()


def holds_design(directory: str | os.PathLike[str], design: Mapping[str, object]) -> bool:
    """Whether the folder's manifest, or failing that a chunk, belongs to this design."""
    try:
        stored = json.loads((Path(directory) / "design.json").read_text(encoding="utf-8"))
        return digest_of(stored["design"]) == digest_of(design)
    except (OSError, ValueError, KeyError, TypeError):
        chunks = map(_read, Path(directory).glob("chunk-*.npz"))
        return any(chunk and str(chunk.get("design")) == digest_of(design) for chunk in chunks)


class Checkpoint:
    """A folder of finished chunks, which refuses any that belong to another study.

    `design` holds all that the results depend on, as JSON values, and `functions` the digests of
    the user's functions. Both must equal what a chunk recorded.

    A digest cannot see everything. So a few stored replications are computed again, and must come
    out the same, if the design has functions or the chunk is from another version of JAX. If
    `recheck` says that some function has no digest, as many are as there is time for.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str],
        design: dict[str, Any],
        *,
        functions: str,
        recheck: bool,
    ) -> None:
        self.directory, self.functions, self.recheck = Path(directory), functions, recheck
        self.design = json.loads(json.dumps(design))
        self.digest = digest_of(design)
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            self._claim(self.directory / "design.json")
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {directory}: {error.strerror}. Name a writable "
                "folder."
            ) from error

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint in {self.directory} {reason}. It was left as it is; name another "
            "folder."
        )

    def _claim(self, manifest: Path) -> None:
        try:
            stored = json.loads(manifest.read_text(encoding="utf-8"))
            version, design = int(stored["format"]), dict(stored["design"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            # Without a readable manifest, the chunks themselves say whose folder this is.
            owners = {
                str(one["design"]) for one in map(_read, self._files()) if one and "design" in one
            }
            if owners - {self.digest} or (manifest.exists() and not owners):
                raise self._refusal(
                    "has no readable design.json and no results of this design"
                ) from None
            with written_atomically(manifest) as partial:
                partial.write_text(json.dumps({"format": FORMAT, "design": self.design}, indent=1))
            return
        if version > FORMAT:
            raise self._refusal(f"has format {version}, which needs a newer mwlse-jax")
        if different := sorted(
            key for key in design | self.design if design.get(key) != self.design.get(key)
        ):
            raise self._refusal(f"belongs to another design: it differs in {listing(different)}")

    def _files(self) -> list[Path]:
        return sorted(self.directory.glob("chunk-*.npz"))

    def load(
        self, recompute: Callable[[np.ndarray], Chunk], seconds: float
    ) -> list[tuple[np.ndarray, Chunk]]:
        by_functions, damaged = dict[str, list[Chunk]](), []
        for path in self._files():
            chunk = _read(path)
            if chunk is None:
                damaged.append(path)
                continue
            if chunk["format"] > FORMAT:
                raise self._refusal(
                    f"holds {path.name} in format {chunk['format']}, which needs a newer mwlse-jax"
                )
            if str(chunk["design"]) != self.digest:
                raise self._refusal(f"holds {path.name}, which belongs to another design")
            by_functions.setdefault(str(chunk.get("functions", "")), []).append(_kept(chunk))
        for recorded, chunks in by_functions.items():
            self._verify(chunks, recorded, recompute, seconds / len(by_functions))
        if damaged:
            warn(
                f"The checkpoint's {listing([path.name for path in damaged])} could not be read "
                "and will be redone."
            )
        for path in damaged:
            path.replace(path.with_suffix(".damaged"))
        return [(one.pop("replications"), one) for own in by_functions.values() for one in own]

    def _verify(
        self,
        chunks: list[Chunk],
        recorded: str,
        recompute: Callable[[np.ndarray], Chunk],
        seconds: float,
    ) -> None:
        comparable = recorded.split()[:1] == self.functions.split()[:1]
        has_functions = self.recheck or len(self.functions.split()) > 1
        if comparable and recorded != self.functions:
            raise self._refusal(
                "belongs to another design: one of its functions now gives other results"
            )
        if comparable and not has_functions:
            return
        shared = set.intersection(*map(set, chunks)) - {"cov", "messages"}
        stored = {name: np.concatenate([one[name] for one in chunks]) for name in shared}
        order, deadline = _most_telling_first(stored), np.inf
        while len(rows := order[: _RECHECKED if np.isinf(deadline) else _RECHECKED_NEXT]):
            fresh = recompute(stored["replications"][rows])
            agreeing = _agreeing({name: part[rows] for name, part in stored.items()}, fresh)
            # Another stream changes every sample. A few differences are those of a corrected
            # release, and lose nothing.
            telling = agreeing[fresh["status"] == 0]
            if not (agreeing.all() if has_functions else telling.any() or not telling.size):
                raise self._refusal(
                    "belongs to another design: its functions, or JAX's random stream, now give "
                    "other results"
                )
            order, deadline = order[len(rows) :], min(deadline, time.monotonic() + seconds)
            if not self.recheck or time.monotonic() > deadline:
                break

    def save(self, numbers: np.ndarray, chunk: Chunk) -> None:
        path = self.directory / f"chunk-{numbers[0]:09d}-{numbers[-1]:09d}.npz"
        marks = {"format": FORMAT, "design": self.digest, "functions": self.functions}
        arrays: dict[str, Any] = marks | {"replications": numbers} | chunk
        with written_atomically(path) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)


def _kept(chunk: Chunk) -> Chunk:
    """Its arrays by replication. Those that an earlier release lost to the machine are dropped."""
    kinds = {name for name, kind in vars(builtins).items() if isinstance(kind, type)}
    faults = {name.encode() for name in kinds if issubclass(getattr(builtins, name), OSError)}
    lost = np.zeros(len(chunk["replications"]), bool)
    for row, place in np.argwhere(chunk.get("messages", np.zeros((0, 0), "S1")) != b""):
        kind = chunk["messages"][row, place].partition(b":")[0]
        lost[row] |= kind in faults or kind.endswith(b"MemoryError")
    names = ("replications", *_FIELDS, *_COUNTS, *_OPTIONAL)
    return {name: chunk[name][~lost] for name in names if name in chunk}


def _most_telling_first(stored: Chunk) -> np.ndarray:
    """The rows. A change that touches few replications tends to touch extreme or failed ones."""
    params, count = np.nan_to_num(stored["params"]), len(stored["params"])
    shuffled = np.random.default_rng(0).permutation(count)
    if not count:
        return shuffled
    failed = shuffled[stored["status"][shuffled].any(1)][: _RECHECKED // 2]
    rows = np.r_[
        shuffled[: _RECHECKED // 2], failed, *params.argmax(0), *params.argmin(0), shuffled
    ]
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def _agreeing(before: Chunk, fresh: Chunk) -> np.ndarray:
    """(replications, estimators): whether the status and the estimates are the same."""
    # A parameter that is not identified may differ, but an estimator without errors may not.
    unknown = np.where(np.isnan(fresh["bse"]).all(2, keepdims=True), 0, np.inf)
    slack = 1e-3 * np.where(np.isnan(fresh["bse"]), unknown, fresh["bse"])
    apart = np.abs(before["params"] - fresh["params"]) > slack + 1e-6 * np.abs(before["params"])
    apart |= np.abs(before["bse"] - fresh["bse"]) > _SAME_ERRORS * fresh["bse"]
    close = ~apart.any(2) | (fresh["status"] != 0)
    for name in {"statistics", "intervals"} & fresh.keys():
        close &= np.isclose(before.get(name, np.inf), fresh[name], 1e-3, equal_nan=True).all(2)
    return (before["status"] == fresh["status"]) & close


def _read(path: Path) -> Chunk | None:
    """None if the file is damaged; the zip format's checksums show that."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                return None
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                if arrays["format"] > FORMAT:
                    return {"format": arrays["format"]}  # its other arrays may be unlike ours
                counts = dict.fromkeys(_COUNTS, np.zeros(arrays["status"].shape, bool))
                needed = {name: arrays[name] for name in ("design", "replications", *_FIELDS)}
                return counts | dict(arrays) | needed
    except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
        return None


_FUNCTION = "<function>"
_LONGEST_LISTED = 200  # numbers; longer arrays are digests. Part of the format


def _numbers(array: np.ndarray) -> Any:
    # Twelve digits, because the last ones of a Cholesky factor differ between machines.
    listed = [float(f"{value:.12g}") + 0.0 for value in array.ravel().tolist()]
    if len(listed) <= _LONGEST_LISTED:
        return np.reshape(listed, array.shape).tolist()
    return {
        "shape": list(array.shape),
        "sha256": hashlib.sha256(json.dumps(listed).encode()).hexdigest(),
    }


def _plain(value: object) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Frozen):
        return {"values": _numbers(value.array), "labels": value.labels}
    if callable(value):
        return _FUNCTION
    if is_dataclass(value):
        parts = {
            field.name: (_plain(getattr(value, field.name)), field.default)
            for field in fields(value)
        }
        changed = {
            name: part
            for name, (part, default) in parts.items()
            if default is MISSING or part != _plain(default)
        }
        return {"type": type(value).__name__} | changed
    if hasattr(value, "_asdict"):
        return {"type": type(value).__name__} | {
            name: _plain(part)
            for name, part in value._asdict().items()
            if part is not None and name != "derived"
        }
    if isinstance(value, Mapping):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(part) for part in value]
    if isinstance(value, float) and np.isinf(value):
        return str(value)
    return _numbers(np.asarray(value, float))


def describe(
    model: Model,
    shape: ProcessShape,
    source: Source,
    settings: Mapping[str, object],
    **optional: object,
) -> dict[str, Any]:
    parts: dict[str, object] = {
        "model": model,
        "estimators": [list(one) for one in settings.items()],
    }
    sizes = {"series": shape.recursion.d, "nobs": shape.nobs, "burn": shape.burn}
    if isinstance(source, np.ndarray):
        parts["samples"] = hashlib.sha256(source.tobytes()).hexdigest()
    else:
        sizes["seed"] = int(source.seed)
    if isinstance(source, Process):
        parts |= {"coefs": source.theta, "copula": source.copula, "margin": source.sampler}
        parts |= {"exog": source.exog, "exposure": source.exposure}
    parts |= {name: part for name, part in optional.items() if part}
    return sizes | {name: _plain(part) for name, part in parts.items()}
