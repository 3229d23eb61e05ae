"""The releases' programs still run, and their stored files open with the numbers that they held.

With the old defaults named, as the changelog says, a program also gives the numbers that it gave.
"""


import inspect
import json
import pickle
import shutil
from functools import partial, partialmethod

import jax
import numpy as np
import pandas as pd
import pytest

import mwlse_jax as mw
from mwlse_jax.forecasting import forecast, scores
from tests.compatibility import (
    program,
    program_0_5_0,
    program_6961cbc,
    program_647705b,
    program_763066d,
)

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
PROGRAMS = {"5335167": program, "647705b": program_647705b, "763066d": program_763066d, "6961cbc": program_6961cbc}
PROGRAMS["0.5.0"] = program_0_5_0
SEEN = {name: json.loads((one.RELEASE / "seen.json").read_text(encoding="utf-8")) for name, one in PROGRAMS.items()}
# Estimates are as exact as the solver's stopping rule; samples and stored numbers, as exact as rounding.
SOLVER, ROUNDING = 1e-5, 1e-9


def assert_still(now, then, tolerance, where=""):
    """Tables may gain columns, and objects keys. Without a tolerance, only the form must stay."""
    if isinstance(then, dict):
        assert [key for key in now if key in then] == list(then), where
        for key, part in then.items():
            assert_still(now[key], part, tolerance, f"{where}/{key}")
    elif tolerance is None:
        assert isinstance(now, list) == isinstance(then, list) or None in (now, then), where
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for place, part in enumerate(then):
            assert_still(now[place], part, tolerance, f"{where}[{place}]")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance / 10), where
    else:
        assert now == then, where


def views(results):
    return {name: program_0_5_0.view(name, result) for name, result in results.items()}


def each(steps):
    listed = [(release, step) for release, one in PROGRAMS.items() for step in getattr(one, steps)]
    return pytest.mark.parametrize(("release", "step"), listed, ids=lambda value: getattr(value, "__name__", value))


OLD_DEFAULTS = {"cov_type": "sandwich", "bootstrap": 0, "n_starts": 1}
NEW_DEFAULTS = {"estimator", "correlation", "iterations", "first_stage", "replications", "seed", "uncertainty", "cumulative", *OLD_DEFAULTS}
# The adaptive estimator and "auto" have other candidates now, and the coefficients are drawn otherwise.
CHOSEN_ANEW = {"fit: covariates", "fit: epidemic", "quantiles: epidemic", "quantiles: uncertain"}
CHOSEN_ANEW |= {"quantiles: shrunk and uncertain"}


def nearest_intervals(paths, level):
    """The releases moved an end of a count's interval in by one where that came nearer to the level."""
    lower, upper = np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf")
    shifts = [(0, 0)] if (paths % 1).any() else [(0, 0), (1, 0), (0, 1), (1, 1)]
    ends = [(lower + a, upper - b) for a, b in shifts]
    options = np.array([(low, high, ((low <= paths) & (paths <= high)).mean(0)) for low, high in ends])
    best = np.where(options[:, 0] <= options[:, 1], np.abs(options[:, 2] - level), np.inf).argmin(0)
    return np.take_along_axis(options, best[None, None], axis=0)[0]


@pytest.fixture
def old_forecasts(monkeypatch):
    for kind in (mw.Fit, mw.Filtered):
        monkeypatch.setattr(kind, "forecast", partialmethod(kind.forecast, seed=0, uncertainty=False))
    for module in (forecast, scores):
        monkeypatch.setattr(module, "intervals", nearest_intervals)


@pytest.fixture
def old_defaults(monkeypatch, old_forecasts):
    for name in ("fit", "fit_batch", "estimate"):
        monkeypatch.setattr(mw, name, partial(getattr(mw, name), estimator="mwlse", **OLD_DEFAULTS))
    simulate = mw.simulate
    monkeypatch.setattr(mw, "simulate", lambda *given, **how: simulate(*given, **{"seed": 0} | how))
    for name in ("monte_carlo", "study_grid"):
        monkeypatch.setattr(mw, name, partial(getattr(mw, name), **OLD_DEFAULTS))
    backtest, main = mw.backtest, program.main
    paper = {"estimator": "mwlse", "uncertainty": False, **OLD_DEFAULTS}
    monkeypatch.setattr(
        mw, "backtest", lambda model, y, **how: backtest(model, y, **({} if isinstance(model, str) else paper), **how)
    )
    flags = ["--cov-type", "sandwich", "--n-starts", "1"]
    forecasting = ["--estimator", "mwlse", "--no-uncertainty"]
    named = {"fit": [*forecasting, "--bootstrap", "0", "--seed", "0"], "backtest": forecasting, "study": ["--bootstrap", "0"]}
    monkeypatch.setattr(program, "main", lambda words: main([words[0], *named[words[0]], *flags, *words[1:]]))


@each("RESULTS")
def test_results_under_the_old_defaults_are_the_releases(release, step, old_defaults):
    results, seen = step(), SEEN[release][step.__name__]
    for name, now in views(results).items():
        assert_still(now, seen[name], None if name in CHOSEN_ANEW else SOLVER, name)
    assert views(pickle.loads(pickle.dumps(results))) == views(results)


