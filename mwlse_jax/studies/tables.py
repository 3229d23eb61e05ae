"""A study's figures as a table for a paper, and its notes."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, require_choice
from mwlse_jax.core.status import Status
from mwlse_jax.core.summary import grouped_latex

BY_PARAMETER = ("bias", "RMSE", "coverage", "empirical SE", "model SE", "length")
_DIGITS = 3
OVERALL = ("efficiency", "unit-free", "MSE")
_MOST_CAUSES = 10  # in a note


def _cells(table: pd.DataFrame, figure: str, digits: int, *, errors: bool) -> list[str]:
    return [
        "" if pd.isna(value) else f"{value:z.{digits}f}" + f" ({error:.{digits}f})" * errors
        for value, error in zip(table[figure], table[f"{figure} se"], strict=True)
    ]


def with_brackets(table: pd.DataFrame, errors: bool) -> pd.DataFrame:
    """With `errors`, each figure and its Monte Carlo standard error become one cell of text."""
    if not errors:
        return table
    table = table.rename(columns={"se": "efficiency se"})
    figures = [name for name in table if f"{name} se" in table]
    texts = {name: _cells(table, name, _DIGITS, errors=True) for name in figures}
    return table.assign(**texts).drop(columns=[f"{name} se" for name in figures])


def paper_table(
    table: pd.DataFrame, figures: Sequence[str], digits: int, note: str, *, errors: bool
) -> str:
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
            cells = _cells(own, figure, digits, errors=errors)
            if any(cells):
                columns[figure, estimator] = cells
    if not columns:
        raise InputError("The study has none of these figures. Most need truth=.")
    for estimator in table.index.unique("estimator") if table["failed"].any() else ():
        counts = table.xs(estimator, level="estimator")["failed"].reindex(rows)
        columns["failed", estimator] = ["" if pd.isna(one) else f"{one:.0f}" for one in counts]
    notes = [
        "Failed replications are left out." if table["failed"].any() else "No replication failed."
    ]
    notes += [note] * bool({"coverage", "length"} & set(figures))
    index = rows if isinstance(rows, pd.MultiIndex) else pd.MultiIndex.from_arrays([rows])
    return grouped_latex(pd.DataFrame(columns, index), notes)


def failure_causes(status: np.ndarray, raised: Mapping[int, str], *, own: bool) -> dict[str, int]:
    """Each distinct message with its count, the commonest first. `raised` is by replication."""
    messages = {code: code.message for code in Status}
    if own:
        messages[Status.NOT_FINITE] = "it gave no finite estimates"
    failed = np.flatnonzero(status != 0).tolist()
    return dict(Counter(raised.get(one) or messages[status[one]] for one in failed).most_common())


def study_failures(causes: Mapping[str, Mapping[str, int]], replications: int) -> list[str]:
    notes = []
    for name, own in causes.items():
        texts = [f"{count}: {message.rstrip('.')}" for message, count in own.items()]
        more = [f"and {len(texts) - _MOST_CAUSES} other messages"] * (len(texts) > _MOST_CAUSES)
        notes += [
            f"{name} failed in {sum(own.values())} of {replications} replications, which its "
            f"figures leave out. {'; '.join(texts[:_MOST_CAUSES] + more)}."
        ] * bool(own)
    return notes


def study_legend(baseline: str) -> str:
    return f"Efficiency is MSE({baseline}) / MSE(estimator), and se its Monte Carlo standard error."
