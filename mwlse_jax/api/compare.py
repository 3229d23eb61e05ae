"""`compare` and `plot_efficiency`."""

from collections.abc import Mapping, Sequence

import pandas as pd

from mwlse_jax.inference.criteria import comparison
from mwlse_jax.reporting import plots
from mwlse_jax.results.fit import Fit
from mwlse_jax.results.study import Study


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Compare fits of the same data, on the rows that all of them model.

    Args:
        fits: a list, or a mapping from your own names.

    Returns:
        A row for each fit, with its errors and criteria; lower is better. AIC and BIC are given for
        QMLE fits only. They and the QIC compare fits of one family.
    """
    if isinstance(fits, Mapping):
        named = fits
    else:
        named = {f"{i + 1}: {fit.estimator}": fit for i, fit in enumerate(fits)}
    return comparison({name: fit.record for name, fit in named.items()})


def plot_efficiency(
    studies: Mapping[str, Mapping[float, Study]],
    *,
    baseline: str = "qmle",
    other: str = "mwlse",
    xlabel: str = "copula parameter",
) -> plots.Figure:
    """Draw MSE(baseline) / MSE(other) with Monte Carlo bands, as in the paper's Figure 1.

    Args:
        studies: for each curve's label, a mapping from x to the study at that x.
        baseline: an estimator's name.
        other: another's. It is the better one where a curve is above 1.
        xlabel: what x is.

    Returns:
        A matplotlib figure.
    """
    curves = {}
    for label, series in studies.items():
        points = {
            x: study.relative_efficiency(baseline, other) for x, study in sorted(series.items())
        }
        curves[label] = pd.DataFrame(
            [(point, point.se) for point in points.values()], list(points), ["value", "se"]
        )
    return plots.curves_with_bands(curves, xlabel, f"MSE({baseline}) / MSE({other})", 1)
