"""Each working covariance against its formula in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from mwlse_jax.engine.options import Options
from mwlse_jax.engine.plan import build_sample
from mwlse_jax.fitting.intake import dataset_of
from tests.support import SEATBELT_COUNTS, diagonal_full, loop_means, numerical_jacobian

ROWS, D = 40, 3
RNG = np.random.default_rng(0)
MEAN = RNG.uniform(2, 6, (ROWS, D))
Y = RNG.poisson(MEAN * RNG.gamma(4, 1 / 4, (ROWS, 1))).astype(float)
Y[:, 2] = np.round(MEAN[:, 2])  # underdispersed
E2 = ((Y - MEAN) ** 2)[1:]
PEARSON = ((Y - MEAN) / np.sqrt(MEAN))[1:]
UNIT = PEARSON / np.linalg.norm(PEARSON, axis=0)
SAMPLE = UNIT.T @ UNIT
FIXED = np.array([[1, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1]])


def _build(plan, inputs, controls, fitted):
    sample = build_sample(plan.recursion, inputs, controls.init, gaps=plan.gaps)
    weights, working = plan.recipe.build(plan.recursion.family, sample, fitted, controls.trust)
    units = jnp.eye(fitted.shape[1])
    return jnp.stack(
        [weights.apply(jnp.broadcast_to(unit, fitted.shape)) for unit in units], axis=-1
    )[1:], working


def build(y=Y, mean=MEAN, model=None, **options):
    """W_t for t > 1 as dense matrices, and the record of the working covariance."""
    model = model or mw.INGARCH(A="scalar", B="scalar")
    data, settings = dataset_of(model, y), Options.of({"estimator": "mwlse"} | options)
    recursion = model.bind(data.labels)
    plan = settings.plan(recursion, data.labels, len(data.y), gaps=data.gaps)
    return compilation.run(
        _build, (plan,), data.inputs(), settings.controls(recursion, data.labels), mean
    )


def covariances(variance, correlation):
    return np.sqrt(variance[:, :, None] * variance[:, None, :]) * correlation


def equicorrelation(r, d=D):
    return (1 - r) * np.eye(d) + r


@pytest.mark.parametrize(
    ("variance", "expected"),
    [
        ("quasi", MEAN * (E2 / MEAN[1:]).mean(0)),
        ("nbinom", MEAN + MEAN**2 * np.maximum(((E2 - MEAN[1:]) / MEAN[1:] ** 2).mean(0), 0)),
        ("squared", MEAN**2),
        ("constant", np.ones_like(MEAN)),
        ("quasi-squared", MEAN**2 * (E2 / MEAN[1:] ** 2).mean(0)),
        (lambda mean: mean**1.5, MEAN**1.5),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_variances(variance, expected):
    assert_allclose(
        build(variance=variance, correlation="independence")[0],
        np.eye(D) / expected[1:, None],
        atol=1e-12,
    )


@pytest.mark.parametrize(
    ("correlation", "expected"),
    [
        ("equicorrelation", equicorrelation(SAMPLE[np.triu_indices(D, 1)].mean())),
        (
            mw.Equicorrelation(standardize=False),
            equicorrelation((PEARSON.T @ PEARSON)[np.triu_indices(D, 1)].mean() / 39),
        ),
        ("ar1", linalg.toeplitz(np.diag(SAMPLE, 1).mean() ** np.arange(D))),
        (FIXED, FIXED),
    ],
    ids=["equicorrelation", "unscaled", "ar1", "fixed"],
)
def test_correlations_and_their_qlik(correlation, expected):
    weights, working = build(correlation=correlation)
    covariance, errors = covariances(MEAN[1:], expected), (Y - MEAN)[1:]
    assert_allclose(weights, np.linalg.inv(covariance), atol=1e-12)
    qlik = np.einsum("ti,tij,tj", errors, weights, errors) + np.linalg.slogdet(covariance)[1].sum()
    assert working.qlik.item() == pytest.approx(qlik)


@pytest.mark.parametrize(
    "correlation", ["equicorrelation", FIXED], ids=["equicorrelation", "fixed"]
)
def test_a_gap_drops_its_row_and_column_before_inverting(correlation):
    y = Y.copy()
    y[7, 1] = np.nan
    weights, working = build(y, correlation=correlation)
    matrix = FIXED if correlation is FIXED else equicorrelation(working.correlation)
    kept = np.ix_([0, 2], [0, 2])
    assert_allclose(weights[6][kept], np.linalg.inv(covariances(MEAN, matrix)[7][kept]))
    assert not weights[6, 1].any()


def test_unstructured_is_positive_definite_with_more_series_than_rows_and_consistent_with_many():
    rng = np.random.default_rng(1)
    wide = rng.poisson(5 * rng.gamma(2, 0.5, (10, 1)) ** rng.choice([-1, 1], 30))
    assert (
        np.linalg.eigvalsh(
            build(wide, np.full(wide.shape, 5.0), correlation="unstructured")[1].correlation
        )[0]
        > 0.01
    )
    long = 50 + rng.multivariate_normal(np.zeros(3), FIXED, 20_000)
    assert_allclose(
        build(long, np.full(long.shape, 50.0), correlation="unstructured")[1].correlation,
        FIXED,
        atol=0.02,
    )


def test_the_dynamic_correlation_uses_the_past_only():
    changed = Y.copy()
    changed[20:] = Y[20:][::-1]
    before, after = (build(y, correlation="dynamic")[1].correlation for y in (Y, changed))
    assert_allclose(before[:21], after[:21])
    assert not np.allclose(before[21], after[21])
    assert np.linalg.eigvalsh(before).min() > 0
    assert before[-1, 0, 1] > 0.2


def test_a_whole_covariance_function_sees_the_previous_row():
    weights = build(covariance=lambda mean, previous: jnp.diag(mean + previous) + 0.5)[0]
    assert_allclose(np.linalg.inv(weights), (MEAN[1:] + Y[:-1])[:, None] * np.eye(D) + 0.5)
    assert build(covariance=lambda mean: -jnp.diag(mean))[1].status == mw.Status.INVALID_WEIGHTS


def test_first_stage_means_below_zero_leave_the_weights_sound():
    mean = MEAN.copy()
    mean[5, 0], mean[9, 0] = -0.4, 0.0
    weights, working = build(mean=mean, correlation="equicorrelation")
    assert working.moved_means == 2
    assert np.linalg.eigvalsh(weights).min() > 0
    assert weights.max() < 10


def test_categorical_weights_invert_the_multinomial_covariance():
    rng = np.random.default_rng(2)
    chances = rng.dirichlet([3, 3, 3, 3], ROWS)[:, :3]
    weights = build(rng.integers(4, size=ROWS), chances, mw.CategoricalAR())[0]
    assert_allclose(
        np.linalg.inv(weights),
        (chances[:, None] * np.eye(3) - chances[:, None] * chances[:, :, None])[1:],
    )


def test_auto_ranks_candidates_and_the_default_points_to_it():
    y = mw.datasets.seatbelts()[SEATBELT_COUNTS]
    usual = mw.fit(mw.INGARCH(), y, estimator="mwlse")
    auto = mw.fit(mw.INGARCH(), y, estimator="mwlse", variance="auto", correlation="auto")
    assert_allclose(usual.first_stage.dispersion, [2.8, 14.1, 10.8, 1.0], atol=0.06)
    assert 'variance="auto"' in str(usual.summary())
    assert 'variance="auto"' not in str(auto.summary())
    assert len(auto.selection) == 15
    assert auto.selection["criterion"].is_monotonic_increasing
    assert auto.selection.index[0][0] != "family"
    assert auto.selection.loc[("family", "equicorrelation"), "QLIK"] == pytest.approx(
        usual.selection["QLIK"].item()
    )
    # The chosen weights are the ones that the second stage used.
    weights = np.linalg.inv(
        covariances(auto.working_variance.to_numpy(), auto.working_correlation.to_numpy())
    )[1:]
    errors = auto.resid.to_numpy()[1:]
    assert auto.objective == pytest.approx(np.einsum("ti,tij,tj", errors, weights, errors))


def test_the_unscaled_equicorrelation_is_refused_outside_its_range():
    with pytest.raises(ValueError, match=r"outside \(-1/\(d-1\), 1\).*It is 2\.54"):
        mw.fit(
            mw.INGARCH(),
            mw.datasets.seatbelts()[SEATBELT_COUNTS],
            estimator="mwlse",
            correlation=mw.Equicorrelation(standardize=False),
        )


class KnownCorrelation(sm.cov_struct.Exchangeable):
    def update(self, params):
        self.dep_params = 0.4


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_the_iterated_mwlse_is_gee(pair):
    fit = mw.fit(
        mw.INGARCH(mean_lags=0), pair, correlation=equicorrelation(0.4, 2), iterations="converge"
    )
    design = np.array(
        [np.r_[unit, np.kron(unit, past)] for past in pair[:-1] for unit in np.eye(2)]
    )
    structure = KnownCorrelation()
    structure.dep_params = 0.4
    family = sm.families.Poisson(sm.families.links.Identity())
    gee = sm.GEE(
        pair[1:].ravel(), design, np.repeat(np.arange(199), 2), family=family, cov_struct=structure
    ).fit(ctol=1e-10, maxiter=200)
    assert fit.converged
    assert_allclose(fit.params, gee.params, atol=1e-6)
    assert_allclose(fit.bse, gee.bse, rtol=1e-5)


def test_negative_binomial_qmle_is_a_glm():
    y = mw.datasets.seatbelts()["front"].to_numpy(float)
    fit = mw.fit(mw.INGARCH(mean_lags=0, link="log"), y, estimator="qmle", variance="nbinom")
    first = fit.first_stage.fittedvalues.to_numpy()[1:, 0]
    alpha = np.mean(((y[1:] - first) ** 2 - first) / first**2)
    glm = sm.GLM(
        y[1:], sm.add_constant(np.log1p(y[:-1])), sm.families.NegativeBinomial(alpha=alpha)
    ).fit(tol=1e-12)
    assert fit.variance_params.item() == pytest.approx(alpha)
    assert_allclose(fit.params, glm.params, rtol=1e-6)
    assert fit.aic == pytest.approx(glm.aic + 2)  # we count the dispersion too


def test_first_stage_weights_give_generalised_least_squares(pair):
    weights = np.array([[2, -0.7], [-0.7, 1]]) * np.linspace(1, 3, 200)[:, None, None]
    fit = mw.fit(mw.INGARCH(), pair, first_stage_weights=weights, cov_type="hessian").first_stage

    def means(theta):
        return loop_means(diagonal_full(theta, 2), pair)[1:]

    def scores(theta):
        return np.einsum(
            "tim,tij,tj->tm", numerical_jacobian(means, theta), weights[1:], pair[1:] - means(theta)
        )

    theta = fit.params.to_numpy()
    bread = np.linalg.inv(numerical_jacobian(lambda at: scores(at).sum(0), theta, 1e-4))
    assert_allclose(scores(theta).sum(0)[~fit.on_bound], 0, atol=1e-3)
    assert_allclose(
        fit.bse, np.sqrt(np.diag(bread @ scores(theta).T @ scores(theta) @ bread.T)), rtol=1e-3
    )


def test_a_correlation_matrix_is_chosen_only_if_the_rows_carry_it_and_its_error_counts():
    groups = np.arange(12) % 3
    copula = mw.GaussianCopula(np.where(np.eye(12), 1, 0.9 * (groups[:, None] == groups)))
    model = mw.INGARCH(B="scalar", mean_lags=0, intercept="common")
    y = mw.simulate(model, [6, 0.3], 200, series=12, copula=copula, seed=0)
    short, long = mw.fit(model, y[:60]), mw.fit(model, y)
    assert [fit.selection.index[0][1] for fit in (short, long)] == [
        "equicorrelation",
        "unstructured",
    ]
    plain = mw.fit(model, y, cov_type="sandwich")
    assert_allclose(long.bse, plain.bse * np.sqrt(1 + 2 * 11 / 199))
