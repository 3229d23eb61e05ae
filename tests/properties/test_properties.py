"""What must hold for any data. They stand in one file so that one process compiles each design."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.properties.answers import SOLVER, answers, assert_agree
from tests.properties.designs import (
    DESIGNS,
    LATER,
    NETWORK,
    ROWS,
    SERIES,
    across,
    powers_of_ten,
    problem_of,
    problems,
)
from tests.support import quietly

ROUNDING = 1e-9
pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")


@across()
@given(data=st.data())
def test_permuting_the_series_permutes_the_answer(design, data):
    # Each order of a network is another program.
    others = st.permutations(SERIES).filter(lambda order: order != SERIES)
    order = data.draw(st.just(SERIES[1:] + SERIES[:1]) if "network" in design.parts else others)
    for problem in data.draw(problems(design)):
        assert_agree(answers(problem.changed(y=problem.y[order])), answers(problem))


@pytest.mark.thorough
@across(lambda design: "exog" in design.parts)
@given(data=st.data(), unit=powers_of_ten(6), origin=powers_of_ten(4))
def test_a_covariates_origin_and_unit_move_only_its_slope_and_the_intercept(
    design, data, unit, origin
):
    for problem in data.draw(problems(design)):
        moved = problem.changed(
            exog=problem.exog.assign(rain=unit * (problem.exog["rain"] + origin))
        )
        found, expected = answers(moved), answers(problem)
        names = expected["params"].index
        kept = ~names.str.match(r"(c|endemic)(\[|$)")
        for part in ("params", "bse"):
            found[part] = (found[part] * np.where(names.str.contains("rain"), unit, 1))[kept]
            expected[part] = expected[part][kept]
        assert_agree(found, expected)


@across()
@given(data=st.data())
def test_a_bootstrap_keeps_the_statistic_and_survives_a_pickle(design, data):
    problem = data.draw(problems(design))[-1]
    fit = problem.fit()
    first, second = fit.params.index[-2:]
    null = f"{first} - {second} = {fit.params[first] - fit.params[second]:.12f}"
    if "shrinkage" in problem.options:
        with pytest.raises(mw.InputError, match="does not work with shrinkage"):
            fit.conf_int(bootstrap=59)
        return
    assert fit.wald_test(null, bootstrap=19).pvalue == 1  # the null is the estimate itself
    value = fit.params[second] + 2.1 * fit.bse[second]
    if design is DESIGNS["two components"]:  # that would pass its upper bound
        value = min(value, (fit.params[second] + fit.record.recursion.params.upper[-1]) / 2)
    null = f"{second} = {value:.12f}"
    drawn, left = (
        fit.wald_test(null, bootstrap=19),
        problem.y[fit.record.recursion.lags : ROWS].count().sum(),
    )
    # Without a bootstrap, the statistic allows for the other parameters' leverage.
    allowance = (1 - (len(fit.params) - 1) / left / fit.record.recursion.family.groups) ** 2
    assert drawn.statistic * allowance == pytest.approx(fit.score_test(null).statistic, rel=0.05)
    assert fit.portmanteau_test(bootstrap=19).statistic == fit.portmanteau_test().statistic
    hausman = partial(fit.hausman_test, fit.first_stage)
    if fit.first_stage is not None and fit.first_stage.bse.isna().any():
        with pytest.raises(mw.InputError, match="cannot be compared: not identified"):
            hausman(bootstrap=19)
    else:
        assert hausman(bootstrap=19).statistic == hausman().statistic
    limits = fit.conf_int(bootstrap=59)
    assert fit.params.between(limits["lower"], limits["upper"]).all()
    # The data have one component. A second is barely identified, which the sandwich misses.
    spread = fit.bootstrap(59).bse if design is DESIGNS["two components"] else fit.bse
    widths = (limits["upper"] - limits["lower"]) / (2 * 1.96 * spread)
    assert_allclose(pickle.loads(pickle.dumps(fit)).conf_int(bootstrap=59), limits)
    assert 0.6 < widths.median() < 1.8


# The origin drops out only if each series has an intercept, or the tested terms are shared too.
@across(lambda design: "shrinkage" not in design.estimators[0] and "own" not in design.parts)
@given(data=st.data(), unit=powers_of_ten(6), year=st.integers(1000, 3000))
def test_a_score_test_depends_only_on_what_its_covariates_span(design, data, unit, year):
    for problem in data.draw(problems(design)):
        fit, t = problem.fit(), np.arange(ROWS) / 50
        centred, raw = (
            fit.score_test(np.c_[s, s**2], common=False) for s in (t - 2, unit * (t + year))
        )
        assert (raw.statistic, raw.df) == (pytest.approx(centred.statistic, rel=SOLVER), centred.df)


@across(lambda design: design.values == "positive" and "own" not in design.parts)
@given(data=st.data(), units=st.tuples(*[powers_of_ten(4)] * 3))
def test_the_units_of_a_positive_series_scale_its_means_and_no_statistic(design, data, units):
    units = pd.Series(units, SERIES)
    for problem in data.draw(problems(design)):
        found, expected = answers(problem.changed(y=problem.y * units)), answers(problem)
        for part in ("fitted", "filtered", "forecast"):
            found[part] /= units
        impulse, series = (
            units[found["responses"].index.get_level_values(level)].to_numpy() for level in (0, 2)
        )
        found["responses"] *= impulse / series
        found["qic"] -= (
            2 * (problem.y[problem.model.longest_lag : ROWS].count() * np.log(units)).sum()
        )
        kept = ~expected["params"].index.str.startswith("c")
        power = problem.model.link == "identity"  # an effect among logarithms has no unit
        ratios = pd.Series(
            {f"B[{a},{b}]": (units[a] / units[b]) ** power for a in SERIES for b in SERIES}
            | {f"D[{a},{x}]": units[a] ** power for a in SERIES for x in ("rain", "price")}
        )
        for part in ("params", "bse"):
            found[part] = (found[part] / ratios.reindex(found[part].index, fill_value=1))[kept]
            expected[part] = expected[part][kept]
        cross = ratios.reindex(found["intervals"].index, fill_value=1)
        found["intervals"] = found["intervals"].div(cross, axis=0)
        assert_agree(found, expected)


@pytest.mark.thorough
@across(lambda design: "exposure" in design.parts)
@given(data=st.data(), unit=powers_of_ten(6))
def test_the_unit_of_the_exposure_moves_only_the_intercept(design, data, unit):
    for problem in data.draw(problems(design)):
        found = answers(problem.changed(exposure=problem.exposure * unit))
        expected = answers(problem)
        assert_agree(found, expected, but=("params", "bse"))


@across(quick=("counts", "log counts"))
@given(data=st.data())
def test_conditional_mean_gives_the_fitted_values(design, data):
    problem = data.draw(problems(design))[0]
    fit = problem.fit()
    given = problem.regressors(slice(ROWS))
    means = mw.conditional_mean(problem.model, fit.params, problem.y[:ROWS], **given)
    assert_allclose(means, fit.fittedvalues, rtol=1e-8)


def like_a_batch(problem):
    """A single fit of a user's model searches for a lower minimum, and a batch does not."""
    return {"n_starts": 1} if isinstance(problem.model, mw.CustomModel) else {}


