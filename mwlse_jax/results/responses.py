"""The result of an impulse response analysis."""

from dataclasses import dataclass

import pandas as pd

from mwlse_jax.reporting import plots
from mwlse_jax.reporting.summary import Summarized, Summary
from mwlse_jax.storage import stored


@stored
@dataclass(frozen=True, eq=False, repr=False)
class ImpulseResponse(Summarized):
    """What `Fit.impulse_response` returns.

    Attributes:
        level: of the intervals.
    """

    _table: pd.DataFrame
    level: float

    def table(self) -> pd.DataFrame:
        """The response with its `lower` and `upper` limits, by impulse, step and series."""
        return self._table.copy()

    def summary(self) -> Summary:
        """The further cases over all steps, in each series (columns) from one case (rows)."""
        totals = (
            self._table["response"]
            .groupby(["impulse", "series"], sort=False)
            .sum()
            .unstack(sort=False)
        )
        facts = {"Steps": str(len(self._table.index.unique("step")))}
        return Summary("Impulse responses", facts, {"Further cases from one more": totals}, [])

    def plot(self) -> plots.Figure:
        """A panel for each impulse and responding series, with the intervals."""
        return plots.response_grid(self._table, self.level)
