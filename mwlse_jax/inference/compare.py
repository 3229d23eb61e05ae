"""Several fits in one table: `compare` and `side_by_side`."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from mwlse_jax.core.errors import InputError
from mwlse_jax.core.summary import Summary, number
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.result import Fit
from mwlse_jax.inference.criteria import criterion
from mwlse_jax.storage import stored


def _by_name(fits: Mapping[str, Fit] | Sequence[Fit]) -> Mapping[str, Fit]:
    values = list(fits.values()) if isinstance(fits, Mapping) else fits
    listed = values if isinstance(values, Sequence) else ()
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("Pass fits and nothing else, in a list or in a dict by your own names.")
    if isinstance(fits, Mapping):
        return fits
    return {f"{i + 1}: {fit.estimator}": fit for i, fit in enumerate(fits)}


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Compare fits of the same data, on the rows that all of them model.

    Args:
        fits: a list, or a mapping from your own names.

    Returns:
        A row for each fit, with its errors and criteria; lower is better. AIC and BIC are given for
        QMLE fits only. They and the QIC compare fits of one family.
    """
    named = {name: fit.record for name, fit in _by_name(fits).items()}
    first = next(iter(named.values()))
    for name, fit in named.items():
        if not np.array_equal(fit.data.y, first.data.y, equal_nan=True):
            raise InputError(
                f"The fit {name!r} is of other data than the first. Fit them all to the same rows "
                "and series."
            )
    start = max(fit.recursion.lags for fit in named.values())
    criteria = ["AIC", "BIC"] * any(fit.options.estimator == "qmle" for fit in named.values()) + [
        "QIC"
    ]
    if len({fit.recursion.family.name for fit in named.values()}) > 1:
        criteria = []

    def row(fit: FittedModel) -> dict[str, object]:
        errors = fit.residuals.to_numpy()[start:]
        scores = {name: criterion(fit, name, start) for name in criteria}
        return {
            "estimator": fit.options.estimator,
            "parameters": int(fit.effective.sum())
            if fit.plan.kinds is None
            else fit.effective.sum(),
            "rows": len(errors),
            "MAE": np.nanmean(np.abs(errors)),
            "RMSE": np.sqrt(np.nanmean(errors**2)),
            **scores,
            "converged": fit.converged,
        }

    return pd.DataFrame(
        [row(fit) for fit in named.values()], index=pd.Index(list(named), name="fit")
    )


@stored
class SideBySide(Summary):
    """Its table has the rows (name, "estimate"), (name, "se") and (a criterion, "")."""

    @property
    def _shown(self) -> dict[str, pd.DataFrame]:
        """As a paper has it: an error in brackets below its estimate, and blanks for the rest."""
        (title, table), rows, labels = next(iter(self.tables.items())), [], []
        for (name, part), *cells in table.itertuples():
            form = "({})" if part == "se" else "{}"
            rows.append(["" if pd.isna(cell) else form.format(number(cell)) for cell in cells])
            labels.append("" if part == "se" else name)
        return {title: pd.DataFrame(rows, labels, table.columns)}


def side_by_side(fits: Mapping[str, Fit] | Sequence[Fit]) -> Summary:
    """Set fits in columns, with each standard error in brackets below its estimate.

    Args:
        fits: a list, or a mapping from your own names.

    Returns:
        A `Summary`, which prints as text and converts to LaTeX, HTML and CSV. If the fits are of
        the same data, it ends with the errors and criteria of `compare`.

    Example:
        >>> import mwlse_jax as mw
        >>> y = mw.datasets.meningococcal()
        >>> fits = {B: mw.fit(mw.INGARCH(B=B), y) for B in ("diagonal", "full")}
        >>> mw.side_by_side(fits).tables["Estimates"].loc[("parameters", "")].tolist()
        [12, 24]
    """
    named, cells = _by_name(fits), dict[tuple[str, str], dict[str, object]]()
    notes, y = ["Standard errors are in brackets."], next(iter(named.values())).record.data.y
    labels = {name: _comparable_names(fit.record, named.values()) for name, fit in named.items()}
    for title, fit in named.items():
        for name, estimate, error in zip(labels[title], fit.params, fit.bse, strict=True):
            cells.setdefault((name, "estimate"), {})[title] = estimate
            cells.setdefault((name, "se"), {})[title] = error
    if all(np.array_equal(fit.record.data.y, y, equal_nan=True) for fit in named.values()):
        scores = compare(named)
    else:
        scores = pd.concat([compare({title: fit}) for title, fit in named.items()])
        scores = scores[["estimator", "parameters", "rows", "converged"]]
        notes.append("The fits are of different data, so no criteria compare them.")
    scores["covariance"] = [fit.record.options.cov_type for fit in named.values()]
    cells |= {(name, ""): column.to_dict() for name, column in scores.items()}
    rows = [[row.get(title, np.nan) for title in named] for row in cells.values()]
    index = pd.MultiIndex.from_tuples(cells, names=["parameter", "part"])
    table = pd.DataFrame(rows, index, list(named), object)
    notes += [f"{title}: {note}" for title, fit in named.items() for note in fit.warnings]
    notes += [
        f"{title}: the data chose the terms, which the errors take as given."
        for title, fit in named.items()
        if fit.record.selected
    ]
    return SideBySide("", {}, {"Estimates": table}, notes)


def _comparable_names(fit: FittedModel, others: Iterable[Fit]) -> list[str]:
    """B[a] of a diagonal model shares its row with B[a,a], and with B1[a] of one with more lags."""
    known, own = {name for other in others for name in other.record.names}, set(fit.names)

    def fullest(name: str) -> str:
        symbol, _, inside = name.removesuffix("]").partition("[")
        if not symbol.startswith(("A", "B")):
            return name
        symbols = [f"{symbol}1", symbol] if len(symbol) == 1 else [symbol]
        forms = (f"{one}[{label}]" for one in symbols for label in (f"{inside},{inside}", inside))
        return next((form for form in forms if form == name or form in known - own), name)

    return [fullest(name) for name in fit.names]
