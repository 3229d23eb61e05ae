"""Single fits: the first one, many lengths, the repeated command, and a warm ACD fit beside arch.

With the campylobacter series' file as its argument, it also times a search for an intervention.
"""

import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd
from arch import arch_model
from measuring import machine, process_seconds, seconds

import mwlse_jax as mw
from mwlse_jax.backend import compilation

if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    print(machine())
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "mwlse_jax", "fit", "--dataset", "meningococcal"]
        first, again = (process_seconds(command, repeats, XDG_CACHE_HOME=cache) for repeats in (1, 5))
    imports = process_seconds([sys.executable, "-c", "import jax, pandas"], 5)
    print(
        f"mwlse fit: first {first:.1f} s, repeated {again:.1f} s; import jax, pandas {imports:.1f} s: "
        f"{again / imports:.2f}x"
    )

    y = mw.datasets.index_ranges()["sp500"]
    for rows in np.linspace(100, 5000, 50).astype(int):
        mw.fit(mw.ACD(), y[:rows])
    print(f"50 lengths from 100 to 5,000: {compilation.PROGRAMS.made} compilations")

    ours = seconds(lambda: mw.fit(mw.ACD(), y, estimator="qmle").bse, 21)
    theirs = seconds(lambda: arch_model(np.sqrt(y), mean="Zero").fit(disp="off").std_err, 21)
    print(f"warm ACD(1,1) QMLE with standard errors, {len(y)} rows: {1e3 * ours:.0f} ms; arch {1e3 * theirs:.0f} ms")

    for path in sys.argv[1:]:
        fit = mw.fit(mw.INGARCH(obs_lags=[1, 13], mean_lags=0), pd.read_csv(path)["cases"], estimator="qmle")
        search = partial(fit.detect_interventions, most=1, draws=500)
        print(f"search for one intervention: first {seconds(search):.1f} s, then {seconds(search, 5):.2f} s")
