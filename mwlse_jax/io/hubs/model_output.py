"""A table of the hubverse, which knows the column types that its hub checks in a Parquet file."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import ClassVar

import pandas as pd

from mwlse_jax.io.reshaping.cells import as_text
from mwlse_jax.storage import stored

# The hubverse names its types as R does.
_ARROW_TYPES = {
    "character": "string",
    "double": "float64",
    "integer": "int32",
    "logical": "bool",
    "Date": "date32",
}
_TYPES = "hubverse types"  # in `attrs`, which outlive `pd.concat`


_CELLS: dict[str, Callable[..., object]] = {
    "character": as_text,
    "double": float,
    "integer": int,
    "logical": bool,
    "Date": lambda day: pd.Timestamp(day).date(),
}


@stored
class ModelOutput(pd.DataFrame):
    """What `Forecast.to_hubverse` returns: a DataFrame whose `to_parquet` has the hub's types."""

    _metadata: ClassVar[list[str]] = []

    @property
    def _constructor(self) -> type:
        return ModelOutput

    @classmethod
    def of(cls, table: pd.DataFrame, types: Mapping[str, str]) -> "ModelOutput":
        output = cls(table)
        output.attrs[_TYPES] = dict(types)
        return output

    def to_stored(self) -> dict[str, object]:
        return {"table": pd.DataFrame(self), "types": self.attrs.get(_TYPES, {})}

    @classmethod
    def from_stored(cls, state: Mapping[str, pd.DataFrame]) -> "ModelOutput":
        return cls.of(**state)

    def to_parquet(self, path: object = None, **options: object) -> bytes | None:
        """Write the table with the hub's column types, and without its row numbers.

        Args:
            path: the file; without one, the bytes are returned.
            **options: those of pandas' own method.

        Returns:
            The bytes, if there is no path.
        """
        arrow, table = import_module("pyarrow"), pd.DataFrame(self)
        table = table.reset_index(drop=table.index.name is None)
        types, schema = self.attrs.get(_TYPES, {}), {}
        for name in table:
            if (kind := types.get(name)) is None:
                schema[name] = arrow.array(table[name]).type
                continue
            schema[name] = arrow.type_for_alias(_ARROW_TYPES[kind])
            cells = (None if pd.isna(cell) else _CELLS[kind](cell) for cell in table[name])
            table[name] = pd.Series(cells, dtype=object)
        options = {"index": False, "schema": arrow.schema(schema)} | options
        return table.to_parquet(path, **options)
