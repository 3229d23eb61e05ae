"""Many different fits in one process: its memory and its memory maps stay bounded. For Linux."""

import argparse
import re
import warnings
from pathlib import Path

import numpy as np

import mwlse_jax as mw

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=300)
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    y = np.random.default_rng(0).poisson(5, 1000)
    for lag in range(1, parser.parse_args().fits + 1):
        assert mw.fit(mw.INGARCH(obs_lags=[lag], mean_lags=0), y, estimator="qmle").converged
        if lag % 50 == 0:
            maps = Path("/proc/self/maps").read_text().count("\n")
            memory = re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())
            print(f"{lag} programs: {maps:,} maps, {int(memory[0]) / 1e6:.2f} GB", flush=True)
