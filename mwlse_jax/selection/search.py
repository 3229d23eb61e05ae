"""A stepwise search among a form's restrictions, by a penalised deviance."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from mwlse_jax.backend import compilation
from mwlse_jax.base.status import Status
from mwlse_jax.data.dataset import Dataset
from mwlse_jax.estimation.inputs import EVERY_ROW, Init
from mwlse_jax.estimation.restricted import CommonVariance, Restriction, fit_restriction
from mwlse_jax.execution.padding import bucketed_for_many
from mwlse_jax.forecasting.counts import likeliest_dispersion
from mwlse_jax.forecasting.predictive import column_means, safe_means
from mwlse_jax.recursions.endemic import NEIGHBOURS, EndemicRecursion
from mwlse_jax.recursions.linear import LinearRecursion
from mwlse_jax.recursions.recursion import Recursion
from mwlse_jax.selection.forms import Choice, Form

_ROUNDS = 3
_ABSENT_LOG_RATE = -60.0  # of an endemic-epidemic part that is left out
_LEVEL_HALFLIFE = 3  # rows, of the average that stands in for a gap during the search


class Scored(NamedTuple):
    choice: Choice
    params: np.ndarray  # of the form's largest model
    fitted: np.ndarray
    size: int  # how many parameters it estimates
    deviance: float  # infinite if the fit failed

    def criterion(self, penalty: float) -> float:
        return self.deviance + penalty * self.size


# Scores each of the choices, perhaps side by side, and keeps their order.
FitAll = Callable[[Callable[[Choice], Scored], list[Choice]], Iterable[Scored]]


def without_gaps(data: Dataset) -> Dataset:
    """Each gap holds a recent average, which keeps the recursion fast. The loss leaves those cells out."""
    if not data.gaps:
        return data
    recent = pd.DataFrame(data.y).ewm(halflife=_LEVEL_HALFLIFE, ignore_na=True).mean().bfill().fillna(0).to_numpy()
    return replace(data, y=np.where(np.isnan(data.y), recent, data.y))


class Searcher:
    """Fits the restrictions of one form."""

    def __init__(self, form: Form, data: Dataset) -> None:
        self.form, self.largest = form, form.model(form.largest)
        self.data = without_gaps(data).designed(self.largest)
        self.recursion = self.largest.bind(self.data.labels)
        self.inputs = bucketed_for_many(self.recursion, self.data.inputs())
        self.init = Init(EVERY_ROW, np.full(self.recursion.n, np.nan))

    def _slots_of(self, recursion: Recursion) -> dict[str, np.ndarray]:
        """Each slot's (n,) places in θ, by what it is for."""
        index = cast(LinearRecursion | EndemicRecursion, recursion).slots.index
        return dict(zip(self.form.slot_names(recursion), index.T, strict=True))

    def in_own_model(self, candidate: Scored) -> np.ndarray:
        """The candidate's estimate as the θ of its own model."""
        smaller, largest = self.form.model(candidate.choice).bind(self.data.labels), self._slots_of(self.recursion)
        theta = np.zeros(smaller.size)
        for name, places in self._slots_of(smaller).items():
            theta[places] = candidate.params[largest[name]]
        return theta

    def restriction(self, choice: Choice, start: np.ndarray | None) -> Restriction:
        """The largest model's slots that `choice` lacks are fixed, and those that it shares are tied."""
        kept = self._slots_of(self.form.model(choice).bind(self.data.labels))
        fixed, ties = np.full(self.recursion.size, np.nan), np.arange(self.recursion.size, dtype=np.int32)
        for name, places in self._slots_of(self.recursion).items():
            if name not in kept:
                fixed[places] = _ABSENT_LOG_RATE if name == NEIGHBOURS else 0
            elif kept[name][0] == kept[name][-1]:
                ties[places] = places[0]
        # A rate that was left out is too flat at its bound to start from.
        revived = start is not None and ((start == _ABSENT_LOG_RATE) & np.isnan(fixed)).any()
        return Restriction(np.full(len(fixed), np.nan) if start is None or revived else start, fixed, ties)

    def score(self, choice: Choice, variance: CommonVariance, start: np.ndarray | None = None) -> Scored:
        restriction, rows = self.restriction(choice, start), len(self.data.y)
        padded = variance._replace(scale=np.pad(variance.scale, ((0, len(self.inputs.y) - rows), (0, 0))))
        fit = compilation.run(fit_restriction, (self.recursion,), self.inputs, self.init, padded, restriction)
        if fit.status != Status.CONVERGED and start is not None:
            return self.score(choice, variance)
        count = len(np.unique(restriction.ties[np.isnan(restriction.fixed)]))
        usable = fit.status == Status.CONVERGED and 2 * count < np.count_nonzero(variance.scale)
        return Scored(choice, fit.params, fit.fitted[:rows], count, float(fit.deviance) if usable else np.inf)

    def search(self, variance: CommonVariance, penalty: float, fit_all: FitAll) -> list[Scored]:
        """Every candidate that was tried. A round tries all single changes, and then those that helped together."""
        best = self.score(self.form.first, variance)
        tried = {best.choice: best}
        for _ in range(_ROUNDS):
            base = best
            score = partial(
                self.score,
                variance=variance,
                start=base.params if np.isfinite(base.deviance) else None,
            )
            changes = self.form.neighbours_of(base.choice)
            tried |= {one.choice: one for one in fit_all(score, [one for one in changes if one not in tried])}
            helped = sorted(
                (tried[choice] for choice in changes if tried[choice].criterion(penalty) < base.criterion(penalty)),
                key=lambda one: -one.criterion(penalty),
            )
            together = base.choice._asdict()
            for one in helped:
                together |= {
                    name: value for name, value in one.choice._asdict().items() if value != getattr(base.choice, name)
                }
            if (choice := Choice(**together)) not in tried:
                tried[choice] = score(choice)
            best = min(tried.values(), key=lambda one: one.criterion(penalty))
            if best is base:
                break
        return list(tried.values())


def common_variance(pilot: Searcher, data: Dataset, first_row: int) -> CommonVariance:
    """From a plain fit's residuals: for counts a negative binomial's, and otherwise a multiple of the family's."""
    family, used = pilot.recursion.family, ~np.isnan(data.y) & (np.arange(len(data.y)) >= first_row)[:, None]
    counts, sample = family.name == "poisson", pilot.data.sample(pilot.recursion)
    plain = CommonVariance(
        used / np.sqrt(np.asarray(sample.level) if counts else 1.0),
        np.zeros(used.shape[1]) if counts else None,
        np.bool_((data.y == 0).any()),
    )
    fitted = pilot.score(pilot.form.first, plain).fitted
    fitted = safe_means(
        pilot.recursion,
        pilot.data,
        fitted if np.isfinite(fitted).all() else np.asarray(sample.level * sample.size) + 0 * pilot.data.y,
    )
    if counts:
        scale, slope = likeliest_dispersion(np.where(used, data.y, np.nan), fitted)
        return plain._replace(scale=used / np.sqrt(scale), inverse_size=slope / scale)
    pearson = np.where(used, (data.y - fitted) ** 2 / family.variance(fitted), np.nan)  # type: ignore[arg-type]
    scale = np.where(family.name == "exponential", np.maximum(column_means(pearson, 1), np.finfo(float).eps), 1)
    return plain._replace(scale=used / np.sqrt(scale))
