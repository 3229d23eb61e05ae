"""A user's program, written against release 6961cbc: what that added to the older programs."""

import jax.numpy as jnp
import pandas as pd

import mwlse_jax as mw
from tests.compatibility import program, program_647705b, program_763066d
from tests.compatibility.program import attributes, plain
from tests.compatibility.program_647705b import DESIGN as DESIGN
from tests.compatibility.program_647705b import public_names as public_names

RELEASE = program.RELEASE.with_name("release-6961cbc")
COMMANDS = program_647705b.COMMANDS


def moments(y):
    """An own estimator, with a covariance: each series' mean as its intercept, and no dynamics."""
    params = jnp.concatenate([y.mean(0), jnp.zeros(6)])
    return params, jnp.diag(jnp.concatenate([y.var(0) / len(y), jnp.ones(6)]))


def smoothed(theta, mean, y, x, state):
    level = 0.8 * state["level"] + 0.2 * y
    return theta[0] + theta[1] * level + theta[2] * y, {"level": level}


def at_rest(theta, mean):
    return {"level": mean}


def view_ahead(fit, **later):
    forecast = fit.forecast(2, paths=50, uncertainty=False, **later)
    return program.view_fit(fit) | {"cov": fit.cov_params(), "next": pd.DataFrame(forecast)[:1]}


VIEWS = program_763066d.VIEWS | {
    "ahead": view_ahead,
    "trials": lambda fit: view_ahead(fit, trials=[[30, 30], [40, 40]]),
    "own study": lambda study: program.view_study(study) | {"tests": study.wald_test("A[y1] = 0.3")},
    "drawn test": lambda test: program.view_test(test) | attributes(test, "draws failed"),
}


def view(name, result):
    return plain(VIEWS[name.split(":")[0]](result))


def checkpointed_study(folder, replications):
    estimators = {"qmle": {}, "mwlse": {}, "moments": moments}
    return program.small_study(replications, estimators=estimators, checkpoint=folder)


def checkpointed_defaults(folder, replications):
    """Sets of options that leave out what later releases have other defaults for."""
    estimators = {"qmle": {}, "mwlse": {}, "twice": {"iterations": 2}, "adaptive": {}}
    return program.small_study(replications, estimators=estimators, checkpoint=folder)


CHECKPOINTS = {"checkpoint": ("study", checkpointed_study), "defaults": ("study", checkpointed_defaults)}
RESULTS = STEPS = []


def results_of_new_models():
    cases, belts = mw.datasets.meningococcal(), mw.datasets.seatbelts()
    pair = cases[["under1", "over20"]]
    own = mw.CustomModel(
        smoothed,
        names=["c", "slow", "quick"],
        start=[1, 0.3, 0.3],
        bounds=[(1e-6, None), (0, 1), (0, 1)],
        family="poisson",
        state=at_rest,
    )
    shares, usual = mw.BinaryAR(link="logit", mean_lags=0), mw.fit(mw.INGARCH(), pair)
    return {
        "ahead: GLARMA": mw.fit(mw.GLARMA(ar=[1], ma=[2], seasons=12), pair, estimator="adaptive"),
        "ahead: HoltWinters": mw.fit(mw.HoltWinters(trend=False), pair, estimator="qmle"),
        "ahead: a state": mw.fit(own, pair),
        "ahead: adaptive": mw.fit(mw.INGARCH(), cases, estimator="adaptive"),
        "ahead: ar1": mw.fit(mw.ACD(B="diagonal"), belts[["DriversKilled", "front", "rear"]], estimator="adaptive"),
        "fit: a covariate on its bound": mw.fit(mw.INGARCH(), belts[["front"]], exog=belts[["law"]]),
        "trials": mw.fit(shares, pair, trials=cases.sum(axis=1), estimator="adaptive"),
        "pool": mw.auto_fit(pair.iloc[-72:], seasons={12: 1}),
        "own study": checkpointed_study(None, 4),
        "drawn test": usual.wald_test("A[under1] = A[over20]", bootstrap=19),
        "table: intervals": usual.conf_int(bootstrap=39),
    }


ONLY_STORED = [results_of_new_models]


def signatures():
    return program_647705b.signatures(RELEASE)
