"""The size, power and coverage of the default tests and intervals in short samples.

python benchmarks/short_samples.py JOB [SAMPLES [SEED]]

size       tests of the true own effects, singly and jointly, and the 95% intervals
power      the joint test when A is lower and B higher by 0.3
others     the same as `size`, for other estimators, margins and copulas
form       the Hausman, portmanteau and Granger tests, and the bands of impulse responses
long       `size` where the normal approximation takes over

Every sample gets the calls that a user would make. One that is refused is counted.
"""

import multiprocessing
import re
import sys
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from measuring import machine

import mwlse_jax as mw
from mwlse_jax.cli.study_design import default_coefs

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
    estimator: str = "adaptive"

    @property
    def d(self) -> int:
        return int(self.design.split()[1])

    def process(self, a: float = OWN_A, b: float = OWN_B) -> tuple[Any, mw.Coefs, dict[str, Any]]:
        kind, d = self.design.split()[0], self.d
        model, intercept, options = KINDS[kind]
        if intercept is None:
            return model, default_coefs(d, model), options
        cross = CROSS_B * (1 - np.eye(d)) / (d - 1)
        return model, mw.Coefs(np.full(d, intercept), a * np.eye(d), b * np.eye(d) + cross), options

    def truth(self, fit: mw.Fit) -> pd.Series:
        record = fit.record
        theta = record.recursion.params.flatten(self.process()[1], "coefs", record.data.labels)
        return pd.Series(theta, record.names)

    def null(self, fit: mw.Fit) -> str:
        truth = self.truth(fit)
        return ", ".join(f"{name} = {truth[name]}" for name in truth.index if is_own(name))


def is_own(name: str) -> bool:
    return bool(re.fullmatch(r"A\[y\d\]|[AB]\[(y\d),\1\]", name))


def rejects(test: Callable[[], mw.TestResult]) -> float:
    try:
        return float(test().pvalue <= 0.05)
    except mw.InputError:
        return np.nan


def size(cell: Cell, fit: mw.Fit) -> dict[str, float]:
    truth, limits = cell.truth(fit), fit.conf_int()
    inside = truth.between(limits["lower"], limits["upper"])
    own = [name for name in truth.index if is_own(name)]
    return {
        "Wald": rejects(partial(fit.wald_test, cell.null(fit), bootstrap=0)),
        "jointly": rejects(partial(fit.wald_test, cell.null(fit))),
        "one A": rejects(partial(fit.wald_test, f"{own[0]} = {truth[own[0]]}")),
        "one B": rejects(partial(fit.wald_test, f"{own[-1]} = {truth[own[-1]]}")),
        "mean coverage": inside.mean(),
        "normal": "normal" in fit.summary().facts["Tests and intervals"],
        **inside[own].add_prefix("own "),
    }


def power(cell: Cell, fit: mw.Fit) -> dict[str, float]:
    return {"power": rejects(partial(fit.wald_test, cell.null(fit)))}


def form(cell: Cell, fit: mw.Fit) -> dict[str, float]:
    """The samples have no cross effects."""
    figures = {
        "Hausman": rejects(fit.hausman_test),
        "portmanteau": rejects(fit.portmanteau_test),
        "Granger": rejects(partial(fit.granger_test, "y1")),
        "p of a zero": (
            fit.pvalues[cell.truth(fit).filter(regex=r"^B").index[1 :: cell.d + 1]] <= 0.05
        ).mean(),
    }
    if np.isfinite(fit.bse).all():
        table = fit.impulse_response(4, level=0.95).table().reset_index()
        truth = (
            (table["impulse"] == table["series"]) * OWN_B * (OWN_A + OWN_B) ** (table["step"] - 1)
        )
        inside = truth.between(table["lower"], table["upper"]).groupby(truth > 0).mean()
        figures |= {"own responses": inside[True], "cross responses": inside[False]}
    return figures


def measured(job: str, count: int, seed: int, cell: Cell) -> pd.Series:
    measure = JOBS[job][0]
    model, coefs, options = cell.process(*(OTHER_A, OTHER_B) * (measure is power))
    if measure is form:
        coefs = coefs._replace(B=OWN_B * np.eye(len(coefs.c)))
    rows = []
    for y in mw.simulate(model, coefs, cell.rows, replications=count, seed=seed, **options):
        try:
            fit = mw.fit(model, y, estimator=cell.estimator)
        except mw.InputError:  # a binary series that never changes
            continue
        rows += [measure(cell, fit)] if fit.converged else []
    table = pd.DataFrame(rows, dtype=float)
    figures, own = table.mean(), table.filter(regex=r"^own [AB]").columns
    figures = figures.drop(own)
    if len(own):
        figures["worst own"] = table[own].mean().min()
    figures["failed or refused"] = 1 - table.count().min() / count
    print(cell, (100 * figures).round(1).to_dict(), file=sys.stderr, flush=True)
    return 100 * figures


def cells(designs: tuple[str, ...], *lengths: int, by: str = "adaptive") -> list[Cell]:
    return [Cell(*one, by) for one in product(designs, lengths)]


PAIRS = ("counts 2", "durations 2")
JOBS: dict[str, tuple[Callable[[Cell, mw.Fit], dict[str, float]], list[Cell]]] = {
    "size": (size, cells(TABLE, 50, 100, 250)),
    "power": (power, cells(TABLE, 100)),
    "others": (
        size,
        cells(PAIRS, 100, by="qmle")
        + cells(PAIRS, 100, by="mwlse")
        + cells(("Poisson,Clayton 2", "Weibull,Student 2", "figure1 2", "counts 6"), 100),
    ),
    "form": (form, cells(PAIRS, 100, 1000) + cells(("counts 6",), 100)),
    "long": (size, cells((*PAIRS, "binary 2"), 2000)),
}

if __name__ == "__main__":
    job, numbers = sys.argv[1], [int(word) for word in sys.argv[2:]]
    chosen = JOBS[job][1]
    print(machine(), flush=True)
    with multiprocessing.get_context("spawn").Pool() as pool:
        work = partial(measured, job, *numbers, *(500, 0)[len(numbers) :])
        rows = list(pool.imap(work, chosen))
    index = pd.MultiIndex.from_tuples(chosen, names=Cell._fields)
    print(pd.DataFrame(rows, index).round(1).to_string())
