"""A model from the user's own step function."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mwlse_jax.core.arrays import as_floats
from mwlse_jax.core.errors import InputError, listing, require_choice, require_count
from mwlse_jax.core.labels import Labels
from mwlse_jax.core.limits import MOST_LAGS
from mwlse_jax.core.types import Numeric, Pytree, Size
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.core.xla.user_functions import Shapes, Snapshot, call_traced, explaining_failure
from mwlse_jax.engine.derivatives.steps import Steps
from mwlse_jax.engine.families import FAMILIES, Family
from mwlse_jax.engine.links import Link
from mwlse_jax.engine.model import NO_EXPOSURE, Model, Moments
from mwlse_jax.engine.recursion import Facet, Parameters, Prepared, Recursion, State
from mwlse_jax.engine.sample import Row, Sample
from mwlse_jax.models.lagged import History, LaggedRecursion
from mwlse_jax.storage import stored

STEP_USAGE, STATE_USAGE = "step(theta, mean, y, x{})", "state(theta, mean)"


def as_means(returned: Array, n: int) -> Array:
    if returned.size != n:
        raise InputError(
            f"The step function returned shape {returned.shape}; it must return ({n},), a mean a "
            "series."
        )
    return returned.reshape(n)


@dataclass(frozen=True)
class CustomRecursion(LaggedRecursion):
    family: Family
    link: Link
    n: int
    step: Snapshot
    parameters: tuple[str, ...]
    start: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    past_rows: int | None  # None: the step sees the last row as a vector

    @cached_property
    def params(self) -> Parameters:
        m = len(self.parameters)
        return Parameters(
            names=lambda _: list(self.parameters),
            starts=self._starts,
            lower=np.array(self.lower),
            upper=np.array(self.upper),
            owners=np.full(m, -1),
            intercepts=np.zeros(m, bool),
            dynamic=np.ones(m, bool),
            prepare=lambda theta: [theta],
        )

    @property
    def lags(self) -> int:
        return self.past_rows or 1

    def _stepped(self, theta: Array, history: History, exog: Array | None, *state: Array) -> Array:
        past = history if self.past_rows else (history.means[0], history.observations[0])
        covariates = exog[0] if exog is not None and len(exog) == 1 else exog
        usage = STEP_USAGE.format(", state" * len(state))
        return call_traced(usage, self.step, theta, *past, covariates, *state)

    def advance(self, prepared: Prepared, history: History, row: Row) -> Array:
        return row.shifted(as_means(self._stepped(prepared[0], history, row.exog), self.n))

    def _starts(self, sample: Sample, count: int) -> Array:
        start = np.array(self.start)
        reach = np.where(start == 0, 0.1, 0.8 * np.abs(start))
        low, high = np.maximum(start - reach, self.lower), np.minimum(start + reach, self.upper)
        others = np.random.default_rng(0).uniform(low, high, (count - 1, self.size))
        return jnp.asarray(np.vstack([start, others]), sample.y.dtype)

    def resting_mean(self, theta: np.ndarray, exog: np.ndarray | None) -> np.ndarray:
        return np.full(self.n, self.family.usual_mean)


@dataclass(frozen=True)
class StatefulRecursion(CustomRecursion):
    """Its state is the history and the user's own, which is one vector here.

    The step returns the means followed by that vector.
    """

    first_state: Snapshot

    def facet(self, kind: Callable[..., Facet]) -> Facet | None:
        return None if kind is Steps else super().facet(kind)

    def resting_state(self, prepared: Prepared, level: Array, size: Size = 1.0) -> State:
        own = call_traced(STATE_USAGE, self.first_state, prepared[0], level)
        return super().resting_state(prepared, level, size), own

    def predictor(self, prepared: Prepared, state: State, row: Row) -> Array:
        return row.shifted(self._stepped(prepared[0], state[0], row.exog, state[1])[: self.n])

    def update(
        self, prepared: Prepared, state: State, predictor: Array, y: Array, row: Row
    ) -> State:
        history, own = state
        stepped = self._stepped(prepared[0], history, row.exog, own)[self.n :]
        # The rows that only condition take no step.
        own = stepped if row.active is None else jnp.where(row.active, stepped, own)
        return super().update(prepared, history, predictor, y, row), own


FirstState = Callable[[Array, Array], State]
_STEP = STEP_USAGE.format(", state")


@stored
@dataclass(frozen=True, eq=False)
class GivenState:
    """A first state that was stated as values."""

    values: State

    def __call__(self, theta: Array, mean: Array) -> State:
        return self.values


class Layout(NamedTuple):
    """Where the leaves of a state lie in the vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[np.dtype | None, ...]  # None for floats, which follow θ's type

    @classmethod
    def of(cls, state: State) -> "Layout":
        leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, state))
        kinds = (None if jnp.issubdtype(one.dtype, jnp.floating) else one.dtype for one in leaves)
        return cls(tree, tuple(one.shape for one in leaves), tuple(kinds))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def packed(self, first: Array, state: State) -> Array:
        """`first`, and then the state."""
        pairs = zip(self.tree.flatten_up_to(state), self.shapes, strict=True)
        leaves = (jnp.broadcast_to(jnp.asarray(one, first.dtype), shape) for one, shape in pairs)
        return jnp.concatenate([first, *(leaf.ravel() for leaf in leaves)])

    def unpacked(self, vector: Array) -> State:
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes]).tolist())
        leaves = zip(parts, self.shapes, self.kinds, strict=False)
        return self.tree.unflatten(
            part.reshape(shape).astype(kind or vector.dtype) for part, shape, kind in leaves
        )


