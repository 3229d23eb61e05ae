"""The tests and further analyses that `mwlse fit` can add to a fit."""

import argparse
from collections.abc import Callable, Mapping
from typing import NamedTuple

import pandas as pd

from mwlse_jax.cli import flags
from mwlse_jax.core.errors import collecting_warnings
from mwlse_jax.core.figures import Figure
from mwlse_jax.engine.facets import Decomposed
from mwlse_jax.fitting.result import Fit


class Analyses(NamedTuple):
    shown: dict[str, pd.DataFrame]  # by title, for the summary
    tables: dict[str, pd.DataFrame]  # by name, for JSON and for files beside a CSV
    notes: list[str]
    figures: dict[str, Callable[[], Figure]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = flags.Group(parser, "tests and analyses")
    group.value(
        "--bootstrap DRAWS",
        "0 for normal p-values and intervals; or add bootstrap intervals from so many refits",
        int,
    )
    group.value(
        "--wald-test EQUATIONS",
        'test linear restrictions, such as "A[x] = A[y], B[x,y] = 0"; by any --bootstrap',
    )
    group.value("--score-test NAME...", "test whether these columns would matter as covariates")
    group.add(
        "--linearity-test",
        nargs="?",
        const="threshold",
        choices=("threshold", "smooth"),
        help="test against a transition (default: threshold)",
    )
    group.switch("--interventions", "search for pulses, decays and steps")
    group.value("--impulse-response STEPS", "follow one more case for this many steps", int)


def analyse(
    arguments: argparse.Namespace, fit: Fit, columns: Mapping[str, pd.DataFrame]
) -> Analyses:
    done, tests, seed = Analyses({}, {}, [], {}), {}, arguments.seed or 0
    drawing = {"bootstrap": arguments.bootstrap, "seed": seed}
    with collecting_warnings() as said:
        if arguments.bootstrap:
            table = pd.concat([fit.params, fit.conf_int(**drawing)], axis=1)
            done.shown["95% bootstrap intervals"] = done.tables["bootstrap"] = table
        if arguments.wald_test is not None:
            tests["Wald"] = test = fit.wald_test(arguments.wald_test, **drawing)
            said += [f"The restrictions' p is from {test.draws} bootstrap draws."] * bool(
                test.draws
            )
    done.notes.extend(said)
    if names := flags.names(arguments.score_test):
        tests["score"] = fit.score_test({name: columns[name] for name in names})
    if arguments.linearity_test:
        tests["linearity"] = fit.linearity_test(arguments.linearity_test, seed=seed)
    if tests:
        rows = [
            (test.null, test.statistic, test.df, test.pvalue, test.method)
            for test in tests.values()
        ]
        done.shown["Tests"] = done.tables["tests"] = pd.DataFrame(
            rows, pd.Index(tests, name="test"), ["H0", "statistic", "df", "p", "method"]
        )
    if arguments.interventions:
        found = fit.detect_interventions(seed=seed)
        done.shown.update(found.summary().tables)
        done.notes.extend(found.summary().notes)
        done.tables["interventions"], done.figures["interventions"] = found.table(), found.plot
    if arguments.impulse_response is not None:
        responses = fit.impulse_response(
            arguments.impulse_response, level=arguments.level, seed=seed
        )
        done.shown.update(responses.summary().tables)
        done.tables["responses"], done.figures["responses"] = responses.table(), responses.plot
    if fit.record.recursion.facet(Decomposed):
        parts = fit.components()
        by_row = pd.concat({name: parts[name].stack() for name in parts.columns.unique(0)}, axis=1)
        totals = by_row.groupby(level=-1, sort=False).sum()
        done.shown["Shares of the mean"] = totals.div(totals.sum(axis=1), axis=0)
        done.tables["components"], done.figures["components"] = by_row, fit.plot_components
    return done
