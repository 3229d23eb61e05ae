"""Whether a model can be fitted to a data set. An error names the series, the row and a remedy."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.core.arrays import as_floats
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import Labels, row_name
from mwlse_jax.engine.model import NO_EXPOSURE, Model
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import EVERY_ROW, Controls, Plan, borrowing, inestimable, require_memory
from mwlse_jax.engine.recursion import Recursion
from mwlse_jax.fitting.dataset import Dataset
from mwlse_jax.models.linear.blocks import Matrices

_LARGEST = 1e75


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
    """The checks that all entry points share, which the data then never pass again."""
    return set_up(checked_recursion(model, data, options), data, options)


def checked_recursion(model: Model, data: Dataset, options: Options) -> Recursion:
    """The model bound to the data, if their values suit it."""
    # Before the model is bound, which takes long if it has thousands of lags.
    if (longest := model.longest_lag) >= len(data.index) > 1 + len(data.columns):
        raise InputError(
            f"Too few rows: a lag of {longest:,} leaves none of the {len(data.index):,} rows to "
            "fit. Use shorter lags."
        )
    with _suspecting_transposition(data):
        recursion = model.bind(data.labels, options.nonnegative)
    check_values(recursion, data, options.missing)
    return recursion


def set_up(recursion: Recursion, data: Dataset, options: Options) -> Setup:
    """What the fit needs, if the data can tell its free parameters.

    In a batch, a constant series is no error: that replication fails and is counted.
    """
    rows = len(data.index)
    plan = options.plan(recursion, data.labels, rows, gaps=data.gaps)
    weights = first_stage_weights(options.first_stage_weights, rows, recursion.n)
    with _suspecting_transposition(data):
        require_memory(
            plan, rows, options.dtype, matrix_weights=np.ndim(cast(ArrayLike, weights)) == 3
        )
    controls = options.controls(recursion, data.labels)
    free, borrows = np.isnan(controls.fixed), borrowing(plan, controls)
    if not free.all():
        check_row_sums(recursion, np.nan_to_num(controls.fixed), data, "fixed coefficients")
    with _suspecting_transposition(data):
        check_rows(recursion, data, free, borrows)
    if data.y.ndim == 2:
        check_variation(recursion, data, free, borrows)
    check_init(recursion, data, *controls.init)
    return Setup(plan, controls, weights)


def refuse_cells(data: Dataset, faulty: np.ndarray, cause: str, remedy: str) -> None:
    if not faulty.any():
        return
    place = np.unravel_index(faulty.argmax(), faulty.shape)
    series = data.labels.series[place[-1] % len(data.columns)]
    where = row_name(data.index, int(place[-2])) + (
        f" of replication {place[0]}" if faulty.ndim == 3 else ""
    )
    others = f" ({faulty.sum():,} cells in all)" * bool(
        faulty.sum() > 1 and not data.labels.categories
    )
    raise InputError(
        f"Series '{series}' {cause.format(data.y[place])} at {where}{others}. {remedy}"
    )


def check_values(recursion: Recursion, data: Dataset, missing: str) -> None:
    check_exposure(recursion, data.labels, data.exposure)
    y, family, refuse = data.y, recursion.family, partial(refuse_cells, data)
    # NaN with a gap. They spare a large batch most passes.
    least, most = y.min(initial=0), y.max(initial=0)
    if (
        family.lowest <= least
        and max(-least, most) <= _LARGEST
        and not (family.of_probabilities or data.labels.trials or recursion.link.logs_the_data)
    ):
        return
    refuse(np.isinf(y), "is not finite ({:g})", "Correct the value, or make it NaN and skip it.")
    if missing == "raise":
        remedy = (
            'Fill it in, or pass missing="skip" (--missing skip) to leave it out. If an empty cell '
            "means 0, read the table with empty=0 (--empty 0)."
        )
        refuse(np.isnan(y) & (data.where_exposed(np.ones_like(y)) > 0), "is missing (NaN)", remedy)
    if data.labels.trials:
        remedy = "Correct one of the two, or make the value NaN and skip it."
        refuse(y > data.size, "has more successes ({:g}) than trials", remedy)
        remedy = "With trials, give the number of successes and not their share."
        refuse(y % 1 > 0, "has the value {:g}", remedy)
    elif family.of_probabilities:
        remedy = (
            "A binary series holds 0 and 1 only; recode it, or use CategoricalAR. For successes "
            "out of a known number, pass trials (--trials)."
        )
        refuse((y != 0) & (y != 1) & ~np.isnan(y), "has the value {:g}", remedy)
    remedy = "This model is for non-negative data; correct the value, or use a CustomModel."
    refuse(y < family.lowest, "is negative ({:g})", remedy)
    refuse(
        np.abs(y) > _LARGEST,
        "is too large to square twice ({:g})",
        "Correct it, or change the units.",
    )
    if recursion.link.logs_the_data:
        remedy = (
            f'link="{recursion.link.name}" feeds back log y; use link="log" for data with zeros.'
        )
        refuse(y == 0, "is {:g}", remedy)


def check_exposure(recursion: Recursion, labels: Labels, exposure: object) -> None:
    if labels.trials:
        recursion.family.out_of_trials()
    elif exposure is not None and recursion.family.of_probabilities:
        raise InputError(NO_EXPOSURE)


def check_exposed(data: Dataset, purpose: str, *, zero_allowed: bool) -> None:
    if data.exposed is not None:
        for row, column in np.argwhere(
            np.isnan(data.exposed) if zero_allowed else data.exposed != 1
        )[:1]:
            raise InputError(
                f"The {data.labels.size_noun} of series '{data.labels.series[column]}' is "
                f"{data.exposed[row, column]:g} at {row_name(data.index, row)}. Give {purpose} a "
                "positive one."
            )


def check_rows(recursion: Recursion, data: Dataset, free: np.ndarray, borrows: np.ndarray) -> None:
    """Require more observations than parameters, in all and in each series.

    A parameter that `borrows` from the other series needs none of its own.
    """
    lags, rows = recursion.lags, len(data.index)
    batch = np.full(recursion.n, max(rows - lags, 0))
    usable = batch if data.y.ndim == 3 else (~np.isnan(data.y[lags:])).sum(0)
    owners, alone = recursion.params.owners, free & ~borrows
    own = np.bincount(owners[alone & (owners >= 0)], minlength=recursion.n)
    short = (usable <= own) & (own > 0) | (usable <= 1) & (not borrows.any() or usable.max() <= 1)
    if short.any() or usable.sum() <= alone.sum() + borrows.sum() / recursion.n:
        worst = int(np.argmax(short))
        share = f" ({own[worst]} in its own equation)" if own[worst] and recursion.n > 1 else ""
        shrinkable = bool(own.any() and recursion.d > 1 and not borrows.any())
        raise InputError(
            f"Too few rows: series '{data.labels.components[worst]}' has {usable[worst]} usable "
            f"observations in {rows} rows, of which the first {lags} only condition, and the model "
            f"has {free.sum():,} parameters{share}. Use more rows, shorter lags, a sparser "
            'structure such as B="diagonal"' + ', or shrinkage="auto"' * shrinkable + "."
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
    table = data.table(data.shares).iloc[recursion.lags :]
    return table.max()[(table.max() == table.min()).to_numpy()]


def check_variation(
    recursion: Recursion, data: Dataset, free: np.ndarray, borrows: np.ndarray
) -> None:
    """Refuse a constant series, unless it shares or `borrows` all its coefficients."""
    constant, owners = constant_columns(recursion, data), recursion.params.owners
    for (series, category), value in constant.items() if data.labels.categories else ():
        own = (owners >= 0) & (owners % recursion.d == data.columns.get_loc(series))
        if (free & ~borrows & own).any():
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
        value, whole = constant.iloc[0], data.table(data.shares)[constant.index[0]].nunique() == 1
        sharing = (
            ', or share its coefficients with the others (intercept="common", "scalar" or a '
            "Network)"
        )
        sharing += ', or let it borrow them with shrinkage="auto"'
        raise InputError(
            f"Series {listing([repr(str(name)) for name in constant.index])} is "
            f"constant{'' if whole else f' from row {recursion.lags} on'} "
            f"({'all zero' if value == 0 else f'always {value:g}'}), so "
            f"{listing(np.array(recursion.params.names(data.labels))[lost])} cannot be estimated. "
            f"Leave it out{sharing if len(constant) < recursion.d else ''}."
        )


def check_row_sums(recursion: Recursion, theta: np.ndarray, data: Dataset, what: str) -> None:
    bounded = recursion.params.nonnegative and recursion.family.of_probabilities
    if not (bounded and isinstance(recursion, Matrices)):
        return
    sums = np.zeros((1 if data.exog is None else len(data.exog), recursion.d))
    for block in recursion.blocks:
        rows, columns, values = block.entries(theta)
        if block.symbol == "D" and data.exog is not None:
            exog = np.broadcast_to(data.exog, (len(data.exog), *block.term.index.shape))
            values = values * exog[:, rows, columns]
        np.add.at(sums.T, rows % recursion.d, np.atleast_2d(values).T * (block.symbol != "S"))
    sums = sums.max(0)
    if sums.max() > 1:
        raise InputError(
            f"The {what} of series '{data.labels.series[sums.argmax()]}' sum to {sums.max():.3f}, "
            "so a probability could pass 1. Keep each row sum of c, A and B below 1, or use "
            'link="logit".'
        )


def outside_the_range(recursion: Recursion, data: Dataset, means: np.ndarray) -> np.ndarray:
    """(T, n): the means that leave the family's range."""
    family = recursion.family.given(data.size)
    return (means < family.lowest) | (means > family.highest)


