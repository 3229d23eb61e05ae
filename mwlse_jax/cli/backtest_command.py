"""`mwlse backtest`."""

import argparse
from dataclasses import replace
from typing import Any

from mwlse_jax.cli import data_flags, flags, model_flags, output
from mwlse_jax.core.errors import InputError
from mwlse_jax.forecasting.backtest import SEASONAL_NAIVE, backtest
from mwlse_jax.io.hubs.target_data import has_vintages, latest_vintage

HELP = "score a model's forecasts on past data, beside the seasonal naive baseline"
DESCRIPTION = """Fit the first rows, forecast the next ones, move on, and score all the forecasts.

examples:
  mwlse backtest --dataset meningococcal --seasons 12 --estimator adaptive --steps 3
  mwlse backtest cases.csv --auto --initial 200 --every 13 --output scores.csv"""
_INITIAL_SHARE = 0.7  # of the rows; the customary split


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_arguments(parser)
    model_flags.add_arguments(parser)
    group = flags.Group(parser, "origins")
    group.value("--initial ROWS", "of the first fit (default: 70%% of all)", int)
    group.value("--steps", "to forecast from each origin (default: 1)", int, default=1)
    group.value("--every ROWS", "between origins (default: 1)", int, default=1)
    group.switch("--rolling", "keep the window's length")
    group.value("--period ROWS", "the baseline's season (default: from the dates)", int)
    group.value("--seed", "of the paths (default: 0)", int, default=0)
    flags.add_paths(group)
    flags.add_output(parser, None)


def run(arguments: argparse.Namespace) -> int:
    output.check_targets(arguments, [arguments.file, arguments.network])
    given, tables = data_flags.load(arguments)
    y = latest_vintage(given) if has_vintages(given) else given
    initial = int(_INITIAL_SHARE * len(y))
    if has_vintages(given):  # earlier origins would see later revisions
        initial = max(initial, min(len(given.xs(given.index[0][0])), len(y) - 1))
    origins: dict[str, Any] = {"initial": initial} | flags.given(
        arguments, ("initial", "steps", "every", "rolling", "level", "seed", "uncertainty")
    )
    if arguments.auto:
        options = model_flags.pool_options(arguments, y)
    else:
        options = model_flags.fit_options(arguments)
    model = "auto" if arguments.auto else model_flags.model_of(arguments, y)
    result = backtest(
        model, given, **origins, **data_flags.regressors(arguments, tables, 0, len(y)), **options
    )
    summary = result.summary()
    record = {
        "scores": result.scores(),
        "forecasts": result.forecasts,
        "quantiles": result.quantiles,
        "failed": result.failed,
    }
    if arguments.model != "categorical":
        baseline = backtest(SEASONAL_NAIVE, given, period=arguments.period, **origins)
        record["baseline"] = baseline.scores()
        try:
            test = result.compare(baseline)
            note = (
                f"Against the baseline's CRPS: t = {test.statistic:.2f}, p = {test.pvalue:.4f}. A "
                "negative t favours the model."
            )
        except InputError as error:
            note = f"No test against the baseline. {error}"
        summary = replace(
            summary,
            tables=summary.tables | {"Seasonal naive baseline": record["baseline"]},
            notes=[*summary.notes, note],
        )
    output.deliver(
        arguments,
        summary,
        record | {"notes": summary.notes},
        {name: record[name] for name in ("forecasts", "quantiles")},
    )
    return 0
