"""First and repeated calls in new processes, beside release 0.2.0; then many lengths, and a warm ACD fit beside arch.

With the campylobacter series' file as its argument, it also times a search for an intervention.
"""

import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import ROOT, machine, process_seconds, release_tree, seconds

import mwlse_jax as mw
from mwlse_jax.backend import compilation

SCRIPT = "import mwlse_jax as mw; y = mw.datasets.meningococcal(); fit = mw.{}; print(fit.summary(), fit.forecast(12))"
JOBS = {
    "mwlse fit": ["-m", "mwlse_jax", "fit", "--dataset", "meningococcal"],
    "fit, summary, forecast": ["-c", SCRIPT.format("fit(mw.INGARCH(), y)")],
    "auto_fit, summary, forecast": ["-c", SCRIPT.format("auto_fit(y)")],
}
IMPORTS = ["-c", "import jax, pandas"]
REPEATS = 7


def timed(tree: Path, words: list[str], cache: str) -> float:
    return process_seconds([sys.executable, "-P", *words], PYTHONPATH=str(tree), XDG_CACHE_HOME=cache)


def new_processes() -> pd.DataFrame:
    """Repeats take turns with the bare imports, so that a busy moment hits both; those are medians."""
    rows = {}
    with release_tree("647705b") as release:
        for tree in (release, ROOT):
            timed(tree, ["-m", "compileall", "-q", str(tree / "mwlse_jax")], "")
        for name, words in JOBS.items():
            with tempfile.TemporaryDirectory() as theirs, tempfile.TemporaryDirectory() as ours:
                before, first = timed(release, words, theirs), timed(ROOT, words, ours)
                pairs = [[timed(ROOT, one, ours) for one in (words, IMPORTS)] for _ in range(REPEATS)]
            again, imports = np.median(pairs, 0)
            rows[name] = [before, first, first / before, again, imports, again / imports]
    return pd.DataFrame(rows, ["0.2.0", "first", "to 0.2.0", "repeated", "imports", "to imports"]).T


def warm_fits() -> None:
    from arch import arch_model  # noqa: PLC0415

    y = mw.datasets.index_ranges()["sp500"]
    for rows in np.linspace(100, 5000, 50).astype(int):
        mw.fit(mw.ACD(), y[:rows])
    print(f"50 lengths from 100 to 5,000: {compilation.PROGRAMS.made} compilations")

    ours = seconds(lambda: mw.fit(mw.ACD(), y, estimator="qmle").bse, 101)
    theirs = seconds(lambda: arch_model(np.sqrt(y), mean="Zero").fit(disp="off").std_err, 101)
    print(f"warm ACD(1,1) QMLE with standard errors, {len(y)} rows: {1e3 * ours:.0f} ms; arch {1e3 * theirs:.0f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mw.MWLSEWarning)
    os.environ.pop("MWLSE_CACHE")
    print(machine(), new_processes().round(2).to_string(), sep="\n", flush=True)
    os.environ["MWLSE_CACHE"] = "0"
    warm_fits()
    for path in sys.argv[1:]:
        fit = mw.fit(mw.INGARCH(obs_lags=[1, 13], mean_lags=0), pd.read_csv(path)["cases"], estimator="qmle")
        search = partial(fit.detect_interventions, most=1, draws=500)
        print(f"search for one intervention: first {seconds(search):.1f} s, then {seconds(search, 5):.2f} s")
