"""A forecast as a hubverse table. `quantiles` has a row for each cell of `means`, row by row."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing, warn
from mwlse_jax.core.labels import row_label
from mwlse_jax.core.tables import series_names
from mwlse_jax.io.hubs.model_output import ModelOutput
from mwlse_jax.io.hubs.rounds import TO_LAST_DAY, chosen_target, end_dates, find_round
from mwlse_jax.io.hubs.rules import Hub, read_rules
from mwlse_jax.io.hubs.submission import submission
from mwlse_jax.io.times.calendar import Calendar
from mwlse_jax.io.times.clock import plain_date
from mwlse_jax.io.times.weeks import FIRST_WEEKDAYS


def _may_be_first_days(times: pd.Index) -> bool:
    """Whether they are weeks, dated by a day on which a week can begin."""
    if not isinstance(times, pd.DatetimeIndex) or (grid := Calendar(times).grid) is None:
        return False
    return grid.unit == "week" and times[-1].weekday() in FIRST_WEEKDAYS.values()


def _place_of(reference: Hashable, times: pd.Index, steps: int) -> tuple[pd.Index, int]:
    """The rows' end dates, and which is the reference. The last `steps` rows are forecast."""
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError(
            "reference_date needs a forecast with dates. Give the series a date index, or leave it "
            "out."
        )
    date, local = plain_date("reference_date", reference), pd.DatetimeIndex(Calendar(times).clock())
    # A reference at the end of such a week shows that they are its first days.
    if _may_be_first_days(times) and date in local + TO_LAST_DAY:
        times = local = local + TO_LAST_DAY
    for place in np.flatnonzero(local == date):
        if place < len(times) - steps - 1:
            warn(
                "The forecast has seen rows past its reference date, up to "
                f"{row_label(times[-steps - 1])}."
            )
        return times, int(place)
    raise InputError(
        f"reference_date={row_label(date)} is the date of no row. Use one of "
        f"{listing(list(map(row_label, local[-steps - 1 :])))}, or forecast more steps."
    )


def hubverse_table(
    means: pd.DataFrame,
    quantiles: pd.DataFrame,
    observed: pd.Index,
    reference: Hashable | None,
    target: str,
) -> pd.DataFrame:
    (steps, d), times = means.shape, end_dates(observed).append(end_dates(means.index))
    if reference is None and _may_be_first_days(observed.append(means.index)):
        last, end = times[len(observed) - 1], times[len(observed) - 1] + TO_LAST_DAY
        raise InputError(
            f"The rows are dated by {last.day_name()}s, and a hub names a week by its last day. "
            "Pass the end of the week at horizon 0 as reference_date (--reference-date): the last "
            f"row's week ends on {end.day_name()} {row_label(end)} if its date begins it, as for "
            f"week numbers, and otherwise on {row_label(last)}."
        )
    times, place = (
        (times, len(observed) - 1) if reference is None else _place_of(reference, times, steps)
    )
    rows = len(observed) + np.arange(steps).repeat(d)
    cells = pd.DataFrame(
        {
            "reference_date": times[np.full(len(rows), place)],
            "target": target,
            "horizon": rows - place,
            "location": np.tile(np.array(series_names(means), object), steps),
            "target_end_date": times[rows],
        }
    )
    table = cells.merge(
        pd.DataFrame({"output_type": "quantile", "output_type_id": quantiles.columns}), how="cross"
    )
    types = {"horizon": "integer", "output_type_id": "character", "value": "double"}
    types |= dict.fromkeys(("target", "location", "output_type"), "character")
    if isinstance(times, pd.DatetimeIndex) and times.is_normalized:
        types |= dict.fromkeys(("reference_date", "target_end_date"), "Date")
    return ModelOutput.of(table.assign(value=quantiles.to_numpy().ravel()), types)


def for_a_hub(
    hub: Hub,
    means: pd.DataFrame,
    paths: np.ndarray,
    observed: pd.Index,
    target: str | None,
    *dates: Hashable,
    **how: bool,
) -> pd.DataFrame:
    """`dates` are the last arguments of `find_round`, and `how` the options of `submission`."""
    tasks, types = read_rules(hub)
    round_ = find_round(tasks, observed, chosen_target(tasks, target), *dates)
    means = means.set_axis(list(map(str, series_names(means))), axis=1)
    return ModelOutput.of(submission(round_, means, paths, **how), types)
