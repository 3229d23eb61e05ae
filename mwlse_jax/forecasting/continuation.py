"""The rows that follow a fit's data: new observations, or the empty rows of a forecast."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.base.arrays import positions
from mwlse_jax.base.errors import InputError, require_count
from mwlse_jax.base.types import TableLike
from mwlse_jax.data import alignment, checks
from mwlse_jax.data.calendar import continued, is_calendar
from mwlse_jax.data.dataset import Dataset, encoded
from mwlse_jax.data.tables import as_frame, is_labelled, require_time_order
from mwlse_jax.fitting.record import FittedModel


class Regressors(NamedTuple):
    """The covariates and the exposure of later rows, as the user gave them."""

    exog: TableLike | None
    exposure: TableLike | None


def _later(fit: FittedModel, data: Dataset, y: np.ndarray, index: pd.Index, given: Regressors) -> Dataset:
    exog, exposure = given
    if (exposure is None) != (data.exposure is None):
        raise InputError(
            f"The model was fitted with an exposure. Pass exposure for the {len(index)} new rows."
            if exposure is None
            else "The model was fitted without an exposure. Leave it out."
        )
    values = alignment.future_covariates(exog, index, data.labels, shared=data.exog is None or data.exog.shape[1] == 1)
    sizes = alignment.exposures(exposure, index, data.labels, strict=False)
    later = replace(data, y=y, index=index, exog=values)
    later = later.with_exposure(sizes, None if data.exposure is None else data.exposure[-1])
    checks.check_regressors(fit.recursion, later)
    return later


def observed_rows(fit: FittedModel, data: Dataset, y: TableLike, given: Regressors) -> Dataset:
    """`y` as the rows after `data`."""
    frame = as_frame("y", y)
    if is_labelled(y) and data.labels.named:
        frame = frame.iloc[:, positions("y", [str(column) for column in frame.columns], data.labels.series)]
    if frame.shape[1] != len(data.columns):
        raise InputError(
            f"y has {frame.shape[1]} columns, but the fit has {len(data.columns)} series. Give it shape (rows, series)."
        )
    index = (
        frame.index
        if is_calendar(frame.index) and type(frame.index) is type(data.index)
        else continued(data.index, len(frame))
    )
    if is_calendar(index):
        if index[0] <= data.index[-1]:
            raise InputError(
                f"y starts at {index[0]}, but the rows so far end at {data.index[-1]}. Pass only the later rows."
            )
        require_time_order("y", data.index[-50:].append(index))
    later = _later(fit, data, encoded(fit.model, frame, data.labels.categories)[0], index, given)
    checks.check_values(fit.recursion, later, fit.options.missing)
    return later


def future_rows(fit: FittedModel, data: Dataset, steps: int, given: Regressors) -> Dataset:
    index = continued(data.index, require_count("steps", steps))
    future = _later(fit, data, np.full((steps, data.y.shape[1]), np.nan), index, given)
    checks.check_exposed(future, "a forecast", zero_allowed=True)
    return future
