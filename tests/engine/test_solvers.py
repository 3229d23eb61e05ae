import os
import platform
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.solvers.jaxopt_names import IterativeSolver
from mwlse_jax.engine.solvers.newton import ProjectedNewton
from mwlse_jax.engine.solvers.problem import Derivatives, Point, Problem
from mwlse_jax.engine.solvers.quadratic import Step, constrained_step
from tests.engine.test_reference import CASES, PUBLISHED, fit_case
from tests.support import diagonal_full, loop_means, quietly

LBFGS = optax.lbfgs()


def test_the_newton_step_solves_its_quadratic_programme():
    rng = np.random.default_rng(0)
    for _ in range(30):
        root, gradient = rng.normal(size=(12, 6)), 4 * rng.normal(size=6)
        matrix, lower, upper = root.T @ root, -rng.random(6).round(), 0.5 + rng.random(6)
        rows, slack = np.kron(np.eye(2), np.ones(3)), 0.3 * rng.random(2).round()
        step = compilation.run(constrained_step, (), matrix, gradient, lower, upper, rows, slack)
        expected = optimize.minimize(
            lambda p, g=gradient, h=matrix: g @ p + p @ h @ p / 2,
            np.zeros(6),
            bounds=optimize.Bounds(lower, upper),
            constraints=optimize.LinearConstraint(rows, ub=slack),
            tol=1e-14,
        )
        assert step.solved
        assert_allclose(step.move, expected.x, atol=1e-5)
        # As on an accelerator, where it pauses.
        last = compilation.run(Step.unbegun, (), gradient, rows)
        while last.unfinished:
            last = compilation.run(
                constrained_step, (), matrix, gradient, lower, upper, rows, slack, last
            )
        assert last.rounds == step.rounds
        assert_allclose(last.move, step.move, atol=1e-12)


def test_the_newton_solver_is_a_jaxopt_solver():
    def rosenbrock(x):
        return 1 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    def at(x):
        return Point(x, rosenbrock(x))

    def derivatives(point):
        x = point.params
        hessian = jax.hessian(rosenbrock)(x)
        return Derivatives(
            rosenbrock(x), jax.grad(rosenbrock)(x), hessian, jnp.abs(jnp.diag(hessian))
        )

    with jax.enable_x64(True):
        box = jnp.array([-2.0, -2.0]), jnp.array([0.5, 2.0])
        solver = ProjectedNewton(
            Problem(at, rosenbrock, derivatives, *box, jnp.zeros((0, 2)), jnp.zeros(0), 0.0),
            1e-10,
            200,
        )
        params, state = solver.run(jnp.array([-1.2, 1.0]))
    assert isinstance(solver, IterativeSolver)
    assert state.status == 0
    assert_allclose(params, [0.5, 0.25])


def sticky_signs():
    """Two binary series whose best fit would have a row sum above 1."""
    rng, y = np.random.default_rng(0), np.ones((200, 2))
    for t in range(1, 200):
        y[t] = rng.random(2) < [0.1 + 0.89 * y[t - 1].max(), 0.2 + 0.4 * y[t - 1, 1]]
        y[t, 0] *= t % 25 > 1 or y[t - 1].min() > 0
    return y


@pytest.mark.thorough
def test_adam_reaches_the_same_optimum_on_a_row_sum():
    y = sticky_signs()
    model = mw.BinaryAR(mean_lags=0)
    solver = optax.adam(optax.exponential_decay(0.02, 3000, 0.5))
    newton, other = (
        mw.fit(model, y, estimator="lse", solver=choice) for choice in ("newton", solver)
    )
    assert other.converged
    assert (np.abs(other.params - newton.params) < 0.01 * newton.bse).all()


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["lbfgsb", LBFGS], ids=["lbfgsb", "optax.lbfgs"])
@pytest.mark.parametrize("estimator", ["qmle", "mwlse"])
def test_other_solvers_reach_the_same_optimum(meningo, solver, estimator):
    newton, other = (
        mw.fit(mw.INGARCH(), meningo, estimator=estimator, solver=choice)
        for choice in ("newton", solver)
    )
    assert other.converged
    assert (np.abs(other.params - newton.params) < 0.01 * newton.bse).all()


