"""The result of a search for interventions."""

from dataclasses import dataclass

import pandas as pd

from mwlse_jax.base.labels import row_label
from mwlse_jax.base.types import SeriesChoice
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.inference.interventions import Detection, Found
from mwlse_jax.reporting import plots
from mwlse_jax.reporting.summary import Summarized, Summary
from mwlse_jax.storage import stored


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Interventions(Summarized):
    """What `Fit.detect_interventions` found. Its length is their number.

    Attributes:
        pvalue: of the first search, which tests that there is no intervention at all.
        fittedvalues: the means of the fit with all that were found.
    """

    pvalue: float
    fittedvalues: pd.DataFrame
    _table: pd.DataFrame
    _observed: pd.DataFrame
    _marks: list[tuple[int, str, int | None]]
    _notes: list[str]

    @classmethod
    def of(cls, data: Dataset, detection: Detection, decay: float) -> "Interventions":
        def where(found: Found) -> object:
            return "all" if found.series is None else data.columns[found.series]

        rows = [
            (data.index[one.row], one.kind, where(one), size, one.statistic, one.pvalue)
            for one, size in zip(detection.found, detection.sizes, strict=True)
        ]
        table = pd.DataFrame(
            rows,
            pd.RangeIndex(1, len(rows) + 1, name="order"),
            ["time", "kind", "series", "size", "statistic", "p"],
        )
        notes = [
            "Each p-value allows for the search over times, kinds and series. A decay keeps "
            f"{decay:g} of itself from row to row."
        ]
        if (last := detection.rejected) is None:
            notes.append("The search stopped early, so there may be more. Raise most to go on.")
        else:
            notes.append(
                f"Not significant: the next best, a {last.kind} in {where(last)} at "
                f"{row_label(data.index[last.row])}, has p = {last.pvalue:.3f}."
            )
        first = [*detection.found, last][0]
        assert first is not None
        marks = [(one.row, one.kind, one.series) for one in detection.found]
        return cls(
            first.pvalue,
            data.table(data.where_exposed(detection.fitted)),
            table,
            data.table(data.y),
            marks,
            notes,
        )

    def __len__(self) -> int:
        return len(self._table)

    def table(self) -> pd.DataFrame:
        """The interventions in the order found: time, kind, series, size, statistic and p.

        The size is what the intervention adds to the predictor ν in its first row.
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The table, with notes on how the search ended."""
        table = self._table.assign(time=[row_label(time) for time in self._table["time"]])
        return Summary(
            "Search for interventions",
            {"Found": str(len(self))},
            {"Interventions": table} if len(self) else {},
            self._notes,
        )

    def plot(self, *, series: SeriesChoice = None) -> plots.Figure:
        """Draw the data and the means with the interventions, each marked where it starts.

        Args:
            series: a name or a list of names, which chooses the panels.

        Returns:
            A matplotlib figure.
        """
        return plots.with_interventions(self._observed, self.fittedvalues, self._marks, series)
