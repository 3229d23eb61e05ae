"""Size and power of the score tests. Run with -s to see the figures that docs/validation.md quotes."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mwlse_jax as mw
from tests.support import COUNTS, DURATIONS, quietly

pytestmark = pytest.mark.slow
ROWS, ONE = 200, mw.Coefs([1.5], [[0.3]], [[0.4]])
NULLS = {
    "Poisson, one series": (mw.INGARCH(), ONE, {}, "qmle"),
    "overdispersed and correlated": (
        mw.INGARCH(),
        COUNTS,
        {"margin": mw.NegativeBinomial(4), "copula": mw.GaussianCopula(0.7)},
        "adaptive",
    ),
    "durations": (mw.ACD(), DURATIONS, {"copula": mw.GaussianCopula(0.5)}, "mwlse"),
}
COVARIATE = np.random.default_rng(0).random((ROWS, 1))
TESTS = {
    "covariate": lambda fit: fit.score_test(COVARIATE).pvalue,
    "threshold": lambda fit: fit.linearity_test(draws=199).pvalue,
    "smooth": lambda fit: fit.linearity_test("smooth", draws=199).pvalue,
    "interventions": lambda fit: fit.detect_interventions(most=1, draws=39, seed=int(1e3 * abs(fit.objective))).pvalue,
}


def rejections(model, samples, estimator, names):
    with quietly():
        fits = (mw.fit(model, y, estimator=estimator) for y in samples)
        pvalues = pd.DataFrame([{name: TESTS[name](fit) for name in names} for fit in fits])
    return (pvalues <= 0.05).mean()


@pytest.mark.parametrize("name", NULLS)
def test_size(name):
    model, coefs, how, estimator = NULLS[name]
    rates = rejections(model, mw.simulate(model, coefs, ROWS, replications=1000, **how), estimator, TESTS)
    print(f"\n{name}: {rates.to_dict()}")
    assert rates.between(0.035, 0.065).all()


def bent(theta, mean, y, x):
    return 1 + 0.2 * mean + jnp.where(y > 4, 0.3 * y + 3, 0.3 * y)


@pytest.mark.parametrize(
    ("label", "names", "model", "coefs", "exog"),
    [
        ("covariate", ["covariate"], mw.INGARCH(), ONE._replace(D=[[2]]), COVARIATE),
        ("pulse", ["interventions"], mw.INGARCH(), ONE._replace(D=[[15]]), mw.intervention(ROWS, 99, kind="pulse")),
        ("step", ["interventions"], mw.INGARCH(), ONE._replace(D=[[1.5]]), mw.intervention(ROWS, 100)),
        (
            "bend",
            ["threshold", "smooth"],
            mw.CustomModel(bent, names=["unused"], start=[0], family="poisson"),
            [0],
            None,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_power(label, names, model, coefs, exog):
    rates = rejections(mw.INGARCH(), mw.simulate(model, coefs, ROWS, exog=exog, replications=100), "qmle", names)
    print(f"\n{label}: {rates.to_dict()}")
    assert rates.min() > 0.4
