"""Wald, Granger and Hausman tests."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from mwlse_jax.arrays import as_floats, positions
from mwlse_jax.errors import InputError, listing, warn
from mwlse_jax.models.linear import LinearRecursion
from mwlse_jax.results.stored import Stored

if TYPE_CHECKING:
    from mwlse_jax.results.fit import Fit

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# A direction counts in the Hausman test when the estimators' difference has this share of their own variance.
_DISTINCT = 0.01


@dataclass(frozen=True, repr=False)
class TestResult(Stored):
    """A chi-squared test."""

    null: str
    statistic: float
    df: int

    __test__ = False

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0

    def __repr__(self) -> str:
        return f"H0: {self.null}\nchi2({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"


def _equation(text: str, names: Sequence[str]) -> tuple[np.ndarray, float]:
    """The row of R and the value in a linear equation over parameter names."""
    name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    term = re.compile(rf"\s*(=?)\s*([+-]?)\s*(?:({_NUMBER})\s*\*?\s*)?({name})?\s*")
    row, value, side, at = np.zeros(len(names)), 0.0, 1, 0
    while at < len(text):
        match = term.match(text, at)
        assert match is not None  # every part of the pattern is optional
        equals, sign, factor, found = match.groups()
        if not (factor or found) or (at and not (equals or sign)) or (equals and side < 0):
            raise InputError(
                f"Cannot read the restriction {text!r} from {text[at:]!r} on. Write one linear equation, such as "
                f"'{names[0]} = 0', in the parameters {listing(names)}."
            )
        side = -1 if equals else side
        weight = side * float(sign + (factor or "1"))
        if found:
            row[list(names).index(found)] += weight
        else:
            value -= weight
        at = match.end()
    return row, value


def _require_converged(fit: "Fit") -> None:
    if not fit.converged:
        warn(f"This test rests on a fit that did not converge: {fit.status.message}.")


def wald(fit: "Fit", restrictions: Any, values: Any, null: str | None = None) -> TestResult:
    names = list(fit._names)
    equations = [restrictions] if isinstance(restrictions, str) else restrictions
    if isinstance(equations, list | tuple | pd.Index) and len(equations) and all(isinstance(e, str) for e in equations):
        matrix, targets = map(np.array, zip(*(_equation(text, names) for text in equations), strict=True))
        described = [f"{text} = 0" if text in names and values is None else text for text in equations]
        null = null or listing(described)
    else:
        matrix = np.atleast_2d(as_floats("restrictions", restrictions))
        targets = np.zeros(len(matrix))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or np.size(values) not in (1, len(matrix)):
        raise InputError(
            f"Restrictions need {len(names)} columns, one a parameter, and one value a row; got shape {matrix.shape}."
        )
    targets = targets + (0 if values is None else as_floats("values", values).ravel())
    involved, estimate = matrix.any(0), fit._estimate
    if (unknown := involved & np.isnan(estimate.bse)).any():
        raise InputError(f"{listing(fit._names[unknown])} cannot be tested: not identified. Simplify the model first.")
    gap, matrix = matrix @ estimate.params - targets, matrix[:, involved]
    covariance = matrix @ estimate.cov[np.ix_(involved, involved)] @ matrix.T
    scale = np.sqrt(np.diag(covariance))
    if not (scale > 0).all() or np.linalg.eigvalsh(covariance / scale / scale[:, None])[0] < 1e-11:
        raise InputError(
            "The restrictions are redundant, or more than the data can test. Drop those that follow from others."
        )
    _require_converged(fit)
    at_zero = (np.count_nonzero(matrix, axis=1) == 1) & (targets == 0)
    if (at_zero.any() and fit._recursion.nonnegative) or (involved & estimate.on_bound).any():
        warn(
            "The null or the estimate lies on a bound, so the chi-squared p-value is only approximate, and usually too "
            "large. Fit with nonnegative=False, or use bootstrap(null=...)."
        )
    statistic = gap / scale @ np.linalg.solve(covariance / scale / scale[:, None], gap / scale)
    return TestResult(null or f"{len(gap)} linear restrictions", float(statistic), len(gap))


def _series_mask(fit: "Fit", name: str, chosen: Any) -> np.ndarray:
    listed = chosen if isinstance(chosen, list | tuple | pd.Index) else [chosen]
    series = fit._data.labels.series
    by_position = [isinstance(one, int) and str(one) not in series and 0 <= one < len(series) for one in listed]
    wanted = [series[one] if numbered else str(one) for one, numbered in zip(listed, by_position, strict=True)]
    return np.isin(np.arange(len(series)), positions(f"For {name}, the data", series, wanted))


def granger(fit: "Fit", cause: Any, effect: Any) -> TestResult:
    recursion = fit._recursion
    if not isinstance(recursion, LinearRecursion):
        raise InputError("A CustomModel does not say which parameters link two series. Name them in wald_test.")
    causes = _series_mask(fit, "cause", cause)
    effects = ~causes if effect is None else _series_mask(fit, "effect", effect)
    if (causes & effects).any():
        raise InputError("cause and effect share a series. Test a series' own past with wald_test.")
    linking, elsewhere = np.zeros((2, recursion.size), bool)
    for block in recursion.blocks:
        if block.symbol in "AB":
            rows, columns, places, _ = block.term.entries()
            parameters = block.place.start + block.term.slots.index.ravel()[places]
            links = effects[rows % recursion.d] & causes[columns % recursion.d]
            linking[parameters[links]], elsewhere[parameters[~links]] = True, True
    null = f"{listing(fit._data.columns[causes])} does not Granger-cause {listing(fit._data.columns[effects])}"
    if not linking.any() or (linking & elsewhere).any():
        raise InputError(f'The model has no coefficients of its own for the test that {null}. Fit it with B="full".')
    return wald(fit, np.eye(recursion.size)[linking], None, null)


def hausman(fit: "Fit", other: "Fit | None") -> TestResult:
    if other is None:
        if fit.estimator == "qmle":
            raise InputError("Call hausman_test on an MWLSE or LSE fit, or pass that fit as `other`.")
        if fit._recursion.free_signs:
            raise InputError("No QMLE has free signs. Compare with the LSE: fit.hausman_test(fit.first_stage).")
        other = fit._refit(fit._options.first_stage(estimator="qmle", first_stage_weights=None))
    if list(other._names) != list(fit._names) or not np.array_equal(other._data.y, fit._data.y, equal_nan=True):
        raise InputError("The Hausman test compares two fits of the same model to the same data.")
    first, second = fit._estimate, other._estimate
    if (unknown := np.isnan(first.bse + second.bse)).any():
        raise InputError(
            f"{listing(fit._names[unknown])} cannot be compared: not identified. Simplify the model first."
        )
    _require_converged(fit)
    _require_converged(other)
    if (bound := first.on_bound | second.on_bound).any():
        warn(f"{listing(fit._names[bound])} lie on a bound, so the Hausman test's p-value is only approximate.")
    # Whiten by the estimators' mean covariance, so that the rank does not depend on units.
    stacked = np.vstack([first.influence, second.influence]) / np.sqrt(2)
    root = np.linalg.inv(np.linalg.qr(stacked / first.bse, mode="r")) / first.bse[:, None]
    difference = (first.influence - second.influence) @ root
    variances, directions = np.linalg.eigh(difference.T @ difference)
    kept = variances > _DISTINCT
    if not kept.any():
        warn(
            "The two estimators are nearly the same for this model, "
            "so the test has no degrees of freedom and no power. "
            "Compare with the LSE: fit.hausman_test(fit.first_stage)."
        )
    gap = (first.params - second.params) @ root @ directions[:, kept]
    null = f"the {fit.estimator.upper()} and the {other.estimator.upper()} estimate the same parameters"
    return TestResult(null, float(np.sum(gap**2 / variances[kept])), int(kept.sum()))
