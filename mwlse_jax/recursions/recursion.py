"""`Recursion`, which is what every model gives the engine, and `rollout`, which runs one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from mwlse_jax.backend.lanes import pick
from mwlse_jax.backend.small_matrices import WRITTEN_OUT
from mwlse_jax.backend.user_functions import Snapshot
from mwlse_jax.base.arrays import as_floats, by_name
from mwlse_jax.base.errors import InputError
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.types import Cells, Theta
from mwlse_jax.distributions.families import Family
from mwlse_jax.recursions.autodiff import (
    linearize_rows,
    linearize_scan,
    linearize_steps,
    own_feedback,
)
from mwlse_jax.recursions.jacobian import Linearization, Slots
from mwlse_jax.recursions.links import Link
from mwlse_jax.recursions.sample import Row, Sample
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
# All that a recursion keeps of the past: any pytree, which nobody else looks into.
State: TypeAlias = Any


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
    anchored: bool = False  # whether the kinds' common values have a normal prior around 0


class Rollout(NamedTuple):
    state: State  # after the last row
    predictors: Cells
    y: Cells


# A row's observation from its predictor: read from the data, filled in, or drawn.
Observe = Callable[[Array, Row], Array]


def _in_another_order(given: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the labels show another order than the model's, so positions would mislead."""
    symbols = [[label.partition("[")[0] for label in labels] for labels in (given, names)]
    moved = any(label != name and label in names for label, name in zip(given, names, strict=False))
    return moved or (symbols[0] != symbols[1] and sorted(symbols[0]) == sorted(symbols[1]))


class Recursion(ABC):
    """A model fixed to its dimensions.

    It is hashable, and its methods are pure functions of arrays. The abstract ones are enough for
    every estimator, forecast and study. The others only make those quicker, or say more.
    """

    family: Family
    link: Link
    n: int
    takes_exposure = False
    skips_gaps = False  # whether `update` ignores what it is fed in a gap
    reads_past_covariates = False  # whether `all_steps` takes them out of the past predictors
    divides_by_effects = False  # whether covariates' effects leave y as an exposure does
    kinked = False  # whether the means have kinks in θ, as from winsorising
    wanders = False  # whether its level is a random walk at any θ
    checks_stability = False  # whether a `persistence` below 1 rules out an explosion

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters, m."""

    @property
    @abstractmethod
    def lags(self) -> int:
        """How many first rows only condition, L."""

    @property
    def memory(self) -> int:
        """The largest lag at which an observation acts directly."""
        return self.lags

    @abstractmethod
    def resting_state(self, prepared: Prepared, level: Array, size: Array | float = 1.0) -> State:
        """After a past in which all means and observations were `level` times the exposure."""

    def initial_state(self, prepared: Prepared, sample: Sample) -> State:
        """Before the sample's first row."""
        return self.resting_state(prepared, sample.init)

    @abstractmethod
    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        """(n,): the row's ν, from the state before it."""

    @abstractmethod
    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        """The state after the row."""

    def coasted(self, prepared: Prepared, state: State, predictor: Array, row: Row) -> State:
        """The state after a row of a point forecast: one that came out at its mean."""
        return self.update(prepared, state, predictor, self.link.mean(predictor) * row.size, row)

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

    def functions(self) -> tuple[Snapshot, ...]:
        """The user's, which it calls."""
        return ()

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
        return self.family.groups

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
        """Whatever a step needs of θ, worked out once before the scan."""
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

    def with_features(self, sample: Sample) -> Sample:
        """The sample with whatever a fit needs that does not depend on θ, worked out once."""
        return sample

    def run(
        self,
        prepared: Prepared,
        sample: Sample,
        fill: Callable[[Array, Sample], Array] | None = None,
        skipped: Array | None = None,
    ) -> Rollout:
        """Over the data, where `fill(predictor, row)` gives each row with its gaps filled."""
        return rollout(
            self,
            prepared,
            self.initial_state(prepared, sample),
            sample.rows()._replace(skipped=skipped),
            lambda predictor, row: (fill or self.filled)(predictor, row.given),
            self.link.predictor(sample.init),
        )

    def carried_lags(self, gaps: bool) -> tuple[int, ...] | None:
        """The lags at which a past predictor reaches the present one, if θ's past acts only so.

        A recursion that gives them has `all_steps` too, and gets quicker derivatives.
        """
        return None

    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        """Every row's step at once.

        `past` has the predictors at the carried lags; `predictors` gives the others.
        """
        raise NotImplementedError

    def predictors(self, theta: Theta, sample: Sample) -> Cells:
        """(T, n): ν in every row.

        Without feedback it needs no loop. A linear mean in which no series reads another's past
        mean runs as a filter.
        """
        prepared, gaps = self.prepare(theta), sample.observed is not None
        lags, nothing = self.carried_lags(gaps), jnp.zeros_like(sample.y)
        if lags is None or (lags and (gaps or not self.linear or self.row_slots(gaps) is None)):
            return self.run(prepared, sample).predictors
        inputs, feedback = own_feedback(
            lambda past: self.all_steps(prepared, past, nothing, sample),
            [nothing] * len(lags),
            lags,
        )
        inputs = jnp.where(sample.active[:, None], inputs, self.link.predictor(sample.init))
        return feedback.run(inputs, sample.active)

    def linearize(self, theta: Theta, predictors: Cells, sample: Sample) -> Linearization:
        """The derivatives of the `predictors` at θ."""
        gaps = sample.observed is not None
        slots, lags = self.row_slots(gaps), self.carried_lags(gaps)
        if lags is None or (slots is None and self.n > WRITTEN_OUT and lags):
            return linearize_scan(lambda at: self.run(self.prepare(at), sample).predictors, theta)
        ready = self.prepare if slots is None else self.unstack

        def steps(at: Array, past: list[Array]) -> Cells:
            return self.all_steps(ready(at), past, predictors, sample)

        if slots is None:
            return linearize_steps(steps, theta, predictors, lags, sample.active)
        return linearize_rows(steps, slots, theta, predictors, lags, sample.active)


def rollout(
    recursion: Recursion,
    prepared: Prepared,
    state: State,
    rows: Row,
    observe: Observe,
    resting: Array | None = None,
) -> Rollout:
    """Run a recursion forwards, for filters, gaps, simulations, forecasts and impulse responses.

        ν_t = predictor(s_{t-1}),    y_t = observe(ν_t),    s_t = update(s_{t-1}, ν_t, y_t)

    In a row that is not active, ν is `resting`.
    """

    def step(before: State, row: Row) -> tuple[State, tuple[Array, Array]]:
        predictor = recursion.predictor(prepared, before, row)
        if resting is not None:
            predictor = pick(row.active, predictor, resting)
        y = observe(predictor, row)
        after = recursion.update(prepared, before, predictor, y, row)
        return after if row.skipped is None else pick(row.skipped, before, after), (predictor, y)

    state, outputs = lax.scan(step, state, rows)
    return Rollout(state, *outputs)
