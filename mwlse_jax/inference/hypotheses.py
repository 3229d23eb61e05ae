"""Restrictions, and the statistics of the Wald, Granger, Hausman and portmanteau tests."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from mwlse_jax.core.arrays import as_floats, as_list, positions
from mwlse_jax.core.errors import InputError, listing
from mwlse_jax.core.summary import TestResult
from mwlse_jax.core.types import SeriesChoice
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.result import Estimate
from mwlse_jax.fitting.checks import set_up
from mwlse_jax.fitting.record import FittedModel, fit_model
from mwlse_jax.fitting.residuals import lagged_products, standardized_residuals
from mwlse_jax.models.linear.blocks import Matrices

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# A direction counts in the Hausman test if the estimators' difference has this share of their own
# variance. tests/statistical/test_size_and_power.py checks the size that results.
_DISTINCT, _UNSEEN = 0.01, 1e-6
# Past this variance inflation factor, rounding hides that a restriction repeats the others. The
# ridge only keeps a singular matrix from stopping a whole batch.
_MOST_INFLATION, _RIDGE = 1e11, 1e-15

# Linear equations in the parameters' names, or the matrix R.
Restrictions = str | Sequence[str] | ArrayLike


def _any_name(names: Sequence[str]) -> str:
    return "|".join(map(re.escape, sorted(names, key=len, reverse=True)))


def _between_commas(text: str, names: Sequence[str]) -> list[str]:
    """The commas inside a parameter's name separate nothing."""
    found = re.findall(rf"(?:{_any_name(names)}|\[[^][]*\]|[^,])+", text)
    return [part.strip() for part in found if part.strip()] or [text]


def _equation(text: str, names: Sequence[str]) -> tuple[np.ndarray, float]:
    """The row of R and the value in a linear equation over parameter names."""
    term = re.compile(rf"\s*(=?)\s*([+-]?)\s*(?:({_NUMBER})\s*\*?\s*)?({_any_name(names)})?\s*")
    row, value, side, at = np.zeros(len(names)), 0.0, 1, 0
    while at < len(text):
        match = term.match(text, at)
        assert match is not None  # every part of the pattern is optional
        equals, sign, factor, found = match.groups()
        if not (factor or found) or (at and not (equals or sign)) or (equals and side < 0):
            raise InputError(
                f"Cannot read the restriction {text!r} from {text[at:]!r} on. Write linear "
                f"equations, such as '{names[0]} = 0', in the parameters {listing(names)}. "
                "Give wald_test any other restriction as a function."
            )
        side = -1 if equals else side
        weight = side * float(sign + (factor or "1"))
        if found:
            row[list(names).index(found)] += weight
        else:
            value -= weight
        at = match.end()
    return row, value


def require_converged(fit: FittedModel) -> None:
    if not fit.converged:
        raise InputError(f"Nothing can be inferred from a fit that failed: {fit.status.message}.")


def unbounded(estimate: Estimate) -> np.ndarray:
    """θ after a Newton step that ignores the bounds and whatever is tested.

    It is asymptotically normal, as an estimate near a bound is not, and is θ if no bound holds.
    """
    return estimate.params + np.nan_to_num(estimate.influence.sum(0))


def unshrunk(fit: FittedModel) -> FittedModel:
    """For tests, which would take the pull of shrinkage or of a selection for an effect."""
    if fit.plan.kinds is None and not fit.plan.sparse:
        return fit
    if "unshrunk" not in fit.derived:
        options = replace(fit.options, shrinkage=None, sparse=None)
        if fit.anchored:  # a QMLE that was made to forecast; the tests take the default estimator
            options = Options.of({"missing": options.missing, "fixed": options.fixed})
        refit = fit_model(fit.model, fit.data, options, set_up(fit.recursion, fit.data, options))
        fit.derived["unshrunk"] = replace(refit, style=fit.style)
    return fit.derived["unshrunk"]