def assert_batch_is_single_fits(problem, width, count):
    samples = [
        problem.y[:ROWS],
        *(problem.y[:ROWS].set_axis(np.roll(SERIES, k), axis=1)[SERIES] for k in (1, 2)),
    ][:count]
    if problem.trials is not None:
        samples = [y.clip(upper=problem.trials[:ROWS]) for y in samples]
    how = problem.regressors(slice(ROWS)) | problem.options
    batch = mw.fit_batch(problem.model, samples, width=width, chunk_size=width, **how)
    for number, y in enumerate(samples):
        fit = problem.changed(y=y).fit(**like_a_batch(problem))
        assert batch.status[number] == fit.status
        assert_allclose(batch.params[number], fit.params, atol=SOLVER * fit.bse.max())
        assert_allclose(batch.bse[number], fit.bse, rtol=SOLVER)
        assert_allclose(batch.objective[number], fit.objective, rtol=SOLVER)


@pytest.mark.thorough
@across(quick=("counts", "log counts"))
@given(data=st.data(), rows=st.integers(ROWS - 4, ROWS - 1))
def test_a_fit_a_batch_of_one_and_a_backtests_origin_agree(design, data, rows):
    """The fit is padded to 256 rows, the batch not at all, and the origin by rows that hold later
    data.
    """
    for problem in data.draw(problems(design)):
        assert_batch_is_single_fits(problem, 1, 1)
        how = problem.regressors(slice(ROWS)) | problem.options
        backtest = mw.backtest(
            problem.model, problem.y[:ROWS], initial=rows, every=LATER, paths=8, **how
        )
        fit = problem.fit(rows, **like_a_batch(problem))
        assert_allclose(backtest.fits.bse[0], fit.bse, rtol=SOLVER)
        forecast = fit.forecast(1, paths=8, **problem.regressors(slice(rows, rows + 1)))
        assert_allclose(backtest.forecasts["mean"], forecast.iloc[0], rtol=SOLVER)


