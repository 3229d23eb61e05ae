"""A user's program, written against release 0.5.0: what that added to the older programs."""

import numpy as np
import pandas as pd

import mwlse_jax as mw
from tests.compatibility import program, program_6961cbc, program_647705b
from tests.compatibility.program import attributes, plain
from tests.compatibility.program_647705b import DESIGN as DESIGN
from tests.compatibility.program_647705b import public_names as public_names

RELEASE = program.RELEASE.with_name("release-0.5.0")
COMMANDS = program_647705b.COMMANDS


def view_held(fit):
    """A pickle holds no p-value or interval. Their refits are made anew when they are asked for."""
    seen = {name: part for name, part in program.view_fit(fit).items() if name != "pvalues"}
    seen |= {"cov": fit.cov_params(), "long run": fit.long_run()[["estimate"]]}
    return seen | {"means": pd.DataFrame(fit.forecast(3, paths=50))}


VIEWS = program_6961cbc.VIEWS | {
    "held": view_held,
    "dated test": lambda test: program.view_test(test) | attributes(test, "date method"),
    "columns": lambda table: {"text": table.as_csv()},
    "dispersed batch": lambda batch: program.view_batch(batch) | attributes(batch, "variance_params"),
}


def view(name, result):
    return plain(VIEWS[name.split(":")[0]](result))


def checkpointed_study(folder, replications):
    estimators = {"qmle": {}, "mwlse": {}, "adaptive": {}, "sparse": {"estimator": "adaptive", "sparse": "auto"}}
    return program.small_study(replications, estimators=estimators, checkpoint=folder)


CHECKPOINTS = {"checkpoint": ("study", checkpointed_study)}
RESULTS = STEPS = []


def results_for_a_paper():
    cases = mw.datasets.meningococcal()
    pair = cases[["under1", "over20"]]
    returns = 100 * mw.datasets.tech_stock_prices()["AAPL"].pct_change().dropna()
    usual, robust = mw.fit(mw.INGARCH(), pair), mw.fit(mw.INGARCH(), pair, cov_type="hac")
    windows = mw.ACD(mean_lags=0, obs_windows=[5, 22])
    return {
        "held: default": usual,
        "held: HAC": robust,
        "held: windows": mw.fit(windows, mw.datasets.index_ranges()["sp500"].iloc[:300]),
        "held: signs": mw.fit(mw.ACD(asymmetric=True), returns.abs(), signs=returns),
        "fit: sparse": mw.fit(mw.INGARCH(), cases, sparse="auto"),
        "dated test": usual.stability_test(),
        "columns": mw.side_by_side({"default": usual, "HAC": robust}),
        "table: derived": usual.derive(lambda p: p["A[under1]"] + p["B[under1,under1]"]),
        "dispersed batch": mw.fit_batch(mw.INGARCH(), np.stack([pair, pair[::-1]])),
        "pool": mw.auto_fit(pair.iloc[-72:], seasons={12: 1}),
        "study": checkpointed_study(None, 4),
    }


ONLY_STORED = [results_for_a_paper]


def signatures():
    return program_647705b.signatures(RELEASE)
