"""Users' arrays as floats, and as hashable values that can key a compilation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.storage import stored

_LEVEL_DIGITS = 12


def as_floats(name: str, value: object) -> np.ndarray:
    """`value` as an array of finite floats."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or a rectangular array of numbers.") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers only.")
    return array


def as_list(chosen: Any) -> list[Any]:
    """One name, or several in a list, a tuple or a pandas index."""
    several = isinstance(chosen, list | tuple) or hasattr(chosen, "get_loc")
    return list(chosen) if several else [chosen]


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def positions(what: str, labels: Sequence[str], names: Sequence[str]) -> list[int]:
    """Where each of `names` stands in `labels`."""
    place = {label: position for position, label in enumerate(labels)}
    absent = [name for name in names if name not in place]
    if absent:
        raise InputError(
            f"{what} has no entry for {listing(absent)}; its labels are {listing(labels)}."
        )
    return [place[name] for name in names]


def by_name(values: object) -> dict[str, object] | None:
    """A mapping or Series whose labels are all text, as a dict."""
    pairs = dict(values.items()) if hasattr(values, "items") else None
    return pairs if pairs is not None and all(isinstance(key, str) for key in pairs) else None


def frame_labels(frame: object) -> tuple[tuple[str, ...] | None, tuple[str, ...] | None]:
    """A pandas frame's row and column labels. Pandas' default numbering counts as no labels."""
    if not (hasattr(frame, "index") and hasattr(frame, "columns")):
        return None, None
    rows, columns = (
        None if list(axis) == list(range(len(axis))) else tuple(map(str, axis))
        for axis in (frame.index, frame.columns)
    )
    return rows, columns


def in_order(value: Any, rows: Sequence[str], columns: Sequence[str] = ()) -> Any:
    """A Series, a frame or a list of frames, reordered on each axis that has these labels."""
    if isinstance(value, list | tuple):
        return [in_order(part, rows, columns) for part in value]
    for axis, names in zip(range(len(getattr(value, "axes", ()))), (rows, columns), strict=False):
        labels = list(map(str, value.axes[axis]))
        if sorted(labels) == sorted(names):
            value = value.take(positions("The table", labels, names), axis=axis)
    return value


@stored
@dataclass(frozen=True)
class Frozen:
    """An immutable array that compares by value and remembers a frame's labels."""

    shape: tuple[int, ...]
    dtype: str
    data: bytes = field(repr=False)
    labels: tuple[tuple[str, ...] | None, tuple[str, ...] | None] = (None, None)

    @classmethod
    def of(cls, value: object, dtype: type = float) -> "Frozen":
        array: np.ndarray = np.asarray(value, dtype=dtype)
        return cls(array.shape, array.dtype.str, array.tobytes(), frame_labels(value))

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)

    def aligned(self, what: str, rows: Sequence[str], columns: Sequence[str]) -> np.ndarray:
        """The matrix in the order of `rows` and `columns`, where it has labels."""
        array = self.array
        for axis, (labels, names) in enumerate(zip(self.labels, (rows, columns), strict=True)):
            if labels is not None:
                array = array.take(positions(what, labels, names), axis)
        return array


def require_correlation(name: str, matrix: np.ndarray) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix; got shape {matrix.shape}.")
    if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1):
        raise InputError(f"{name} must be symmetric with ones on its diagonal.")
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest <= 1e-12:
        raise InputError(
            f"{name} must be positive definite, but its smallest eigenvalue is {smallest:.3g}. "
            "Move its off-diagonal entries towards 0."
        )


def column_means(cells: np.ndarray, otherwise: float) -> np.ndarray:
    """Over the cells that are not NaN; `otherwise` for a column that has none."""
    count = (~np.isnan(cells)).sum(0)
    return np.where(count > 0, np.nansum(cells, axis=0) / np.maximum(count, 1), otherwise)


def quantiles_of(paths: np.ndarray, levels: ArrayLike) -> np.ndarray:
    """Values that occur in the paths, so counts stay whole."""
    # Rounded, or (1 − 0.7)/2 would pick another path than 0.15 does.
    levels = np.asarray(levels, float).round(_LEVEL_DIGITS)
    return np.quantile(paths, levels, axis=0, method="inverted_cdf")
