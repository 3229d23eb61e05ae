"""The result of a Monte Carlo study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from mwlse_jax.core.arrays import positions
from mwlse_jax.core.errors import InputError, listing, require_choice, require_level
from mwlse_jax.core.figures import Figure
from mwlse_jax.core.summary import Summarized, Summary
from mwlse_jax.fitting.batches import adjustments
from mwlse_jax.inference.hypotheses import Restrictions, linear_restrictions
from mwlse_jax.storage import stored
from mwlse_jax.storage.version1 import OpensVersion1
from mwlse_jax.studies.measures import (
    LENGTHS,
    Judged,
    as_matrices,
    efficiency,
    limit_of,
    mean_with_error,
    performance,
    share_with_error,
)
from mwlse_jax.studies.plots import studentised_quantiles, zip_plot
from mwlse_jax.studies.tables import (
    failure_causes,
    paper_table,
    study_failures,
    study_legend,
    with_brackets,
)

_SUMMARIZED = ["truth", "bias", "bias se", "RMSE", "RMSE se", "coverage", "coverage se", "failed"]
_LEVEL = 0.95  # of the intervals that a study keeps
_MOST_DRAWN = 6  # parameters, unless more are named


class Failures(pd.Series):
    """Counts by estimator, which print with the messages in `attrs["messages"]`."""

    def __repr__(self) -> str:
        causes = self.attrs.get("messages", {})
        lines = (f"{name}, {n}: {text}" for name in causes for text, n in causes[name].items())
        return "\n".join([super().__repr__(), *lines])


@stored
class Efficiency(float):
    """A ratio of mean squared errors, which is a float.

    Attributes:
        se: its Monte Carlo standard error.
    """

    se: float

    def to_stored(self) -> dict[str, float]:
        return {"ratio": float(self), "se": self.se}

    @classmethod
    def from_stored(cls, state: Mapping[str, float]) -> "Efficiency":
        efficiency = cls(state["ratio"])
        efficiency.se = state["se"]
        return efficiency


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Study(Summarized, OpensVersion1):
    """What `monte_carlo` returns: all the estimates, and tables of their performance.

    Attributes:
        truth: the true θ of the first estimator, by name.
        truths: each estimator's; None in a study of an earlier release.
        truth_errors: under `truth="pseudo"`, their standard errors, with any bias that is seen to
            remain.
        params: for each estimator, its (replications, m) estimates.
        bse: likewise, their standard errors.
        intervals: for each estimator that is judged by its own intervals, or by `conf_int()`, their
            (replications, m, 2) limits.
        status: for each estimator, the `Status` value of every replication.
        statistics: for each estimator, a table of the study's `statistics` (of a test, its
            p-value); None without any.
    """

    truth: pd.Series
    params: dict[str, np.ndarray]
    bse: dict[str, np.ndarray]
    status: dict[str, np.ndarray]
    description: dict[str, str]
    # Where weights were adjusted; where the floor acted.
    flags: dict[str, tuple[np.ndarray, np.ndarray]] | None = None
    # (m,): the parameters that an estimator did not estimate.
    fixed: dict[str, np.ndarray] | None = None
    fallbacks: tuple[str, ...] = ()
    statistics: dict[str, pd.DataFrame] | None = None
    tests: tuple[str, ...] = ()  # the statistics that are p-values
    truths: dict[str, pd.Series] | None = None
    truth_errors: dict[str, pd.Series] | None = None
    own: tuple[str, ...] = ()  # the estimators that are the user's functions
    covariances: dict[str, np.ndarray] | None = None  # each replication's upper triangle
    intervals: dict[str, np.ndarray] | None = None
    raised: dict[str, dict[int, str]] | None = None  # the exceptions, by replication

    def with_limits(self, middle: "Study", long: "Study") -> "Study":
        """Internal: with each estimator's limit for its truth, from studies of longer samples."""
        studies, tried = (self, middle, long), long.replications
        found = {
            name: limit_of([one.estimates(name) for one in studies], tried) for name in self.params
        }
        notes = [
            f"{name} has no pseudo-true value here: {limit.doubt}. The process may not be "
            "stationary and ergodic, or the model not identified. The overview is of the "
            "parameters that have one."
            for name, limit in found.items()
            if limit.doubt
        ]
        notes += [f"On long samples: {note}" for note in long.fallbacks if "first failed" in note]
        truths = {name: limit.values.rename("truth") for name, limit in found.items()}
        how = f"each estimator's limit, from {long.replications} samples {LENGTHS[1]} times as long"
        return replace(
            self,
            truth=truths[self.estimators[0]],
            truths=truths,
            truth_errors={name: limit.errors for name, limit in found.items()},
            description=self.description | {"Truth": how},
            fallbacks=(*self.fallbacks, *notes),
        )

    @property
    def estimators(self) -> list[str]:
        """The estimators' names. The first is the baseline of the efficiencies."""
        return list(self.params)

    @property
    def replications(self) -> int:
        """How many samples were drawn."""
        return len(next(iter(self.status.values())))

    @property
    def converged(self) -> dict[str, np.ndarray]:
        """For each estimator, whether each replication's fit reached a minimum."""
        return {name: status == 0 for name, status in self.status.items()}

    @property
    def failures(self) -> pd.Series:
        """How many replications each estimator failed in. They are left out of its figures.

        It prints with each distinct message and its count, which `attrs["messages"]` holds.
        """
        causes = {
            name: failure_causes(status, (self.raised or {}).get(name, {}), own=name in self.own)
            for name, status in self.status.items()
        }
        counts = Failures({name: sum(own.values()) for name, own in causes.items()}, name="failed")
        counts.attrs["messages"] = causes
        return counts

    def _counted(self, table: pd.DataFrame) -> pd.DataFrame:
        failed = {name: int((~kept).sum()) for name, kept in self.converged.items()}
        return table.assign(failed=table.index.get_level_values("estimator").map(failed))

    @property
    def judged_intervals(self) -> str:
        """Which intervals the coverage is of."""
        kinds: dict[str, list[str]] = {}
        for name in self.estimators:
            kind = "the estimator's own" if name in self.own else "conf_int()"
            kinds.setdefault(
                kind if name in (self.intervals or ()) else "estimate ± 1.96 se", []
            ).append(name)
        each = (kind + f" ({listing(own)})" * (len(kinds) > 1) for kind, own in kinds.items())
        return f"The 95% intervals are {'; '.join(each)}."

    @property
    def adjusted(self) -> pd.Series:
        """In how many replications an estimator's weights had to be moved into range."""
        counts = {name: int(flags[0].sum()) for name, flags in (self.flags or {}).items()}
        return pd.Series(counts, name="adjusted")

    @property
    def failure_notes(self) -> list[str]:
        """How many replications failed, and why."""
        return study_failures(self.failures.attrs["messages"], self.replications)

    @property
    def concerns(self) -> list[str]:
        """What is doubtful about the replications that converged."""
        notes = list(self.fallbacks)
        for name, kept in self.converged.items():
            fault = (
                "gave a missing or negative variance"
                if name in self.own
                else "left a parameter unidentified"
            )
            if count := (np.isnan(self.bse[name][kept]) & self._with_errors(name)).any(1).sum():
                notes.append(
                    f"{name} {fault} in {count} replications; such an interval counts as not "
                    "covering."
                )
            if self.flags:
                notes += adjustments(len(kept), *self.flags[name], f"replications of {name}")
        for name, values in (self.statistics or {}).items():
            missing = values[self.converged[name]].isna().sum()
            notes += [
                f"{own} could not be computed in {count} replications of {name}."
                for own, count in missing.items()
                if count
            ]
        return notes

    def _truth(self, name: str) -> pd.Series:
        return self.truth if self.truths is None else self.truths[name]

    def _free(self, name: str) -> np.ndarray:
        return np.ones(len(self.truth), bool) if self.fixed is None else ~self.fixed[name]

    def _with_errors(self, name: str) -> np.ndarray:
        """(m,): the parameters that should have a standard error."""
        given = self.bse[name], (self.covariances or self.bse)[name]
        gives_any = name not in self.own or any(np.isfinite(part).any() for part in given)
        return self._free(name) & gives_any

    def _errors(self, name: str, kept: np.ndarray) -> pd.DataFrame:
        truth = self._truth(name)
        return pd.DataFrame(self.params[name][kept] - truth.to_numpy(), columns=truth.index)

    def estimates(self, name: str) -> pd.DataFrame:
        """An estimator's estimates in the replications that converged.

        Args:
            name: the estimator's.

        Returns:
            A row for each such replication, and a column for each parameter.
        """
        require_choice("estimator", name, self.estimators)
        kept = np.flatnonzero(self.converged[name])
        return pd.DataFrame(self.params[name][kept], kept, self._truth(name).index)

    def _judged(self, name: str, level: float = _LEVEL) -> Judged:
        params, free = self.estimates(name), self._with_errors(name)
        bse = pd.DataFrame(self.bse[name][params.index], params.index, params.columns)
        if (limits := (self.intervals or {}).get(name)) is None:
            lower, upper = (params + side * ndtri((1 + level) / 2) * bse for side in (-1, 1))
        elif level == _LEVEL:
            lower, upper = (
                pd.DataFrame(limits[params.index, :, side], params.index, params.columns)
                for side in (0, 1)
            )
            free = self._free(name)
        else:
            raise InputError(f"The study kept only the 95% intervals of {name}. Leave out level.")
        return Judged(params, bse, lower, upper, self._truth(name), free)

    def table(self, *, level: float = 0.95, errors: bool = False) -> pd.DataFrame:
        """A row for each estimator and parameter.

        Each figure is followed by its Monte Carlo standard error, "… se".

        The figures are the bias, the RMSE, the intervals' coverage, the mean estimate, the
        estimates' standard deviation ("empirical SE"), the root mean square of their standard
        errors ("model SE"), the intervals' mean length, and how often the test of a zero rejects. A
        NaN standard error counts as not covering. An estimator that gives none has no coverage.

        Args:
            level: of the intervals; the tests have one minus that.
            errors: whether to give each figure as text, with its Monte Carlo standard error in
                brackets.

        Returns:
            A table indexed by estimator and parameter, whose last column counts the "failed".
        """
        require_level("level", level)
        parts = {name: performance(self._judged(name, level)) for name in self.params}
        table = pd.concat(parts, names=["estimator", "parameter"])
        return with_brackets(self._counted(table), errors)

    def statistics_table(self, *, alpha: float = 0.05, errors: bool = False) -> pd.DataFrame:
        """For each estimator and statistic, a test's rejection rate or a number's mean.

        "missing" counts the converged replications in which the statistic could not be computed.

        Args:
            alpha: a test rejects if its p-value is at most this.
            errors: whether to give each figure as text, with its Monte Carlo standard error in
                brackets.

        Returns:
            A table indexed by estimator and statistic, with Monte Carlo standard errors.
        """
        require_level("alpha", alpha)
        if self.statistics is None:
            raise InputError(
                "This study has no statistics. Pass them to monte_carlo, as statistics={name: "
                "function}."
            )
        parts = {}
        for name, values in self.statistics.items():
            pvalues = values[[test for test in self.tests if test in values]]
            figures = share_with_error(
                "rejection", (pvalues <= alpha).astype(float).where(pvalues.notna())
            )
            figures |= mean_with_error("mean", values.drop(columns=pvalues.columns))
            table = pd.DataFrame(figures, values.columns).dropna(axis=1, how="all")
            parts[name] = table.assign(missing=values[self.converged[name]].isna().sum())
        table = pd.concat(parts, names=["estimator", "statistic"])
        return with_brackets(self._counted(table), errors)

    def wald_test(
        self,
        restrictions: Restrictions,
        values: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        errors: bool = False,
    ) -> pd.DataFrame:
        """How often Wald's χ² test rejects, from the kept estimates and covariances.

        That is the size of `Fit.wald_test(..., bootstrap=0)` if the restrictions are true, and
        otherwise its power. For a fit's default test, pass it in `statistics`.

        Args:
            restrictions: as in `Fit.wald_test`.
            values: likewise.
            alpha: the test rejects if its p-value is at most this.
            errors: whether to give each figure as text, with its Monte Carlo standard error in
                brackets.

        Returns:
            A row for each estimator: the "rejection" rate, its Monte Carlo standard error, and in
            how many converged replications the test is "missing". It is NaN for an estimator that
            has no covariance, or lacks a parameter of the restrictions.
        """
        require_level("alpha", alpha)
        rows, refusals = {}, list[InputError]()
        for name, kept in self.converged.items():
            try:
                pvalues = pd.Series(self._pvalues(name, restrictions, values)[kept])
            except InputError as error:
                pvalues, refusals = pd.Series(np.full(kept.sum(), np.nan)), [*refusals, error]
            rejected = (pvalues <= alpha).astype(float).where(pvalues.notna())
            rows[name] = share_with_error("rejection", rejected) | {
                "missing": rejected.isna().sum()
            }
        if len(refusals) == len(rows):
            raise refusals[0]
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")
        return with_brackets(self._counted(table), errors)

    def _pvalues(
        self, name: str, restrictions: Restrictions, values: ArrayLike | None
    ) -> np.ndarray:
        names, free = list(self._truth(name).index), self._free(name)
        linear = linear_restrictions(names, free, restrictions, values)
        if self.covariances is None or not self.covariances[name].size:
            raise InputError(
                "This study kept no covariances: it is too large, or of an earlier release. Pass "
                "the test to monte_carlo, in statistics=."
            )
        return linear.pvalues(
            self.params[name], as_matrices(self.covariances[name], len(names)), free
        )

    def relative_efficiency(
        self,
        baseline: str = "qmle",
        other: str = "mwlse",
        *,
        by_parameter: bool = False,
        unit_free: bool = False,
    ) -> Any:
        """MSE(baseline) / MSE(other), over the replications in which both converged.

        Above 1, `other` is better. Of different models, the parameters of the same name count.

        Args:
            baseline: an estimator's name.
            other: another's.
            by_parameter: whether to compare each parameter, as opposed to the sum of their squared
                errors.
            unit_free: whether to take the geometric mean of the parameters' ratios. Unlike the
                ratio of the sums, it does not depend on their units.

        Returns:
            An `Efficiency`: a float with its Monte Carlo standard error `se`. By parameter, a table
            of both, and of how many replications "failed" in either.
        """
        for name in (baseline, other):
            require_choice("estimator", name, self.estimators)
        kept = self.converged[baseline] & self.converged[other]
        if kept.sum() < 2:
            raise InputError(
                f"{baseline} and {other} both converged in only {kept.sum()} replications, too few "
                "to compare them."
            )
        first, second = (self._errors(name, kept) ** 2 for name in (baseline, other))
        first, second = first.align(second, join="left", axis=1)
        top, bottom, root = first.to_numpy(), second.to_numpy(), np.sqrt(kept.sum())
        ratios, shares = efficiency(top, bottom)
        if by_parameter:
            errors = shares.std(0, ddof=1) / root
            return pd.DataFrame(
                {"efficiency": ratios, "se": errors, "failed": (~kept).sum()}, first.columns
            )
        if unit_free:
            own = np.isfinite(ratios) & (ratios > 0) & self._free(baseline)
            own &= first.columns.isin(self._truth(other).index[self._free(other)])
            ratio = np.exp(np.log(ratios[own]).mean()) if own.any() else np.nan
            shares = ratio * (shares[:, own] / ratios[own]).sum(1) / max(own.sum(), 1)
        else:
            own = ~np.isnan(top + bottom).any(0)
            ratio, shares = efficiency(top[:, own].sum(1), bottom[:, own].sum(1))
        return Efficiency.from_stored({"ratio": ratio, "se": float(shares.std(ddof=1) / root)})

    def overview(self, *, errors: bool = False) -> pd.DataFrame:
        """Each estimator's total MSE, mean coverage, efficiency over the first, and failures.

        "se" is the efficiency's Monte Carlo standard error, and the next two columns are those of
        the MSE and the coverage. "unit-free" is the efficiency that does not depend on units.
        "worst coverage" is that of the parameter which is covered least often.

        Args:
            errors: whether to give each figure as text, with its Monte Carlo standard error in
                brackets.

        Returns:
            A row for each estimator.
        """
        first, rows = self.estimators[0], {}
        for name, failed in zip(self.estimators, self.failures, strict=True):
            comparable = (
                self.converged[first] & self.converged[name]
            ).sum() > 1 and self.truth.notna().any()
            ratio, free = (
                self.relative_efficiency(first, name, unit_free=one) if comparable else None
                for one in (False, True)
            )
            squares = (self._errors(name, self.converged[name]) ** 2).sum(axis=1, min_count=1)
            inside = self._judged(name).covering(self._truth(name))
            coverage = inside.mean(axis=1)
            rows[name] = {
                "MSE": squares.mean(),
                "coverage": coverage.mean(),
                "efficiency": np.nan if ratio is None else float(ratio),
                "se": np.nan if ratio is None else ratio.se,
                "failed": failed,
                "MSE se": squares.sem(),
                "coverage se": coverage.sem(),
                "unit-free": np.nan if free is None else float(free),
                "unit-free se": np.nan if free is None else free.se,
                "worst coverage": inside.mean().min(),
            }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")
        return with_brackets(table, errors)

    def for_a_paper(self, tests: Mapping[str, Restrictions] | None) -> pd.DataFrame:
        """Internal: `table`, with a further row for each test and each of the study's own."""
        parts = [self.table().drop(columns=["rejection", "rejection se"])]
        if self.tests:
            parts.append(self.statistics_table().loc[(slice(None), list(self.tests)), :])
        if tests:
            each = {label: self.wald_test(one) for label, one in tests.items()}
            parts.append(pd.concat(each).swaplevel())
        return pd.concat([part.rename_axis(["estimator", ""]) for part in parts])

    def as_latex(
        self,
        *,
        figures: Sequence[str] = ("bias", "RMSE", "coverage"),
        tests: Mapping[str, Restrictions] | None = None,
        digits: int = 3,
        errors: bool = False,
    ) -> str:
        """A booktabs tabular, with a row for each parameter and each test.

        Args:
            figures: any of "bias", "RMSE", "coverage", "empirical SE", "model SE" and "length".
            tests: restrictions for `wald_test`, by labels such as "size" and "power". They and the
                tests among the study's statistics get their rejection rates at 5%.
            digits: after the decimal point.
            errors: whether each figure has its Monte Carlo standard error in brackets.

        Returns:
            The LaTeX source.
        """
        return paper_table(
            self.for_a_paper(tests), figures, digits, self.judged_intervals, errors=errors
        )

    def _drawn(self, parameters: str | Sequence[str] | None) -> dict[tuple[str, str], pd.DataFrame]:
        """For each parameter and estimator, a row for each replication that converged."""
        judged = {name: self._judged(name) for name in self.estimators}
        usable = {
            name: one.truth.index[one.free & one.truth.notna()] for name, one in judged.items()
        }
        names = list(dict.fromkeys(one for own in usable.values() for one in own))
        if not names:
            raise InputError("The plot needs standard errors or intervals, and truth=.")
        chosen = [parameters] if isinstance(parameters, str) else parameters or names[:_MOST_DRAWN]
        positions("The study", names, chosen)
        return {
            (one, f"{name}, {failed} failed" if failed else name): pd.DataFrame(
                {part: getattr(judged[name], part)[one] for part in Judged._fields[:5]}
            )
            for one in chosen
            for name, failed in self.failures.items()
            if one in usable[name]
        }

    def plot_zip(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """Each replication's 95% interval, ranked by how far it lies from the truth.

        This is the zip plot of Morris, White and Crowther (2019). With the right coverage, the
        intervals that miss are the top 5%.

        Args:
            parameters: their names; by default the first six.

        Returns:
            A matplotlib figure, with a row for each parameter and a column for each estimator.
        """
        return zip_plot(self._drawn(parameters), self.judged_intervals)

    def plot_qq(self, parameters: str | Sequence[str] | None = None) -> Figure:
        """The quantiles of (estimate − truth) / se against the normal's.

        Args:
            parameters: their names; by default the first six.

        Returns:
            A matplotlib figure, with a row for each parameter and a column for each estimator.
        """
        drawn = self._drawn(parameters).items()
        if not (tables := {key: one for key, one in drawn if one["bse"].notna().any()}):
            raise InputError("The plot needs standard errors. Return a covariance too.")
        return studentised_quantiles(tables)

    def summary(self) -> Summary:
        """A `Summary` of the design, the overview, figures by parameter, and what failed."""
        first, table, overview = self.estimators[0], self.table()[_SUMMARIZED], self.overview()
        compared = overview.index[overview["efficiency"].notna()]
        if len(self.estimators) > 1 and len(compared):
            each = {
                one: self.relative_efficiency(first, one, by_parameter=True) for one in compared
            }
            table = table.join(pd.concat(each, names=table.index.names).iloc[:, :2])
        notes = [study_legend(first), self.judged_intervals, *self.failure_notes, *self.concerns]
        tables = {"Overall": overview, "By parameter": table}
        tables |= {} if self.statistics is None else {"Statistics": self.statistics_table()}
        facts = self.description | {"Replications": str(self.replications)}
        return Summary("Monte Carlo study", facts, tables, notes)

    def __repr__(self) -> str:
        return (
            f"<Study of {', '.join(self.params)}: {self.replications} replications, "
            f"{self.failures.sum()} failed>"
        )
