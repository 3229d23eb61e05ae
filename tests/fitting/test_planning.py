"""The plan of a run, on described machines, and its estimate of memory against XLA's own."""

from functools import partial

import jax
import numpy as np
import pytest

import mwlse_jax as mw
from mwlse_jax.core.xla.settings import own_settings
from mwlse_jax.fitting.chunking import Chunking, Crew, Machine, Work, split, spread_of
from mwlse_jax.fitting.runs import fit_chunk_with_covs, stacked
from mwlse_jax.studies.draws.paths import simulate_chunk
from mwlse_jax.studies.points import StudyPoint

FREE = Chunking()


def gpus(count, gigabytes):
    return Machine(count, 64e9, gigabytes * 1e9)


@pytest.mark.parametrize(
    ("gigabytes", "count", "width"), [(4, 10_000, 256), (40, 10_000, 2048), (40, 100, 128)]
)
def test_the_width_follows_the_devices_memory_and_the_work(gigabytes, count, width):
    assert spread_of(gpus(1, gigabytes), Work(count, 1e4, 1e7), FREE) == (width, width, 1)


def test_the_simulation_counts_if_it_needs_more_than_the_fit():
    assert spread_of(gpus(1, 6), Work(10_000, 3e5, 1e5, 1.2e7), FREE).width == 256


def test_all_accelerators_work_although_the_host_could_not_hold_their_fits():
    assert spread_of(gpus(8, 80), Work(100_000, 4e4, 3e7), FREE) == (2048, 2048, 8)


def test_a_cpu_has_as_many_threads_as_its_memory_holds_fits():
    assert spread_of(Machine(16, 8e9), Work(500, 1e5, 1.9e9), FREE) == (32, 1, 4)


@pytest.mark.parametrize("count", [33, 100, 4096, 5000, 100_000])
@pytest.mark.parametrize("crew", [Crew(1, 1), Crew(4, 1), Crew(32, 16)])
def test_a_clusters_lanes_are_half_full_and_its_threads_share_a_device(count, crew):
    work = Work(count, 5e3, 1e6)
    size, width, _ = spread_of(gpus(1, 40), work, FREE, crew)
    chunks = split(np.arange(count), size, crew.slots)
    assert max(map(len, chunks)) <= size and count >= len(chunks) * size / 2
    assert crew.a_machine * width * work.peak_bytes <= 32e9


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "d", "how"),
    [
        (mw.INGARCH(B="diagonal"), 4, {"burn": 10_000}),
        (mw.INGARCH(A="full"), 4, {"margin": mw.NegativeBinomial(3)}),
        pytest.param(mw.ACD(), 8, {"correlation": "dynamic"}, marks=pytest.mark.slow),
    ],
)
def test_the_planned_width_fits_by_xlas_own_count(model, d, how):
    coefs = mw.Coefs(np.ones(d), 0.3 * np.eye(d), 0.3 * np.eye(d))
    point = StudyPoint(model, coefs, 200, copula=mw.GaussianCopula(0.5), estimators="mwlse", **how)
    experiment, limit = point.experiment, 2e9
    width = spread_of(
        Machine(1, 64e9, limit), experiment.work()._replace(replications=10**5), FREE
    ).width
    (job,), numbers = experiment.jobs, np.arange(width, dtype=np.int32)
    lanes = stacked([job.inputs._replace(y=np.ones((200, d)))], width, 200, "float64")
    with own_settings():
        programs = [
            jax.jit(partial(simulate_chunk, experiment.shape, width)).lower(
                experiment.process, numbers
            ),
            jax.jit(partial(fit_chunk_with_covs, job.plan, width)).lower(lanes, job.controls),
        ]
        sizes = [program.compile().memory_analysis() for program in programs]
    peak = max(
        one.temp_size_in_bytes + one.argument_size_in_bytes + one.output_size_in_bytes
        for one in sizes
    )
    assert limit / 16 < peak < limit
