"""A user's program, written against release 763066d: what that added to the two older programs.

Do not edit a step to make a test pass.
"""

import numpy as np
import pandas as pd

import mwlse_jax as mw
from tests.compatibility import program, program_647705b
from tests.compatibility.program import attributes, command, plain
from tests.compatibility.program_647705b import DESIGN as DESIGN
from tests.compatibility.program_647705b import public_names as public_names

RELEASE = program.RELEASE.with_name("release-763066d")
COMMANDS = program_647705b.COMMANDS
POOL_STEPS, POOL_LEVELS = 6, [0.05, 0.5, 0.95]


def two_lags(theta, means, y, x):
    return theta[0] + theta[1] * means[0] + theta[2] * y[0] + theta[3] * y[1]


def later_rows(fit):
    """Three rows of the fit's own values again, without labels."""
    return (fit.fittedvalues + fit.resid).dropna().to_numpy()[:3].round(6)


def view_pool(fit):
    """All that a pool of counts keeps. Its paths were too little correlated, so they are not here."""
    filtered = fit.filter(later_rows(fit))
    seen = {"filtered": filtered.fittedvalues, "then": pd.DataFrame(filtered.forecast(1, paths=50))}
    return program_647705b.view_chosen(fit) | seen | {"shrinkage": fit.shrinkage}


VIEWS = program_647705b.VIEWS | {
    "shrunk": lambda fit: program.view_fit(fit) | attributes(fit, "shrinkage") | {"intervals": fit.conf_int()},
    "pool": view_pool,
    "pool with paths": lambda fit: view_pool(fit) | {"ahead": program.view_forecast(fit.forecast(POOL_STEPS, paths=60))},
    "table": lambda table: table,
}


def view(name, result):
    return plain(VIEWS[name.split(":")[0]](result))


def checkpointed_study(folder, replications):
    estimators = {"qmle": {}, "mwlse": {"shrinkage": 0.1}}
    return program.small_study(replications, estimators=estimators, checkpoint=folder)


CHECKPOINTS = {"checkpoint": ("study", checkpointed_study)}


def results_of_shrinkage_and_paths():
    cases = mw.datasets.meningococcal()
    holed = cases.astype(float)
    holed.iloc[[20, -2, -1], 0] = holed.iloc[-1, 2] = np.nan
    shrunk = mw.fit(mw.INGARCH(B="diagonal"), cases, estimator="qmle", shrinkage="auto")
    gapped = mw.fit(mw.INGARCH(B="diagonal", link="log"), holed, estimator="qmle", missing="skip")
    model = mw.CustomModel(two_lags, names=["c", "a", "b1", "b2"], start=[1, 0.2, 0.2, 0.1], family="poisson", lags=2)
    own = mw.fit(model, cases["under1"], estimator="qmle")
    return {
        "shrunk": shrunk,
        "quantiles: shrunk and uncertain": shrunk.forecast(2, paths=100, uncertainty=True),
        "quantiles: after the latest gaps": gapped.forecast(2, paths=100),
        "quantiles: own model": own.forecast(3, paths=100, margins="calibrated"),
        "responses: own model": own.impulse_response(3, draws=10),
    }


RESULTS = [results_of_shrinkage_and_paths]


def pools():
    """`auto_fit` may choose otherwise in a later release. One that is stored must forecast as it did."""
    cases, seasons = mw.datasets.meningococcal().iloc[-72:], {12: 2}
    shifted = cases[["under1", "age1to5"]] * np.where(np.arange(len(cases)) < 40, 1, 40)[:, None]
    shifted = shifted.assign(over20=cases["over20"]).assign(total=lambda table: table.sum(axis=1))
    directions = mw.return_directions(mw.datasets.tech_stock_prices(), frequency="Q").iloc[:, :2]
    counts, alone = mw.auto_fit(cases, seasons=seasons), mw.auto_fit(cases["over20"], seasons=seasons)
    return {
        "pool: counts": counts,
        "pool: shifts and a total": mw.auto_fit(shifted, seasons=()),
        "pool: one series of counts": alone,
        "pool with paths: positive": mw.auto_fit(mw.datasets.index_ranges().iloc[:80]),
        "pool with paths: binary": mw.auto_fit(directions),
        "filtered: pool": alone.filter(later_rows(alone)),
        "table: the counts' quantiles": counts.forecast(POOL_STEPS, paths=40_000).quantiles(POOL_LEVELS),
    }


ONLY_STORED = [pools]


def commands(folder):
    shrunk = ("--estimator", "qmle", "--shrinkage", "auto", "--B", "diagonal")
    return {"fit": command("fit", "--dataset", "meningococcal", *shrunk)}


def hub_table(folder):
    forecast = mw.fit(mw.INGARCH(), mw.datasets.meningococcal()).forecast(2, paths=100)
    return forecast.to_hubverse(target="cases", levels=[0.5], reference_date="1998-01-01")


STEPS = [commands, hub_table]


def signatures():
    return program_647705b.signatures(RELEASE)