class Linear(NamedTuple):
    """Rθ = r."""

    matrix: np.ndarray
    targets: np.ndarray
    null: str | None

    def statistics(self, params: np.ndarray, cov: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Wald's, for (S, m) estimates. NaN where Rθ has no covariance of full rank."""
        involved = self.matrix.any(0) & free
        gaps, matrix = params @ self.matrix.T - self.targets, self.matrix[:, involved]
        covariances = matrix @ cov[:, involved][:, :, involved] @ matrix.T
        with np.errstate(all="ignore"):
            scales = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
            correlations = covariances / scales[:, None] / scales[:, :, None]
            finite = np.isfinite(correlations).all((1, 2), keepdims=True)
            inverses = np.linalg.inv(
                np.where(finite, correlations, 0) + _RIDGE * np.eye(len(matrix))
            )
            squares = np.einsum("si,sij,sj->s", gaps / scales, inverses, gaps / scales)
        diagonals = np.diagonal(inverses, axis1=1, axis2=2)
        return np.where(((diagonals > 0) & (diagonals < _MOST_INFLATION)).all(1), squares, np.nan)

    def pvalues(self, params: np.ndarray, cov: np.ndarray, free: np.ndarray) -> np.ndarray:
        return chdtrc(len(self.targets), self.statistics(params, cov, free))


def are_equations(given: object) -> bool:
    listed = isinstance(given, list | tuple | pd.Index) and len(given) > 0
    return isinstance(given, str) or (listed and all(isinstance(one, str) for one in given))  # type: ignore[attr-defined]


def linear_restrictions(
    names: Sequence[str],
    free: np.ndarray,
    restrictions: Restrictions,
    values: ArrayLike | None = None,
) -> Linear:
    null, offsets = None, as_floats("values", 0 if values is None else values).ravel()
    if are_equations(restrictions):
        equations: Any = [restrictions] if isinstance(restrictions, str) else restrictions
        equations = [one for text in equations for one in _between_commas(str(text), names)]
        matrix, targets = map(
            np.array, zip(*(_equation(text, names) for text in equations), strict=True)
        )
        described = [
            f"{text} = {offset:g}"
            if "=" not in re.sub(_any_name(names), "", text)
            else text + f" {offset:+g}" * bool(offset)
            for text, offset in zip(equations, np.resize(offsets, len(equations)), strict=True)
        ]
        null = listing(described)
    else:
        matrix = np.atleast_2d(as_floats("restrictions", restrictions))
        targets = np.zeros(len(matrix))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or len(offsets) not in (1, len(matrix)):
        raise InputError(
            f"Restrictions need {len(names)} columns, one a parameter, and one value a row; got "
            f"shape {matrix.shape}."
        )
    for row in matrix[matrix.any(1) & ~matrix[:, free].any(1)][:1]:
        raise InputError(
            f"{listing(np.array(names)[row != 0])} cannot be tested: fixed. Fit the model with it "
            "free."
        )
    return Linear(matrix, targets + offsets, null)


def restrictions_on(
    fit: FittedModel, given: Restrictions, values: ArrayLike | None = None
) -> Linear:
    return linear_restrictions(list(fit.names), fit.free, given, values)


def wald(fit: FittedModel, linear: Linear, params: np.ndarray) -> TestResult:
    """At these `params`, with the fit's covariance."""
    require_converged(fit)
    count = len(linear.targets)
    if (unknown := linear.matrix.any(0) & fit.free & np.isnan(fit.estimate.bse)).any():
        raise InputError(
            f"{listing(fit.names[unknown])} cannot be tested: not identified. Simplify the model "
            "first."
        )
    if np.isnan(statistic := linear.statistics(params[None], fit.cov[None], fit.free)[0]):
        raise InputError(
            "The restrictions are redundant or contradictory, or more than the data can test. "
            "Drop those that follow from others, or deny them."
        )
    null = linear.null or f"{count} linear restrictions"
    return TestResult(null, float(statistic), count, method="Wald test")


def series_mask(fit: FittedModel, name: str, chosen: SeriesChoice) -> np.ndarray:
    series = fit.data.labels.series
    wanted = [
        series[one]
        if isinstance(one, int) and str(one) not in series and 0 <= one < len(series)
        else str(one)
        for one in as_list(chosen)
    ]
    return np.isin(np.arange(len(series)), positions(f"For {name}, the data", series, wanted))


def granger(fit: FittedModel, cause: SeriesChoice, effect: SeriesChoice = None) -> Linear:
    recursion = fit.recursion
    if not isinstance(recursion, Matrices):
        raise InputError(
            "This model has no coefficients that link just two series. Name the parameters to test "
            "in wald_test."
        )
    causes = series_mask(fit, "cause", cause)
    effects = ~causes if effect is None else series_mask(fit, "effect", effect)
    if (causes & effects).any():
        raise InputError("cause and effect share a series. Test a series' own past with wald_test.")
    linking, elsewhere = np.zeros((2, recursion.size), bool)
    for block in recursion.among("AB"):
        rows, columns, places, _ = block.term.entries()
        parameters = block.parameters.ravel()[places]
        links = effects[rows % recursion.d] & causes[columns % recursion.d]
        linking[parameters[links]], elsewhere[parameters[~links]] = True, True
    null = (
        f"{listing(fit.data.columns[causes])} does not Granger-cause "
        f"{listing(fit.data.columns[effects])}"
    )
    if not linking.any() or (linking & elsewhere).any():
        raise InputError(
            f"The model has no coefficients of its own for the test that {null}. Fit it with "
            'B="full".'
        )
    at_zero = fit.controls.fixed == 0
    rows = np.eye(recursion.size)[linking & ~at_zero if (linking & ~at_zero).any() else linking]
    return restrictions_on(fit, rows)._replace(null=null)


def require_comparable(fit: FittedModel, other: FittedModel) -> None:
    if list(other.names) != list(fit.names) or not np.array_equal(
        other.data.y, fit.data.y, equal_nan=True
    ):
        raise InputError("The Hausman test compares two fits of the same model to the same data.")
    if not (
        np.array_equal(fit.controls.fixed, other.controls.fixed, equal_nan=True) and fit.free.any()
    ):
        raise InputError(
            "The Hausman test needs estimated parameters, and the same fixed ones in both fits."
        )
    require_converged(fit)
    require_converged(other)
    if (unknown := np.isnan(fit.estimate.bse + other.estimate.bse) & fit.free).any():
        raise InputError(
            f"{listing(fit.names[unknown])} cannot be compared: not identified. Simplify the model "
            "first."
        )


def hausman(
    first: Estimate, second: Estimate, free: np.ndarray, gap: np.ndarray
) -> tuple[float, int]:
    """The statistic of the `gap` between two estimates, and its degrees of freedom."""
    # Whiten by the estimators' mean covariance, so that the rank does not depend on units.
    stacked = np.vstack([first.influence, second.influence])[:, free] / np.sqrt(2)
    # The ridge stands for the variance of a parameter that a single row decides.
    stacked = np.vstack([stacked / first.bse[free], _UNSEEN * np.eye(free.sum())])
    root = np.linalg.inv(np.linalg.qr(stacked, mode="r")) / first.bse[free, None]
    difference = (first.influence - second.influence)[:, free] @ root
    variances, directions = np.linalg.eigh(difference.T @ difference)
    kept = variances > _DISTINCT
    moves = gap[free] @ root @ directions[:, kept]
    return float(np.sum(moves**2 / variances[kept])), int(kept.sum())


def fitted_dynamics(fit: FittedModel) -> int:
    return round(fit.effective[fit.recursion.params.dynamic].sum())


def hosking(fit: FittedModel, lags: int, *, robust: bool) -> TestResult:
    """Hosking's test. If `robust`, each lagged product is scaled by its own variance.

    Hosking takes that variance to be 1, which is too little if large residuals come in clusters,
    as they do under a wrong variance function (Lobato, Nankervis and Savin 2001).
    """
    residuals, present = standardized_residuals(fit, lags)
    residuals = residuals[:, present.any(0)]  # a constant series has no residuals to correlate
    n = residuals.shape[1]
    if n >= fit.nobs / 2:
        raise InputError(
            f"{n} series are too many for a joint test on {fit.nobs} rows. Look at acf() instead."
        )
    dynamic = fitted_dynamics(fit)
    if n * n * lags <= dynamic:
        raise InputError(
            f"lags={lags} leaves the test no degrees of freedom. Use at least "
            f"{dynamic // n**2 + 1}."
        )
    rows = len(residuals)
    # With gaps as zeros, the products have exactly the covariance that the statistic assumes.
    covariances = lagged_products(residuals, lags) / rows
    if np.linalg.eigvalsh(covariances[0])[0] < 1e-9:
        raise InputError(
            "The residuals of some series are collinear. Drop the series that repeat others."
        )
    values, vectors = np.linalg.eigh(covariances[0])
    white = residuals @ (vectors / np.sqrt(values)) @ vectors.T
    variances = lagged_products(white**2 if robust else np.ones_like(white), lags)
    terms = lagged_products(white, lags) ** 2 / np.where(variances > 0, variances, 1)
    return TestResult(
        f"no residual auto- or cross-correlation up to lag {lags}",
        float(terms[1:].sum()),
        n * n * lags - dynamic,
        method=("robust " if robust else "") + "portmanteau test",
    )