def packed_first_state(layout: Layout, first: FirstState, theta: Array, mean: Array) -> Array:
    return layout.packed(theta[:0], first(theta, mean))


def packed_step(layout: Layout, step: Callable[..., Pytree], *arguments: Array) -> Array:
    theta, past, *_, vector = arguments
    mean, state = step(*arguments[:-1], layout.unpacked(vector))
    return layout.packed(as_means(jnp.asarray(mean, theta.dtype), past.shape[-1]), state)


def settled_layout(
    step: Callable[..., Pytree], first: FirstState, signatures: Sequence[Shapes]
) -> Layout:
    """That of the state which the step returns. A first state of 0 thereby stands for any shape."""
    failures = []
    for shapes in signatures:  # x is shared or not, and the step may suit only one
        try:
            with own_settings():
                return _settled(step, first, shapes)
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _settled(step: Callable[..., Pytree], first: FirstState, shapes: Shapes) -> Layout:
    found: list[Layout] = []

    def trace(theta: Array, past: Array, *others: Array) -> None:
        with explaining_failure(STATE_USAGE):
            state = first(theta, past if past.ndim == 1 else past[0])
            found.append(Layout.of(state))
        # A leaf may take its shape from another, which took its own a step earlier.
        for _ in range(len(found[0].shapes) + 1):
            with explaining_failure(_STEP):
                returned = step(theta, past, *others, jax.tree.map(jnp.asarray, state))
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise InputError(f"With a state, {_STEP} must return a pair: (mean, state).")
            found.append(Layout.of(state := returned[1]))
            if found[-1] == found[-2] or found[-1].tree != found[0].tree:
                break

    jax.eval_shape(trace, *(shape and jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    given, last = found[0], found[-1]
    if last != found[-2] or not all(map(_broadcasts, given.shapes, last.shapes)):
        before, after = (one.tree.unflatten(map(str, one.shapes)) for one in (given, last))
        raise InputError(
            f"The step function turns a state of the shapes {before} into {after}. It must return "
            "the mean first, and then a state with the structure and the shapes that it was given."
        )
    return last


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(
        size in (1, wanted) for size, wanted in zip(shape[::-1], to[::-1], strict=False)
    )


Bound = tuple[float | None, float | None]
Bounds = Sequence[Bound] | Mapping[str, Bound]


@stored
@dataclass(frozen=True, init=False, repr=False)
class CustomModel(Model):
    r"""A mean of your own, given by one step of its recursion.

    It works with every estimator, forecast and study.

    $$λ_t = \mathrm{step}(θ, λ_{t-1}, Y_{t-1}, x_t)$$

    Args:
        step: that function, written with `jax.numpy` and differentiable in θ. It returns the (d,)
            means. The past mean and observation are (d,). x is (k,) for shared covariates, (d, k)
            with a value for each series, or None.
        names: the parameters' names, in the order of θ.
        start: their starting values.
        bounds: a (lower, upper) pair for each parameter, or a mapping from names to pairs. None is
            unbounded, and equal bounds fix a parameter.
        family: sets the range of the data, the QMLE and the default working variance: "gaussian"
            (any real data), "poisson", "exponential" or "bernoulli". With the last and `trials`,
            the step reads shares of successes and returns probabilities.
        lags: with L, the past means and observations are (L, d), newest first.
        state: whatever else the model keeps from row to row, as it is before the first step: any
            pytree of numbers and arrays, or a function of θ and the (d,) starting mean that gives
            one. The step is then `step(theta, mean, y, x, state)`, and returns `(mean, state)`.

    Example:
        >>> import mwlse_jax as mw
        >>> def step(theta, mean, y, x):
        ...     return theta[0] + theta[1] * y
        >>> model = mw.CustomModel(step, names=["c", "b"], start=[1, 0.5], family="poisson")
        >>> mw.fit(model, mw.datasets.meningococcal(), estimator="qmle").params.index.tolist()
        ['c', 'b']
    """

    step: Callable[..., Any]
    names: tuple[str, ...]
    start: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    family: str
    lags: int | None
    state: FirstState | None = None

    def __init__(
        self,
        step: Callable[..., Any],
        *,
        names: Sequence[str],
        start: Sequence[float],
        bounds: Bounds | None = None,
        family: str = "gaussian",
        lags: int | None = None,
        state: State = None,
    ) -> None:
        require_choice("family", family, FAMILIES)
        names, values = tuple(map(str, names)), as_floats("start", start)
        if not names or len(set(names)) < len(names) or values.shape != (len(names),):
            raise InputError(
                f"Give distinct names and one start for each; got {list(names)} and shape "
                f"{values.shape}."
            )
        lower, upper = _bounds(names, {} if bounds is None else bounds)
        values = np.where(np.equal(lower, upper), lower, values)
        if outside := list(compress(names, (values < lower) | (values > upper))):
            raise InputError(
                f"The start of {listing(outside)} lies outside its bounds. Move it inside."
            )
        lags = None if lags is None else require_count("lags", lags, most=MOST_LAGS)
        first = state if state is None or callable(state) else _given_state(state)
        fields = (step, names, tuple(values.tolist()), lower, upper, family, lags, first)
        vars(self).update(zip(self.__dataclass_fields__, fields, strict=True))

    def __repr__(self) -> str:
        return f"CustomModel({getattr(self.step, '__name__', 'step')}, family={self.family!r})"

    def design(
        self, labels: Labels, moments: Moments, exog: Numeric | None, exposure: Numeric | None
    ) -> None:
        if exposure is not None and not labels.trials:
            raise InputError(NO_EXPOSURE)

    def bind(self, labels: Labels, nonnegative: bool | None = None) -> Recursion:
        if nonnegative is not None:
            raise InputError("nonnegative does not apply to a CustomModel. Set its bounds instead.")
        d, k = len(labels.series), len(labels.exog)
        past = (d,) if self.lags is None else (self.lags, d)
        theta = (len(self.names),)
        signatures = [(theta, past, past, x) for x in ([(k,), (d, k)] if k else [None])]
        family = FAMILIES[self.family].out_of_trials() if labels.trials else FAMILIES[self.family]
        stated = (self.names, self.start, self.lower, self.upper, self.lags)
        if self.state is None:
            return CustomRecursion(family, Link(), d, Snapshot(self.step, signatures), *stated)
        layout = settled_layout(self.step, self.state, signatures)
        step = Snapshot(
            partial(packed_step, layout, self.step), [(*one, (layout.size,)) for one in signatures]
        )
        first = Snapshot(partial(packed_first_state, layout, self.state), [(theta, (d,))])
        return StatefulRecursion(family, Link(), d, step, *stated, first)


def _given_state(state: State) -> GivenState:
    values = jax.tree.map(np.array, state)
    if any(leaf.dtype.kind not in "biuf" for leaf in jax.tree.leaves(values)):
        raise InputError(
            f"state must hold only numbers and arrays, or be a function of theta and the mean; got "
            f"{state!r}."
        )
    return GivenState(values)


def _bounds(names: Sequence[str], bounds: Bounds) -> tuple[tuple[float, ...], tuple[float, ...]]:
    if isinstance(bounds, Mapping):
        if unknown := set(bounds) - set(names):
            raise InputError(
                f"bounds names {listing(unknown)}, but the parameters are {listing(names)}."
            )
        bounds = [bounds.get(name, (None, None)) for name in names]
    if np.shape(np.array(bounds, dtype=object)) != (len(names), 2):
        raise InputError(
            f"bounds must have a (lower, upper) pair for each of the {len(names)} parameters."
        )
    lower = tuple(-np.inf if low is None else float(low) for low, _ in bounds)
    return lower, tuple(np.inf if high is None else float(high) for _, high in bounds)
