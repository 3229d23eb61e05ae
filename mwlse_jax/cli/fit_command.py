"""`mwlse fit`."""

import argparse
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mwlse_jax
from mwlse_jax.cli import analysis_flags, data_flags, flags, model_flags, output
from mwlse_jax.core.errors import InputError, require_count
from mwlse_jax.core.limits import MOST_STEPS
from mwlse_jax.engine.recursion import Coefs
from mwlse_jax.fitting.fit import fit
from mwlse_jax.fitting.result import Fit
from mwlse_jax.forecasting.forecast import Forecast
from mwlse_jax.forecasting.scores import HUB_LEVELS
from mwlse_jax.inference.summary import full_estimates
from mwlse_jax.io.hubs.rounds import chosen_target, find_round
from mwlse_jax.io.hubs.rules import read_rules, tasks_path
from mwlse_jax.io.hubs.submission import require_whole

HELP = "fit a model to a file or a bundled data set"
DESCRIPTION = """Fit a model to a CSV, TSV, Excel or Parquet file, or to a bundled data set.

examples:
  mwlse fit --dataset meningococcal
  mwlse fit cases.csv --auto --forecast 12 --plot cases.png
  mwlse fit time-series.csv --auto --hub tasks.json --forecast-output submission.csv
  mwlse fit --dataset seatbelts --exog PetrolPrice law --link log --obs-lags 1,12 --mean-lags 0

exit status: 0 done, 2 bad input, 3 the fit did not converge"""
NOT_CONVERGED = 3
_HUB_FLAGS = ("target", "reference_date", "hub", "horizon_zero", "partial")
_IN_JSON = "estimator nobs converged objective persistence params bse pvalues on_bound dispersion"
_PATHS = 2000  # as `Fit.forecast` has by default


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_arguments(parser)
    model_flags.add_arguments(parser)
    analysis_flags.add_arguments(parser)
    results = flags.add_output(
        parser, "draw the fit (.png, .pdf, .svg); -acf, -coefs and -forecast figures go beside it"
    )
    results.value("--forecast STEPS", "forecast this many rows", int)
    results.choice(
        "--forecast-format",
        ("table", "nixtla", "hubverse"),
        "the forecast's columns (default: table)",
    )
    results.value(
        "--forecast-output PATH", "write the forecast alone to this .csv or .parquet", Path
    )
    results.value("--hub PATH", "forecast what this tasks.json asks for, as it asks", Path)
    results.value("--reference-date DATE", "a hub's round, or horizon 0; implies hubverse")
    results.value("--horizon-zero DATE", "that week's last day, if --hub counts unusually")
    results.switch("--partial", "write these rows though --hub requires others, which you will add")
    results.value("--quantiles LEVEL...", "add these quantiles to the forecast", float)
    results.value("--future PATH", "the covariates and exposure of the forecast rows", Path)
    flags.add_paths(results)
    results.value("--seed", "of all simulation (default: a fixed one)", int)


def _record(result: Fit, notes: list[str]) -> dict[str, Any]:
    record = {"model": repr(result.model), "series": list(result.dispersion.index)}
    record |= {name: getattr(result, name) for name in _IN_JSON.split()}
    return record | {
        "conf_int": result.conf_int(),
        "working_correlation": result.working_correlation.to_numpy(),
        "selection": result.selection,
        "notes": notes,
        "forecast": None,
        "call": result.call,
        "shrinkage": result.shrinkage,
    }


def _forecast_format(arguments: argparse.Namespace) -> str:
    """Also refuses the flags that could have no effect."""
    for_a_hub = bool(flags.given(arguments, _HUB_FLAGS))
    unused = arguments.reference_date or arguments.horizon_zero or arguments.forecast_output
    if arguments.forecast is None and arguments.hub is None and unused:
        raise InputError(
            "--reference-date and --forecast-output need a forecast. Add --forecast or --hub."
        )
    if for_a_hub and arguments.forecast_format not in (None, "hubverse"):
        raise InputError(
            "--hub, --target and --reference-date are for --forecast-format hubverse. Leave them "
            "out."
        )
    return arguments.forecast_format or ("hubverse" if for_a_hub else "table")


