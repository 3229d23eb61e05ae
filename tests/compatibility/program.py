"""A user's program, written against release 5335167: every public name, and both commands.

Each step returns what it saw. `record.py` stored that with the release, and the tests compare it with today's.
Do not edit a step to make a test pass.
"""

import contextlib
import inspect
import io
import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib import pyplot

import mwlse_jax as mw
from mwlse_jax.cli.main import main

COUNTS = mw.Coefs([0.8, 1.0], np.diag([0.3, 0.25]), [[0.35, 0.12], [0.15, 0.35]])
SIGNS = mw.Coefs([0.08, 0.08], np.diag([0.3, 0.25]), [[0.38, 0.14], [0.15, 0.42]])
AGES = [("under1", "age1to5"), ("age1to5", "age5to20"), ("age5to20", "over20")]
FIT_ATTRIBUTES = (
    "params bse tvalues pvalues on_bound coefs objective converged status nobs persistence estimator dispersion "
    "working_correlation variance_params selection"
)
BATCH_ATTRIBUTES = "names params bse objective converged status dispersion on_bound starts_disagree selected"
PYTREE_ATTRIBUTES = "params bse cov objective converged status dispersion on_bound unidentified"
DESIGN = """format = 1
nobs = [200]
replications = 6
seed = 3
[model]
type = "ingarch"
A = "diagonal"
[coefs]
c = [0.8, 1.0]
A = [[0.3, 0], [0, 0.25]]
B = [[0.35, 0.12], [0.15, 0.35]]
[copula]
type = "gaussian"
values = [0.3, 0.8]
[options]
init = "mean"
[estimators]
qmle = {}
twice = { estimator = "mwlse", iterations = 2 }
"""


def threshold(theta, mean, y, x):
    return theta[0] + jnp.where(y > 8, theta[2], theta[1]) * y


def power_variance(mean):
    return mean**1.5


def plain(value):
    """Any result as JSON values, labels included."""
    if isinstance(value, pd.DataFrame):
        return {"rows": [str(label) for label in value.index], "columns": plain(dict(value.reset_index(drop=True)))}
    if isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex):
        return plain(value.tolist())
    if isinstance(value, dict | pd.Series):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else str(value)
    return value if value is None or isinstance(value, str | int) else str(value)


def attributes(result, names):
    return {name: getattr(result, name) for name in names.split()}


def view_fit(fit):
    tables = {
        name: getattr(fit, name).tail(2) for name in ("fittedvalues", "resid", "resid_pearson", "working_variance")
    }
    first = fit.first_stage
    return attributes(fit, FIT_ATTRIBUTES) | tables | {"model": repr(fit.model), "first": first and first.params}


def view_test(test):
    return attributes(test, "null statistic df pvalue")


def view_batch(batch):
    return attributes(batch, BATCH_ATTRIBUTES) | {"first": batch.first_stage.params, "frame": batch.to_frame()}


def view_forecast(forecast):
    return attributes(forecast, "lower upper probability level") | {
        "mean": pd.DataFrame(forecast),
        "paths": forecast.paths[:3],
        "table": forecast.table(),
    }


def view_study(study):
    figures = {"overview": study.overview(), "table": study.table(level=0.9)}
    figures["by parameter"] = study.relative_efficiency("qmle", "mwlse", by_parameter=True)
    return attributes(study, "truth estimators replications failures params bse status converged") | figures


VIEWS = {
    "fit": view_fit,
    "test": view_test,
    "batch": view_batch,
    "forecast": view_forecast,
    "study": view_study,
    "filtered": lambda rows: attributes(rows, "fittedvalues resid") | {"ahead": pd.DataFrame(rows.forecast(1))},
    "bootstrap": lambda drawn: attributes(drawn, "params bse failed pvalue") | {"fits": view_batch(drawn.fits)},
    "backtest": lambda run: attributes(run, "forecasts failed") | {"scores": run.scores(), "fits": run.fits.params},
    "pytree": lambda tree: attributes(tree, PYTREE_ATTRIBUTES) | {"first": tree.first_stage.params},
    "summary": lambda summary: {"estimates": summary.tables["Estimates"]},
    "efficiency": lambda ratio: [float(ratio), ratio.se],
    "value": lambda value: " ".join(repr(value).split()),
}


