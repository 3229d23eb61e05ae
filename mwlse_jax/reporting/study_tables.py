"""A study's figures as a table for a paper."""

from collections.abc import Sequence

import pandas as pd

from mwlse_jax.base.errors import InputError, require_choice
from mwlse_jax.reporting.summary import grouped_latex

BY_PARAMETER = ("bias", "RMSE", "coverage", "empirical SE", "model SE", "length")
OVERALL = ("efficiency", "unit-free", "MSE")


def paper_table(table: pd.DataFrame, figures: Sequence[str], digits: int, *, errors: bool) -> str:
    """A group of columns a figure, and a column an estimator. "… se" is a figure's error."""
    figures = [figures] if isinstance(figures, str) else list(figures)
    for figure in figures:
        require_choice(
            "figures", figure, [one for one in (*OVERALL, *BY_PARAMETER) if one in table]
        )
    table = table.dropna(
        how="all", subset=(figures := figures + ["rejection"] * ("rejection" in table))
    )
    rows = table.index.droplevel("estimator").unique()
    columns = {}
    for figure in figures:
        for estimator in table.index.unique("estimator"):
            own = table.xs(estimator, level="estimator").reindex(rows)
            pairs = zip(own[figure], own[f"{figure} se"], strict=True)
            cells = [
                "" if pd.isna(value) else f"{value:z.{digits}f}" + f" ({error:.{digits}f})" * errors
                for value, error in pairs
            ]
            if any(cells):
                columns[figure, estimator] = cells
    if not columns:
        raise InputError("The study has none of these figures. Most need truth=.")
    index = rows if isinstance(rows, pd.MultiIndex) else pd.MultiIndex.from_arrays([rows])
    return grouped_latex(pd.DataFrame(columns, index))
