"""`auto_fit` on series whose true conditional means are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mwlse_jax as mw

ROWS, LATER = 1000, 300
NAMES = list("abcdef")
RING = mw.Network(list(zip(NAMES, np.roll(NAMES, -1).tolist(), strict=True)), directed=True)
pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


def panel(kind="counts", *, pushed=0.0, sizes=1.0, neighbours=0.0):
    """The series and their true means. The pool has no member of this form, which has feedback."""
    rng, shape = np.random.default_rng(0), (ROWS + LATER, len(NAMES))
    y, means, state = np.zeros(shape), np.zeros(shape), np.ones(len(NAMES))
    factors, sizes = np.exp(pushed) * np.ones(shape), sizes * np.ones(shape)
    for t in range(len(y)):
        if kind == "binary":
            means[t] = special.expit(3 * (state - 1))
            y[t] = rng.random(len(NAMES)) < means[t]
            past = 2 * y[t]
        else:
            scale = 8 * factors[t] * sizes[t]
            means[t] = scale * state
            y[t] = (
                rng.poisson(means[t])
                if kind == "counts"
                else means[t] * rng.gamma(8, 1 / 8, len(NAMES))
            )
            past = y[t] / scale
        state = 0.25 + 0.3 * state + (0.45 - neighbours) * past + neighbours * RING_WEIGHTS @ past
    return pd.DataFrame(y, columns=NAMES), means


RING_WEIGHTS = np.roll(np.eye(len(NAMES)), 1, axis=1)


def missed(y, means, **given):
    """The share of the true means' variance that the one-step forecasts of the later rows miss."""
    tables = {name: given.pop(name) for name in ("exog", "exposure") if name in given}
    fit = mw.auto_fit(
        y[:ROWS], seasons=(), **given, **{name: table[:ROWS] for name, table in tables.items()}
    )
    assert fit.converged and "failed" not in set(fit.candidates["outcome"])
    found = fit.filter(
        y[ROWS:], **{name: table[ROWS:] for name, table in tables.items()}
    ).fittedvalues
    return ((found.to_numpy() - means[ROWS:]) ** 2).mean() / means[ROWS:].var()


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["counts", "positive", "binary"])
def test_each_kind_of_data(kind):
    assert missed(*panel(kind)) < 0.05


def test_positive_data_may_have_zeros():
    y, means = panel("positive")
    y.iloc[:ROWS:97, 0] = 0
    assert missed(y, means) < 0.05


@pytest.mark.slow
def test_gaps():
    y, means = panel()
    holes = np.random.default_rng(1).random(y.shape) < 0.3
    holes[ROWS - 5 :] = False
    assert missed(y.mask(holes), means) < 0.1


@pytest.mark.slow
def test_a_covariate():
    x = np.random.default_rng(1).standard_normal((ROWS + LATER, 1))
    y, means = panel(pushed=0.3 * x)
    assert missed(y, means, exog=pd.DataFrame(x, columns=["rain"])) < 0.1 < 0.3 < missed(y, means)


@pytest.mark.slow
def test_an_exposure():
    sizes = np.random.default_rng(1).uniform(0.5, 1.5, (ROWS + LATER, len(NAMES)))
    y, means = panel(sizes=sizes)
    assert (
        missed(y, means, exposure=pd.DataFrame(sizes, columns=NAMES))
        < 0.05
        < 0.3
        < missed(y, means)
    )


@pytest.mark.slow
def test_a_network():
    y, means = panel(neighbours=0.3)
    assert missed(y, means, network=RING) < 0.05 < 0.3 < missed(y, means)
