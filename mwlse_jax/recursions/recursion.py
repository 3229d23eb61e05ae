"""`Recursion`: what every model gives the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from mwlse_jax.backend.small_matrices import WRITTEN_OUT
from mwlse_jax.base.arrays import as_floats, by_name
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Cells, Theta
from mwlse_jax.recursions.autodiff import (
    linearize_rows,
    linearize_scan,
    linearize_steps,
    own_feedback,
)
from mwlse_jax.recursions.families import Family, Multinomial
from mwlse_jax.recursions.jacobian import Linearization, Slots
from mwlse_jax.recursions.links import Link
from mwlse_jax.recursions.memory import Fading, Memory
from mwlse_jax.recursions.sample import Sample, lagged
from mwlse_jax.storage import stored


@stored
class Coefs(NamedTuple):
    """The coefficients of a linear model, as matrices.

    A and B have one matrix for each lag in the model, in rising order. As input, (d, d) stands for
    a single lag, and None for a term that the model lacks.

    Args:
        c: (d,) intercepts.
        A: (lags, d, d) effects of past means.
        B: (lags, d, d) effects of past observations. Entry (i, j) is that of series j on series i.
        D: (d, k) effects of the covariates, followed by those of the seasons and the trend.
    """

    c: Any
    A: Any = None
    B: Any = None
    D: Any = None


# Matrices, a flat θ, or values by parameter name.
Coefficients = Coefs | ArrayLike | Mapping[str, float]


# θ cut into the arrays that a step reads.
Prepared = list[Array]


class Limits(NamedTuple):
    """lower ≤ θ ≤ upper and rows·θ ≤ ceilings."""

    lower: Array
    upper: Array
    rows: Array
    ceilings: Array


class Regression(NamedTuple):
    """A part of the mean that depends on θ through intercept + slopes·x alone."""

    # (n, 1 + k): each series' intercept and slopes as places in θ; -1 where it has none.
    parameters: np.ndarray
    columns: slice  # of the covariates


class SlotKinds(NamedTuple):
    """What each series' parameters are for, in words that are the same for all series."""

    slots: Slots
    names: np.ndarray  # (n, w)
    columns: np.ndarray  # (w,): the column of the design that a slot multiplies; -1 if none
    anchored: bool = False  # whether the common values are pulled towards 0 in their turn


class History(NamedTuple):
    """The last L rows, newest first, as the recursion feeds them back."""

    means: Array
    observations: Array
    memory: Memory | None = None  # of all earlier rows too, if the recursion keeps one


def _pushed(past: Array, newest: Array) -> Array:
    """A buffer of past rows, newest first, moved on by one step."""
    return newest[None] if len(past) == 1 else jnp.concatenate([newest[None], past])[:-1]


