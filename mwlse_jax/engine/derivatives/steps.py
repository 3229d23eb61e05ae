"""The general route to a recursion's derivatives: autodiff, of the step alone if possible.

Autodiff through a scan pays for each operation in each row. So the step is differentiated for all
rows at once, and only a linear filter runs through time: J_t = ∂ν_t/∂θ + Σ_l (∂ν_t/∂ν_{t-l})
J_{t-l}. That needs an (n, n) matrix for each row unless the series are separate, so many series
that depend on each other go through the scan after all.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.core.types import Cells, Theta
from mwlse_jax.core.xla.small_matrices import WRITTEN_OUT, inner
from mwlse_jax.engine.derivatives.jacobian import Jacobian, Linearization, Slots
from mwlse_jax.engine.derivatives.linear_filter import LinearFilter
from mwlse_jax.engine.recursion import Prepared, Recursion
from mwlse_jax.engine.rollout import run_over
from mwlse_jax.engine.sample import Sample, lagged

# θ and the (T, n) predictors at each lag, to the (T, n) predictors. Row t of the result depends on
# row t only.
AllSteps = Callable[[Array, list[Array]], Array]
Lags = tuple[int, ...]


class LongStep(Recursion):
    """Its step is so long that autodiff of its reverse pass compiles for four times as long.

    Its curvature is therefore a forward difference of exact gradients.
    """


class Steps(Recursion):
    """θ's past acts only through past predictors, so that all rows' steps can be taken at once."""

    @abstractmethod
    def carried_lags(self, gaps: bool) -> Lags:
        """The lags at which a past predictor reaches the present one."""

    @abstractmethod
    def all_steps(
        self, prepared: Prepared, past: list[Array], predictors: Cells, sample: Sample
    ) -> Cells:
        """`past` has the predictors at the carried lags; `predictors` gives the others."""

    def row_slots(self, gaps: bool) -> Slots | None:
        """Each component's parameters, if it depends on no others, not even through past means."""
        return None

    def unstack(self, filled: Array) -> Prepared:
        """As `Parameters.prepare`, from the (n, w) values of the `row_slots`."""
        return [filled]

    def is_linear(self) -> bool:
        """Whether the mean is linear in the past, so that its forecasts are exact."""
        return False

    def predictors(self, theta: Theta, sample: Sample) -> Cells:
        """Without feedback there is no loop. A linear mean of separate series runs as a filter."""
        gaps, nothing = sample.observed is not None, jnp.zeros_like(sample.y)
        lags = self.carried_lags(gaps)
        if lags and (gaps or not self.is_linear() or self.row_slots(gaps) is None):
            return run_over(self, theta, sample).predictors
        steps = partial(
            self.all_steps, self.params.prepare(theta), predictors=nothing, sample=sample
        )
        inputs, feedback = own_feedback(steps, [nothing] * len(lags), lags)
        inputs = jnp.where(sample.active[:, None], inputs, self.link.predictor(sample.init))
        return feedback.run(inputs, sample.active)

    def linearize(self, theta: Theta, predictors: Cells, sample: Sample) -> Linearization:
        gaps = sample.observed is not None
        slots, lags = self.row_slots(gaps), self.carried_lags(gaps)
        if slots is None and self.n > WRITTEN_OUT and lags:
            return linearize_scan(self, theta, sample)
        ready = self.params.prepare if slots is None else self.unstack

        def steps(at: Array, past: list[Array]) -> Cells:
            return self.all_steps(ready(at), past, predictors, sample)

        if slots is None:
            return linearize_steps(steps, theta, predictors, lags, sample.active)
        return linearize_rows(steps, slots, theta, predictors, lags, sample.active)


class Adjoint(Recursion):
    """Its gradient needs no Jacobian, and so costs a small part of a Hessian."""

    @abstractmethod
    def has_adjoint(self, sample: Sample) -> bool: ...

    @abstractmethod
    def pullback(self, theta: Theta, predictors: Cells, sample: Sample, cells: Cells) -> Theta:
        """Σ J_t'v_t."""


def predictors_of(recursion: Recursion, theta: Theta, sample: Sample) -> Cells:
    """ν in every row, by the quickest route."""
    own = recursion.facet(Steps)
    return own.predictors(theta, sample) if own else run_over(recursion, theta, sample).predictors


def linearized(recursion: Recursion, theta: Theta, at: Cells, sample: Sample) -> Linearization:
    """The derivatives of the predictors, which are `at` these values."""
    if own := recursion.facet(Steps):
        return own.linearize(theta, at, sample)
    return linearize_scan(recursion, theta, sample)


def row_slots(recursion: Recursion, gaps: bool) -> Slots | None:
    return own.row_slots(gaps) if (own := recursion.facet(Steps)) else None


def is_separable(recursion: Recursion, gaps: bool) -> bool:
    """Whether each series has its own parameters, and a mean that depends on no others."""
    return recursion.n == 1 or (
        (slots := row_slots(recursion, gaps)) is not None and not slots.shared
    )


def is_linear(recursion: Recursion) -> bool:
    return (own := recursion.facet(Steps)) is not None and own.is_linear()


def feeds_back(recursion: Recursion) -> bool:
    """Whether past means act on later ones."""
    return (own := recursion.facet(Steps)) is None or bool(own.carried_lags(gaps=False))