def view(name, result):
    """What a user can read from a result whose name starts with its kind."""
    return plain(VIEWS[name.split(":")[0]](result))


def small_study(replications=6, **options):
    return mw.monte_carlo(
        mw.INGARCH(), COUNTS, 200, copula=mw.GaussianCopula(0.7), seed=1, replications=replications, **options
    )


def checkpointed_study(folder, replications):
    """A design with a margin, and estimators with options and a correlation object."""
    estimators = {"qmle": {}, "mwlse": {"iterations": 2, "correlation": mw.Equicorrelation()}}
    return small_study(replications, margin=mw.NegativeBinomial(6), estimators=estimators, checkpoint=folder)


def fits_of_every_model():
    cases, belts = mw.datasets.meningococcal(), mw.datasets.seatbelts()
    pair, ranges = cases[["under1", "over20"]], mw.datasets.index_ranges().iloc[:200]
    exog = mw.harmonics(belts, 12).join(mw.intervention(belts, "1983-02").rename("law"))
    custom = mw.CustomModel(
        threshold,
        names=["c", "low", "high"],
        start=[1, 0.3, 0.3],
        bounds=[(1e-6, None), (0, 1), (0, 1)],
        family="poisson",
    )
    bands = pair.apply(pd.qcut, q=3, labels=["low", "middle", "high"])
    directions = mw.return_directions(mw.datasets.tech_stock_prices(), frequency="Q").iloc[:, :2]
    mask = pd.DataFrame([[True, False], [True, True]], pair.columns, pair.columns)
    return {
        "fit: network": mw.fit(mw.INGARCH(A="scalar", B=mw.Network(AGES, directed=False)), cases, correlation="ar1"),
        "fit: covariates": mw.fit(
            mw.INGARCH(obs_lags=[1, 12], mean_lags=0, B="diagonal", link="log"),
            belts[["front", "rear"]],
            exog=exog,
            exposure=belts["kms"],
            variance="auto",
            correlation="auto",
        ),
        "fit: durations": mw.fit(
            mw.ACD(B="diagonal"), ranges, correlation=mw.DynamicCorrelation(decay=0.9), cov_type="hessian", init=10
        ),
        "fit: binary": mw.fit(
            mw.BinaryAR(mean_lags=0, link="logit"), directions, correlation=mw.Equicorrelation(standardize=False)
        ),
        "fit: categorical": mw.fit(mw.CategoricalAR(mean_lags=0, link="logit", B="diagonal"), bands),
        "fit: custom": mw.fit(custom, pair, variance=power_variance, correlation="unstructured"),
        "fit: mask": mw.fit(
            mw.INGARCH(mean_lags=0, B=mask),
            pair,
            correlation=pd.DataFrame([[1, 0.3], [0.3, 1]], pair.columns, pair.columns),
            first_stage_weights=1 / pair.var(),
            start=mw.Coefs([2, 2], None, [[0.3, 0], [0.1, 0.3]]),
            nonnegative=False,
        ),
    }


def results_of_one_fit():
    cases = mw.datasets.meningococcal()
    fit = mw.fit(mw.INGARCH(), cases[:-12])
    return {
        "fit: default": fit,
        "fit: qmle": mw.fit(mw.INGARCH(), cases, estimator="qmle"),
        "fit: lse": mw.fit(mw.INGARCH(), cases, estimator="lse", tol=1e-12, maxiter=200, missing="raise"),
        "forecast": fit.forecast(3, level=0.8, paths=200, seed=4),
        "filtered": fit.filter(cases[-12:-6]).filter(cases[-6:]),
        "test: wald": fit.wald_test(["A[under1] = A[over20]", "B[under1,under1] = 0.2"]),
        "test: granger": fit.granger_test("age1to5", "over20"),
        "test: hausman": fit.hausman_test(),
        "test: portmanteau": fit.portmanteau_test(6),
        "summary": fit.summary(alpha=0.1),
    }