@each("STEPS")
def test_a_step_under_the_old_defaults_sees_what_it_saw(release, step, tmp_path, old_defaults):
    tolerance = ROUNDING if step is program.samples else SOLVER
    assert_still(program.plain(step(tmp_path)), SEEN[release][step.__name__], tolerance)


@pytest.mark.thorough
@each("RESULTS")
def test_results_keep_their_form_and_survive_pickling(release, step):
    results = step()
    assert_still(views(results), SEEN[release][step.__name__], None)
    assert views(pickle.loads(pickle.dumps(results))) == views(results)


@pytest.mark.thorough
@each("STEPS")
def test_a_step_still_runs(release, step, tmp_path):
    assert_still(program.plain(step(tmp_path)), SEEN[release][step.__name__], None)


@pytest.mark.thorough
@pytest.mark.parametrize("release", ["6961cbc", "0.5.0"])
def test_what_the_latest_releases_stored_can_still_be_made(release):
    for step in PROGRAMS[release].ONLY_STORED:
        assert_still(views(step()), SEEN[release][step.__name__], None)


def stored_results(release):
    if release == "5335167" and pd.__version__ < "3":
        pytest.skip("this release's pickles hold pandas' own objects, here of pandas 3")
    with jax.enable_x64(release == "5335167"):  # or JAX rounds the arrays of `estimate`'s pytree, as it did then
        return pickle.loads((PROGRAMS[release].RELEASE / "results.pickle").read_bytes())


@pytest.mark.parametrize("release", PROGRAMS)
def test_the_releases_pickles_open_whole(release, old_forecasts):
    for step, results in stored_results(release).items():
        assert_still(views(results), SEEN[release][step], ROUNDING)
        assert views(pickle.loads(pickle.dumps(results))) == views(results)
        for name, result in results.items():
            if hasattr(result, "summary"):
                assert result.summary().as_text(), name


def test_a_stored_pool_of_counts_draws_from_todays_distribution_around_its_means(old_forecasts):
    """Whole quantiles of 40,000 paths move by 1 by chance."""
    stored = stored_results("763066d")["pools"]
    ahead = stored["pool: counts"].forecast(program_763066d.POOL_STEPS, paths=40_000)
    moves = ahead.quantiles(program_763066d.POOL_LEVELS) - stored["table: the counts' quantiles"]
    assert moves.abs().max(axis=None) <= 1
    assert (moves != 0).mean(axis=None) < 0.25


def test_every_result_class_of_the_latest_release_is_among_the_pickles():
    stored = [results for release in ("647705b", "763066d", "0.5.0") for results in stored_results(release).values()]
    kept = {type(one) for results in stored for one in results.values()}
    assert {getattr(mw, name[:-2]) for name in SEEN["0.5.0"]["signatures"] if name.endswith("()")} <= kept


@pytest.mark.parametrize(
    ("release", "name", "kind", "run"),
    [
        ("5335167", "checkpoint", "study", program.checkpointed_study),
        *(("647705b", name, *how) for name, how in program_647705b.CHECKPOINTS.items()),
        *(("763066d", name, *how) for name, how in program_763066d.CHECKPOINTS.items()),
        *(("6961cbc", name, *how) for name, how in program_6961cbc.CHECKPOINTS.items()),
        *(("0.5.0", name, *how) for name, how in program_0_5_0.CHECKPOINTS.items()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_releases_checkpoint_is_resumed(release, name, kind, run, tmp_path):
    folder = shutil.copytree(PROGRAMS[release].RELEASE / name, tmp_path / "copy")
    stored = set(folder.rglob("*"))
    assert_still(program_647705b.view(kind, run(folder, 6)), SEEN[release][name], SOLVER)
    assert min(path.name for path in set(folder.rglob("*")) - stored).startswith("chunk-000000004")


def test_the_releases_checkpoint_is_refused_once_its_function_reads_another_table(tmp_path, monkeypatch):
    folder = shutil.copytree(program_647705b.RELEASE / "checkpoint", tmp_path / "copy")
    monkeypatch.setattr(program_647705b, "POWERS", program_647705b.POWERS[::-1])
    with pytest.raises(mw.InputError, match="another design"):
        program_647705b.checkpointed_study(folder, 6)


@pytest.mark.parametrize("release", PROGRAMS)
def test_arguments_keep_their_places_and_defaults_and_new_ones_are_keywords(release):
    now = PROGRAMS[release].signatures()
    for name, then in SEEN[release]["signatures"].items():
        # A required argument may gain a default, and the changelog lists those that changed.
        required = {a[0] for a in then if a[2] == str(inspect.Parameter.empty)} | NEW_DEFAULTS
        kept, before = ([a[:2] if a[0] in required else a for a in one] for one in (now[name], then))
        assert [argument for argument in before if argument not in kept] == [], name
        positional = [[a for a in one if a[1] == "POSITIONAL_OR_KEYWORD"] for one in (kept, before)]
        assert positional[0] == positional[1], name


@pytest.mark.parametrize("release", PROGRAMS)
def test_the_commands_keep_their_flags(release):
    for command, flags in SEEN[release]["flags"].items():
        assert set(flags) <= set(program.flags(command)), command
