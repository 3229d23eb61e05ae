import signal
import subprocess
import sys
import time

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C is no signal there")
# Says when XLA is about to compile, so that the signal arrives inside it.
ANNOUNCING = """
import signal, sys, jax
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
from mwlse_jax.cli.main import main
compile = jax.stages.Lowered.compile
def announcing(lowered):
    if len(lowered.as_text()) > 10_000:
        print("compiling", flush=True)
    return compile(lowered)
jax.stages.Lowered.compile = announcing
sys.exit(main())
"""


def started(*words):
    command = [sys.executable, "-c", ANNOUNCING, *words, "--no-cache"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def assert_stops(process):
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60)[1].endswith("interrupted\n")
    assert process.returncode == 130


def test_ctrl_c_while_compiling():
    with started("fit", "--dataset=meningococcal") as process:
        assert process.stdout.readline() == "compiling\n"
        assert_stops(process)


@pytest.mark.thorough
def test_ctrl_c_in_a_study_leaves_its_checkpoint_whole(tmp_path):
    design = ["--mean-lags=0", "--B=scalar", "--series=2", "--rho=0.5", "--replications=1000000"]
    with started("study", *design, f"--checkpoint={tmp_path}") as process:
        while not any(tmp_path.glob("*/chunk-*.npz")) and process.poll() is None:
            time.sleep(0.05)
        assert_stops(process)
    for path in tmp_path.glob("*/*"):
        if path.name != "design.json":
            with np.load(path) as chunk:
                assert len(chunk["params"]) == len(chunk["replications"])