def results_of_many_fits():
    samples = mw.simulate(mw.INGARCH(), COUNTS, 200, copula=mw.GaussianCopula(0.7), replications=3, seed=1)
    fit, study = mw.fit(mw.INGARCH(), samples[0]), small_study()
    return {
        "batch": mw.fit_batch(mw.INGARCH(), samples, workers=1, progress=False),
        "pytree": mw.estimate(mw.INGARCH(), samples[0]),
        "study": study,
        "efficiency": study.relative_efficiency("qmle", "mwlse"),
        "bootstrap": fit.bootstrap(5, seed=2),
        "bootstrap: null": fit.bootstrap(5, null="B[y1,y2]"),
        "backtest": mw.backtest(mw.INGARCH(), samples[0], initial=190, steps=2, every=4, paths=100),
    }


def values_that_users_keep():
    kept = [
        mw.INGARCH(B=mw.Network(np.ones((3, 3)) - np.eye(3))), mw.ACD(link="logacd"), mw.BinaryAR(A="scalar"),
        mw.CategoricalAR(categories=3), mw.Network(AGES, directed=True), COUNTS, mw.Equicorrelation(),
        mw.DynamicCorrelation(), mw.GaussianCopula(0.5, structure="toeplitz"), mw.StudentCopula(0.5, 4),
        mw.ClaytonCopula(2), mw.NegativeBinomial(3), mw.Gamma(2), mw.Weibull(0.8), mw.Normal(2), *mw.Status,
        mw.InputError("cause"), mw.MWLSEWarning("doubt"), mw.ConvergenceWarning("stalled"),
    ]  # fmt: skip
    return {f"value: {number}": value for number, value in enumerate(kept)}


RESULTS = [fits_of_every_model, results_of_one_fit, results_of_many_fits, values_that_users_keep]


def diagnostics(folder):
    cases = mw.datasets.meningococcal()
    fit, qmle = mw.fit(mw.INGARCH(), cases), mw.fit(mw.INGARCH(), cases, estimator="qmle")
    summary = fit.summary()
    figures = [fit.plot(series="over20"), fit.plot_acf(6), fit.plot_coefs(), fit.forecast(2).plot_fan(history=12)]
    figures.append(mw.plot_efficiency({"d = 2": {0.7: small_study()}}, baseline="qmle", other="lse", xlabel="rho"))
    panels = [len(figure.axes) for figure in figures]
    pyplot.close("all")
    texts = (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv())
    return {
        "intervals": fit.conf_int(0.1),
        "cov": fit.cov_params().iloc[:3, :3],
        "mae": fit.mae(),
        "acf": fit.acf(3),
        "ccf": fit.ccf(1),
        "pit": [fit.pit(bins=4), fit.pit(bins=4, distribution="family")],
        "criteria": [qmle.aic, qmle.bic, fit.qic],
        "compare": mw.compare({"two stages": fit, "qmle": qmle}),
        "warnings": fit.warnings,
        "texts": [f"{fit.params.iloc[0]:.4f}"[:4] in text for text in texts],
        "notes": isinstance(summary.notes, list) and fit.iterations > 0,
        "panels": panels,
        "status": fit.status.message,
        "copy": pickle.loads(pickle.dumps(fit)).params,
        "errors": [issubclass(mw.InputError, ValueError), issubclass(mw.ConvergenceWarning, mw.MWLSEWarning)],
    }


def tables(folder):
    path = folder / "cases.csv"
    path.write_text("Weekly cases\n\nDatum;Nord;Süd\n22.01.2024;1.204;7,5\n15.01.2024;986;9\n", encoding="utf-16")
    options = {"columns": ["Nord"], "time": "Datum", "labels": False, "periods": "check", "sheet": None}
    options |= {"encoding": "utf-16", "delimiter": ";", "decimal": ",", "dayfirst": True}
    months = pd.date_range("2020-03-01", periods=5, freq="MS")
    return {
        "read": [mw.read_series(path), mw.read_series(path, **options)],
        "datasets": {name: mw.datasets.load(name).tail(2) for name in mw.datasets.NAMES},
        "harmonics": [mw.harmonics(months, 12, order=2, ahead=2), mw.harmonics(4, 52.18)],
        "interventions": [
            mw.intervention(months, "2020-05", kind="decay", decay=0.5, ahead=1),
            mw.intervention(4, 2, kind="pulse"),
        ],
        "directions": mw.return_directions(mw.datasets.tech_stock_prices(), frequency="Y").tail(3),
    }


