"""A hub's tasks.json, in versions 2 to 6 of the hubverse's schema."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from mwlse_jax.base.errors import InputError

Json = Mapping[str, Any]  # an object of the file
Hub = str | os.PathLike[str] | Json
HORIZON = "horizon"
POSSIBLE = ("quantile", "sample", "mean", "median")  # the output types that can be written
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Values(NamedTuple):
    """Of a task id, or of an output type's id."""

    required: tuple[Any, ...]
    allowed: tuple[Any, ...]  # the required ones too

    @classmethod
    def of(cls, stated: Json) -> "Values":
        required, optional = (tuple(stated.get(key) or ()) for key in ("required", "optional"))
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
        ids, value = Values.of(stated.get("output_type_id", {})), stated["value"]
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
    rounds: tuple[str, ...]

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
        return bool(self.keys) and all(
            self.keys[key] in self.ids[key].required for key in self.keys
        )


def _tasks_of(round_: Json) -> list[Task]:
    every = {name: Values((), ()) for task in round_["model_tasks"] for name in task["task_ids"]}
    tasks = []
    for task in round_["model_tasks"]:
        ids = every | {name: Values.of(one) for name, one in task["task_ids"].items()}
        outputs = {name: Output.of(one) for name, one in task["output_type"].items()}
        dated = [name for name, one in ids.items() if one.are_dates and "target" not in name]
        round_id = round_["round_id"] if round_["round_id_from_variable"] else (dated or [None])[0]
        rounds = ids[round_id].allowed if round_id else (round_["round_id"],)
        for target in task["target_metadata"]:
            unit = target.get("time_unit") if target["is_step_ahead"] else None
            keys = target["target_keys"] or {}
            # Some hubs state a proportion's range only by its unit.
            most = 1 if target.get("target_units") == "proportion" else float("inf")
            own = {
                kind: replace(one, highest=min(one.highest, most)) for kind, one in outputs.items()
            }
            tasks.append(Task(target["target_id"], keys, ids, own, unit, round_id, rounds))
    return tasks


def tasks_path(hub: str | os.PathLike[str]) -> Path:
    path = Path(hub).expanduser()
    return path / "hub-config" / "tasks.json" if path.is_dir() else path


def read_tasks(hub: Hub) -> list[Task]:
    """From the file, a hub's folder, or the file's content."""
    if isinstance(hub, Mapping):
        name, content = "The hub", hub
    else:
        name = str(path := tasks_path(hub))
        try:
            content = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {name} as a hub's tasks.json: {error}") from None
    try:
        return [task for one in content["rounds"] for task in _tasks_of(one)]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{name} does not follow the hubverse's schema: {cause}. Use the hub's own "
            "hub-config/tasks.json."
        ) from None
