"""Printing a result and writing it to files."""

import argparse
import importlib.util
import json
import math
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mwlse_jax import __version__
from mwlse_jax.core.atomic import written_atomically
from mwlse_jax.core.errors import InputError
from mwlse_jax.core.figures import Figure
from mwlse_jax.core.labels import row_label
from mwlse_jax.core.summary import Summary, as_csv

JSON_FORMAT = 1
_TEXTS = (".txt", ".json", ".csv", ".tsv", ".html", ".tex", "")
_FIGURES = (".png", ".pdf", ".svg")
# What the commands may write beside --output and --plot.
_BESIDE = """
    acf bootstrap candidates coefs components forecast forecasts interventions paper parameters
    quantiles responses shrinkage statistics tests
"""


def _require_no_input(target: Path, inputs: list[Path]) -> None:
    """An input may be a link to the target, or a folder of Parquet files."""
    for source in inputs:
        inside = source.is_dir() and target.resolve().is_relative_to(source.resolve())
        if inside or (target.exists() and source.exists() and target.samefile(source)):
            raise InputError(
                f"The input {source} would be overwritten by {target}. Name another output."
            )


def check_targets(arguments: argparse.Namespace, inputs: Iterable[Path | None]) -> None:
    """Refuse before the work is done, not after."""
    sources = [path.expanduser() for path in inputs if path is not None]
    targets = [
        (arguments.output, _TEXTS),
        (arguments.plot, _FIGURES),
        (vars(arguments).get("forecast_output"), (".csv", ".parquet")),
    ]
    for path, suffixes in targets:
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise InputError(
                f"Cannot write {path.name}: end the name in one of {' '.join(suffixes).strip()}."
            )
        if (
            (path.exists() and not path.is_file())
            or not path.parent.is_dir()
            or not os.access(path.parent, os.W_OK)
        ):
            raise InputError(
                f"Cannot write {path}: name a file in a folder that exists and is writable."
            )
        if path.suffix.lower() == ".parquet" and importlib.util.find_spec("pyarrow") is None:
            raise InputError(f"{path.name} needs pyarrow. Install it, or the extra 'formats'.")
        with_others = path.suffix.lower() in (".csv", ".tsv", ".tex", *_FIGURES)
        others = (
            _BESIDE.split() if with_others and path in (arguments.output, arguments.plot) else []
        )
        for target in (path, *(beside(path, name) for name in others)):
            _require_no_input(target, sources)
    if arguments.plot is not None:
        if importlib.util.find_spec("matplotlib") is None:
            raise InputError(
                "--plot needs matplotlib: pip install matplotlib, or install the extra 'plots'."
            )
        importlib.import_module("matplotlib").use("agg")


def _jsonable(value: object) -> Any:
    if isinstance(value, pd.DataFrame):
        return _jsonable(value.reset_index().to_dict("records"))
    if isinstance(value, dict | pd.Series):
        return {str(key): _jsonable(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [_jsonable(part) for part in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else row_label(value)


def beside(path: Path, name: str) -> Path:
    assert name in _BESIDE.split()
    return path.with_stem(f"{path.stem}-{name}")


def deliver(
    arguments: argparse.Namespace,
    summary: Summary,
    record: dict[str, object],
    extra: dict[str, pd.DataFrame],
    main: pd.DataFrame | None = None,
) -> None:
    """Print, and write --output.

    A CSV holds the `main` table, or the summary's first; `extra` ones go beside it.
    """
    as_json = json.dumps(
        {"format": JSON_FORMAT, "version": __version__} | _jsonable(record),
        indent=1,
        allow_nan=False,
    )
    shown = as_json if arguments.json else summary.as_text()
    if (path := arguments.output) is not None:
        suffix = path.suffix.lower()
        if suffix in (".csv", ".tsv"):
            tables = {path: next(iter(summary.tables.values())) if main is None else main} | {
                beside(path, name): table for name, table in extra.items()
            }
            texts = {
                target: as_csv(table, "," if suffix == ".csv" else "\t")
                for target, table in tables.items()
            }
        else:
            page = f'<!doctype html>\n<meta charset="utf-8">\n{summary.as_html()}'
            by_suffix = {".json": as_json, ".html": page, ".tex": summary.as_latex()}
            texts = {path: by_suffix.get(suffix, shown) + "\n"}
        for target, text in texts.items():
            write_text(target, text)
        if len(texts) > 1:
            print(f"Wrote {', '.join(map(str, texts))}.", file=sys.stderr)
    print(shown)


def write_text(path: Path, text: str) -> None:
    with written_atomically(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_table(path: Path, table: pd.DataFrame) -> None:
    if path.suffix.lower() != ".parquet":
        write_text(path, as_csv(table))
        return
    with written_atomically(path) as partial:
        table.reset_index().to_parquet(partial, index=False)


def save_figure(figure: Figure, path: Path) -> None:
    with written_atomically(path) as partial:
        figure.savefig(partial, dpi=130)
