"""A forecast as the table that a hub's rules ask for."""

from collections.abc import Iterator, Sequence
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from mwlse_jax.core.arrays import quantiles_of
from mwlse_jax.core.errors import InputError, listing, warn
from mwlse_jax.core.labels import row_label
from mwlse_jax.io.hubs.rounds import Round
from mwlse_jax.io.hubs.rules import HORIZON, POSSIBLE, Output, Task


class Cells(NamedTuple):
    """The steps and series that a task takes."""

    ids: pd.DataFrame  # a row each, with the task ids
    names: np.ndarray  # of their series
    means: np.ndarray
    paths: np.ndarray  # (paths, cells)


def _comparable(name: str) -> str:
    """A table in memory may have lost the leading zeros of its codes."""
    return " ".join(word.lstrip("0") for word in name.split() if word != "/")


def _places(task: Task, names: Sequence[str]) -> pd.DataFrame:
    """The task ids of each series that the hub lists, by the series' position.

    A name holds the values of some ids, joined by spaces. Any other id must leave no choice.
    """
    timing = {task.round_id, task.date_id, HORIZON, *task.keys}
    ids = {name: one for name, one in task.ids.items() if one.allowed and name not in timing}
    only = {
        name: (one.required or one.allowed)[0]
        for name, one in ids.items()
        if len(one.required or one.allowed) == 1
    }
    for count in range(len(ids), 0, -1):
        for chosen in (order for some in combinations(ids, count) for order in permutations(some)):
            listed = {
                _comparable(" ".join(map(str, values))): dict(zip(chosen, values, strict=True))
                for values in product(*(ids[name].allowed for name in chosen))
            }
            found = {
                i: listed[key] for i, key in enumerate(map(_comparable, names)) if key in listed
            }
            if found and (open_ := [name for name in ids if name not in {*chosen, *only}]):
                raise InputError(
                    f"The hub also asks for {open_[0]}, one of {listing(ids[open_[0]].allowed)}. "
                    f"Add it to the series' names, as in '{names[next(iter(found))]} "
                    f"{ids[open_[0]].allowed[0]}'."
                )
            if found:
                return pd.DataFrame([only | values for values in found.values()], list(found))
    single = len(names) == 1 and all(len(one.allowed) == 1 for one in ids.values())
    return pd.DataFrame([only] * single, pd.RangeIndex(int(single)), list(ids))


def _require_combinations(task: Task, places: pd.DataFrame) -> None:
    """Each required value of an id must come with every combination of the others that is there."""
    present = set(places.itertuples(index=False, name=None))
    for row, (place, name) in product(sorted(present, key=str), enumerate(places)):
        for value in task.ids[name].required:
            if (wanted := (*row[:place], value, *row[place + 1 :])) not in present:
                pairs = ", ".join(f"{key} {one}" for key, one in zip(places, wanted, strict=True))
                raise InputError(f"The hub requires {pairs}. Add such a series.")


def _cells(task: Task, round_: Round, means: pd.DataFrame, paths: np.ndarray) -> Cells:
    names = means.columns.to_numpy(object)
    places, steps = _places(task, list(names)), round_.steps_of(task)
    steps = steps[steps <= len(means)]
    for end in round_.ends(steps[~round_.listed(task, steps)])[:1]:
        raise InputError(
            f"{row_label(end)} is not among the hub's values of {task.date_id}. Check the round's "
            "date, or forecast fewer steps."
        )
    timing = {HORIZON: steps + round_.first_horizon - 1} if task.horizons else {}
    timing |= {task.date_id: round_.ends(steps)} if task.date_id else {}
    ids = pd.DataFrame(timing, range(len(steps))).merge(places, how="cross")
    ids = ids.assign(**task.keys, **({task.round_id: round_.date} if task.round_id else {}))
    for name in [*timing, *places]:
        present = set(map(row_label, ids[name]))
        if absent := [one for one in task.ids[name].required if str(one) not in present]:
            remedy = (
                f"The forecast has {len(means)} steps after {row_label(round_.last)}. Forecast "
                "more steps, or for an earlier horizon leave out the last rows."
                if name in timing
                else "Add such a series."
            )
            raise InputError(f"The hub requires the {name} {listing(absent, 12)}. {remedy}")
    _require_combinations(task, places)
    rows, columns = (steps - 1).repeat(len(places)), np.tile(places.index.to_numpy(int), len(steps))
    ids = ids.assign(**dict.fromkeys(task.ids.keys() - set(ids)))[list(task.ids)]
    return Cells(ids, names[columns], means.to_numpy()[rows, columns], paths[:, rows, columns])


