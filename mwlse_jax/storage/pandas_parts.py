"""Pandas objects as parts that mean the same in every pandas, with or without pyarrow."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

Parts = dict[str, Any]


def taken_apart(value: object) -> tuple[str, Parts] | None:
    """A pandas object's kind and its parts, which may be pandas objects; else None."""
    match value:
        case pd.DataFrame():
            columns = [_values(column) for _, column in value.items()]
            return "frame", {
                "values": columns,
                "index": value.index,
                "columns": value.columns,
                "attrs": value.attrs,
            }
        case pd.Series():
            return "series", {"data": _values(value), "index": value.index, "name": value.name}
        case pd.RangeIndex():
            return "range", {
                "start": value.start,
                "stop": value.stop,
                "step": value.step,
                "name": value.name,
            }
        case pd.MultiIndex():
            codes = [np.asarray(level) for level in value.codes]
            return "levels", {
                "levels": list(value.levels),
                "codes": codes,
                "names": list(value.names),
            }
        case pd.Index():
            frequency = (
                value.freq if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) else None
            )
            return "index", {"data": _values(value), "name": value.name, "freq": frequency}
        case pd.api.extensions.ExtensionArray():
            return _array_parts(value)
        case pd.Timestamp() | pd.Timedelta() | pd.Period() | pd.Interval():
            return "scalar", {"values": _values(pd.Index([value]))}
        case pd.offsets.BaseOffset():
            # A business calendar is rebuilt from the week mask and the holidays.
            options = {name: part for name, part in value.kwds.items() if name != "calendar"}
            return "offset", {
                "name": type(value).__name__,
                "n": value.n,
                "normalize": value.normalize,
                **options,
            }
    if value is pd.NA or value is pd.NaT:
        return ("missing", {"name": "NA" if value is pd.NA else "NaT"})
    return None


def _values(column: pd.Series | pd.Index) -> object:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _array_parts(array: pd.api.extensions.ExtensionArray) -> tuple[str, Parts]:
    match array.dtype:
        case pd.CategoricalDtype():
            return "categories", {
                "codes": array.codes,
                "categories": array.categories,
                "ordered": array.ordered,
            }
        case pd.PeriodDtype():
            return "periods", {"ordinals": array.asi8, "freq": array.freq}
        case pd.DatetimeTZDtype():
            zone = getattr(array.tz, "key", None) or getattr(array.tz, "zone", None) or array.tz
            return "zoned", {"utc": array.tz_convert(None).to_numpy(), "zone": zone}
        case pd.IntervalDtype():
            return "intervals", {"left": array.left, "right": array.right, "closed": array.closed}
    plain_name = (
        array.dtype.name if array.dtype.kind in "biuf" and "[" not in array.dtype.name else None
    )
    return "listed", {"values": array.to_numpy(object, na_value=None).tolist(), "dtype": plain_name}


def put_together(kind: str, parts: Parts) -> object:
    match kind:
        case "frame":
            frame = pd.DataFrame(
                dict(enumerate(parts["values"])), index=pd.RangeIndex(len(parts["index"]))
            )
            frame.index = parts["index"]
            frame.columns = parts["columns"]
            frame.attrs = parts["attrs"]
            return frame
        case "series":
            return pd.Series(**parts)
        case "range":
            return pd.RangeIndex(**parts)
        case "levels":
            return pd.MultiIndex(**parts)
        case "index":
            return _index(parts)
        case "scalar":
            return pd.Index(parts["values"])[0]
        case "offset":
            return getattr(pd.offsets, parts.pop("name"))(**parts)
        case "missing":
            return getattr(pd, parts["name"])
        case "categories":
            return pd.Categorical.from_codes(**parts)
        case "periods":
            return pd.PeriodIndex.from_ordinals(**parts).array
        case "zoned":
            return pd.DatetimeIndex(parts["utc"], tz="UTC").tz_convert(parts["zone"]).array
        case "intervals":
            return pd.arrays.IntervalArray.from_arrays(**parts)
    # Text takes the type that this pandas gives it.
    if parts["dtype"] is None:
        return pd.Series(parts["values"], dtype=parts["dtype"]).to_numpy()
    return pd.array(parts["values"], parts["dtype"])


def _index(parts: Parts) -> pd.Index:
    index = pd.Index(parts["data"], name=parts["name"], tupleize_cols=False)
    if parts["freq"] is not None:
        # Versions of pandas disagree on whether a day across a clock change is one step; the dates
        # stay either way.
        with contextlib.suppress(ValueError):
            index.freq = parts["freq"]
    return index
