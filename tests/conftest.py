import os
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings

import mwlse_jax as mw
from mwlse_jax.core.xla import compilation
from tests.support import COUNTS

os.environ["MPLBACKEND"] = "agg"
# Seeded, and without shrinking: a smaller seed is no simpler. `--hypothesis-profile=thorough` tries
# many more.
settings.register_profile(
    "quick",
    max_examples=3,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=25)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Never the user's. The workers of one run share it."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "XDG_CACHE_HOME",
            str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"),
        )
        patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        yield


@pytest.fixture(scope="session", autouse=True)
def quick_compilation():
    """A quick test's few fits would never repay LLVM's optimiser. Batches still go through it."""
    with compilation.unoptimised_up_to(30_000):
        yield


@pytest.fixture(autouse=True)
def full_compilation_if_slow(request):
    slow = request.node.get_closest_marker("slow")
    with compilation.unoptimised_up_to(0) if slow else nullcontext():
        yield


@pytest.fixture(scope="session")
def meningo():
    return mw.datasets.meningococcal()


@pytest.fixture(scope="session")
def meningo_fit(meningo):
    return mw.fit(mw.INGARCH(), meningo)


@pytest.fixture(scope="session")
def samples():
    """Twelve count samples of 200 rows and 2 series."""
    return mw.simulate(
        mw.INGARCH(), COUNTS, 200, copula=mw.GaussianCopula(0.7), replications=12, seed=1
    )


@pytest.fixture
def pair(samples):
    return np.array(samples[0], float)
