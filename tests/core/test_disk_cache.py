"""Programs on disk: they load when that is right, and anything else ends in a compilation."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from mwlse_jax.core import startup
from mwlse_jax.core.xla import compilation, disk_cache, fingerprint
from mwlse_jax.core.xla.user_functions import Snapshot
from mwlse_jax.studies.draws.margins import gamma_quantile

pytestmark = pytest.mark.skipif(
    not hasattr(os, "getuid"), reason="programs are kept on POSIX systems only"
)
SMALL = mw.INGARCH(mean_lags=0, B="scalar")
# Its program calls LAPACK, which a new process has not linked yet.
SCRIPT = """
import sys, mwlse_jax as mw
{}
model = mw.INGARCH(mean_lags=0, B="scalar")
fit = mw.fit(model, mw.datasets.meningococcal(), correlation="unstructured")
print(fit.bse.tolist(), "traced" if "jaxopt" in sys.modules else "loaded")
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "mwlse-jax"


@pytest.fixture
def compiles(folder, monkeypatch):
    """How many programs some work compiles, as if in a new process.

    The default work checks its own answer.
    """
    keys, compiled = [], compilation._compiled
    monkeypatch.setattr(compilation, "_compiled", lambda *how: keys.append(how) or compiled(*how))

    def count(work=quantiles):
        monkeypatch.setattr(compilation, "PROGRAMS", compilation.Programs())
        keys.clear()
        work()
        return len(keys)

    return count


def quantiles(count=2):
    shapes, chances = np.full(count, 3.0), np.linspace(0.2, 0.7, count)
    assert_allclose(
        compilation.run(gamma_quantile, (), shapes, np.log(chances)),
        special.gammaincinv(shapes, chances),
    )


def name_of(*static):
    return fingerprint.fingerprint(static, jax.devices()[0])


def python(script, *words):
    done = subprocess.run(
        [sys.executable, "-c", script, *words], capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.rsplit(maxsplit=1)


def test_a_new_process_loads_the_program_and_never_traces(folder):
    first, again = python(SCRIPT.format("")), python(SCRIPT.format(""))
    assert (first[1], again[1]) == ("traced", "loaded")
    assert first[0] == again[0]


@pytest.mark.thorough
def test_a_program_from_jaxs_own_cache_is_whole_when_it_is_kept(tmp_path):
    script = SCRIPT.format("mw.enable_cache(sys.argv[1])")
    first = python(script, tmp_path)[0]
    for path in tmp_path.glob("*.program"):
        path.unlink()
    assert [python(script, tmp_path)[0] for _ in range(2)] == [first] * 2


def test_it_compiles_once_for_each_shape_and_changes_no_setting(compiles):
    settings = dict(jax.config.values)
    assert [compiles(), compiles(), compiles(lambda: quantiles(3))] == [1, 0, 1]
    assert settings == jax.config.values


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b[:-900] + bytes([b[-900] ^ 1]) + b[-899:],
    ],
)
def test_a_damaged_file_is_replaced(compiles, folder, damage):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [1, 0]


def test_another_programs_file_does_not_pass(compiles, folder):
    compiles(), compiles(lambda: quantiles(3))
    one, other = folder.iterdir()
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0]), one.write_bytes(contents[1])
    assert compiles() == 1


@pytest.mark.parametrize("exposed", ["folder", "file", "owner"])
def test_nothing_loads_that_another_could_have_written(compiles, folder, monkeypatch, exposed):
    compiles()
    if exposed == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if exposed == "folder" else next(folder.iterdir())).chmod(0o770)
    assert compiles() == 1


def test_a_full_disk_leaves_nothing_behind(compiles, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert [compiles(), compiles()] == [1, 1]
    assert not list(folder.iterdir())


def test_a_home_that_cannot_be_written_only_costs_time(compiles, folder):
    folder.touch()
    assert [compiles(), compiles()] == [1, 1]


def test_two_writers_leave_one_whole_file(compiles, folder):
    key = compilation._Key(
        gamma_quantile,
        (),
        jax.tree.structure((0, 0)),
        (((2,), np.dtype(float)),) * 2,
        jax.devices()[0],
        optimised=False,  # as conftest has it for small programs
    )

    def write(_):
        with compilation.own_settings():
            compilation.compile_program(key)

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(write, range(2)))
    assert (len(list(folder.iterdir())), compiles()) == (1, 0)


def test_the_least_recently_used_make_room(compiles, folder, monkeypatch):
    compiles(), compiles(lambda: quantiles(3)), compiles()
    monkeypatch.setattr(
        disk_cache, "_MOST_BYTES", 1.3 * sum(path.stat().st_size for path in folder.iterdir())
    )
    assert [compiles(lambda: quantiles(4)), compiles(), compiles(lambda: quantiles(3))] == [1, 0, 1]


def test_it_can_be_turned_off(compiles, folder, monkeypatch):
    assert compiles(
        lambda: main(
            ["fit", "--dataset", "meningococcal", "--mean-lags=0", "--B=scalar", "--no-cache"]
        )
    )
    monkeypatch.setenv("MWLSE_CACHE", "0")
    assert compiles() == 1
    assert not folder.exists()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(fingerprint, "_processor", lambda: ("flags: sse2",)),
        lambda patch: patch.setattr(fingerprint, "_libraries", lambda: ("0.13",)),
        lambda patch: patch.setattr(
            startup, "_source", lambda: ([startup.Path(mw.__file__)], "edited")
        ),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["processor", "libraries", "source", "flags"],
)
def test_the_name_covers_the_surroundings(monkeypatch, change):
    before = name_of(SMALL)
    change(monkeypatch)
    assert None is not before != name_of(SMALL) is not None


def test_source_that_changed_after_the_import_has_no_name(monkeypatch):
    monkeypatch.setattr(startup, "_IMPORTED", 0)
    assert name_of(SMALL) is None


def test_a_users_function_is_named_by_what_it_reads_or_not_at_all():
    def named(function):
        return name_of(Snapshot(function, [((2,),)]))

    table = np.arange(1e5)
    reading = lambda mean: jnp.asarray(table)[mean.astype(int)] * mean  # noqa: E731
    before = named(reading)
    assert None is not before == named(reading)
    table[70_000] = 0
    assert named(reading) not in (before, None)
    assert named(lambda mean: jax.pure_callback(np.square, mean, mean)) is None
    assert named(jax.nn.relu) is None  # a rule for derivatives may hide another
    assert name_of(reading) is name_of(optax.adam(0.1)) is None


def test_only_the_first_fit_waits_for_a_compiler(compiles, pair):
    fits = []
    assert compiles(lambda: fits.extend(mw.fit(SMALL, pair) for _ in range(30))) == 1
    assert fits[0].params.equals(fits[-1].params)


def test_only_our_own_files_are_removed(compiles, folder, monkeypatch):
    compiles()
    names = ["thumbnail-cache", f"jit_theirs-{'0' * 64}-cache", "radio.program", "whole.json"]
    for name in names:
        (folder / name).write_text("another program's")
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 1)
    compiles(lambda: quantiles(3))
    disk_cache._remove_damaged_entries(folder)
    assert {(folder / name).read_text() for name in names} == {"another program's"}
    assert compiles() == 1  # ours did make room


def test_without_jaxs_serializer_programs_are_compiled(compiles, monkeypatch):
    compiles()
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    monkeypatch.setattr(disk_cache, "_serializer", disk_cache._serializer.__wrapped__)
    assert [compiles(), compiles()] == [1, 1]
