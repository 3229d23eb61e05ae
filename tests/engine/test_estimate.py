import jax
import numpy as np
from numpy.testing import assert_allclose

import mwlse_jax as mw

MODEL = mw.INGARCH()


def test_estimate_works_under_jit_and_vmap_in_float64(samples):
    expected = mw.fit_batch(MODEL, samples[:3])
    result = jax.vmap(jax.jit(lambda y: mw.estimate(MODEL, y)))(
        np.concatenate([samples[:3], -samples[:1]])
    )
    assert not jax.config.jax_enable_x64
    assert list(np.asarray(result.status)) == [0, 0, 0, mw.Status.UNUSABLE_DATA]
    assert_allclose(np.asarray(result.params)[:3], expected.params, atol=1e-9)
    assert_allclose(np.asarray(result.first_stage.bse)[:3], expected.first_stage.bse, atol=1e-9)
