"""A study's statistics, each by the quickest way that gives its value on a whole fit."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mwlse_jax.core.errors import InputError, collecting_warnings
from mwlse_jax.core.types import Numeric, SeriesChoice
from mwlse_jax.fitting.record import FittedModel
from mwlse_jax.fitting.runs import MOST_WITH_COVARIANCE, without_padding
from mwlse_jax.fitting.scheduling import device_for
from mwlse_jax.inference.hypotheses import Linear, Restrictions, granger, restrictions_on
from mwlse_jax.studies.checkpoints import Chunk
from mwlse_jax.studies.estimators import Outcome, as_fitted
from mwlse_jax.studies.own_functions import OwnFunction, message_of
from mwlse_jax.studies.sources import Samples, as_traceable, with_own_covariates

Statistic = Callable[[Any], object]


class Estimates(NamedTuple):
    """What a statistic gets in place of a `Fit`: in JAX, or from a user's own estimator."""

    params: Any
    bse: Any
    cov: Any


class Subject(NamedTuple):
    """An estimator, as its statistics see it."""

    record: FittedModel  # without data or an estimate
    own: bool

    def fit(self, samples: Samples, outcome: Outcome, lane: int) -> Any:
        """A `Fit`, or `Estimates` if the estimator is the user's."""
        from mwlse_jax.fitting.result import Fit  # noqa: PLC0415 (most studies need none)

        record, names = self.record, self.record.names
        if outcome.whole is None:
            vectors = (pd.Series(part[lane], names) for part in (outcome.params, outcome.bse))
            assert outcome.cov is not None
            return Estimates(
                next(vectors), next(vectors), pd.DataFrame(outcome.cov[lane], names, names)
            )
        data = replace(record.data, y=as_fitted(samples.y[lane], record.data.exposed))
        if samples.exog is not None:
            data = with_own_covariates(data, record.model, samples.exog[lane])
        estimate = jax.tree.map(lambda part: part[lane, ...], outcome.whole)
        return Fit(replace(record, data=data, estimate=without_padding(estimate, len(data.index))))


class _BadRestrictions(InputError):
    pass


class _Restricting(NamedTuple):
    """Stands in for a fit, to learn whether a statistic is nothing but Wald's χ² test."""

    record: FittedModel

    def _plain(self, linear: Linear, bootstrap: int | None) -> Linear | None:
        return linear if self.record.draws(bootstrap) == 0 else None

    def wald_test(
        self,
        restrictions: Restrictions,
        values: ArrayLike | None = None,
        *,
        bootstrap: int | None = None,
    ) -> Linear | None:
        try:
            return self._plain(restrictions_on(self.record, restrictions, values), bootstrap)
        except InputError as error:
            raise _BadRestrictions(str(error)) from None

    def granger_test(
        self, cause: SeriesChoice, effect: SeriesChoice = None, *, bootstrap: int | None = None
    ) -> Linear | None:
        return self._plain(granger(self.record, cause, effect), bootstrap)


def _as_wald_test(statistic: Statistic, record: FittedModel) -> Linear | InputError | None:
    """The error is that of restrictions which the model cannot test."""
    try:
        asked = statistic(_Restricting(record))
    except Exception as error:
        return error if isinstance(error, _BadRestrictions) else None
    small = len(record.names) <= MOST_WITH_COVARIANCE
    return asked if isinstance(asked, Linear) and small else None


def require_restrictions(
    statistics: Mapping[str, Statistic], records: Sequence[FittedModel]
) -> None:
    for name, statistic in statistics.items():
        found = [_as_wald_test(statistic, record) for record in records]
        if all(isinstance(one, InputError) for one in found):
            raise InputError(f"The statistic {name!r} suits no estimator. {found[0]}")


def _in_jax(statistic: Statistic, *estimates: Numeric) -> list[Any]:
    return [as_traceable(statistic(Estimates(*estimates)))]


def _value(result: object) -> Any:
    return result.pvalue if hasattr(result, "pvalue") else result


class Measurement(NamedTuple):
    """One statistic of one estimator."""

    how: Linear | OwnFunction | Statistic
    labels: tuple[str, ...] = ()  # of a vector's entries


