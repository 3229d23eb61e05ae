"""A user's program, written against release 647705b: what that added to `program.py`, which it runs as well.

Do not edit a step to make a test pass.
"""

import inspect
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd

import mwlse_jax as mw
from tests.compatibility import program
from tests.compatibility.program import AGES, COUNTS, attributes, command, plain

RELEASE = program.RELEASE.with_name("release-647705b")
COMMANDS = ("fit", "backtest", "study")
DESIGN = """format = 1
nobs = [200]
replications = 4
seed = 3
[model]
type = "ingarch"
A = "diagonal"
[[coefs]]
name = "usual"
c = [0.8, 1.0]
A = [[0.3, 0], [0, 0.25]]
B = [[0.35, 0.12], [0.15, 0.35]]
[copula]
type = "gaussian"
values = [0.7]
[margin]
type = "nbinom"
grid = [3, 6]
[tests]
spillover = "granger y2 y1"
[estimators]
qmle = {}
mwlse = { first_stage = "qmle" }
"""
POWERS = np.linspace(1, 1.5, 200)


def tabled_variance(mean):
    """Its table is too large for JAX to write into a program's text."""
    return mean ** jnp.asarray(POWERS)[mean.astype(int)]


def view_chosen(fit):
    seen = attributes(fit, "call candidates")
    return program.view_fit(fit) | seen | {"next": pd.DataFrame(fit.forecast(1, paths=50))}


VIEWS = program.VIEWS | {
    "chosen": view_chosen,
    "grid": lambda grid: {"overview": grid.overview(), "table": grid.table()},
    "interventions": lambda found: {"table": found.table(), "pvalue": found.pvalue},
    "responses": lambda responses: {"table": responses.table()["response"], "level": responses.level},
    "scores": lambda run: attributes(run, "forecasts quantiles failed") | {"scores": run.scores()},
    "quantiles": lambda ahead: program.view_forecast(ahead) | {"levels": ahead.quantiles([0.1, 0.9])},
}


def view(name, result):
    return plain(VIEWS[name.split(":")[0]](result))


def checkpointed_study(folder, replications):
    estimators = {"qmle": {}, "mwlse": {"variance": tabled_variance}}
    return program.small_study(replications, estimators=estimators, checkpoint=folder)


def checkpointed_grid(folder, replications):
    copulas = [mw.GaussianCopula(0.3), mw.GaussianCopula(0.7)]
    return mw.study_grid(mw.INGARCH(), COUNTS, 200, copula=copulas, replications=replications, checkpoint=folder)


CHECKPOINTS = {"checkpoint": ("study", checkpointed_study), "grid": ("grid", checkpointed_grid)}


def results_of_new_features():
    cases = mw.datasets.meningococcal()
    holed = cases[["under1", "over20"]].astype(float)
    holed.iloc[[20, 21, 90], 0] = np.nan
    model = mw.EndemicEpidemic(seasons={12: 1}, network=mw.Network(AGES, directed=False), weights="by sender")
    epidemic, usual = mw.fit(model, cases, estimator="adaptive"), mw.fit(mw.INGARCH(), cases)
    seasonal = mw.fit(mw.INGARCH(mean_lags=0, seasons=12, S="common"), holed, estimator="qmle", missing="skip")
    return {
        "fit: epidemic": epidemic,
        "fit: seasons and gaps": seasonal,
        "fit: fixed": mw.fit(mw.INGARCH(), cases, first_stage="qmle", fixed={"A[under1]": 0.3}),
        "quantiles: epidemic": epidemic.forecast(2, paths=100).total(),
        "quantiles: after early gaps": seasonal.forecast(2, paths=100),
        "quantiles: uncertain": usual.forecast(2, paths=100, uncertainty=True),
        "test: score": usual.score_test(mw.harmonics(cases, 12)),
        "test: linearity": usual.linearity_test("smooth", draws=99),
        "responses": usual.impulse_response(2, impulse="under1", draws=10),
        "scores": mw.backtest("seasonal naive", cases[["under1"]], initial=153, paths=50),
        "value: counts": mw.QuantileCounts(),
    }


RESULTS = [results_of_new_features]


def results_that_are_only_stored():
    """`auto_fit` may choose otherwise in a later release, and the others are made anew by the older program."""
    cases = mw.datasets.meningococcal()
    found = mw.fit(mw.INGARCH(), cases["under1"]).detect_interventions(most=1, draws=39)
    own = {"chosen": mw.auto_fit(cases), "grid": checkpointed_grid(None, 3), "interventions": found}
    older = program.results_of_one_fit() | program.results_of_many_fits() | program.values_that_users_keep()
    return own | {name: one for name, one in older.items() if name not in ("fit: qmle", "fit: lse")}


ONLY_STORED = [results_that_are_only_stored]


def commands(folder):
    design = RELEASE / "design.toml"
    analyses = ("--impulse-response", 1, "--first-stage", "qmle", "--fixed", "A[under1]=0.3")
    return {
        "fit": command("fit", "--dataset", "meningococcal", *analyses),
        "backtest": command(
            "backtest", "--dataset", "meningococcal", "--columns", "under1", "over20", "--initial", 154
        ),
        "study": command("study", design),
    }


def tables(folder):
    long = pd.DataFrame({"day": np.repeat(pd.date_range("2024-01-01", periods=4), 2), "place": ["a", "b"] * 4})
    long["total"] = [1, 0, 3, 2, 3, 5, 7, 6]
    forecast = mw.fit(mw.INGARCH(), mw.datasets.meningococcal()).forecast(1, paths=100)
    return {
        "long": mw.to_series(long, time="day", by="place", cumulative=True),
        "nixtla": forecast.to_nixtla(levels=[80]),
        "hubverse": forecast.to_hubverse(levels=[0.5])[["location", "horizon", "output_type_id", "value"]],
    }


STEPS = [commands, tables]


def public_names(reference):
    """From the text of docs/api.md. A result class, which users do not make, has no signature of its own."""
    names = []
    for name, made_by_us, members in re.findall(r":: mwlse_jax\.(\w+)(\(\))?\n(?: +:members:([\w,\s]+))?", reference):
        names += [name + made_by_us, *(f"{name}.{member}" for member in re.findall(r"\w+", members))]
    return names


def signatures(release=RELEASE):
    """Each public name's arguments, as [name, kind, default]; none if it is not called."""
    seen = {}
    for name in (release / "names.txt").read_text(encoding="utf-8").split():
        member = mw
        for part in name.removesuffix("()").split("."):
            member = getattr(member, part)
        called = callable(member) and not name.endswith("()")
        parameters = inspect.signature(member).parameters.values() if called else ()
        seen[name] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    return seen
