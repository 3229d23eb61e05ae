import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from mwlse_jax.studies.draws.margins import gamma_quantile
from tests.support import COUNTS, SIGNS, loop_means, quietly

ROWS = 5000


def draws(kind, means, replications=8, seed=0, **options):
    """Independent rows with the given means."""
    samples = mw.simulate(
        kind(obs_lags=0, mean_lags=0),
        mw.Coefs(means),
        ROWS,
        replications=replications,
        burn=0,
        seed=seed,
        **options,
    )
    return samples.reshape(-1, len(means))


def assert_distributed_as(counts, distribution):
    values = np.arange(counts.max() + 1)
    observed = np.cumsum(np.bincount(counts)) / len(counts)
    assert np.abs(observed - distribution.cdf(values)).max() < 2 / np.sqrt(len(counts))


@pytest.mark.parametrize(("rho", "expected"), [(0.3, 0.177), (0.6, 0.370), (0.9, 0.567)])
def test_counts_have_poisson_margins_and_the_reference_correlation(rho, expected):
    counts = draws(mw.INGARCH, [2, 5], 64, copula=mw.GaussianCopula(rho))
    assert np.corrcoef(counts.T)[0, 1] == pytest.approx(expected, abs=0.006)
    assert_distributed_as(counts[:, 0], stats.poisson(2))
    assert_distributed_as(counts[:, 1], stats.poisson(5))


def test_counts_have_no_cap():
    counts = draws(mw.INGARCH, [0.01, 700], 1, copula=mw.GaussianCopula(0.5))
    assert_distributed_as(counts[:, 0], stats.poisson(0.01))
    assert_distributed_as(counts[:, 1], stats.poisson(700))


@pytest.mark.thorough
def test_negative_binomial_margins():
    counts = draws(
        mw.INGARCH, [2, 5], copula=mw.ClaytonCopula(2), margin=mw.NegativeBinomial([0.5, 4])
    )
    assert_distributed_as(counts[:, 0], stats.nbinom(0.5, 0.5 / 2.5))
    assert_distributed_as(counts[:, 1], stats.nbinom(4, 4 / 9))
    assert np.corrcoef(counts.T)[0, 1] > 0.3


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("copula", "margin", "distribution", "taus"),
    [
        (
            mw.GaussianCopula(0.7, structure="toeplitz"),
            None,
            stats.expon(),
            2 / np.pi * np.arcsin([0.7, 0.49]),
        ),
        (
            mw.StudentCopula([[1, -0.5, 0.2], [-0.5, 1, 0], [0.2, 0, 1]], 3),
            mw.Gamma(2.5),
            stats.gamma(2.5),
            2 / np.pi * np.arcsin([-0.5, 0.2]),
        ),
        (mw.ClaytonCopula(3), mw.Weibull(0.8), stats.weibull_min(0.8), [0.6, 0.6]),
    ],
    ids=["toeplitz", "student", "clayton"],
)
def test_copulas_and_innovations(copula, margin, distribution, taus):
    y = draws(mw.ACD, [1, 1, 1], copula=copula, margin=margin)
    assert stats.kstest(y[:, 2] * distribution.mean(), distribution.cdf).statistic < 2 / np.sqrt(
        len(y)
    )
    assert_allclose(
        [stats.kendalltau(y[:, 0], y[:, j]).statistic for j in (1, 2)], taus, atol=0.012
    )


def test_gamma_quantiles():
    shape = np.array([0.02, 0.3, 1, 7, 400])
    u = np.array([1e-6, 0.01, 0.5, 0.99, 1 - 1e-7])[:, None]
    found = compilation.run(gamma_quantile, (), *np.broadcast_arrays(shape, np.log(u)))
    assert_allclose(found, stats.gamma(shape).ppf(u), rtol=1e-6)


def test_binary_series_follow_their_probabilities():
    y = mw.simulate(mw.BinaryAR(), SIGNS, 20_000, copula=mw.GaussianCopula(0.6), seed=0)
    errors = y - loop_means(SIGNS._replace(A=[SIGNS.A], B=np.array([SIGNS.B])), y)
    assert_allclose(errors[1:].T @ np.c_[np.ones(19_999), y[:-1]] / len(y), 0, atol=0.012)
    assert np.corrcoef(errors.T)[0, 1] > 0.25


