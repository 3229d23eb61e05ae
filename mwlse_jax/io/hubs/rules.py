"""A hub's tasks.json, in versions 2 to 6 of the hubverse's schema."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from mwlse_jax.core.errors import InputError

Json = Mapping[str, Any]  # an object of the file
Hub = str | os.PathLike[str] | Json
HORIZON = "horizon"
POSSIBLE = ("quantile", "sample", "mean", "median")  # the output types that can be written
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# The hubverse reads the file with jsonlite, which allows comments. The first group is a string.
_COMMENTS = re.compile(rb'("(?:\\.|[^"\\])*")|//[^\n]*|/\*.*?\*/', re.DOTALL)


def _listed(stated: object) -> tuple[Any, ...]:
    """R does not tell a value from a list of one, so hubs write both."""
    return (
        () if stated is None else tuple(stated) if isinstance(stated, list | tuple) else (stated,)
    )


class Values(NamedTuple):
    """Of a task id, or of an output type's id."""

    required: tuple[Any, ...]
    allowed: tuple[Any, ...]  # the required ones too

    @classmethod
    def of(cls, stated: Json) -> "Values":
        required, optional = (_listed(stated.get(key)) for key in ("required", "optional"))
        return cls(required, tuple(dict.fromkeys(required + optional)))

    @property
    def are_dates(self) -> bool:
        return bool(self.allowed) and all(_DATE.fullmatch(str(one)) for one in self.allowed)


@dataclass(frozen=True)
class Output:
    required: bool
    ids: Values
    whole: bool
    lowest: float
    highest: float
    sampling: Json  # the schema's output_type_id_params

    @classmethod
    def of(cls, stated: Json) -> "Output":
        """Before version 4, a type was required if any of its ids was."""
        ids, value = Values.of(stated.get("output_type_id") or {}), stated["value"]
        sampling = stated.get("output_type_id_params", {})
        required = stated.get("is_required", sampling.get("is_required", bool(ids.required)))
        bounds = float(value.get("minimum", "-inf")), float(value.get("maximum", "inf"))
        return cls(required, ids, value["type"] == "integer", *bounds, sampling)

    @property
    def fewest_samples(self) -> int:
        return int(self.sampling.get("min_samples_per_task", len(self.ids.required)))


@dataclass(frozen=True)
class Task:
    """One target of one of a round's model tasks."""

    target: str
    keys: Mapping[str, str]  # the task ids that name it
    ids: Mapping[str, Values]  # all the round's; those that it lacks have no values
    outputs: Mapping[str, Output]
    time_unit: str | None  # of a horizon; None if it is not forecast step by step
    round_id: str | None  # the task id that holds the round's date
    name: str | None  # of a round that is not known by its date
    dates: tuple[str, ...]  # of its rounds
    derived: tuple[str, ...]  # the task ids that follow from others
    formats: tuple[str, ...]  # of a file, if the round restricts them

    @property
    def horizons(self) -> list[int]:
        return sorted(map(int, self.ids[HORIZON].allowed)) if HORIZON in self.ids else []

    @property
    def date_id(self) -> str | None:
        """The task id that holds the date of what is forecast."""
        dated = [name for name, one in self.ids.items() if one.are_dates and name != self.round_id]
        return next((name for name in dated if "target" in name), None)

    @property
    def is_required(self) -> bool:
        """Whether the hub's validator misses it in a file that has no row of its model task.

        That takes required values of every task id. Otherwise it only looks beside a file's rows.
        """
        stated = (
            one for name, one in self.ids.items() if name not in (self.round_id, *self.derived)
        )
        return (
            all(one.required or not one.allowed for one in stated)
            and all(value in self.ids[key].required for key, value in self.keys.items())
            and any(output.required for output in self.outputs.values())
        )


class Rules(NamedTuple):
    tasks: list[Task]
    types: dict[str, str]  # of each column, by R's names


