"""The size, coverage and speed of the bootstrap's tests and intervals in short samples.

python benchmarks/short_samples.py JOB

size       the Wald test of the true own effects, its power, and how often the warnings speak
full       some of those cells with a whole bootstrap for each sample, and the other tests
coverage   95% intervals, with a whole bootstrap for each sample
others     size and coverage under other margins and copulas
speed      499 draws beside a batch of 499 fits

`size` draws a few times for each sample and pools the draws, as in the warp-speed method of
Giacomini, Politis and White (2013). The intervals' constants were tuned on other seeds.
"""

import multiprocessing
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from measuring import least_seconds, machine

import mwlse_jax as mw
from mwlse_jax.cli.study_design import default_coefs
from mwlse_jax.forecasting.predictive import distribution_of
from mwlse_jax.inference import hypotheses, short_samples
from mwlse_jax.inference.bootstrap import refits, simulated_samples
from mwlse_jax.inference.null_fits import under_null

ESTIMATORS = ("qmle", "mwlse", "adaptive")
TABLE = ("counts 2", "counts 4", "durations 2", "durations 4", "binary 2")
OWN_A, OWN_B, CROSS_B = 0.45, 0.35, 0.1
OTHER_A, OTHER_B = 0.15, 0.65  # the alternative has the same persistence
JOINED = {"copula": mw.GaussianCopula(0.6)}
KINDS = {
    "counts": (mw.INGARCH(), 0.5, JOINED | {"margin": mw.NegativeBinomial(2)}),
    "durations": (mw.ACD(), 0.5, JOINED | {"margin": mw.Gamma(0.7)}),
    "binary": (mw.BinaryAR(), 0.05, JOINED),
    "figure1": (mw.INGARCH(A="full"), None, JOINED),
    "Poisson,Clayton": (mw.INGARCH(), 0.5, {"copula": mw.ClaytonCopula(2)}),
    "Weibull,Student": (
        mw.ACD(),
        0.5,
        {"copula": mw.StudentCopula(0.6, 4), "margin": mw.Weibull(0.8)},
    ),
}
warnings.simplefilter("ignore", mw.MWLSEWarning)


class Cell(NamedTuple):
    design: str  # a kind and the number of series
    rows: int
    estimator: str

    def process(self, a: float = OWN_A, b: float = OWN_B) -> tuple[Any, mw.Coefs, dict[str, Any]]:
        kind, d = self.design.split()[0], int(self.design.split()[1])
        model, intercept, options = KINDS[kind]
        if intercept is None:
            return model, default_coefs(d, model), options
        cross = CROSS_B * (1 - np.eye(d)) / (d - 1)
        return model, mw.Coefs(np.full(d, intercept), a * np.eye(d), b * np.eye(d) + cross), options

    def samples(self, count: int, *own: float) -> np.ndarray:
        model, coefs, options = self.process(*own)
        return np.asarray(
            mw.simulate(model, coefs, self.rows, replications=count, **options), float
        )

    def fits(self, count: int, *own: float) -> Iterator[mw.Fit]:
        """Those that have all their standard errors."""
        for y in self.samples(count, *own):
            try:
                fit = mw.fit(self.process()[0], y, estimator=self.estimator)
            except mw.InputError:  # a binary series that never changes
                continue
            if fit.converged and np.isfinite(fit.record.estimate.bse).all():
                yield fit

    def truth(self, fit: mw.Fit) -> pd.Series:
        record = fit.record
        theta = record.recursion.flatten(self.process()[1], "coefs", record.data.labels)
        return pd.Series(theta, record.names)

    def null(self, fit: mw.Fit) -> str:
        truth = self.truth(fit)
        return ", ".join(f"{name} = {truth[name]}" for name in truth.index if is_own(name))


def is_own(name: str) -> bool:
    return bool(re.fullmatch(r"A\[y\d\]|[AB]\[(y\d),\1\]", name))


def warp_speed(cell: Cell, count: int, *own: float, each: int = 3) -> dict[str, Any]:
    """The samples' statistics, and the 95% point of the pooled draws under the null."""
    rng, found, drawn, linear = np.random.default_rng(0), [], [], None
    for fit in cell.fits(count, *own):
        record = fit.record
        linear = linear or hypotheses.linear_restrictions(
            list(record.names), record.free, cell.null(fit)
        )
        statistic = linear.statistics(record.estimate.params[None], record.cov[None], record.free)[
            0
        ]
        source = under_null(record, linear)
        if source.converged and np.isfinite(statistic):
            drawn.append(simulated_samples(source, distribution_of(source), each, rng))
            said = short_samples.too_short_for(record, linear), short_samples.too_short(record)
            found.append((statistic, *said))
    again = refits(record, np.concatenate(drawn), covs=True)
    statistics = linear.statistics(again.final.params, again.covs[0], record.free)
    found = np.array(found)
    return {
        "statistics": found[:, 0],
        "warned": found[:, 1:].mean(0),
        "critical": np.nanquantile(statistics[again.final.status == 0], 0.95),
        "chi2": hypotheses.chdtrc(len(linear.targets), found[:, 0]),
    }