def require_in_range(recursion: Recursion, data: Dataset, means: np.ndarray) -> None:
    link = "logit" if recursion.family.of_probabilities else "log"
    refuse_cells(
        data,
        outside_the_range(recursion, data, means) & recursion.params.nonnegative,
        "has a mean that leaves the range of the data",
        "Under the identity link the covariates can do that in rows that the fit has not seen. "
        f'Check their values, or fit with link="{link}".',
    )


def check_init(recursion: Recursion, data: Dataset, rows: int, values: np.ndarray) -> None:
    if len(data.index) < rows < EVERY_ROW:
        raise InputError(f"init={rows} asks for more rows than the {len(data.index)} there are.")
    computed = np.isnan(values).all()
    if recursion.link.name == "identity" or data.y.ndim == 3 or (computed and rows >= len(data.y)):
        return
    means = (
        data.table(data.shares if computed else np.tile(values, (len(data.y), 1)))
        .iloc[:rows]
        .mean()
    )
    edge = (means <= 0) | (means >= recursion.family.highest)
    if computed:
        edge &= data.table(data.y).nunique() > 1  # a constant series starts just inside the range
    if edge.any():
        raise InputError(
            f"init gives series {means.index[edge][0]!r} the starting mean "
            f"{means[edge].iloc[0]:g}, which the {recursion.link.name} link cannot reach. Use more "
            'rows, or init="mean".'
        )


def first_stage_weights(given: ArrayLike | None, rows: int, n: int) -> np.ndarray | None:
    """(T, n) diagonals or (T, n, n) matrices."""
    if given is None:
        return None
    weights = as_floats("first_stage_weights", given)
    if n == 1 and weights.shape == (rows,):
        weights = weights[:, None]
    if weights.shape in ((n, n), (rows, n, n)):
        valid: Any = np.allclose(weights, np.swapaxes(weights, -1, -2)) & (
            np.linalg.eigvalsh(weights)[..., 0] > 0
        )
        shape: tuple[int, ...] = (rows, n, n)
    elif weights.shape in ((n,), (rows, n)):
        valid, shape = (weights > 0).all(-1), (rows, n)
    else:
        raise InputError(
            f"first_stage_weights has shape {weights.shape}. Give diagonals, ({n},) or ({rows}, "
            f"{n}), or matrices, ({n}, {n}) or ({rows}, {n}, {n})."
        )
    if not valid.all():
        raise InputError(
            "first_stage_weights must be symmetric and positive definite; row "
            f"{int(np.argmin(valid))} is not."
        )
    return np.broadcast_to(weights, shape)