def test_a_row_sum_constraint_gives_the_constrained_optimum():
    y = sticky_signs()
    fit = mw.fit(mw.BinaryAR(mean_lags=0), y, estimator="lse")
    design = np.c_[np.ones(199), y[:-1]]
    expected = optimize.minimize(
        lambda row: ((y[1:, 0] - design @ row) ** 2).sum(),
        np.full(3, 0.2),
        bounds=[(0, 1)] * 3,
        constraints=optimize.LinearConstraint(np.ones(3), ub=1),
        tol=1e-13,
    )
    first_row = ["c[y1]", "B[y1,y1]", "B[y1,y2]"]
    assert expected.x.sum() == pytest.approx(1)
    assert_allclose(fit.params[first_row], expected.x, atol=1e-5)
    assert fit.on_bound[first_row].all()
    assert not fit.on_bound["B[y2,y2]"]


def test_every_converged_fit_meets_its_optimality_conditions(samples):
    rng, on_bound = np.random.default_rng(0), 0
    # Short and shuffled samples put estimates on their bounds.
    for y in [*samples[:4, :60], *(rng.permutation(sample)[:80] for sample in samples[:4])]:
        for estimator in ("qmle", "lse"):
            with quietly():
                fit = mw.fit(mw.INGARCH(), y, estimator=estimator)

            def loss(theta, y=y, estimator=estimator):
                mean = loop_means(diagonal_full(theta, 2), y)
                return ((y - mean) ** 2 if estimator == "lse" else mean - y * np.log(mean))[
                    1:
                ].sum()

            theta = fit.params.to_numpy()
            gradient = np.array(
                [(loss(theta + move) - loss(theta - move)) / 2e-6 for move in 1e-6 * np.eye(8)]
            )
            inwards = np.where(theta == 1, -gradient, gradient)
            assert fit.converged
            assert fit.objective == pytest.approx(loss(theta))
            assert (np.where(fit.on_bound, -inwards, np.abs(gradient)) < 1e-3).all()
            on_bound += fit.on_bound.sum()
    assert on_bound > 10


def test_running_out_of_iterations_is_said(pair):
    with pytest.warns(mw.ConvergenceWarning, match="raise maxiter"):
        fit = mw.fit(mw.INGARCH(), pair, maxiter=1)
    assert not fit.converged
    assert "NO" in str(fit.summary())


@pytest.mark.parametrize("solver", ["lbfgsb", LBFGS], ids=["lbfgsb", "optax.lbfgs"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_other_solvers_give_the_reference_fits(name, solver):
    for estimator, published in PUBLISHED.items():
        with quietly():
            fit = fit_case(
                name, estimator, solver=solver, start=published if name == "it_stocks" else None
            )
        assert fit.converged
        assert (np.abs(fit.params - CASES[name][estimator]["params"]) <= 0.02 * fit.bse).all()


@pytest.mark.skipif(
    platform.machine() not in ("x86_64", "AMD64"), reason="these are x86's instruction sets"
)
@pytest.mark.parametrize("instructions", ["SSE4_2", "AVX2"])
@pytest.mark.slow
def test_they_do_so_with_the_rounding_of_older_processors(instructions):
    test = f"{__file__}::test_other_solvers_give_the_reference_fits"
    environment = os.environ | {"XLA_FLAGS": f"--xla_cpu_max_isa={instructions}"}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-m", "slow", test],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


def test_a_line_search_is_not_held_up_by_estimates_on_their_bounds(meningo):
    fit = mw.fit(mw.INGARCH(), meningo, estimator="mwlse", solver=LBFGS)
    assert fit.on_bound.sum() == 5
    assert fit.iterations < 1000  # one that stalls waits for 1,000 steps before it gives up