def _forecast_table(forecast: Forecast, form: str, arguments: argparse.Namespace) -> pd.DataFrame:
    levels = arguments.quantiles
    if form == "nixtla":
        return forecast.to_nixtla().set_index("unique_id")
    if form == "hubverse":
        table = forecast.to_hubverse(
            levels=levels or HUB_LEVELS, **flags.given(arguments, _HUB_FLAGS)
        )
        return table.set_index(table.columns[0])
    if levels:
        return forecast.table().join(forecast.quantiles(levels).rename(columns=str))
    return forecast.table()


def _draw(result: Fit, forecast: Forecast | None, path: Path) -> None:
    output.save_figure(result.plot(), path)
    output.save_figure(
        result.plot_acf(max(min(24, result.nobs // 4), 1)), output.beside(path, "acf")
    )
    has_matrices = isinstance(coefs := result.coefs, Coefs) and (
        len(result.params) > coefs.c.size or np.size(coefs.B)
    )
    if has_matrices or result.shrinkage is not None:
        output.save_figure(result.plot_coefs(), output.beside(path, "coefs"))
    if forecast is not None:
        output.save_figure(forecast.plot_fan(), output.beside(path, "forecast"))


def run(arguments: argparse.Namespace) -> int:
    tasks_file = arguments.hub and tasks_path(arguments.hub)
    output.check_targets(
        arguments, [arguments.file, arguments.future, arguments.network, tasks_file]
    )
    if (steps := arguments.forecast) is not None:
        require_count("--forecast", steps, most=MOST_STEPS)
    form, (y, tables) = _forecast_format(arguments), data_flags.load(arguments)
    paths = _PATHS
    if arguments.hub is not None:  # its rules are checked before the work is done
        tasks = read_rules(arguments.hub).tasks
        dates = arguments.reference_date, arguments.horizon_zero
        round_ = find_round(tasks, y.index, chosen_target(tasks, arguments.target), *dates)
        if not arguments.partial:
            require_whole(round_)
        if arguments.forecast_output is not None:
            round_.require_file(arguments.forecast_output, tasks)
        steps, paths = steps or round_.steps, max(paths, round_.fewest_samples)
    future = data_flags.load_future(arguments) if steps else None
    with warnings.catch_warnings(record=True) as caught:
        known = data_flags.regressors(arguments, tables, 0, len(y))
        if arguments.auto:
            result = mwlse_jax.auto_fit(y, **known, **model_flags.pool_options(arguments, y))
        else:
            options = model_flags.fit_options(arguments)
            options["bootstrap"] = 0 if arguments.bootstrap == 0 else None
            result = fit(model_flags.model_of(arguments, y), y, **known, **options)
    for warning in caught:
        # On a terminal the summary's own notes are enough.
        if str(warning.message) not in result.warnings or arguments.json or not sys.stdout.isatty():
            print(f"warning: {warning.message}", file=sys.stderr)
    further = analysis_flags.analyse(arguments, result, tables)
    summary, shown, forecast = result.summary(), dict(further.shown), None
    optional = {"shrinkage": result.shrinkage, "candidates": result.candidates}
    extra = further.tables | {name: one for name, one in optional.items() if one is not None}
    if future is not None:
        ahead = data_flags.regressors(arguments, future, len(y), steps)
        asked = flags.given(arguments, ("level", "seed", "uncertainty"))
        forecast = result.forecast(steps, paths=paths, **asked, **ahead)
        extra["forecast"] = _forecast_table(forecast, form, arguments)
        table, plain = extra["forecast"], form == "table"
        if arguments.forecast_output is not None:
            output.write_table(arguments.forecast_output, table)
            table, plain = forecast.table(), True  # a submission has thousands of rows
        intervals = f" with {100 * arguments.level:g}% intervals"
        shown["Forecast" + intervals * plain] = table
    summary = replace(summary, tables=summary.tables | shown, notes=summary.notes + further.notes)
    record = _record(result, summary.notes) | extra
    output.deliver(arguments, summary, record, extra, full_estimates(result.record))
    if arguments.plot is not None:
        _draw(result, forecast, arguments.plot)
        for name, draw in further.figures.items():
            output.save_figure(draw(), output.beside(arguments.plot, name))
    return 0 if result.converged else NOT_CONVERGED
