"""Several devices, other processes, and a Dask cluster on loopback."""

import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from unittest.mock import Mock

import dask
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import mwlse_jax as mw
from mwlse_jax.cli.main import main
from mwlse_jax.fitting import scheduling

# The smallest model, because every process compiles it for itself.
MODEL, COEFS = mw.INGARCH(mean_lags=0, B="scalar"), mw.Coefs([1, 2], None, 0.4 * np.eye(2))
ON_DEVICES = """
import jax, numpy as np, mwlse_jax as mw
from mwlse_jax.core.xla import compilation
settings, used, compile_for = dict(jax.config.values), set(), compilation.compile_program
def spy(*key):
    executable = compile_for(*key)
    used.update(*(sharding.device_set for sharding in jax.tree.leaves(executable.output_shardings)))
    return executable
compilation.compile_program = spy
model, coefs = mw.INGARCH(mean_lags=0, B="scalar"), mw.Coefs([1, 2], None, 0.4 * np.eye(2))
study = mw.monte_carlo(model, coefs, 64, replications=40, chunk_size=7)
assert len(used) == 2, used
with jax.default_device(jax.devices()[1]):
    used.clear()
    mw.simulate(model, coefs, 8, replications=70)
assert used == {jax.devices()[1]}, used
assert settings == jax.config.values
print(study.params["mwlse"].tolist())
"""


def study(replications=40, **options):
    return mw.monte_carlo(MODEL, COEFS, 64, replications=replications, **options).params["mwlse"]


@pytest.mark.thorough
def test_chunks_spread_over_devices_without_fused_loops_or_global_settings():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "MWLSE_FUSE_LOOPS": "0"}
    done = subprocess.run(
        [sys.executable, "-c", ON_DEVICES], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert_allclose(json.loads(done.stdout), study(), atol=1e-7)


@pytest.mark.filterwarnings("ignore:JAX hangs in forked processes")
def test_a_default_process_pool():
    with ProcessPoolExecutor(1) as executor:
        assert np.array_equal(study(executor=executor), study())


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    # A restart can outlast Dask's patience on a busy machine, and so can the shutdown.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"}):
        cluster = LocalCluster(**options)
        with Client(cluster, set_as_default=False) as connected:
            yield connected
            connected.wait_for_workers(2, timeout=240)
        with suppress(TimeoutError):
            cluster.close()


@pytest.mark.thorough
def test_the_command_runs_on_a_scheduler(client, capsys):
    flags = [
        "study",
        "--mean-lags=0",
        "--B=scalar",
        "--series=2",
        "--nobs=64",
        "--rho=0.5",
        "--replications=40",
        "--json",
        "--no-cache",
    ]
    results = []
    for extra in ([], ["--scheduler", client.scheduler.address]):
        assert main(flags + extra) == 0
        results.append(json.loads(capsys.readouterr().out)["results"])
    assert results[0] == results[1]
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


@pytest.mark.thorough
def test_own_functions_run_on_workers(client):
    def process(key, nobs):
        return jax.random.poisson(key, 5.0, (nobs, 2))

    def in_numpy(y):
        return np.append(np.mean(np.asarray(y), 0), 0)

    how = {"estimators": {"jax": lambda y: jnp.append(y.mean(0), 0), "numpy": in_numpy}}
    run = partial(mw.monte_carlo, MODEL, process, 64, truth=[5, 5, 0], replications=40, **how)
    there, here = run(executor=client), run()
    assert_allclose(there.params["jax"], here.params["numpy"], rtol=1e-12)
    assert_allclose(there.params["numpy"], here.params["jax"], rtol=1e-12)


def test_a_study_survives_the_loss_of_a_worker(client, tmp_path):
    victim, finished_at_loss = next(iter(client.run(os.getpid).values())), []

    def kill_once_under_way():
        deadline = time.monotonic() + 240
        while not any(tmp_path.glob("chunk-*.npz")) and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(victim, 9)
        finished_at_loss.append(len(list(tmp_path.glob("chunk-*.npz"))))

    killer = threading.Thread(target=kill_once_under_way)
    killer.start()
    params = study(4000, executor=client.get_executor(), checkpoint=tmp_path)
    killer.join()
    assert 0 < finished_at_loss[0] < len(list(tmp_path.glob("chunk-*.npz")))
    assert np.array_equal(params, study(4000))


class Cluster(ThreadPoolExecutor):
    """A stand-in for a Dask client, whose workers are counted by `census`."""

    def __init__(self, census, *, working=True):
        super().__init__(1)
        self.census, self.working, self.tasks = census, working, 0

    def get_executor(self, *, pure):
        return self

    def nthreads(self, **_):
        return dict.fromkeys(range(self.census()), 1)

    def submit(self, *task):
        self.tasks += 1
        return super().submit(*task) if self.working else Future()


def test_chunks_follow_the_size_of_the_cluster():
    with Cluster(lambda: 32) as cluster:
        study(500, executor=cluster)
    assert cluster.tasks == 1 + 32  # the first asks a worker for its machine


def test_chunks_are_cut_for_workers_that_have_yet_to_arrive():
    with Cluster(lambda: min(cluster.tasks, 1)) as cluster:  # as an adaptive one starts them
        study(500, executor=cluster)
    assert cluster.tasks == 1 + 32


def test_a_cluster_without_workers_is_not_waited_for_in_silence(monkeypatch):
    monkeypatch.setattr(scheduling, "_POLL_SECONDS", 0.001)
    with (
        pytest.warns(mw.MWLSEWarning, match="no workers"),
        pytest.raises(mw.InputError, match="still has no workers"),
    ):
        study(executor=Cluster(lambda: 0, working=False))


def test_a_lost_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(scheduling, "_POLL_SECONDS", 0.001)
    with pytest.raises(mw.InputError, match="scheduler was lost"):
        study(executor=Cluster(Mock(side_effect=[1, OSError()]), working=False))


def test_a_chunks_own_error_is_not_blamed_on_the_scheduler():
    task = scheduling.Task(Mock(side_effect=FileNotFoundError("weights.npy")), np.arange(2))
    with Cluster(lambda: 1) as cluster, pytest.raises(FileNotFoundError, match=r"weights\.npy"):
        list(scheduling.completed([task], threads=1, executor=cluster))
    with (
        Cluster(Mock(side_effect=OSError())) as cluster,
        pytest.raises(mw.InputError, match="scheduler was lost"),
    ):
        list(scheduling.completed([task], threads=1, executor=cluster))
