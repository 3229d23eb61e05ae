"""Whether a data set can be fitted by a model. Each failure names the series, the row and a remedy."""

import numpy as np

from mwlse_jax.base.errors import InputError, listing
from mwlse_jax.data.calendar import row_name
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.inputs import EVERY_ROW
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.recursion import Recursion


def _refuse_cells(data: Dataset, faulty: np.ndarray, cause: str, remedy: str) -> None:
    if not faulty.any():
        return
    place = np.unravel_index(faulty.argmax(), faulty.shape)
    series = data.labels.series[place[-1] % len(data.columns)]
    where = row_name(data.index, int(place[-2])) + (f" of replication {place[0]}" if faulty.ndim == 3 else "")
    others = f" ({faulty.sum():,} cells in all)" if faulty.sum() > 1 and not data.labels.categories else ""
    raise InputError(f"Series '{series}' {cause.format(data.y[place])} at {where}{others}. {remedy}")


def check_values(recursion: Recursion, data: Dataset, missing: str) -> None:
    y, family = data.y, recursion.family
    _refuse_cells(data, np.isinf(y), "is not finite ({:g})", "Correct the value, or make it NaN and skip it.")
    if missing == "raise":
        _refuse_cells(data, np.isnan(y), "is missing (NaN)", 'Fill it in, or pass missing="skip" to leave it out.')
    if family.highest == 1:
        faulty = (y != 0) & (y != 1) & ~np.isnan(y)
        _refuse_cells(
            data, faulty, "has the value {:g}", "A binary series holds 0 and 1 only; recode it, or use CategoricalAR."
        )
    remedy = "This model is for non-negative data; correct the value, or use a CustomModel for real-valued data."
    _refuse_cells(data, y < family.lowest, "is negative ({:g})", remedy)
    _refuse_cells(data, np.abs(y) > 1e75, "is too large to square twice ({:g})", "Correct it, or change the units.")
    if recursion.link.name == "logacd":
        _refuse_cells(data, y == 0, "is {:g}", 'link="logacd" feeds back log y; use link="log" for data with zeros.')


def check_regressors(recursion: Recursion, data: Dataset) -> None:
    if data.exposure is not None and (recursion.family.highest == 1 or not isinstance(recursion, LinearRecursion)):
        raise InputError("exposure applies to INGARCH and ACD only. Pass it as a covariate instead.")
    if data.exog is not None and recursion.nonnegative:
        for row, column, k in np.argwhere(data.exog < 0)[:1]:
            link = "logit" if recursion.family.highest == 1 else "log"
            raise InputError(
                f"Covariate '{data.labels.exog[k]}' is {data.exog[row, column, k]:g} at "
                f"{row_name(data.index, row)}, which "
                f'could make the mean negative under the identity link. Use link="{link}", shift the covariate to '
                "be non-negative, or pass nonnegative=False."
            )


def check_rows(recursion: Recursion, data: Dataset) -> None:
    """There must be more observations than parameters, in all and for each series' own equation."""
    lags, rows = recursion.lags, len(data.index)
    usable = np.full(recursion.n, max(rows - lags, 0)) if data.y.ndim == 3 else (~np.isnan(data.y[lags:])).sum(0)
    own = np.zeros(recursion.n, int)
    if isinstance(recursion, LinearRecursion):
        own += sum((block.term.slots.index >= 0).sum(1) for block in recursion.blocks if not block.term.slots.shared)
    short = usable <= np.maximum(own, 1)
    if short.any() or usable.sum() <= recursion.size:
        worst = int(np.argmax(short))
        share = f" ({own[worst]} in its own equation)" if own[worst] and recursion.n > 1 else ""
        raise InputError(
            f"Too few rows: series '{data.labels.components[worst]}' has {usable[worst]} usable observations in "
            f"{rows} rows, "
            f"of which the first {lags} only condition, and the model has {recursion.size:,} parameters{share}. "
            'Use more rows, shorter lags, or a sparser structure such as B="diagonal".'
        )


def check_variation(recursion: Recursion, data: Dataset) -> None:
    table = data.table(data.y).iloc[recursion.lags :]
    constant = table.columns[(table.max() == table.min()).to_numpy()]
    if len(constant) and data.labels.categories:
        series, category = constant[0]
        raise InputError(
            f"In series '{series}' the category {category!r} occurs "
            f"{'always' if table[constant[0]].max() else 'never'}, so "
            "its probability cannot be estimated. Merge it with another category, or drop the series."
        )
    if len(constant):
        value = table[constant[0]].max()
        start = "" if data.table(data.y)[constant[0]].nunique() == 1 else f" from row {recursion.lags} on"
        raise InputError(
            f"Series {listing([repr(str(name)) for name in constant])} is constant{start} "
            f"({'all zero' if value == 0 else f'always {value:g}'}), so it has no dynamics to estimate. Leave it out."
        )


def check_init(recursion: Recursion, data: Dataset, rows: int, values: np.ndarray) -> None:
    if len(data.index) < rows < EVERY_ROW:
        raise InputError(f"init={rows} asks for more rows than the {len(data.index)} there are.")
    if recursion.link.name == "identity" or data.y.ndim == 3 or (np.isnan(values).all() and rows >= len(data.index)):
        return
    means = (
        data.table(data.y).iloc[:rows].mean()
        if np.isnan(values).all()
        else data.table(np.tile(values, (len(data.y), 1))).mean()
    )
    edge = (means <= 0) | (means >= recursion.family.highest)
    if edge.any():
        raise InputError(
            f"init gives series {means.index[edge][0]!r} the starting mean {means[edge].iloc[0]:g}, which the "
            f'{recursion.link.name} link cannot reach. Use more rows, or init="mean".'
        )


def identical_series(data: Dataset) -> list[tuple[str, str]]:
    first: dict[bytes, str] = {}
    d = len(data.columns)
    pairs = [(first.setdefault(data.y[:, i::d].tobytes(), name), name) for i, name in enumerate(data.labels.series)]
    return [pair for pair in pairs if pair[0] != pair[1]]