@pytest.mark.thorough
def test_a_rich_model_is_recovered_from_its_own_samples():
    ring = mw.Network([(i, (i + 1) % 5) for i in range(5)], directed=False)
    model = mw.INGARCH(
        obs_lags=[1, 4], A="scalar", B=ring, D="common", intercept="common", link="softplus"
    )
    rng, truth = np.random.default_rng(0), np.array([0.6, 0.2, 0.15, 0.3, -0.1, 0.1, 0.5])
    known = {"exog": rng.normal(size=(400, 5, 1)), "exposure": rng.uniform(1, 3, (400, 5))}
    with quietly():
        study = mw.monte_carlo(
            model, truth, 400, series=5, replications=60, copula=mw.GaussianCopula(0.5), **known
        )
    table = study.table()
    assert study.failures.sum() == 0
    assert (table["bias"].abs() < 0.6 * table["RMSE"]).all()
    assert table["coverage"].min() > 0.8


def test_without_a_seed_each_sample_is_new():
    assert len({mw.simulate(mw.INGARCH(), COUNTS, 200).tobytes() for _ in range(20)}) == 20


def test_a_replication_depends_on_the_seed_and_its_number_only(samples):
    def again(**options):
        return mw.simulate(mw.INGARCH(), COUNTS, 200, copula=mw.GaussianCopula(0.7), **options)

    assert np.array_equal(again(seed=1, replications=70)[:12], samples)
    assert np.array_equal(again(seed=1), samples[0])
    assert not np.array_equal(again(seed=2), samples[0])
    flat = np.r_[COUNTS.c, np.diag(COUNTS.A), np.ravel(COUNTS.B)]
    assert np.array_equal(
        mw.simulate(mw.INGARCH(), flat, 200, copula=mw.GaussianCopula(0.7), seed=1), samples[0]
    )


@pytest.mark.parametrize(
    ("model", "coefs", "options", "message"),
    [
        (mw.INGARCH(), COUNTS._replace(A=0.7 * np.eye(2)), {}, "not stationary"),
        (mw.INGARCH(), COUNTS._replace(A=np.full((2, 2), 0.1)), {}, r'entry \[0, 1\].*A="full"'),
        (mw.INGARCH(), COUNTS._replace(c=[1, -1]), {}, r"c\[y2\]"),
        (mw.INGARCH(), COUNTS._replace(B=None), {}, "coefs.B is missing"),
        (mw.BinaryAR(), COUNTS, {}, "probability could pass 1"),
        (mw.INGARCH(), COUNTS, {"copula": mw.GaussianCopula(1.0)}, "between -1 and 1"),
        (mw.INGARCH(), COUNTS, {"margin": mw.Gamma(2)}, "does not suit"),
        (
            mw.INGARCH(nonnegative=False),
            COUNTS._replace(B=-np.eye(2)),
            {"copula": mw.GaussianCopula(0.7)},
            "left the range",
        ),
        (
            mw.CustomModel(
                lambda theta, mean, y, x: theta * mean, names=["a"], start=[1], family="poisson"
            ),
            [30],
            {},
            "exploded",
        ),
        (mw.CategoricalAR(), COUNTS, {}, "categories"),
    ],
)
def test_a_bad_design_is_refused(model, coefs, options, message):
    with pytest.raises(ValueError, match=message):
        mw.simulate(model, coefs, 200, **options)


def test_labelled_coefficients_are_read_by_label():
    expected, names = mw.simulate(mw.INGARCH(), COUNTS, 200, seed=0), ["a", "b"]
    flat = {
        "c[a]": 0.8,
        "c[b]": 1,
        "B[a,a]": 0.35,
        "B[b,a]": 0.15,
        "B[a,b]": 0.12,
        "B[b,b]": 0.35,
        "A[b]": 0.25,
        "A[a]": 0.3,
    }
    tables = mw.Coefs(
        pd.Series(COUNTS.c, names), COUNTS.A, pd.DataFrame(COUNTS.B, names, names).iloc[::-1, ::-1]
    )
    for coefs in (flat, pd.Series(flat), tables):
        assert np.array_equal(mw.simulate(mw.INGARCH(), coefs, 200, seed=0), expected)
    with pytest.raises(mw.InputError, match="exactly the keys"):
        mw.simulate(mw.INGARCH(), pd.Series(flat), 200, series=["north", "south"], seed=0)
