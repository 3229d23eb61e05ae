"""How θ is laid out in the blocks c, A, B and D of a linear recursion."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mwlse_jax.distributions.families import Family
from mwlse_jax.recursions.jacobian import Slots
from mwlse_jax.recursions.lagged import LaggedRecursion
from mwlse_jax.recursions.links import Link
from mwlse_jax.recursions.recursion import Regression
from mwlse_jax.recursions.terms import Term


class Block(NamedTuple):
    """c, D, the seasons S, or one lag of A or B, and its place in θ."""

    symbol: str
    lag: int
    term: Term
    place: slice

    @property
    def parameters(self) -> np.ndarray:
        """(n, w): each slot's place in θ; -1 for an empty one."""
        return np.where(self.term.slots.index < 0, -1, self.term.slots.index + self.place.start)


@dataclass(frozen=True)
class BlockRecursion(LaggedRecursion):
    """The layout alone, which is all that bounds, starts, names and persistence need."""

    family: Family
    link: Link
    n: int
    terms: tuple[tuple[str, int, Term], ...]  # symbol, lag, structure; in the order of θ
    signed: bool  # whether coefficients may be negative
    covariates: int = 0  # how many of the design's columns D reads
    seasonal: tuple[str, ...] = ()  # the names of the next ones, which S reads

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        ends = np.cumsum([0] + [term.slots.size for _, _, term in self.terms]).tolist()
        return tuple(
            Block(*entry, slice(ends[i], ends[i + 1])) for i, entry in enumerate(self.terms)
        )

    @cached_property
    def slots(self) -> Slots:
        """All blocks' slots side by side."""
        return Slots(np.concatenate([block.parameters for block in self.blocks], axis=1))

    @property
    def size(self) -> int:
        return self.blocks[-1].place.stop

    @property
    def lags(self) -> int:
        return max(block.lag for block in self.blocks)

    @property
    def nonnegative(self) -> bool:
        return not self.signed

    @property
    def free_signs(self) -> bool:
        return self.signed and self.link.name == "identity"

    def columns(self, block: Block) -> slice:
        """Of the design, for D or S."""
        if block.symbol == "D":
            return slice(self.covariates)
        return slice(self.covariates, self.covariates + len(self.seasonal))

    def _among(self, symbols: str) -> np.ndarray:
        return np.concatenate(
            [np.full(block.term.slots.size, block.symbol in symbols) for block in self.blocks]
        )

    def intercepts(self) -> np.ndarray:
        return self._among("c")

    def dynamic(self) -> np.ndarray:
        return self._among("AB")

    def feedback_sums(self) -> np.ndarray:
        sums = np.zeros((self.n, self.size + 1))
        sums[np.arange(self.n)[:, None], self.slots.targets] = 1
        return sums[:, :-1] * self.dynamic()

    def stated_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = super().stated_bounds()
        # An intercept is the mean's base where the covariates are 0, which may be far from any row.
        shifted = np.zeros(self.size, bool)
        for block in self.blocks:
            if block.symbol == "D":
                shifted[self.blocks[0].parameters[(block.parameters >= 0).any(1), 0]] = True
        return np.where(self._among("DS") | shifted, -np.inf, lower), upper

    def owners(self) -> np.ndarray:
        return self.slots.owners

    def regressions(self) -> tuple[Regression, ...]:
        return self._regression("DS")

    def _regression(self, symbols: str) -> tuple[Regression, ...]:
        blocks = [block for block in self.blocks if block.symbol in symbols]
        if not blocks:
            return ()
        parameters = np.concatenate(
            [block.parameters for block in (self.blocks[0], *blocks)], axis=1
        )
        return (
            Regression(
                parameters, slice(self.columns(blocks[0]).start, self.columns(blocks[-1]).stop)
            ),
        )
