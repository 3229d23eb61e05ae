"""The data of `mwlse fit`: its flags, and the series, covariates and exposure that they name."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mwlse_jax import datasets
from mwlse_jax.cli import flags, model_flags
from mwlse_jax.core.arrays import positions
from mwlse_jax.core.errors import InputError, listing, printable
from mwlse_jax.core.tables import are_dates
from mwlse_jax.core.types import TableLike
from mwlse_jax.fitting.covariates import harmonics, return_directions
from mwlse_jax.io.files.grid import Dialect
from mwlse_jax.io.files.reader import read_source
from mwlse_jax.io.hubs.rounds import chosen_target
from mwlse_jax.io.hubs.rules import read_rules
from mwlse_jax.io.hubs.target_data import targets_in
from mwlse_jax.io.reshaping.arranging import Arranged, arrange
from mwlse_jax.io.reshaping.column_types import source_of
from mwlse_jax.io.reshaping.source import ReshapeOptions
from mwlse_jax.io.times.clock import TIME_UNITS
from mwlse_jax.io.times.weeks import WEEK_SYSTEMS

_DATASET_COVARIATES = {"seatbelts": ["kms", "PetrolPrice", "law"]}
Tables = dict[str, pd.DataFrame]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data = flags.Group(parser, "data")
    data.add("file", nargs="?", type=Path, metavar="FILE", help="a table with time down the rows")
    data.choice("--dataset", datasets.NAMES, "a bundled data set, in place of FILE")
    data.value(
        "--columns NAME...", "the series (default: the numeric columns that do not count time)"
    )
    data.value("--exog NAME...", "columns to use as covariates")
    data.value("--exposure NAME...", "the exposure: one column, or one for each series")
    data.value(
        "--trials NAME...",
        "what the series are successes out of: one column, or one for each series",
    )
    data.value("--harmonics PERIOD", "add a sine and cosine with this period in rows", float)
    data.add(
        "--directions",
        nargs="?",
        const="",
        metavar="W|M|Q|Y",
        help="model the directions of prices, at this frequency",
    )
    data.choice(
        "--missing",
        ("raise", "skip"),
        "what to do with empty cells (default: raise; with --auto, skip)",
    )
    reading = flags.Group(parser, "reading the file (found out by default)")
    reading.value("--time NAME", "the time column; or two, as DATE,TIME")
    reading.choice("--time-unit", TIME_UNITS, "of times that are numbers, such as s after midnight")
    reading.choice(
        "--periods",
        ("check", "fill", "ignore"),
        "skipped periods are an error, become gaps, or are ignored",
    )
    reading.value("--zone", "the time zone of the local clock, such as Europe/Paris")
    reading.add("--sheet", action="append", help="the workbook's sheet; repeat to stack")
    reading.value("--encoding", "such as cp1252")
    reading.value("--delimiter", "the character between cells")
    reading.add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    reading.switch("--dayfirst", "01/02/2024 is 1 February")
    reading.switch("--monthfirst", "01/02/2024 is 2 January", "dayfirst", to=False)
    reading.value("--header-rows N", "how many rows together make the names", int)
    reading.choice("--weeks", WEEK_SYSTEMS, "the week system, of week numbers and of --count W")
    layout = flags.Group(parser, "reshaping")
    layout.value("--by NAME...", "the columns that name the series of a long table")
    layout.value(
        "--target NAME",
        "a hub's name for the series, which picks them from its file; a forecast is hubverse",
    )
    layout.value(
        "--as-of DATE",
        "the vintage of a hub's file (default: the latest); for a backtest in real time, all",
    )
    layout.add(
        "--cumulative",
        nargs="?",
        const=True,
        choices=("gaps", "backdate", "no"),
        help="the values are running totals, and what to do where one falls; or no, they are not",
    )
    layout.value("--na-values MARK...", "marks of a missing value, such as X")
    layout.value("--empty VALUE", "what empty cells and absent rows mean, usually 0", float)
    layout.value(
        "--count PERIOD", "each row is an event: count them by D, W, M, h, 15min and so on"
    )
    layout.switch("--durations", "each row is an event: model the seconds between them")
    layout.value("--factors NAME...", "covariates whose numbers are categories")


def regressor_names(arguments: argparse.Namespace) -> list[str]:
    given = (arguments.exog, arguments.exposure, arguments.trials)
    return list(dict.fromkeys(name for one in given for name in flags.names(one) or ()))


def _request(arguments: argparse.Namespace) -> ReshapeOptions:
    if arguments.directions:
        usual = "ignore"
    elif model_flags.missing(arguments) == "skip" and not arguments.durations:
        usual = "fill"
    else:
        usual = "check"
    return ReshapeOptions(
        columns=flags.names(arguments.columns),
        also=list(
            dict.fromkeys(
                regressor_names(arguments)
                + (flags.names(getattr(arguments, "score_test", None)) or [])
            )
        ),
        by=flags.names(arguments.by),
        labels=arguments.model == "categorical",
        periods=arguments.periods or usual,
        dayfirst=arguments.dayfirst,
        weeks=arguments.weeks,
        target=arguments.target,
        as_of=arguments.as_of,
        for_a_hub=any(vars(arguments).get(name) for name in ("hub", "reference_date")),
        cumulative=False if arguments.cumulative == "no" else arguments.cumulative,
        **flags.given(
            arguments, ("time", "time_unit", "zone", "empty", "na_values", "count", "durations")
        ),
    )


def load(arguments: argparse.Namespace) -> Arranged:
    y, tables = _read(arguments)
    positions("--exog", list(tables), factors := flags.names(arguments.factors) or [])
    tables |= {name: tables[name].astype("category") for name in factors}
    if arguments.directions is not None or arguments.dataset == "tech_stock_prices":
        if arguments.directions and tables:
            raise InputError(
                "--directions with a frequency changes the rows, so it cannot be combined with "
                "--exog."
            )
        y = return_directions(y, frequency=arguments.directions or None)
        tables = {name: table.iloc[-len(y) :].set_axis(y.index) for name, table in tables.items()}
    return Arranged(y, tables)


def _read(arguments: argparse.Namespace) -> Arranged:
    if (arguments.file is None) == (arguments.dataset is None):
        raise InputError("Name either a FILE or a --dataset.")
    request = _request(arguments)
    if both := set(request.columns or ()) & set(request.also):
        raise InputError(
            f"{listing(both)} is named both as a series and as a covariate or exposure. Choose one."
        )
    if arguments.dataset:
        frame = datasets.load(arguments.dataset)
        positions("The data set", list(frame.columns), request.named(frame.columns))
        others = {*request.also, *_DATASET_COVARIATES.get(arguments.dataset, ())}
        columns = request.columns or [name for name in frame.columns if name not in others]
        return arrange(source_of(frame, request), replace(request, columns=columns))
    dialect = Dialect(
        **flags.given(arguments, ("sheet", "encoding", "delimiter", "decimal", "header_rows"))
    )
    source = read_source(arguments.file, request, dialect)
    if hub := vars(arguments).get("hub"):
        arguments.target = chosen_target(
            read_rules(hub).tasks, arguments.target, targets_in(source)
        )
    arranged = arrange(source, replace(request, target=arguments.target))
    print(*map(printable, arranged.series.attrs["notes"]), sep="\n", file=sys.stderr)
    return arranged


def load_future(arguments: argparse.Namespace) -> Tables:
    """The covariates and the exposure of the forecast's rows."""
    names = regressor_names(arguments)
    if not names:
        return {}
    if arguments.future is None:
        raise InputError(
            f"A forecast needs the future values of {listing(names)}. Put them in a file and name "
            "it with --future."
        )
    request = ReshapeOptions(
        columns=names[:1],
        also=names,
        periods="ignore",
        cumulative=False,
        zone=arguments.zone,
        dayfirst=arguments.dayfirst,
        weeks=arguments.weeks,
    )
    source = read_source(
        arguments.future, request, Dialect(**flags.given(arguments, ("encoding", "decimal")))
    )
    by = [name for name in flags.names(arguments.by) or () if name in source.kinds]
    return arrange(source, replace(request, by=by or None)).others


def regressors(
    arguments: argparse.Namespace, tables: Tables, first: int, rows: int
) -> dict[str, Any]:
    """exog, exposure and trials for `rows` rows from row `first` on.

    Tables without dates give their first rows.
    """
    tables = {
        name: table if are_dates(table.index) else table.iloc[:rows]
        for name, table in tables.items()
    }
    exog: dict[str, TableLike] = {name: tables[name] for name in flags.names(arguments.exog) or ()}
    if arguments.harmonics is not None:
        exog |= {
            name: wave.to_numpy()[first:]
            for name, wave in harmonics(first + rows, arguments.harmonics).items()
        }
    given: dict[str, Any] = {"exog": exog or None}
    for option in ("exposure", "trials"):
        # Several columns are one for each series, in their order.
        if sizes := [tables[name] for name in flags.names(getattr(arguments, option)) or ()]:
            given[option] = pd.concat(sizes, axis=1, ignore_index=True) if sizes[1:] else sizes[0]
    return given
