"""The user's settings, the kept programs, the disk cache, forks and imports."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from tests.support import COUNTS

FORKING = """
import multiprocessing, jax, mwlse_jax as mw
jax.numpy.zeros(1)
def work(_):
    return mw.fit(mw.INGARCH(), mw.datasets.meningococcal()).nobs
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map(work, [0])
"""
CACHING = """
import os, sys, mwlse_jax as mw
os.environ["MWLSE_CACHE"] = "0"  # so that JAX's entry is the only one
mw.enable_cache(sys.argv[1])
mw.simulate(mw.ACD(), [1, 0.3, 0.3], 10)
"""
CAPTURING = """
import jax, jax.numpy as jnp, numpy as np, mwlse_jax as mw
table = np.random.default_rng(0).poisson(5, (100_000, 2)).astype(float)
def own(y):
    return y.mean() * jnp.ones(3) + 0 * jnp.cumsum(table, 0)[len(y), 0]
mw.monte_carlo(mw.INGARCH(), [1, 0.3, 0.3], 50, replications=4, estimators={"own": own})
print(jax.jit(lambda: mw.estimate(mw.INGARCH(), table, estimator="qmle").converged)())
"""


def python(*words):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, timeout=200)


@pytest.mark.thorough
def test_the_users_jax_settings_change_no_result(monkeypatch):
    def work():
        y = mw.simulate(mw.INGARCH(), COUNTS, 200, copula=mw.GaussianCopula(0.7), seed=1)
        fit = mw.fit(mw.INGARCH(), y)
        return y, fit.bse, fit.forecast(2).paths

    usual = work()
    monkeypatch.setattr(compilation, "PROGRAMS", compilation.Programs())
    with (
        jax.threefry_partitionable(False),
        jax.default_prng_impl("rbg"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        assert all(map(np.array_equal, work(), usual))


@pytest.mark.parametrize("maps_short", [False, True])
def test_only_recent_programs_are_kept(monkeypatch, maps_short):
    monkeypatch.setattr(compilation, "_maps_run_short", lambda: maps_short and programs.made == 29)
    programs = compilation.Programs()
    for key in range(30 if maps_short else 150):
        programs.get(key, lambda: "old")
    assert programs.get(key, lambda: "new") == "old"
    assert programs.get(0, lambda: "new") == "new"


def test_different_programs_compile_at_once():
    programs, both = compilation.Programs(), threading.Barrier(2, timeout=60)
    other = threading.Thread(target=programs.get, args=("first", both.wait))
    other.start()
    assert programs.get("second", both.wait) in (0, 1)
    other.join()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_pool_is_told_what_to_do():
    assert 'get_context("spawn")' in python("-c", FORKING).stderr


def test_a_truncated_cache_entry_is_replaced(tmp_path):
    python("-c", CACHING, tmp_path)
    entries = list(tmp_path.glob("jit_mwlse_program-*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:50])
    assert entries and "Warning" not in python("-c", CACHING, tmp_path).stderr
    assert all(entry.stat().st_size > 50 for entry in entries)


BESIDE_JAXS_CACHE = """
import os, sys, jax, mwlse_jax as mw
os.environ["XDG_CACHE_HOME"] = sys.argv[1]
jax.config.update("jax_compilation_cache_dir", sys.argv[1] + "/jax")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 60)
mw.simulate(mw.ACD(), [1, 0.3, 0.3], 10)
"""


def test_programs_are_kept_beside_a_cache_of_jax_that_does_not_want_them(tmp_path):
    python("-c", BESIDE_JAXS_CACHE, tmp_path)
    assert list(tmp_path.rglob("*.program"))


@pytest.mark.thorough
def test_xla_says_nothing_of_long_captured_arrays():
    done = python("-c", CAPTURING)
    assert (done.stdout, done.stderr) == ("True\n", "")


def test_a_call_imports_only_what_it_needs():
    shown = "import sys, mwlse_jax as mw; mw.{}; print(*sys.modules)"
    assert "jax" not in python("-c", shown.format("read_series")).stdout.split()
    assert not {"optax", "matplotlib", "scipy.stats"} & set(
        python("-c", shown.format("fit")).stdout.split()
    )