def _rounds_of(
    round_: Json, ids: dict[str, Values]
) -> Iterator[tuple[str | None, str | None, Json]]:
    """Each name, if it is no date, with the task id that holds the date, and the task ids."""
    stated, in_a_column = round_["round_id"], round_["round_id_from_variable"]
    dated = next(
        (name for name, one in ids.items() if one.are_dates and "target" not in name), None
    )
    if not in_a_column:
        yield stated, dated, ids
    elif ids[stated].are_dates:
        yield None, stated, ids
    else:
        for name in ids[stated].allowed:
            yield str(name), dated, ids | {stated: Values((name,), (name,))}


def _tasks_of(round_: Json, hub: Json) -> Iterator[Task]:
    every = {name: Values((), ()) for task in round_["model_tasks"] for name in task["task_ids"]}
    derived = _listed(round_.get("derived_task_ids", hub.get("derived_task_ids")))
    formats = _listed(round_.get("file_format"))
    for task in round_["model_tasks"]:
        stated = every | {name: Values.of(one) for name, one in task["task_ids"].items()}
        outputs = {name: Output.of(one) for name, one in task["output_type"].items()}
        for (name, round_id, ids), target in product(
            _rounds_of(round_, stated), task["target_metadata"]
        ):
            unit = target.get("time_unit") if target["is_step_ahead"] else None
            keys = {key: _listed(value)[0] for key, value in (target["target_keys"] or {}).items()}
            # Some hubs state a proportion's range only by its unit.
            most = 1 if target.get("target_units") == "proportion" else float("inf")
            own = {
                kind: replace(one, highest=min(one.highest, most)) for kind, one in outputs.items()
            }
            by_name = (str(name),) if _DATE.fullmatch(str(name)) else ()
            dates = ids[round_id].allowed if round_id else by_name
            yield Task(
                target["target_id"], keys, ids, own, unit, round_id, name, dates, derived, formats
            )


def _type_of(values: Iterable[object]) -> str:
    """The simplest that holds them all."""
    found = {type(value) for value in values}
    names = {str: "character", float: "double", int: "integer", bool: "logical"}
    return next((name for kind, name in names.items() if kind in found), "character")


def _column_types(tasks: list[Task], of_the_output_type_id: str) -> dict[str, str]:
    """As hubData's `create_hub_schema` finds them, from all of the hub's rounds."""
    types = {}
    for name in dict.fromkeys(name for task in tasks for name in task.ids):
        values = Values(
            (), tuple(one for task in tasks if name in task.ids for one in task.ids[name].allowed)
        )
        types[name] = "Date" if values.are_dates else _type_of(values.allowed)
    outputs = [output for task in tasks for output in task.outputs.values()]
    if of_the_output_type_id == "auto":
        listed = [one for output in outputs for one in output.ids.allowed if one != "NA"]
        drawn = [
            "" if one.sampling.get("type") == "character" else 0 for one in outputs if one.sampling
        ]
        of_the_output_type_id = _type_of(listed + drawn)
    return types | {
        "output_type": "character",
        "output_type_id": of_the_output_type_id,
        "value": "integer" if all(output.whole for output in outputs) else "double",
    }


def tasks_path(hub: str | os.PathLike[str]) -> Path:
    path = Path(hub).expanduser()
    return path / "hub-config" / "tasks.json" if path.is_dir() else path


def read_rules(hub: Hub) -> Rules:
    """From the file, a hub's folder, or the file's content."""
    if isinstance(hub, Mapping):
        name, content = "The hub", hub
    else:
        name = str(path := tasks_path(hub))
        try:
            content = json.loads(_COMMENTS.sub(rb"\1", path.read_bytes()))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {name} as a hub's tasks.json: {error}") from None
    try:
        tasks = [task for one in content["rounds"] for task in _tasks_of(one, content)]
        return Rules(tasks, _column_types(tasks, content.get("output_type_id_datatype", "auto")))
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{name} does not follow the hubverse's schema: {cause}. Use the hub's own "
            "hub-config/tasks.json."
        ) from None
