"""The structure of one coefficient matrix: its free entries, and what they multiply."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.arrays import Frozen
from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.xla.small_matrices import WRITTEN_OUT
from mwlse_jax.engine.derivatives.jacobian import Slots
from mwlse_jax.models.network import Network


@dataclass(frozen=True)
class Term:
    """Row i of the matrix has the parameters `index[i]`, in the columns `columns[i]`.

    Without `columns` the slots are the columns themselves. With `edges`, a row has two slots: the
    weighted mean of its neighbours, and itself.
    """

    index: Frozen
    columns: Frozen | None = None
    edges: tuple[Frozen, Frozen, Frozen] | None = None

    @classmethod
    def from_mask(cls, mask: np.ndarray, *, compact: bool = True) -> "Term":
        index = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
        width = max(int(mask.sum(1).max()), 1)
        if not compact or width == mask.shape[1]:
            return cls(Frozen.of(index, int))
        columns = np.argsort(~mask, axis=1, kind="stable")[:, :width]
        return cls(Frozen.of(np.take_along_axis(index, columns, 1), int), Frozen.of(columns, int))

    @classmethod
    def on_diagonal(cls, index: np.ndarray) -> "Term":
        return cls(Frozen.of(index[:, None], int), Frozen.of(np.arange(len(index))[:, None], int))

    @cached_property
    def slots(self) -> Slots:
        return Slots(self.index.array)

    @cached_property
    def sources(self) -> np.ndarray:
        """(n, w): the column behind each slot; -1 for the neighbours' mean."""
        n, width = self.index.shape
        if self.edges is not None:
            return np.stack([np.full(n, -1), np.arange(n)], axis=1)
        return np.tile(np.arange(width), (n, 1)) if self.columns is None else self.columns.array

    @cached_property
    def own(self) -> np.ndarray:
        """(n, w): the slots on the diagonal."""
        return (self.sources == np.arange(len(self.sources))[:, None]) & (self.slots.index >= 0)

    @cached_property
    def diagonal(self) -> bool:
        return self.own.shape[1] == 1 and np.array_equal(self.own, self.slots.index >= 0)

    def regressors(self, source: Array) -> Array:
        """(T, n, ...) to (T, n, w, ...), or to (T, 1, w, ...) when all rows read the same."""
        if self.edges is not None:
            rows, columns, weights = (part.array for part in self.edges)
            by_node = jnp.moveaxis(source, 1, 0)
            shares = weights.astype(source.dtype).reshape(-1, *[1] * (source.ndim - 1))
            spill = jax.ops.segment_sum(
                by_node[columns.astype(np.int32)] * shares, rows.astype(np.int32), len(by_node)
            )
            return jnp.stack([jnp.moveaxis(spill, 0, 1), source], axis=2)
        if self.diagonal:
            return source[:, :, None]
        return source[:, None] if self.columns is None else source[:, self.sources.astype(np.int32)]

    def by_parameter(self, regressors: Array) -> tuple[Array, np.ndarray]:
        """Values and an (n, size) pattern whose product is the term's (T, n, size) derivative."""
        slots, (n, width) = self.slots, self.index.shape
        each = jnp.broadcast_to(regressors, (len(regressors), n, width))
        if slots.shared:
            return slots.widen(each), np.ones((n, slots.size))
        rows, places = np.divmod(slots.first.astype(np.int32), width)
        pattern = rows == np.arange(n)[:, None]
        if slots.in_order:
            return each.reshape(len(each), 1, -1), pattern
        return regressors[:, None, rows * (regressors.shape[1] > 1), places], pattern

    def entries(self) -> tuple[np.ndarray, ...]:
        """Rows, columns, flat slots and multipliers: an entry is slot value × multiplier."""
        rows, places = np.nonzero((self.slots.index >= 0) & (self.sources >= 0))
        parts = [
            (rows, self.sources[rows, places], rows * self.index.shape[1] + places, 1.0 + 0 * rows)
        ]
        if self.edges is not None:
            rows, columns, weights = (part.array for part in self.edges)
            parts.append((rows, columns, 2 * rows, weights))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def matrix(self, filled: Array) -> Array:
        """The (n, n) matrix of a square term from its (n, w) slot values."""
        if self.columns is None and self.edges is None:
            return filled
        rows, columns, places, multipliers = self.entries()
        values = filled.ravel()[places.astype(np.int32)] * multipliers.astype(filled.dtype)
        empty = jnp.zeros((len(filled),) * 2, filled.dtype)
        return empty.at[rows.astype(np.int32), columns.astype(np.int32)].add(values)

    def labels(
        self, rows: Sequence[str], columns: Sequence[str] | None, groups: Sequence[str]
    ) -> list[str]:
        """What goes between the brackets of each parameter's name.

        `groups` names the rows that share one.
        """
        labels = []
        for row, place in zip(*np.divmod(self.slots.first, self.index.shape[1]), strict=True):
            parts = [groups[row] if self.slots.shared or self.edges else rows[row]]
            if self.edges is not None:
                parts.append(("neighbours", "own")[place])
            elif columns is not None:
                parts.append(columns[self.sources[row, place]])
            labels.append(",".join(part for part in parts if part))
        return labels


def combine(regressors: Array, filled: Array) -> Array:
    """(T, n): each row's regressors times its slot values."""
    width = filled.shape[1]
    if width <= WRITTEN_OUT:
        return sum(
            (regressors[..., a] * filled[:, a] for a in range(1, width)),
            regressors[..., 0] * filled[:, 0],
        )
    if regressors.shape[1] == 1:
        return regressors[:, 0] @ filled.T
    return (regressors * filled).sum(-1)


# Past this many series, even listing the entries of a full matrix is slow, and no machine could fit
# them.
_MOST_FULL = 1500
# Which entries of a matrix are free: a word, a mask or a network.
Structure = str | Frozen | Network


def square_term(symbol: str, structure: Structure, labels: Labels, group: np.ndarray) -> Term:
    n, d = len(group), len(labels.series)
    if isinstance(structure, Network):
        rows, columns, weights = structure.normalized(labels.series, named=labels.named)
        shift = np.repeat(np.arange(0, n, d), len(rows))
        ends = [Frozen.of(np.tile(end, n // d) + shift, int) for end in (rows, columns)]
        edges = (ends[0], ends[1], Frozen.of(np.tile(weights, n // d)))
        return Term(Frozen.of(2 * group[:, None] + np.arange(2), int), edges=edges)
    if isinstance(structure, Frozen):
        names = labels.series if structure.shape == (d, d) else labels.components
        if structure.shape != (len(names),) * 2:
            raise InputError(
                f"The mask {symbol} has shape {structure.shape}, but {d} series need ({d}, {d})."
            )
        title = f"The mask {symbol}"
        mask = structure.aligned(title, names, names) if labels.named else structure.array
        return Term.from_mask(np.kron(np.eye(n // len(names), dtype=bool), mask))
    if structure == "full":
        if n > _MOST_FULL:
            raise InputError(
                f'{symbol}="full" for {d:,} series has {n * d:,} parameters, whose covariance '
                f'alone needs {8e-9 * (n * d) ** 2:,.0f} GB of memory. Use {symbol}="diagonal", '
                '"scalar" or a Network.'
            )
        return Term.from_mask(group[:, None] == group)
    return Term.on_diagonal(group if structure == "scalar" else np.arange(n))
