"""Which of a hub's targets and rounds a forecast is for, and the horizon of each of its steps."""

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.labels import row_label
from mwlse_jax.io.hubs.rules import POSSIBLE, Task
from mwlse_jax.io.times.clock import plain_date
from mwlse_jax.io.times.weeks import FIRST_WEEKDAYS

TO_LAST_DAY = pd.Timedelta(days=6)  # of a week
_DAYS = {"day": (1, 1), "week": (7, 7), "month": (28, 31)}  # the fewest and the most
# A round that closes this soon after a week's end counts its horizons from that week, as the US
# hubs do. A later one counts from the week before, as RespiCast does on its Wednesdays.
_DAYS_TO_REPORT = 2
_IDS_A_TARGET = 500_000
_MOST_STEPS = 1000  # steps, for a hub that lists dates and no horizons


def end_dates(index: pd.Index) -> pd.Index:
    """A period's last day; for one within a day, its start."""
    if not isinstance(index, pd.PeriodIndex):
        return index.to_flat_index()
    last_days = index.to_timestamp(how="end").normalize()
    return last_days.where(last_days >= index.to_timestamp(), index.to_timestamp())


def chosen_target(tasks: Sequence[Task], target: str | None, offered: Collection[str] = ()) -> str:
    """By default the only one that can be forecast, of any that the data have `offered`."""
    usable = [task for task in tasks if task.time_unit]
    usable = [task for task in usable if task.outputs.keys() & POSSIBLE] or usable
    possible = list(dict.fromkeys(task.target for task in usable))
    if target is None:
        fitting = [one for one in possible if one in offered] or possible
        if len(fitting) == 1:
            return fitting[0]
        raise InputError(f"Name the target (--target), one of: {listing(fitting, 12)}.")
    for task in tasks:
        if task.time_unit and target in (task.target, " ".join(task.keys.values())):
            return task.target
    known = any(task.target == target for task in tasks)
    cause = "is not forecast step by step" if known else "is not one of the hub's"
    raise InputError(f"The target {target!r} {cause}. Choose from: {listing(possible, 12)}.")


@dataclass(frozen=True)
class Round:
    """Step 1 is the first row after the data."""

    tasks: tuple[Task, ...]  # of the target
    date: pd.Timestamp
    last: pd.Timestamp  # the last row's end
    first_horizon: int  # of step 1
    first_id: int  # of its samples, so that the tables of several targets can be joined
    notes: tuple[str, ...]
    others: tuple[str, ...]  # the targets that a file must hold as well

    def ends(self, steps: np.ndarray) -> pd.DatetimeIndex:
        return _ends(self.last, str(self.tasks[0].time_unit), steps)

    def steps_of(self, task: Task) -> np.ndarray:
        """Those that the task takes."""
        if task.horizons:
            steps = np.array(task.horizons) - self.first_horizon + 1
            return steps[steps > 0]
        steps = np.arange(1, _MOST_STEPS)
        return steps[self.listed(task, steps)] if task.date_id else steps[:0]

    def listed(self, task: Task, steps: np.ndarray) -> np.ndarray:
        """Whether the task has each step's date."""
        if task.date_id is None:
            return np.ones(len(steps), bool)
        return self.ends(steps).strftime("%Y-%m-%d").isin(task.ids[task.date_id].allowed)

    def require_file(self, path: Path, every: Sequence[Task]) -> None:
        """A hub takes a file's round from its name. `every` task of the hub shows the others."""
        formats, name = self.tasks[0].formats, self.tasks[0].name or row_label(self.date)
        if formats and path.suffix.lower()[1:] not in formats:
            raise InputError(f"The round takes only {listing(formats)} files. Rename {path.name}.")
        names = [r"\d{4}-\d\d-\d\d", *(re.escape(task.name) for task in every if task.name)]
        if re.match(f"({'|'.join(names)})-", path.name) and not path.name.startswith(f"{name}-"):
            raise InputError(
                f"{path.name} is named for another round than {name}. Rename it, or pass its "
                "round as --reference-date."
            )

    @property
    def fewest_samples(self) -> int:
        return max(output.fewest_samples for task in self.tasks for output in task.outputs.values())

    @property
    def steps(self) -> int:
        """How many a whole submission needs."""
        taken = ((self.steps_of(task), task) for task in self.tasks)
        return int(max(steps[self.listed(task, steps)].max(initial=1) for steps, task in taken))


