"""A version on every pickled result."""

from dataclasses import fields
from typing import Any

from mwlse_jax.errors import InputError

FORMAT = 1


class Stored:
    """For dataclasses: pickles the fields, and none of what is derived from them."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "fields": {field.name: getattr(self, field.name) for field in fields(self)}}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise InputError(f"This result was saved in format {state['format']}. Upgrade mwlse-jax to open it.")
        vars(self).update(state["fields"])