def _in_another_order(given: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the labels show another order than the model's, so positions would mislead."""
    symbols = [[label.partition("[")[0] for label in labels] for labels in (given, names)]
    moved = any(label != name and label in names for label, name in zip(given, names, strict=False))
    return moved or (symbols[0] != symbols[1] and sorted(symbols[0]) == sorted(symbols[1]))


class Recursion(ABC):
    """A model fixed to its dimensions.

    It is hashable, and its methods are pure functions of arrays.
    """

    family: Family
    link: Link
    n: int
    takes_exposure = False
    fading: Fading | None = None  # the rules of its memory

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters, m."""

    @property
    @abstractmethod
    def lags(self) -> int:
        """The largest lag, L."""

    @abstractmethod
    def advance(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        """The next predictor."""

    @abstractmethod
    def limits(self, sample: Sample) -> Limits: ...

    @abstractmethod
    def starts(self, sample: Sample, count: int) -> Array:
        """(count, m) feasible starting values; the first is the default."""

    @abstractmethod
    def names(self, labels: Labels) -> list[str]: ...

    @abstractmethod
    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        """(n,): where a simulation's burn-in starts."""

    def persistence(self, theta: np.ndarray, exog: np.ndarray | None = None) -> float:
        return float("nan")

    def regressions(self) -> tuple[Regression, ...]:
        """The parts whose covariates may be recombined without changing the model."""
        return ()

    def owners(self) -> np.ndarray:
        """(m,): the component whose equation holds each parameter; -1 if shared or unknown."""
        return np.full(self.size, -1)

    def intercepts(self) -> np.ndarray:
        """(m,): which parameters are intercepts."""
        return np.zeros(self.size, bool)

    def dynamic(self) -> np.ndarray:
        """(m,): which parameters carry the past."""
        return np.ones(self.size, bool)

    def feedback_sums(self) -> np.ndarray:
        """(n, m): times θ, each component's total feedback from past means and observations."""
        return np.zeros((self.n, self.size))

    def slot_kinds(self, labels: Labels) -> SlotKinds | None:
        """None if the parameters do not belong to series, so that there is nothing to shrink."""
        return None

    def comparable(self, filled: Array, sample: Sample, level: Array, shared: Array) -> Array:
        """For shrinkage: the (n, w) slot values in a form that does not depend on `level`.

        A slot that all series are to have in common (`shared`) stays as it is, except for the
        first, which sets the level.
        """
        raise NotImplementedError

    def carryover(self, filled: Array, sample: Sample) -> Array:
        """(n, w): about what share of a slot's effect returns through the past means."""
        return jnp.zeros_like(filled)

    def stated_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """(m,) each: the lowest and highest values that a parameter can be fixed at."""
        return np.full(self.size, 0 if self.nonnegative else -np.inf), np.full(self.size, np.inf)

    @property
    def groups(self) -> int:
        """Mean components a series."""
        return self.family.groups if isinstance(self.family, Multinomial) else 1

    @property
    def d(self) -> int:
        return self.n // self.groups

    @property
    def nonnegative(self) -> bool:
        """Whether only the signs of the coefficients keep the mean positive."""
        return False

    @property
    def free_signs(self) -> bool:
        """Whether nothing keeps the mean positive, although the data are."""
        return False

    @property
    def linear(self) -> bool:
        """Whether the mean is linear in the past, so that its forecasts are exact."""
        return False

    def added_effect(
        self, prepared: Prepared, exog: Array | None, predictor: Array, amount: Array
    ) -> Array:
        """What a further covariate's effect of this `amount` adds to the predictor."""
        return amount

    def row_slots(self, gaps: bool) -> Slots | None:
        """Each component's parameters, if it depends on no others, not even through past means."""
        return None

    def unstack(self, filled: Array) -> Prepared:
        """As `prepare`, from the (n, w) values of the `row_slots`."""
        raise NotImplementedError

    def separable(self, gaps: bool) -> bool:
        """Whether each series has its own parameters, and a mean that depends on no others."""
        return self.n == 1

    def width(self, gaps: bool) -> int:
        """The last dimension of the stored Jacobian."""
        slots = self.row_slots(gaps)
        return self.size if slots is None else min(slots.index.shape[1], self.size)

    def prepare(self, theta: Array) -> Prepared:
        """Whatever `advance` needs of θ, worked out once before the scan."""
        return [theta]

    def coefficients(self, theta: np.ndarray) -> Coefs | None:
        """θ as matrices; None if the model has none."""
        return None

    def flatten(self, given: Coefficients, name: str, labels: Labels) -> np.ndarray:
        """θ from a flat vector, or from a mapping or Series of parameter names."""
        values: object = given
        if (named := by_name(given)) is not None:
            names = self.names(labels)
            if set(names) == set(named):
                values = [named[key] for key in names]
            elif isinstance(given, dict) or _in_another_order(list(named), names):
                raise InputError(f"{name} must have exactly the keys {names}; got {list(named)}.")
        theta = as_floats(name, values)
        if theta.shape != (self.size,):
            raise InputError(
                f"{name} has shape {theta.shape}, but the model has {self.size} parameters."
            )
        return theta

    def mean(self, predictors: Array, sample: Sample) -> Array:
        return self.link.mean(predictors) * sample.size

    def filled(self, predictors: Array, sample: Sample) -> Array:
        """y with each missing cell replaced by its stand-in."""
        if sample.observed is None:
            return sample.y
        mean, stand_in = self.mean(predictors, sample), sample.stand_in
        return jnp.where(
            sample.observed,
            sample.y,
            mean if stand_in is None else stand_in.offset + stand_in.slope * mean,
        )

    def history(self, level: Array, size: Array | float = 1.0) -> History:
        """L rows at rest."""
        rows = (
            self.link.feedback(self.link.predictor(level)),
            self.link.transform(level * size, size),
        )
        means, observations = (jnp.tile(row, (self.lags, 1)) for row in rows)
        return History(
            means, observations, None if self.fading is None else self.fading.at_rest(level, size)
        )

    def record(
        self, history: History, predictor: Array, y: Array, exposure: Array | float
    ) -> History:
        """The history one row later."""
        fed = self.link.feedback(predictor), self.link.transform(y, exposure)
        memory = self.updated_memory(history.memory, y, exposure)
        return History(
            _pushed(history.means, fed[0]), _pushed(history.observations, fed[1]), memory
        )

    def updated_memory(
        self, memory: Memory | None, y: Array, exposure: Array | float
    ) -> Memory | None:
        if self.fading is None or memory is None:
            return None
        return self.fading.updated(memory, y, exposure)

    def design_row(self, memory: Memory | None, exog: Array | None) -> Array | None:
        """A row of the design as `advance` reads it, with any regressors from the memory."""
        return exog

    def next_on_path(self, prepared: Prepared, history: History, exog: Array | None) -> Array:
        """As `advance`, from a row of the design that lacks the memory's regressors."""
        return self.advance(prepared, history, self.design_row(history.memory, exog))

    def with_memory(self, sample: Sample) -> tuple[Sample, Memory | None]:
        """The sample with the memory's regressors and weights; and the memory by row."""
        if self.fading is None:
            return sample, None
        before = self.fading.over(sample)
        exog = jax.vmap(self.design_row)(before, sample.exog)
        return sample._replace(exog=exog, weights=self.fading.weights(sample, before)), before

    def scan(self, prepared: Prepared, sample: Sample) -> Cells:
        """The predictors, step by step."""
        return self.scan_filling(prepared, sample, self.filled)[0]

    def scan_filling(
        self, prepared: Prepared, sample: Sample, fill: Callable[[Array, Sample], Array]
    ) -> tuple[Cells, Cells]:
        """The predictors, and the observations that `fill(predictor, row)` gave the recursion."""
        resting = self.link.predictor(sample.init)

        def step(history: History, row: Sample) -> tuple[History, tuple[Array, Array]]:
            predictor = jnp.where(row.active, self.advance(prepared, history, row.exog), resting)
            y = fill(predictor, row)
            return self.record(history, predictor, y, row.size), (predictor, y)

        return lax.scan(step, self.history(sample.init)._replace(memory=None), sample.by_row())[1]

    def predictors(self, theta: Theta, sample: Sample) -> Cells:
        """(T, n): ν in every row.

        A linear mean in which no series reads another's past mean runs as a filter, which is
        quicker.
        """
        prepared, lags = self.prepare(theta), self.carried_lags(gaps=False)
        if not self.linear or sample.observed is not None or self.row_slots(gaps=False) is None:
            return self.scan(prepared, sample)
        nothing = jnp.zeros_like(sample.y)
        inputs, feedback = own_feedback(
            lambda past: self._all_steps(prepared, past, nothing, sample),
            [nothing] * len(lags),
            lags,
        )
        return feedback.run(jnp.where(sample.active[:, None], inputs, sample.init), sample.active)

    def carried_lags(self, gaps: bool) -> tuple[int, ...]:
        """The lags at which a past predictor can reach the present one."""
        return tuple(range(1, self.lags + 1))

    def _all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        """Every row's step at once.

        `past` has the predictors at the carried lags; `predictors` gives the others.
        """
        carried = dict(zip(self.carried_lags(sample.observed is not None), past, strict=True))

        def fed_back(lag: int) -> History:
            rows = jax.tree.map(lambda values: lagged(values, lag), sample.by_row())
            before = carried[lag] if lag in carried else lagged(predictors, lag)
            return History(
                self.link.feedback(before),
                self.link.transform(self.filled(before, rows), rows.size),
            )

        histories = jax.tree.map(
            lambda *rows: jnp.stack(rows, 1), *(fed_back(k + 1) for k in range(max(self.lags, 1)))
        )
        return jax.vmap(partial(self.advance, prepared))(histories, sample.exog)

    def linearize(self, theta: Theta, predictors: Cells, sample: Sample) -> Linearization:
        """The derivatives of the `predictors` at θ."""
        gaps = sample.observed is not None
        slots, lags = self.row_slots(gaps), self.carried_lags(gaps)
        if slots is None and self.n > WRITTEN_OUT and lags:
            return linearize_scan(lambda at: self.scan(self.prepare(at), sample), theta)
        ready = self.prepare if slots is None else self.unstack

        def steps(at: Array, past: list[Array]) -> Cells:
            return self._all_steps(ready(at), past, predictors, sample)

        if slots is None:
            return linearize_steps(steps, theta, predictors, lags, sample.active)
        return linearize_rows(steps, slots, theta, predictors, lags, sample.active)