def command(*words):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        assert main([*map(str, words), "--json", "--no-cache"]) == 0
    return {key: value for key, value in json.loads(printed.getvalue()).items() if key not in ("version", "notes")}


def commands(folder):
    mw.datasets.meningococcal().to_csv(folder / "meningococcal.csv")
    (folder / "design.toml").write_text(DESIGN)
    return {
        "fit": command("fit", folder / "meningococcal.csv", "--forecast", 2, "--level", 0.8, "--seed", 1),
        "dataset": command("fit", "--dataset", "meningococcal", "--estimator", "qmle", "--init", 12),
        "study": command("study", folder / "design.toml", "--checkpoint", folder / "run"),
    }


def samples(folder):
    """The first and last rows, and the sums, of a sample from each copula and each margin."""
    gaussian, student, clayton = mw.GaussianCopula(0.6), mw.StudentCopula(0.5, 4), mw.ClaytonCopula(2)
    real = mw.CustomModel(lambda theta, mean, y, x: theta[0] + theta[1] * y, names=["c", "b"], start=[0, 0.1])
    shares = mw.Coefs([0.15, 0.2, 0.2, 0.15], None, 0.25 * np.eye(4))
    designs = {
        "Poisson, Gaussian": (mw.INGARCH(), COUNTS, {"copula": gaussian}),
        "large Poisson, Gaussian": (mw.INGARCH(), COUNTS._replace(c=[9, 30]), {"copula": gaussian}),
        "Poisson, Student": (mw.INGARCH(), COUNTS._replace(c=[1, 9]), {"copula": student}),
        "Poisson, Clayton": (mw.INGARCH(), COUNTS._replace(c=[1, 9]), {"copula": clayton}),
        "negative binomial": (mw.INGARCH(), COUNTS, {"copula": gaussian, "margin": mw.NegativeBinomial([2, 5])}),
        "exponential, Student": (mw.ACD(), COUNTS, {"copula": mw.StudentCopula(0.5, 2.5)}),
        "gamma, Clayton": (mw.ACD(), COUNTS, {"copula": clayton, "margin": mw.Gamma(2)}),
        "Weibull": (mw.ACD(), COUNTS, {"copula": mw.GaussianCopula([[1, -0.4], [-0.4, 1]]), "margin": mw.Weibull(0.8)}),
        "normal": (real, [1, 0.5], {"copula": mw.GaussianCopula(0.5, structure="toeplitz"), "margin": mw.Normal(2)}),
        "binary": (mw.BinaryAR(), SIGNS, {"copula": gaussian}),
        "categorical": (mw.CategoricalAR(mean_lags=0, B="diagonal", categories=3), shares, {"copula": gaussian}),
    }
    seen = {}
    for name, (model, coefs, how) in designs.items():
        drawn = mw.simulate(model, coefs, 200, series=3 if name == "normal" else 2, replications=2, seed=7, **how)
        seen[name] = [drawn[:, :4], drawn[:, -4:], drawn.sum(1), drawn.dtype.kind]
    return seen


STEPS = [diagnostics, tables, commands, samples]


def signatures():
    """Each public callable's arguments, as [name, kind, default]."""
    fit = mw.fit(mw.INGARCH(), mw.datasets.meningococcal())
    public = {name: getattr(mw, name) for name in mw.__all__ if name not in ("Status", "datasets")}
    public |= {f"fit.{name}": member for name, member in vars(type(fit)).items() if name[0] != "_"}
    return {
        name: [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(member).parameters.values()]
        for name, member in public.items()
        if inspect.isfunction(member) or (inspect.isclass(member) and not issubclass(member, Exception))
    }


def flags(name):
    """The flags in a command's help."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([name, "--help"])
    return sorted({word.strip(",[]") for word in printed.getvalue().split() if word.startswith(("--", "[--"))})


RELEASE = Path(__file__).parents[1] / "stored" / "release-5335167"
