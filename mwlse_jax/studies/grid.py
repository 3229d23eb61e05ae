"""The result of a grid of studies."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import require_choice
from mwlse_jax.core.figures import Figure
from mwlse_jax.core.summary import Summarized, Summary
from mwlse_jax.inference.hypotheses import Restrictions
from mwlse_jax.storage import stored
from mwlse_jax.studies.plots import curves_with_bands
from mwlse_jax.studies.study import Study
from mwlse_jax.studies.tables import BY_PARAMETER, paper_table, study_legend

_WITH_ERRORS = {
    "MSE": "MSE se",
    "coverage": "coverage se",
    "efficiency": "se",
    "unit-free": "unit-free se",
}


@stored
@dataclass(frozen=True, eq=False, repr=False)
class StudyGrid(Summarized):
    """What `study_grid` returns.

    Attributes:
        studies: each point's study, by its labels on the `axes`.
        axes: the names of what varies.
    """

    studies: dict[tuple[Hashable, ...], Study]
    axes: tuple[str, ...]

    def _stacked(self, table_of: Callable[[Study], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(
            {key: table_of(study) for key, study in self.studies.items()}, names=list(self.axes)
        )

    def overview(self, *, errors: bool = False) -> pd.DataFrame:
        """`Study.overview` of every point.

        Args:
            errors: as there.

        Returns:
            A row for each point and estimator.
        """
        return self._stacked(partial(Study.overview, errors=errors))

    def table(self, *, level: float = 0.95, errors: bool = False) -> pd.DataFrame:
        """`Study.table` of every point.

        Args:
            level: of the intervals.
            errors: as there.

        Returns:
            A row for each point, estimator and parameter.
        """
        return self._stacked(partial(Study.table, level=level, errors=errors))

    def statistics_table(self, *, alpha: float = 0.05, errors: bool = False) -> pd.DataFrame:
        """`Study.statistics_table` of every point.

        Args:
            alpha: a test rejects if its p-value is at most this.
            errors: as there.

        Returns:
            A row for each point, estimator and statistic.
        """
        return self._stacked(partial(Study.statistics_table, alpha=alpha, errors=errors))

    def wald_test(
        self,
        restrictions: Restrictions,
        values: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        errors: bool = False,
    ) -> pd.DataFrame:
        """`Study.wald_test` of every point.

        Args:
            restrictions: as in `Fit.wald_test`.
            values: likewise.
            alpha: the test rejects if its p-value is at most this.
            errors: as there.

        Returns:
            A row for each point and estimator.
        """
        return self._stacked(
            lambda study: study.wald_test(restrictions, values, alpha=alpha, errors=errors)
        )

    def notes(self) -> tuple[list[str], list[str]]:
        """The failures and the other concerns, each with its point."""

        failures, concerns = list[str](), list[str]()
        for key, study in self.studies.items():
            place = ", ".join(
                f"{axis} = {label}" for axis, label in zip(self.axes, key, strict=True)
            )
            failures += [f"{place}: {note}" for note in study.failure_notes]
            concerns += [f"{place}: {note}" for note in study.concerns]
        return failures, concerns

    def summary(self) -> Summary:
        """The overview, the statistics if there are any, and the notes."""
        first, *others = self.studies.values()
        facts = {
            name: text
            for name, text in first.description.items()
            if all(other.description.get(name) == text for other in others)
        }
        tables = {"Results": self.overview()} | (
            {} if first.statistics is None else {"Statistics": self.statistics_table()}
        )
        notes = [study_legend(first.estimators[0]), first.judged_intervals]
        notes += ["Failed replications are left out.", *self.notes()[0]]
        return Summary(
            "Monte Carlo study", facts | {"Replications": str(first.replications)}, tables, notes
        )

    def as_latex(
        self,
        *,
        figures: Sequence[str] = ("efficiency", "coverage"),
        digits: int = 3,
        tests: Mapping[str, Restrictions] | None = None,
        errors: bool = True,
    ) -> str:
        """A booktabs tabular, with a row a point.

        With `tests`, or a figure that only single parameters have, it is `Study.as_latex` of every
        point instead.

        Args:
            figures: any of "efficiency", "unit-free", "coverage" and "MSE"; or those of
                `Study.as_latex`, such as "bias" and "RMSE".
            digits: after the decimal point.
            tests: as in `Study.as_latex`.
            errors: whether each figure has its Monte Carlo standard error in brackets.

        Returns:
            The LaTeX source.
        """
        listed = [figures] if isinstance(figures, str) else list(figures)
        if tests or set(listed) & set(BY_PARAMETER) - {"coverage"}:
            table = self._stacked(lambda study: study.for_a_paper(tests))
            listed = [one for one in listed if not (tests and one == "efficiency")]
        else:
            table = self.overview().rename(columns={"se": "efficiency se"})
            baseline = table.index.get_level_values("estimator") == table.index[0][-1]
            table.loc[baseline, ["efficiency", "unit-free"]] = float("nan")
        note = next(iter(self.studies.values())).judged_intervals
        return paper_table(table, listed, digits, note, errors=errors)

    def plot(self, *, x: str | None = None, figure: str = "efficiency") -> Figure:
        """Curves with 95% Monte Carlo bands, for each estimator and each of the other axes.

        Args:
            x: the axis to run along; by default the last that varies and has numbers for labels.
            figure: "efficiency", "unit-free", "coverage", "MSE", or the name of one of the study's
                statistics.

        Returns:
            A matplotlib figure.
        """
        first = next(iter(self.studies.values()))
        require_choice(
            "figure", figure, [*_WITH_ERRORS, *next(iter((first.statistics or {"": ()}).values()))]
        )
        if figure in _WITH_ERRORS:
            table, label = self.overview()[[figure, _WITH_ERRORS[figure]]], figure
        else:
            kind = "rejection" if figure in first.tests else "mean"
            table = self.statistics_table().xs(figure, level="statistic")[[kind, f"{kind} se"]]
            label = f"{figure}: {kind}"
        if figure == "efficiency" and len(first.estimators) > 1:
            table = table.drop(first.estimators[0], level="estimator")
            label = (
                f"MSE({first.estimators[0]}) / "
                f"MSE({first.estimators[1] if len(first.estimators) == 2 else 'estimator'})"
            )
        varying = [name for name in table.index.names if len(table.index.unique(name)) > 1]
        numeric = [name for name in varying if table.index.unique(name).dtype.kind in "iuf"]
        x = x or (numeric or [name for name in varying if name != "estimator"] or self.axes)[-1]
        require_choice("x", x, self.axes)
        rows = table.set_axis(["value", "se"], axis=1).reset_index()
        others = [name for name in varying if name != x] or ["estimator"]
        curves = {
            ", ".join(
                str(part) if isinstance(part, str) else f"{name} = {part}"
                for name, part in zip(others, key, strict=True)
            ): curve.set_index(x)
            for key, curve in rows.groupby(others, sort=False)
        }
        along = "copula parameter" if x == "rho" or (x == "copula" and x in numeric) else x
        return curves_with_bands(
            curves, along, label, {"efficiency": 1, "coverage": 0.95}.get(figure)
        )


def plot_efficiency(
    studies: Mapping[str, Mapping[float, Study]],
    *,
    baseline: str = "qmle",
    other: str = "mwlse",
    xlabel: str = "copula parameter",
) -> Figure:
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
    return curves_with_bands(curves, xlabel, f"MSE({baseline}) / MSE({other})", 1)