def jacobian_width(recursion: Recursion, gaps: bool) -> int:
    slots = row_slots(recursion, gaps)
    return recursion.size if slots is None else min(slots.index.shape[1], recursion.size)


def linearize_steps(
    steps: AllSteps, theta: Array, predictors: Array, lags: Lags, active: Array
) -> Linearization:
    """The derivatives in all of θ, from those of the step."""
    past, n, m = [lagged(predictors, lag) for lag in lags], predictors.shape[1], len(theta)

    def masked(at: Array, shifts: Array) -> Array:
        moved = [values + shift for values, shift in zip(past, shifts, strict=True)]
        return jnp.where(active[:, None], steps(at, moved), 0)

    direct, carried = jax.jacfwd(masked, (0, 1))(theta, jnp.zeros((len(lags), n), theta.dtype))
    feedback = LinearFilter(lags, tuple(carried[:, :, k] for k in range(len(lags))))
    values = feedback.run(direct, active)

    def curvature(cells: Array) -> Array:
        directions = (jnp.eye(m, dtype=theta.dtype), values)
        own, through, moves = _second_order(
            steps, (theta, past), directions, feedback, cells, active
        )
        return own + sum(inner(move, part) for move, part in zip(moves, through, strict=True))

    return Linearization(Jacobian(values), curvature)


def own_feedback(
    steps: Callable[[list[Array]], Cells], past: list[Array], lags: Lags
) -> tuple[Cells, LinearFilter]:
    """The steps' values and slopes at each lag, if a series reads only its own past ν."""
    values, slope = jax.linearize(steps, past)
    units = ([jnp.full_like(values, k == j) for k in range(len(lags))] for j in range(len(lags)))
    return values, LinearFilter(lags, tuple(slope(unit)[..., None] for unit in units))


def linearize_rows(
    steps: AllSteps, slots: Slots, theta: Theta, predictors: Cells, lags: Lags, active: Array
) -> Linearization:
    """The derivatives when each series depends only on its own row of slots.

    One direction can then move the same slot of every row.

    `steps` takes the (n, w) slot values in place of θ.
    """
    past, filled = [lagged(predictors, lag) for lag in lags], slots.fill(theta)
    units = jnp.broadcast_to(
        jnp.eye(filled.shape[1], dtype=theta.dtype), (*filled.shape, filled.shape[1])
    )

    def masked(at: Array, before: list[Array]) -> Cells:
        return jnp.where(active[:, None], steps(at, before), 0)

    direct = jax.vmap(
        jax.linearize(lambda at: masked(at, past), filled)[1], in_axes=-1, out_axes=-1
    )(units)
    feedback = own_feedback(partial(masked, filled), past, lags)[1]
    values = feedback.run(direct, active)

    def curvature(cells: Array) -> Array:
        own, through, moves = _second_order(
            steps, (filled, past), (units, values), feedback, cells, active
        )
        pairs = zip(moves, through, strict=True)
        return own + sum(jnp.einsum("tia,tib->iab", move, part) for move, part in pairs)

    return Linearization(Jacobian(values, slots), curvature)


def _second_order(
    steps: AllSteps,
    at: tuple[Array, list[Array]],
    directions: tuple[Array, Array],
    feedback: LinearFilter,
    cells: Cells,
    active: Array,
) -> tuple[Array, list[Array], list[Array]]:
    """The pieces of the curvature, along each of the `directions`.

    Returns how the gradient of adjoint·ν changes in θ, how it changes in each past predictor, and
    how those predictors move.
    """
    adjoint = jnp.where(active[:, None], feedback.transposed().run(cells, active, reverse=True), 0)
    gradient = jax.grad(lambda point, before: jnp.vdot(adjoint, steps(point, before)), (0, 1))
    moves = [lagged(directions[1], lag) for lag in feedback.lags]
    own, through = jax.vmap(lambda *move: jax.jvp(gradient, at, move)[1], in_axes=-1, out_axes=-1)(
        directions[0], moves
    )
    return own, through, moves


def linearize_scan(recursion: Recursion, theta: Theta, sample: Sample) -> Linearization:
    """The derivatives by autodiff through the scan, which forms no (n, n) matrix a row."""
    long = recursion.facet(LongStep)
    update = jax.checkpoint(recursion.update, prevent_cse=False) if long else None

    def predict(at: Theta) -> Cells:
        return run_over(recursion, at, sample, update=update).predictors

    def curvature(cells: Cells) -> Array:
        gradient = jax.grad(lambda at: jnp.vdot(cells, predict(at)))
        if not long:
            return jax.jacfwd(gradient)(theta)
        sizes = jnp.sqrt((jacobian**2).mean((0, 1)))
        units = jnp.where(recursion.params.dynamic | (sizes == 0), 1, sizes)
        steps = jnp.finfo(theta.dtype).eps ** 0.5 / units
        slopes = jax.vmap(gradient)(jnp.vstack([theta, theta + jnp.diag(steps)]))
        changes = (slopes[1:] - slopes[0]) / steps[:, None]
        return (changes + changes.T) / 2

    jacobian = jax.jacfwd(predict)(theta)
    return Linearization(Jacobian(jacobian), curvature)
