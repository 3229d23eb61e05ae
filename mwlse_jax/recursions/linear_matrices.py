"""A linear recursion's θ as matrices and names, its persistence, and where it rests."""

import numpy as np
from numpy.typing import ArrayLike

from mwlse_jax.base.arrays import as_floats, in_order
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.recursions.blocks import Block, BlockRecursion
from mwlse_jax.recursions.recursion import Coefs, SlotKinds


def _shape(recursion: BlockRecursion, block: Block) -> tuple[int, int]:
    return recursion.n, recursion.n if block.symbol in "AB" else block.term.index.shape[1]


def sparse_entries(block: Block, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values of the block's matrix."""
    rows, columns, places, multipliers = block.term.entries()
    return rows, columns, theta[block.place][block.term.slots.index.ravel()[places]] * multipliers


def _matrix(recursion: BlockRecursion, block: Block, theta: np.ndarray) -> np.ndarray:
    rows, columns, values = sparse_entries(block, theta)
    matrix = np.zeros(_shape(recursion, block))
    matrix[rows, columns] = values
    return matrix


def unflatten(recursion: BlockRecursion, theta: np.ndarray) -> Coefs:
    """The seasons' coefficients are the last columns of D."""
    n, groups = recursion.n, ("c", "A", "B", "DS")
    c, a, b, d = (
        [_matrix(recursion, k, theta) for k in recursion.blocks if k.symbol in group]
        for group in groups
    )
    return Coefs(
        c[0][:, 0],
        np.reshape(a, (-1, n, n)),
        np.reshape(b, (-1, n, n)),
        np.hstack([np.zeros((n, 0)), *d]),
    )


def _matrices(
    name: str, given: ArrayLike | None, symbol: str, shape: tuple[int, int], count: int
) -> np.ndarray:
    """`given` as (count, *shape)."""
    array = np.zeros(0) if given is None else as_floats(name, given)
    if count == 0:
        if array.any():
            remedy = {"A": "set mean_lags", "B": "set obs_lags", "D": "pass exog"}[symbol]
            raise InputError(
                f"{name} is given but the model has no such term. Drop it, or {remedy}."
            )
        return array[:0] if array.ndim else np.zeros(0)
    if symbol == "c" and array.size == 1:
        array = np.full(shape[0], array.item())
    wanted = (count, *shape)
    if [size for size in array.shape if size != 1] != [size for size in wanted if size != 1]:
        shown = {"c": shape[:1], "D": shape}.get(symbol, wanted)
        found = "is missing" if given is None else f"has shape {array.shape}"
        raise InputError(f"{name} {found}, but the model needs shape {shown}.")
    return array.reshape(wanted)


def flatten(recursion: BlockRecursion, coefs: Coefs, name: str, labels: Labels) -> np.ndarray:
    theta = np.zeros(recursion.size)
    for symbol, stated in zip("cABD", coefs, strict=True):
        given = in_order(
            stated,
            labels.components,
            labels.exog + recursion.seasonal if symbol == "D" else labels.components,
        )
        blocks = [block for block in recursion.blocks if block.symbol.replace("S", "D") == symbol]
        if symbol == "D" and blocks:
            width = sum(_shape(recursion, block)[1] for block in blocks)
            whole = _matrices(f"{name}.D", given, symbol, (recursion.n, width), 1)[0]
            matrices = np.split(whole, [_shape(recursion, blocks[0])[1]], axis=1)[: len(blocks)]
        else:
            shape = _shape(recursion, blocks[0]) if blocks else (0, 0)
            matrices = list(_matrices(f"{name}.{symbol}", given, symbol, shape, len(blocks)))
        for block, matrix in zip(blocks, matrices, strict=True):
            rows, columns, places, multipliers = block.term.entries()
            theta[block.place][block.term.slots.index.ravel()[places]] = (
                matrix[rows, columns] / multipliers
            )
            misfits = np.argwhere(
                ~np.isclose(_matrix(recursion, block, theta), matrix, rtol=1e-8, atol=0)
            )
            if len(misfits):
                row, column = misfits[0]
                raise InputError(
                    f"{name}.{symbol} does not have the model's structure: entry [{row}, {column}] "
                    f"is {matrix[row, column]:g}, which the model fixes at 0 or ties to another "
                    "entry. Change it, or "
                    + (
                        'use intercept="separate".'
                        if symbol == "c"
                        else f'use {block.symbol}="full".'
                    )
                )
    return theta


def names(recursion: BlockRecursion, labels: Labels) -> list[str]:
    """Labels that hold commas are put in quotes if two parameters would otherwise have one name."""
    plain = _names(recursion, labels)
    return plain if len(set(plain)) == len(plain) else _names(recursion, labels.quoted())


def _prefix(recursion: BlockRecursion, block: Block) -> str:
    numbered = any(other.symbol == block.symbol and other.lag > 1 for other in recursion.blocks)
    return f"{block.symbol}{block.lag if numbered else ''}"


def _groups(labels: Labels) -> list[str]:
    """Each component's category, if it has one."""
    return [str(category) for category in labels.categories[:-1] for _ in labels.series] or [
        ""
    ] * len(labels.series)


def slot_kinds(recursion: BlockRecursion, labels: Labels) -> SlotKinds:
    """A kind has the name that its parameter would have if the series shared it."""
    groups, cells, columns = np.array(_groups(labels))[:, None], [], []
    for block in recursion.blocks:
        prefix, width = _prefix(recursion, block), block.term.index.shape[1]
        if block.symbol in "DS":
            details = np.array(labels.exog if block.symbol == "D" else recursion.seasonal)
            columns += [(recursion.columns(block).start or 0) + k for k in range(width)]
        else:
            details = np.where(block.term.own | (block.symbol == "c"), "", "others")
            columns += [-1] * width
        inside = np.where(
            (groups != "") & (details != ""), groups + "," + details, groups + details
        )
        cells.append(np.where(inside == "", prefix, f"{prefix}[" + inside + "]"))
    return SlotKinds(recursion.slots, np.concatenate(cells, axis=1), np.array(columns))


def _names(recursion: BlockRecursion, labels: Labels) -> list[str]:
    rows, groups, result = labels.components, _groups(labels), []
    for block in recursion.blocks:
        prefix = _prefix(recursion, block)
        square = None if block.term.diagonal else rows
        columns = {"c": None, "D": labels.exog, "S": recursion.seasonal}.get(block.symbol, square)
        result += [
            f"{prefix}[{label}]" if label else prefix
            for label in block.term.labels(rows, columns, groups)
        ]
    return result


def counterparts(recursion: BlockRecursion, other: BlockRecursion, theta: np.ndarray) -> np.ndarray:
    """The `other`'s θ in the layout of `recursion`; NaN where shared entries would differ."""
    known = {(block.symbol, block.lag): _matrix(other, block, theta) for block in other.blocks}
    values = np.full(recursion.size, np.nan)
    for block in recursion.blocks:
        matrix = known.get((block.symbol, block.lag), np.zeros(_shape(recursion, block)))
        if block.symbol == "S" and other.seasonal not in ((), recursion.seasonal):
            continue
        rows, columns, places, multipliers = block.term.entries()
        entries, parameters = matrix[rows, columns] / multipliers, block.parameters.ravel()[places]
        values[parameters] = entries
        values[parameters[~np.isclose(values[parameters], entries)]] = np.nan
    return values


# Rows of a companion matrix; the eigenvalues of a larger one take many seconds.
_LARGEST_DENSE = 1500


def _symbols_that_persist(recursion: BlockRecursion) -> str:
    # Bounded observations cannot make log odds explode, so B does not count for probabilities under
    # a link.
    return "A" if recursion.family.of_probabilities and recursion.link.name != "identity" else "AB"


def persistence(recursion: BlockRecursion, theta: np.ndarray) -> float:
    """The spectral radius of the companion matrix of A_l + B_l."""
    if not np.isfinite(theta).all():
        return float("nan")
    blocks = [
        block for block in recursion.blocks if block.symbol in _symbols_that_persist(recursion)
    ]
    if not blocks:
        return 0.0
    n, lags = recursion.n, max(block.lag for block in blocks)
    entries: list[tuple[np.ndarray, ...]] = [
        (np.arange(n, n * lags), np.arange(n * (lags - 1)), np.ones(n * (lags - 1)))
    ]
    for block in blocks:
        rows, columns, values = sparse_entries(block, theta)
        entries.append((rows, columns + (block.lag - 1) * n, values))
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    if all(block.term.diagonal for block in blocks):
        companion = np.zeros((n, lags, lags))
        np.add.at(companion, (rows % n, rows // n, columns // n), values)
    elif n * lags <= _LARGEST_DENSE:
        companion = np.zeros((n * lags, n * lags))
        np.add.at(companion, (rows, columns), values)
    else:
        return _radius_by_powers(rows, columns, values, n * lags)
    return float(np.abs(np.linalg.eigvals(companion)).max())


def _radius_by_powers(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int
) -> float:
    """The spectral radius to three decimals, from a vector's growth in repeated products."""
    vector: np.ndarray = np.random.default_rng(0).random(size)
    growth = []
    for _ in range(6000):
        vector = np.bincount(rows, values * vector[columns], size)
        growth.append(np.linalg.norm(vector))
        if growth[-1] == 0:
            return 0.0
        vector = vector / growth[-1]
    return float(np.exp(np.mean(np.log(growth[2000:]))))


def resting_mean(
    recursion: BlockRecursion, theta: np.ndarray, exog: np.ndarray | None
) -> np.ndarray:
    """The stationary mean under the identity link, and an approximation of it under the others."""
    coefs = unflatten(recursion, theta)
    carried = sum(getattr(coefs, symbol).sum(0) for symbol in _symbols_that_persist(recursion))
    constant = coefs.c if exog is None else coefs.c + (coefs.D * exog[:, : coefs.D.shape[1]]).sum(1)
    level = np.linalg.lstsq(np.eye(recursion.n) - carried, constant, rcond=1e-30)[0]
    return level if recursion.link.name == "identity" else np.asarray(recursion.link.mean(level))