def _ends(last: pd.Timestamp, unit: str, steps: np.ndarray) -> pd.DatetimeIndex:
    if unit != "month":
        return last + pd.to_timedelta(steps * _DAYS[unit][0], "D")
    month = pd.offsets.MonthEnd() if last.is_month_end else pd.DateOffset(months=1)
    return pd.DatetimeIndex([last + int(step) * month for step in steps])


def _last_end(observed: pd.Index, task: Task, zero: pd.Timestamp | None) -> pd.Timestamp:
    """Rows may be labelled with their first days. The hub's dates show that, or else `zero`."""
    times, unit = end_dates(observed), str(task.time_unit)
    by_periods = isinstance(observed, pd.PeriodIndex)
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        raise InputError("A hub needs a forecast with dates. Give the series a date index.")
    days = (times := times.tz_localize(None).normalize())[1:] - times[:-1]
    spacing = np.median(days.days)
    if unit not in _DAYS or not _DAYS[unit][0] <= spacing <= _DAYS[unit][1]:
        raise InputError(
            f"The hub's horizons are in {unit}s, and the rows are {spacing:g} days apart. Give "
            f"one row a {unit}."
        )
    last, ends = times[-1], task.ids[task.date_id].allowed if task.date_id else [zero] * bool(zero)
    usual = pd.Timestamp((ends or task.dates)[0])
    if unit == "month":
        return last + pd.offsets.MonthEnd(0) if usual.is_month_end else last.replace(day=usual.day)
    if unit == "week" and last.weekday() != usual.weekday():
        if last.weekday() in FIRST_WEEKDAYS.values() and (last + TO_LAST_DAY - usual).days % 7 == 0:
            return last + TO_LAST_DAY
        if not ends and last.weekday() in FIRST_WEEKDAYS.values() and not by_periods:
            raise InputError(
                f"The rows are dated by {last.day_name()}s, which may begin or end their weeks. "
                "Pass the last day of the week at horizon 0 as horizon_zero (--horizon-zero)."
            )
        if task.date_id:
            raise InputError(
                f"The hub's weeks end on {usual.day_name()}s, and the last row is dated "
                f"{row_label(last)}, a {last.day_name()}. Give the hub's weeks."
            )
    return last


def _horizon_zero(date: pd.Timestamp, last: pd.Timestamp, unit: str) -> int:
    """Its step."""
    if unit == "month":
        return 12 * (date.year - last.year) + date.month - last.month
    steps, days = divmod((date - last).days, _DAYS[unit][0])
    return steps - (days > _DAYS_TO_REPORT)


def _default_date(tasks: Sequence[Task], last: pd.Timestamp, unit: str) -> pd.Timestamp | None:
    """The round whose first horizon that is not yet reported is step 1."""
    for task in tasks:
        for date in map(pd.Timestamp, task.dates):
            on_grid = unit != "week" or (date - last).days % 7 == 0
            from_zero = on_grid and 0 in task.horizons
            if _horizon_zero(date, last, unit) == int(from_zero):
                return date
    return None


def _dated(task: Task, given: pd.Timestamp | None) -> Task:
    """A round that has only a name is dated by its horizon 0, which its target dates may show."""
    if task.dates:
        return task
    ends = sorted(map(pd.Timestamp, task.ids[task.date_id].allowed)) if task.date_id else []
    if ends and len(ends) == len(task.horizons or ends):
        given = _ends(ends[0], str(task.time_unit), -np.array(task.horizons or [1]))[0]
    if given is None:
        raise InputError(
            f"The round {task.name!r} does not say which {task.time_unit} is horizon 0. Pass its "
            "last day as horizon_zero (--horizon-zero)."
        )
    return replace(task, dates=(row_label(given),))


