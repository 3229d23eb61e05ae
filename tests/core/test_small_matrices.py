import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from mwlse_jax.core.xla.fusing import as_one_kernel
from mwlse_jax.core.xla.small_matrices import by_cholesky, inner, inverse_among, swept, tableau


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


def test_a_table_that_is_swept_in_turns_solves_each_system():
    rng, before = np.random.default_rng(0), np.zeros(7, bool)
    matrix, right = np.cov(rng.normal(size=(7, 20))), rng.normal(size=(7, 1))
    matrix[5, 6] = matrix[6, 5] = 9  # definite with either of the two, and not with both
    with jax.enable_x64(True):
        table, sweep = tableau(matrix, right), jax.jit(swept)
        for rows in ([0, 2, 6], [2, 3, 5], [], [0, 1, 2, 3, 4, 6]):
            after = np.isin(np.arange(7), rows)
            table, before = sweep(table, before, after), after
            inverse = np.linalg.inv(matrix[np.ix_(after, after)])
            solved = inverse @ right[after, 0]
            np.testing.assert_allclose(table[:, :7][np.ix_(after, after)], -inverse)
            np.testing.assert_allclose(table[after, 7], solved)
            rest = right[:, 0] - matrix[:, after] @ solved
            np.testing.assert_allclose(table[~after, 7], rest[~after])
        assert np.isnan(sweep(table, before, np.ones(7, bool))[:, 7]).all()


@pytest.mark.parametrize("gaps", [[], [0], [1, 4, 5], range(5), range(6)], ids=str)
def test_an_inverse_without_some_rows_is_numpys_and_so_is_its_slope(gaps):
    rng = np.random.default_rng(0)
    matrix, move = (np.cov(rng.normal(size=(6, 9))) for _ in range(2))
    kept = ~np.isin(np.arange(6), gaps)

    def ours(matrix):
        return inverse_among(matrix, by_cholesky(matrix, jnp.eye(6)), jnp.asarray(kept))

    def numpys(matrix):
        inverse, among = np.zeros((6, 6)), np.ix_(kept, kept)
        inverse[among] = np.linalg.inv(matrix[among])
        return np.r_[inverse.ravel(), np.linalg.slogdet(matrix[among])[1]]

    with jax.enable_x64(True):
        value, slope = (np.append(*parts) for parts in jax.jvp(ours, (matrix,), (move,)))
    np.testing.assert_allclose(value, numpys(matrix), atol=1e-10)
    differences = (numpys(matrix + 1e-7 * move) - numpys(matrix - 1e-7 * move)) / 2e-7
    np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-6)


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
