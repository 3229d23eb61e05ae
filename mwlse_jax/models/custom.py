"""A model from the user's own step function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from mwlse_jax.backend.user_functions import Snapshot
from mwlse_jax.base.arrays import as_floats
from mwlse_jax.base.errors import InputError, listing, require_choice, require_count
from mwlse_jax.base.labels import Labels
from mwlse_jax.base.limits import MOST_LAGS
from mwlse_jax.distributions.families import FAMILIES
from mwlse_jax.models.custom_state import (
    FirstState,
    GivenState,
    packed_first_state,
    packed_step,
    settled_layout,
)
from mwlse_jax.models.model import Model
from mwlse_jax.recursions.custom import CustomRecursion, StatefulRecursion
from mwlse_jax.recursions.links import Link
from mwlse_jax.recursions.recursion import Recursion, State
from mwlse_jax.storage import stored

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
        outside = [
            name
            for name, *row in zip(names, lower, values, upper, strict=True)
            if row != sorted(row)
        ]
        if outside:
            raise InputError(
                f"The start of {listing(outside)} lies outside its bounds. Move it inside."
            )
        lags = None if lags is None else require_count("lags", lags, most=MOST_LAGS)
        first = state if state is None or callable(state) else _given_state(state)
        fields = (step, names, tuple(values.tolist()), lower, upper, family, lags, first)
        for name, value in zip(self.__dataclass_fields__, fields, strict=True):
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"CustomModel({getattr(self.step, '__name__', 'step')}, family={self.family!r})"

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
