import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mwlse_jax as mw
from mwlse_jax.core import limits
from tests.support import COUNTS


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.forecast(10**8), "steps"),
        (lambda fit: fit.forecast(10**6, paths=10**6), "GB of memory"),
        (lambda fit: fit.bootstrap(10**9), "1,000,000"),
        (lambda fit: mw.INGARCH(obs_lags=10**9), "obs_lags"),
        (lambda fit: mw.INGARCH(mean_lags=[10**9]), "mean_lags"),
        (lambda fit: mw.monte_carlo(mw.INGARCH(), COUNTS, 100, replications=10**9), "replications"),
        (lambda fit: mw.simulate(mw.INGARCH(), COUNTS, 10**10, seed=0), "nobs"),
    ],
)
def test_oversized_requests_are_refused_with_their_cause(meningo_fit, call, cause):
    with pytest.raises(mw.InputError, match=cause):
        call(meningo_fit)


@pytest.mark.parametrize(
    ("times", "typo"),
    [(pd.date_range("2020-01-01", periods=60).astype(str), "9020-01-31"), (range(60), 30_000_000)],
)
def test_a_mistyped_time_is_named_before_anything_is_filled(tmp_path, times, typo):
    table = pd.DataFrame({"time": list(times), "cases": np.random.default_rng(0).poisson(9, 60)})
    table.loc[30, "time"] = typo
    table.to_csv(tmp_path / "cases.csv", index=False)
    with pytest.raises(mw.InputError, match=f"{typo}.* line 32"):
        mw.read_series(tmp_path / "cases.csv", periods="fill", time="time")


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("5:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_inner_control_group_counts(tmp_path, monkeypatch, groups, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456789\n")
    (tmp_path / "own").write_text(groups)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    assert limits.machine_bytes() == 123456789


@pytest.mark.skipif(sys.platform != "linux", reason="the mapped memory is read from /proc")
def test_a_ulimit_counts():
    code = (
        "import resource as r; r.setrlimit(r.RLIMIT_AS, (2**30,) * 2); from mwlse_jax.core import "
        "limits as m"
    )
    assert (
        0
        < float(
            subprocess.check_output([sys.executable, "-c", code + "; print(m.machine_bytes())"])
        )
        < 2**30
    )


def test_the_replication_with_bad_covariates_is_named(samples):
    exog = np.random.default_rng(0).random((12, 200, 1, 1))
    exog[7, 30] = np.nan
    with pytest.raises(mw.InputError, match="replication 7"):
        mw.fit_batch(mw.INGARCH(), samples, exog=exog)
