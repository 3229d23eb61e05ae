"""What a test computes."""

from typing import NamedTuple


class ChiSquared(NamedTuple):
    null: str  # the hypothesis, in words
    statistic: float
    df: int