def size(cell: Cell, count: int = 1000) -> dict[str, float]:
    true = warp_speed(cell, count)
    figures = {
        "chi2": np.mean(true["chi2"] <= 0.05),
        "bootstrap": np.mean(true["statistics"] > true["critical"]),
        "test warns": true["warned"][0],
        "summary warns": true["warned"][1],
        "left out": 1 - len(true["statistics"]) / count,
    }
    if cell.rows in (100, 250) and cell.design in TABLE:
        false = warp_speed(cell, count // 4, OTHER_A, OTHER_B)
        figures["power"] = np.mean(false["statistics"] > false["critical"])
        figures["corrected chi2"] = np.mean(
            false["statistics"] > np.quantile(true["statistics"], 0.95)
        )
    return figures


def full(cell: Cell, count: int = 500) -> dict[str, float]:
    """The Wald test with 199 draws, and with two series the others with 39."""
    pvalues = []
    for seed, fit in enumerate(cell.fits(count)):
        tests = {"Wald": (partial(fit.wald_test, cell.null(fit)), 199)}
        if cell.estimator == "mwlse":
            tests |= {"Hausman": (fit.hausman_test, 39), "portmanteau": (fit.portmanteau_test, 39)}
        pvalues.append({})
        for (name, (test, draws)), by in product(tests.items(), ("chi2", "bootstrap")):
            try:
                result = test() if by == "chi2" else test(bootstrap=draws, seed=seed)
            except mw.InputError:
                continue
            pvalues[-1][f"{name} {by}"] = float(result.pvalue <= 0.05)
    table = pd.DataFrame(pvalues)
    return dict(table.mean()) | {"left out": 1 - table.count().min() / count}


def coverage(cell: Cell, count: int = 300) -> dict[str, float]:
    """With 199 draws."""
    inside: dict[str, list[pd.Series]] = {"normal": [], "bootstrap": []}
    for seed, fit in enumerate(cell.fits(count)):
        truth, both = cell.truth(fit), (fit.conf_int(), fit.conf_int(bootstrap=199, seed=seed))
        for found, limits in zip(inside.values(), both, strict=True):
            found.append(truth.between(limits["lower"], limits["upper"]))
    figures = {}
    for name, found in inside.items():
        shares = pd.DataFrame(found).mean()
        own = shares[[is_own(one) for one in shares.index]]
        figures |= {f"{name} mean": shares.mean(), f"{name} worst own": own.min()}
    return figures | {"own mean": own.mean(), "left out": 1 - len(found) / count}


def others(cell: Cell) -> dict[str, float]:
    return size(cell) | coverage(cell)


def speed(cell: Cell) -> dict[str, float]:
    model, samples = cell.process()[0], cell.samples(499)
    ratios = []
    for fit in cell.fits(3):
        works = {
            "batch": partial(mw.fit_batch, model, samples, estimator=cell.estimator),
            "test": partial(fit.wald_test, cell.null(fit), bootstrap=499),
            "intervals": partial(fit.conf_int, bootstrap=499),
        }
        times = pd.Series(least_seconds(works, 7))
        ratios.append(times.drop("batch") / times["batch"])
    return {"batch, ms": 1e3 * times["batch"], **pd.DataFrame(ratios).median()}


def cells(designs: tuple[str, ...], *lengths: int) -> list[Cell]:
    return [Cell(*one) for one in product(designs, lengths, ESTIMATORS)]


FIGURE_1 = cells(("figure1 2",), 100) + cells(("figure1 4",), 200)
LONG = [Cell(design, 2000, "qmle") for design in ("counts 2", "durations 2", "binary 2")]
JOBS: dict[str, tuple[Callable[[Cell], dict[str, float]], list[Cell]]] = {
    "size": (size, cells(TABLE, 50, 100, 250) + LONG),
    "full": (
        full,
        [
            Cell("durations 4", 100, "adaptive"),
            Cell("counts 2", 100, "mwlse"),
            *cells(("binary 2",), 100),
            Cell("binary 2", 250, "qmle"),
            Cell("binary 2", 50, "qmle"),
        ],
    ),
    "coverage": (coverage, cells(TABLE, 100, 250) + FIGURE_1),
    "others": (others, cells(("Poisson,Clayton 2", "Weibull,Student 2"), 100)),
    "speed": (speed, cells(TABLE, 100)),
}

if __name__ == "__main__":
    job, chosen = JOBS[sys.argv[1]]
    print(machine(), flush=True)
    if job is speed:
        rows = [job(cell) for cell in chosen]
    else:
        with multiprocessing.get_context("spawn").Pool() as pool:
            rows = [100 * pd.Series(row) for row in pool.imap(job, chosen)]
    index = pd.MultiIndex.from_tuples(chosen, names=Cell._fields)
    print(pd.DataFrame(rows, index).round(2 if job is speed else 1).to_string())
