"""How θ is laid out in the blocks c, A, B and D of a linear recursion."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mwlse_jax.recursions.families import Family
from mwlse_jax.recursions.jacobian import Slots
from mwlse_jax.recursions.links import Link
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.recursions.terms import Term


class Block(NamedTuple):
    """c, D, or one lag of A or B, and its place in θ."""

    symbol: str
    lag: int
    term: Term
    place: slice


@dataclass(frozen=True)
class BlockRecursion(Recursion):
    """The layout alone, which is all that bounds, starts, names and persistence need."""

    family: Family
    link: Link
    n: int
    terms: tuple[tuple[str, int, Term], ...]  # symbol, lag, structure; in the order of θ
    signed: bool  # whether coefficients may be negative

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        ends = np.cumsum([0] + [term.slots.size for _, _, term in self.terms]).tolist()
        return tuple(Block(*entry, slice(ends[i], ends[i + 1])) for i, entry in enumerate(self.terms))

    @cached_property
    def slots(self) -> Slots:
        """All blocks' slots side by side."""
        parts = [np.where(b.term.slots.index < 0, -1, b.term.slots.index + b.place.start) for b in self.blocks]
        return Slots(np.concatenate(parts, axis=1))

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
