"""A stage's loss and its derivatives."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from mwlse_jax.core.types import Cells, Scalar, Theta
from mwlse_jax.core.xla import lanes
from mwlse_jax.core.xla.small_matrices import inner
from mwlse_jax.engine.derivatives.bordered import Bordered, Matrix, plus
from mwlse_jax.engine.derivatives.jacobian import Jacobian, along_columns, with_slope
from mwlse_jax.engine.derivatives.steps import Adjoint, linearized, predictors_of, row_slots
from mwlse_jax.engine.families import Family, nbinom_deviance, nbinom_loss
from mwlse_jax.engine.guards import Barrier, Floor, needs_barrier
from mwlse_jax.engine.recursion import Limits, Recursion
from mwlse_jax.engine.rollout import mean_of, run_over
from mwlse_jax.engine.sample import Sample
from mwlse_jax.engine.shrinkage import Penalty
from mwlse_jax.engine.solvers.problem import Derivatives, Point, Problem
from mwlse_jax.engine.weights.operator import Weights


@dataclass(frozen=True)
class Loss:
    """Half of Σ e'We; or if `quasi`, half the family's deviance, weighted by scale².

    `quasi` is a traced value, so that all estimators and stages share one compiled solver.
    """

    recursion: Recursion
    sample: Sample
    weights: Weights
    quasi: Array
    inverse_size: Array | None = None  # 1/γ of the negative binomial QMLE
    restrained: Array | bool = False  # whether an earlier fit reached the floor
    bordered: bool = False  # whether its matrices are kept as `Bordered`
    penalty: Penalty | None = None
    guarded: Array | bool = False  # whether a barrier keeps the means in range, if signs do not
    before: Cells | None = None  # the means that the weights came from, for that barrier
    floor: Floor | None = field(init=False)
    barrier: Barrier | None = field(init=False)

    def __post_init__(self) -> None:
        recursion, sample, floor, barrier = self.recursion, self.sample, None, None
        if recursion.link.needs_floor:
            slots = row_slots(recursion, sample.observed is not None) if self.bordered else None
            restrained = jnp.asarray(self.restrained)
            floor = Floor.under(recursion, sample, self.variation(), self.quasi, restrained, slots)
        if needs_barrier(recursion):
            guarded = jnp.asarray(self.guarded)
            barrier = Barrier.around(
                recursion.family, sample, self.variation(), guarded, self.before
            )
        vars(self).update(floor=floor, barrier=barrier)

    @property
    def family(self) -> Family:
        return self.recursion.family.given(self.sample.size)

    def _deviance(self, mean: Array) -> Array:
        sample = self.sample
        mean = jnp.where(sample.used, mean, sample.level * sample.size)
        if self.inverse_size is None:
            cells = self.family.deviance(sample.y, mean, sample.level * sample.size)
        else:
            cells = nbinom_deviance(sample.y, mean, self.inverse_size)
        return jnp.vdot(self.weights.scale**2, cells)

    def _squares(self, mean: Array) -> Array:
        residuals = self.sample.y - mean
        return 0.5 * jnp.vdot(residuals, self.weights.apply(residuals))

    def _misfit(self, predictors: Cells) -> Scalar:
        mean = mean_of(self.recursion, predictors, self.sample)
        value = lanes.cond(self.quasi, self._deviance, self._squares, mean)
        return value if self.barrier is None else value + self.barrier.value(mean)

    def _value(self, theta: Theta, predictors: Cells) -> Scalar:
        value = self._misfit(predictors) + (
            self.floor.value(theta, predictors) if self.floor else 0
        )
        return value if self.penalty is None else value + self.penalty.value(theta)

    def gram(
        self, weights: Weights, jacobian: Jacobian, slope: Array, extra: Array | float
    ) -> Matrix:
        return (weights.bordered_gram if self.bordered else weights.gram)(jacobian, slope, extra)

    def penalized(self, matrix: Matrix, metric: Theta) -> tuple[Matrix, Theta]:
        """A curvature, and the diagonal that gives its scale, with the penalty's."""
        if self.penalty is None:
            return matrix, metric
        return plus(matrix, self.penalty.hessian()), metric + self.penalty.metric()

    def reported(self, mean: Array) -> Array:
        """The objective in the documented convention."""
        y, family, inverse = self.sample.y, self.family, self.inverse_size

        def quasi() -> Scalar:
            cells = family.loss(y, mean) if inverse is None else nbinom_loss(y, mean, inverse)
            return jnp.where(self.sample.used, cells, 0).sum()

        return lanes.cond(self.quasi, quasi, lambda: 2 * self._squares(mean))

    def _quasi_score(self, mean: Array) -> Array:
        """(λ − y)/V(λ): the derivative that defines a quasi-likelihood."""
        inverse = self.inverse_size
        variance = self.family.variance(mean) if inverse is None else mean + inverse * mean**2
        return jnp.where(
            self.sample.used, self.weights.scale**2 * (mean - self.sample.y) / variance, 0
        )

    def _cellwise_terms(self, predictors: Cells) -> tuple[Cells, Cells, Cells]:
        """∂ℓ/∂ν, and ∂²ℓ/∂ν² as `gram` takes it, if the link and the loss act cell by cell."""

        def link(at: Array) -> tuple[Array, Array]:
            return with_slope(lambda values: mean_of(self.recursion, values, self.sample), at)

        (mean, slope), (_, bend) = jax.jvp(link, (predictors,), (jnp.ones_like(predictors),))
        score, second = lanes.cond(
            self.quasi,
            lambda: with_slope(self._quasi_score, mean),
            lambda: (self.weights.apply(mean - self.sample.y), jnp.zeros_like(mean)),
        )
        if self.barrier is not None:
            push, resistance = self.barrier.in_means(mean)
            score, second = score + push, second + resistance
        first, second = score * slope, second * slope**2 + score * bend
        if self.floor is not None:
            push, resistance = self.floor.in_predictors(predictors)
            first, second = first + push, second + resistance
        return first, jnp.where(self.quasi, 0, slope), second

    def at(self, theta: Theta) -> Point:
        predictors = predictors_of(self.recursion, theta, self.sample)
        return Point(theta, self._value(theta, predictors), predictors)

    def derivatives(self, point: Point) -> Derivatives:
        """The Hessian is J'(∂²ℓ/∂ν²)J plus the recursion's curvature contracted with ∂ℓ/∂ν."""
        theta, value, predictors = point
        jacobian, curvature = linearized(self.recursion, theta, predictors, self.sample)
        gram: Matrix
        if not self.family.cellwise:
            gradient = jax.grad(self._misfit)
            score = gradient(predictors)
            gram = inner(jacobian.dense(), along_columns(gradient, predictors, jacobian))
        else:
            score, slope, extra = self._cellwise_terms(predictors)
            gram = self.gram(self.weights, jacobian, slope, extra)
        blocks = curvature(score)
        bend = blocks if jacobian.slots is None else Bordered(jacobian.slots, blocks)
        metric = gram.diagonal()
        if self.barrier is not None and self.family.cellwise:
            # The barrier is steep in one direction only, and must not shorten the steps along it.
            steep = self.barrier.in_means(mean_of(self.recursion, predictors, self.sample))[1]
            squares = Jacobian(jacobian.values**2, jacobian.slots)
            metric -= squares.total(steep * self.sample.size**2)
        hessian, metric = self.penalized(plus(gram, bend), jnp.abs(metric))
        if self.floor is not None:
            hessian = plus(hessian, self.floor.in_parameters(theta)[1])
        return Derivatives(value, jacobian.total(score) + self._push(theta), hessian, metric)

    def _push(self, theta: Theta) -> Theta | int:
        """The gradient of the terms that depend on θ alone."""
        push = self.floor.in_parameters(theta)[0] if self.floor else 0
        return push if self.penalty is None else push + self.penalty.gradient(theta)

    def variation(self) -> Array:
        """(n,): the size of each series' loss in a row when its mean is held constant."""
        sample = self.sample
        mean = sample.level * sample.size
        squares = (self.weights.scale * (sample.y - mean)) ** 2
        return sample.average(jnp.where(self.quasi, squares / self.family.variance(mean), squares))

    def balanced(self) -> Weights:
        """Weights that make each series' loss the same size.

        They move no optimum when the loss splits by series.
        """
        variation = self.variation()
        return self.weights._replace(
            scale=self.weights.scale / jnp.sqrt(jnp.where(variation > 0, variation, 1))
        )

    def problem(self, limits: Limits, free: Array) -> Problem:
        """The solver sees no slope in a parameter that is not `free`."""
        recursion, sample = self.recursion, self.sample
        total = self.variation().sum() * sample.active.sum().astype(sample.y.dtype)
        own = recursion.facet(Adjoint)
        quick = own and own.has_adjoint(sample) and self.family.cellwise and not self.bordered

        def gradient(point: Point) -> Theta:
            assert own is not None
            theta, score = point.params, self._cellwise_terms(point.work)[0]
            total = own.pullback(theta, point.work, sample, score)
            return jnp.where(free, total + self._push(theta), 0)

        def gains(old: Point, new: Point) -> Array:
            """By the midpoint rule, which is exact for the squares of a linear mean."""
            score = self._cellwise_terms((old.work + new.work) / 2)[0]
            assert slots is not None
            push = self._push((old.params + new.params) / 2) * (old.params - new.params)
            return (score * (old.work - new.work)).sum(0) + slots.fill(push).sum(1)

        slots = row_slots(recursion, sample.observed is not None)
        apart = slots and self.bordered and self.penalty is None and not slots.shared
        return Problem(
            self.at,
            lambda theta: self._value(theta, run_over(recursion, theta, sample).predictors),
            lambda point: self.derivatives(point).restricted(free),
            *limits,
            negligible=float(jnp.finfo(total.dtype).eps) ** 0.5 * total,
            gradient=gradient if quick else None,
            gains=gains if apart else None,
        )
