"""Size and power of the score tests. Run with -s to see the figures of docs/validation.md."""

import jax.numpy as jnp
import numpy as np
import pytest

import mwlse_jax as mw
from tests.statistical.support import assert_nominal, own_seed, rejections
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
    "covariate": lambda fit: fit.score_test(COVARIATE),
    "threshold": lambda fit: fit.linearity_test(draws=199),
    "smooth": lambda fit: fit.linearity_test("smooth", draws=199),
    "interventions": lambda fit: fit.detect_interventions(most=1, draws=39, seed=own_seed(fit)),
}


@pytest.mark.parametrize("name", NULLS)
@pytest.mark.parametrize(
    ("names", "count"),
    [(["covariate", "threshold", "smooth"], 3000), (["interventions"], 1000)],
    ids=["scores", "search"],
)
def test_size(name, names, count):
    tests = {own: TESTS[own] for own in names}
    model, coefs, how, estimator = NULLS[name]
    assert_nominal(
        rejections(name, tests, model, coefs, ROWS, estimator=estimator, replications=count, **how)
    )


def bent(theta, mean, y, x):
    return 1 + 0.2 * mean + jnp.where(y > 4, 0.3 * y + 3, 0.3 * y)


@pytest.mark.parametrize(
    ("label", "names", "model", "coefs", "exog"),
    [
        ("covariate", ["covariate"], mw.INGARCH(), ONE._replace(D=[[2]]), COVARIATE),
        (
            "pulse",
            ["interventions"],
            mw.INGARCH(),
            ONE._replace(D=[[15]]),
            mw.intervention(ROWS, 99, kind="pulse"),
        ),
        (
            "step",
            ["interventions"],
            mw.INGARCH(),
            ONE._replace(D=[[1.5]]),
            mw.intervention(ROWS, 100),
        ),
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
    with quietly():
        fits = [
            mw.fit(mw.INGARCH(), y, estimator="qmle")
            for y in mw.simulate(model, coefs, ROWS, exog=exog, replications=100, seed=0)
        ]
        rates = {
            name: float(np.mean([TESTS[name](fit).pvalue <= 0.05 for fit in fits]))
            for name in names
        }
    print(f"\n{label}: {rates}")
    assert min(rates.values()) > 0.4