@pytest.mark.thorough
@pytest.mark.parametrize("width", [2, pytest.param(16, marks=pytest.mark.slow)])
@across(quick=("log durations",))
@given(data=st.data())
def test_no_width_changes_a_fit(design, width, data):
    for problem in data.draw(problems(design)):
        assert_batch_is_single_fits(problem, width, 3)


@across()
@given(data=st.data(), cut=st.integers(ROWS + 1, ROWS + LATER - 2))
def test_filtering_in_two_pieces_is_filtering_in_one(design, data, cut):
    problem, end = data.draw(problems(design))[-1], ROWS + LATER - 1
    fit = problem.fit()

    def filtered(source, *rows):
        return source.filter(problem.y[slice(*rows)], **problem.regressors(slice(*rows)))

    first, whole = filtered(fit, ROWS, cut), filtered(fit, ROWS, end)
    second = filtered(first, cut, end)
    assert_allclose(
        pd.concat([first.fittedvalues, second.fittedvalues]), whole.fittedvalues, rtol=ROUNDING
    )
    pieces, one = (
        source.forecast(1, paths=8, **problem.regressors(slice(end, None)))
        for source in (second, whole)
    )
    assert_allclose(pieces.paths, one.paths, rtol=ROUNDING)
    next_row = fit.forecast(1, paths=8, **problem.regressors(slice(ROWS, ROWS + 1)))
    assert_allclose(next_row, whole.fittedvalues[:1], rtol=ROUNDING)


@pytest.mark.thorough
@across()
@given(data=st.data())
def test_a_pickle_and_a_printed_model_give_the_same_again(design, data):
    problem = data.draw(problems(design))[-1]
    fit = problem.fit(margins="calibrated" if design.values == "counts" else "moments")
    copy, future = pickle.loads(pickle.dumps(fit)), problem.regressors(slice(ROWS, ROWS + 2))
    assert_agree(answers(problem, copy), answers(problem, fit), 0)
    assert str(copy.summary()) == str(fit.summary())
    assert np.array_equal(
        copy.forecast(2, paths=8, **future).paths, fit.forecast(2, paths=8, **future).paths
    )
    if "own" not in design.parts:
        assert problem.changed(model=printed(problem.model)).fit().params.equals(fit.params)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(one, marks=pytest.mark.slow)
            for one in ({"cov_type": "hac"}, {"sparse": "auto"})
        ),
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.thorough
@given(seed=st.integers(0, 2**32))
def test_the_long_run_and_stability_follow_the_series_through_a_permutation(options, seed):
    problem = problem_of(DESIGNS["counts"], {"estimator": "mwlse"} | options, seed)
    fits = problem.fit(), problem.changed(y=problem.y[SERIES[::-1]]).fit()
    ours, theirs = (fit.long_run().sort_index() for fit in fits)
    assert_allclose(ours, theirs, rtol=10 * SOLVER)
    if "cov_type" not in options:  # 200 rows have too few blocks
        assert_allclose(*(fit.stability_test(draws=1).statistic for fit in fits), rtol=SOLVER)


def printed(model):
    return eval(f"mw.{model!r}".replace("<network>", "NETWORK"), {"mw": mw, "NETWORK": NETWORK})


LAGS = st.sampled_from([0, 1, 2, [1, 12]])
SEASONS = st.sampled_from([None, 12, {52.18: 2}, "weekday", {"time of year": 2, 7: 1}])
SHARING = st.sampled_from(["common", "separate"])
PARTS = st.booleans() | st.fixed_dictionaries(
    {},
    optional={
        "seasons": SEASONS,
        "trend": st.booleans(),
        "intercept": SHARING,
        "effects": SHARING,
        "exog": st.just("x"),
    },
)
STRUCTURES = st.sampled_from(["full", "diagonal", "scalar", NETWORK])
LINEAR = {
    "obs_windows": st.sampled_from([5, [5, 22]]),
    "A": STRUCTURES,
    "B": STRUCTURES,
    "seasons": SEASONS,
    "trend": st.booleans(),
    "intercept": SHARING,
}
LINEAR |= dict.fromkeys("DS", st.sampled_from(["full", "common"])) | {"nonnegative": st.booleans()}
LINEAR |= dict.fromkeys(("obs_lags", "mean_lags"), LAGS.filter(bool))
EPIDEMIC = {
    "seasons": SEASONS,
    "trend": st.booleans(),
    "intercept": SHARING,
    "obs_lags": LAGS,
    "mean_lags": LAGS,
}
EPIDEMIC |= dict.fromkeys(("endemic", "own", "neighbours"), PARTS) | {"network": st.just(NETWORK)}
EPIDEMIC |= {"weights": st.sampled_from(["as given", "by sender", "by receiver", "power law"])}
ARGUMENTS = {
    mw.INGARCH: LINEAR | {"link": st.sampled_from(mw.INGARCH.links)},
    mw.ACD: LINEAR | {"link": st.sampled_from(mw.ACD.links)},
    mw.CategoricalAR: LINEAR | {"categories": st.permutations(["low", "middle", "high"])},
    mw.EndemicEpidemic: EPIDEMIC,
}