def measurement(
    name: str, statistic: Statistic, subject: Subject, fits: Callable[[], list[Any]]
) -> Measurement:
    """`fits` gives those of the first samples.

    A statistic is vmapped if JAX can trace it on `Estimates`, unless a `Fit` gives another value.
    """
    if isinstance(linear := _as_wald_test(statistic, subject.record), Linear):
        return Measurement(linear)
    m = len(subject.record.names)
    traced = OwnFunction(statistic, _in_jax, (((m,), "float64"),) * 2 + (((m, m), "float64"),))
    labels = None
    estimates = [
        (one.params, one.bse, one.cov if subject.own else one.cov_params()) for one in fits()
    ]
    if m <= MOST_WITH_COVARIANCE and estimates:
        traced.check(lambda: list(map(np.array, zip(*estimates, strict=True))), 1, device_for(0))
    vmapped = traced.digest is not None
    shape = traced.traced_shapes[0] if vmapped else ()
    for fit, given in zip(fits(), estimates, strict=True):
        try:
            with collecting_warnings():
                result = _value(statistic(fit))
        except Exception as error:
            message_of(error)
            continue
        try:
            value = np.asarray(result, float)
        except (TypeError, ValueError):
            value = np.zeros((0, 0))
        shape, labels = value.shape, result.index if isinstance(result, pd.Series) else None
        vmapped = vmapped and np.allclose(traced(*given)[0], value, equal_nan=True)
        break
    if len(shape) > 1 and np.prod(shape) != 1:
        raise InputError(
            f"The statistic {name!r} must give a test, a number or a vector of numbers."
        )
    size = int(np.prod(shape))
    entries = () if size == 1 else tuple(map(str, range(size) if labels is None else labels))
    return Measurement(traced if vmapped else statistic, entries)


@dataclass(frozen=True)
class Measuring:
    subjects: tuple[Subject, ...]
    statistics: Mapping[str, Sequence[Measurement]]  # one for each subject
    conf_int: bool  # whether the engine's estimators are judged by their fits' intervals

    @property
    def one_by_one(self) -> list[str]:
        return [
            name
            for name, each in self.statistics.items()
            if any(not isinstance(one.how, Linear | OwnFunction) for one in each)
        ]

    def functions(self) -> list[OwnFunction]:
        hows = [one.how for each in self.statistics.values() for one in each]
        return [how for how in hows if isinstance(how, OwnFunction)]

    def intervals(self, samples: Samples, outcomes: Sequence[Outcome]) -> list[np.ndarray | None]:
        found = [one.intervals for one in outcomes]
        for place, (subject, outcome) in enumerate(zip(self.subjects, outcomes, strict=True)):
            if self.conf_int and not subject.own:
                found[place] = limits = np.full((*outcome.params.shape, 2), np.nan)
                for lane in np.flatnonzero(outcome.status == 0).tolist():
                    with collecting_warnings(), suppress(InputError):
                        limits[lane] = subject.fit(samples, outcome, lane).conf_int()
        return found

    def columns_of(self, name: str, place: int) -> list[str]:
        return [f"{name}[{label}]" for label in self.statistics[name][place].labels] or [name]

    def columns(self, *places: int) -> list[str]:
        """Of these subjects; by default of all."""
        chosen = places or range(len(self.subjects))
        every = (self.columns_of(name, place) for name in self.statistics for place in chosen)
        return list(dict.fromkeys(column for own in every for column in own))

    def __call__(
        self, samples: Samples, outcomes: Sequence[Outcome], size: int, device: jax.Device
    ) -> tuple[Chunk, list[list[str]]]:
        columns, lanes = {name: k for k, name in enumerate(self.columns())}, len(samples.y)
        shape = (lanes, len(outcomes), len(columns))
        values, tests, warned = np.full(shape, np.nan), np.zeros(shape, bool), np.zeros(shape, bool)
        messages = {name: [""] * lanes for name in self.statistics}
        for place, (subject, outcome) in enumerate(zip(self.subjects, outcomes, strict=True)):
            record, converged = subject.record, np.flatnonzero(outcome.status == 0).tolist()
            fits = {
                lane: subject.fit(samples, outcome, lane) for lane in converged if self.one_by_one
            }
            for name, each in self.statistics.items():
                how, own = each[place].how, [columns[one] for one in self.columns_of(name, place)]
                if isinstance(how, Linear):
                    assert outcome.cov is not None
                    values[:, place, own[0]] = how.pvalues(outcome.params, outcome.cov, record.free)
                    tests[:, place, own[0]] = True
                elif isinstance(how, OwnFunction):
                    given: Any = [outcome.params, outcome.bse, outcome.cov]
                    found = how.over(given, how.traced_shapes, size, device)
                    values[:, place, own] = found[0][0].reshape(lanes, -1)
                else:
                    for lane, fit in fits.items():
                        with collecting_warnings() as warnings:
                            try:
                                result = how(fit)
                                values[lane, place, own] = np.reshape(_value(result), len(own))
                                tests[lane, place, own] = hasattr(result, "pvalue")
                            except Exception as error:
                                text = message_of(error)
                                messages[name][lane] = messages[name][lane] or text
                        warned[lane, place, own[0]] = bool(warnings)
            values[outcome.status != 0, place], warned[outcome.status != 0, place] = np.nan, False
        return {"statistics": values, "tests": tests, "warned": warned}, list(messages.values())
