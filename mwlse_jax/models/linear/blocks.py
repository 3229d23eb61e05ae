"""A linear recursion's θ as the matrices c, A, B and D, and what follows from them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mwlse_jax.core.arrays import as_floats, in_order
from mwlse_jax.core.errors import InputError
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.types import Numeric
from mwlse_jax.core.xla.settings import is_traced
from mwlse_jax.engine.derivatives.jacobian import Slots
from mwlse_jax.engine.facets import Crossed, Persistent, Shrinkable, SlotKinds
from mwlse_jax.engine.families import Family
from mwlse_jax.engine.links import Link
from mwlse_jax.engine.recursion import Coefs
from mwlse_jax.models.lagged import LaggedRecursion
from mwlse_jax.models.terms import Term

# Rows of a companion matrix; the eigenvalues of a larger one take many seconds.
_LARGEST_DENSE = 1500
_SYMBOLS = ("c", "A", "B", "DS")  # the blocks in each part of a `Coefs`
# Further kinds of B, as their names show them: of the mean of the last rows (Corsi's HAR), and of
# the last row if its sign was negative (Glosten, Jagannathan and Runkle).
WINDOW, NEGATIVE = "mean", "neg"


class Block(NamedTuple):
    """c, D, the seasons S, or one matrix of A or B, and its place in θ."""

    symbol: str
    lag: int
    kind: str  # "", WINDOW or NEGATIVE
    term: Term
    place: slice

    @property
    def reach(self) -> range:
        """The lags whose average it multiplies."""
        return range(1 if self.kind == WINDOW else self.lag, self.lag + 1)

    @property
    def parameters(self) -> np.ndarray:
        """(n, w): each slot's place in θ; -1 for an empty one."""
        return np.where(self.term.slots.index < 0, -1, self.term.slots.index + self.place.start)

    def entries(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and values of the block's matrix."""
        rows, columns, places, multipliers = self.term.entries()
        return rows, columns, theta[self.parameters.ravel()[places]] * multipliers

    @property
    def shape(self) -> tuple[int, int]:
        n, width = self.term.index.shape
        return n, n if self.symbol in "AB" else width

    def matrix(self, theta: np.ndarray) -> np.ndarray:
        (rows, columns, values), matrix = self.entries(theta), np.zeros(self.shape)
        matrix[rows, columns] = values
        return matrix


@dataclass(frozen=True)
class Matrices(LaggedRecursion, Persistent, Shrinkable, Crossed):
    """A recursion whose θ is matrices. Its persistence below 1 rules out an explosion."""

    family: Family
    link: Link
    n: int
    terms: tuple[tuple[str, int, str, Term], ...]  # as a `Block` begins; in the order of θ
    signed: bool  # whether coefficients may be negative
    covariates: int = 0  # how many of the design's columns D reads
    seasonal: tuple[str, ...] = ()  # the names of the next ones, which S reads

    # Of the design: whether the row before was negative, or where that is unknown its chance.
    sign_column: ClassVar[int] = -1

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        ends = np.cumsum([0] + [term.slots.size for *_, term in self.terms]).tolist()
        return tuple(
            Block(*entry, slice(ends[i], ends[i + 1])) for i, entry in enumerate(self.terms)
        )

    @cached_property
    def slots(self) -> Slots:
        """All blocks' slots side by side."""
        return Slots(np.concatenate([block.parameters for block in self.blocks], axis=1))

    @property
    def lags(self) -> int:
        return max(block.lag for block in self.blocks)

    def columns(self, block: Block) -> slice:
        """Of the design, for D or S."""
        if block.symbol == "D":
            return slice(self.covariates)
        return slice(self.covariates, self.covariates + len(self.seasonal))

    def among(self, symbols: str) -> list[Block]:
        return [block for block in self.blocks if block.symbol in symbols]

    def coefficients(self, theta: np.ndarray) -> Coefs:
        """The seasons' coefficients are the last columns of D."""
        c, a, b, d = ([one.matrix(theta) for one in self.among(own)] for own in _SYMBOLS)
        means, pasts = (np.reshape(part, (-1, self.n, self.n)) for part in (a, b))
        return Coefs(c[0][:, 0], means, pasts, np.hstack([np.zeros((self.n, 0)), *d]))

    def from_matrices(self, coefs: Coefs, name: str, labels: Labels) -> Numeric:
        """Matrices without the model's structure are refused, or if they are traced give NaN."""
        xp: Any = jnp if is_traced(coefs) else np
        found = {}
        for symbols, stated in zip(_SYMBOLS, coefs, strict=True):
            blocks, symbol = self.among(symbols), symbols[0]
            named = labels.exog + self.seasonal if symbol == "D" else labels.components
            given, title = in_order(stated, labels.components, named), f"{name}.{symbol}"
            widths = [block.shape[1] for block in blocks]
            if symbol == "D" and blocks:
                whole = _matrices(title, given, symbol, (self.n, sum(widths)), 1)[0]
                matrices = xp.split(whole, widths[:1], axis=1)
            else:
                matrices = _matrices(title, given, symbol, (self.n, *widths[:1]), len(blocks))
            for block, matrix in zip(blocks, matrices, strict=False):
                rows, columns, places, multipliers = block.term.entries()
                owners = block.term.slots.index.ravel()[places]
                last = len(owners) - 1 - np.unique(owners[::-1], return_index=True)[1]
                own = (matrix[rows, columns] / multipliers)[last]
                if xp is jnp:
                    again: Any = (
                        jnp.zeros(block.shape).at[rows, columns].set(own[owners] * multipliers)
                    )
                    own = jnp.where(jnp.allclose(again, matrix), own, jnp.nan)
                else:
                    again = block.matrix(np.pad(own, (block.place.start, 0)))
                    for row, column in np.argwhere(~np.isclose(again, matrix, 1e-8, 0))[:1]:
                        remedy = (
                            'intercept="separate"' if symbol == "c" else f'{block.symbol}="full"'
                        )
                        raise InputError(
                            f"{title} does not have the model's structure: entry [{row}, {column}] "
                            f"is {matrix[row, column]:g}, which the model fixes at 0 or ties to "
                            f"another entry. Change it, or use {remedy}."
                        )
                found[block.place.start] = own
        return xp.concatenate([found[start] for start in sorted(found)])

    def counterparts(self, other: "Matrices", theta: np.ndarray) -> np.ndarray:
        """The `other`'s θ in this layout; NaN where shared entries would differ."""
        known = {block[:3]: block.matrix(theta) for block in other.blocks}
        values = np.full(self.size, np.nan)
        for block in self.among("cABD" + "S" * (other.seasonal in ((), self.seasonal))):
            matrix = known.get(block[:3], np.zeros(block.shape))
            rows, columns, places, multipliers = block.term.entries()
            entries, parameters = (
                matrix[rows, columns] / multipliers,
                block.parameters.ravel()[places],
            )
            values[parameters] = entries
            values[parameters[~np.isclose(values[parameters], entries)]] = np.nan
        return values

    def _prefix(self, block: Block) -> str:
        if block.kind:
            return f"{block.symbol}{block.kind}{block.lag if block.kind == WINDOW else ''}"
        numbered = any(one.lag > 1 and not one.kind for one in self.among(block.symbol))
        return f"{block.symbol}{block.lag if numbered else ''}"

    def names(self, labels: Labels, *, quoted: bool = False) -> list[str]:
        """Labels that hold commas are put in quotes if two parameters would otherwise be alike."""
        rows, result = labels.components, []
        for block in self.blocks:
            prefix, square = self._prefix(block), None if block.term.diagonal else rows
            columns = {"c": None, "D": labels.exog, "S": self.seasonal}.get(block.symbol, square)
            own = block.term.labels(rows, columns, _groups(labels))
            result += [f"{prefix}[{label}]" if label else prefix for label in own]
        unique = quoted or len(set(result)) == len(result)
        return result if unique else self.names(labels.quoted(), quoted=True)

    def slot_kinds(self, labels: Labels) -> SlotKinds:
        """A kind has the name that its parameter would have if the series shared it."""
        groups, cells, columns = np.array(_groups(labels))[:, None], [], []
        for block in self.blocks:
            prefix, width = self._prefix(block), block.term.index.shape[1]
            if block.symbol in "DS":
                details = np.array(labels.exog if block.symbol == "D" else self.seasonal)
                columns += [(self.columns(block).start or 0) + k for k in range(width)]
            else:
                details = np.where(block.term.own | (block.symbol == "c"), "", "others")
                columns += [-1] * width
            inside = groups + np.where((groups != "") & (details != ""), ",", "") + details
            cells.append(np.where(inside == "", prefix, f"{prefix}[" + inside + "]"))
        return SlotKinds(self.slots, np.concatenate(cells, axis=1), np.array(columns))

    @property
    def _persisting(self) -> str:
        """Bounded observations cannot make log odds explode, so there B does not count."""
        return "A" if self.family.of_probabilities and self.link.name != "identity" else "AB"

    def _carried(
        self, theta: np.ndarray, exog: np.ndarray | None, slopes: Numeric | float
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """The lag, rows, columns and values by which past predictors act on average.

        `slopes` is how each series' fed-back observation follows its predictor.
        """
        for block in self.among(self._persisting):
            rows, columns, values = block.entries(theta)
            shares = np.ones(self.n) * (slopes if block.symbol == "B" else 1) / len(block.reach)
            if block.kind == NEGATIVE:
                assert exog is not None
                shares = shares * exog[..., self.sign_column].mean(0)
            yield from ((lag, rows, columns, values * shares[columns]) for lag in block.reach)

    def persistence(self, theta: np.ndarray, exog: np.ndarray | None) -> float:
        return float(self.roots(theta, exog).max())

    def roots(
        self, theta: np.ndarray, exog: np.ndarray | None, slopes: Numeric | float = 1.0
    ) -> np.ndarray:
        """The moduli of the eigenvalues of the companion matrix of A_l + B_l, largest first.

        Separate series have a row each, and others share one. A vast matrix gives only its largest.
        """
        if not (blocks := self.among(self._persisting)):
            return np.zeros((1, 1))
        n, lags = self.n, max(block.lag for block in blocks)
        entries = [(np.arange(n, n * lags), np.arange(n * (lags - 1)), np.ones(n * (lags - 1)))]
        for lag, rows, columns, values in self._carried(theta, exog, slopes):
            entries.append((rows, columns + (lag - 1) * n, values))
        rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
        if all(block.term.diagonal for block in blocks):
            companion = np.zeros((n, lags, lags))
            np.add.at(companion, (rows % n, rows // n, columns // n), values)
        elif n * lags <= _LARGEST_DENSE:
            companion = np.zeros((n * lags, n * lags))
            np.add.at(companion, (rows, columns), values)
        else:
            return np.array([[_radius_by_powers(rows, columns, values, n * lags)]])
        return np.atleast_2d(-np.sort(-np.abs(np.linalg.eigvals(companion))))

    def total_feedback(
        self, theta: np.ndarray, exog: np.ndarray | None, slopes: Numeric | float = 1.0
    ) -> np.ndarray:
        """(n, n): Σ_l A_l + B_l."""
        total = np.zeros((self.n, self.n))
        for _, rows, columns, values in self._carried(theta, exog, slopes):
            total[rows, columns] += values
        return total

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        """The stationary mean under the identity link, and an approximation under the others."""
        coefs = self.coefficients(theta)
        carried = self.total_feedback(theta, None if exog is None else exog[None])
        effects = 0 if exog is None else (coefs.D * exog[:, : coefs.D.shape[1]]).sum(1)
        level = np.linalg.lstsq(np.eye(self.n) - carried, coefs.c + effects, rcond=1e-30)[0]
        return np.asarray(self.link.mean(level))

    @property
    def cross_effects(self) -> np.ndarray:
        """(m,): the entries of A and B that lead from one series to just one other."""
        cross = np.zeros(self.size, bool)
        for block in self.among("AB"):
            if not (block.term.slots.shared or block.term.edges):
                rows, columns, places, _ = block.term.entries()
                cross[block.parameters.ravel()[places]] = rows % self.d != columns % self.d
        return cross


def _groups(labels: Labels) -> list[str]:
    """Each component's category, or "" if there are none."""
    return [str(one) for one in labels.categories[:-1] or [""] for _ in labels.series]


def _matrices(
    name: str, given: ArrayLike | None, symbol: str, shape: tuple[int, ...], count: int
) -> Any:
    """`given` as (count, *shape)."""
    read: Any = (lambda _, values: 1.0 * jnp.asarray(values)) if is_traced(given) else as_floats
    array = read(name, () if given is None else given)
    if count == 0:
        if not is_traced(array) and array.any():
            remedy = {"A": "set mean_lags", "B": "set obs_lags", "D": "pass exog"}[symbol]
            raise InputError(
                f"{name} is given but the model has no such term. Drop it, or {remedy}."
            )
        return []
    if symbol == "c" and array.size == 1:
        array = array.repeat(shape[0])
    wanted = (count, *shape)
    if [size for size in array.shape if size != 1] != [size for size in wanted if size != 1]:
        shown = {"c": shape[:1], "D": shape}.get(symbol, wanted)
        found = "is missing" if given is None else f"has shape {array.shape}"
        raise InputError(f"{name} {found}, but the model needs shape {shown}.")
    return array.reshape(wanted)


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