def built(kind, arguments):
    try:
        return kind(**arguments)
    except mw.InputError:
        return None


@pytest.mark.parametrize("kind", ARGUMENTS, ids=lambda kind: kind.__name__)
@given(data=st.data())
def test_any_model_is_what_it_prints(kind, data):
    some_arguments = st.fixed_dictionaries({}, optional=ARGUMENTS[kind])
    tried = data.draw(st.lists(some_arguments, min_size=20, max_size=20))
    models = [model for arguments in tried if (model := built(kind, arguments)) is not None]
    assert len(models) >= 3
    assert [printed(model) for model in models] == models


@pytest.mark.parametrize(
    "arguments",
    [
        {"endemic": False},
        {"weights": "by sender"},
        {"weights": "by receiver", "network": NETWORK, "neighbours": False},
        {"own": False, "obs_lags": 2},
        {"seasons": 12, "endemic": {"seasons": 52}},
        {"trend": True, "endemic": {"trend": False}},
    ],
    ids=str,
)
def test_a_models_argument_that_could_have_no_effect_is_refused(arguments):
    assert built(mw.EndemicEpidemic, arguments) is None


# The last few compile a program of their own.
OPTIONS = [
    {"iterations": 3},
    {"first_stage": "qmle"},
    {"fixed": {"A[north]": 0.123}},
    {"init": 5},
    {"start": np.full(15, 0.01), "maxiter": 1},
    {"margins": "calibrated"},
    *(
        pytest.param(options, marks=pytest.mark.slow)
        for options in (
            {"variance": "squared"},
            {"variance": "nbinom"},
            {"correlation": "unstructured"},
            {"covariance": lambda mean: mean[0] * np.diag([1.0, 2, 3])},
            {"first_stage_weights": np.linspace(1, 3, 3 * ROWS).reshape(ROWS, 3)},
            {"cov_type": "model"},
            {"cov_type": "hac"},
            {"sparse": "auto"},
            {"dtype": "float32"},
            {"shrinkage": 0.01},
        )
    ),
]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
@given(seed=st.integers(0, 2**32))
def test_an_option_takes_effect_or_is_refused(options, seed):
    def outcome(fit):
        return np.r_[fit.params, fit.bse, fit.pit().to_numpy().ravel()]

    for estimator in DESIGNS["counts"].estimators:
        problem = problem_of(DESIGNS["counts"], estimator, seed)
        if options == {"first_stage": "qmle"} and estimator == {"estimator": "qmle"}:
            continue  # that is what it does anyway
        try:
            changed = problem.fit(**options)
        except mw.InputError:
            assert estimator != {"estimator": "mwlse"}
            continue
        assert not np.array_equal(outcome(changed), outcome(problem.fit()), equal_nan=True)


def test_an_option_that_does_not_apply_to_the_model_is_said():
    problem = problem_of(DESIGNS["log durations"], DESIGNS["log durations"].estimators[0], 0)
    with quietly():
        assert any(
            "signs stay free" in warning for warning in problem.fit(nonnegative=True).warnings
        )
    with pytest.warns(mw.MWLSEWarning, match="is for counts"):
        problem.fit().forecast(
            1, paths=8, margins="calibrated", **problem.regressors(slice(ROWS, ROWS + 1))
        )


@pytest.mark.thorough
def test_a_null_under_which_the_feedback_wanders_to_one_keeps_its_pvalue():
    design = DESIGNS["log durations"]
    problem = problem_of(design, design.estimators[0], 168)
    fits = [problem.changed(y=problem.y * units).fit() for units in (1, [500, 0.126, 2000])]
    plain, scaled = (fit.pvalues["B[east,east]"] for fit in fits)
    assert scaled == pytest.approx(plain, rel=SOLVER) and plain < 0.01
