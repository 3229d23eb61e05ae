"""A stage's loss and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from mwlse_jax.backend.small_matrices import inner
from mwlse_jax.recursions.families import nbinom_deviance, nbinom_loss
from mwlse_jax.recursions.jacobian import Jacobian
from mwlse_jax.recursions.recursion import Limits, Recursion
from mwlse_jax.recursions.sample import Sample
from mwlse_jax.solvers.problem import Derivatives, Problem
from mwlse_jax.weights.operator import Weights


def with_slope(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """An elementwise function's value and derivative."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def along_columns(function: Callable[[Array], Array], at: Array, jacobian: Jacobian) -> Array:
    """The derivative of `function` applied to each column of the Jacobian."""
    return jax.vmap(lambda column: jax.jvp(function, (at,), (column,))[1], in_axes=2, out_axes=2)(jacobian.dense())


@dataclass(frozen=True)
class Loss:
    """Half of Σ e'We, or, when `quasi`, half the family's deviance with each cell weighted by scale².

    `quasi` is a traced value, so that all estimators and stages share one compiled solver.
    """

    recursion: Recursion
    sample: Sample
    weights: Weights
    quasi: Array
    inverse_size: Array | None = None  # 1/γ of the negative binomial QMLE

    def _deviance(self, mean: Array) -> Array:
        sample = self.sample
        mean = jnp.where(sample.used, mean, sample.level * sample.size)
        if self.inverse_size is None:
            cells = self.recursion.family.deviance(sample.y, mean, sample.level * sample.size)
        else:
            cells = nbinom_deviance(sample.y, mean, self.inverse_size)
        return jnp.vdot(self.weights.scale**2, cells)

    def _squares(self, mean: Array) -> Array:
        residuals = self.sample.y - mean
        return 0.5 * jnp.vdot(residuals, self.weights.apply(residuals))

    def of_predictors(self, predictors: Array) -> Array:
        return lax.cond(self.quasi, self._deviance, self._squares, self.recursion.mean(predictors, self.sample))

    def reported(self, mean: Array) -> Array:
        """The objective in the documented convention."""
        y, family = self.sample.y, self.recursion.family
        cells = family.loss(y, mean) if self.inverse_size is None else nbinom_loss(y, mean, self.inverse_size)
        return jnp.where(self.quasi, jnp.where(self.sample.used, cells, 0).sum(), 2 * self._squares(mean))

    def _quasi_score(self, mean: Array) -> Array:
        """(λ − y)/V(λ): the derivative that defines a quasi-likelihood."""
        variance = (
            self.recursion.family.variance(mean) if self.inverse_size is None else mean + self.inverse_size * mean**2
        )
        return jnp.where(self.sample.used, self.weights.scale**2 * (mean - self.sample.y) / variance, 0)

    def _cellwise_terms(self, predictors: Array, jacobian: Jacobian) -> tuple[Array, Array]:
        """∂ℓ/∂ν and J'(∂²ℓ/∂ν²)J when the link and the quasi-likelihood act cell by cell."""

        def link(at: Array) -> tuple[Array, Array]:
            return with_slope(lambda values: self.recursion.mean(values, self.sample), at)

        (mean, slope), (_, bend) = jax.jvp(link, (predictors,), (jnp.ones_like(predictors),))
        score, second = lax.cond(
            self.quasi,
            lambda: with_slope(self._quasi_score, mean),
            lambda: (self.weights.apply(mean - self.sample.y), jnp.zeros_like(mean)),
        )
        gram = self.weights.gram(jacobian, jnp.where(self.quasi, 0, slope), second * slope**2 + score * bend)
        return score * slope, gram

    def derivatives(self, theta: Array) -> Derivatives:
        """The Hessian is J'(∂²ℓ/∂ν²)J plus the recursion's curvature contracted with ∂ℓ/∂ν."""
        predictors, jacobian, curvature = self.recursion.linearize(theta, self.sample)
        if self.recursion.family.name == "multinomial":
            gradient = jax.grad(self.of_predictors)
            score, gram = gradient(predictors), inner(jacobian.dense(), along_columns(gradient, predictors, jacobian))
        else:
            score, gram = self._cellwise_terms(predictors, jacobian)
        value = self.of_predictors(predictors)
        return Derivatives(value, jacobian.total(score), gram + curvature(score), jnp.abs(jnp.diag(gram)))

    def variation(self) -> Array:
        """(n,): the size of each series' loss in a row when its mean is held constant."""
        sample = self.sample
        mean = sample.level * sample.size
        squares = (self.weights.scale * (sample.y - mean)) ** 2
        return sample.average(jnp.where(self.quasi, squares / self.recursion.family.variance(mean), squares))

    def balanced(self) -> Weights:
        """Weights that make each series' loss the same size. They move no optimum when the loss splits by series."""
        return self.weights._replace(scale=self.weights.scale / jnp.sqrt(self.variation()))

    def problem(self, limits: Limits) -> Problem:
        recursion, sample = self.recursion, self.sample
        total = self.variation().sum() * sample.active.sum().astype(sample.y.dtype)
        return Problem(
            lambda theta: self.of_predictors(recursion.predictors(theta, sample)),
            lambda theta: self.of_predictors(recursion.scan(recursion.prepare(theta), sample)),
            self.derivatives,
            *limits,
            negligible=float(jnp.finfo(total.dtype).eps) ** 0.5 * total,
        )
