"""Programs, seeds and stored files of release 5335167 give today what they gave then."""

import json
import pickle
import shutil

import jax
import pandas as pd
import pytest

from tests.compatibility import program

pytestmark = pytest.mark.filterwarnings("ignore::mwlse_jax.MWLSEWarning")
SEEN = json.loads((program.RELEASE / "seen.json").read_text(encoding="utf-8"))
# Estimates are as exact as the solver's stopping rule; samples and stored numbers, as exact as rounding.
SOLVER, ROUNDING = 1e-5, 1e-9


def assert_still(now, then, tolerance, where=""):
    """Tables may gain columns, and objects keys."""
    if isinstance(then, dict):
        assert [key for key in now if key in then] == list(then), where
        for key, part in then.items():
            assert_still(now[key], part, tolerance, f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for place, part in enumerate(then):
            assert_still(now[place], part, tolerance, f"{where}[{place}]")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=tolerance, abs=tolerance / 10), where
    else:
        assert now == then, where


def views(results):
    return {name: program.view(name, result) for name, result in results.items()}


@pytest.mark.parametrize("step", program.RESULTS, ids=lambda step: step.__name__)
def test_results_are_the_releases_and_survive_pickling(step):
    results = step()
    assert_still(views(results), SEEN[step.__name__], SOLVER)
    assert views(pickle.loads(pickle.dumps(results))) == views(results)


@pytest.mark.parametrize("step", program.STEPS, ids=lambda step: step.__name__)
def test_a_step_sees_what_it_saw(step, tmp_path):
    assert_still(program.plain(step(tmp_path)), SEEN[step.__name__], ROUNDING if step is program.samples else SOLVER)


@pytest.mark.skipif(pd.__version__ < "3", reason="the release's pickles hold pandas' own objects, here of pandas 3")
def test_the_releases_pickles_open_whole():
    with jax.enable_x64(True):  # or JAX rounds the arrays of `estimate`'s pytree, as it did in the release
        stored = pickle.loads((program.RELEASE / "results.pickle").read_bytes())
    for step, results in stored.items():
        assert_still(views(results), SEEN[step], ROUNDING)
        assert views(pickle.loads(pickle.dumps(results))) == views(results)
        for name, result in results.items():
            if hasattr(result, "summary"):
                assert result.summary().as_text(), name


def test_the_releases_checkpoint_is_resumed(tmp_path):
    folder = shutil.copytree(program.RELEASE / "checkpoint", tmp_path / "copy")
    stored = set(folder.iterdir())
    assert_still(program.view("study", program.checkpointed_study(folder, 6)), SEEN["checkpoint"], SOLVER)
    assert min(path.name for path in set(folder.iterdir()) - stored).startswith("chunk-000000004")


def test_arguments_keep_their_places_and_defaults_and_new_ones_are_keywords():
    now = program.signatures()
    for name, then in SEEN["signatures"].items():
        assert [argument for argument in then if argument not in now[name]] == [], name
        positional = [[a for a in arguments if a[1] == "POSITIONAL_OR_KEYWORD"] for arguments in (now[name], then)]
        assert positional[0] == positional[1], name


@pytest.mark.parametrize("command", ["fit", "study"])
def test_the_commands_keep_their_flags(command):
    assert set(SEEN["flags"][command]) <= set(program.flags(command))
