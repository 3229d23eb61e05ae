import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import mwlse_jax as mw
from mwlse_jax.backend import compilation
from mwlse_jax.backend.fusing import as_one_kernel
from mwlse_jax.backend.small_matrices import inner


@pytest.mark.parametrize(
    ("rows", "left", "right"),
    [(5, 16384, 5), (16, 5000, 5), (7, 3, 3), (800, 36, 36), (90, 99, 99)],
)
def test_products_of_any_shape_are_numpys(rows, left, right):
    rng = np.random.default_rng(0)
    a, b, weights = rng.random((rows, left)), rng.random((rows, right)), rng.random(rows)
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jax.jit(inner)(a, b, weights), a.T @ (b * weights[:, None]), rtol=1e-12
        )


def test_a_kernel_that_xla_would_share_out_still_compiles():
    values = np.linspace(0, 1, 1_000_000)
    np.testing.assert_allclose(
        compilation.run(lambda x: as_one_kernel(lambda z: jnp.exp(z) + z)(x), (), values),
        np.exp(values) + values,
    )


def test_a_batch_of_one_series_whose_kernel_has_an_argument_that_xla_finds_useless(samples):
    batch = mw.fit_batch(mw.INGARCH(), samples[:2, :, :1])
    np.testing.assert_allclose(
        batch.params[0], mw.fit(mw.INGARCH(), samples[0, :, :1]).params, rtol=1e-6
    )


@pytest.mark.parametrize("library", [jax, jaxlib])
def test_a_version_that_ci_has_not_run_gets_no_loop_mark(monkeypatch, library):
    monkeypatch.setattr(library, "__version__", "0.99.0")
    assert as_one_kernel(jnp.exp) is jnp.exp


def stacks_for_lapack(program):
    for equation in program.eqns:
        if (
            equation.primitive.name in ("cholesky", "triangular_solve", "eigh", "lu")
            and equation.invars[0].aval.ndim > 2
        ):
            yield equation.primitive.name
        for within in jaxprs_in_params(equation.params):
            yield from stacks_for_lapack(within)


@pytest.mark.thorough
def test_lapack_is_never_given_a_stack_which_can_hang_the_thread_pool():
    options = {
        "estimator": "adaptive",
        "missing": "skip",
        "cov_type": "hessian",
        "shrinkage": "auto",
    }
    with jax.enable_x64(True):
        program = jax.make_jaxpr(jax.vmap(lambda y: mw.estimate(mw.INGARCH(), y, **options)))(
            np.ones((2, 30, 7))
        )
        assert list(stacks_for_lapack(jax.make_jaxpr(jnp.linalg.cholesky)(np.ones((2, 3, 3))))) == [
            "cholesky"
        ]
    assert list(stacks_for_lapack(program)) == []
