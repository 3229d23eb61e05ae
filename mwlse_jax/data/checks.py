"""Whether a model can be fitted to a data set. An error names the series, the row and a remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.base.errors import InputError, listing
from mwlse_jax.data.alignment import first_stage_weights
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.data.reshaping.totals import look_cumulative
from mwlse_jax.data.times.calendar import row_name
from mwlse_jax.estimation.options import Options
from mwlse_jax.estimation.plan import (
    EVERY_ROW,
    Controls,
    Plan,
    borrowing,
    inestimable,
    require_memory,
)
from mwlse_jax.models.model import Model
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.linear_matrices import sparse_entries
from mwlse_jax.recursions.recursion import Recursion


class Setup(NamedTuple):
    plan: Plan
    controls: Controls
    first_weights: np.ndarray | None


@contextmanager
def _suspecting_transposition(data: Dataset) -> Iterator[None]:
    """Adds a hint to any error if the table has more series than rows."""
    try:
        yield
    except InputError as error:
        rows, d = len(data.index), len(data.columns)
        if d <= rows:
            raise
        raise InputError(
            f"{error} y has {rows} rows and {d} series; if it is transposed, put time down the "
            "rows."
        ) from None


def prepare(model: Model, data: Dataset, options: Options) -> Setup:
    """Run the checks that all entry points share, and give what the fit needs.

    In a batch, a constant series is no error: that replication fails and is counted.
    """
    rows = len(data.index)
    check_lags(model, data)
    with _suspecting_transposition(data):
        recursion = model.bind(data.labels, options.nonnegative)
    check_values(recursion, data, options.missing)
    check_regressors(recursion, data)
    plan = options.plan(recursion, data.labels, gaps=data.gaps)
    weights = first_stage_weights(options.first_stage_weights, rows, recursion.n)
    with _suspecting_transposition(data):
        require_memory(
            plan, rows, options.dtype, matrix_weights=weights is not None and weights.ndim == 3
        )
    controls = options.controls(recursion, data.labels)
    check_fixed(recursion, data, controls.fixed)
    with _suspecting_transposition(data):
        check_rows(recursion, data, np.isnan(controls.fixed), borrowing(plan, controls))
    if data.y.ndim == 2:
        check_variation(recursion, data, np.isnan(controls.fixed), borrowing(plan, controls))
    check_init(recursion, data, *controls.init)
    return Setup(plan, controls, weights)


def _refuse_cells(data: Dataset, faulty: np.ndarray, cause: str, remedy: str) -> None:
    if not faulty.any():
        return
    place = np.unravel_index(faulty.argmax(), faulty.shape)
    series = data.labels.series[place[-1] % len(data.columns)]
    where = row_name(data.index, int(place[-2])) + (
        f" of replication {place[0]}" if faulty.ndim == 3 else ""
    )
    if faulty.sum() > 1 and not data.labels.categories:
        others = f" ({faulty.sum():,} cells in all)"
    else:
        others = ""
    raise InputError(
        f"Series '{series}' {cause.format(data.y[place])} at {where}{others}. {remedy}"
    )


def check_values(recursion: Recursion, data: Dataset, missing: str) -> None:
    y, family = data.y, recursion.family
    _refuse_cells(
        data, np.isinf(y), "is not finite ({:g})", "Correct the value, or make it NaN and skip it."
    )
    if missing == "raise":
        _refuse_cells(
            data,
            np.isnan(y) & (data.where_exposed(np.ones_like(y)) > 0),
            "is missing (NaN)",
            'Fill it in, or pass missing="skip" (--missing skip) to leave it out. If an empty cell '
            "means 0, read the table with empty=0 (--empty 0).",
        )
    if family.highest == 1:
        faulty = (y != 0) & (y != 1) & ~np.isnan(y)
        _refuse_cells(
            data,
            faulty,
            "has the value {:g}",
            "A binary series holds 0 and 1 only; recode it, or use CategoricalAR.",
        )
    remedy = (
        "This model is for non-negative data; correct the value, or use a CustomModel for "
        "real-valued data."
    )
    _refuse_cells(data, y < family.lowest, "is negative ({:g})", remedy)
    _refuse_cells(
        data,
        np.abs(y) > 1e75,
        "is too large to square twice ({:g})",
        "Correct it, or change the units.",
    )
    if recursion.link.logs_the_data:
        _refuse_cells(
            data,
            y == 0,
            "is {:g}",
            f'link="{recursion.link.name}" feeds back log y; use link="log" for data with zeros.',
        )


def check_regressors(recursion: Recursion, data: Dataset) -> None:
    if data.exposure is not None and (
        recursion.family.highest == 1 or not recursion.takes_exposure
    ):
        raise InputError(
            "exposure applies to INGARCH, ACD and EndemicEpidemic only. Pass it as a covariate "
            "instead."
        )
    if data.exog is not None and recursion.nonnegative:
        for row, column, k in np.argwhere(data.exog < 0)[:1]:
            link = "logit" if recursion.family.highest == 1 else "log"
            raise InputError(
                f"Covariate '{data.labels.exog[k]}' is {data.exog[row, column, k]:g} at "
                f"{row_name(data.index, row)}, which could make the mean negative under the "
                f'identity link. Use link="{link}", shift the covariate to be non-negative, or '
                "pass nonnegative=False."
            )


def check_exposed(data: Dataset, purpose: str, *, zero_allowed: bool) -> None:
    if data.exposed is not None:
        for row, column in np.argwhere(
            np.isnan(data.exposed) if zero_allowed else data.exposed != 1
        )[:1]:
            raise InputError(
                f"The exposure of series '{data.labels.series[column]}' is "
                f"{data.exposed[row, column]:g} at {row_name(data.index, row)}. Give {purpose} a "
                "positive one."
            )


def check_lags(model: Model, data: Dataset) -> None:
    """Before the model is bound, which takes long if it has thousands of lags."""
    longest = max((0, *getattr(model, "obs_lags", ()), *getattr(model, "mean_lags", ())))
    if longest >= len(data.index) > 1 + len(data.columns):
        raise InputError(
            f"Too few rows: a lag of {longest:,} leaves none of the {len(data.index):,} rows to "
            "fit. Use shorter lags."
        )


def check_rows(recursion: Recursion, data: Dataset, free: np.ndarray, borrows: np.ndarray) -> None:
    """Require more observations than parameters, in all and in each series.

    A parameter that `borrows` from the other series needs none of its own.
    """
    lags, rows = recursion.lags, len(data.index)
    if data.y.ndim == 3:
        usable = np.full(recursion.n, max(rows - lags, 0))
    else:
        usable = (~np.isnan(data.y[lags:])).sum(0)
    owners, alone = recursion.owners(), free & ~borrows
    own = np.bincount(owners[alone & (owners >= 0)], minlength=recursion.n)
    short = (usable <= own) & (own > 0) | (usable <= 1) & (not borrows.any() or usable.max() <= 1)
    if short.any() or usable.sum() <= alone.sum() + borrows.sum() / recursion.n:
        worst = int(np.argmax(short))
        share = f" ({own[worst]} in its own equation)" if own[worst] and recursion.n > 1 else ""
        raise InputError(
            f"Too few rows: series '{data.labels.components[worst]}' has {usable[worst]} usable "
            f"observations in {rows} rows, of which the first {lags} only condition, and the model "
            f"has {free.sum():,} parameters{share}. Use more rows, shorter lags, a sparser "
            'structure such as B="diagonal"'
            + (
                ', or shrinkage="auto".'
                if own.any() and recursion.d > 1 and not borrows.any()
                else "."
            )
        )


def check_observed(data: Dataset) -> None:
    """Refuse a series without any value.

    Shrinkage could lend it every coefficient, but not its level.
    """
    if (empty := np.isnan(data.y[:, : len(data.columns)]).all(0)).any():
        raise InputError(
            f"Series {listing(data.columns[empty])} has no value at all. Leave it out."
        )


def constant_columns(recursion: Recursion, data: Dataset) -> pd.Series:
    """The value of each series or indicator that is constant in the rows of the loss."""
    table = data.table(data.y).iloc[recursion.lags :]
    return table.max()[(table.max() == table.min()).to_numpy()]


def check_variation(
    recursion: Recursion, data: Dataset, free: np.ndarray, borrows: np.ndarray
) -> None:
    """Refuse a constant series, unless it shares or `borrows` all its coefficients."""
    constant, owners = constant_columns(recursion, data), recursion.owners()
    for (series, category), value in constant.items() if data.labels.categories else ():
        if (
            free & ~borrows & (owners >= 0) & (owners % recursion.d == data.columns.get_loc(series))
        ).any():
            raise InputError(
                f"In series '{series}' the category {category!r} occurs "
                f"{'always' if value else 'never'}, so its probability cannot be estimated. Merge "
                "it with another category, or drop the series."
            )
    sample = data.sample(recursion)
    lost = np.asarray(inestimable(recursion, sample, free, borrows))  # type: ignore[arg-type]
    if lost.any():
        if not data.labels.categories and (owners[lost] >= 0).all():
            constant = constant[data.columns[np.unique(owners[lost])]]
        value, whole = constant.iloc[0], data.table(data.y)[constant.index[0]].nunique() == 1
        sharing = (
            ', or share its coefficients with the others (intercept="common", "scalar" or a '
            "Network)"
        )
        sharing += ', or let it borrow them with shrinkage="auto"'
        raise InputError(
            f"Series {listing([repr(str(name)) for name in constant.index])} is "
            f"constant{'' if whole else f' from row {recursion.lags} on'} "
            f"({'all zero' if value == 0 else f'always {value:g}'}), so "
            f"{listing(np.array(recursion.names(data.labels))[lost])} cannot be estimated. Leave "
            f"it out{sharing if len(constant) < recursion.d else ''}."
        )


def check_fixed(recursion: Recursion, data: Dataset, fixed: np.ndarray) -> None:
    if isinstance(recursion, LinearRecursion) and not np.isnan(fixed).all():
        check_row_sums(recursion, np.nan_to_num(fixed), data, "fixed coefficients")


def check_row_sums(recursion: LinearRecursion, theta: np.ndarray, data: Dataset, what: str) -> None:
    if not (recursion.nonnegative and recursion.family.highest == 1):
        return
    sums = np.zeros(recursion.d)
    for block in recursion.blocks:
        rows, columns, values = sparse_entries(block, theta)
        if block.symbol == "D" and data.exog is not None:
            values = (
                values * np.broadcast_to(data.exog.max(0), block.term.index.shape)[rows, columns]
            )
        np.add.at(sums, rows % recursion.d, values * (block.symbol != "S"))
    if sums.max() > 1:
        raise InputError(
            f"The {what} of series '{data.labels.series[sums.argmax()]}' sum to {sums.max():.3f}, "
            "so a probability could pass 1. Keep each row sum of c, A and B below 1, or use "
            'link="logit".'
        )


def check_init(recursion: Recursion, data: Dataset, rows: int, values: np.ndarray) -> None:
    if len(data.index) < rows < EVERY_ROW:
        raise InputError(f"init={rows} asks for more rows than the {len(data.index)} there are.")
    if (
        recursion.link.name == "identity"
        or data.y.ndim == 3
        or (np.isnan(values).all() and rows >= len(data.index))
    ):
        return
    if np.isnan(values).all():
        means = data.table(data.y).iloc[:rows].mean()
    else:
        means = data.table(np.tile(values, (len(data.y), 1))).mean()
    edge = (means <= 0) | (means >= recursion.family.highest)
    if np.isnan(values).all():
        edge &= data.table(data.y).nunique() > 1  # a constant series starts just inside the range
    if edge.any():
        raise InputError(
            f"init gives series {means.index[edge][0]!r} the starting mean "
            f"{means[edge].iloc[0]:g}, which the {recursion.link.name} link cannot reach. Use more "
            'rows, or init="mean".'
        )


def running_totals(recursion: Recursion, data: Dataset) -> Iterator[str]:
    if (
        recursion.family.name in ("poisson", "exponential")
        and (suspects := look_cumulative(data.y)).any()
    ):
        yield (
            f"{listing(data.columns[suspects])} hardly ever falls, and looks like a running total. "
            "If it is one, fit its increments: pass cumulative=True to read_series or to_series "
            "(--cumulative)."
        )


def identical_series(data: Dataset, lags: int) -> list[tuple[str, str]]:
    """Pairs of series that are copies of each other. Constant ones do not count."""
    first: dict[bytes, str] = {}
    d = len(data.columns)
    cells = {name: data.y[:, i::d] for i, name in enumerate(data.labels.series)}
    pairs = [
        (first.setdefault(y.tobytes(), name), name)
        for name, y in cells.items()
        if np.nanstd(y[lags:], axis=0).any()
    ]
    return [pair for pair in pairs if pair[0] != pair[1]]
