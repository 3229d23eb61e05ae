import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mwlse_jax.core.xla import lanes
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.engine.derivatives.linear_filter import LinearFilter, by_doubling


def test_finished_lanes_retire_and_no_result_changes():
    ends, passes = np.array([1] * 15 + [9]), []

    def count_to(end):
        def step(count):
            jax.debug.callback(lambda _: passes.append(1), count)
            return count + 1

        return lanes.while_loop(lambda count: count < end, step, 0 * end, parts=8)

    assert np.array_equal(lanes.over_lanes(count_to, jnp.asarray(ends), 16), ends)
    # Two lanes a pass, where vmap's own loop would take all 16 nine times.
    assert len(passes) == 2 * 16


def test_a_branch_that_no_lane_takes_is_not_run():
    ran = []

    def rare(value):
        jax.debug.callback(lambda: ran.append(1))
        return -value

    def run(values):
        return lanes.over_lanes(
            lambda value: lanes.cond(value > 2, rare, jnp.square, value), jnp.array(values), 2
        )

    assert run([1, 2]).tolist() == [1, 4] and not ran
    assert run([2, 3]).tolist() == [4, -3] and ran


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(3,), (3, 3), (37, 3, 3), (37, 3, 1)])
@pytest.mark.parametrize("reverse", [False, True])
def test_the_accelerators_filter_is_the_scan(shape, reverse):
    rng = np.random.default_rng(0)
    matrix, inputs, active = rng.random(shape) / 3, rng.random((37, 3, 5)), rng.random(37) < 0.9
    with own_settings():
        doubled = jax.jit(by_doubling, static_argnames="reverse")(
            matrix, inputs, active, reverse=reverse
        )
        assert_allclose(
            doubled,
            LinearFilter((1,), (jnp.asarray(matrix),)).run(inputs, active, reverse=reverse),
            rtol=1e-12,
        )
