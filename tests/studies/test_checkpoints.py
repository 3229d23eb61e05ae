import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mwlse_jax as mw
from tests.support import COUNTS, STORED

pytestmark = pytest.mark.filterwarnings("ignore:.*unidentified")
HALF = 35  # of the replications; one core would take them all as one chunk


def study(replications=70, coefs=COUNTS, **options):
    options = {"copula": mw.GaussianCopula(0.7), "seed": 1} | options
    return mw.monte_carlo(mw.INGARCH(), coefs, 200, replications=replications, **options)


class Counting(ThreadPoolExecutor):
    """Records the replications that it runs, and can be interrupted after some chunks."""

    def __init__(self, chunks=None):
        super().__init__(1)
        self.left, self.ran = chunks, []

    def submit(self, work, numbers, position):
        def run():
            if self.left is not None and position >= self.left:
                raise KeyboardInterrupt
            self.ran += list(numbers)
            return work(numbers, position)

        return super().submit(run)


def assert_same(first, second):
    for name in first.estimators:
        assert_allclose(first.params[name], second.params[name], atol=1e-7)
        assert np.array_equal(first.status[name], second.status[name])


def test_an_interrupted_study_resumes_and_extends(tmp_path):
    with Counting(chunks=1) as first, pytest.raises(KeyboardInterrupt):
        study(checkpoint=tmp_path, executor=first, chunk_size=HALF)
    with Counting() as second:
        extended = study(90, checkpoint=tmp_path, executor=second)
    assert sorted(first.ran + second.ran) == list(range(90))
    assert_same(extended, study(90))
    with Counting() as third:
        assert_same(study(10, checkpoint=tmp_path, executor=third), study(10))
    assert not third.ran


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:100], lambda data: b"", lambda data: data[:900] + b"x" * 8 + data[908:]],
)
def test_a_damaged_chunk_is_redone(tmp_path, damage):
    whole = study(checkpoint=tmp_path, chunk_size=HALF)
    path = sorted(tmp_path.glob("*.npz"))[1]
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(mw.MWLSEWarning, match=path.name):
        assert_same(study(checkpoint=tmp_path), whole)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"seed": 2}, "seed"),
        ({"copula": mw.GaussianCopula(0.6)}, "copula"),
        ({"coefs": COUNTS._replace(c=[1, 1])}, "coefs"),
        ({"init": 5}, "estimators"),
    ],
)
def test_another_design_is_refused_and_nothing_is_touched(tmp_path, change, part):
    study(4, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=f"another design: it differs in {part}"):
        study(4, checkpoint=tmp_path, **change)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_a_changed_function_is_another_design(tmp_path):
    def run(variance):
        return study(4, checkpoint=tmp_path, estimators={"own": {"variance": variance}})

    assert_same(run(abs), run(abs))
    with pytest.raises(ValueError, match="functions now gives other results"):
        run(lambda mean: mean**3)


def test_a_checkpoint_of_format_1_opens_and_a_later_format_is_refused(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-1", tmp_path / "copy")
    with Counting() as executor:
        assert_same(study(8, checkpoint=folder, executor=executor), study(8))
    assert executor.ran == [6, 7]
    (folder / "design.json").write_text(json.dumps({"format": 2, "design": {}}))
    with pytest.raises(ValueError, match="newer mwlse-jax"):
        study(8, checkpoint=folder)


def test_failures_of_a_faulty_function_do_not_come_back_once_it_is_corrected(tmp_path):
    with pytest.warns(mw.MWLSEWarning):
        assert (
            study(
                4, checkpoint=tmp_path, estimators={"own": {"variance": lambda mean: -mean}}
            ).failures["own"]
            == 4
        )
    with pytest.raises(ValueError, match="another design"):
        study(4, checkpoint=tmp_path, estimators={"own": {"variance": abs}})


def rewritten(folder, change):
    for path in folder.glob("*.npz"):
        with np.load(path) as arrays:
            changed = change(dict(arrays))
        np.savez(path, **changed)


def test_a_chunk_of_a_later_format_is_refused(tmp_path):
    study(4, checkpoint=tmp_path)
    rewritten(tmp_path, lambda arrays: {"format": 2})
    with pytest.raises(ValueError, match="format 2, which needs a newer"):
        study(4, checkpoint=tmp_path)


def test_old_chunks_from_another_random_stream_are_refused(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-1", tmp_path / "copy")
    rewritten(folder, lambda arrays: arrays | {"params": np.roll(arrays["params"], 1, axis=0)})
    with pytest.raises(ValueError, match="random stream"):
        study(8, checkpoint=folder)