def _other_targets(tasks: Sequence[Task], found: Sequence[Task], date: str) -> tuple[str, ...]:
    """Those that the hub requires of a file that has the `found` tasks."""
    beside = [
        str(value)
        for task in found
        for key, own in task.keys.items()
        for value in task.ids[key].required
        if value != own
    ]
    of_the_round = (
        one for one in tasks if one.name == found[0].name and date in (one.dates or date)
    )
    apart = [
        one.target for one in of_the_round if one.is_required and one.target != found[0].target
    ]
    return tuple(dict.fromkeys(beside + apart))


def find_round(
    tasks: Sequence[Task],
    observed: pd.Index,
    target: str,
    reference: Hashable | None,
    horizon_zero: Hashable | None,
) -> Round:
    """`reference` is the round's name or its date."""
    own, notes = [task for task in tasks if task.target == target and task.time_unit], []
    named = [task for task in own if task.name is not None and task.name == reference]
    if named or reference is None:
        date = None
    elif not any(task.dates for task in own) and str(reference)[:1].isalpha():
        known = listing(list(dict.fromkeys(task.name for task in own)))
        raise InputError(f"The hub has no round {reference!r} of {target!r}. Choose from: {known}.")
    else:
        date = plain_date("reference_date", reference)
    zero = None if horizon_zero is None else plain_date("horizon_zero", horizon_zero)
    own = [_dated(task, zero or date) for task in named or own]
    last, unit = _last_end(observed, own[0], zero), str(own[0].time_unit)
    if last.date() != (labelled := end_dates(observed)[-1]).date():
        notes.append(
            f"The row dated {row_label(labelled)} is taken as the {unit} to {row_label(last)}, "
            f"which is how the hub's {unit}s end."
        )
    dates = {one for task in own for one in task.dates}
    if date is None and len(dates) == 1 and own[0].name:
        date = pd.Timestamp(own[0].dates[0])
    elif date is None:
        date = _default_date(own, last, unit)
        notes += [f"The round is taken to be that of {row_label(date)}, from the last row's date."]
    if not (found := [task for task in own if row_label(date) in task.dates]) or date is None:
        listed = pd.Index(sorted(dates))
        place = listed.searchsorted(row_label(date or last))
        asked = f"on {row_label(date)}" if date else f"that follows the last row, {row_label(last)}"
        raise InputError(
            f"The hub has no round of {target!r} {asked}. The nearest are "
            f"{listing(listed[max(place - 2, 0) : place + 2])}; pass one as reference_date "
            "(--reference-date)."
        )
    if len(names := dict.fromkeys(task.name for task in found)) > 1:
        raise InputError(f"Name the round as reference_date (--reference-date): {listing(names)}.")
    zero = zero or date
    step = _horizon_zero(zero, last, unit)
    if (end := _ends(last, unit, np.array([step]))[0]) != zero and unit == "week":
        if horizon_zero is not None:
            raise InputError(
                f"horizon_zero must be the last day of a week, as {row_label(end)} is."
            )
        notes.append(
            f"The round's date ends no week, so horizon 0 is taken to end on {row_label(end)}. "
            "If the hub counts otherwise, pass horizon_zero (--horizon-zero)."
        )
    if step < 0:
        notes.append(f"The forecast has seen rows past its round, up to {row_label(last)}.")
    sampled = list(dict.fromkeys(task.target for task in tasks if "sample" in task.outputs))
    first_id = 1 + _IDS_A_TARGET * (sampled.index(target) if target in sampled else 0)
    others = _other_targets(tasks, found, row_label(date))
    return Round(tuple(found), date, last, 1 - step, first_id, tuple(notes), others)