def _samples(output: Output, cells: Cells, first: int) -> tuple[np.ndarray, np.ndarray]:
    """(cells, samples) ids and values. A path has one id in each of the hub's compound tasks."""
    rules, available = output.sampling, len(cells.paths)
    least = output.fewest_samples
    if available < least:
        raise InputError(f"The hub takes at least {least} samples. Forecast with paths={least}.")
    count = min(rules.get("max_samples_per_task", len(output.ids.allowed)), available)
    if not rules:  # before version 3, the schema listed the ids
        return np.array(output.ids.allowed[:count], object)[None], cells.paths[:count].T
    stated = rules.get("compound_taskid_set")
    compound = list(cells.ids.columns if stated is None else np.atleast_1d(stated))
    groups = pd.factorize(pd.Series(map(str, cells.ids[compound].to_numpy().tolist())))[0]
    if len(set(np.bincount(groups))) > 1:
        raise InputError(
            f"The hub needs each {' and '.join(compound)} to have samples of the same tasks, and "
            f"that of '{cells.names[np.bincount(groups)[groups].argmin()]}' has fewer. Add the "
            "series that it lacks."
        )
    ids = first + groups[:, None] * count + np.arange(count)
    if rules["type"] == "character":
        if len(str(ids.max())) > rules.get("max_length", np.inf):
            raise InputError(
                f"The hub's sample ids have at most {rules['max_length']} characters, too few for "
                f"{ids.max():,} samples. Forecast with paths={least}, or fewer series."
            )
        ids = ids.astype(str)
    return ids.astype(object), cells.paths[:count].T


def _rows(kind: str, output: Output, cells: Cells, first_id: int) -> pd.DataFrame:
    middle = np.median(cells.paths, 0)
    for cell in np.flatnonzero((middle < output.lowest) | (middle > output.highest))[:1]:
        raise InputError(
            f"The median of '{cells.names[cell]}' is {middle[cell]:g}, and the hub takes values "
            f"from {output.lowest:g} to {output.highest:g}. Check the target and the data's unit."
        )
    ids: np.ndarray = np.array([[None]])
    if kind == "sample":
        ids, values = _samples(output, cells, first_id)
    elif kind == "quantile":
        ids = np.array(sorted(map(float, output.ids.allowed)), object)[None]
        values = quantiles_of(cells.paths, ids[0].tolist()).T
    else:
        values = cells.means[:, None] if kind == "mean" else quantiles_of(cells.paths, [0.5]).T
    values = values.clip(output.lowest, output.highest)
    return cells.ids.loc[cells.ids.index.repeat(values.shape[1])].assign(
        output_type=kind,
        output_type_id=pd.array(np.broadcast_to(ids, values.shape).ravel(), object),
        value=(values.round() if output.whole else values).ravel(),
    )


def _doubts(round_: Round, left_out: list[str], steps: int, *, discrete: bool) -> Iterator[str]:
    yield from round_.notes
    if steps < round_.steps:
        yield f"The hub takes later horizons too. For those, forecast {round_.steps} steps."
    if left_out:
        yield f"Left out, because the hub does not list them: {listing(left_out, 12)}."
    if not discrete and any(one.whole for task in round_.tasks for one in task.outputs.values()):
        yield "The data are not whole numbers, so they are rounded for the hub. Check the target."


def require_whole(round_: Round) -> None:
    """Refuse a submission that needs rows which one forecast cannot give."""
    outputs = (pair for task in round_.tasks for pair in task.outputs.items())
    kinds = [kind for kind, one in outputs if one.required and kind not in POSSIBLE]
    lacking = [f"the output type {kind}" for kind in kinds] + [f"'{one}'" for one in round_.others]
    if lacking:
        raise InputError(
            f"The hub also requires {listing(lacking)}, and rejects a file without. Pass "
            "partial=True (--partial) for this forecast's rows, and join the others to them."
        )


def submission(
    round_: Round, means: pd.DataFrame, paths: np.ndarray, *, discrete: bool, partial: bool
) -> pd.DataFrame:
    """The columns of `means` are text."""
    parts, written, first_id = [], set(), round_.first_id
    for task in round_.tasks:
        cells = _cells(task, round_, means, paths)
        for kind, output in task.outputs.items():
            if kind in POSSIBLE and len(cells.ids):
                parts.append(_rows(kind, output, cells, first_id))
                first_id += len(parts[-1]) * (kind == "sample")
                written |= set(cells.names)
    if not parts:
        raise InputError(_why_empty(round_, means))
    if not partial:
        require_whole(round_)
    for doubt in _doubts(
        round_, [name for name in means if name not in written], len(means), discrete=discrete
    ):
        warn(doubt)
    table = pd.concat(parts, ignore_index=True)
    table = table[~table.drop(columns="value").duplicated()].reset_index(drop=True)
    return table.astype({"value": np.int64}) if (table["value"] % 1 == 0).all() else table


def _why_empty(round_: Round, means: pd.DataFrame) -> str:
    task = round_.tasks[0]
    if not any(kind in POSSIBLE for one in round_.tasks for kind in one.outputs):
        return (
            f"The hub takes {task.target!r} only as {listing(task.outputs)}, which cannot be "
            "written. Choose another target."
        )
    if not (round_.steps_of(task) <= len(means)).any():
        return (
            "The forecast has none of the horizons of the round of "
            f"{task.name or row_label(round_.date)}: the data end on {row_label(round_.last)}, so "
            f"its {len(means)} steps start at horizon {round_.first_horizon}. Check the round's "
            "date and the number of steps."
        )
    places = _places(task, []).columns
    listed = "; ".join(f"{name}: {listing(task.ids[name].allowed)}" for name in places)
    return f"The hub lists none of the series {listing(means.columns)}. Name them by its {listed}."
