"""A graph over the series, from a matrix or an edge list."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mwlse_jax.core.arrays import Frozen, as_floats, frame_labels, positions
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import Labels
from mwlse_jax.storage import stored

Edges = tuple[np.ndarray, np.ndarray, np.ndarray]  # node, its neighbour, weight


@stored
@dataclass(frozen=True, init=False)
class Network:
    """Which series affect which.

    As A or B it gives β₁·W + β₂·I, where W is the adjacency with rows that sum to 1.

    Each series then responds to its own past and to the mean of its neighbours', with two
    coefficients in all.

    Args:
        adjacency: a square array, SciPy sparse matrix or labelled frame; or an edge list with the
            columns node, neighbour and, optionally, weight. Entry (i, j), like the edge (i, j),
            makes j a neighbour of i. Labels are matched with the series' names.
        directed: False adds the reverse of every edge. True takes them as they are, and a list
            that names no pair in both directions needs one of the two. Edges from a node to itself
            are left out, since the own effect has its own coefficient.
    """

    nodes: tuple[str, ...] | None = field(repr=False)
    size: int | None  # None for an edge list, which does not show isolated nodes
    edges: tuple[Frozen, Frozen, Frozen] = field(repr=False)

    def __init__(self, adjacency: ArrayLike, *, directed: bool | None = None) -> None:
        size = None
        if _is_matrix(adjacency):
            nodes, edges = _from_matrix(adjacency)
            size = np.shape(adjacency)[0]
        else:
            nodes, edges = _from_edge_list(adjacency)
        edges = _cleaned(edges, nodes, directed, is_list=size is None)
        frozen = (Frozen.of(edges[0], int), Frozen.of(edges[1], int), Frozen.of(edges[2]))
        vars(self).update(nodes=nodes, size=size, edges=frozen)

    def normalized(self, names: Sequence[str], *, named: bool) -> Edges:
        """The entries of W in the order of `names`."""
        rows, columns, weights = self.aligned(names, named=named)
        return rows, columns, weights / np.bincount(rows, weights, len(names))[rows]

    def aligned(self, names: Sequence[str], *, named: bool) -> Edges:
        """The edges in the order of `names`. Without `named` data, a matrix goes by position."""
        rows, columns, weights = (part.array for part in self.edges)
        if self.size not in (None, len(names)):
            raise InputError(
                f"The network has {self.size} nodes but there are {len(names)} series. Give one a "
                "series."
            )
        if self.nodes is not None and (named or self.size is None):
            place = _places(self.nodes, names)
            rows, columns = place[rows], place[columns]
        return rows, columns, weights

    def among(self, labels: Labels, chosen: np.ndarray) -> "Network | None":
        """The network of the `chosen` series alone; None if they have no edge."""
        rows, columns, weights = self.aligned(labels.series, named=labels.named)
        matrix = np.zeros((len(chosen),) * 2)
        matrix[rows, columns] = weights
        matrix = matrix[np.ix_(chosen, chosen)]
        return Network(matrix) if matrix.any() else None


def _places(nodes: Sequence[str], names: Sequence[str]) -> np.ndarray:
    if set(nodes) <= set(names):
        return np.array(positions("The data", names, nodes))
    numbered = not any(name.isdigit() for name in names)
    if numbered and all(node.isdigit() and int(node) < len(names) for node in nodes):
        return np.array([int(node) for node in nodes])
    raise InputError(
        f"The network's nodes {listing([node for node in nodes if node not in set(names)])} are "
        f"not among the series ({listing(names)}). Name the nodes as the columns are named, or "
        "number them from 0. To keep leading zeros, read the edges with dtype=str."
    )


def _is_matrix(adjacency: Any) -> bool:
    if hasattr(adjacency, "tocoo"):
        return True
    table = np.asarray(adjacency)
    if (
        table.ndim != 2
        or table.shape[0] != table.shape[1]
        or any(isinstance(cell, str) for cell in table[0])
    ):
        return False
    rows, columns = frame_labels(adjacency)
    # Two or three numbered edges under column headings are square by coincidence.
    return not (len(table) <= 3 and rows is None and columns is not None and np.diag(table).any())


def _from_matrix(adjacency: Any) -> tuple[tuple[str, ...] | None, Edges]:
    if hasattr(adjacency, "tocoo"):
        if adjacency.shape[0] != adjacency.shape[1]:
            raise InputError(f"An adjacency matrix must be square; got shape {adjacency.shape}.")
        entries = adjacency.tocsr().tocoo()
        return None, (entries.row, entries.col, as_floats("The adjacency matrix", entries.data))
    row_labels, column_labels = frame_labels(adjacency)
    matrix = as_floats("The adjacency matrix", adjacency)
    if row_labels and column_labels:
        matrix = matrix[positions("The adjacency matrix's index", row_labels, column_labels)]
    rows, columns = np.nonzero(matrix)
    return column_labels or row_labels, (rows, columns, matrix[rows, columns])


def _from_edge_list(edge_list: ArrayLike) -> tuple[tuple[str, ...], Edges]:
    table = np.asarray(edge_list, dtype=object)
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise InputError(
            "A network is a square matrix, or an edge list with 2 or 3 columns; got shape "
            f"{table.shape}."
        )
    ends = [
        str(int(end) if isinstance(end, float) and end.is_integer() else end)
        for end in table[:, :2].ravel()
    ]
    nodes, codes = np.unique(ends, return_inverse=True)
    weights = (
        as_floats("The edge weights", table[:, 2]) if table.shape[1] == 3 else np.ones(len(table))
    )
    return tuple(map(str, nodes)), (codes[0::2], codes[1::2], weights)


def _cleaned(
    edges: Edges, nodes: Sequence[str] | None, directed: bool | None, *, is_list: bool
) -> Edges:
    weights: dict[tuple[int, int], float] = {}
    for row, column, weight in zip(*(part.tolist() for part in edges), strict=True):
        ends = (row, column) if nodes is None else (nodes[row], nodes[column])
        if weight < 0:
            raise InputError(
                f"The network's edge {ends} has the negative weight {weight:g}. Use weights from 0 "
                "up."
            )
        if weight > 0 and row != column and weights.setdefault((row, column), weight) != weight:
            raise InputError(
                f"The network lists the edge {ends} twice with different weights. Keep one."
            )
    if not weights:
        raise InputError('The network has no edges. Use "scalar" for a model without neighbours.')
    one_way = {
        (column, row): weight
        for (row, column), weight in weights.items()
        if (column, row) not in weights
    }
    if directed is False:
        weights |= one_way
    elif directed is None and is_list and len(one_way) == len(weights):
        raise InputError(
            "The list of edges names no pair in both directions. If each edge is a border that "
            "acts both ways, pass directed=False (--undirected). If (i, j) means only that j acts "
            "on i, pass directed=True (--directed)."
        )
    pairs = sorted(weights)
    rows, columns = np.array(pairs).T
    return rows, columns, np.array([weights[pair] for pair in pairs])
