"""Covariates of categories or text, as indicators of all their levels but the first."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing
from mwlse_jax.data.times.calendar import row_name

Levels = dict[str, list[Hashable]]


def _is_factor(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    # A column of numbers with a few typing errors is no factor, and must be reported.
    return (
        column.dtype.kind == "O"
        and pd.to_numeric(column.dropna().astype(object), errors="coerce").notna().mean() <= 0.5
    )


def levels_of(name: str, table: pd.DataFrame) -> Levels:
    """The levels that occur, in the order of a categorical type or else sorted; nothing for numbers."""
    columns = [column for _, column in table.items()]
    if not all(map(_is_factor, columns)):
        return {}
    seen = set(pd.concat([column.astype(object) for column in columns]).dropna())
    stated = [level for column in columns for level in getattr(column.dtype, "categories", ())]
    levels = list(dict.fromkeys([*(level for level in stated if level in seen), *sorted(seen, key=str)]))
    if not 2 <= len(levels) <= len(table) / 2:
        raise InputError(
            f"Covariate '{name}' has {len(levels)} distinct labels ({listing(levels)}) in {len(table)} rows, so "
            "their effects cannot be estimated. Leave it out, or merge rare labels."
        )
    return {name: levels}


def expanded(name: str, table: pd.DataFrame, levels: Levels) -> dict[str, pd.DataFrame]:
    """The covariate as it is, or a table for each of its indicators. A missing label stays missing."""
    if name not in levels:
        return {name: table}
    known = {key: place for place, level in enumerate(levels[name]) for key in (str(level), level)}
    codes = table.astype(object).map(lambda label: known.get(label, known.get(str(label), np.nan))).astype(float)
    for row, column in np.argwhere((codes.isna() & table.notna()).to_numpy())[:1]:
        raise InputError(
            f"Covariate '{name}' is {table.iat[row, column]!r} at {row_name(table.index, row)}, which the fit has "
            f"not seen; it knows {listing(levels[name], 12)}. Use one of those."
        )
    return {
        f"{name}={level}": (codes == place).astype(float).where(codes.notna())
        for place, level in enumerate(levels[name])
        if place
    }
